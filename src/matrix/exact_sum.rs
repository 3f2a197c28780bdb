//! A sum of products that carries its own rounding error along, as the [exact products](super::exact) return it.

use super::Double;

/// Σ a·u along a row or a column.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ExactSum {
    /// With the heads of u.
    pub value: Double,
    /// With the tails of u.
    pub of_tails: f64,
    /// Σ |a·u|
    pub size: f64,
}

impl ExactSum {
    /// A bound on the error in a sum of so many terms, as a share of its size.
    pub fn relative_error(terms: usize) -> f64 {
        ((terms + 2) as f64 * f64::EPSILON).powi(2) / 2.0
    }

    /// A bound on the error in this sum, if it has so many terms.
    pub fn error(&self, terms: usize) -> f64 {
        Self::relative_error(terms) * self.size
    }

    /// Adds a term, and leaves the value's two parts overlapping until [`merge`](Self::merge).
    #[inline(always)]
    pub(super) fn add(&mut self, a: f64, head: f64, tail: f64) {
        let product = Double::product(a, head);
        let sum = Double::sum(self.value.head, product.head);
        self.value = Double { head: sum.head, tail: self.value.tail + (sum.tail + product.tail) };
        self.of_tails = a.mul_add(tail, self.of_tails);
        self.size += product.head.abs();
    }

    #[inline(always)]
    pub fn merge(self, other: ExactSum) -> ExactSum {
        let sum = Double::sum(self.value.head, other.value.head);
        ExactSum {
            value: Double::sum(sum.head, sum.tail + (self.value.tail + other.value.tail)),
            of_tails: self.of_tails + other.of_tails,
            size: self.size + other.size,
        }
    }

    pub fn merge_all(sums: &mut [ExactSum], more: Vec<ExactSum>) {
        for (sum, more) in sums.iter_mut().zip(more) {
            *sum = sum.merge(more);
        }
    }

    #[inline(always)]
    pub fn term(a: f64, u: Double) -> ExactSum {
        ExactSum { value: Double::product(a, u.head), of_tails: a * u.tail, size: (a * u.head).abs() }
    }
}

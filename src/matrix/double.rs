//! Double-double numbers: an unevaluated sum of two f64, good for about 31 digits (Dekker 1971).
//!
//! Every operation is inlined, so that inside [`vectorized`](crate::host::vectorized) it becomes vector
//! instructions with a fused multiply-add. The `qd` crate's operations are calls, and serve the tests as a check.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub, SubAssign};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Double {
    /// The nearest f64.
    pub head: f64,
    pub tail: f64,
}

impl Double {
    pub const ZERO: Double = Double { head: 0.0, tail: 0.0 };
    pub const ONE: Double = Double { head: 1.0, tail: 0.0 };

    /// a + b, exactly (Knuth's two-sum).
    #[inline(always)]
    pub fn sum(a: f64, b: f64) -> Double {
        let head = a + b;
        let from_b = head - a;
        Double { head, tail: (a - (head - from_b)) + (b - from_b) }
    }

    /// a·b, exactly.
    #[inline(always)]
    pub fn product(a: f64, b: f64) -> Double {
        let head = a * b;
        Double { head, tail: a.mul_add(b, -head) }
    }

    /// a + b, exactly if |a| ≥ |b|.
    #[inline(always)]
    fn ordered_sum(a: f64, b: f64) -> Double {
        let head = a + b;
        Double { head, tail: b - (head - a) }
    }

    /// The square root, or 0 for a number that is not positive.
    pub fn sqrt(self) -> Double {
        if self.head <= 0.0 {
            return Double::ZERO;
        }
        let root = self.head.sqrt();
        Double::ordered_sum(root, (self - Double::product(root, root)).head / (2.0 * root))
    }

    #[inline(always)]
    pub fn dot(a: &[Double], b: &[Double]) -> Double {
        a.iter().zip(b).map(|(&a, &b)| a * b).sum()
    }
}

impl From<f64> for Double {
    #[inline(always)]
    fn from(head: f64) -> Double {
        Double { head, tail: 0.0 }
    }
}

impl Neg for Double {
    type Output = Double;

    #[inline(always)]
    fn neg(self) -> Double {
        Double { head: -self.head, tail: -self.tail }
    }
}

/// The error is ε² times the operands, as a sum's own rounding would be.
impl<T: Into<Double>> Add<T> for Double {
    type Output = Double;

    #[inline(always)]
    fn add(self, other: T) -> Double {
        let other = other.into();
        let sum = Double::sum(self.head, other.head);
        Double::ordered_sum(sum.head, sum.tail + (self.tail + other.tail))
    }
}

impl<T: Into<Double>> Sub<T> for Double {
    type Output = Double;

    #[inline(always)]
    fn sub(self, other: T) -> Double {
        self.add(-other.into())
    }
}

impl<T: Into<Double>> Mul<T> for Double {
    type Output = Double;

    #[inline(always)]
    fn mul(self, other: T) -> Double {
        let other = other.into();
        let Double { head, tail } = Double::product(self.head, other.head);
        Double::ordered_sum(head, self.head.mul_add(other.tail, self.tail.mul_add(other.head, tail)))
    }
}

impl<T: Into<Double>> Div<T> for Double {
    type Output = Double;

    #[inline(always)]
    fn div(self, other: T) -> Double {
        let other = other.into();
        let quotient = self.head / other.head;
        Double::ordered_sum(quotient, (self - other * quotient).head / other.head)
    }
}

impl<T: Into<Double>> AddAssign<T> for Double {
    #[inline(always)]
    fn add_assign(&mut self, other: T) {
        *self = *self + other;
    }
}

impl<T: Into<Double>> SubAssign<T> for Double {
    #[inline(always)]
    fn sub_assign(&mut self, other: T) {
        *self = *self - other;
    }
}

impl Sum for Double {
    #[inline(always)]
    fn sum<I: Iterator<Item = Double>>(terms: I) -> Double {
        let mut total = Double::ZERO;
        for term in terms {
            total += term;
        }
        total
    }
}

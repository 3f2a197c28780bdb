//! The one scalar function that every loss of a residual, and every ℓ1 penalty, is an instance of.

use crate::host::vectorized;
use crate::matrix::vector::total;

/// g(t) = max { y·t − γ·y²/2 : lo ≤ y ≤ hi }, with lo ≤ 0 ≤ hi.
///
/// Its conjugate is γ·y²/2 on [lo, hi], so its slope is t/γ clamped to that interval. With γ = 0 it
/// has a kink at 0, and an infinite bound makes it a constraint on the sign of t.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Term {
    pub lo: f64,
    pub hi: f64,
    pub gamma: f64,
}

/// As `f64::clamp`, but it never panics, and turns NaN into a bound.
#[inline(always)]
pub(crate) fn clamp(value: f64, lo: f64, hi: f64) -> f64 {
    let above = if value > lo { value } else { lo };
    if above < hi { above } else { hi }
}

impl Term {
    pub const ZERO: Term = Term::absolute(0.0);
    /// The constraint t = 0.
    pub const EQUALITY: Term = Term::absolute(f64::INFINITY);
    pub const SQUARED: Term = Term { gamma: 1.0, ..Term::EQUALITY };

    /// weight·|t|
    pub const fn absolute(weight: f64) -> Term {
        Term { lo: -weight, hi: weight, gamma: 0.0 }
    }

    /// The loss for the quantile τ.
    pub fn quantile(tau: f64) -> Term {
        Term { lo: -tau, hi: 1.0 - tau, gamma: 0.0 }
    }

    /// Whether the slope is continuous.
    #[inline(always)]
    pub fn is_smooth(self) -> bool {
        self.gamma > 0.0
    }

    /// Whether the slope is bounded, so that g grows no faster than linearly.
    pub fn is_robust(self) -> bool {
        self.hi.is_finite()
    }

    /// The t beyond which g is linear: δ for Huber's loss, 0 at a kink, and infinity for a square.
    pub fn linear_from(self) -> f64 {
        if self.is_smooth() { self.gamma * self.hi } else { 0.0 }
    }

    /// The slope about which a kink is rounded off.
    #[inline(always)]
    pub fn middle(self) -> f64 {
        if self.is_robust() { self.lo.midpoint(self.hi) } else { 0.0 }
    }

    /// weight·g(t)
    pub fn times(self, weight: f64) -> Term {
        if weight == 0.0 {
            return Term::ZERO;
        }
        Term { lo: self.lo * weight, hi: self.hi * weight, gamma: self.gamma / weight }
    }

    #[inline(always)]
    pub fn project(self, y: f64) -> f64 {
        clamp(y, self.lo, self.hi)
    }

    #[inline(always)]
    pub fn contains(self, y: f64) -> bool {
        (self.lo < y) & (y < self.hi)
    }

    /// The distance from y to the nearer bound.
    #[inline(always)]
    pub fn room(self, y: f64) -> f64 {
        (self.hi - y).min(y - self.lo)
    }

    /// The slope of g at t; at a kink, the one nearest to `y`. A violated constraint counts as a kink.
    #[inline(always)]
    pub fn slope(self, t: f64, y: f64) -> f64 {
        if self.gamma > 0.0 {
            return self.project(t / self.gamma);
        }
        let bound = if t > 0.0 { self.hi } else { self.lo };
        if t != 0.0 && bound.is_finite() { bound } else { self.project(y) }
    }

    /// Whether t is on a linear piece, and y is its slope.
    #[inline(always)]
    pub fn is_settled(self, t: f64, y: f64) -> bool {
        let at_kink = self.gamma * y;
        // `&` and `|` leave no branches, so a loop over the rows vectorizes.
        let on_upper_piece = (y == self.hi) & ((t > at_kink) | (self.lo == y));
        let on_lower_piece = (y == self.lo) & (t < at_kink);
        on_upper_piece | on_lower_piece
    }

    /// g(t). A violated constraint adds nothing; violations are measured apart.
    #[inline(always)]
    pub fn value(self, t: f64) -> f64 {
        let y = self.slope(t, 0.0);
        y * (t - 0.5 * self.gamma * y)
    }

    /// For a smooth loss with γ = 1: sets y to the weighted slopes at t, and returns [Σ w·g(t), Σ y²/w].
    #[inline(always)]
    pub fn respond(self, t: &[f64], weights: Option<&[f64]>, y: &mut [f64]) -> [f64; 2] {
        for (y, &t) in y.iter_mut().zip(t) {
            *y = self.project(t);
        }
        if let Some(weights) = weights {
            for (y, weight) in y.iter_mut().zip(weights) {
                *y *= weight;
            }
        }
        let loss = total(t, y, |t, y| y * (t - 0.5 * self.project(t)));
        let squares = total(t, y, |t, y| y * self.project(t));
        [loss, squares]
    }

    /// g(t) + g*(y) − y·t for y in [lo, hi], as a product of factors that do not cancel.
    #[inline(always)]
    pub fn gap(self, t: f64, y: f64) -> f64 {
        let slope = self.slope(t, 0.0);
        ((slope - y) * (t - 0.5 * self.gamma * (slope + y))).abs()
    }
}

/// One term for each row, stored once if they are all the same.
#[derive(Clone, Debug)]
pub(crate) struct Scalars {
    terms: Vec<Term>,
    /// Turns a row into its place in `terms` without a branch: no bits if there is one term, and otherwise all.
    mask: usize,
}

impl Scalars {
    pub fn uniform(term: Term) -> Self {
        Scalars { terms: vec![term], mask: 0 }
    }

    #[inline(always)]
    pub fn at(&self, row: usize) -> Term {
        self.terms[row & self.mask]
    }

    /// Σ f(term, t, y) over the rows.
    #[inline(always)]
    pub fn total(&self, t: &[f64], y: &[f64], f: impl Fn(Term, f64, f64) -> f64) -> f64 {
        match self.terms[..] {
            // Each arm compiles to a loop without branches.
            [term] if term.gamma > 0.0 => total(t, y, |t, y| f(term, t, y)),
            [term] => total(t, y, |t, y| f(Term { gamma: 0.0, ..term }, t, y)),
            _ => self.terms.iter().zip(t.iter().zip(y)).map(|(&term, (&t, &y))| f(term, t, y)).sum(),
        }
    }

    /// Applies `f` to each row's term and item.
    #[inline(always)]
    pub fn for_each<T>(&self, items: impl Iterator<Item = T>, f: impl Fn(Term, T)) {
        vectorized(
            #[inline(always)]
            || match self.terms[..] {
                [term] => {
                    for item in items {
                        f(term, item)
                    }
                }
                _ => {
                    for (&term, item) in self.terms.iter().zip(items) {
                        f(term, item)
                    }
                }
            },
        );
    }

    /// The term of every row, if they are all the same.
    pub fn only(&self) -> Option<Term> {
        if self.mask == 0 { Some(self.terms[0]) } else { None }
    }

    pub fn all(&self, test: impl Fn(&Term) -> bool) -> bool {
        self.terms.iter().all(test)
    }

    pub fn times(&self, weight: f64) -> Self {
        Scalars { terms: self.terms.iter().map(|term| term.times(weight)).collect(), ..*self }
    }

    pub fn select(&self, rows: impl Iterator<Item = usize>) -> Self {
        if self.mask == 0 { self.clone() } else { rows.map(|row| self.at(row)).collect() }
    }
}

impl FromIterator<Term> for Scalars {
    fn from_iter<I: IntoIterator<Item = Term>>(terms: I) -> Self {
        let terms: Vec<Term> = terms.into_iter().collect();
        match terms[..] {
            [first, ..] if terms.iter().all(|&term| term == first) => Scalars::uniform(first),
            _ => Scalars { terms, mask: usize::MAX },
        }
    }
}

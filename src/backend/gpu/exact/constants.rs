//! What the host tells the row kernels in each step.

use super::wide::Wide;
use crate::problem::{Likelihood, Term};

/// Of each series in shaders/shared/series.wgsl. The next would add less than 2⁻⁶³.
const SERIES_TERMS: usize = 20;

/// What a row makes of its product.
#[derive(Clone, Copy)]
pub(crate) enum RowFunction {
    /// Any γ rounds the kink off evenly on both sides.
    Term(Term),
    Likelihood(Likelihood),
    /// The slope is 1 in this group of the last [band](super::Kernels::sort_rows), and 0 elsewhere. The loss is the
    /// slope times the response.
    FarGroup(usize),
}

/// What a row of weight 1 lends to a Gram matrix. Under a term, it has its whole curvature up to the `reach`.
#[derive(Clone, Copy)]
pub(crate) enum Lending {
    Nothing,
    Own {
        reach: f64,
    },
    Damped {
        reach: f64,
    },
    /// The square of its slope.
    Scores,
}

/// One step from the products to the sums.
#[derive(Clone, Copy)]
pub(crate) struct Response {
    pub function: RowFunction,
    /// Residuals beyond this are gross.
    pub cap: f64,
    /// Asks for a histogram that is finest at this size.
    pub pivot: Option<f64>,
    pub lending: Lending,
    /// Whether a row lends no more than it did in the last step.
    pub lends_least: bool,
    pub wants_gradient: bool,
}

/// `Constants` in shaders/shared/constants.wgsl.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Constants {
    pub intercept: Wide,
    low: Wide,
    high: Wide,
    middle: Wide,
    half_gamma: Wide,
    inverse_gamma: Wide,
    pub cap: Wide,
    pub reach: Wide,
    pub pivot: Wide,
    pub product_exponent: u32,
    pub weight_exponent: u32,
    pub has_weights: u32,
    pub has_offset: u32,
    weighting: u32,
    pub is_first: u32,
    pub is_last: u32,
    far_group: u32,
    factorials: [Wide; SERIES_TERMS],
    odd_numbers: [Wide; SERIES_TERMS],
}

impl Constants {
    pub fn new() -> Self {
        let factorial = |k: usize| (1..=k).map(|factor| factor as f64).product::<f64>();
        Constants {
            factorials: std::array::from_fn(|k| factorial(k).recip().into()),
            odd_numbers: std::array::from_fn(|k| (2.0 * k as f64 + 1.0).recip().into()),
            ..bytemuck::Zeroable::zeroed()
        }
    }

    /// Returns the names of the kernels that do this step.
    pub fn set_response(&mut self, response: &Response) -> &'static [&'static str] {
        self.cap = response.cap.into();
        self.pivot = response.pivot.unwrap_or(0.0).into();
        self.is_first = (!response.lends_least).into();
        (self.weighting, self.reach) = match response.lending {
            Lending::Nothing => (0, Wide::default()),
            Lending::Own { reach } => (1, reach.into()),
            Lending::Damped { reach } => (2, reach.into()),
            Lending::Scores => (3, Wide::default()),
        };
        match response.function {
            RowFunction::Term(term) => {
                self.low = term.lo.into();
                self.high = term.hi.into();
                self.middle = term.middle().into();
                self.half_gamma = (0.5 * term.gamma).into();
                self.inverse_gamma = term.gamma.recip().into();
                &["exact_term"]
            }
            RowFunction::Likelihood(Likelihood::Logistic) => &["exact_logistic", "exact_likelihood"],
            RowFunction::Likelihood(Likelihood::Poisson) => &["exact_poisson", "exact_likelihood"],
            RowFunction::FarGroup(group) => {
                self.far_group = group as u32;
                &["exact_far"]
            }
        }
    }
}

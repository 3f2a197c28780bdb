//! What can be asked of the rows.

use serde::{Deserialize, Serialize};

use super::frame::Frame;
use crate::problem::{Fidelity, Likelihood, Loss, Smooth, Term};

/// The [damping](Smooth::damped) of a likelihood.
const DAMPING: f64 = 0.25;

#[derive(Serialize, Deserialize)]
pub(crate) enum Pass {
    Survey(SurveyRequest),
    Slopes(Frame, SlopesRequest),
    Band(Frame, BandRequest),
}

/// What a fit on some rows should spare.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Bottleneck {
    /// Each is a round trip, beside which a Gram matrix and the host's small problems cost little.
    Passes,
    /// A pass is over in a moment, so those are what count.
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    Arithmetic,
}

/// Checks the rows, measures the columns, and draws a sample.
#[derive(Serialize, Deserialize)]
pub(crate) struct SurveyRequest {
    /// Says which responses are allowed.
    pub likelihood: Option<Likelihood>,
    pub columns: usize,
    /// That a row is in the sample.
    pub chance: f64,
}

/// A smooth loss and its gradient, at several points that share the pass.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SlopesRequest {
    pub probes: Vec<Probe>,
    pub arithmetic: Arithmetic,
    pub gram: Option<GramRequest>,
}

impl SlopesRequest {
    /// Whether it asks for KᵀWK under the rows' own weights, in f64.
    #[cfg(feature = "gpu")]
    pub(super) fn is_for_plain_gram(&self) -> bool {
        let is_plain = |gram: GramRequest| {
            gram.precision == GramPrecision::Double && gram.stride == 1 && gram.curvature != Curvature::Scores
        };
        self.gram.is_some_and(is_plain) && self.probes.iter().all(|probe| probe.loss.is_squared())
    }
}

/// A point at which to read a loss.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Probe {
    pub loss: RowLoss,
    pub x: Vec<f64>,
    /// Residuals beyond this are gross.
    pub cap: f64,
    /// Asks for a [histogram](super::Histogram) of the residuals' sizes, which is finest at this size.
    pub pivot: Option<f64>,
}

impl Probe {
    /// With no residual gross, and no histogram.
    pub fn plain(loss: impl Into<RowLoss>, x: Vec<f64>) -> Self {
        Probe { loss: loss.into(), x, cap: f64::INFINITY, pivot: None }
    }
}

/// How the residuals and the gradient are summed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Arithmetic {
    /// In f64.
    Plain,
    /// In double-double, from the caller's own numbers.
    Exact,
}

/// KᵀWK, where W has each row's weight times its least curvature at any of the probes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct GramRequest {
    pub precision: GramPrecision,
    pub curvature: Curvature,
    /// One row in so many will do. Under their own curvature, fewer rows give a smaller matrix, which still proves the loss
    /// curved. Under a damped one they are weighted to stand for all.
    pub stride: usize,
}

impl GramRequest {
    pub const fn of_all_rows(precision: GramPrecision, curvature: Curvature) -> Self {
        GramRequest { precision, curvature, stride: 1 }
    }
}

/// From the cheapest to the most exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum GramPrecision {
    /// In f32, on a backend.
    Single,
    /// In f64; or on a device, exactly for rows that are rounded to 30 bits.
    Double,
    /// Its triangular factor by QR, which does not square the condition number.
    Triangular,
}

/// Which curvature a row lends to a Gram matrix.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Curvature {
    /// Nearly flat rows are given enough for a safe step. Such a matrix proves nothing.
    Damped,
    /// Its own. Under a term, a row counts only if it is inside the curved piece by this share of its half-width.
    Own { margin: f64 },
    /// The square of its slope instead, for a sandwich of standard errors.
    Scores,
}

/// The rows that lie near a kink, and the others in a few sums.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct BandRequest {
    pub loss: Term,
    /// A row is near if it is within `width` at the first of these, or has left its linear piece at any later one.
    pub points: Vec<Vec<f64>>,
    pub width: f64,
    /// Residuals beyond this are gross.
    pub cap: f64,
    /// The most near rows to return. Any more are averaged in groups.
    pub capacity: usize,
}

/// The loss of a row, as a function of its t: which is Kx − b under a term, and η under a likelihood.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum RowLoss {
    /// Any γ rounds the kink off evenly on both sides, which never raises the loss.
    Term(Term),
    Likelihood(Likelihood),
}

/// The loss of a row of weight 1, and its first two derivatives.
pub(super) struct Derivatives {
    pub value: f64,
    pub slope: f64,
    pub curvature: f64,
}

/// Where a term's curvature ends on either side of its kink.
pub(crate) fn half_width(term: Term) -> f64 {
    term.gamma * (term.hi - term.lo) / 2.0
}

impl From<Loss> for RowLoss {
    fn from(loss: Loss) -> Self {
        match loss.fidelity() {
            Fidelity::Likelihood(likelihood) => RowLoss::Likelihood(likelihood),
            _ => RowLoss::Term(loss.term().unwrap_or(Term::SQUARED)),
        }
    }
}

impl RowLoss {
    /// A robust loss with its kink rounded off as far as `width` to either side.
    pub fn rounded(loss: Term, width: f64) -> Self {
        RowLoss::Term(Term { gamma: 2.0 * width / (loss.hi - loss.lo), ..loss })
    }

    pub fn is_squared(self) -> bool {
        self == RowLoss::Term(Term::SQUARED)
    }

    #[inline(always)]
    pub(super) fn at(self, b: f64, t: f64) -> Derivatives {
        match self {
            RowLoss::Term(term) if term.is_smooth() => {
                let middle = term.middle();
                let slope = term.project(middle + t / term.gamma);
                let value = slope * t - 0.5 * term.gamma * (slope - middle).powi(2);
                Derivatives { value, slope, curvature: f64::from(term.contains(slope)) / term.gamma }
            }
            RowLoss::Term(term) => {
                Derivatives { value: term.value(t), slope: term.slope(t, 0.0), curvature: 0.0 }
            }
            RowLoss::Likelihood(likelihood) => {
                let (slope, curvature) = likelihood.derivatives(b, t);
                Derivatives { value: likelihood.value(b, t), slope, curvature }
            }
        }
    }

    /// The weight in a Gram matrix of a row whose own weight is 1.
    #[inline(always)]
    pub(super) fn gram_weight(self, b: f64, t: f64, curvature: Curvature) -> f64 {
        match (self, curvature) {
            (_, Curvature::Scores) => self.at(b, t).slope.powi(2),
            (RowLoss::Term(term), Curvature::Damped) => (half_width(term) / t.abs()).min(1.0) / term.gamma,
            (RowLoss::Term(term), Curvature::Own { margin }) => {
                f64::from(t.abs() <= (1.0 - margin) * half_width(term)) / term.gamma
            }
            (RowLoss::Likelihood(likelihood), Curvature::Damped) => {
                Smooth::Likelihood(likelihood, &[b]).damped(0, t, DAMPING).1
            }
            (RowLoss::Likelihood(likelihood), Curvature::Own { .. }) => likelihood.derivatives(b, t).1,
        }
    }
}

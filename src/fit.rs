//! What a solve returns.

use std::fmt;

use crate::work::{Stages, Work};

/// How a solve ended. Whatever the status, the fit holds the best point that was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// The duality gap, computed from the caller's data and the coefficients returned, is within the tolerance.
    Optimal,
    /// No x meets basis pursuit's constraint. The fit holds the x that comes nearest.
    Infeasible,
    /// The iteration limit came first.
    IterationLimit,
    /// The time limit came first.
    TimeLimit,
    /// Further work no longer lowered the gap, or there is no finite optimum: see [`Fit::diverging`].
    Stalled,
    /// The callback asked to stop.
    Cancelled,
    /// One of [many targets](crate::Targets) has no row of positive weight. Its coefficients are NaN.
    NoData,
}

impl Status {
    /// That of the last of some fits to fall short, or else the one `before` them.
    pub(crate) fn of_all(before: Status, fits: &[Fit]) -> Status {
        fits.iter().map(|fit| fit.status).rfind(|&status| status != Status::Optimal).unwrap_or(before)
    }
}

/// `optimal`, `infeasible`, `iteration_limit`, `time_limit`, `stalled`, `cancelled` or `no_data`.
impl fmt::Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.pad(match self {
            Status::Optimal => "optimal",
            Status::Infeasible => "infeasible",
            Status::IterationLimit => "iteration_limit",
            Status::TimeLimit => "time_limit",
            Status::Stalled => "stalled",
            Status::Cancelled => "cancelled",
            Status::NoData => "no_data",
        })
    }
}

/// One ADMM iteration. The residuals are scaled so that their squares have the units of the objective.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Iterate {
    /// In f64, on the caller's data.
    pub objective: f64,
    /// √ρ·‖Kx − z‖
    pub primal_residual: f64,
    /// √ρ·‖z − previous z‖
    pub dual_residual: f64,
}

/// A solution, its certificate, and an account of how it was found.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fit {
    /// How the solve ended.
    pub status: Status,
    /// x, in the data's units.
    pub coefficients: Vec<f64>,
    /// c, or 0 if there is none.
    pub intercept: f64,
    /// In f64, on the caller's data.
    pub objective: f64,
    /// A bound on how far the objective is above the optimum, relative to the objective.
    ///
    /// Where no f64 coefficients could meet the tolerance, it is the gap of the point that they are rounded from,
    /// and a note says what the rounding costs.
    pub gap: f64,
    /// The lambda of this fit, if the problem has one.
    pub lambda: Option<f64>,
    /// The estimated scale, under [`Loss::ScaledHuber`](crate::Loss::ScaledHuber).
    pub scale: Option<f64>,
    /// Under Huber's loss, each row whose residual exceeds δ, with its weight δ/|r|.
    pub downweighted: Vec<(usize, f64)>,
    /// One for each coefficient, if [`Settings::std_errors`](crate::Settings::std_errors) asked for them and
    /// they apply: to an unpenalised fit of full rank. They are Huber's H1 estimates, or under an absolute or a
    /// quantile loss Powell's kernel estimates, or under a likelihood those of its information,
    /// unless [`Settings::covariance`](crate::Settings::covariance) asks for others.
    pub std_errors: Option<Vec<f64>>,
    /// The intercept's standard error, likewise.
    pub intercept_std_error: Option<f64>,
    /// An upper triangle R, for which RᵀR is the covariance of the coefficients and then any intercept.
    ///
    /// It comes with the standard errors, for up to 512 coefficients, unless it would cost far more than they do.
    pub covariance_root: Option<nalgebra::DMatrix<f64>>,
    /// The rank of the columns, the intercept's included, if they were found to be dependent.
    pub rank: Option<usize>,
    /// In such a fit with no penalty, the columns that are combinations of the intercept and of those before them.
    pub aliased: Vec<usize>,
    /// Where a logistic or a Poisson loss has no finite optimum, the columns whose coefficients grow without bound. The
    /// intercept counts as one more column, and is named only if it is alone.
    ///
    /// The status is then `Stalled`. The first note says why, and the second lists these columns by number.
    pub diverging: Vec<usize>,
    /// Warnings and explanations, in sentences: a missing certificate, a deficient rank, a fallback to the CPU.
    pub notes: Vec<String>,
    /// The GPU that the iterations ran on, or `None` for the CPU backend.
    pub device: Option<String>,
    /// How the problem was solved, in a few words. They are for people, and may change.
    pub plan: String,
    /// ADMM iterations, or those of a method that the CPU backend takes instead. Where many fits iterated together, the first one counts theirs too.
    pub iterations: usize,
    /// One entry for each of the fit's own, if [`Settings::history`](crate::Settings::history) asked for it.
    pub history: Vec<Iterate>,
    /// The time that this fit took.
    pub seconds: f64,
    /// The same, by stage.
    pub stages: Stages,
    /// Counts of the work done.
    pub work: Work,
}

impl Fit {
    /// With nothing found and nothing spent.
    pub(crate) fn blank() -> Self {
        Fit {
            status: Status::Stalled,
            coefficients: Vec::new(),
            intercept: 0.0,
            objective: f64::INFINITY,
            gap: 1.0,
            lambda: None,
            scale: None,
            downweighted: Vec::new(),
            std_errors: None,
            intercept_std_error: None,
            covariance_root: None,
            rank: None,
            aliased: Vec::new(),
            diverging: Vec::new(),
            notes: Vec::new(),
            device: None,
            plan: String::new(),
            iterations: 0,
            history: Vec::new(),
            seconds: 0.0,
            stages: Stages::default(),
            work: Work::default(),
        }
    }

    /// The coefficients, and then the intercept if the problem has one.
    pub(crate) fn point(&self, has_intercept: bool) -> Vec<f64> {
        let mut point = Vec::with_capacity(self.coefficients.len() + 1);
        point.extend_from_slice(&self.coefficients);
        if has_intercept {
            point.push(self.intercept);
        }
        point
    }

    /// Accounts for work that was done on this fit's behalf.
    pub(crate) fn add_work(&mut self, work: Work, stages: Stages) {
        self.work += work;
        self.stages += stages;
    }

    /// Accounts for the time since `start`.
    pub(crate) fn charge(&mut self, start: std::time::Instant, stage: fn(&mut Stages) -> &mut f64) {
        let seconds = start.elapsed().as_secs_f64();
        *stage(&mut self.stages) += seconds;
        self.seconds += seconds;
    }
}

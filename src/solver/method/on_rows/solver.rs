//! What the methods on rows share: the reader, the solver of their small problems, and the last Gram matrix.

use futures::future::BoxFuture;

use crate::certificate::{Proof, QuadraticModel, Solved, loss_error};
use crate::error::Result;
use crate::fit::Status;
use crate::problem::Problem;
use crate::rows::{Arithmetic, Bottleneck, Evaluated, GramPrecision, Overview, Reader, Rows};
use crate::settings::Settings;
use crate::solver::request::Persistence;
use crate::watch::Watch;
use crate::work::Work;

/// Solves the small problems that stand for the rows.
pub(crate) trait SmallSolver<'a>: Send {
    /// Solves a problem from scratch, by whatever means it takes, and counts that work.
    fn solve<'f>(
        &'f mut self,
        problem: &'f Problem<'a>,
        tolerance: f64,
        work: &'f mut Work,
    ) -> BoxFuture<'f, Result<Solved>>;

    /// Solves a least-squares model, from the solution of the last.
    fn solve_model<'f>(
        &'f mut self,
        model: &'f Problem<'a>,
        tolerance: f64,
        persistence: Persistence,
    ) -> BoxFuture<'f, Result<Solved>>;

    /// The least lambda at which a model has the null fit.
    fn largest_lambda<'f>(&'f mut self, model: &'f Problem<'a>) -> BoxFuture<'f, Result<f64>>;

    /// Says that the next model has another matrix than the last.
    fn forget_models(&mut self);
}

/// Where a method ended.
pub(crate) struct RowFit {
    /// In the frame.
    pub x: Vec<f64>,
    pub proof: Proof,
    /// The columns whose coefficients seem to grow without bound.
    pub diverging: Vec<usize>,
    /// Whether it was finished on the rows near a kink.
    pub is_polished: bool,
}

impl RowFit {
    /// Becomes the `later` fit if that is certified, or has the lower objective.
    pub(super) fn improve(&mut self, later: RowFit, tolerance: f64) {
        if later.proof.is_within(tolerance) || later.proof.objective() < self.proof.objective() {
            *self = later;
        }
    }
}

pub(crate) struct RowSolver<'a, R> {
    pub reader: Reader<R>,
    pub overview: Overview<'a>,
    pub small_solver: Box<dyn SmallSolver<'a> + 'a>,
    pub settings: Settings,
    pub watch: Watch,
    /// Of the last Gram matrix.
    pub model: Option<QuadraticModel<'a>>,
    /// The cheapest that has not been found to have too few digits, for a Gram matrix.
    pub(super) precision: GramPrecision,
    /// The same for the other sums.
    pub(super) arithmetic: Arithmetic,
    /// The same for the solves of the models.
    pub(super) persistence: Persistence,
    /// Whether a Gram matrix may be of some of the rows.
    pub(super) samples_rows: bool,
    /// Those that were made before the present fit.
    earlier_passes: usize,
}

impl<'a, R: Rows> RowSolver<'a, R> {
    /// Surveys about so many rows. The problem's own are not used.
    pub async fn new(
        problem: &Problem<'a>,
        rows: R,
        row_count: usize,
        small_solver: Box<dyn SmallSolver<'a> + 'a>,
        settings: &Settings,
        watch: &Watch,
    ) -> Result<Self> {
        let mut reader = Reader::new(rows);
        let overview = Overview::new(problem, row_count, &mut reader).await?;
        Ok(RowSolver {
            samples_rows: overview.bottleneck == Bottleneck::Arithmetic,
            reader,
            overview,
            small_solver,
            settings: settings.clone(),
            watch: watch.clone(),
            model: None,
            precision: GramPrecision::Single,
            arithmetic: Arithmetic::Plain,
            persistence: Persistence::Quick,
            earlier_passes: 0,
        })
    }

    /// Gives the next fit the whole iteration limit again. Each pass counts as an iteration.
    pub fn renew(&mut self) {
        self.earlier_passes = self.reader.passes;
    }

    /// The limit that was reached, or the cancellation, if there was one.
    pub fn stop(&self) -> Option<Status> {
        let is_out_of_passes = self.reader.passes - self.earlier_passes >= self.settings.max_iterations;
        self.watch.stop().or(is_out_of_passes.then_some(Status::IterationLimit))
    }

    /// Reports progress, and says whether another pass may be made.
    pub fn proceeds(&self, gap: f64) -> bool {
        self.watch.report(self.reader.passes, gap);
        self.watch.look().is_ok() && self.stop().is_none()
    }

    /// Has later passes sum in double-double, if the loss at this point may be off by more than is `allowed`.
    pub fn require_accuracy(&mut self, point: &Evaluated, allowed: f64) {
        if loss_error(point, &self.overview) > allowed {
            self.arithmetic = Arithmetic::Exact;
        }
    }
}

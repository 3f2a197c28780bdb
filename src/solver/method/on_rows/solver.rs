//! What the methods on rows share: the reader, the solver of their small problems, and the last Gram matrix.

use crate::certificate::{Proof, QuadraticModel, Solved, loss_error};
use crate::error::Result;
use crate::fit::Status;
use crate::problem::Problem;
use crate::rows::{Arithmetic, Evaluated, GramPrecision, Overview, Reader, Rows};
use crate::settings::Settings;
use crate::watch::Watch;
use crate::work::Work;

/// Solves the small problems that stand for the rows.
pub(crate) trait Subsolver<'a> {
    /// Solves a problem from scratch, by whatever means it takes, and counts that work.
    async fn solve(&mut self, problem: &Problem<'a>, tolerance: f64, work: &mut Work) -> Result<Solved>;

    /// Says that the next model has another matrix than the last.
    fn forget_models(&mut self);

    /// Solves a least-squares model from the solution of the last, and gives up early if that is hard.
    async fn solve_model(&mut self, model: &Problem<'a>, tolerance: f64) -> Result<Solved>;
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

pub(crate) struct RowSolver<'a, R, S> {
    pub reader: Reader<R>,
    pub overview: Overview<'a>,
    pub subsolver: S,
    pub settings: Settings,
    pub watch: Watch,
    /// Of the last Gram matrix.
    pub model: Option<QuadraticModel<'a>>,
    /// The cheapest that has not been found to have too few digits, for a Gram matrix.
    pub(super) precision: GramPrecision,
    /// The same for the other sums.
    pub(super) arithmetic: Arithmetic,
    /// Those that were made before the present fit.
    earlier_passes: usize,
}

impl<'a, R: Rows, S> RowSolver<'a, R, S> {
    /// Surveys about so many rows. The problem's own are not used.
    pub async fn new(
        problem: &Problem<'a>,
        rows: R,
        row_count: usize,
        subsolver: S,
        settings: &Settings,
        watch: &Watch,
    ) -> Result<Self> {
        let mut reader = Reader::new(rows);
        let overview = Overview::new(problem, row_count, &mut reader).await?;
        Ok(RowSolver {
            reader,
            overview,
            subsolver,
            settings: settings.clone(),
            watch: watch.clone(),
            model: None,
            precision: GramPrecision::Single,
            arithmetic: Arithmetic::Plain,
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

//! A wide lasso. The host solves it in a few columns, and one pass shows which others may enter, or that none can.

use super::call::{Call, Lambdas, unserved};
use crate::certificate::{Screen, Solved};
use crate::error::Result;
use crate::fit::{Fit, Status};
use crate::matrix::Matrix;
use crate::matrix::vector::{largest, smallest};
use crate::model::answer::{explain_rounding, explain_status, judged_fit};
use crate::model::on_rows::HostSolver;
use crate::problem::Problem;
use crate::rows::device::{DeviceRows, Gathered};
use crate::rows::{Evaluated, Frame, Probe, Reader};
use crate::solver::on_rows::SmallSolver;

/// So many columns may join in a round, or as many as there are.
const FIRST_COLUMNS: usize = 128;
/// One joins if it would enter at this share of lambda, since the next solution may well let it.
const NEARLY: f64 = 0.85;
/// The host takes over once it would hold this share of the columns anyway.
const MOST_COLUMNS: f64 = 0.5;
/// The restricted problem is solved to this gap at least. The doubt about the other columns is its square root.
const LOOSEST_TOLERANCE: f64 = 1e-6;

struct WorkingColumns<'w, 'a> {
    problem: &'w Problem<'a>,
    frame: Frame,
    screen: Screen,
    /// In the order of their joining.
    gathered: Gathered,
    is_working: Vec<bool>,
}

/// A solution in the working columns.
struct Round {
    solved: Solved,
    /// The pass at it.
    point: Evaluated,
    /// See [`Screen::sufficient_lambdas`].
    sufficient: Vec<f64>,
}

impl WorkingColumns<'_, '_> {
    async fn round(
        &self,
        call: &mut Call<'_>,
        reader: &mut Reader<DeviceRows<'_>>,
        lambda: f64,
    ) -> Result<Round> {
        let a = if self.gathered.columns.is_empty() {
            // Only the intercept is fitted.
            Matrix::column_major(self.problem.b.len(), 1, vec![0f32; self.problem.b.len()])?
        } else {
            reader.rows.matrix_of(&self.gathered)?
        };
        let mut restricted = self.problem.at_lambda(lambda).with_entries(a)?;
        // A start at the last round's solution leads to the polish in f64, which takes twice as long as a cold descent.
        restricted.start = None;
        let tolerance = call.settings.tolerance.min(LOOSEST_TOLERANCE);
        let solved =
            HostSolver::new(call.watch).solve(&restricted, tolerance, &mut call.account.work).await?;

        let mut x = vec![0.0; self.is_working.len()];
        for (&j, &coefficient) in self.gathered.columns.iter().zip(&solved.x) {
            x[j] = coefficient;
        }
        x.extend(solved.x.get(restricted.a.columns()));
        let (point, _) = reader.slopes_at(&self.frame, Probe::plain(self.problem.loss, x), None).await?;
        let sufficient = self.screen.sufficient_lambdas(&point, &solved);
        Ok(Round { solved, point, sufficient })
    }

    /// Adds the columns that are likeliest to enter at this lambda. Returns whether any other could.
    async fn grow(
        &mut self,
        rows: &mut DeviceRows<'_>,
        sufficient: &[f64],
        lambda: f64,
        is_due: bool,
    ) -> Result<bool> {
        let outside =
            (0..sufficient.len()).filter(|&j| !self.is_working[j] && sufficient[j] > NEARLY * lambda);
        let candidates: Vec<(f64, usize)> = outside.map(|j| (-sufficient[j], j)).collect();
        if !(is_due || candidates.iter().any(|&(_, j)| sufficient[j] > lambda)) {
            return Ok(false);
        }
        let mut joining: Vec<usize> =
            smallest(candidates, FIRST_COLUMNS.max(self.gathered.columns.len())).collect();
        if (self.gathered.columns.len() + joining.len()) as f64 > MOST_COLUMNS * sufficient.len() as f64 {
            return Err(unserved("the fit uses most of the columns"));
        }
        joining.sort_unstable();
        rows.gather_columns(&joining, &mut self.gathered).await?;
        for &j in &joining {
            self.is_working[j] = true;
        }
        Ok(true)
    }

    /// `last` is the round before, at any lambda, and is left as the one that this fit ends with.
    async fn fit(
        &mut self,
        call: &mut Call<'_>,
        reader: &mut Reader<DeviceRows<'_>>,
        lambda: f64,
        last: &mut Round,
    ) -> Result<Fit> {
        let settings = call.settings;
        let first_pass = reader.passes;
        let mut stop = None;
        self.grow(&mut reader.rows, &last.sufficient, lambda, true).await?;
        loop {
            *last = self.round(call, reader, lambda).await?;
            call.watch.report(reader.passes, last.solved.proof.gap());
            if call.watch.look().is_err() || reader.passes - first_pass >= settings.max_iterations {
                stop = call.watch.stop().or(Some(Status::IterationLimit));
                break;
            }
            let is_solved = last.solved.proof.is_within(settings.tolerance);
            if !is_solved || !self.grow(&mut reader.rows, &last.sufficient, lambda, false).await? {
                break;
            }
        }
        let proof = self.screen.prove(&last.point, &last.solved, &self.is_working, lambda);
        let problem = self.problem.at_lambda(lambda);
        let mut fit = judged_fit(
            &problem,
            last.point.x.clone(),
            &proof,
            settings.tolerance,
            stop.unwrap_or(Status::Stalled),
        );
        fit.notes.extend(explain_status(fit.status, fit.gap, settings));
        fit.notes.extend(proof.rounding_cost().map(explain_rounding));
        fit.plan = format!(
            "{} columns on the host, and the others screened on the device",
            self.gathered.columns.len()
        );
        Ok(fit)
    }
}

async fn solve(
    call: &mut Call<'_>,
    reader: &mut Reader<DeviceRows<'_>>,
    problem: &Problem<'_>,
    lambdas: Lambdas<'_>,
) -> Result<Vec<Fit>> {
    let n = problem.a.columns();
    let mut working = WorkingColumns {
        problem,
        frame: Frame::plain(n, problem.intercept),
        screen: Screen::new(problem, reader.rows.survey_columns().await?),
        gathered: Gathered::default(),
        is_working: vec![false; n],
    };
    let mut last = working.round(call, reader, 1.0).await?;
    let values = match lambdas {
        Lambdas::Own => vec![problem.lambda],
        Lambdas::Fold(values) => values.to_vec(),
        Lambdas::Path(grid) => match grid.given() {
            Some(values) => values.to_vec(),
            None => grid
                .down_from(largest(working.screen.entering_lambdas(&last.point)), problem.counted_rows() > n),
        },
    };
    if values.contains(&0.0) {
        return Err(unserved("without a penalty, the fit uses all the columns"));
    }
    let mut fits = Vec::new();
    for lambda in values {
        let mut fit = working.fit(call, reader, lambda, &mut last).await?;
        if !matches!(lambdas, Lambdas::Fold(_)) {
            call.list_downweighted(&mut reader.rows, problem.loss, &mut fit).await?;
        }
        let is_last = fit.status == Status::Stalled || call.watch.stop().is_some();
        fits.push(fit);
        if is_last {
            break;
        }
    }
    Ok(fits)
}

pub(super) async fn fits(
    call: &mut Call<'_>,
    problem: &Problem<'_>,
    lambdas: Lambdas<'_>,
) -> Result<Vec<Fit>> {
    let mut reader = Reader::new(call.rows(problem).await?);
    let outcome = solve(call, &mut reader, problem, lambdas).await;
    call.charge(&mut reader);
    outcome
}

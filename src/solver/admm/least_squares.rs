//! The cold start of a robust loss: least squares on clipped residuals, which shows their scale, and so ρ.

use super::iteration::{Admm, Posed};
use super::splitting::{HUGE, StepCentre, StepProblem, Units, narrow};
use super::variant::Split;
use crate::error::Result;
use crate::matrix::vector::{reciprocal, tabulate_in_parallel, typical};
use crate::problem::clamp;
use crate::solver::form::Form;
use crate::solver::null::Null;
use crate::solver::point::Point;
use crate::solver::run::Run;
use crate::solver::state::State;

/// A ridge below this share of ρ, on unit columns, hardly moves a fit.
const WEAK_RIDGE: f64 = 1e-3;
/// Residuals are clipped at this many times the spread of b, so that no outlier can lead the start astray.
const CLIP: f64 = 10.0;
/// Residuals below this share of that spread have too few digits in f32.
const FAINT: f64 = 1e-4;
/// One iteration is exact with a factor. Conjugate gradients stop early, and so take this many.
const CG_ITERATIONS: usize = 2;

impl Admm<'_> {
    /// Whether the form has a robust loss and no penalty.
    pub fn can_start_from_least_squares(&self, form: &Form) -> bool {
        !form.has_penalty()
            && self.splitting.split == Split::Primal
            && form.loss.is_some_and(|loss| loss.is_robust())
            && self.curvature.diagonal.iter().all(|&ridge| ridge <= WEAK_RIDGE * self.rho.leading())
    }

    /// For each lane, a least-squares fit, and whether its residuals are exact.
    ///
    /// The engine gives those of a large problem, unless they are too small beside the response for f32 to show.
    pub async fn least_squares_start(
        &mut self,
        centres: &[StepCentre<'_, '_>],
        null: Option<&Null>,
        run: &mut Run<'_>,
    ) -> Result<Vec<(State, bool)>> {
        self.stride = None;
        let posed = self.pose(centres, null, |_, centre, units| clipped_problem(centre, units), run).await?;
        let iterations = if self.is_iterative() { CG_ITERATIONS.min(run.remaining()) } else { 1 };
        self.iterate(&posed, iterations, run).await?;
        // The slopes of least squares are its residuals.
        let wants_slopes = !self.is_iterative() && !centres[0].form.is_small() && run.remaining() > 1;
        let has_slopes = if wants_slopes { self.linearize(&posed, run).await? } else { false };
        let step = self.engine.step(usize::from(!has_slopes)).await?;
        run.work += self.engine.take_work();

        let lanes = self.lanes;
        let mut starts = Vec::new();
        for (lane, x) in step.x.chunks(self.curvature.diagonal.len()).enumerate() {
            let centre = centres[lane];
            let units = posed.units[lane];
            let x = self.splitting.point(centre, null, units, x, 1, |_, _| 0.0).x;
            let slope = |row: usize| step.y[0][row * lanes + lane];
            let residual = if has_slopes { residual_from_slopes(centre, units, slope) } else { None };
            starts.push(match residual {
                Some(residual) => (State::from_residual(centre.form, x, residual), false),
                None => (State::new(centre.form, Point::new(x, centre.state.point.y.clone())), true),
            });
        }
        Ok(starts)
    }

    /// A gradient step of length 0, which leaves each row's slope in its y. Says whether it ran.
    async fn linearize(&mut self, posed: &Posed<'_, '_>, run: &mut Run<'_>) -> Result<bool> {
        let stride = self.stride.replace(0.0);
        let residuals = self.iterate(posed, 1, run).await;
        self.stride = stride;
        Ok(residuals?.iterations == 1)
    }
}

/// A step problem whose first iteration fits least squares to the clipped residual, and leaves y alone.
fn clipped_problem(centre: StepCentre, units: Units) -> StepProblem {
    let StepCentre { form, state } = centre;
    let most = CLIP * form.objective.spread.signal;
    let t = &state.t.data;
    let scale = &form.data.scale;
    let term = |i: usize| narrow([scale[i] * clamp(t[i], -most, most) / units.primal, 1.0, -HUGE, HUGE]);
    StepProblem { terms: vec![tabulate_in_parallel(t.len(), term)], linear: vec![0.0; form.columns()] }
}

/// The residual after a step of the [`clipped_problem`], unless it is too faint for f32.
fn residual_from_slopes(
    centre: StepCentre,
    units: Units,
    slope: impl Fn(usize) -> f32 + Sync,
) -> Option<Vec<f64>> {
    let StepCentre { form, state } = centre;
    let most = CLIP * form.objective.spread.signal;
    let t = &state.t.data;
    let scale = &form.data.scale;
    let row = |i: usize| {
        t[i] - clamp(t[i], -most, most) + f64::from(slope(i)) * units.primal * reciprocal(scale[i])
    };
    let residual = tabulate_in_parallel(t.len(), row);
    let usual = typical(residual.len(), |i| (scale[i] > 0.0).then(|| residual[i].abs()))?;
    (usual > FAINT * form.objective.spread.signal).then_some(residual)
}

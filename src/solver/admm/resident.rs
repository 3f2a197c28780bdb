//! What the host learns from an engine's copy of A, in place of a pass or another upload.

use faer::Mat;

use super::goal::Goal;
use super::iteration::{Admm, Posed};
use super::metric::{Gram, Share};
use super::splitting::{Splitting, StepCentre, Units, land};
use super::variant::Split;
use crate::backend::RowPass;
use crate::error::Result;
use crate::host::{self, ranges};
use crate::matrix::Pick;
use crate::matrix::vector::{add_scaled, reciprocal, tabulate_in_parallel};
use crate::solver::form::{Block, Form};
use crate::solver::null::Null;
use crate::solver::point::Point;
use crate::solver::run::Run;
use crate::watch::Halt;

/// Once more than one row in this many needs a correction to Aᵀy, a pass costs little more.
const ROWS_PER_CORRECTION: usize = 8;

/// Where a run has ended, and whether it met its goal.
pub(crate) struct Reached {
    pub point: Point,
    pub converged: bool,
    /// Its residual and Aᵀy, as far as f32 shows them.
    pub products: Option<(Vec<f64>, Vec<f64>)>,
}

/// As [`Run::gram`], for a `block` that is the form's data with another scale on its rows. A device that holds them for
/// this `admm` is not sent them again.
pub(crate) async fn rescaled_gram(
    admm: Option<&mut Admm<'_>>,
    form: &Form<'_>,
    block: &Block<'_>,
    rows: &Pick<'_>,
    run: &mut Run<'_>,
) -> Result<Mat<f64>, Halt> {
    if let Some(admm) = admm
        && let Some(gram) = admm.resident_gram(&block.scale, rows, run).await?
    {
        return Ok(gram);
    }
    run.gram(block, rows, &form.column_scale).await
}

impl Admm<'_> {
    /// Whether the first block is the data as it stands.
    fn holds_data(&self) -> bool {
        self.splitting.split == Split::Primal && self.splitting.basis.is_none()
    }

    /// The Gram matrix of the data, if it has been formed.
    pub fn data_gram(&self) -> Option<Gram> {
        if !self.holds_data() {
            return None;
        }
        let Some(Share::Dense(matrix)) = self.curvature.grams.first() else { return None };
        Some(Gram { matrix: matrix.clone(), scale: self.splitting.column_scale.clone() })
    }

    /// As [`Run::gram`] for the data with another `scale` on its rows, if a device can form that from what it holds.
    async fn resident_gram(
        &mut self,
        scale: &[f64],
        rows: &Pick<'_>,
        run: &mut Run<'_>,
    ) -> Result<Option<Mat<f64>>, Halt> {
        if !(self.holds_data() && run.context().is_on_device()) {
            return Ok(None);
        }
        let own = &self.splitting.blocks[0].0.row_scale;
        let pick = |i: usize| (i, (scale[i] * reciprocal(own[i])) as f32);
        let picks: Vec<_> = (0..rows.len()).map(|k| pick(rows.at(k))).collect();
        run.lap(|stages| &mut stages.prepare);
        let gram = self.engine.picked_gram(&picks).await;
        run.work += self.engine.take_work();
        run.lap(|stages| &mut stages.gram);
        let gram = gram?;
        run.watch.look()?;
        Ok(gram)
    }

    /// The data's multipliers where a [run](Self::run) of one lane ends, if it converges.
    pub async fn slopes(
        &mut self,
        centre: StepCentre<'_, '_>,
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<Option<Vec<f64>>, Halt> {
        self.reconsider_rho(centre, run);
        let centres = [centre];
        let posed = self.pose(&centres, None, Splitting::step_problem, run).await?;
        let converged = self.converge(&posed, goal, run).await?;
        if !converged {
            return Ok(None);
        }
        Ok(Some(self.points_without(0, &posed, run)?.remove(0).y.data))
    }

    /// A [run](Self::run) of one lane that has only a loss, and then the products that the engine can give.
    pub async fn run_with_products(
        &mut self,
        centre: StepCentre<'_, '_>,
        null: Option<&Null>,
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<Reached, Halt> {
        self.reconsider_rho(centre, run);
        let centres = [centre];
        let posed = self.pose(&centres, null, Splitting::step_problem, run).await?;
        let converged = self.converge(&posed, goal, run).await?;
        let point = self.points_without(0, &posed, run)?.remove(0);
        run.lap(|stages| &mut stages.certify);
        let products = self.products(&posed, &point, run).await?;
        Ok(Reached { point, converged, products })
    }

    /// The residual and Aᵀy at the point where a run has ended, if one more pass of the engine shows them.
    async fn products(
        &mut self,
        posed: &Posed<'_, '_>,
        point: &Point,
        run: &mut Run<'_>,
    ) -> Result<Option<(Vec<f64>, Vec<f64>)>> {
        let can_show = self.holds_data() && !self.is_iterative() && posed.null.is_none();
        if !(can_show && run.remaining() > 1 && run.stop().is_none()) {
            return Ok(None);
        }
        let has_run = self.linearize(posed, run).await?;
        if !has_run {
            return Ok(None);
        }
        let pass = self.engine.last_row_pass()?;
        run.work += self.engine.take_work();

        let StepCentre { form, state } = posed.centres[0];
        let units = posed.units[0];
        let moved = |i: usize| f64::from(pass.states[i][1]) * reciprocal(form.data.scale[i]) * units.primal;
        let residual = tabulate_in_parallel(form.rows(), |i| state.t.data[i] + moved(i));
        let gradient = pass.gradient.iter().zip(&*form.column_scale);
        let mut at_y = Vec::from_iter(gradient.map(|(&g, scale)| -f64::from(g) * units.dual() / scale));
        // That gradient is of the loss's slopes, from which ADMM's multipliers differ only near the kink.
        let (rows, differences) = departures_from_slopes(posed.centres[0], units, &pass, &point.y.data);
        if ROWS_PER_CORRECTION * rows.len() > form.rows() {
            return Ok(None);
        }
        if !rows.is_empty() {
            let near = form.data.k.select(&Pick::List(&rows), &Pick::all(form.columns()));
            add_scaled(&mut at_y, 1.0, &near.apply_transposed(&differences));
        }
        Ok(Some((residual, at_y)))
    }
}

/// The rows whose multiplier in `y` is not the slope that the pass found, and by how much.
fn departures_from_slopes(
    centre: StepCentre,
    units: Units,
    pass: &RowPass,
    y: &[f64],
) -> (Vec<usize>, Vec<f64>) {
    let data = &centre.form.data;
    let from = &centre.state.point.y.data;
    let departure = |i: usize| {
        let step = f64::from(pass.states[i][0]) * data.scale[i] * units.dual();
        let slope = land(from[i], step, data.term(i));
        (y[i] != slope).then(|| (i, y[i] - slope))
    };
    let m = centre.form.rows();
    let shares = ranges(m, host::task_len(m, 2 * m));
    let found = host::run(shares, |rows| Vec::from_iter(rows.filter_map(departure)));
    found.into_iter().flatten().unzip()
}

//! What the host learns from an engine's copy of A, in place of a pass or another upload.

use faer::Mat;

use super::goal::Goal;
use super::iteration::Admm;
use super::metric::{Gram, Share};
use super::splitting::{Splitting, land};
use super::variant::Split;
use crate::host::{self, ranges};
use crate::matrix::Pick;
use crate::matrix::vector::{add_scaled, reciprocal, tabulate_in_parallel};
use crate::solver::form::{Block, Form};
use crate::solver::null::Null;
use crate::solver::point::Point;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::watch::Halt;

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
        let Some(Share::Dense(matrix)) = self.curvature.grams.first().filter(|_| self.holds_data()) else {
            return None;
        };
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
        let picks = Vec::from_iter(
            (0..rows.len()).map(|k| rows.at(k)).map(|i| (i, (scale[i] * reciprocal(own[i])) as f32)),
        );
        run.lap(|stages| &mut stages.prepare);
        let gram = self.engine.picked_gram(&picks).await;
        run.work += self.engine.take_work();
        run.lap(|stages| &mut stages.gram);
        let gram = gram?;
        Ok(run.watch.look().map(|()| gram)?)
    }

    /// The data's multipliers where a [run](Self::run) of one lane ends, if it converges.
    pub async fn slopes(
        &mut self,
        (form, state): (&Form<'_>, &State),
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<Option<Vec<f64>>, Halt> {
        self.reconsider_rho(form, state, run);
        let centres = [(form, state)];
        let posed = self.pose(&centres, None, Splitting::step_problem, run).await?;
        if !self.converge(&posed, goal, run).await? {
            return Ok(None);
        }
        Ok(Some(self.points_without(0, &posed, run)?.remove(0).y.data))
    }

    /// A [run](Self::run) of one lane that has only a loss, and then the products that the engine can give.
    pub async fn run_with_products(
        &mut self,
        (form, centre): (&Form<'_>, &State),
        null: Option<&Null>,
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<Reached, Halt> {
        self.reconsider_rho(form, centre, run);
        let centres = [(form, centre)];
        let posed = self.pose(&centres, null, Splitting::step_problem, run).await?;
        let converged = self.converge(&posed, goal, run).await?;
        let point = self.points_without(0, &posed, run)?.remove(0);
        run.lap(|stages| &mut stages.certify);
        let is_shown = self.holds_data() && !self.is_iterative() && null.is_none() && run.remaining() > 1;
        if !(is_shown && run.stop().is_none() && self.linearize(&posed, run).await?) {
            return Ok(Reached { point, converged, products: None });
        }
        let (pass, units, data) = (self.engine.last_row_pass()?, posed.units[0], &form.data);
        run.work += self.engine.take_work();

        let moved = |i: usize| f64::from(pass.states[i][1]) * reciprocal(data.scale[i]) * units.primal;
        let residual = tabulate_in_parallel(form.rows(), |i| centre.t.data[i] + moved(i));
        let gradient = pass.gradient.iter().zip(&*form.column_scale);
        let mut at_y = Vec::from_iter(gradient.map(|(&g, scale)| -f64::from(g) * units.dual() / scale));
        // That gradient is of the loss's slopes, from which ADMM's multipliers differ only near the kink.
        let difference = |i: usize| {
            let step = f64::from(pass.states[i][0]) * data.scale[i] * units.dual();
            let slope = land(centre.point.y.data[i], step, data.term(i));
            (point.y.data[i] != slope).then(|| (i, point.y.data[i] - slope))
        };
        let shares = ranges(form.rows(), host::task_len(form.rows(), 2 * form.rows()));
        let (rows, differences): (Vec<usize>, Vec<f64>) =
            host::run(shares, |rows| Vec::from_iter(rows.filter_map(difference)))
                .into_iter()
                .flatten()
                .unzip();
        // With many such rows, a pass costs little more.
        if 8 * rows.len() > form.rows() {
            return Ok(Reached { point, converged, products: None });
        } else if !rows.is_empty() {
            let near = data.k.select(&Pick::List(&rows), &Pick::all(form.columns()));
            add_scaled(&mut at_y, 1.0, &near.apply_transposed(&differences));
        }
        Ok(Reached { point, converged, products: Some((residual, at_y)) })
    }
}

//! A finish that needs no start: a squared loss whose rows have one entry each, under total variation, is one prox.

use crate::solver::form::{Form, PerBlock};
use crate::solver::incumbent::Incumbent;
use crate::solver::run::Run;
use crate::solver::state::Point;
use crate::solver::variation::{Prox, prox};
use crate::watch::Stoppable;

/// Whether [`solve`] applies.
pub(crate) fn is_denoising(form: &Form) -> bool {
    form.is_squared()
        && (form.coefficients.is_none() || form.uniform_penalty().is_some())
        && form.operator.is_some()
        && form.data.k.bandwidth(1).is_some()
        && form.graph().is_some()
}

pub(super) fn solve(lane: &mut Incumbent, run: &mut Run) -> Stoppable<()> {
    let (form, lambda) = (&lane.form, lane.form.objective.operator_weight);
    let (mass, linear) = form.diagonal_loss();
    // Shrinking the prox adds ‖x‖₁ to it, but only where the masses are equal.
    let shrinks = form.coefficients.is_none() || mass.iter().all(|&own| own == mass[0]);
    let Some(graph) = form.graph().filter(|_| shrinks && run.polish_step()) else { return Ok(()) };
    let Prox { mut x, mut flows } = prox(graph, &mass, &linear, &graph.capacities(lambda), &run.watch)?;
    graph.to_multipliers(&mut flows, lambda);
    if let Some(term) = form.uniform_penalty() {
        x.iter_mut().for_each(|x| *x -= term.times(mass[0].recip()).project(*x));
    }
    let mut point = Point::new(x, PerBlock { operator: flows, ..PerBlock::default() });
    if form.coefficients.is_none() {
        point.take_slopes(form);
        point.balance_by_loss(form, &mass, f64::INFINITY);
    }
    run.lap(|stages| &mut stages.polish);
    lane.keep_if_better(point, run);
    Ok(())
}

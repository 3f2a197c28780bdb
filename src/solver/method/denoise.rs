//! Exact total variation: under a squared loss whose rows have one entry each, the whole problem is one prox. Under a loss with a
//! kink it is one for each bit of its levels.

use super::facts::Facts;
use super::plan::{Method, Plan, Rank};
use crate::linear::Accuracy;
use crate::solver::batch::Batch;
use crate::solver::form::{Form, PerBlock};
use crate::solver::incumbent::Incumbent;
use crate::solver::point::Point;
use crate::solver::run::Run;
use crate::solver::variation::{Kink, Levels, Prox, levels, prox};
use crate::watch::Stoppable;

pub(crate) fn plans(facts: &Facts) -> Vec<Plan> {
    // Nothing else is as quick.
    let applies = facts.form.is_denoising() || has_levels(facts.form);
    if applies { vec![facts.plan(Denoise, Rank::Shortcut, 0.0)] } else { Vec::new() }
}

/// On a chain, a banded factor is as quick.
fn has_levels(form: &Form) -> bool {
    let has_only_a_graph = form.separable().next().is_none() && !form.has_ridge() && !form.data.k.has_ones();
    form.has_kinked_loss()
        && has_only_a_graph
        && form.graph().is_some_and(|graph| !graph.is_chain)
        && form.data.k.is_sparse()
        && form.data.k.bandwidth(1).is_some()
}

struct Denoise;

impl Method for Denoise {
    fn name(&self) -> &'static str {
        "exact total variation"
    }

    fn run(&self, batch: &mut Batch, run: &mut Run) -> Stoppable<()> {
        batch.for_each_open_lane(Accuracy::Quick, run, |lane, _, run| {
            if lane.form.is_squared() { solve(lane, run) } else { solve_by_levels(lane, run) }
        })
    }
}

fn solve_by_levels(lane: &mut Incumbent, run: &mut Run) -> Stoppable<()> {
    let form = &lane.form;
    let (Some(graph), Some(loss)) = (form.graph(), form.loss) else { return Ok(()) };
    let mut kinks = Vec::new();
    let mut entries = Vec::new();
    form.data.k.for_each(|row, node, entry| {
        let factor = form.objective.weight(row) * entry;
        if factor != 0.0 {
            let ends = [loss.lo, loss.hi].map(|slope| factor * slope);
            let slopes = if factor > 0.0 { ends } else { [ends[1], ends[0]] };
            kinks.push(Kink { node, value: form.b[row] / entry, slopes });
            entries.push((row, entry));
        }
    });
    if kinks.is_empty() || !run.polish_step() {
        return Ok(());
    }
    let lambda = form.objective.operator_weight;
    let Levels { x, mut flows, slopes } = levels(graph, &kinks, &graph.capacities(lambda), &run.watch)?;
    graph.to_multipliers(&mut flows, lambda);
    let mut data: Vec<f64> =
        (0..form.rows()).map(|row| form.objective.weight(row) * loss.slope(-form.b[row], 0.0)).collect();
    for ((row, entry), slope) in entries.into_iter().zip(slopes) {
        data[row] = slope / entry;
    }
    run.lap(|stages| &mut stages.polish);
    lane.keep_if_better(Point::new(x, PerBlock { data, operator: flows, ..PerBlock::default() }), run);
    Ok(())
}

fn solve(lane: &mut Incumbent, run: &mut Run) -> Stoppable<()> {
    let form = &lane.form;
    let lambda = form.objective.operator_weight;
    let (mass, linear) = form.diagonal_loss();
    // Shrinking the prox adds ‖x‖₁ to it, but only where the masses are equal.
    let shrinks = form.coefficients().is_none() || mass.iter().all(|&own| own == mass[0]);
    let Some(graph) = form.graph() else { return Ok(()) };
    if !shrinks || !run.polish_step() {
        return Ok(());
    }
    let Prox { mut x, mut flows } = prox(graph, &mass, &linear, &graph.capacities(lambda), &run.watch)?;
    graph.to_multipliers(&mut flows, lambda);
    if let Some(term) = form.uniform_penalty() {
        for x in &mut x {
            *x -= term.times(mass[0].recip()).project(*x);
        }
    }
    // Where all coefficients have the same bounds, the solution is this one cut off at them, as every state is.
    let mut point = Point::new(x, PerBlock { operator: flows, ..PerBlock::default() });
    if form.separable().next().is_none() {
        point.take_slopes(form);
        point.balance_by_loss(form, &mass, f64::INFINITY);
    }
    run.lap(|stages| &mut stages.polish);
    lane.keep_if_better(point, run);
    Ok(())
}

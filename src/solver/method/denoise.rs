//! Exact total variation: under a squared loss whose rows have one entry each, the whole problem is one prox.

use super::facts::Facts;
use super::plan::{Method, Plan, Rank};
use crate::linear::Accuracy;
use crate::solver::batch::Batch;
use crate::solver::form::PerBlock;
use crate::solver::incumbent::Incumbent;
use crate::solver::point::Point;
use crate::solver::run::Run;
use crate::solver::variation::{Prox, prox};
use crate::watch::Stoppable;

pub(crate) fn plans(facts: &Facts) -> Vec<Plan> {
    // Nothing else is as quick.
    if facts.form.is_denoising() { vec![facts.plan(Denoise, Rank::Shortcut, 0.0)] } else { Vec::new() }
}

struct Denoise;

impl Method for Denoise {
    fn name(&self) -> &'static str {
        "exact total variation"
    }

    fn run(&self, batch: &mut Batch, run: &mut Run) -> Stoppable<()> {
        batch.for_each_open_lane(Accuracy::Quick, run, |lane, _, run| solve(lane, run))
    }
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

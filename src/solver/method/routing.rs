//! Total variation on a device: ADMM goes all the way, and the host only [routes](crate::solver::repair) its multipliers.

use std::sync::Arc;

use super::facts::Facts;
use super::plan::{Method, Plan, Rounds};
use crate::linear::Accuracy;
use crate::matrix::vector::add_scaled;
use crate::solver::admm::Goal;
use crate::solver::batch::Batch;
use crate::solver::components::few_components;
use crate::solver::incumbent::Incumbent;
use crate::solver::repair::routing::{balance_sets, repair};
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::watch::Stoppable;

/// The iterations of a round, and the most rounds.
const ITERATIONS: usize = 400;
const ROUNDS: usize = 2;
/// ADMM aims this far below the tolerance, since the gap is of the first order in differences that ought to vanish.
const MARGIN: f64 = 1e-3;
/// What the routing costs, in passes over A.
const PASSES: f64 = 10.0;

/// Whether a device should try to finish by itself, because each round of cuts on the host would be large.
pub(super) fn applies(facts: &Facts) -> bool {
    let form = facts.form;
    let is_image =
        form.graph().is_some_and(|graph| !graph.is_chain) && !form.is_denoising() && !facts.is_banded();
    facts.context.is_on_device()
        && !facts.is_warm()
        && is_image
        && form.has_smooth_term()
        && facts.has_large_finish()
        && few_components(form).is_some()
}

pub(crate) fn plans(facts: &Facts) -> Vec<Plan> {
    if applies(facts) { vec![plan(facts)] } else { Vec::new() }
}

pub(crate) fn plan(facts: &Facts) -> Plan {
    Plan {
        goal: Goal { residual: MARGIN * facts.request.tolerance, iterations: ITERATIONS },
        rounds: Rounds::AtMost(ROUNDS),
        ..facts.finish(Routing, facts.passes(PASSES))
    }
}

struct Routing;

impl Method for Routing {
    fn name(&self) -> &'static str {
        "routing"
    }

    fn run(&self, batch: &mut Batch, run: &mut Run) -> Stoppable<()> {
        batch.for_each_open_lane(Accuracy::Quick, run, |lane, _, run| certify(lane, run))
    }
}

/// Certifies the lane's current point as ADMM has left it, if that is near enough for no other repair to be needed.
fn certify(lane: &mut Incumbent, run: &mut Run) -> Stoppable<()> {
    let form = &lane.form;
    let is_near = lane.null.is_none() && lane.current.estimated_gap(form) <= lane.tolerance;
    let Some(graph) = form.graph().filter(|_| is_near) else { return Ok(()) };
    let Some(change) = balance_sets(form, graph, &lane.current, &run.watch)? else { return Ok(()) };
    let mut point = lane.current.point.clone();
    add_scaled(&mut point.y.data, 1.0, &change);
    let state = Arc::new(State::evaluated(form, point));
    if let Some(proof) = repair(form, &state, lane.tolerance, &run.watch)? {
        lane.keep(state, proof, run);
    }
    run.lap(|stages| &mut stages.certify);
    Ok(())
}

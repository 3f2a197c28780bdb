//! The [repair](super) of a dual point where F is a graph, in linear time.
//!
//! An imbalance that adds up to 0 over each component can be carried off along the edges of a spanning forest. What
//! does not add up to 0, the data's multipliers take first.

use super::freedom::data_freedom;
use crate::certificate::{Evaluation, Proof};
use crate::linear::{Accuracy, Needs, Normal, System};
use crate::matrix::vector::{norm, scaled, within, zip};
use crate::problem::{Graph, Sets};
use crate::solver::components::Constants;
use crate::solver::form::Form;
use crate::solver::state::{State, centred_gradient};
use crate::watch::{Stoppable, Watch};

/// Each round of the repair takes up the rounding that the last one left.
const REFINEMENTS: usize = 3;
/// The relative residual of the solve for each component's sum, since no edge can carry off what that leaves.
const COMPONENT_TOLERANCE: f64 = 1e-12;
/// An edge holds its nodes together if it has room for this many times the norm of the imbalance.
const ROOM: f64 = 2.0;
/// With more such sets than this, balancing them is as hard as the whole problem.
const MOST_SETS: usize = 20_000;
/// Steps that conjugate gradients are expected to need for that.
const CG_STEPS: f64 = 300.0;
/// Its relative residual. What it leaves is routed, so it need only be small beside the room.
const SET_TOLERANCE: f64 = 1e-6;

/// An edge of a spanning forest, with its ends: `outer` is further from the root.
struct Branch {
    edge: usize,
    outer: usize,
    inner: usize,
}

/// The edges with the most room that span the graph, by Kruskal's method; leaves first.
fn forest(graph: &Graph, room: impl Fn(usize) -> f64) -> Vec<Branch> {
    let mut order: Vec<(f64, usize)> = (0..graph.edges.len()).map(|e| (-room(e), e)).collect();
    if !graph.is_chain {
        order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    }
    // A leaf's only edge is the exclusive or of all that it has left.
    let mut edges = vec![0; graph.nodes];
    let mut degree = vec![0; graph.nodes];
    let mut sets = Sets::new(graph.nodes);
    for (_, e) in order {
        let (from, to) = graph.edges[e].ends();
        let is_in_forest = sets.join(from, to);
        if is_in_forest {
            for node in [from, to] {
                degree[node] += 1;
                edges[node] ^= e;
            }
        }
    }
    let mut peeled = Vec::with_capacity(graph.nodes);
    for mut outer in 0..graph.nodes {
        while degree[outer] == 1 {
            let edge = edges[outer];
            let (from, to) = graph.edges[edge].ends();
            let inner = from + to - outer;
            peeled.push(Branch { edge, outer, inner });
            degree[outer] = 0;
            degree[inner] -= 1;
            edges[inner] ^= edge;
            outer = inner;
        }
    }
    peeled
}

/// The change in the edges' multipliers that carries each node's imbalance to its root.
fn route(graph: &Graph, forest: &[Branch], mut imbalance: Vec<f64>, multipliers: usize) -> Vec<f64> {
    let mut change = vec![0.0; multipliers];
    for branch in forest {
        let edge = graph.edges[branch.edge];
        let (_, to) = edge.ends();
        let carried = imbalance[branch.outer];
        let flow = if branch.outer == to { -carried } else { carried };
        change[branch.edge] = flow / edge.weight;
        imbalance[branch.inner] += carried;
    }
    change
}

/// The best certificate that it finds for a state that has been evaluated, if it applies.
pub(crate) fn repair(form: &Form, state: &State, tolerance: f64, watch: &Watch) -> Stoppable<Option<Proof>> {
    let Some(graph) = form.graph() else { return Ok(None) };
    let Some(constants) = Constants::of(form) else { return Ok(None) };
    let Some(mut evaluation) = state.evaluation.as_deref().cloned() else { return Ok(None) };
    let lambda = form.objective.operator_weight;
    let v = &state.point.y.operator;
    let forest = forest(graph, |e| (lambda - v[e].abs()) * graph.edges[e].weight.abs());
    let needs =
        Needs { accuracy: Accuracy::Quick, cg_steps: f64::INFINITY, factors: 1.0, extra_parts: false };
    let mut normal = Normal::new(System::of(vec![constants.data.clone()]), needs, watch)?;
    normal.factor(vec![data_freedom(form, &state.point.y.data)], Vec::new())?;
    let subgradient = state.subgradient(form);
    let imbalance =
        |evaluation: &Evaluation| zip(&centred_gradient(form, evaluation), &subgradient, |a, b| a + b);
    let mut best = None::<Proof>;
    for _ in 0..REFINEMENTS {
        let step = normal.solve(&constants.sums(&imbalance(&evaluation)), COMPONENT_TOLERANCE)?;
        let data = scaled(-1.0, &normal.system.parts[0].weighted_product(&step));
        if !within(&data, f64::MAX) {
            break;
        }
        evaluation.add_to_dual(&form.objective, data, Vec::new());
        let change = route(graph, &forest, imbalance(&evaluation), v.len());
        evaluation.add_to_dual(&form.objective, Vec::new(), change);
        let found = Proof::by_duality(&form.objective, &evaluation, tolerance);
        let has_better = best.is_some_and(|best| best.gap() < found.gap());
        if !has_better {
            best = Some(found);
        }
        if found.is_within(tolerance) || watch.look().is_err() {
            break;
        }
    }
    Ok(best)
}

/// A change in the data's multipliers that leaves little imbalance in any set of nodes that edges with room hold together.
/// Between those sets it could only be routed past a bound, at a cost of the first order.
pub(crate) fn balance_sets(
    form: &Form,
    graph: &Graph,
    state: &State,
    watch: &Watch,
) -> Stoppable<Option<Vec<f64>>> {
    let imbalance = state.gradient(form);
    let v = &state.point.y.operator;
    let lambda = form.objective.operator_weight;
    let needed = ROOM * norm(&imbalance[..graph.nodes]);
    let (labels, count) = graph.components(|e, edge| (lambda - v[e].abs()) * edge.weight.abs() > needed);
    if count > form.rows().min(MOST_SETS) {
        return Ok(None);
    }
    let sets = Constants::on(form, labels, count);
    let needs = Needs { accuracy: Accuracy::Quick, cg_steps: CG_STEPS, factors: 1.0, extra_parts: true };
    let mut normal = Normal::new(System::of(vec![sets.data.clone()]), needs, watch)?;
    normal.factor(vec![data_freedom(form, &state.point.y.data)], Vec::new())?;
    let step = normal.solve(&sets.sums(&imbalance), SET_TOLERANCE)?;
    let change = scaled(-1.0, &normal.system.parts[0].weighted_product(&step));
    Ok(within(&change, f64::MAX).then_some(change))
}

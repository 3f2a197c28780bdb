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

const REFINEMENTS: usize = 3;
/// An edge holds its nodes together if it has room for this many times the norm of the imbalance.
const ROOM: f64 = 2.0;
/// With more such sets than this, balancing them is as hard as the whole problem.
const MOST_SETS: usize = 20_000;
/// Steps that conjugate gradients are expected to need for that.
const CG_STEPS: f64 = 300.0;

/// The edges with the most room that span the graph, each with its outer node, leaves first.
fn forest(graph: &Graph, room: impl Fn(usize) -> f64) -> Vec<(usize, usize)> {
    let mut order: Vec<(f64, usize)> = (0..graph.edges.len()).map(|e| (-room(e), e)).collect();
    if !graph.is_chain {
        order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    }
    // A leaf's only edge is the exclusive or of all that it has left.
    let (mut sets, mut degree, mut edges) =
        (Sets::new(graph.nodes), vec![0; graph.nodes], vec![0; graph.nodes]);
    for (_, e) in order {
        let (from, to) = graph.edges[e].ends();
        if sets.join(from, to) {
            [from, to]
                .into_iter()
                .for_each(|node| (degree[node], edges[node]) = (degree[node] + 1, edges[node] ^ e));
        }
    }
    let mut peeled = Vec::with_capacity(graph.nodes);
    for mut node in 0..graph.nodes {
        while degree[node] == 1 {
            let (e, (from, to)) = (edges[node], graph.edges[edges[node]].ends());
            peeled.push((e, node));
            (degree[node], node) = (0, from + to - node);
            (degree[node], edges[node]) = (degree[node] - 1, edges[node] ^ e);
        }
    }
    peeled
}

/// The best certificate that it finds for a state that has been evaluated, if it applies.
pub(crate) fn repair(form: &Form, state: &State, tolerance: f64, watch: &Watch) -> Stoppable<Option<Proof>> {
    let (Some(graph), Some(constants)) = (form.graph(), Constants::of(form)) else { return Ok(None) };
    let Some(mut evaluation) = state.evaluation.as_deref().cloned() else { return Ok(None) };
    let (lambda, v) = (form.objective.operator_weight, &state.point.y.operator);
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
        let step = normal.solve(&constants.sums(&imbalance(&evaluation)), 1e-12)?;
        let data = scaled(-1.0, &normal.system.parts[0].weighted_product(&step));
        if !within(&data, f64::MAX) {
            break;
        }
        evaluation.add_to_dual(&form.objective, data, Vec::new());
        let (mut left, mut change) = (imbalance(&evaluation), vec![0.0; v.len()]);
        for &(e, node) in &forest {
            let (edge, (from, to)) = (graph.edges[e], graph.edges[e].ends());
            change[e] = if node == to { -left[node] } else { left[node] } / edge.weight;
            left[from + to - node] += left[node];
        }
        evaluation.add_to_dual(&form.objective, Vec::new(), change);
        let found = Proof::by_duality(&form.objective, &evaluation, tolerance);
        best = best.filter(|best| best.gap() < found.gap()).or(Some(found));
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
    let (imbalance, v) = (state.gradient(form), &state.point.y.operator);
    let (lambda, needed) = (form.objective.operator_weight, ROOM * norm(&imbalance[..graph.nodes]));
    let (labels, count) = graph.components(|e, edge| (lambda - v[e].abs()) * edge.weight.abs() > needed);
    if count > form.rows().min(MOST_SETS) {
        return Ok(None);
    }
    let sets = Constants::on(form, labels, count);
    let needs = Needs { accuracy: Accuracy::Quick, cg_steps: CG_STEPS, factors: 1.0, extra_parts: true };
    let mut normal = Normal::new(System::of(vec![sets.data.clone()]), needs, watch)?;
    normal.factor(vec![data_freedom(form, &state.point.y.data)], Vec::new())?;
    let step = normal.solve(&sets.sums(&imbalance), 1e-6)?;
    Ok(Some(scaled(-1.0, &normal.system.parts[0].weighted_product(&step)))
        .filter(|change| within(change, f64::MAX)))
}

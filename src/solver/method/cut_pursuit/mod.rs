//! A method for total variation under any A, by cut pursuit (Landrieu and Obozinski 2017).
//!
//! Neighbours that are equal form a *segment*. With one coefficient for each segment the problem is small, and is solved
//! exactly. A prox within the segments then gives the steepest way down, which splits them, or else multipliers that
//! prove that there is none.

mod merging;
mod partition;

use std::collections::HashSet;
use std::sync::Arc;

use partition::{EdgeEntry, Segments};

use super::facts::Facts;
use super::plan::{Method, Plan, Rank, Start};
use super::routing;
use crate::host::require_memory;
use crate::linear::Accuracy;
use crate::matrix::vector::{largest, reciprocal, zip};
use crate::problem::Graph;
use crate::solver::admm::{Goal, Workload, cheapest_variant};
use crate::solver::batch::{Batch, Handover};
use crate::solver::form::{Form, PerBlock};
use crate::solver::incumbent::Incumbent;
use crate::solver::point::Point;
use crate::solver::reduced::Reduced;
use crate::solver::request::Origin;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::solver::variation::{Prox, prox};
use crate::solver::working_set::WorkingSet;
use crate::watch::Stoppable;

/// The iterations of ADMM before it. The segments of an image take long to settle, and each that is wrong costs a factor.
const ITERATIONS: usize = 120;
/// What it then costs, in passes over A.
const PASSES: f64 = 40.0;
/// Each round splits every segment that should be, so a solve that needs more than this has stalled.
const ROUNDS: usize = 60;
/// Rounds in a row that may leave the objective as it is, since the last steps are lost in its rounding.
const PATIENCE: usize = 2;
/// With more segments than this, the problem on them is no longer much easier than the whole.
const MOST_SEGMENTS: usize = 20_000;
/// A solution has about as many segments as rows at most, unless a ridge allows more. The merges that take off an excess
/// cost its cube, so a split aims for no more than this many times the rows, or the last solution's distinct values.
const GROWTH: usize = 2;
/// A slope below this share of the tolerance times lambda cannot show in the gap, and so splits nothing.
const LEVEL: f64 = 1e-3;
/// Nor does one below this share of lambda, which may be rounding.
const ROUNDING: f64 = 1e-12;
/// For each entry of a dense A on the segments: that matrix, and the copy that its factor is made from.
const BYTES_PER_ENTRY: f64 = 16.0;

pub(crate) fn applies(form: &Form) -> bool {
    form.has_smooth_term() && form.bounds().is_none() && form.is_total_variation()
}

pub(crate) fn plans(facts: &Facts) -> Vec<Plan> {
    let form = facts.form;
    if !applies(form) || form.is_small() || form.is_denoising() || facts.is_banded() {
        return Vec::new();
    }
    let mut plan = after_admm(facts);
    if routing::applies(facts) {
        // ADMM has gone as far as it can before that.
        return vec![Plan { start: Start::Here, ..plan }];
    }
    // A chain's prox is as cheap as a pass, and any graph's is beside a dense A, so it can find the segments itself.
    let is_quick = form.graph().is_some_and(|graph| graph.is_chain || !form.data.k.is_sparse());
    let can_find_segments = facts.is_warm() || is_quick;
    let may_skip_admm = facts.may_leave_admm() || facts.origin == Origin::Estimate;
    if !(can_find_segments && may_skip_admm) {
        return vec![plan];
    }
    if let Ok((variant, _)) = cheapest_variant(form, Workload::HARD, facts.context) {
        plan.start = Start::Admm(variant, Handover::Point);
    }
    vec![facts.shortcut(CutPursuit), plan]
}

pub(crate) fn after_admm(facts: &Facts) -> Plan {
    let plan = facts.plan(CutPursuit, Rank::Usual, facts.admm_cost + facts.passes(PASSES));
    let goal = facts.sparing_the_host(Goal { iterations: ITERATIONS, ..plan.goal });
    Plan { start: facts.brief_admm(), goal, ..plan }
}

struct CutPursuit;

impl Method for CutPursuit {
    fn name(&self) -> &'static str {
        "cut pursuit"
    }

    fn run(&self, batch: &mut Batch, run: &mut Run) -> Stoppable<()> {
        batch.for_each_open_lane(Accuracy::Quick, run, |lane, _, run| solve(lane, run))
    }
}

/// Solves a small form outright, from a state that has most of its active set.
fn solve_whole(form: &Form, state: &State, run: &mut Run) -> Stoppable<Point> {
    let everything = WorkingSet::everything(form);
    let mut reduced = Reduced::new(form, state, &everything, None, None, Accuracy::Quick, &run.watch)?;
    let (position, _) = reduced.solve(true, run.settings.tolerance, run);
    Ok(reduced.lift(form, state, None, &position, f64::INFINITY))
}

/// Solves the problem on the segments, from a start.
fn solve_merged(form: &Form, start: Point, is_squared: bool, run: &mut Run) -> Stoppable<State> {
    let start = State::new(form, start);
    if form.columns() == 0 {
        return Ok(start);
    }
    let point =
        if is_squared { merging::descend(form, start, run)? } else { solve_whole(form, &start, run)? };
    Ok(State::new(form, point))
}

/// From a solution on the segments: the state of the whole, and how steeply each node should go up or down, if at all.
fn lift(
    form: &Form,
    graph: &Graph,
    partition: &Segments,
    solved: State,
    run: &Run,
) -> Stoppable<(State, Vec<f64>)> {
    let lambda = form.objective.operator_weight;
    let State { point, t, .. } = solved;
    let features = partition.segments.iter().map(|segment| segment.map_or(0.0, |s| point.x[s]));
    let x: Vec<f64> = features.chain(point.x[partition.count..].iter().copied()).collect();
    let f = &form.operator().expect("a graph is an operator").k;
    let differences = f.apply(&x);
    let at_y = form.data.k.apply_transposed(&point.y.data);

    // The edges between segments keep their multipliers, and those within are found by the prox.
    let across = |(link, &difference): (&Option<EdgeEntry>, &f64)| match link {
        Some(link) if difference != 0.0 => link.sign * point.y.operator[link.row],
        _ => 0.0,
    };
    let mut v: Vec<f64> = partition.links.iter().zip(&differences).map(across).collect();
    let capacity = zip(
        &graph.capacities(lambda),
        &differences,
        |capacity, jump| if jump == 0.0 { capacity } else { 0.0 },
    );
    let term = form.uniform_penalty();
    let of_edges = f.apply_transposed(&v);
    let downhill = |j: usize| {
        let of_norm = match term {
            Some(term) if x[j] != 0.0 => term.slope(x[j], 0.0),
            _ => 0.0,
        };
        -(at_y[j] + of_edges[j] + form.ridge[j] * x[j] + of_norm)
    };
    let downhill: Vec<f64> = (0..graph.nodes).map(downhill).collect();
    let Prox { x: mut direction, mut flows } =
        prox(graph, &vec![1.0; graph.nodes], &downhill, &capacity, &run.watch)?;
    graph.to_multipliers(&mut flows, lambda);
    v = zip(&v, &flows, |across, within| across + within);

    let weakest = reciprocal(largest(graph.edges.iter().map(|edge| reciprocal(edge.weight))));
    let level = (LEVEL * run.settings.tolerance).max(ROUNDING) * lambda * weakest;
    for (slope, &x) in direction.iter_mut().zip(&x) {
        // At the kink of ‖x‖₁, its subgradient takes up what it can.
        if let Some(term) = term
            && x == 0.0
        {
            *slope -= term.project(*slope);
        }
        *slope = if slope.abs() > level { *slope } else { 0.0 };
    }
    let kt_y = zip(&at_y, &f.apply_transposed(&v), |data, edges| data + edges);
    let whole = Point::new(x, PerBlock { data: point.y.data, operator: v, ..PerBlock::default() });
    Ok((State::from_products(form, whole, t.data, differences, kt_y), direction))
}

/// Goes on from the lane's current state, until it is certified or stops improving.
fn solve(lane: &mut Incumbent, run: &mut Run) -> Stoppable<()> {
    let form = &lane.form.clone();
    let Some(graph) = form.graph() else { return Ok(()) };
    if lane.null.is_some() {
        return Ok(());
    }
    let data = form.data.k.by_rows_if_sparse();
    let mut state = lane.current.clone();
    let mut direction = vec![0.0; graph.nodes];
    let mut lowest = f64::INFINITY;
    let mut idle_rounds = 0;
    let mut distinct_values = 0;
    for _ in 0..ROUNDS {
        // Split the segments along the way down.
        let most = GROWTH * form.rows().max(distinct_values);
        let (partition, operator) = Segments::of_steepest(form, graph, &state.point.x, &direction, most);
        let dense_entries = if data.is_sparse() { 0 } else { form.rows() * partition.count };
        let is_too_large = partition.count > MOST_SEGMENTS
            || require_memory("", BYTES_PER_ENTRY * dense_entries as f64).is_err();
        if is_too_large || !run.proceeds() {
            break;
        }

        // Solve on them, which merges some.
        let start = partition.gather(graph, &state.point, operator.rows());
        let merged = partition.form(form, &data, operator);
        let solved = solve_merged(&merged, start, form.is_squared(), run)?;
        distinct_values = solved.point.x.iter().map(|x| x.to_bits()).collect::<HashSet<_>>().len();

        // Find the next way down.
        let (next, slopes) = lift(form, graph, &partition, solved, run)?;
        direction = slopes;
        let moving = direction.iter().filter(|&&slope| slope != 0.0).count();
        log::debug!(
            "{} segments: objective {:.12e}, {moving} nodes would move",
            partition.count,
            next.objective
        );
        if !next.objective.is_finite() {
            break;
        }
        if next.objective < lowest {
            lowest = next.objective;
            idle_rounds = 0;
        } else {
            idle_rounds += 1;
        }
        if moving == 0 || idle_rounds == PATIENCE {
            run.lap(|stages| &mut stages.polish);
            lane.keep_if_better(next.point, run);
            break;
        }
        state = Arc::new(next);
        lane.follow(State::clone(&state));
    }
    Ok(())
}

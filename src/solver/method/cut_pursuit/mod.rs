//! A method for total variation under any A, by cut pursuit (Landrieu and Obozinski 2017).
//!
//! Neighbours that are equal form a *segment*. With one coefficient for each segment the problem is small, and is solved
//! exactly. A prox within the segments then gives the steepest way down, which splits them, or else multipliers that
//! prove that there is none.

mod merging;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::facts::Facts;
use super::plan::{Method, Plan, Rank, Start};
use super::routing;
use crate::linear::Accuracy;
use crate::matrix::vector::{largest, reciprocal, zip};
use crate::matrix::{Compressed, Operator};
use crate::problem::{Edge, Graph, Selection};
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
const ROUNDS: usize = 60;
/// Rounds in a row that may leave the objective as it is, since the last steps are lost in its rounding.
const PATIENCE: usize = 2;
/// With more segments than this, the problem on them is no longer much easier than the whole.
const MOST_SEGMENTS: usize = 20_000;
/// A solution has about as many segments as rows at most, unless a ridge allows more. The merges that take off an excess
/// cost its cube, so a split aims for no more than this many times the rows, or the last solution's distinct values.
const GROWTH: usize = 2;
/// A slope below this share of the tolerance times lambda, or below the second share of lambda, splits nothing.
const LEVEL: f64 = 1e-3;
const ROUNDING: f64 = 1e-12;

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
    if !(facts.is_warm() || is_quick) || !(facts.may_leave_admm() || facts.origin == Origin::Estimate) {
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
    let (position, _) = reduced.solve(true, run);
    Ok(reduced.lift(form, state, None, &position, f64::INFINITY))
}

/// Where the edges between two segments go in the operator on the segments: a row, and the sign on their differences.
type Link = Option<(usize, f64)>;

struct Partition {
    /// For each node; a segment that stays at the kink of ‖x‖₁ has none.
    segments: Vec<Option<usize>>,
    count: usize,
    links: Vec<Link>,
}

impl Partition {
    /// Neighbours stay together if they are equal, and move alike along the direction. Also returns the operator.
    fn new(form: &Form, graph: &Graph, x: &[f64], direction: &[f64]) -> (Self, Compressed<f64>) {
        let (labels, all) = graph.components(|_, edge| {
            let (i, j) = edge.ends();
            x[i] == x[j] && direction[i] == direction[j]
        });
        let (mut numbers, mut count) = (vec![None; all], 0);
        for (j, &label) in labels.iter().enumerate() {
            if numbers[label].is_none()
                && (form.coefficients().is_none() || x[j] != 0.0 || direction[j] != 0.0)
            {
                (numbers[label], count) = (Some(count), count + 1);
            }
        }
        let segments: Vec<Option<usize>> = labels.iter().map(|&label| numbers[label]).collect();
        let (mut rows, mut pairs) = (HashMap::new(), Vec::new());
        let link = |edge: &Edge| {
            let (from, to) = (segments[edge.from as usize], segments[edge.to as usize]);
            let pair = Some((from.min(to), from.max(to))).filter(|_| from != to)?;
            let row = *rows.entry(pair).or_insert_with(|| (pairs.len(), pairs.push((pair, 0.0))).0);
            pairs[row].1 += edge.weight.abs();
            Some((row, if from < to { 1.0 } else { -1.0 } * edge.weight.signum()))
        };
        let links = graph.edges.iter().map(link).collect();
        let mut operator = Compressed::new(count + form.columns() - graph.nodes);
        for ((low, high), weight) in pairs {
            low.into_iter().for_each(|low| operator.push(low, -weight));
            high.into_iter().for_each(|high| operator.push(high, weight));
            operator.end_line();
        }
        (Partition { segments, count, links }, operator)
    }

    /// Splits only along the steepest slopes, where all of them would make more than `most` segments.
    ///
    /// Each level set of the slopes is a minimum cut of its own, and so a way down.
    fn of_steepest(
        form: &Form,
        graph: &Graph,
        x: &[f64],
        slopes: &[f64],
        most: usize,
    ) -> (Self, Compressed<f64>) {
        let (steepest, mut share) = (largest(slopes.iter().map(|slope| slope.abs())), 0.0);
        loop {
            let sign = |slope: &f64| if slope.abs() > share * steepest { slope.signum() } else { 0.0 };
            let found = Self::new(form, graph, x, &Vec::from_iter(slopes.iter().map(sign)));
            if found.0.count <= most || share > 0.8 {
                return found;
            }
            share += 0.125;
        }
    }

    /// For each segment, the sum of a value over its nodes; and then the intercept's value, if there is one.
    fn sums(&self, values: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.count];
        self.segments
            .iter()
            .zip(values)
            .for_each(|(segment, value)| segment.iter().for_each(|&s| sums[s] += value));
        sums.extend(&values[self.segments.len()..]);
        sums
    }

    /// The problem with one coefficient for each segment.
    fn form<'a>(&self, form: &Form<'a>, rows: &Operator<'a>, operator: Compressed<f64>) -> Form<'a> {
        let mut selection = Selection::default();
        if let Some((penalty, _)) = form.coefficients() {
            selection.columns = (0..self.count).collect();
            selection.entries = self.sums(&penalty.entries);
        }
        form.on_columns(
            rows.merged(&self.segments, self.count),
            operator.into(),
            selection,
            self.sums(&form.ridge),
        )
    }

    /// A point as the segments' problem sees it.
    fn gather(&self, graph: &Graph, point: &Point, rows: usize) -> Point {
        let mut x = vec![0.0; self.count];
        self.segments
            .iter()
            .zip(&point.x)
            .for_each(|(segment, &value)| segment.iter().for_each(|&s| x[s] = value));
        x.extend(&point.x[graph.nodes..]);
        // A mean of equal multipliers must be that very number, or it would leave its bound.
        let (mut operator, mut weights) = (vec![0.0; rows], vec![0.0; rows]);
        for ((link, edge), y) in self.links.iter().zip(&graph.edges).zip(&point.y.operator) {
            if let &Some((row, sign)) = link {
                weights[row] += edge.weight.abs();
                operator[row] += (sign * y - operator[row]) * (edge.weight.abs() / weights[row]);
            }
        }
        Point::new(x, PerBlock { operator, ..PerBlock::default() })
    }
}

/// From a solution on the segments: the state of the whole, and how steeply each node should go up or down, if at all.
fn lift(
    form: &Form,
    graph: &Graph,
    partition: &Partition,
    solved: State,
    run: &Run,
) -> Stoppable<(State, Vec<f64>)> {
    let (lambda, State { point, t, .. }) = (form.objective.operator_weight, solved);
    let features = partition.segments.iter().map(|segment| segment.map_or(0.0, |s| point.x[s]));
    let x: Vec<f64> = features.chain(point.x[partition.count..].iter().copied()).collect();
    let f = &form.operator().expect("a graph is an operator").k;
    let (differences, at_y) = (f.apply(&x), form.data.k.apply_transposed(&point.y.data));

    // The edges between segments keep their multipliers, and those within are found by the prox.
    let across = |(link, &difference): (&Link, &f64)| {
        link.filter(|_| difference != 0.0).map_or(0.0, |(row, sign)| sign * point.y.operator[row])
    };
    let mut v: Vec<f64> = partition.links.iter().zip(&differences).map(across).collect();
    let capacity = zip(
        &graph.capacities(lambda),
        &differences,
        |capacity, jump| if jump == 0.0 { capacity } else { 0.0 },
    );
    let (term, of_edges) = (form.uniform_penalty(), f.apply_transposed(&v));
    let downhill = |j: usize| {
        let of_norm = term.filter(|_| x[j] != 0.0).map_or(0.0, |term| term.slope(x[j], 0.0));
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
        *slope -= term.filter(|_| x == 0.0).map_or(0.0, |term| term.project(*slope));
        *slope = if slope.abs() > level { *slope } else { 0.0 };
    }
    let kt_y = zip(&at_y, &f.apply_transposed(&v), |data, edges| data + edges);
    let whole = Point::new(x, PerBlock { data: point.y.data, operator: v, ..PerBlock::default() });
    Ok((State::from_products(form, whole, t.data, differences, kt_y), direction))
}

/// Goes on from the lane's current state, until it is certified or stops improving.
fn solve(lane: &mut Incumbent, run: &mut Run) -> Stoppable<()> {
    let (form, mut state) = (&lane.form.clone(), lane.current.clone());
    let Some(graph) = form.graph().filter(|_| lane.null.is_none()) else { return Ok(()) };
    let (rows, mut direction, mut lowest) =
        (form.data.k.by_rows_if_sparse(), vec![0.0; graph.nodes], f64::INFINITY);
    let (mut idle, mut levels) = (0, 0);
    for _ in 0..ROUNDS {
        let most = GROWTH * form.rows().max(levels);
        let (partition, operator) = Partition::of_steepest(form, graph, &state.point.x, &direction, most);
        let dense_bytes = if rows.is_sparse() { 0.0 } else { 16.0 * (form.rows() * partition.count) as f64 };
        if partition.count > MOST_SEGMENTS
            || crate::host::require_memory("", dense_bytes).is_err()
            || !run.proceeds()
        {
            break;
        }
        let start = partition.gather(graph, &state.point, operator.rows());
        let merged = partition.form(form, &rows, operator);
        let mut solved = State::new(&merged, start);
        if merged.columns() > 0 {
            let point = match form.is_squared() {
                true => merging::descend(&merged, solved, run)?,
                false => solve_whole(&merged, &solved, run)?,
            };
            solved = State::new(&merged, point);
        }
        levels = solved.point.x.iter().map(|x| x.to_bits()).collect::<HashSet<_>>().len();
        let next;
        (next, direction) = lift(form, graph, &partition, solved, run)?;
        let moving = direction.iter().filter(|&&slope| slope != 0.0).count();
        log::debug!(
            "{} segments: objective {:.12e}, {moving} nodes would move",
            partition.count,
            next.objective
        );
        if !next.objective.is_finite() {
            break;
        }
        (idle, lowest) = (if next.objective < lowest { 0 } else { idle + 1 }, lowest.min(next.objective));
        if moving == 0 || idle == PATIENCE {
            run.lap(|stages| &mut stages.polish);
            lane.keep_if_better(next.point, run);
            break;
        }
        state = Arc::new(next);
        lane.follow(State::clone(&state));
    }
    Ok(())
}

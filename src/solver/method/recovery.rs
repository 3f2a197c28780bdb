//! Basis pursuit with a sparse solution, finished by a few least-squares problems.
//!
//! With fewer nonzeros than rows, the constraint alone fixes x on its support, and the dual solutions
//! fill a set with an interior. Newton's method would creep along that set's edge; this aims inside it.

use std::collections::BTreeMap;

use super::facts::Facts;
use super::plan::{Method, Plan, Rank, Rounds};
use crate::linear::{Accuracy, Needs, Normal, Part, System};
use crate::matrix::Pick;
use crate::matrix::vector::{add_scaled, largest, smallest, zip};
use crate::problem::Fidelity;
use crate::solver::admm::Goal;
use crate::solver::batch::Batch;
use crate::solver::form::{Form, PerBlock};
use crate::solver::incumbent::Incumbent;
use crate::solver::point::Point;
use crate::solver::reduced::MET;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::watch::Stoppable;

/// The first try comes after so many iterations of ADMM, before the smallest coefficients show.
const ITERATIONS: usize = 40;
/// If a second try fails too, the solution is not sparse enough for this method.
const ROUNDS: usize = 2;
/// Steps of conjugate gradients that do the work of one factor.
const CG_STEPS: f64 = 200.0;
/// Each least-squares problem is solved this many times, of which the second refines the first.
const SOLVES: usize = 2;
/// The relative residual of each solve, so that two reach the rounding of f64.
const SOLVE_TOLERANCE: f64 = 1e-8;
/// A search gives up after this many passes, each of which costs a factor.
const PASSES: usize = 6;
/// That for the support goes on all the same, while each pass cuts its residual by this factor.
const STEEP: f64 = 4.0;
/// It also gives up once it holds this many columns for each row.
const CROWDED: f64 = 0.85;
/// Each pass of the search for the support adds a column for this many rows, or more while it has few.
const ROWS_PER_ADDITION: usize = 16;
/// A multiplier within this share of its bound is pinned that far inside. Pinning moves the others a
/// little, so a narrower margin takes more passes, and a wider one more columns.
const MARGIN: f64 = 0.04;

/// Whether the problem is to minimise ‖x‖₁ subject to Ax = b.
pub(crate) fn applies(form: &Form) -> bool {
    form.objective.fidelity == Fidelity::Equality && !form.has_ridge() && form.penalises_only_coefficients()
}

pub(crate) fn plans(facts: &Facts) -> Vec<Plan> {
    if applies(facts.form) && !facts.form.is_small() && !facts.is_banded() {
        vec![plan(facts)]
    } else {
        Vec::new()
    }
}

pub(crate) fn plan(facts: &Facts) -> Plan {
    // One search for the support, and one for the multipliers.
    let plan = facts.plan(Recovery, Rank::Usual, facts.admm_cost + facts.passes(2.0 * PASSES as f64));
    let goal = facts.sparing_the_host(Goal { iterations: ITERATIONS, ..plan.goal });
    Plan { start: facts.brief_admm(), goal, rounds: Rounds::AtMost(ROUNDS), ..plan }
}

struct Recovery;

impl Method for Recovery {
    fn name(&self) -> &'static str {
        "sparse recovery"
    }

    fn run(&self, batch: &mut Batch, run: &mut Run) -> Stoppable<()> {
        batch.for_each_open_lane(Accuracy::Quick, run, |lane, _, run| recover(lane, run))
    }
}

/// Offers the lane a solution, if its current state leads to one.
fn recover(lane: &mut Incumbent, run: &mut Run) -> Stoppable<()> {
    let form = &lane.form;
    let start = &lane.current;
    let Some(x) = sparse_solution(form, &start.point.x, run)? else { return Ok(()) };
    if let Some(point) = with_multipliers(form, x, start, run)? {
        run.lap(|stages| &mut stages.polish);
        lane.keep_if_better(point, run);
    }
    Ok(())
}

/// Some columns K of the data, with a factor of KᵀWK.
struct Span<'a> {
    part: Part<'a>,
    normal: Normal<'a>,
}

impl<'a> Span<'a> {
    /// `None` if there are too many columns, or no step is left.
    fn new(form: &Form<'a>, columns: &[usize], run: &mut Run) -> Stoppable<Option<Self>> {
        if columns.is_empty() || columns.len() as f64 > CROWDED * form.rows() as f64 {
            return Ok(None);
        }
        let may_step = run.polish_step();
        if !may_step {
            return Ok(None);
        }
        let part = form.data.part(&Pick::List(columns));
        let needs = Needs { accuracy: Accuracy::Quick, cg_steps: CG_STEPS, factors: 1.0, extra_parts: false };
        let mut normal = Normal::new(System::of(vec![part.clone()]), needs, &run.watch)?;
        normal.factor(vec![part.weights.clone()], Vec::new())?;
        Ok(Some(Span { part, normal }))
    }

    fn weighted(&self, values: &[f64]) -> Vec<f64> {
        zip(values, &self.part.weights, |value, weight| value * weight)
    }

    /// The least-squares x, and Kx − b.
    fn fit(&mut self, b: &[f64]) -> Stoppable<(Vec<f64>, Vec<f64>)> {
        let mut x = vec![0.0; self.part.k.columns()];
        let mut t: Vec<f64> = b.iter().map(|b| -b).collect();
        for _ in 0..SOLVES {
            let gradient = self.part.k.apply_transposed(&self.weighted(&t));
            let step = self.normal.solve(&gradient, SOLVE_TOLERANCE)?;
            add_scaled(&mut x, -1.0, &step);
            add_scaled(&mut t, -1.0, &self.part.k.apply(&step));
        }
        Ok((x, t))
    }

    /// The nearest point to y at which Kᵀy is `wanted`.
    fn project(&mut self, mut y: Vec<f64>, wanted: &[f64]) -> Stoppable<Vec<f64>> {
        for _ in 0..SOLVES {
            let lacking = zip(wanted, &self.part.k.apply_transposed(&y), |wanted, has| wanted - has);
            let step = self.normal.solve(&lacking, SOLVE_TOLERANCE)?;
            add_scaled(&mut y, 1.0, &self.part.weighted_product(&step));
        }
        Ok(y)
    }
}

/// An exact solution of Ax = b on the columns where `guess` is largest, and those that the residual asks for.
fn sparse_solution(form: &Form, guess: &[f64], run: &mut Run) -> Stoppable<Option<Vec<f64>>> {
    let data = &form.data;
    let m = form.rows();
    let size = |t: &[f64]| data.primal_square(t).sqrt();
    let rounding = MET * size(&form.b);
    let nonzeros = (0..guess.len()).filter(|&j| guess[j] != 0.0);
    let mut columns: Vec<usize> =
        smallest(nonzeros.map(|j| (-guess[j].abs() * form.norms[j], j)).collect(), m / 2).collect();
    let mut last_missed = f64::INFINITY;
    for pass in 1.. {
        columns.sort_unstable();
        let Some(mut span) = Span::new(form, &columns, run)? else { break };
        let (values, t) = span.fit(&form.b)?;
        let missed = size(&t);
        log::debug!("recovery: {} columns leave a residual of {missed:.1e}", columns.len());
        if missed <= rounding {
            let mut x = vec![0.0; guess.len()];
            for (&j, value) in columns.iter().zip(values) {
                if value.abs() * form.norms[j] > rounding {
                    x[j] = value;
                }
            }
            return Ok(Some(x));
        }
        // More columns can only fit worse if they are dependent, and their factor is spoilt.
        let least_fall = if pass < PASSES { 1.0 } else { STEEP };
        let has_fallen = last_missed / missed > least_fall;
        if !has_fallen {
            break;
        }
        last_missed = missed;

        let gradient = data.k.apply_transposed(&span.weighted(&t));
        let gains = zip(&gradient, &form.column_scale, |g, scale| g.abs() * scale);
        let others =
            (0..guess.len()).filter(|j| columns.binary_search(j).is_err()).map(|j| (-gains[j], j)).collect();
        let room = (m / 2).saturating_sub(columns.len());
        columns.extend(smallest(others, m.div_ceil(ROWS_PER_ADDITION).max(room / 2)));
    }
    Ok(None)
}

/// x with a y near `start`'s that proves it optimal: on its bound at each nonzero, and within it elsewhere.
fn with_multipliers(form: &Form, x: Vec<f64>, start: &State, run: &mut Run) -> Stoppable<Option<Point>> {
    let Some((penalty, block)) = form.coefficients() else { return Ok(None) };
    let penalised = || penalty.columns.iter().copied().enumerate();
    // For each pinned column, what Aᵀy has to be there.
    let pin = |i: usize, side: f64, share: f64| -share * penalty.entries[i] * block.term(i).slope(side, 0.0);
    let mut pins: BTreeMap<usize, f64> =
        penalised().filter(|&(_, j)| x[j] != 0.0).map(|(i, j)| (j, pin(i, x[j], 1.0))).collect();
    for _ in 0..PASSES {
        let (columns, wanted): (Vec<usize>, Vec<f64>) = pins.iter().unzip();
        let Some(mut span) = Span::new(form, &columns, run)? else { break };
        let data = span.project(start.point.y.data.clone(), &wanted)?;
        let kt_y = form.data.k.apply_transposed(&data);
        let required = penalty.multipliers(|j| -kt_y[j]);
        let gauges = block.function.gauge(&required);
        let worst = largest(penalised().filter(|&(_, j)| x[j] == 0.0).map(|(i, _)| gauges[i]));
        log::debug!(
            "recovery: with {} columns pinned, the largest multiplier is {worst:.3} of its bound",
            columns.len()
        );
        if worst <= 1.0 {
            return Ok(Some(Point::new(x, PerBlock { data, ..PerBlock::default() })));
        }
        for (i, j) in penalised().filter(|&(i, _)| gauges[i] > 1.0 - MARGIN) {
            pins.entry(j).or_insert(pin(i, required[i], 1.0 - MARGIN));
        }
    }
    Ok(None)
}

//! Makes a nearly feasible dual point feasible, so that the certificate can accept it.
//!
//! An unpenalised column needs Kᵀy = 0 exactly, which no scaling of y can give. The least change that
//! does is a weighted least-squares problem, in which each row moves in proportion to the room it has
//! within its bounds. Rows at a bound stay there, so the gap grows only with the square of the change.

mod freedom;
pub(super) mod routing;

use freedom::RoomRule;

use super::form::Form;
use super::null::Null;
use super::state::{State, centred_gradient};
use crate::certificate::{Evaluation, Proof};
use crate::linear::{Accuracy, Needs, Normal, Part, System};
use crate::matrix::Pick;
use crate::matrix::vector::{add_scaled, largest, reciprocal, scaled, total, within, zip};
use crate::watch::{Stoppable, Watch};

/// A penalty this small beside ‖column‖·‖y‖ is too weak for scaling to help, so its column is repaired too.
const WEAK_PENALTY: f64 = 1e-6;
/// A sample has this many rows for each column, which keeps its normal equations well conditioned.
const SAMPLE_PER_COLUMN: usize = 8;
/// It has at least this many, which cost next to nothing and spread the change thinly.
const SMALLEST_SAMPLE: usize = 2048;
/// Rows are copied out only if the matrix has more than this many times as many. Otherwise a pass is as cheap.
const SAMPLE_SAVING: usize = 4;
/// In a complete repair, a row at its bound is given this share of the room of a free one.
const BORROWED_ROOM: f64 = 1e-3;
/// The most solves in one repair. Each gains several digits, so a few reach the rounding.
const REFINEMENTS: usize = 4;
/// Steps that conjugate gradients are expected to need for the many digits of a repair.
const CG_STEPS: f64 = 100.0;
/// A solve aims to leave this share of the rounding, so that the imbalance falls safely within it.
const ROUNDING_SHARE: f64 = 0.1;
/// No solve is asked for a smaller relative residual than this, which conjugate gradients can still reach.
const TIGHTEST_SOLVE: f64 = 1e-12;
/// Nor for a larger one than this, so that each is worth the certificate that follows it.
const LOOSEST_SOLVE: f64 = 0.01;
/// Refinement has settled once a gap is above this share of the best before it.
const SETTLED: f64 = 0.5;
/// A gap below this shows that the repair worked and the point is to blame, so only a thorough effort goes on.
const REPAIRED_GAP: f64 = 1e-2;

/// How hard to try for a gap within the given tolerance.
#[derive(Clone, Copy)]
pub(super) enum Effort {
    /// Repairs only where the estimated gap is within it.
    IfPromising(f64),
    Thorough(f64),
}

/// Which rows a repair moves.
#[derive(Clone, Copy, PartialEq)]
enum Reach {
    /// As the next, for only the columns that have no ridge.
    Unridged,
    /// Only a sample of a tall dense matrix's rows, which costs no pass over it.
    Sample,
    /// Every row, even past its bound; scaling then brings y back.
    All,
}

/// The best certificate that the effort finds for a state that has been evaluated.
pub(super) fn certify(
    form: &Form,
    state: &State,
    null: Option<&Null>,
    effort: Effort,
    watch: &Watch,
) -> Proof {
    let (Effort::IfPromising(tolerance) | Effort::Thorough(tolerance)) = effort;
    let is_thorough = matches!(effort, Effort::Thorough(_));
    let evaluation = state.evaluation.as_deref().expect("only evaluated states are certified");
    let mut best = Proof::by_duality(&form.objective, evaluation, tolerance);
    if best.is_within(tolerance) || !state.objective.is_finite() {
        return best;
    }
    let is_worth_repairing = is_thorough || state.estimated_gap(form) <= tolerance;
    if !is_worth_repairing {
        return best;
    }

    let can_route = form.graph().is_some() && null.is_none();
    if can_route && let Ok(Some(routed)) = routing::repair(form, state, tolerance, watch) {
        if routed.gap() < best.gap() {
            best = routed;
        }
        if best.is_within(tolerance) {
            return best;
        }
    }

    let reaches: &[Reach] = if ridge_suffices(form, state, tolerance) {
        &[Reach::Unridged, Reach::Sample, Reach::All]
    } else {
        &[Reach::Sample, Reach::All]
    };
    for &reach in reaches {
        let Ok(Some(repair)) = Repair::new(form, state, null, reach, watch) else { continue };
        let Ok(Some(repaired)) = repair.refine(evaluation.clone(), tolerance) else { continue };
        if repaired.gap() < best.gap() {
            best = repaired;
        }
        let has_worked = reach != Reach::Unridged && repaired.gap() < REPAIRED_GAP;
        if best.is_within(tolerance) || (has_worked && !is_thorough) {
            break;
        }
    }
    best
}

/// Whether a large problem's ridge takes up the imbalance of its own columns, at a price within the tolerance.
fn ridge_suffices(form: &Form, state: &State, tolerance: f64) -> bool {
    let price = || total(&state.gradient(form), &form.ridge, |e, ridge| 0.5 * e * e * reciprocal(ridge));
    form.has_ridge() && !form.is_small() && price() <= tolerance * state.size
}

/// The columns whose balance has to be exact.
fn targets(form: &Form, state: &State, dual_norm: f64) -> Vec<usize> {
    let mut target = form.unpenalised();
    if let Some((penalty, block)) = form.coefficients() {
        let weak_multipliers = penalty.multipliers(|j| WEAK_PENALTY * form.norms[j] * dual_norm);
        let weakness = block.function.gauge(&weak_multipliers);
        let gauges = state.gauges(form);
        for (i, &j) in penalty.columns.iter().enumerate() {
            let is_held_at_zero = block.is_one_sided(i) && state.point.x[j] == 0.0 && gauges[i] < 1.0;
            target[j] = weakness[i] >= 1.0 && !is_held_at_zero;
        }
    }
    // A bound that bears any of a column's gradient can bear a little more or less.
    if let Some((bounds, _)) = form.bounds() {
        for (&j, &y) in bounds.columns.iter().zip(&state.point.y.bounds) {
            target[j] &= y == 0.0;
        }
    }
    (0..target.len()).filter(|&j| target[j]).collect()
}

/// The rows of the data that move to balance so many columns, or `None` if they are too many to be worth copying out.
fn sample_rows(form: &Form, weights: &[f64], columns: usize, reach: Reach) -> Option<Vec<usize>> {
    let m = form.rows();
    let mut rows: Vec<usize> = (0..m).filter(|&i| weights[i] > 0.0).collect();
    if reach != Reach::All && !form.data.k.is_sparse() {
        let wanted = (SAMPLE_PER_COLUMN * columns).max(SMALLEST_SAMPLE);
        let run_len = rows.len().div_ceil(wanted).max(1);
        let mut random = fastrand::Rng::with_seed(0);
        let mut sample = Vec::with_capacity(rows.len().div_ceil(run_len));
        for run in rows.chunks(run_len) {
            sample.push(run[random.usize(..run.len())]);
        }
        rows = sample;
    }
    if SAMPLE_SAVING * rows.len() < m { Some(rows) } else { None }
}

/// F's rows on the picked columns, each weighted by the room that its multiplier has.
fn operator_part<'a>(form: &Form<'a>, y: &[f64], columns: &Pick, room: RoomRule) -> Option<Part<'a>> {
    let block = form.operator()?;
    // F's multipliers move for free, so they go first; but in a trend that would cost too many digits.
    let at_least = if form.is_banded() { 0.0 } else { largest(y.iter().copied()) };
    let weights = RoomRule { at_least, ..room }.freedom(block, y);
    Some(Part { weights, ..block.part(columns) })
}

/// The least-squares problem for a change in y.
struct Repair<'r, 'a> {
    form: &'r Form<'a>,
    columns: Vec<usize>,
    /// The rows of the data that move, unless they all do.
    sample: Option<Vec<usize>>,
    /// What Aᵀy + Fᵀy has to cancel in those columns.
    subgradient: Vec<f64>,
    /// A scaled column's share of ‖y‖ that counts as balanced, even if its own terms are all zero.
    least_rounding: f64,
    /// Its first part is the data's, and its second F's if there is one.
    normal: Normal<'a>,
}

impl<'r, 'a> Repair<'r, 'a> {
    /// `None` if there is nothing to repair.
    fn new(
        form: &'r Form<'a>,
        state: &State,
        null: Option<&Null>,
        reach: Reach,
        watch: &Watch,
    ) -> Stoppable<Option<Self>> {
        watch.look()?;
        let data = &form.data;
        let y = &state.point.y;
        let m = form.rows();
        let dual_norm = data.dual_square(&y.data).sqrt();
        let mut columns = targets(form, state, dual_norm);
        if reach == Reach::Unridged {
            columns.retain(|&j| form.ridge[j] == 0.0);
        }
        if columns.is_empty() || dual_norm == 0.0 {
            return Ok(None);
        }

        let pick = Pick::among(&columns, form.columns());
        let usual = dual_norm / (m as f64).sqrt();
        let borrowed = if reach == Reach::All { BORROWED_ROOM } else { 0.0 };
        let room = RoomRule { usual, at_least: 0.0, borrowed };
        let weights = room.freedom(data, &y.data);
        let sample = sample_rows(form, &weights, columns.len(), reach);
        let moving = sample.as_deref().map_or(Pick::all(m), Pick::List);
        let mut parts = vec![Part { k: data.k.select(&moving, &pick), weights: moving.gather(&weights) }];
        parts.extend(operator_part(form, &y.operator, &pick, room));

        // What no change of y can balance is left with the columns that have the most rounding to put it down to.
        let rounding = state.evaluation.as_deref().map_or(Vec::new(), Evaluation::gradient_rounding);
        let least_rounding = f64::EPSILON * usual;
        let share = |j: usize| (rounding[j] * form.column_scale[j]).max(least_rounding) / dual_norm;
        // A ridge takes up an imbalance e at the price e²/ridge, which is its room.
        let mut ridge = scaled(state.size / m as f64, &pick.gather(&form.ridge));
        let mut null_rows = Vec::new();
        if let Some(null) = null {
            let sink = null.weighted(share, watch)?;
            if Null::is_pinned(form) {
                add_scaled(&mut ridge, 1.0, &sink.pins(&columns, &form.column_scale, usual * usual));
            } else {
                null_rows.extend(sink.part(&columns, &form.column_scale, usual * usual));
            }
        }

        let accuracy = if reach == Reach::All { Accuracy::Careful } else { Accuracy::Quick };
        let needs = Needs { accuracy, cg_steps: CG_STEPS, factors: 1.0, extra_parts: !null_rows.is_empty() };
        let mut weights = Vec::new();
        for part in &mut parts {
            weights.push(std::mem::take(&mut part.weights));
        }
        let mut normal = Normal::new(System { parts, quadratic: None, ridge }, needs, watch)?;
        normal.factor(weights, null_rows)?;
        let subgradient = pick.gather(&state.subgradient(form));
        Ok(Some(Repair { form, columns, sample, subgradient, least_rounding, normal }))
    }

    /// Iterative refinement, in which the certificate's own sums measure what is left. Returns its best.
    fn refine(mut self, mut evaluation: Evaluation, tolerance: f64) -> Stoppable<Option<Proof>> {
        let mut best: Option<Proof> = None;
        let mut last_excess = f64::INFINITY;
        for _ in 0..REFINEMENTS {
            let imbalance = self.imbalance(&evaluation);
            let excess = self.excess(&imbalance, &evaluation);
            if excess >= last_excess {
                break;
            }
            last_excess = excess;
            let solve_tolerance = (ROUNDING_SHARE / excess).clamp(TIGHTEST_SOLVE, LOOSEST_SOLVE);
            let step = self.normal.solve(&imbalance, solve_tolerance)?;
            if !within(&step, f64::MAX) {
                break;
            }
            self.move_dual(&step, &mut evaluation);

            let found = Proof::by_duality(&self.form.objective, &evaluation, tolerance);
            let has_settled =
                best.is_some_and(|best| found.gap() < 1.0 && found.gap() > SETTLED * best.gap());
            let has_better = best.is_some_and(|best| best.gap() < found.gap());
            if !has_better {
                best = Some(found);
            }
            if found.is_within(tolerance) || has_settled {
                break;
            }
        }
        Ok(best)
    }

    /// What is left to cancel in each of the columns.
    fn imbalance(&self, evaluation: &Evaluation) -> Vec<f64> {
        let gradient = Pick::List(&self.columns).gather(&centred_gradient(self.form, evaluation));
        zip(&gradient, &self.subgradient, |gradient, subgradient| gradient + subgradient)
    }

    /// The largest ratio of a column's imbalance to its rounding.
    fn excess(&self, imbalance: &[f64], evaluation: &Evaluation) -> f64 {
        let rounding = evaluation.gradient_rounding();
        let floored = |j: usize| rounding[j].max(self.least_rounding / self.form.column_scale[j]);
        largest(self.columns.iter().zip(imbalance).map(|(&j, e)| e / floored(j)))
    }

    /// Changes y by −W·K·step, where W holds the weights, and lets the ridge take up its share.
    fn move_dual(&mut self, step: &[f64], evaluation: &mut Evaluation) {
        let System { parts, ridge, .. } = &self.normal.system;
        let change = |part: &Part| scaled(-1.0, &part.weighted_product(step));
        let mut of_data = change(&parts[0]);
        if let Some(rows) = &self.sample {
            let mut of_all_rows = vec![0.0; self.form.rows()];
            for (&i, &change) in rows.iter().zip(&of_data) {
                of_all_rows[i] = change;
            }
            of_data = of_all_rows;
        }
        let of_operator = if self.form.operator().is_some() { change(&parts[1]) } else { Vec::new() };
        evaluation.add_to_dual(&self.form.objective, of_data, of_operator);
        add_scaled(&mut self.subgradient, -1.0, &zip(ridge, step, |ridge, step| ridge * step));
    }
}

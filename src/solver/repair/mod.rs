//! Makes a nearly feasible dual point feasible, so that the certificate can accept it.
//!
//! An unpenalised column needs Kᵀy = 0 exactly, which no scaling of y can give. The least change that
//! does is a weighted least-squares problem, in which each row moves in proportion to the room it has
//! within its bounds. Rows at a bound stay there, so the gap grows only with the square of the change.

mod freedom;
pub(super) mod routing;

use freedom::Room;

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
/// A sample has this many rows for each column, and at least `SMALLEST_SAMPLE`.
const SAMPLE_PER_COLUMN: usize = 8;
const SMALLEST_SAMPLE: usize = 2048;
/// In a complete repair, a row at its bound is given this share of the room of a free one.
const BORROWED_ROOM: f64 = 1e-3;
const REFINEMENTS: usize = 4;
/// Steps that conjugate gradients are expected to need for the many digits of a repair.
const CG_STEPS: f64 = 100.0;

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
    let thorough = matches!(effort, Effort::Thorough(_));
    let evaluation = state.evaluation.as_deref().expect("only evaluated states are certified");
    let mut best = Proof::by_duality(&form.objective, evaluation, tolerance);
    if best.is_within(tolerance)
        || !state.objective.is_finite()
        || !(thorough || state.estimated_gap(form) <= tolerance)
    {
        return best;
    }
    if form.graph().is_some()
        && null.is_none()
        && let Ok(Some(routed)) = routing::repair(form, state, tolerance, watch)
    {
        best = if routed.gap() < best.gap() { routed } else { best };
        if best.is_within(tolerance) {
            return best;
        }
    }
    let unridged = ridge_suffices(form, state, tolerance).then_some(Reach::Unridged);
    for reach in unridged.into_iter().chain([Reach::Sample, Reach::All]) {
        let repaired = Repair::new(form, state, null, reach, watch)
            .and_then(|repair| repair.map(|repair| repair.refine(evaluation.clone(), tolerance)).transpose());
        let Ok(Some(Some(repaired))) = repaired else { continue };
        best = if repaired.gap() < best.gap() { repaired } else { best };
        if best.is_within(tolerance) || (repaired.gap() < 1e-2 && !thorough && reach != Reach::Unridged) {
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
        let weakness =
            block.function.gauge(&penalty.multipliers(|j| WEAK_PENALTY * form.norms[j] * dual_norm));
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
        let (data, y, m) = (&form.data, &state.point.y, form.rows());
        let dual_norm = data.dual_square(&y.data).sqrt();
        let mut columns = targets(form, state, dual_norm);
        columns.retain(|&j| reach != Reach::Unridged || form.ridge[j] == 0.0);
        if columns.is_empty() || dual_norm == 0.0 {
            return Ok(None);
        }
        let (pick, usual) = (Pick::among(&columns, form.columns()), dual_norm / (m as f64).sqrt());
        let room =
            Room { usual, at_least: 0.0, borrowed: if reach == Reach::All { BORROWED_ROOM } else { 0.0 } };
        let weights = room.freedom(data, &y.data);
        let mut rows: Vec<usize> = (0..m).filter(|&i| weights[i] > 0.0).collect();
        if reach != Reach::All && !data.k.is_sparse() {
            let (wanted, mut random) =
                ((SAMPLE_PER_COLUMN * columns.len()).max(SMALLEST_SAMPLE), fastrand::Rng::with_seed(0));
            rows = rows
                .chunks(rows.len().div_ceil(wanted).max(1))
                .map(|run| run[random.usize(..run.len())])
                .collect();
        }
        let sample = (4 * rows.len() < m).then_some(rows);
        let moving = sample.as_deref().map_or(Pick::all(m), Pick::List);
        let mut parts = vec![Part { k: data.k.select(&moving, &pick), weights: moving.gather(&weights) }];
        if let Some(block) = form.operator() {
            // F's multipliers move for free, so they go first; but in a trend that would cost too many digits.
            let own = if form.is_banded() { 0.0 } else { largest(y.operator.iter().copied()) };
            parts.push(Part {
                weights: Room { at_least: own, ..room }.freedom(block, &y.operator),
                ..block.part(&pick)
            });
        }

        // What no change of y can balance is left with the columns that have the most rounding to put it down to.
        let rounding = state.evaluation.as_deref().map_or(Vec::new(), Evaluation::gradient_rounding);
        let least_rounding = f64::EPSILON * usual;
        let share = |j: usize| (rounding[j] * form.column_scale[j]).max(least_rounding) / dual_norm;
        let mut sink = null.map(|null| null.weighted(share, watch)).transpose()?;
        // A ridge takes up an imbalance e at the price e²/ridge, which is its room.
        let mut ridge = scaled(state.size / m as f64, &pick.gather(&form.ridge));
        if let Some(sink) = sink.take_if(|_| Null::is_pinned(form)) {
            add_scaled(&mut ridge, 1.0, &sink.pins(&columns, &form.column_scale, usual * usual));
        }
        let sink =
            Vec::from_iter(sink.and_then(|sink| sink.part(&columns, &form.column_scale, usual * usual)));
        let accuracy = if reach == Reach::All { Accuracy::Careful } else { Accuracy::Quick };
        let needs = Needs { accuracy, cg_steps: CG_STEPS, factors: 1.0, extra_parts: !sink.is_empty() };
        let weights = parts.iter_mut().map(|part| std::mem::take(&mut part.weights)).collect();
        let mut normal = Normal::new(System { parts, quadratic: None, ridge }, needs, watch)?;
        normal.factor(weights, sink)?;
        let subgradient = pick.gather(&state.subgradient(form));
        Ok(Some(Repair { form, columns, sample, subgradient, least_rounding, normal }))
    }

    /// Iterative refinement, in which the certificate's own sums measure what is left. Returns its best.
    fn refine(mut self, mut evaluation: Evaluation, tolerance: f64) -> Stoppable<Option<Proof>> {
        let (form, pick) = (self.form, Pick::List(&self.columns));
        let (mut best, mut last_excess) = (None::<Proof>, f64::INFINITY);
        for _ in 0..REFINEMENTS {
            let imbalance =
                zip(&pick.gather(&centred_gradient(form, &evaluation)), &self.subgradient, |a, b| a + b);
            let rounding = evaluation.gradient_rounding();
            let floored = |j: usize| rounding[j].max(self.least_rounding / form.column_scale[j]);
            let excess = largest(self.columns.iter().zip(&imbalance).map(|(&j, e)| e / floored(j)));
            if excess >= std::mem::replace(&mut last_excess, excess) {
                break;
            }
            let step = self.normal.solve(&imbalance, (0.1 / excess).clamp(1e-12, 0.01))?;
            if !within(&step, f64::MAX) {
                break;
            }
            let System { parts, ridge, .. } = &self.normal.system;
            let mut changes = parts.iter().map(|part| scaled(-1.0, &part.weighted_product(&step)));
            let mut data = changes.next().unwrap_or_default();
            if let Some(rows) = &self.sample {
                let sampled = std::mem::replace(&mut data, vec![0.0; form.rows()]);
                rows.iter().zip(sampled).for_each(|(&i, change)| data[i] = change);
            }
            let operator = form.operator().and_then(|_| changes.next()).unwrap_or_default();
            evaluation.add_to_dual(&form.objective, data, operator);
            add_scaled(&mut self.subgradient, -1.0, &zip(ridge, &step, |ridge, step| ridge * step));

            let (found, earlier) = (Proof::by_duality(&form.objective, &evaluation, tolerance), best);
            best = earlier.filter(|earlier| earlier.gap() < found.gap()).or(Some(found));
            let settled =
                earlier.is_some_and(|earlier| found.gap() < 1.0 && found.gap() > 0.5 * earlier.gap());
            if found.is_within(tolerance) || settled {
                break;
            }
        }
        Ok(best)
    }
}

//! The rows and columns that may still change their piece of the objective. The polish leaves the rest alone.

use std::ops::RangeInclusive;

use super::form::Form;
use super::state::State;
use crate::matrix::vector::{norm, smallest, zip};
use crate::problem::Term;

/// Besides those that are undecided, this many rows for each column are kept: the ones nearest to a kink.
const ROWS_PER_COLUMN: usize = 4;
/// Or as many as are undecided, up to one row in this many.
const ROW_SHARE: usize = 64;
/// And at least this many for each that is expected to cross a kink.
const CROSSING_MARGIN: f64 = 6.0;
/// A subset of the rows is not worth copying unless it leaves out most of them.
const WORTHWHILE: usize = 3;
/// Besides the support, this many columns and a tenth as many again are kept: those nearest to entering it.
const SPARE_COLUMNS: usize = 20;
/// A method on a growing set of columns makes about so many passes over A, to see which to add.
pub(super) const SCREENING_PASSES: f64 = 12.0;
/// It reads its copy of them about so many times.
const COPY_PASSES: f64 = 40.0;
/// The nearest are told from a sample that holds about this many of them.
const SAMPLED: usize = 32;
/// A first subset of fewer columns would save nothing, and a larger one has a Gram matrix that costs many passes.
const FIRST_SUBSET: RangeInclusive<usize> = 50..=800;

pub(super) struct WorkingSet {
    pub rows: Vec<usize>,
    pub columns: Vec<usize>,
}

/// Marks the `extra` other indices that have the smallest key.
fn mark_nearest(marked: &mut [bool], extra: usize, key: impl Fn(usize) -> f64) {
    let all = 0..marked.len();
    let keyed = |i: usize| (!marked[i]).then(|| (key(i), i));
    // A sample shows how far to look, which spares sorting out the rest.
    let stride = (extra / SAMPLED) | 1;
    let mut candidates = Vec::new();
    if stride > 1 {
        let sample = all.clone().step_by(stride).filter_map(keyed).collect();
        if let Some(reach) = smallest(sample, 2 * extra / stride).map(&key).reduce(f64::max) {
            candidates = all.clone().filter(|&i| key(i) <= reach).filter_map(keyed).collect();
        }
    }
    if candidates.is_empty() || candidates.len() < extra {
        candidates = all.filter_map(keyed).collect();
    }
    for i in smallest(candidates, extra) {
        marked[i] = true;
    }
}

fn indices(marked: &[bool]) -> Vec<usize> {
    (0..marked.len()).filter(|&i| marked[i]).collect()
}

/// The columns in the first subset of a screening: a quarter as many as there are rows, but a small share of all.
pub(super) fn first_subset(form: &Form) -> usize {
    (form.rows() / 4).min(form.columns() / 8).clamp(*FIRST_SUBSET.start(), *FIRST_SUBSET.end())
}

/// The penalised columns, each with its required multiplier as a share of the largest allowed.
fn gauged(form: &Form, state: &State) -> impl Iterator<Item = (usize, f64)> {
    form.penalised().iter().copied().zip(state.gauges(form))
}

/// How many penalised coefficients are nonzero, and how many of the others ought to be.
pub(super) fn support_and_violators(form: &Form, state: &State) -> (usize, usize) {
    let mut support = 0;
    let mut violators = 0;
    for (j, gauge) in gauged(form, state) {
        if state.point.x[j] == 0.0 {
            violators += usize::from(gauge > 1.0);
        } else {
            support += 1;
        }
    }
    (support, violators)
}

/// About half of the columns that would enter at the start end up in the support, which the rows also limit.
pub(super) fn expected_support(form: &Form, start: &State) -> usize {
    let (support, violators) = support_and_violators(form, start);
    support + (violators / 2).min(form.rows() / 4)
}

/// What it costs to gather those columns and work on their Gram matrix, which costs this `share` of one in f64.
pub(super) fn working_set_cost(form: &Form, start: &State, share: f64) -> f64 {
    let shape = form.data.k.shape();
    let copy = shape.with_columns(expected_support(form, start));
    share * copy.gram() + COPY_PASSES * copy.pass() + SCREENING_PASSES * shape.pass()
}

/// The columns that are free or nonzero or `kept`, and the `extra` others that are nearest to entering.
pub(super) fn choose_columns(form: &Form, state: &State, kept: &[usize], extra: usize) -> Vec<usize> {
    let mut chosen = form.unpenalised();
    for &j in kept {
        chosen[j] = true;
    }
    if let Some((penalty, block)) = form.coefficients() {
        let gauges = state.gauges(form);
        let mut marked: Vec<bool> =
            penalty.columns.iter().map(|&j| chosen[j] || state.point.x[j] != 0.0).collect();
        mark_nearest(&mut marked, extra, |i| -gauges[i]);
        block.function.complete(&mut marked);
        for (&j, marked) in penalty.columns.iter().zip(marked) {
            chosen[j] = marked;
        }
    }
    indices(&chosen)
}

/// How many rows near a kink could still change sides, for a solution on so many columns.
fn margin(form: &Form, state: &State, columns: usize) -> usize {
    let y = &state.point.y.data;
    let share = form.rows() / ROW_SHARE;
    let Some(terms) = form.data.function.scalars() else { return share };
    let Some(loss) = form.loss.filter(|loss| loss.is_robust()) else { return share };
    // The further ADMM has gone, the fewer rows it leaves undecided.
    let undecided = terms.total(y, y, |term, y, _| term.contains(y).into()) as usize;
    let of_admm = if loss.is_smooth() {
        share
    } else if undecided > 2 * columns {
        share.min(undecided)
    } else {
        share / 4
    };
    of_admm.max(crossing_margin(form, loss, &state.gradient(form)))
}

/// Where the multipliers leave a gradient, some rows have to cross before they balance.
fn crossing_margin(form: &Form, loss: Term, gradient: &[f64]) -> usize {
    let imbalance = norm(&zip(gradient, &form.column_scale, |g, scale| g * scale));
    let root_of_weight = form.objective.matrices.survey.total_weight.sqrt();
    (CROSSING_MARGIN * form.rows() as f64 * imbalance / (root_of_weight * (loss.hi - loss.lo))) as usize
}

impl WorkingSet {
    pub fn everything(form: &Form) -> Self {
        WorkingSet { rows: (0..form.rows()).collect(), columns: (0..form.columns()).collect() }
    }

    /// `breadth` multiplies the margin that is kept for safety.
    pub fn new(form: &Form, state: &State, breadth: usize) -> Self {
        let (support, violators) = support_and_violators(form, state);
        let spare =
            violators.min(support + SPARE_COLUMNS) + breadth.saturating_mul(SPARE_COLUMNS + support / 10);
        let mut set = WorkingSet { rows: Vec::new(), columns: choose_columns(form, state, &[], spare) };
        let nearest = (ROWS_PER_COLUMN * set.columns.len()).max(margin(form, state, set.columns.len()));
        set.add_rows(form, state, breadth.saturating_mul(nearest));
        set
    }

    /// Adds the rows whose multiplier is not the slope of a linear piece, and the `nearest` others.
    fn add_rows(&mut self, form: &Form, state: &State, nearest: usize) {
        let data = &form.data;
        let t = &state.t.data;
        let y = &state.point.y.data;
        let mut marked = vec![true; form.rows()];
        let can_leave_out = !data.k.is_sparse() && self.rows.len() < form.rows();
        if can_leave_out && let Some(terms) = data.function.scalars() {
            terms.for_each(marked.iter_mut().zip(t.iter().zip(y)), |term, (marked, (&t, &y))| {
                *marked = !term.is_settled(t, y)
            });
            for &i in &self.rows {
                marked[i] = true;
            }
            let count = marked.iter().filter(|&&marked| marked).count();
            if WORTHWHILE * count <= form.rows() {
                let distance = |i: usize| if data.scale[i] > 0.0 { t[i].abs() } else { f64::INFINITY };
                mark_nearest(&mut marked, nearest, distance);
            }
        }
        self.rows = indices(&marked);
        if WORTHWHILE * self.rows.len() > form.rows() {
            self.rows = (0..form.rows()).collect();
        }
    }

    /// Adds whatever was wrongly left out, with some of its neighbours. Returns whether there was any.
    pub fn grow(&mut self, form: &Form, state: &State) -> bool {
        let rows_before = self.rows.len();
        let columns_before = self.columns.len();
        let (support, _) = support_and_violators(form, state);
        let is_violator = |&(j, gauge): &(usize, f64)| gauge > 1.0 && self.columns.binary_search(&j).is_err();
        let violators = gauged(form, state).filter(is_violator).count();
        let wanted = if violators > 0 { violators + SPARE_COLUMNS } else { 0 };
        let spare = wanted.min(support / 2 + SPARE_COLUMNS);
        self.columns = choose_columns(form, state, &self.columns, spare);
        self.add_rows(form, state, 0);
        if self.rows.len() > rows_before {
            self.add_rows(form, state, self.rows.len() - rows_before + self.columns.len());
        }
        self.rows.len() != rows_before || self.columns.len() != columns_before
    }

    /// Whether some row that was left out is not on the piece that it was taken to be on.
    pub fn misses_rows(&self, form: &Form, state: &State) -> bool {
        let is_unsettled = |&i: &usize| !form.data.term(i).is_settled(state.t.data[i], state.point.y.data[i]);
        (0..form.rows()).filter(is_unsettled).any(|i| self.rows.binary_search(&i).is_err())
    }

    pub fn is_everything(&self, form: &Form) -> bool {
        self.rows.len() == form.rows() && self.columns.len() == form.columns()
    }
}

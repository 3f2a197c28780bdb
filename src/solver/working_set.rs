//! The rows and columns that may still change their piece of the objective. The polish leaves the rest alone.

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

pub(super) struct WorkingSet {
    pub rows: Vec<usize>,
    pub columns: Vec<usize>,
}

/// The marked indices, and the `extra` others that have the smallest key.
fn marked_and_nearest(marked: &mut [bool], extra: usize, key: impl Fn(usize) -> f64) {
    // A sample shows how far to look, which spares sorting out the rest.
    let (stride, keyed) = ((extra / SAMPLED) | 1, |i: usize| (!marked[i]).then(|| (key(i), i)));
    let sample = (stride > 1)
        .then(|| smallest((0..marked.len()).step_by(stride).filter_map(keyed).collect(), 2 * extra / stride));
    let reach = sample.into_iter().flatten().map(&key).reduce(f64::max);
    let near =
        reach.map(|reach| Vec::from_iter((0..marked.len()).filter(|&i| key(i) <= reach).filter_map(keyed)));
    let others = near
        .filter(|near| near.len() >= extra)
        .unwrap_or_else(|| (0..marked.len()).filter_map(keyed).collect());
    smallest(others, extra).for_each(|i| marked[i] = true);
}

fn indices(marked: &[bool]) -> Vec<usize> {
    (0..marked.len()).filter(|&i| marked[i]).collect()
}

/// The columns in the first subset of a screening: a quarter as many as there are rows, but a small share of all.
pub(super) fn first_subset(form: &Form) -> usize {
    (form.rows() / 4).min(form.columns() / 8).clamp(50, 800)
}

/// The penalised columns, each with its required multiplier as a share of the largest allowed.
fn gauged(form: &Form, state: &State) -> impl Iterator<Item = (usize, f64)> {
    form.penalised().iter().copied().zip(state.gauges(form))
}

/// How many penalised coefficients are nonzero, and how many of the others ought to be.
pub(super) fn support_and_violators(form: &Form, state: &State) -> (usize, usize) {
    gauged(form, state).fold((0, 0), |(support, violators), (j, gauge)| match state.point.x[j] {
        0.0 => (support, violators + usize::from(gauge > 1.0)),
        _ => (support + 1, violators),
    })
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
    kept.iter().for_each(|&j| chosen[j] = true);
    if let Some((penalty, block)) = form.coefficients() {
        let gauges = state.gauges(form);
        let mut marked: Vec<bool> =
            penalty.columns.iter().map(|&j| chosen[j] || state.point.x[j] != 0.0).collect();
        marked_and_nearest(&mut marked, extra, |i| -gauges[i]);
        block.function.complete(&mut marked);
        penalty.columns.iter().zip(marked).for_each(|(&j, marked)| chosen[j] = marked);
    }
    indices(&chosen)
}

/// How many rows near a kink could still change sides, for a solution on so many columns.
fn margin(form: &Form, state: &State, columns: usize) -> usize {
    let (y, share) = (&state.point.y.data, form.rows() / ROW_SHARE);
    let (Some(terms), Some(loss)) = (form.data.function.scalars(), form.loss.filter(|loss| loss.is_robust()))
    else {
        return share;
    };
    // The further ADMM has gone, the fewer rows it leaves undecided.
    let undecided = terms.total(y, y, |term, y, _| term.contains(y).into()) as usize;
    let of_admm = match undecided {
        _ if loss.is_smooth() => share,
        undecided if undecided > 2 * columns => share.min(undecided),
        _ => share / 4,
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
        let (data, t, y) = (&form.data, &state.t.data, &state.point.y.data);
        let mut marked = vec![true; form.rows()];
        if let Some(terms) =
            data.function.scalars().filter(|_| !data.k.is_sparse() && self.rows.len() < form.rows())
        {
            terms.for_each(marked.iter_mut().zip(t.iter().zip(y)), |term, (marked, (&t, &y))| {
                *marked = !term.is_settled(t, y)
            });
            self.rows.iter().for_each(|&i| marked[i] = true);
            if WORTHWHILE * marked.iter().filter(|&&marked| marked).count() <= form.rows() {
                marked_and_nearest(&mut marked, nearest, |i| {
                    if data.scale[i] > 0.0 { t[i].abs() } else { f64::INFINITY }
                });
            }
        }
        self.rows = indices(&marked);
        if WORTHWHILE * self.rows.len() > form.rows() {
            self.rows = (0..form.rows()).collect();
        }
    }

    /// Adds whatever was wrongly left out, with some of its neighbours. Returns whether there was any.
    pub fn grow(&mut self, form: &Form, state: &State) -> bool {
        let before = (self.rows.len(), self.columns.len());
        let (support, _) = support_and_violators(form, state);
        let is_violator = |&(j, gauge): &(usize, f64)| gauge > 1.0 && self.columns.binary_search(&j).is_err();
        let violators = gauged(form, state).filter(is_violator).count();
        let spare = (violators + violators.min(1) * SPARE_COLUMNS).min(support / 2 + SPARE_COLUMNS);
        self.columns = choose_columns(form, state, &self.columns, spare);
        self.add_rows(form, state, 0);
        if self.rows.len() > before.0 {
            self.add_rows(form, state, self.rows.len() - before.0 + self.columns.len());
        }
        (self.rows.len(), self.columns.len()) != before
    }

    /// Whether some row that was left out is not on the piece that it was taken to be on.
    pub fn misses_rows(&self, form: &Form, State { t, point, .. }: &State) -> bool {
        let is_unsettled = |&i: &usize| !form.data.term(i).is_settled(t.data[i], point.y.data[i]);
        (0..form.rows()).filter(is_unsettled).any(|i| self.rows.binary_search(&i).is_err())
    }

    pub fn is_everything(&self, form: &Form) -> bool {
        (self.rows.len(), self.columns.len()) == (form.rows(), form.columns())
    }
}

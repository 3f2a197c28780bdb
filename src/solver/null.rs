//! Directions along which the objective does not change, and the rank to warn of.

use faer::Mat;

use super::components::Constants;
use super::form::{Block, Form};
use super::scaling::scale_of;
use crate::cost;
use crate::linear::rank::Stack;
use crate::linear::{Accuracy, Part, dense};
use crate::matrix::householder::orthonormal;
use crate::matrix::vector::{add_scaled, dot, largest, magnitude, norm, reciprocal, scaled, zip};
use crate::matrix::{Matrix, Pick};
use crate::watch::{Stoppable, Watch};

/// Wider than this, a null space is left implicit: the dual splitting never leaves the rows' span.
const WIDEST: usize = 500;
/// At first, a search for dependent columns may cost this much: too little to notice.
const QUICK_SEARCH: f64 = 0.03;
/// Once the quick plans have failed it may cost this much, since dependent columns are a likely cause.
const CAREFUL_SEARCH: f64 = 2.0;
/// It may always cost as much as this many Gram matrices, which is in proportion to the solve.
const SEARCH_GRAMS: f64 = 20.0;
/// Where the Gram matrix leaves the rank in doubt, a QR factor may cost this many careful searches.
const QR_SEARCHES: f64 = 10.0;
/// The rank of wide data is found from a QR factor of its rows, while they are no more than this.
const MOST_RANKED_ROWS: usize = 4 * WIDEST;
/// A penalised fit does not need its rank, so that is only reported while m·n² is below this.
const CHEAP_RANK: usize = 50_000_000;
/// A bound is too far off to hold a coefficient in place beyond this many times the one that would explain all of b.
const FAR_BOUND: f64 = 1e3;
/// An entry of a direction that is this small beside the largest is rounding.
const NEGLIGIBLE_ENTRY: f64 = 1e-15;

#[derive(Debug)]
pub(crate) struct Null {
    /// The columns that the directions involve, in increasing order.
    pub columns: Vec<usize>,
    /// Orthonormal directions, in coordinates where each column has unit norm.
    pub basis: Mat<f64>,
}

impl Null {
    /// The directions along which nothing in the objective changes, if there are any and they can be found.
    pub fn of(form: &Form, effort: Accuracy, watch: &Watch) -> Stoppable<Option<Null>> {
        let mut is_free = Vec::from_iter(form.ridge.iter().map(|&ridge| ridge == 0.0));
        for &j in form.penalised() {
            is_free[j] = false;
        }
        let signal = magnitude(form.objective.spread.signal).unwrap_or(1.0) * norm(&form.data.scale);
        for (j, is_free) in is_free.iter_mut().enumerate() {
            let far = FAR_BOUND * signal * form.column_scale[j];
            let interval = form.objective.interval(j);
            *is_free &= interval.contains(-far) && interval.contains(far);
        }
        let free = (0..form.columns()).filter(|&j| is_free[j]).collect();
        if form.operator().is_some() && (form.is_banded() || Self::sees_the_constants(form, watch)?) {
            return Ok(None);
        }
        Self::within(form, form.operator(), free, effort, watch)
    }

    /// Whether F is a graph, and the data clearly changes along every direction in which F does not.
    fn sees_the_constants(form: &Form, watch: &Watch) -> Stoppable<bool> {
        if form.is_small() {
            return Ok(false);
        }
        let Some(constants) = Constants::of(form) else { return Ok(false) };
        let sizes = constants.sums(&zip(&form.norms, &form.norms, |norm, _| norm * norm));
        let scale = scale_of(&sizes.into_iter().map(f64::sqrt).collect::<Vec<_>>());
        let noise = zip(&constants.sums(&form.noise), &scale, |noise, scale| noise * scale);
        Stack { parts: &[constants.data], scale: &scale, noise: &noise }.has_clear_rank(watch)
    }

    /// Whether a quick search is as good as a careful one.
    pub fn is_quick_to_find(form: &Form) -> bool {
        cost::cholesky(form.columns()) <= QUICK_SEARCH
    }

    /// Whether the form has a null space that is too wide to look for.
    pub fn is_implicit(form: &Form) -> bool {
        !form.has_penalty() && !form.has_ridge() && form.columns() > form.rows().max(WIDEST)
    }

    /// The null space of the data, and of F if that is given, within some columns.
    fn within(
        form: &Form,
        operator: Option<&Block>,
        columns: Vec<usize>,
        effort: Accuracy,
        watch: &Watch,
    ) -> Stoppable<Option<Null>> {
        let n = columns.len();
        let pick = Pick::among(&columns, form.columns());
        let blocks = || [&form.data].into_iter().chain(operator);
        let rows: usize = blocks().map(Block::rows).sum();
        let gram: f64 = blocks().map(|block| block.k.shape().with_columns(n).gram()).sum();
        let least_budget = if effort == Accuracy::Quick { QUICK_SEARCH } else { CAREFUL_SEARCH };
        let budget = (SEARCH_GRAMS * gram).max(least_budget);
        let is_one_nonzero_column = matches!(columns[..], [j] if form.norms[j] > 0.0);
        let is_too_wide = n > WIDEST.max(rows);
        if n == 0
            || is_one_nonzero_column
            || is_too_wide
            || dense::factor_cost(std::iter::empty(), n) > budget
        {
            return Ok(None);
        }
        let parts: Vec<Part> = blocks().map(|block| block.part(&pick)).collect();
        let scale = pick.gather(&form.column_scale);
        let noise = zip(&pick.gather(&form.noise), &scale, |noise, scale| noise * scale);
        let stack = Stack { parts: &parts, scale: &scale, noise: &noise };
        if stack.has_clear_rank(watch)? {
            return Ok(None);
        }

        let even = Equilibrated::new(form, parts, &columns);
        let stack = Stack { parts: &even.parts, scale: &even.scale, noise: &even.noise };
        let qr_cost = 2.0 * (rows * n * n) as f64 * cost::SLOW_FLOP;
        let can_afford_qr = qr_cost <= QR_SEARCHES * budget.max(CAREFUL_SEARCH);
        let basis = match stack.clear_null_space(watch)? {
            Some(basis) => basis,
            None if can_afford_qr => stack.triangle_and_null_space(watch)?.1,
            None => return Ok(None),
        };
        // A null direction of centred columns leaves the intercept alone.
        let is_centred_ones = |k: usize| !form.data.k.is_sparse() && form.data.k.has_ones() && k + 1 == n;
        let direction = |d: usize| {
            let entries = basis.col_as_slice(d);
            let least = NEGLIGIBLE_ENTRY * largest(entries.iter().copied());
            let counts = |k: usize| entries[k].abs() > least && !is_centred_ones(k);
            (0..n).map(|k| if counts(k) { entries[k] * even.scale[k] / scale[k] } else { 0.0 }).collect()
        };
        let basis = orthonormal(n, (0..basis.ncols()).map(direction).collect(), watch)?;
        Ok((basis.ncols() > 0).then_some(Null { columns, basis }))
    }

    /// Moves x to the equivalent point of least scaled norm.
    pub fn remove(&self, x: &mut [f64], column_scale: &[f64]) {
        let scaled: Vec<f64> = self.columns.iter().map(|&j| x[j] / column_scale[j]).collect();
        for direction in (0..self.basis.ncols()).map(|k| self.basis.col_as_slice(k)) {
            let share = dot(direction, &scaled);
            for (&j, entry) in self.columns.iter().zip(direction) {
                x[j] -= share * entry * column_scale[j];
            }
        }
    }

    /// For each direction one column below `end`, as late as can be, such that the others are independent.
    pub fn last_columns(&self, end: usize, watch: &Watch) -> Stoppable<Vec<usize>> {
        /// A column that has less of a share in a direction is not part of it.
        const LEAST_PIVOT: f64 = 1e-7;
        let mut directions =
            Vec::from_iter((0..self.basis.ncols()).map(|k| self.basis.col_as_slice(k).to_vec()));
        let mut found = Vec::new();
        for (place, &column) in self.columns.iter().enumerate().rev().filter(|(_, column)| **column < end) {
            let size = |k: &usize| directions[*k][place].abs();
            let best = (0..directions.len()).max_by(|j, k| size(j).total_cmp(&size(k)));
            let Some(best) = best.filter(|best| size(best) > LEAST_PIVOT) else { continue };
            let pivot = directions.swap_remove(best);
            watch.spend((directions.len() * place) as f64 * cost::SLOW_FLOP)?;
            for direction in &mut directions {
                let share = direction[place] / pivot[place];
                add_scaled(&mut direction[..place], -share, &pivot[..place]);
            }
            found.push(column);
        }
        found.reverse();
        Ok(found)
    }

    /// The space that results from stretching each coordinate by a weight.
    pub fn weighted(&self, weight: impl Fn(usize) -> f64, watch: &Watch) -> Stoppable<Null> {
        let stretched = |k: usize| {
            self.columns.iter().zip(self.basis.col_as_slice(k)).map(|(&j, entry)| weight(j) * entry).collect()
        };
        let basis = orthonormal(self.columns.len(), (0..self.basis.ncols()).map(stretched).collect(), watch)?;
        Ok(Null { columns: self.columns.clone(), basis })
    }

    /// Whether normal equations on a form should be [pinned](Self::pins), since dense rows would fill their factor.
    pub fn is_pinned(form: &Form) -> bool {
        form.data.k.is_sparse() && form.columns() > WIDEST
    }

    /// A ridge over `columns`, on one for each direction. It makes singular normal equations definite, and picks the
    /// solution that leaves those columns alone.
    pub fn pins(&self, columns: &[usize], column_scale: &[f64], weight: f64) -> Vec<f64> {
        let mut ridge = vec![0.0; columns.len()];
        // Gaussian elimination with partial pivoting picks the columns.
        let mut rest = self.basis.clone();
        for k in 0..rest.ncols() {
            let direction = rest.col_as_slice(k).to_vec();
            let pivot = (0..direction.len())
                .max_by(|&i, &j| direction[i].abs().total_cmp(&direction[j].abs()))
                .unwrap_or(0);
            for later in k + 1..rest.ncols() {
                let share = rest[(pivot, later)] / direction[pivot];
                add_scaled(rest.col_as_slice_mut(later), -share, &direction);
            }
            let j = self.columns[pivot];
            if let Ok(place) = columns.binary_search(&j) {
                ridge[place] = weight / column_scale[j].powi(2);
            }
        }
        ridge
    }

    /// The directions as rows over `columns`, which include this space's own. Adding them to singular
    /// normal equations, with any weight, makes those definite and leaves their solutions alone.
    pub fn part(&self, columns: &[usize], column_scale: &[f64], weight: f64) -> Option<Part<'static>> {
        let count = self.basis.ncols();
        let mut values = vec![0.0; count * columns.len()];
        for (i, j) in self.columns.iter().enumerate() {
            let place = columns.binary_search(j).ok()?;
            for k in 0..count {
                values[place * count + k] = self.basis[(i, k)] / column_scale[*j];
            }
        }
        let rows = Matrix::column_major(count, columns.len(), values).ok()?;
        Some(Part { k: rows.into(), weights: vec![weight; count] })
    }
}

/// Some columns about their medians, with rows of equal norm; and the scale and noise of those columns.
///
/// Rank does not depend on the scale of the rows, but beside one huge row or weight all the others look like rounding.
struct Equilibrated<'a> {
    parts: Vec<Part<'a>>,
    scale: Vec<f64>,
    noise: Vec<f64>,
}

impl<'a> Equilibrated<'a> {
    /// The first of the `parts` is the data's.
    fn new(form: &Form, mut parts: Vec<Part<'a>>, columns: &[usize]) -> Self {
        let typical = form.objective.matrices.typical();
        let stored = || columns.iter().filter_map(|&j| typical.get(j));
        let data = &mut parts[0].k;
        *data = data.shifted(Some(stored().map(|column| column.centre).collect()));
        let mut sizes: Vec<f64> = stored().map(|column| column.size).collect();
        if data.has_ones() {
            sizes.push(1.0);
        }
        let units = scale_of(&sizes);
        let offsets = zip(data.shift(), &units, |shift, unit| shift.abs() * unit);

        let even = |square: f64, weight: f64| {
            if weight > 0.0 { magnitude(reciprocal(square)).unwrap_or(0.0) } else { 0.0 }
        };
        let mut squares = vec![0.0; columns.len()];
        for part in &mut parts {
            part.weights = zip(&part.k.row_squares(&units), &part.weights, even);
            add_scaled(&mut squares, 1.0, &part.k.column_squares(&part.weights));
        }
        let noise_of = |k: usize| {
            if squares[k] > 0.0 { f64::EPSILON * (1.0 + offsets.get(k).unwrap_or(&0.0)) } else { 0.0 }
        };
        let noise = (0..columns.len()).map(noise_of).collect();
        let norms: Vec<f64> = squares.iter().map(|square| square.sqrt()).collect();
        Equilibrated { parts, scale: scale_of(&norms), noise }
    }
}

/// The rank to warn of, if the columns are dependent. `null` is the form's own null space.
pub(super) fn deficient_rank(form: &Form, null: Option<&Null>, watch: &Watch) -> Stoppable<Option<usize>> {
    let m = form.rows();
    let n = form.columns();
    let rank = |null: &Null| n - null.basis.ncols();
    let is_penalised = form.has_penalty() || form.has_ridge();
    let is_cheap = || m >= n && m.saturating_mul(n * n) <= CHEAP_RANK;
    if is_penalised && !form.objective.is_constrained() && is_cheap() && !form.is_banded() {
        let of_data = Null::within(form, None, (0..n).collect(), Accuracy::Quick, watch)?;
        return Ok(of_data.as_ref().map(rank));
    }
    if is_penalised || n <= m || null.is_some() {
        return Ok(null.map(rank));
    }
    // The rank of wide data is that of its rows. Where there are too many to tell, m bounds it.
    if m > MOST_RANKED_ROWS {
        return Ok(Some(m));
    }
    let rows = Part {
        k: form.data.k.transposed(),
        weights: zip(&form.column_scale, &form.column_scale, |c, d| c * d),
    };
    let scale = scaled((m as f64 / n as f64).sqrt(), &form.data.scale);
    let stack = Stack { parts: &[rows], scale: &scale, noise: &vec![0.0; m] };
    let (_, dependent_rows) = stack.triangle_and_null_space(watch)?;
    Ok(Some(m - dependent_rows.ncols()))
}

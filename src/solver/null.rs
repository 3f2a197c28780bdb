//! Directions along which the objective does not change, and the rank to warn of.

use faer::Mat;

use super::components::Constants;
use super::form::{Block, Form};
use super::scaling::scale_of;
use crate::cost;
use crate::linear::rank::Stack;
use crate::linear::{Accuracy, Part, dense};
use crate::matrix::householder::orthonormal;
use crate::matrix::vector::{add_scaled, dot, largest, magnitude, reciprocal, scaled, zip};
use crate::matrix::{Matrix, Pick};
use crate::watch::{Stoppable, Watch};

/// Wider than this, a null space is left implicit: the dual splitting never leaves the rows' span.
const WIDEST: usize = 500;
/// A search for dependent columns may cost this much, at first and once the quick plans have failed; or as much as this
/// many Gram matrices.
const QUICK_SEARCH: f64 = 0.03;
const CAREFUL_SEARCH: f64 = 2.0;
const SEARCH_GRAMS: f64 = 20.0;
/// A penalised fit does not need its rank, so that is only reported while m·n² is below this.
const CHEAP_RANK: usize = 50_000_000;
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
        for &j in form.separable().flat_map(|(selection, _)| &selection.columns) {
            is_free[j] = false;
        }
        let free = (0..form.columns()).filter(|&j| is_free[j]).collect();
        if form.operator().is_some() && (form.is_banded() || Self::sees_the_constants(form, watch)?) {
            return Ok(None);
        }
        Self::within(form, form.operator(), free, effort, watch)
    }

    /// Whether F is a graph, and the data clearly changes along every direction in which F does not.
    fn sees_the_constants(form: &Form, watch: &Watch) -> Stoppable<bool> {
        let Some(constants) = (!form.is_small()).then(|| Constants::of(form)).flatten() else {
            return Ok(false);
        };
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
        let (n, pick) = (columns.len(), Pick::among(&columns, form.columns()));
        let blocks = || [&form.data].into_iter().chain(operator);
        let gram: f64 = blocks().map(|block| block.k.shape().with_columns(n).gram()).sum();
        let budget =
            (SEARCH_GRAMS * gram).max(if effort == Accuracy::Quick { QUICK_SEARCH } else { CAREFUL_SEARCH });
        let plain = matches!(columns[..], [j] if form.norms[j] > 0.0);
        let too_wide = n > WIDEST.max(blocks().map(Block::rows).sum());
        if n == 0 || plain || too_wide || dense::factor_cost(std::iter::empty(), n) > budget {
            return Ok(None);
        }
        let (parts, scale): (Vec<Part>, _) =
            (blocks().map(|b| b.part(&pick)).collect(), pick.gather(&form.column_scale));
        let noise = zip(&pick.gather(&form.noise), &scale, |noise, scale| noise * scale);
        if (Stack { parts: &parts, scale: &scale, noise: &noise }).has_clear_rank(watch)? {
            return Ok(None);
        }

        let (parts, even_scale, noise) = equilibrated(form, parts, &columns);
        let stack = Stack { parts: &parts, scale: &even_scale, noise: &noise };
        let qr_cost = 2.0 * (blocks().map(Block::rows).sum::<usize>() * n * n) as f64 * cost::SLOW_FLOP;
        let basis = match stack.clear_null_space(watch)? {
            Some(basis) => basis,
            None if qr_cost <= 10.0 * budget.max(CAREFUL_SEARCH) => stack.triangle_and_null_space(watch)?.1,
            None => return Ok(None),
        };
        // A null direction of centred columns leaves the intercept alone.
        let is_centred_ones = |k: usize| !form.data.k.is_sparse() && form.data.k.has_ones() && k + 1 == n;
        let direction = |d: usize| {
            let entries = basis.col_as_slice(d);
            let least = NEGLIGIBLE_ENTRY * largest(entries.iter().copied());
            let counts = |k: usize| entries[k].abs() > least && !is_centred_ones(k);
            (0..n).map(|k| if counts(k) { entries[k] * even_scale[k] / scale[k] } else { 0.0 }).collect()
        };
        let basis = orthonormal(n, (0..basis.ncols()).map(direction).collect(), watch)?;
        Ok((basis.ncols() > 0).then_some(Null { columns, basis }))
    }

    /// Moves x to the equivalent point of least scaled norm.
    pub fn remove(&self, x: &mut [f64], column_scale: &[f64]) {
        let scaled: Vec<f64> = self.columns.iter().map(|&j| x[j] / column_scale[j]).collect();
        for direction in (0..self.basis.ncols()).map(|k| self.basis.col_as_slice(k)) {
            let share = dot(direction, &scaled);
            self.columns
                .iter()
                .zip(direction)
                .for_each(|(&j, entry)| x[j] -= share * entry * column_scale[j]);
        }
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
        let (mut rest, mut ridge) = (self.basis.clone(), vec![0.0; columns.len()]);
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
            columns
                .binary_search(&j)
                .into_iter()
                .for_each(|place| ridge[place] = weight / column_scale[j].powi(2));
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
            (0..count).for_each(|k| values[place * count + k] = self.basis[(i, k)] / column_scale[*j]);
        }
        Some(Part {
            k: Matrix::column_major(count, columns.len(), values).ok()?.into(),
            weights: vec![weight; count],
        })
    }
}

/// The same columns about their medians, with rows of equal norm; and the scale and noise of those columns.
///
/// Rank does not depend on the scale of the rows, but beside one huge row or weight all the others look like rounding.
fn equilibrated<'a>(
    form: &Form,
    mut parts: Vec<Part<'a>>,
    columns: &[usize],
) -> (Vec<Part<'a>>, Vec<f64>, Vec<f64>) {
    let (typical, data) = (form.objective.matrices.typical(), &mut parts[0].k);
    let stored = || columns.iter().filter_map(|&j| typical.get(j));
    *data = data.shifted(Some(stored().map(|column| column.centre).collect()));
    let ones = data.has_ones().then_some(1.0);
    let units = scale_of(&stored().map(|column| column.size).chain(ones).collect::<Vec<_>>());
    let offsets = zip(data.shift(), &units, |shift, unit| shift.abs() * unit);
    let mut squares = vec![0.0; columns.len()];
    for part in &mut parts {
        let even = |square: f64, weight: f64| {
            if weight > 0.0 { magnitude(reciprocal(square)).unwrap_or(0.0) } else { 0.0 }
        };
        part.weights = zip(&part.k.row_squares(&units), &part.weights, even);
        add_scaled(&mut squares, 1.0, &part.k.column_squares(&part.weights));
    }
    let noise = (0..columns.len()).map(|k| f64::EPSILON * (1.0 + offsets.get(k).unwrap_or(&0.0)));
    let noise = noise.zip(&squares).map(|(noise, &square)| if square > 0.0 { noise } else { 0.0 }).collect();
    (parts, scale_of(&squares.into_iter().map(f64::sqrt).collect::<Vec<_>>()), noise)
}

/// The rank to warn of, if the columns are dependent. `null` is the form's own null space.
pub(super) fn deficient_rank(form: &Form, null: Option<&Null>, watch: &Watch) -> Stoppable<Option<usize>> {
    let (m, n) = (form.rows(), form.columns());
    let penalised = form.has_penalty() || form.has_ridge();
    if penalised
        && !form.objective.is_constrained()
        && m >= n
        && m.saturating_mul(n * n) <= CHEAP_RANK
        && !form.is_banded()
    {
        return Ok(Null::within(form, None, (0..n).collect(), Accuracy::Quick, watch)?
            .map(|null| n - null.basis.ncols()));
    }
    if penalised || n <= m || null.is_some() {
        return Ok(null.map(|null| n - null.basis.ncols()));
    }
    // The rank of wide data is that of its rows. Where there are too many to tell, m bounds it.
    if m > 4 * WIDEST {
        return Ok(Some(m));
    }
    let rows = Part {
        k: form.data.k.transposed(),
        weights: zip(&form.column_scale, &form.column_scale, |c, d| c * d),
    };
    let scale = scaled((m as f64 / n as f64).sqrt(), &form.data.scale);
    let stack = Stack { parts: &[rows], scale: &scale, noise: &vec![0.0; m] };
    Ok(Some(m - stack.triangle_and_null_space(watch)?.1.ncols()))
}

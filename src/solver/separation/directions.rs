//! The directions in which x can grow without end at no cost in the penalty.

use crate::cost;
use crate::linear::Part;
use crate::linear::rank::Stack;
use crate::matrix::vector::{largest, typical, zip};
use crate::matrix::{Compressed, Matrix, Operator, Pick};
use crate::problem::{Graph, Interval};
use crate::solver::form::Form;
use crate::solver::scaling::{scale_of, unit_rows};
use crate::watch::{Stoppable, Watch};

/// The null space of an F that is neither a trend nor a graph is written out while that costs less than this.
const DEAREST_NULL_SPACE: f64 = 60.0;
/// Rows that a column's median is taken from.
const SAMPLE_ROWS: usize = 63;

/// The directions that cost nothing in the penalty, apart from any constraint on their signs.
pub(super) struct Directions<'a> {
    /// What each does to x.
    pub basis: Operator<'a>,
    /// What each does to η.
    pub moves: Operator<'a>,
    /// A length for each, at which it changes a typical row by about 1.
    pub units: Vec<f64>,
    /// What each does to Fx, if the search itself has to keep that at 0.
    pub held: Option<Operator<'a>>,
}

/// The place of the intercept's column, after those of the features.
pub(super) fn intercept(form: &Form) -> usize {
    form.objective.matrices.penalty_scale.len()
}

/// For a coefficient that has any bound, the sign of the only way in which it can grow without end, or 0 if there is none.
pub(super) fn open_side(interval: Interval) -> f64 {
    f64::from(interval.high.is_infinite()) - f64::from(interval.low.is_infinite())
}

/// The columns that can grow without end, one way or both, at no cost in the norm of x or the ridge.
pub(super) fn free_columns(form: &Form) -> Vec<usize> {
    let mut free = form.unpenalised();
    if let Some((penalty, block)) = form.coefficients() {
        for (&j, gauge) in penalty.columns.iter().zip(block.function.gauge(&vec![1.0; block.rows()])) {
            free[j] = gauge.is_infinite();
        }
    }
    let is_open = |j: usize| {
        form.objective.interval(j) == Interval::ALL || open_side(form.objective.interval(j)) != 0.0
    };
    (0..free.len()).filter(|&j| free[j] && form.ridge[j] == 0.0 && is_open(j)).collect()
}

/// The data's columns, less their medians in the rows that must stay. About a mean that a fill value has drawn away, those rows
/// would all look alike.
pub(super) fn centred_on_held_rows<'a>(form: &Form<'a>, sides: &[f64]) -> Operator<'a> {
    let k = &form.data.k;
    if k.shift().is_empty() {
        return k.clone();
    }
    let counted = || (0..form.rows()).filter(|&i| form.data.scale[i] > 0.0);
    let mut rows = Vec::from_iter(counted().filter(|&i| sides[i] == 0.0));
    if rows.is_empty() {
        rows.extend(counted());
    }
    let a = &form.objective.matrices.a;
    let sample = Vec::from_iter(rows.iter().step_by(rows.len().div_ceil(SAMPLE_ROWS)).map(|&i| a.row(i)));
    let median = |j: usize| typical(sample.len(), |i| Some(sample[i][j])).unwrap_or(0.0);
    a.shifted(Some((0..intercept(form)).map(median).collect()))
}

impl<'a> Directions<'a> {
    /// Within the free `columns` of the data's `k`. Those of a trend are its `polynomials`.
    pub fn of(
        form: &Form<'a>,
        k: &Operator<'a>,
        columns: &[usize],
        polynomials: Vec<Vec<f64>>,
        watch: &Watch,
    ) -> Stoppable<Option<Self>> {
        let units = column_units(form);
        let Some(f) = form.operator() else { return Ok(Some(Self::of_columns(form, k, columns, &units))) };
        if let Some(graph) = form.graph() {
            return Ok(Some(Self::of_components(form, k, graph, columns, &units)));
        }
        if !polynomials.is_empty() {
            return Ok(Self::of_vectors(form, k, &polynomials, &units));
        }
        let rows = f.k.select(&Pick::all(f.rows()), &Pick::among(columns, form.columns()));
        let qr_cost = 2.0 * ((f.rows() + columns.len()) * columns.len().pow(2)) as f64 * cost::SLOW_FLOP;
        if qr_cost > DEAREST_NULL_SPACE {
            return Ok(Some(Directions { held: Some(rows), ..Self::of_columns(form, k, columns, &units) }));
        }
        let vectors = null_vectors(rows, columns, form.columns(), watch)?;
        Ok(Self::of_vectors(form, k, &vectors, &units))
    }

    /// One for each free column.
    fn of_columns(form: &Form<'a>, k: &Operator<'a>, columns: &[usize], units: &[f64]) -> Self {
        let pick = Pick::among(columns, form.columns());
        Directions {
            basis: Matrix::selection(form.columns(), columns.iter().copied()).transposed().into(),
            moves: k.select(&Pick::all(k.rows()), &pick),
            units: pick.gather(units),
            held: None,
        }
    }

    /// One for each component of the graph whose columns are all free, and one for any intercept.
    fn of_components(
        form: &Form<'a>,
        k: &Operator<'a>,
        graph: &Graph,
        columns: &[usize],
        units: &[f64],
    ) -> Self {
        let (mut components, count) = graph.components(|_, _| true);
        let mut is_free = vec![true; count];
        for j in (0..graph.nodes).filter(|j| columns.binary_search(j).is_err()) {
            is_free[components[j]] = false;
        }
        let mut free: Vec<usize> = (0..count).filter(|&c| is_free[c]).collect();
        let free_components = free.len();
        // The intercept is a component of its own, after the others.
        components.resize(form.columns(), count);
        if k.has_ones() {
            free.push(count);
        }

        let places = Vec::from_iter(components.iter().map(|c| free.binary_search(c).ok()));
        let members = || places.iter().enumerate().filter_map(|(j, place)| Some((j, (*place)?)));
        let mut least = vec![f64::INFINITY; free.len()];
        for (j, place) in members() {
            least[place] = least[place].min(units[j]);
        }
        let basis = Compressed::scatter(form.columns(), free.len(), |put| {
            for (j, place) in members() {
                put(j, place, 1.0);
            }
        });
        let moves = k.merged(&places[..graph.nodes], free_components);
        Directions { basis: basis.into(), moves, units: least, held: None }
    }

    /// One for each of some values of x.
    fn of_vectors(form: &Form<'a>, k: &Operator<'a>, vectors: &[Vec<f64>], units: &[f64]) -> Option<Self> {
        let side_by_side = |vectors: &[Vec<f64>], len: usize| {
            Matrix::column_major(len, vectors.len(), vectors.concat()).ok()
        };
        let moves: Vec<Vec<f64>> = vectors.iter().map(|x| k.apply(x)).collect();
        let sizes: Vec<f64> = vectors.iter().map(|x| largest(zip(x, units, |x, unit| x / unit))).collect();
        Some(Directions {
            basis: side_by_side(vectors, form.columns())?.into(),
            moves: side_by_side(&moves, k.rows())?.into(),
            units: scale_of(&sizes),
            held: None,
        })
    }
}

/// For each column, the coefficient at which it changes a typical row by about 1.
fn column_units(form: &Form) -> Vec<f64> {
    let mut sizes: Vec<f64> = form.objective.matrices.typical().iter().map(|column| column.finest).collect();
    if form.data.k.has_ones() {
        sizes.push(1.0);
    }
    scale_of(&sizes)
}

/// A basis for the null space of `rows`, which are over some `columns`, as vectors over all n.
fn null_vectors(rows: Operator, columns: &[usize], n: usize, watch: &Watch) -> Stoppable<Vec<Vec<f64>>> {
    let row_scale = unit_rows(&rows, &vec![1.0; columns.len()]);
    let weights: Vec<f64> = row_scale.iter().map(|scale| scale * scale).collect();
    let norms: Vec<f64> = rows.column_squares(&weights).into_iter().map(f64::sqrt).collect();
    let scale = scale_of(&norms);
    let stack =
        Stack { parts: &[Part { k: rows, weights }], scale: &scale, noise: &vec![0.0; columns.len()] };
    let (_, null) = stack.triangle_and_null_space(watch)?;
    let mut vectors = vec![vec![0.0; n]; null.ncols()];
    for (d, x) in vectors.iter_mut().enumerate() {
        for (place, &j) in columns.iter().enumerate() {
            x[j] = null[(place, d)] * scale[place];
        }
    }
    Ok(vectors)
}

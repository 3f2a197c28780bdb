//! Whether a likelihood has a finite optimum.
//!
//! It has none if some direction that the penalty leaves free moves η towards the outcome in a few rows, each of which
//! lies at an end of the mean's range, and leaves η alone in the rest (Albert and Anderson, 1984). Every feasible dual
//! point is 0 on those rows, so the loss of each is within the gap. Only such rows are candidates, and as a rule there are
//! none. Otherwise the direction is sought by the iterative rectifier (Correia, Guimarães and Zylkin, arXiv 1903.01633).

use super::form::Form;
use super::request::Solution;
use super::scaling::{scale_of, unit_rows};
use crate::cost;
use crate::linear::rank::Stack;
use crate::linear::{Accuracy, Needs, Normal, Part, System};
use crate::matrix::vector::{largest, norm, reciprocal, scaled, zip};
use crate::matrix::{Compressed, Matrix, Operator, Pick};
use crate::problem::{Interval, Outcomes};
use crate::watch::{Stoppable, Watch};

/// Where no gap is known, a row is a candidate if its loss is below this.
const SLIGHT_LOSS: f64 = 1e-6;
/// The weight of a row that must stay, beside that of a candidate.
const HELD: f64 = 1e10;
/// A move below this share of the largest is none.
const NEGLIGIBLE: f64 = 1e-8;
/// A column is named if it has this share of the largest part in the direction.
const NAMED: f64 = 1e-3;
/// An η this far from 0 has a sign that is not rounding.
const CLEAR_MARGIN: f64 = 1.0;
const STEPS: usize = 300;
/// The null space of an F that is neither a trend nor a graph is written out while that costs less than this.
const DEAREST_NULL_SPACE: f64 = 60.0;
/// A sample of the rows that must stay has this many for each column, and at least the second.
const SAMPLE_PER_COLUMN: usize = 8;
const SMALLEST_SAMPLE: usize = 1024;

/// The sign of the η that fits a row exactly, if that is infinite; and otherwise 0.
fn side(outcomes: &Outcomes, row: usize) -> f64 {
    let best = outcomes.likelihood.link(outcomes.b[row]);
    if best.is_infinite() { best.signum() } else { 0.0 }
}

/// The directions that cost nothing in the penalty, apart from any constraint on their signs.
struct Directions<'a> {
    /// What each does to x, and to η.
    basis: Operator<'a>,
    moves: Operator<'a>,
    /// A length for each, at which it changes a typical row by about 1.
    units: Vec<f64>,
    /// What each does to Fx, if the search itself has to keep that at 0.
    held: Option<Operator<'a>>,
}

/// The values that a column's coefficient may take. The intercept has no bounds.
fn interval(form: &Form, column: usize) -> Interval {
    let is_intercept = column == form.objective.matrices.penalty_scale.len();
    if is_intercept { Interval::ALL } else { form.objective.bounds.at(column) }
}

/// For a coefficient that has any bound, the sign of the only way in which it can grow without end, or 0 if there is none.
fn open_side(interval: Interval) -> f64 {
    f64::from(interval.high.is_infinite()) - f64::from(interval.low.is_infinite())
}

/// The columns that can grow without end, one way or both, at no cost in the norm of x or the ridge.
fn free_columns(form: &Form) -> Vec<usize> {
    let mut free = form.unpenalised();
    if let Some((penalty, block)) = form.coefficients() {
        for (&j, gauge) in penalty.columns.iter().zip(block.function.gauge(&vec![1.0; block.rows()])) {
            free[j] = gauge.is_infinite();
        }
    }
    let is_open = |j: usize| interval(form, j) == Interval::ALL || open_side(interval(form, j)) != 0.0;
    (0..free.len()).filter(|&j| free[j] && form.ridge[j] == 0.0 && is_open(j)).collect()
}

impl<'a> Directions<'a> {
    /// Within the free `columns`. Those of a trend are its `polynomials`.
    fn of(
        form: &Form<'a>,
        columns: &[usize],
        polynomials: Vec<Vec<f64>>,
        watch: &Watch,
    ) -> Stoppable<Option<Self>> {
        let (k, n, pick) = (&form.data.k, form.columns(), Pick::among(columns, form.columns()));
        let sizes = form.objective.matrices.typical().iter().map(|column| column.size);
        let units = scale_of(&sizes.chain(k.has_ones().then_some(1.0)).collect::<Vec<_>>());
        let each_column = |held| Directions {
            basis: Matrix::selection(n, columns.iter().copied()).transposed().into(),
            moves: k.select(&Pick::all(k.rows()), &pick),
            units: pick.gather(&units),
            held,
        };
        let Some(f) = form.operator() else { return Ok(Some(each_column(None))) };
        if let Some(graph) = form.graph() {
            let (mut components, count) = graph.components(|_, _| true);
            components.resize(n, count);
            let mut is_free = vec![true; count];
            (0..graph.nodes)
                .filter(|j| columns.binary_search(j).is_err())
                .for_each(|j| is_free[components[j]] = false);
            let free =
                Vec::from_iter((0..count).filter(|&c| is_free[c]).chain(k.has_ones().then_some(count)));
            let places = Vec::from_iter(components.iter().map(|c| free.binary_search(c).ok()));
            let members = || places.iter().enumerate().filter_map(|(j, place)| Some((j, (*place)?)));
            let mut least = vec![f64::INFINITY; free.len()];
            members().for_each(|(j, place)| least[place] = least[place].min(units[j]));
            let basis =
                Compressed::scatter(n, free.len(), |put| members().for_each(|(j, place)| put(j, place, 1.0)));
            let moves = k.merged(&places[..graph.nodes], free.len() - usize::from(k.has_ones()));
            return Ok(Some(Directions { basis: basis.into(), moves, units: least, held: None }));
        }
        let vectors = if polynomials.is_empty() {
            let (rows, ones) = (f.k.select(&Pick::all(f.rows()), &pick), vec![1.0; columns.len()]);
            if 2.0 * ((f.rows() + columns.len()) * columns.len().pow(2)) as f64 * cost::SLOW_FLOP
                > DEAREST_NULL_SPACE
            {
                return Ok(Some(each_column(Some(rows))));
            }
            let weights = unit_rows(&rows, &ones).iter().map(|scale| scale * scale).collect::<Vec<_>>();
            let scale =
                scale_of(&rows.column_squares(&weights).into_iter().map(f64::sqrt).collect::<Vec<_>>());
            let stack =
                Stack { parts: &[Part { k: rows, weights }], scale: &scale, noise: &scaled(0.0, &ones) };
            let null = stack.triangle_and_null_space(watch)?.1;
            let spread = |d: usize| {
                let mut x = vec![0.0; n];
                columns.iter().enumerate().for_each(|(place, &j)| x[j] = null[(place, d)] * scale[place]);
                x
            };
            (0..null.ncols()).map(spread).collect()
        } else {
            polynomials
        };
        let side_by_side = |vectors: &[Vec<f64>], len: usize| {
            Matrix::column_major(len, vectors.len(), vectors.concat()).ok()
        };
        let moves: Vec<Vec<f64>> = vectors.iter().map(|x| k.apply(x)).collect();
        let units =
            scale_of(&Vec::from_iter(vectors.iter().map(|x| largest(zip(x, &units, |x, unit| x / unit)))));
        let both = side_by_side(&vectors, n).zip(side_by_side(&moves, k.rows()));
        Ok(both.map(|(basis, moves)| Directions {
            basis: basis.into(),
            moves: moves.into(),
            units,
            held: None,
        }))
    }
}

/// Whether a sample of the rows that must stay already holds every one of some columns.
fn is_held(form: &Form, sides: &[f64], columns: &Pick, watch: &Watch) -> Stoppable<bool> {
    let rows: Vec<usize> =
        (0..form.rows()).filter(|&i| sides[i] == 0.0 && form.data.scale[i] > 0.0).collect();
    let step = rows.len() / (SAMPLE_PER_COLUMN * columns.len()).max(SMALLEST_SAMPLE);
    if step < 2 || form.data.k.is_sparse() {
        return Ok(false);
    }
    let sample: Vec<usize> = rows.into_iter().step_by(step).collect();
    let block = form.data.select(&Pick::List(&sample), columns);
    let scale = scaled((step as f64).sqrt(), &columns.gather(&form.column_scale));
    let noise = zip(&columns.gather(&form.noise), &scale, |noise, scale| noise * scale);
    Stack { parts: &[Part { weights: block.weights(), k: block.k }], scale: &scale, noise: &noise }
        .has_clear_rank(watch)
}

/// Rows that may move only to their side, or not at all where that is 0; with the moves that are aimed at.
struct Limits {
    sides: Vec<f64>,
    aims: Vec<f64>,
    /// A move is measured by its product with this. It is 0 for a row that does not count.
    scale: Vec<f64>,
}

enum Verdict {
    Finite,
    /// With the direction, which is `proved` or else the last that was tried.
    Direction {
        step: Vec<f64>,
        proved: bool,
    },
}

/// Regresses the aims on the columns, and takes the moves that result as the next aims, less any that go the wrong way.
///
/// If there is a direction, the aims' product with it never falls, so the largest move stays above the least first aim, 1.
fn rectify(matrices: Vec<Operator>, mut limits: Vec<Limits>, watch: &Watch) -> Stoppable<Verdict> {
    let weigh = |limits: &Limits| {
        zip(&limits.scale, &limits.sides, |scale, side| scale * scale * if side == 0.0 { HELD } else { 1.0 })
    };
    let weights: Vec<Vec<f64>> = limits.iter().map(weigh).collect();
    let parts = matrices.into_iter().map(|k| Part { k, weights: Vec::new() }).collect();
    let needs = Needs { accuracy: Accuracy::Careful, cg_steps: 1e4, factors: 1.0, extra_parts: false };
    let mut normal = Normal::new(System::of(parts), needs, watch)?;
    normal.factor(weights, Vec::new())?;
    let mut step = Vec::new();
    for _ in 0..STEPS {
        watch.spend(normal.system.product_cost())?;
        let pull = |(part, limits): (&Part, &Limits)| {
            part.k.apply_transposed(&zip(&part.weights, &limits.aims, |w, aim| w * aim))
        };
        let pulls =
            normal.system.parts.iter().zip(&limits).map(pull).reduce(|a, b| zip(&a, &b, |a, b| a + b));
        step = normal.solve(&pulls.unwrap_or_default(), 1e-13)?;
        let (mut most, mut worst) = (0.0f64, 0.0f64);
        for (part, Limits { sides, aims, scale }) in normal.system.parts.iter().zip(&mut limits) {
            for (i, moved) in
                part.k.apply(&step).into_iter().enumerate().filter(|(i, _)| part.weights[*i] > 0.0)
            {
                aims[i] = if sides[i] * moved > 0.0 { moved } else { 0.0 };
                (most, worst) =
                    (most.max(scale[i] * aims[i].abs()), worst.max(scale[i] * (moved - aims[i]).abs()));
            }
        }
        if !most.gt(&0.5) {
            return Ok(Verdict::Finite);
        } else if worst <= NEGLIGIBLE * most {
            return Ok(Verdict::Direction { step, proved: true });
        }
    }
    Ok(Verdict::Direction { step, proved: false })
}

/// Those of some columns that separate the rows on their own, at a threshold if there is an intercept and otherwise at 0.
fn lone_separators(form: &Form, outcomes: &Outcomes, columns: &[usize]) -> Vec<usize> {
    // For the rows that may only fall, those that must stay and those that may only rise: a column's range, and its entries.
    let kind = |i: usize| (outcomes.weights[i] > 0.0).then(|| (side(outcomes, i) + 1.0) as usize);
    let (kinds, mut rows): (Vec<_>, _) = ((0..form.rows()).map(kind).collect(), [0; 3]);
    kinds.iter().flatten().for_each(|&kind| rows[kind] += 1);
    let mut seen = vec![[(f64::INFINITY, f64::NEG_INFINITY, 0); 3]; form.columns()];
    form.data.k.for_each(|i, j, a| {
        if let Some((low, high, count)) = kinds[i].map(|kind| &mut seen[j][kind]) {
            (*low, *high, *count) = (low.min(a), high.max(a), *count + 1);
        }
    });
    let has_ones = form.data.k.has_ones();
    let separates = |&j: &usize| {
        let [falls, stays, rises] = [0, 1, 2].map(|kind| match seen[j][kind] {
            (low, high, count) if count < rows[kind] => (low.min(0.0), high.max(0.0)),
            (low, high, _) => (low, high),
        });
        let stays = if has_ones { stays } else { (stays.0.min(0.0), stays.1.max(0.0)) };
        let varies = falls.0.min(stays.0).min(rises.0) < falls.1.max(stays.1).max(rises.1);
        let is_below = |low: (f64, f64), high: (f64, f64)| low.1.max(stays.1) <= high.0.min(stays.0);
        let Interval { low, high } = interval(form, j);
        varies
            && ((high.is_infinite() && is_below(falls, rises))
                || (low.is_infinite() && is_below(rises, falls)))
    };
    columns
        .iter()
        .copied()
        .filter(|&j| j + usize::from(has_ones) < form.columns())
        .filter(separates)
        .collect()
}

/// Whether nothing is penalised, and the point with these products puts every row on the side of its outcome.
pub(super) fn is_separated_by(form: &Form, t: &[f64]) -> bool {
    let is_right = |outcomes: &Outcomes, i: usize| {
        outcomes.weights[i] == 0.0 || side(outcomes, i) * (t[i] + form.objective.b[i]) >= CLEAR_MARGIN
    };
    let is_free = !(form.has_penalty() || form.has_ridge());
    is_free && form.outcomes().is_some_and(|outcomes| (0..t.len()).all(|i| is_right(outcomes, i)))
}

#[derive(Default)]
pub(crate) struct Separation {
    /// Those along which the objective falls without end, or none. The intercept is named only if it is alone.
    pub columns: Vec<usize>,
    pub is_proved: bool,
}

/// Looks for a direction from a solution.
///
/// Where the search is not decided, columns are named if the solution `is_final`: a doubtful one is not called optimal.
/// `polynomials` gives the x along which a trend has no penalty, or none if this is not a trend.
pub(crate) fn separation(
    solution: &Solution,
    polynomials: impl FnOnce() -> Vec<Vec<f64>>,
    is_final: bool,
    watch: &Watch,
) -> Stoppable<Separation> {
    let Solution { form, state, proof, .. } = solution;
    let (Some(outcomes), columns) = (form.outcomes(), free_columns(form)) else {
        return Ok(Separation::default());
    };
    let (t, pick) = (&state.t.data, Pick::among(&columns, form.columns()));
    let gap = 2.0 * proof.gap().min(SLIGHT_LOSS) * proof.objective();
    let candidate = |(i, &weight): (usize, &f64)| {
        let is_slight = weight > 0.0 && outcomes.loss().value(i, t[i]) <= SLIGHT_LOSS.max(gap / weight);
        if is_slight { side(outcomes, i) } else { 0.0 }
    };
    let sides: Vec<f64> = outcomes.weights.iter().enumerate().map(candidate).collect();
    let is_separated = is_separated_by(form, t);
    if !is_separated && (columns.is_empty() || norm(&sides) == 0.0 || is_held(form, &sides, &pick, watch)?) {
        return Ok(Separation::default());
    }

    let (intercept, counted) =
        (form.objective.matrices.penalty_scale.len(), || (0..t.len()).filter(|&i| outcomes.weights[i] > 0.0));
    let (lowest, highest) = counted()
        .map(|i| side(outcomes, i))
        .fold((1.0f64, -1.0f64), |ends, side| (ends.0.min(side), ends.1.max(side)));
    if form.data.k.has_ones() && lowest == highest && lowest != 0.0 {
        return Ok(Separation { columns: vec![intercept], is_proved: true });
    }
    let found = Directions::of(form, &columns, polynomials(), watch)?.filter(|found| !found.units.is_empty());
    let Some(Directions { basis, moves, units, held }) = found else { return Ok(Separation::default()) };

    // Each row counts by its direction alone, so that a huge one cannot hide the others. The aims start from the fit.
    let limit = |sides: Vec<f64>, scale: Vec<f64>, fitted: Vec<f64>| {
        let row = |i: usize| sides[i] * fitted[i] * scale[i];
        let least = (0..sides.len()).map(row).filter(|&aim| aim > 0.0).fold(1.0, f64::min).max(NAMED);
        let aims =
            (0..sides.len()).map(|i| sides[i] * (row(i) / least).max(1.0) * reciprocal(scale[i])).collect();
        Limits { sides, aims, scale }
    };
    let scale =
        zip(&unit_rows(&moves, &units), &outcomes.weights, |scale, weight| scale * f64::from(weight > 0.0));
    let (mut limits, mut matrices) =
        (vec![limit(sides, scale, zip(t, &form.objective.b, |t, b| t + b))], vec![moves]);
    let has_effect = |j: usize| form.norms[j] > 0.0 || form.operator().is_some();
    let signed =
        Vec::from_iter((0..intercept).filter(|&j| interval(form, j) != Interval::ALL && has_effect(j)));
    if !signed.is_empty() {
        let pick = Pick::List(&signed);
        let rows = basis.select(&pick, &Pick::all(units.len()));
        let sides = signed.iter().map(|&j| open_side(interval(form, j))).collect();
        limits.push(limit(sides, unit_rows(&rows, &units), pick.gather(&state.point.x)));
        matrices.push(rows);
    }
    if let Some(rows) = held {
        let zeros = || vec![0.0; rows.rows()];
        limits.push(limit(zeros(), unit_rows(&rows, &units), zeros()));
        matrices.push(rows);
    }
    let verdict = match is_separated {
        true => Verdict::Direction { step: pick.gather(&state.point.x), proved: true },
        false => rectify(matrices, limits, watch)?,
    };
    let Verdict::Direction { step, proved } = verdict else {
        return Ok(Separation::default());
    };

    let alone =
        if form.operator().is_some() { Vec::new() } else { lone_separators(form, outcomes, &columns) };
    if !alone.is_empty() || !(proved || is_final) {
        return Ok(Separation { columns: alone, is_proved: true });
    }
    let parts = zip(&basis.apply(&step), &form.norms, |step, norm| (step * norm).abs());
    let least = NAMED * largest(parts.iter().copied());
    let named: Vec<usize> = (0..intercept).filter(|&j| parts[j] > least).collect();
    Ok(Separation { columns: if named.is_empty() { vec![intercept] } else { named }, is_proved: proved })
}

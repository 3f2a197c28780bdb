//! Whether a likelihood has a finite optimum.
//!
//! It has none if some direction that the penalty leaves free moves η towards the outcome in a few rows, each of which
//! lies at an end of the mean's range, and leaves η alone in the rest (Albert and Anderson, 1984). Every feasible dual
//! point is 0 on those rows, so the loss of each is within the gap. Only such rows are candidates, and as a rule there are
//! none. Otherwise the direction is sought by the [rectifier].

mod directions;
mod lone;
mod rectifier;
mod wide;

use directions::{Directions, centred_on_held_rows, free_columns, intercept, open_side};
use lone::lone_separators;
use rectifier::{Constraints, Rectified, rectify};
use wide::is_wide_and_free;

use super::form::Form;
use super::request::Solution;
use super::scaling::unit_rows;
use crate::linear::Part;
use crate::linear::rank::Stack;
use crate::matrix::vector::{largest, norm, scaled, zip};
use crate::matrix::{Operator, Pick};
use crate::problem::{Interval, Outcomes};
use crate::watch::{Stoppable, Watch};

/// Where no gap is known, a row is a candidate if its loss is below this.
const SLIGHT_LOSS: f64 = 1e-6;
/// A column is named if it has this share of the largest part in the direction.
const NAMED: f64 = 1e-3;
/// An η this far from 0 has a sign that is not rounding.
const CLEAR_MARGIN: f64 = 1.0;
/// A sample of the rows that must stay has this many for each column, so that it is likely to have their rank.
const SAMPLE_PER_COLUMN: usize = 8;
/// It has at least this many, which cost next to nothing.
const SMALLEST_SAMPLE: usize = 1024;

/// The sign of the η that fits a row exactly, if that is infinite; and otherwise 0.
fn side(outcomes: &Outcomes, row: usize) -> f64 {
    let best = outcomes.likelihood.link(outcomes.b[row]);
    if best.is_infinite() { best.signum() } else { 0.0 }
}

/// For each row, its side if its loss is within the gap, and otherwise 0.
fn candidate_sides(solution: &Solution, outcomes: &Outcomes, is_certified: bool) -> Vec<f64> {
    let t = &solution.state.t.data;
    let share = if is_certified { solution.proof.gap() } else { solution.proof.gap().min(SLIGHT_LOSS) };
    let gap = 2.0 * share * solution.proof.objective();
    let candidate = |(i, &weight): (usize, &f64)| {
        let is_slight = weight > 0.0 && outcomes.loss().value(i, t[i]) <= SLIGHT_LOSS.max(gap / weight);
        if is_slight { side(outcomes, i) } else { 0.0 }
    };
    outcomes.weights.iter().enumerate().map(candidate).collect()
}

/// Whether every row that counts lies at the same end of the mean's range.
fn all_lie_at_one_end(outcomes: &Outcomes, rows: usize) -> bool {
    let mut sides = (0..rows).filter(|&i| outcomes.weights[i] > 0.0).map(|i| side(outcomes, i));
    let Some(first) = sides.next() else { return false };
    first != 0.0 && sides.all(|side| side == first)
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

/// Runs the rectifier on the data's rows, which have these `sides`; on the bounds; and on any rows of F that must stay.
fn search(
    solution: &Solution,
    outcomes: &Outcomes,
    sides: Vec<f64>,
    directions: &Directions,
    watch: &Watch,
) -> Stoppable<Rectified> {
    let Solution { form, state, .. } = solution;
    let Directions { basis, moves, units, held } = directions;
    // Each row counts by its direction alone, so that a huge one cannot hide the others.
    let scale =
        zip(&unit_rows(moves, units), &outcomes.weights, |scale, weight| scale * f64::from(weight > 0.0));
    let eta = zip(&state.t.data, &form.objective.b, |t, b| t + b);
    let mut limits = vec![Constraints::new(sides, scale, &eta)];
    let mut matrices: Vec<Operator> = vec![moves.clone()];

    let has_effect = |j: usize| form.norms[j] > 0.0 || form.operator().is_some();
    let bounded = Vec::from_iter(
        (0..intercept(form)).filter(|&j| form.objective.interval(j) != Interval::ALL && has_effect(j)),
    );
    if !bounded.is_empty() {
        let pick = Pick::List(&bounded);
        let rows = basis.select(&pick, &Pick::all(units.len()));
        let sides = bounded.iter().map(|&j| open_side(form.objective.interval(j))).collect();
        limits.push(Constraints::new(sides, unit_rows(&rows, units), &pick.gather(&state.point.x)));
        matrices.push(rows);
    }
    if let Some(rows) = held {
        let zeros = vec![0.0; rows.rows()];
        limits.push(Constraints::new(zeros.clone(), unit_rows(rows, units), &zeros));
        matrices.push(rows.clone());
    }
    rectify(matrices, limits, watch)
}

/// The features that have a fair part in a direction of x, or else the intercept.
fn named_columns(form: &Form, direction: &[f64]) -> Vec<usize> {
    let parts = zip(direction, &form.norms, |step, norm| (step * norm).abs());
    let least = NAMED * largest(parts.iter().copied());
    let named: Vec<usize> = (0..intercept(form)).filter(|&j| parts[j] > least).collect();
    if named.is_empty() { vec![intercept(form)] } else { named }
}

/// Whether nothing is penalised, and the point with these products puts every row on the side of its outcome.
fn is_separated_by(form: &Form, t: &[f64]) -> bool {
    let is_right = |outcomes: &Outcomes, i: usize| {
        outcomes.weights[i] == 0.0 || side(outcomes, i) * (t[i] + form.objective.b[i]) >= CLEAR_MARGIN
    };
    let is_free = !(form.has_penalty() || form.has_ridge());
    is_free && form.outcomes().is_some_and(|outcomes| (0..t.len()).all(|i| is_right(outcomes, i)))
}

/// Whether a point shows that there is, or very likely is, no finite optimum; and so no dual point to look for.
///
/// The second is a wide fit that has all but met every outcome, some of which lie at an end of the mean's range.
pub(super) fn is_diverging(form: &Form, t: &[f64]) -> bool {
    let has_met_them = |outcomes: &Outcomes| {
        let has_an_end = outcomes.total(|i| side(outcomes, i).abs()) > 0.0;
        has_an_end && form.data.function.value(t) <= SLIGHT_LOSS * outcomes.total(|i| outcomes.b[i])
    };
    is_separated_by(form, t) || (is_wide_and_free(form) && form.outcomes().is_some_and(has_met_them))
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
    let Solution { form, state, .. } = solution;
    let finite = Ok(Separation::default());
    let Some(outcomes) = form.outcomes() else { return finite };
    let columns = free_columns(form);
    let pick = Pick::among(&columns, form.columns());
    let is_only_the_intercept = columns == [intercept(form)];
    if columns.contains(&intercept(form)) && all_lie_at_one_end(outcomes, form.rows()) {
        return Ok(Separation { columns: vec![intercept(form)], is_proved: true });
    } else if is_only_the_intercept {
        return finite;
    }
    let sides = candidate_sides(solution, outcomes, is_final);
    let is_separated = is_separated_by(form, &state.t.data);
    if !is_separated && let Some(step) = wide::direction(form, |i| side(outcomes, i), watch)? {
        let alone = lone_separators(form, outcomes, &columns);
        let columns = if alone.is_empty() { named_columns(form, &step) } else { alone };
        return Ok(Separation { columns, is_proved: true });
    }
    if !is_separated {
        let has_no_candidates = columns.is_empty() || norm(&sides) == 0.0;
        if has_no_candidates || is_held(form, &sides, &pick, watch)? {
            return finite;
        }
    }

    let k = centred_on_held_rows(form, &sides);
    let Some(directions) = Directions::of(form, &k, &columns, polynomials(), watch)? else { return finite };
    if directions.units.is_empty() {
        return finite;
    }
    let verdict = if is_separated {
        Rectified::Direction { step: pick.gather(&state.point.x), proved: true }
    } else {
        search(solution, outcomes, sides, &directions, watch)?
    };
    let Rectified::Direction { step, proved } = verdict else { return finite };

    let alone =
        if form.operator().is_some() { Vec::new() } else { lone_separators(form, outcomes, &columns) };
    if !alone.is_empty() || !(proved || is_final) {
        return Ok(Separation { columns: alone, is_proved: true });
    }
    Ok(Separation { columns: named_columns(form, &directions.basis.apply(&step)), is_proved: proved })
}

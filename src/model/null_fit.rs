//! The fit in which the penalised part of x vanishes, and the smallest lambda that gives it.

use std::sync::Arc;

use super::answer::answer;
use super::scale::reweighted;
use super::workspace::Workspace;
use crate::error::Result;
use crate::matrix::vector::{dot, largest, magnitude, zip};
use crate::matrix::{Matrix, Pick};
use crate::problem::{Form, Loss, Penalty, Problem, Scale};
use crate::solver::{Point, Run, Session, State};

/// Raises lambda just enough that rounding cannot put the null fit on the wrong side of it.
const MARGIN: f64 = 1.0 + 1e-12;

/// Returns that lambda, and leaves the null fit in the workspace as the next warm start.
///
/// Where ties leave the null fit's multipliers undetermined, the lambda gives the null fit but may not be the smallest.
pub(super) async fn largest_lambda<'a>(
    workspace: &mut Workspace<'a>,
    problem: &Problem<'a>,
    run: &mut Run<'_>,
) -> Result<f64> {
    let (mut unit, mut per_lambda) = (problem.clone(), 1.0);
    unit.lambda = 1.0;
    if let Loss::ScaledHuber { scale, k } = problem.loss {
        let mut null = problem.clone();
        null.lambda = f64::MAX.sqrt().sqrt();
        let found = answer(&mut Workspace::new(&null)?, &[null], run).await?[0]
            .scale
            .and_then(magnitude)
            .unwrap_or(1.0);
        per_lambda = if scale == Scale::Joint { found } else { 1.0 };
        unit = reweighted(&unit, Loss::Huber { delta: k * found }, per_lambda);
        unit.lambda = 1.0;
    }
    let form = workspace.form(&unit)?;
    let (lambda, point) = match &problem.penalty {
        Penalty::Lasso | Penalty::Fused { .. } => for_coefficients(&form, run).await?,
        _ if form.operator().is_none() => return Ok(0.0),
        Penalty::Trend { order, positions } if problem.ridge == 0.0 && !problem.nonnegative => {
            for_trend(&form, &unit, *order, positions, run).await?
        }
        _ => for_operator(workspace, &unit, &form, run).await?,
    };
    unit.lambda = MARGIN * lambda;
    let form = workspace.form(&unit)?;
    if form.blocks.len() == point.y.len() {
        let state = Arc::new(State::new(&form, point));
        workspace.previous = Some((form, state));
    }
    Ok(unit.lambda / per_lambda)
}

/// The lasso in all its forms, and the fused lasso at its fixed fusion. `form` has lambda = 1.
async fn for_coefficients(form: &Form<'_>, run: &mut Run<'_>) -> Result<(f64, Point)> {
    let (mut point, mut kept) = (Point::origin(form), form.unpenalised());
    let Some((rows, block)) = form.coefficient_block() else { return Ok((0.0, point)) };
    let weights: Vec<f64> =
        block.terms.pressure(&vec![1.0; block.rows()]).into_iter().map(f64::recip).collect();
    rows.columns.iter().zip(&weights).for_each(|(&j, &weight)| kept[j] = weight == 0.0);
    let columns: Vec<usize> = (0..kept.len()).filter(|&j| kept[j]).collect();
    if columns.is_empty() {
        form.data().terms.settle(&form.b.iter().map(|b| -b).collect::<Vec<_>>(), &mut point.y[0]);
    } else {
        let tolerance = run.settings.tolerance.min(1e-12);
        let few = Session::default()
            .solve(&mut [form.restricted(&columns).0], vec![None], None, tolerance, run)
            .await?
            .remove(0)
            .best;
        columns.iter().zip(&few.x).for_each(|(&j, &x)| point.x[j] = x);
        point.y[0].clone_from(&few.y[0]);
    }
    let state = State::new(form, point.clone());
    let demand = state.demand(form);
    let pressure = block.terms.pressure(&demand);
    let mut high = largest(
        pressure.iter().zip(&weights).map(|(&pressure, &weight)| if weight > 0.0 { pressure } else { 0.0 }),
    );
    let (Some(fusion), Some(terms)) = (form.operator(), block.terms.scalars()) else {
        return Ok((high, point));
    };

    // With fusion, neighbours can pass a multiplier v along the chain. For each lambda, the values that v can
    // take form an interval, which is carried from the first coefficient to the last.
    let (limit, n) = (fusion.terms.scalars().map_or(0.0, |terms| terms.at(0).hi), fusion.rows() + 1);
    let differences = fusion.k.to_rows();
    let unit = |j: usize| differences.values[if j == 0 { 0 } else { 2 * j - 1 }].abs();
    let needs =
        zip(&state.pull, &zip(&form.ridge, &state.x, |ridge, x| ridge * x), |pull, ridge| pull + ridge);
    let feasible = |lambda: f64| {
        let (mut low, mut high) = (0.0f64, 0.0f64);
        (0..n).all(|j| {
            let (lo, hi) =
                rows.columns.binary_search(&j).map_or((0.0, 0.0), |i| (terms.at(i).lo, terms.at(i).hi));
            let jump = if j + 1 < n { state.t[1][j] } else { 0.0 };
            let (least, most) = if j + 1 == n {
                (0.0, 0.0)
            } else if jump != 0.0 {
                (limit.copysign(jump), limit.copysign(jump))
            } else {
                (-limit, limit)
            };
            let slack = if lo == hi { 1e-9 * limit } else { 0.0 };
            (low, high) = (
                (low + needs[j] / unit(j) + lambda * lo - slack).max(least),
                (high + needs[j] / unit(j) + lambda * hi + slack).min(most),
            );
            low <= high
        })
    };
    let mut low = 0.0;
    high = (0..60)
        .map(|doubling| high.max(limit * 1e-9) * 2f64.powi(doubling))
        .find(|&lambda| feasible(lambda))
        .unwrap_or(high);
    for _ in 0..60 {
        let middle = f64::midpoint(low, high);
        *(if feasible(middle) { &mut high } else { &mut low }) = middle;
    }
    Ok((high * (1.0 + 1e-9), point))
}

/// The null fit of a trend is a polynomial, and Dᵀv = −Aᵀy is a triangular system.
async fn for_trend(
    form: &Form<'_>,
    problem: &Problem<'_>,
    order: usize,
    positions: &[f64],
    run: &mut Run<'_>,
) -> Result<(f64, Point)> {
    let (first, last) = (positions[0], positions[positions.len() - 1]);
    let power =
        |k: usize| positions.iter().map(move |t| ((2.0 * t - first - last) / (last - first)).powi(k as i32));
    let basis =
        Matrix::column_major(positions.len(), order + 1, (0..=order).flat_map(power).collect::<Vec<f64>>())?;
    let at_rows: Vec<f64> =
        (0..=order).flat_map(|k| form.data().k.apply(&power(k).collect::<Vec<_>>())).collect();
    let mut polynomial =
        Problem::least_squares(Matrix::column_major(form.rows(), order + 1, at_rows)?, &*form.b)?
            .with_loss(problem.loss)?;
    if let Some(weights) = &problem.weights {
        polynomial = polynomial.with_weights(&weights[..])?;
    }
    let fit = Workspace::new(&polynomial)?
        .solve(&polynomial, run.settings.tolerance.min(1e-12), run)
        .await?
        .lane
        .best;

    let (differences, mut pull) = (form.blocks[1].k.to_rows(), form.data().k.apply_transposed(&fit.y[0]));
    let mut v = Vec::new();
    for i in 0..differences.rows() {
        v.push(-pull[i] / differences.values[differences.offsets[i]]);
        differences.row(i).for_each(|(j, entry)| pull[j] += entry * v[i]);
    }
    Ok((largest(v.iter().copied()), Point { x: basis.multiply(&fit.x)?, y: vec![fit.y[0].clone(), v] }))
}

/// Any F: raises lambda until Fx = 0, and then finds the smallest multipliers that hold x there.
async fn for_operator<'a>(
    workspace: &mut Workspace<'a>,
    problem: &Problem<'a>,
    form: &Form<'a>,
    run: &mut Run<'_>,
) -> Result<(f64, Point)> {
    let (f, tolerance) = (&form.blocks[1], run.settings.tolerance.min(1e-10));
    let mut slopes = vec![0.0; form.rows()];
    form.data().terms.settle(&form.b, &mut slopes);
    let mut large = problem.clone();
    large.lambda = magnitude(form.data().dual_square(&slopes).sqrt() * largest(f.scale.iter().copied()))
        .unwrap_or(1.0)
        * f.rows() as f64;
    let mut point = workspace.solve(&large, tolerance, run).await?.lane.best.point();
    while largest(point.y[1].iter().copied()) >= large.lambda && large.lambda < 1e200 && run.stop.is_none() {
        large.lambda *= 1e3;
        point = workspace.solve(&large, tolerance, run).await?.lane.best.point();
    }
    let (found, g) = (largest(point.y[1].iter().copied()), f.k.apply_transposed(&point.y[1]));
    let chain = f.rows() < problem.a.columns() && f.k.bandwidth(2).is_some();
    let at_least = dot(&g, &g) / f.k.apply(&g).iter().map(|value| value.abs()).sum::<f64>();
    if chain || magnitude(at_least).is_none() {
        return Ok((found, point));
    }

    // If F has dependent rows, many v have Fᵀv = g. By duality the least ‖v‖∞ is 1/min{‖Fx‖₁ : gᵀx = 1}, and
    // for any ε below it that minimum is the optimum of |1 − gᵀx| + ε‖Fx‖₁, over ε.
    let (epsilon, n) = (0.5 * at_least, problem.a.columns());
    let operator = f.k.select(&Pick::all(f.rows()), &Pick::Range(0..n)).to_rows().into_matrix();
    let least = Problem::generalized_lasso(Matrix::row_major(1, n, &g[..n])?, &[1.0], operator, epsilon)?
        .with_loss(Loss::Absolute)?;
    let lane = Workspace::new(&least)?.solve(&least, tolerance, run).await?.lane;
    if !lane.is_done() {
        return Ok((found, point));
    }
    point.y[1] = lane.best.y[1].iter().map(|v| -v / lane.best.y[0][0]).collect();
    Ok((found.min(epsilon / lane.best.objective * (1.0 + 10.0 * tolerance)), point))
}

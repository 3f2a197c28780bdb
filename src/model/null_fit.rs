//! The fit in which the penalised part of x vanishes, and the smallest lambda that gives it.

use std::sync::Arc;

use super::bounded_path::settling_lambda;
use super::dispatch::answer;
use super::polynomials::{monomial, places};
use super::workspace::{Workspace, request};
use crate::error::Result;
use crate::matrix::vector::{dot, largest, magnitude, norm, scaled, zip};
use crate::matrix::{Double, Matrix, Pick};
use crate::problem::{Edge, Function, Graph, Loss, Penalty, Problem, Role, Scale};
use crate::solver::{Block, Form, PerBlock, Persistence, Point, Prox, Request, Run, Solution, State, prox};

/// Raises lambda just enough that rounding cannot put the null fit on the wrong side of it.
const MARGIN: f64 = 1.0 + 1e-12;
/// A lambda this far below what the columns and the response could call for is only rounding.
const ROUNDING_LEVEL: f64 = 1e-14;
/// A lambda that comes from a search or a solve is raised by this share, which covers their errors.
const SLACK: f64 = 1e-9;
/// Steps of a search for lambda. So many bisections leave no digit of f64 open.
const SEARCH_STEPS: i32 = 60;
/// A lambda that is too small to make Fx vanish is multiplied by this.
const RISE: f64 = 1e3;
/// It is too small while some multiplier of F is above this share of it.
const AT_BOUND: f64 = 0.999;
/// It rises no further than this, lest the objective overflow.
const LARGEST_LAMBDA: f64 = 1e200;
/// A δ whose square is still finite.
const LARGEST_DELTA: f64 = 1e150;
/// Hardly any residual is so many times the scale, so a larger k says no more about the slopes.
const LARGEST_K: f64 = 1e3;
/// The gap of a small fit on the side. The null fit is built from it, and must be well within any tolerance.
const CLOSE_TOLERANCE: f64 = 1e-12;
/// The same for a fit of the whole problem, whose multipliers give lambda.
const OPERATOR_TOLERANCE: f64 = 1e-10;

/// Returns that lambda, and leaves the null fit in the workspace as the next solution.
///
/// Where ties, bounds or groups of F leave the null fit's multipliers undetermined,
/// the lambda gives the null fit but may not be the smallest.
pub(super) async fn largest_lambda<'a>(
    workspace: &mut Workspace<'a>,
    problem: &Problem<'a>,
    run: &mut Run<'_>,
) -> Result<f64> {
    let mut unit = problem.at_lambda(1.0);
    if !problem.bounds.allow_zero() {
        let guess = guess_within_bounds(&workspace.form(&unit)?, problem);
        return settling_lambda(workspace, problem, guess, run).await;
    }
    let mut per_lambda = 1.0;
    if let Loss::ScaledHuber { scale, k } = problem.loss {
        let found = null_scale(workspace, problem, k, run).await?.and_then(magnitude).unwrap_or(1.0);
        per_lambda = if scale == Scale::Joint { found } else { 1.0 };
        unit = unit.reweighted(Loss::Huber { delta: (k * found).min(LARGEST_DELTA) }, per_lambda);
        unit.lambda = 1.0;
    }
    let form = workspace.form(&unit)?;
    let (lambda, point) = match (&problem.penalty, form.operator()) {
        (Penalty::Lasso | Penalty::Fused { .. }, _) => for_coefficients(workspace, &unit, &form, run).await?,
        (_, None) => return Ok(0.0),
        (Penalty::Trend { order, positions }, _) if problem.ridge == 0.0 && problem.bounds.is_none() => {
            for_trend(workspace, &unit, &form, *order, positions, run).await?
        }
        (_, Some(f)) => for_operator(workspace, &unit, &form, f, run).await?,
    };
    if magnitude(lambda).is_none() {
        return Ok(0.0);
    }
    unit.lambda = MARGIN * lambda;
    let form = workspace.form(&unit)?;
    let state = Arc::new(State::new(&form, point.clone()));
    workspace.previous = Some((form, state));
    workspace.candidate = Some(point);
    Ok(unit.lambda / per_lambda)
}

/// The estimated scale of the null fit.
async fn null_scale<'a>(
    workspace: &mut Workspace<'a>,
    problem: &Problem<'a>,
    k: f64,
    run: &mut Run<'_>,
) -> Result<Option<f64>> {
    let form = workspace.form(&problem.at_lambda(1.0))?;
    let mut lambda = match (&problem.penalty, form.operator()) {
        (Penalty::Trend { order, positions }, Some(_))
            if problem.ridge == 0.0 && problem.bounds.is_none() =>
        {
            let polynomial = regression(problem, &form, powers(&form, &places(positions), *order)?)?;
            let mut own = Workspace::new(&polynomial, &workspace.reads)?;
            let answers = answer(&mut own, &[polynomial], run).await?;
            return Ok(answers[0].scale);
        }
        // No slope exceeds k times the scale, which a joint scale divides out.
        (Penalty::Operator(_) | Penalty::Trend { .. }, Some(f)) => {
            let is_joint = matches!(problem.loss, Loss::ScaledHuber { scale: Scale::Joint, .. });
            let scale = if is_joint { 1.0 } else { magnitude(form.objective.spread.signal).unwrap_or(1.0) };
            let slope = k.min(LARGEST_K) * scale;
            large_lambda(f, slope * norm(&form.data.scale))
        }
        // Zero coefficients are exact, so no lambda is too large.
        _ => f64::MAX.sqrt().sqrt(),
    };
    let mut own = Workspace::new(problem, &workspace.reads)?;
    loop {
        let found = answer(&mut own, &[problem.at_lambda(lambda)], run).await?.remove(0);
        let Solution { form, state, .. } = &found.solution;
        let is_fused = matches!(problem.penalty, Penalty::Fused { .. });
        if is_fused || !is_at_bound(form, &state.point, form.objective.operator_weight, run) {
            return Ok(found.scale);
        }
        lambda *= RISE;
    }
}

/// A first guess at a lambda that makes Fx vanish, where the loss's slopes have this norm.
fn large_lambda(f: &Block, slopes: f64) -> f64 {
    magnitude(slopes * largest(f.scale.iter().copied())).unwrap_or(1.0) * f.rows() as f64
}

/// The same for the penalty that lambda multiplies, from the slopes at the point within the bounds that is nearest to 0.
fn guess_within_bounds(form: &Form, problem: &Problem) -> f64 {
    let is_on_operator = matches!(problem.penalty, Penalty::Operator(_) | Penalty::Trend { .. });
    let role = if is_on_operator { Role::Operator } else { Role::Coefficients };
    let nearest =
        State::new(form, Point::new(vec![0.0; form.columns()], Point::origin(form).y.of_penalties()));
    let slopes = form.data.dual_square(&nearest.point.y.data).sqrt();
    form.block(role).map_or(1.0, |block| large_lambda(block, slopes))
}

/// The least lambda whose norm of Fx allows these multipliers.
fn least_lambda(form: &Form, v: &[f64]) -> f64 {
    match form.operator().map(|f| &f.function) {
        Some(groups @ Function::Groups(_)) => form.objective.operator_weight * largest(groups.gauge(v)),
        _ => largest(v.iter().copied()),
    }
}

/// Whether some multiplier of F has reached lambda, so that a larger one should be tried.
fn is_at_bound(form: &Form, point: &Point, lambda: f64, run: &Run) -> bool {
    let is_reached = form.operator().is_some() && least_lambda(form, &point.y.operator) >= AT_BOUND * lambda;
    is_reached && lambda < LARGEST_LAMBDA && run.stop().is_none()
}

/// For each row of a trend, the powers of its place.
fn powers(form: &Form, places: &[Double], order: usize) -> Result<Matrix<'static>> {
    let power = |k: usize| form.data.k.apply(&monomial(places, k));
    Matrix::column_major(form.rows(), order + 1, (0..=order).flat_map(power).collect::<Vec<f64>>())
}

/// The norm of the loss's slopes at x = 0, in scaled units.
fn slopes_at_origin(form: &Form) -> f64 {
    let mut slopes = vec![0.0; form.rows()];
    form.data.function.move_to_subgradient(&scaled(-1.0, &form.b), &mut slopes);
    form.data.dual_square(&slopes).sqrt()
}

/// Solves a small problem on the side, to more digits than a fit needs.
async fn solve_closely<'p>(
    workspace: &mut Workspace<'_>,
    problem: &Problem<'p>,
    run: &mut Run<'_>,
) -> Result<Solution<'p>> {
    let request = request(run.settings.tolerance.min(CLOSE_TOLERANCE));
    Workspace::new(problem, &workspace.reads)?.solve(problem, request, run).await
}

/// The form's loss alone, on other columns.
fn regression<'p>(problem: &'p Problem, form: &'p Form, columns: Matrix<'p>) -> Result<Problem<'p>> {
    let plain = match form.outcomes() {
        Some(_) => Problem::least_squares(columns, &*problem.b)?
            .with_loss(problem.loss)?
            .with_offset(scaled(-1.0, &form.b))?,
        None => Problem::least_squares(columns, &*form.b)?.with_loss(problem.loss)?,
    };
    match &problem.weights {
        Some(weights) => plain.with_weights(&weights[..]),
        None => Ok(plain),
    }
}

/// The best point at which only these coefficients, and any intercept, are nonzero.
async fn fit_on(
    workspace: &mut Workspace<'_>,
    problem: &Problem<'_>,
    form: &Form<'_>,
    columns: &[usize],
    run: &mut Run<'_>,
) -> Result<Point> {
    let mut point = Point::origin(form);
    let few = match (columns, problem.intercept) {
        ([], false) => {
            point.y.data.clear();
            return Ok(point);
        }
        ([], true) => {
            regression(problem, form, Matrix::column_major(form.rows(), 1, vec![1.0; form.rows()])?)?
        }
        _ => problem.on_columns(&workspace.matrices, columns)?,
    };
    let found = &solve_closely(workspace, &few, run).await?.state.point;
    for (&j, &x) in columns.iter().chain([&problem.a.columns()]).zip(&found.x) {
        point.x[j] = x;
    }
    point.y.data.clone_from(&found.y.data);
    Ok(point)
}

/// The lasso in all its forms, and the fused lasso at its fixed fusion. `problem` has lambda = 1.
async fn for_coefficients(
    workspace: &mut Workspace<'_>,
    problem: &Problem<'_>,
    form: &Form<'_>,
    run: &mut Run<'_>,
) -> Result<(f64, Point)> {
    let Some((rows, block)) = form.coefficients() else { return Ok((0.0, Point::origin(form))) };
    let weights: Vec<f64> =
        block.function.gauge(&vec![1.0; block.rows()]).into_iter().map(f64::recip).collect();
    let mut is_free = form.unpenalised();
    for (&j, &weight) in rows.columns.iter().zip(&weights) {
        is_free[j] = weight == 0.0;
    }
    let free: Vec<usize> = (0..problem.a.columns()).filter(|&j| is_free[j]).collect();
    let state = State::new(form, fit_on(workspace, problem, form, &free, run).await?);
    let point = state.point.clone();

    // If the free columns explain all that the others could, every lambda gives the null fit, and the gauges are rounding.
    let gauges = state.gauges(form);
    let bounds = block.function.gauge(&rows.multipliers(|j| form.norms[j]));
    let bounds = scaled(slopes_at_origin(form), &bounds);
    if gauges.iter().zip(&bounds).all(|(gauge, bound)| *gauge <= ROUNDING_LEVEL * bound) {
        return Ok((largest(bounds.into_iter().filter(|bound| bound.is_finite())), point));
    }

    let unfused = largest(zip(&gauges, &weights, |gauge, weight| if weight > 0.0 { gauge } else { 0.0 }));
    let (Some(fusion), Some(terms)) = (form.operator(), block.function.scalars()) else {
        return Ok((unfused, point));
    };
    if !problem.fuses_a_chain() {
        return Ok((for_fused_graph(form, fusion, &state, run), point));
    }
    let ridge = zip(&form.ridge, &point.x, |ridge, x| ridge * x);
    let gradient = zip(&state.kt_y, &ridge, |kt_y, ridge| kt_y + ridge);
    let interval_of = |j: usize| match rows.columns.binary_search(&j) {
        Ok(i) => (terms.at(i).lo, terms.at(i).hi),
        Err(_) => (0.0, 0.0),
    };
    let chain = FusedChain {
        fusion: form.objective.operator_weight,
        gradient: zip(&gradient, &workspace.matrices.penalty_scale, |entry, unit| entry / unit),
        intervals: (0..=fusion.rows()).map(interval_of).collect(),
        jumps: &state.t.operator,
    };
    Ok((chain.least_lambda(unfused), point))
}

/// The null fit of a fused lasso, whose neighbours can pass a multiplier v along the chain.
struct FusedChain<'c> {
    /// The bound on |v|.
    fusion: f64,
    /// What the penalties must cancel in each coefficient.
    gradient: Vec<f64>,
    /// The range of each coefficient's own multiplier, at lambda = 1.
    intervals: Vec<(f64, f64)>,
    /// Dx
    jumps: &'c [f64],
}

impl FusedChain<'_> {
    /// The values that v can take form an interval, which is carried from the first coefficient to the last.
    fn is_optimal_at(&self, lambda: f64) -> bool {
        let mut low = 0.0f64;
        let mut high = 0.0f64;
        for (j, &(lo, hi)) in self.intervals.iter().enumerate() {
            let (least, most) = match self.jumps.get(j) {
                None => (0.0, 0.0),
                Some(0.0) => (-self.fusion, self.fusion),
                Some(&jump) => (self.fusion.copysign(jump), self.fusion.copysign(jump)),
            };
            let slack = if lo == hi { SLACK * self.fusion } else { 0.0 };
            low = (low + self.gradient[j] + lambda * lo - slack).max(least);
            high = (high + self.gradient[j] + lambda * hi + slack).min(most);
            let is_feasible = low <= high;
            if !is_feasible {
                return false;
            }
        }
        true
    }

    /// By doubling from a `guess`, and then by bisection.
    fn least_lambda(&self, guess: f64) -> f64 {
        let first = guess.max(self.fusion * SLACK);
        let mut doublings = (0..SEARCH_STEPS).map(|doubling| first * 2f64.powi(doubling));
        let mut high = doublings.find(|&lambda| self.is_optimal_at(lambda)).unwrap_or(guess);
        let mut low = 0.0;
        for _ in 0..SEARCH_STEPS {
            let middle = f64::midpoint(low, high);
            if self.is_optimal_at(middle) {
                high = middle;
            } else {
                low = middle;
            }
        }
        high * (1.0 + SLACK)
    }
}

/// The lambda of a fused lasso on a graph. With penalty weights or standardizing, it may not be the smallest.
fn for_fused_graph(form: &Form, f: &Block, state: &State, run: &Run) -> f64 {
    let fusion = form.objective.operator_weight;
    let mut needs = state.required_multipliers(form);
    let Some((penalty, block)) = form.coefficients() else { return 0.0 };
    if let Some(graph) = form.graph()
        && form.uniform_penalty().is_some()
    {
        let ones = vec![1.0; graph.nodes];
        if let Ok(found) = prox(graph, &ones, &needs, &graph.capacities(fusion), &run.watch) {
            needs = found.x;
        }
    } else if state.t.operator.iter().any(|&jump| jump != 0.0) {
        let pulls = f.k.transposed().apply_absolute(&vec![fusion; f.rows()]);
        needs = zip(&needs, &penalty.multipliers(|j| pulls[j]), |need, pull| need.abs() + pull);
    }
    (1.0 + SLACK) * largest(block.function.gauge(&needs).into_iter().filter(|gauge| gauge.is_finite()))
}

/// The least ‖v‖∞ with Fᵀv = g on a graph, and that v, from a bound below it: Dinkelbach's method on the ratio of a cut.
fn least_flow(graph: &Graph, g: &[f64], mut lambda: f64, run: &Run) -> Option<(f64, Vec<f64>)> {
    let g = &g[..graph.nodes];
    let ones = vec![1.0; graph.nodes];
    for _ in 0..SEARCH_STEPS {
        lambda *= 1.0 + SLACK;
        let Prox { x, mut flows } = prox(graph, &ones, g, &graph.capacities(lambda), &run.watch).ok()?;
        let jump = |edge: &Edge| (edge.weight * (x[edge.to as usize] - x[edge.from as usize])).abs();
        let ratio = dot(g, &x) / graph.edges.iter().map(jump).sum::<f64>();
        if !(ratio > lambda && ratio.is_finite()) {
            graph.to_multipliers(&mut flows, lambda);
            return Some((lambda, flows));
        }
        lambda = ratio;
    }
    None
}

/// The null fit of a trend is a polynomial, and Dᵀv = −Aᵀy is undone by a running sum for each difference.
async fn for_trend(
    workspace: &mut Workspace<'_>,
    problem: &Problem<'_>,
    form: &Form<'_>,
    order: usize,
    positions: &[f64],
    run: &mut Run<'_>,
) -> Result<(f64, Point)> {
    let places = places(positions);
    let polynomial = regression(problem, form, powers(form, &places, order)?)?;
    let fit = &solve_closely(workspace, &polynomial, run).await?.state.point;

    let mut v: Vec<Double> =
        form.data.k.apply_transposed(&fit.y.data).into_iter().map(|g| (-g).into()).collect();
    for k in 0..=order {
        let mut sum = Double::ZERO;
        v.pop();
        for (i, v) in v.iter_mut().enumerate() {
            sum -= if k == 0 { *v } else { *v * Double::sum(positions[i + k], -positions[i]) / k as f64 };
            *v = sum;
        }
    }
    let y = PerBlock {
        data: fit.y.data.clone(),
        operator: v.iter().map(|v| v.head).collect(),
        ..PerBlock::default()
    };
    let mut point = Point::new(vec![0.0; positions.len()], y);
    point.tails.operator = v.iter().map(|v| v.tail).collect();
    for (j, &u) in places.iter().enumerate() {
        point.set(j, (0..=order).rev().fold(Double::ZERO, |value, k| value * u + fit.at(k)));
    }
    Ok((largest(point.y.operator.iter().copied()), point))
}

/// Any F: raises lambda until Fx = 0, and then finds the smallest multipliers that hold x there.
async fn for_operator<'a>(
    workspace: &mut Workspace<'a>,
    problem: &Problem<'a>,
    form: &Form<'a>,
    f: &Block<'a>,
    run: &mut Run<'_>,
) -> Result<(f64, Point)> {
    let request = request(run.settings.tolerance.min(OPERATOR_TOLERANCE));
    let mut large = problem.at_lambda(large_lambda(f, slopes_at_origin(form)));
    let mut point = workspace.solve(&large, request, run).await?.state.point.clone();
    while is_at_bound(form, &point, large.lambda, run) {
        large.lambda *= RISE;
        point = workspace.solve(&large, request, run).await?.state.point.clone();
    }
    // Each entry is rounded only once, so that g stays in the range of Fᵀ as nearly as f64 allows.
    let g: Vec<f64> =
        f.k.exact_transposed(point.y.operator.clone()).iter().map(|sum| sum.value.head).collect();
    let found = least_lambda(form, &point.y.operator);
    let is_chain = f.rows() < problem.a.columns() && f.k.bandwidth(2).is_some();
    let at_least = dot(&g, &g) / f.k.apply(&g).iter().map(|value| value.abs()).sum::<f64>();
    if is_chain || f.function.scalars().is_none() || magnitude(at_least).is_none() {
        return Ok((found, point));
    }

    // If F has dependent rows, many v have Fᵀv = g.
    let least = match form.graph() {
        Some(graph) => least_flow(graph, &g, at_least, run),
        None => {
            let least = least_multipliers(f, &g, problem.a.columns(), at_least, request, run).await?;
            least.filter(|(needed, _)| *needed < found)
        }
    };
    let Some((needed, v)) = least else { return Ok((found, point)) };
    point.y.operator = v;
    point.tails.operator = Vec::new();
    Ok((needed * (1.0 + SLACK), point))
}

/// As [`least_flow`], for any F on the first `n` columns. `None` if the v that is found misses g.
///
/// By duality the least ‖v‖∞ is 1/min{‖Fx‖₁ : gᵀx = 1}, and for any ε below it that minimum is the optimum of
/// |1 − gᵀx| + ε‖Fx‖₁, over ε.
async fn least_multipliers(
    f: &Block<'_>,
    g: &[f64],
    n: usize,
    at_least: f64,
    request: Request,
    run: &mut Run<'_>,
) -> Result<Option<(f64, Vec<f64>)>> {
    let epsilon = 0.5 * at_least;
    let operator = f.k.select(&Pick::all(f.rows()), &Pick::Range(0..n)).to_rows().into_matrix();
    let dual = Problem::generalized_lasso(Matrix::row_major(1, n, &g[..n])?, &[1.0], operator, epsilon)?
        .with_loss(Loss::Absolute)?;
    let request = Request { persistence: Persistence::Brief, ..request };
    let solution = Workspace::new(&dual, &Default::default())?.solve(&dual, request, run).await?;
    // Any such v gives a lambda that is large enough, so it needs no certificate of its own.
    let multipliers = &solution.state.point.y;
    let v = scaled(-multipliers.data.iter().sum::<f64>().recip(), &multipliers.operator);
    let missed = norm(&zip(&f.k.apply_transposed(&v), g, |has, g| has - g));
    let needed = largest(v.iter().copied());
    Ok(if missed <= SLACK * norm(g) { Some((needed, v)) } else { None })
}

//! Huber's loss with an estimated scale: a root of F(s) = s, where F is the scale of the residuals of
//! the fit with δ = k·s. Every solve reuses the uploaded matrix and the factor, and starts from the last.

use super::answer::Answer;
use super::workspace::{Workspace, request};
use crate::error::Result;
use crate::fit::Status;
use crate::matrix::vector::{magnitude, ranked, typical};
use crate::problem::{Loss, Problem, Scale};
use crate::solver::{PerBlock, Request, Run, Solution, State};

/// Φ⁻¹(0.75), the median of |r| for standard Gaussian noise.
pub(super) const GAUSSIAN_MAD: f64 = 0.674_489_750_196_081_7;
/// Once the scale is this small beside the response, its limit of zero is tried.
pub(super) const VANISHING: f64 = 1e-9;
/// However coarse the rounding of the residuals, the scale must settle to within this share of itself.
const COARSEST: f64 = 1e-3;
/// No residual reaches a δ or a k beyond these, and their squares are finite.
const LARGEST_DELTA: f64 = 1e150;
const LARGEST_K: f64 = 1e75;
const STEPS: usize = 100;
/// A step may go this factor beyond F itself at first, and the second at most, lest it jump far over the root.
const BOLD: f64 = 2.0;
const BOLDEST: f64 = 30.0;
/// With this many columns for each row, the limit is tried as soon as F(s) is below the second share of s.
const CROWDED: f64 = 0.6;
const FALLING: f64 = 0.7;
/// The gap that is asked of the first solves, whose δ is far from right anyway.
const ROUGH: f64 = 1e-4;
/// The gap that is asked of a small problem once the errors of its solves have kept the search from the root.
const SHARPEST: f64 = 1e-15;
/// About how far off the scale of a least-squares fit is.
const ROUGH_START: f64 = 1e-2;
/// Steps of the search that a device may take by itself, and the share of the first scale that f32 still resolves.
const APPROACH_STEPS: usize = 10;
const DEVICE_REACH: f64 = 1e-3;

fn huber(k: f64, s: f64) -> Loss {
    Loss::Huber { delta: (k * s).min(LARGEST_DELTA) }
}

/// The problem whose solution is the fit at the scale `s`. A joint scale divides the loss, and so multiplies the penalties.
pub(super) fn at_scale<'a>(problem: &Problem<'a>, (kind, k): (Scale, f64), s: f64) -> Problem<'a> {
    problem.reweighted(huber(k, s), if kind == Scale::Joint { s } else { 1.0 })
}

/// The median of |r|, in which an integer weight counts as repeating the row.
fn median(residual: &[f64], problem: &Problem) -> f64 {
    let Some(weights) = &problem.weights else {
        let [middle, next] = ranked(residual, f64::abs, (residual.len() - 1) / 2);
        return if residual.len() % 2 == 1 { middle } else { middle.midpoint(next) };
    };
    let mut rows: Vec<(f64, f64)> =
        residual.iter().zip(weights.iter()).filter(|(_, w)| **w > 0.0).map(|(r, &w)| (r.abs(), w)).collect();
    rows.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let half = problem.total_weight() / 2.0;
    let first_past = |level: f64| {
        let mut sum = 0.0;
        rows.iter().find(|row| (sum += row.1, sum > level).1).map_or(0.0, |row| row.0)
    };
    first_past(half * (1.0 - 1e-12)).midpoint(first_past(half * (1.0 + 1e-12)))
}

/// The σ that minimises the joint objective for fixed residuals: the largest root of Σ w·min(r², k²σ²) = W·σ².
///
/// `squares` has each w and r², and W is `total`.
pub(super) fn joint_scale_of(squares: impl Iterator<Item = (f64, f64)> + Clone, total: f64, k: f64) -> f64 {
    let (k_squared, mut variance) = (k.min(LARGEST_K).powi(2), f64::INFINITY);
    // Newton's method in σ², from above, on a concave piecewise linear function. Each step passes at least one row.
    loop {
        let (mut inside, mut outside) = (0.0, 0.0);
        for (weight, square) in squares.clone() {
            let square = square.min(1e290 / total.max(1.0));
            if square <= k_squared * variance { inside += weight * square } else { outside += weight }
        }
        let next = inside / (total - k_squared * outside).max(f64::MIN_POSITIVE);
        if !next.lt(&variance) {
            return variance.sqrt();
        }
        variance = next;
    }
}

/// The size below which a typical row's residual is only rounding.
fn rounding_floor(solution: &Solution) -> f64 {
    let objective = &solution.form.objective;
    typical(objective.b.len(), |i| {
        magnitude(solution.residual_rounding(i)).filter(|_| objective.weight(i) > 0.0)
    })
    .unwrap_or(f64::EPSILON)
}

/// Safeguarded secant steps towards the root of F(s) − s.
#[derive(Default)]
pub(super) struct Root {
    /// The last (s, F(s) − s).
    last: Option<(f64, f64)>,
    /// The largest s known to lie below the root, and the smallest above.
    below: Option<f64>,
    above: Option<f64>,
    /// Steps in a row for which the secant has pointed backwards, or too far.
    streak: i32,
}

impl Root {
    /// Whether the last step was too small to move s.
    fn is_stuck_at(&self, s: f64) -> bool {
        self.last.is_some_and(|(last, _)| (last / s - 1.0).abs() <= 1e-14)
    }

    pub(super) fn next(&mut self, s: f64, image: f64, exact: bool) -> f64 {
        let excess = image - s;
        if exact {
            *(if excess > 0.0 { &mut self.below } else { &mut self.above }) = Some(s);
        }
        let secant = self.last.replace((s, excess)).map(|(t, other)| s - excess * (s - t) / (excess - other));
        // Where F hardly moves s and the secant is no guide, each step doubles the last.
        let stride = secant.map_or(image, |_| s * (image / s).powi(2 << self.streak));
        let (onward, bold) =
            (secant.filter(|guess| (guess - s) * excess > 0.0), BOLD.powi(1 + self.streak).min(BOLDEST));
        let guess = onward.unwrap_or(stride).max(image / bold).min(image * bold);
        self.streak = if secant.is_none() || onward == Some(guess) { 0 } else { (self.streak + 1).min(20) };
        match (self.below, self.above) {
            (Some(low), Some(high)) if !(low < guess && guess < high) => low.midpoint(high),
            _ => guess,
        }
    }
}

struct Search<'s, 'a> {
    problem: &'s Problem<'a>,
    kind: Scale,
    k: f64,
    /// For a joint scale: the multipliers of each fit so far, over its δ.
    duals: Vec<PerBlock>,
}

impl<'a> Search<'_, 'a> {
    /// F: the scale of some residuals.
    fn image(&self, residual: &[f64]) -> f64 {
        match self.kind {
            Scale::Joint => {
                let squares = residual.iter().enumerate().map(|(i, r)| (self.problem.weight(i), r * r));
                joint_scale_of(squares, self.problem.total_weight(), self.k)
            }
            Scale::Mad => median(residual, self.problem) / GAUSSIAN_MAD,
        }
    }

    /// The fit with δ = k·s, to a gap of `tolerance`. A joint scale has an objective and a gap of its own.
    async fn fit(
        &self,
        workspace: &mut Workspace<'a>,
        s: f64,
        tolerance: f64,
        run: &mut Run<'_>,
    ) -> Result<Answer<'a>> {
        // The last changes in the scale are too small for the gap to notice, but x has to follow them.
        let request = Request { good_start: 0.0, with_dual: self.kind == Scale::Joint, ..request(tolerance) };
        let solution = workspace.solve(&self.at_scale(s), request, run).await?;
        Ok(self.answer(solution, s))
    }

    fn at_scale(&self, s: f64) -> Problem<'a> {
        at_scale(self.problem, (self.kind, self.k), s)
    }

    fn answer(&self, solution: Solution<'a>, s: f64) -> Answer<'a> {
        let mut answer = Answer { scale: Some(s), ..solution.into() };
        if self.kind == Scale::Joint {
            answer.proof = answer.solution.proof.with_joint_scale(self.problem.total_weight(), self.k, s);
        }
        answer
    }

    /// Steps from a rough start that cost the host no pass. Returns the next s, and how far off the last was.
    async fn approach(
        &self,
        workspace: &mut Workspace<'a>,
        (start, mut s): (&State, f64),
        accuracy: f64,
        run: &mut Run<'_>,
    ) -> Result<(f64, f64)> {
        let (mut root, mut error, least) = (Root::default(), None, DEVICE_REACH * s);
        for _ in 0..APPROACH_STEPS {
            let form = workspace.form(&self.at_scale(s))?;
            let residual = workspace.session.rough_residual(&form, start, run).await?;
            let image = residual.and_then(|residual| magnitude(self.image(&residual)));
            let Some(image) = image.filter(|&image| image > least) else { break };
            log::debug!("on the device, scale {s:.9e} gives {image:.9e}");
            let now = (image / s - 1.0).abs();
            s = root.next(s, image, false);
            // The next error is taken to fall as this one did.
            if now * now <= accuracy * error.replace(now).unwrap_or(1.0) {
                break;
            }
        }
        Ok((s, error.unwrap_or(ROUGH_START)))
    }

    /// Narrows the joint gap of the last fit, whose scale is `s`, by the multipliers of the earlier ones.
    ///
    /// The limit needs them most: its own loss has many dual points where most rows are fitted exactly, and the joint
    /// problem allows only the short ones, which Huber's fits approach. Each is certified afresh at this fit's
    /// coefficients. An earlier bound would not do, since every certificate caps gross residuals in its own way.
    fn narrow_gap(&self, answer: &mut Answer, s: f64, workspace: &mut Workspace, run: &mut Run) {
        let tolerance = run.settings.tolerance;
        let largest_slope = if s == 0.0 { 1.0 } else { self.k * s };
        for dual in self.duals.iter().rev() {
            if answer.proof.is_within(tolerance) || answer.solution.proof.gap() > tolerance {
                break;
            }
            let y = dual.times(largest_slope);
            let Ok(proof) = workspace.session.recertify(&answer.solution, y, tolerance, &run.watch) else {
                break;
            };
            let joint = proof.with_joint_scale(self.problem.total_weight(), self.k, s);
            answer.proof = answer.proof.or_better(joint);
        }
        run.lap(|stages| &mut stages.certify);
    }

    /// As δ vanishes, Huber's loss over δ becomes the absolute loss. Also returns the scale of that fit's residuals.
    async fn limit(&self, workspace: &mut Workspace<'a>, run: &mut Run<'_>) -> Result<(Answer<'a>, f64)> {
        let request = Request { with_dual: true, ..request(run.settings.tolerance) };
        let absolute = self.problem.reweighted(Loss::Absolute, self.k.recip());
        let mut answer = Answer::from(workspace.solve(&absolute, request, run).await?);
        let solution = &answer.solution;
        let beyond_rounding = |(i, &t): (usize, &f64)| {
            if t.abs() > solution.residual_rounding(i) { t } else { 0.0 }
        };
        let residual: Vec<f64> = solution.state.t.data.iter().enumerate().map(beyond_rounding).collect();
        if self.kind == Scale::Joint {
            answer.proof = solution.proof.with_joint_scale(self.problem.total_weight(), self.k, 0.0);
            self.narrow_gap(&mut answer, 0.0, workspace, run);
        }
        let notes = vec![format!("{ZERO_SCALE} This is the limit, the fit of least absolute deviations.")];
        Ok((Answer { scale: Some(0.0), notes, ..answer }, self.image(&residual)))
    }
}

pub(super) async fn estimate<'a>(
    workspace: &mut Workspace<'a>,
    problem: &Problem<'a>,
    kind: Scale,
    k: f64,
    run: &mut Run<'_>,
) -> Result<Answer<'a>> {
    let (form, tolerance) = (workspace.form(problem)?, run.settings.tolerance);
    // A small problem is polished to rounding. Otherwise residuals are known to about the square root of the gap.
    let exact = form.is_small() && run.settings.polish;
    let accuracy = if exact { 1e-10 } else { 0.03 * tolerance.sqrt() };
    // The joint gap is of the first order in the error of y, where the gap at a fixed scale is of the second.
    let finest = match kind {
        Scale::Joint if !exact => (100.0 * tolerance * tolerance).clamp(1e-14, tolerance.max(1e-14)),
        _ => tolerance,
    };
    let earlier = workspace.previous.as_ref().and_then(|(form, _)| form.loss);
    let signal =
        magnitude(form.objective.spread.signal).or(magnitude(form.objective.spread.variation)).unwrap_or(1.0);
    let mut s = earlier.and_then(|loss| magnitude(loss.linear_from() / k)).unwrap_or(signal / GAUSSIAN_MAD);
    let given = workspace.given_start(problem, &form);
    let given_residual = given.clone().map(|point| State::new(&form, point).t.data);
    let starts_roughly = earlier.is_none() && form.is_tall_and_smooth();
    drop(form);
    // With a fixed penalty and a vanishing δ, the penalty decides the fit, and there is no other limit to solve for.
    let has_limit = kind == Scale::Joint || problem.is_unpenalised();
    let mut vanishing = if has_limit { VANISHING * signal } else { 0.0 };

    let (mut search, mut root, mut error) =
        (Search { problem, kind, k, duals: Vec::new() }, Root::default(), 1.0f64);
    if let Some(image) = given_residual.and_then(|residual| magnitude(search.image(&residual))) {
        (s, error, workspace.candidate) = (image, 0.0, given);
    } else if starts_roughly {
        // The residuals of least squares show the scale as well as a first fit would, and cost no pass.
        let form = workspace.form(&problem.reweighted(huber(k, s), 1.0))?;
        let start = workspace.start_roughly(form, run).await?;
        if let Some(image) = magnitude(search.image(&start.t.data)).filter(|&image| image > vanishing) {
            // The multipliers show a median only if it lies within δ.
            let is_shown = kind == Scale::Joint || k > GAUSSIAN_MAD;
            (s, error) = match is_shown && run.context().is_on_device() && problem.is_unpenalised() {
                true => search.approach(workspace, (&start, image), accuracy, run).await?,
                false => (image, ROUGH_START),
            };
        }
    }
    let mut sharpness = tolerance;
    let mut may_interpolate =
        kind == Scale::Joint && problem.a.columns() as f64 >= CROWDED * problem.b.len() as f64;
    for step in 1.. {
        let asked = if exact { sharpness } else { (1e-3 * error * error).clamp(finest, ROUGH.max(finest)) };
        let mut answer = search.fit(workspace, s, asked, run).await?;
        let (image, floor) = (search.image(&answer.solution.state.t.data), rounding_floor(&answer.solution));
        error = (image / s - 1.0).abs();
        log::debug!("scale {s:.9e} gives {image:.9e}");
        if error <= accuracy.max(COARSEST.min(0.1 * floor / s))
            && answer.proof.is_within(tolerance)
            && s > floor
        {
            return Ok(answer);
        }
        if exact && sharpness > SHARPEST && root.is_stuck_at(s) && answer.solution.proof.is_within(tolerance)
        {
            (sharpness, root) = (SHARPEST, Root::default());
        }
        if run.stop().is_some()
            || step == STEPS
            || (error <= accuracy && asked <= finest && root.is_stuck_at(s))
        {
            // The joint gap covers the scale too, and so decides alone.
            answer.objection = (kind == Scale::Mad).then(|| run.stop().unwrap_or(Status::Stalled));
            search.narrow_gap(&mut answer, s, workspace, run);
            if error > accuracy || kind == Scale::Mad || answer.proof.gap() > tolerance {
                let note =
                    format!("The scale had not settled: it was still changing by {error:.1e} of itself.");
                answer.notes.push(note);
            }
            return Ok(answer);
        }
        if kind == Scale::Joint {
            search.duals.push(answer.solution.state.point.y.times((k * s).recip()));
        }
        // Where most rows can be fitted exactly, the way down to a scale of 0 is long, and the limit proves itself.
        if may_interpolate && image < s * if step == 1 { BOLDEST.recip() } else { FALLING } {
            let (limit, _) = search.limit(workspace, run).await?;
            if limit.proof.is_within(tolerance) {
                return Ok(limit);
            }
            may_interpolate = false;
        }
        let (mut next, lowest) = (root.next(s, image, asked <= tolerance), floor.max(vanishing));
        if next.max(s) <= lowest {
            if !has_limit {
                return Ok(Answer { scale: Some(0.0), notes: vec![ZERO_SCALE.into()], ..answer });
            }
            let (limit, its_scale) = search.limit(workspace, run).await?;
            // A joint scale is 0 if the gap says so, whatever the limit's own residuals suggest.
            if s <= floor
                || if kind == Scale::Joint { limit.proof.is_within(tolerance) } else { its_scale == 0.0 }
            {
                return Ok(limit);
            }
            (next, vanishing) = (magnitude(its_scale).unwrap_or(next), 0.0);
        }
        // Somewhat below the lowest, since the floor moves a little from one fit to the next.
        s = next.max(0.5 * floor.max(vanishing));
    }
    unreachable!("the search ends within its steps")
}

pub(super) const ZERO_SCALE: &str = "The scale is zero: most rows lie exactly on the fit.";

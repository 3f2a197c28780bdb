//! Huber's loss with an estimated scale: a root of F(s) = s, where F is the scale of the residuals of
//! the fit with δ = k·s. Every solve reuses the uploaded matrix and the factor, and starts from the last.

use super::answer::Answer;
use super::workspace::{Solved, Workspace};
use crate::error::Result;
use crate::fit::Status;
use crate::matrix::vector::magnitude;
use crate::problem::{Loss, Penalty, Problem, Scale};
use crate::solver::{Run, is_cheap};

/// Φ⁻¹(0.75), the median of |r| for standard Gaussian noise.
const GAUSSIAN_MAD: f64 = 0.674_489_750_196_081_7;
/// A scale this small beside the spread of the response is zero.
const VANISHED: f64 = 1e-11;
const STEPS: usize = 100;
/// The secant may lower the scale by at most this factor beyond F itself, lest it jump over the root.
const BOLDEST: f64 = 30.0;
/// The gap that is asked of the first solves, whose δ is far from right anyway.
const ROUGH: f64 = 1e-4;

/// The median of |r|, in which an integer weight counts as repeating the row.
fn median(residual: &[f64], problem: &Problem) -> f64 {
    let Some(weights) = &problem.weights else {
        let mut sizes: Vec<f64> = residual.iter().map(|r| r.abs()).collect();
        let (below, upper, _) = sizes.select_nth_unstable_by(residual.len() / 2, f64::total_cmp);
        let lower = if residual.len() % 2 == 1 { *upper } else { below.iter().copied().fold(0.0, f64::max) };
        return lower.midpoint(*upper);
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
fn joint_scale(residual: &[f64], problem: &Problem, k: f64) -> f64 {
    let (total, mut limit) = (problem.total_weight(), f64::INFINITY);
    // Newton's method in σ², from above, on a concave piecewise linear function.
    loop {
        let (mut inside, mut outside) = (0.0, 0.0);
        for (i, r) in residual.iter().enumerate() {
            let square = (r * r).min(f64::MAX.sqrt());
            if square <= limit { inside += problem.weight(i) * square } else { outside += problem.weight(i) }
        }
        let variance = inside / (total - k * k * outside).max(f64::MIN_POSITIVE);
        if k * k * variance >= limit {
            return limit.sqrt() / k;
        }
        limit = k * k * variance;
    }
}

/// The problem with another loss, and all of its penalties multiplied by a factor.
pub(super) fn reweighted<'a>(problem: &Problem<'a>, loss: Loss, factor: f64) -> Problem<'a> {
    let mut inner = problem.clone();
    (inner.loss, inner.lambda, inner.ridge) = (loss, factor * problem.lambda, factor * problem.ridge);
    if let Penalty::Fused { fusion } = &mut inner.penalty {
        *fusion *= factor;
    }
    inner
}

/// Half the joint objective at σ, with gross residuals capped; and a lower bound on its minimum over σ too.
///
/// The bound is the dual value of the fixed-σ solve, whose y is feasible once Σ (y/σ)²/w ≤ W.
fn joint_bounds(solved: &Solved, total_weight: f64, sigma: f64) -> (f64, f64) {
    let (size, certificate) = (solved.lane.best.size, solved.lane.certificate);
    let theta = (total_weight * sigma * sigma / certificate.dual_energy).sqrt().min(1.0);
    (
        0.5 * total_weight * sigma + size / sigma,
        theta * (size * (1.0 - certificate.gap) + 0.5 * certificate.dual_energy) / sigma,
    )
}

/// Safeguarded secant steps towards the root of F(s) − s.
#[derive(Default)]
struct Root {
    /// The last (s, F(s) − s).
    last: Option<(f64, f64)>,
    /// The largest s known to lie below the root, and the smallest above.
    below: Option<f64>,
    above: Option<f64>,
}

impl Root {
    fn next(&mut self, s: f64, image: f64, exact: bool) -> f64 {
        let excess = image - s;
        if exact {
            *(if excess > 0.0 { &mut self.below } else { &mut self.above }) = Some(s);
        }
        let secant = self.last.replace((s, excess)).map(|(t, other)| s - excess * (s - t) / (excess - other));
        let guess = secant
            .filter(|guess| (guess - s) * excess > 0.0)
            .unwrap_or(image)
            .max(image / BOLDEST)
            .min(image * BOLDEST);
        match (self.below, self.above) {
            (Some(low), Some(high)) if !(low < guess && guess < high) => low.midpoint(high),
            _ => guess,
        }
    }
}

pub(super) async fn estimate<'a>(
    workspace: &mut Workspace<'a>,
    problem: &Problem<'a>,
    kind: Scale,
    k: f64,
    run: &mut Run<'_>,
) -> Result<Answer<'a>> {
    let (joint, total_weight, tolerance) =
        (kind == Scale::Joint, problem.total_weight(), run.settings.tolerance);
    let form = workspace.form(problem)?;
    // A cheap problem is polished to rounding. Otherwise residuals are known to about the square root of the gap.
    let exact = is_cheap(&form) && run.settings.polish;
    let accuracy = if exact { 1e-10 } else { 0.03 * tolerance.sqrt() };
    // The joint gap is of the first order in the error of y, where the gap at a fixed scale is of the second.
    let finest = if joint && !exact {
        (100.0 * tolerance * tolerance).clamp(1e-14, tolerance.max(1e-14))
    } else {
        tolerance
    };
    let floor = VANISHED * magnitude(form.spread).unwrap_or(1.0);
    let earlier = workspace
        .previous
        .as_ref()
        .and_then(|(form, _)| form.loss)
        .and_then(|loss| magnitude(loss.gamma * loss.hi / k));
    let mut s = earlier.or(magnitude(form.spread / GAUSSIAN_MAD)).unwrap_or(1.0);
    drop(form);
    // The last changes in the scale are too small for the gap to notice, but x has to follow them.
    run.keeps_start = false;

    let (mut root, mut error, mut lower_bound) = (Root::default(), 1.0f64, 0.0f64);
    for step in 1.. {
        let inner = reweighted(problem, Loss::Huber { delta: k * s }, if joint { s } else { 1.0 });
        let asked = if exact { tolerance } else { (1e-3 * error * error).clamp(finest, ROUGH.max(finest)) };
        let solved = workspace.solve(&inner, asked, run).await?;
        let residual = &solved.lane.best.t[0];
        let image =
            if joint { joint_scale(residual, problem, k) } else { median(residual, problem) / GAUSSIAN_MAD };
        error = (image / s - 1.0).abs();
        log::debug!("scale {s:.9e} gives {image:.9e}");

        let mut answer = Answer { scale: Some(s), ..solved.into() };
        if joint {
            let (upper, lower) = joint_bounds(&answer.solved, total_weight, s);
            lower_bound = lower_bound.max(lower);
            (answer.objective, answer.gap) =
                (total_weight * s + 2.0 * answer.objective / s, (1.0 - lower / upper).max(answer.gap));
        }
        if error <= accuracy && answer.gap <= tolerance {
            return Ok(answer);
        }
        let next = root.next(s, image, asked <= tolerance);
        if run.stop.is_some() || step == STEPS {
            answer.status = Some(run.stop.unwrap_or(Status::Stalled));
            answer
                .notes
                .push(format!("The scale had not settled: it was still changing by {error:.1e} of itself."));
            return Ok(answer);
        }
        if next < floor && s <= floor {
            if !joint && !problem.is_unpenalised() {
                return Ok(Answer { scale: Some(0.0), notes: vec![ZERO_SCALE.into()], ..answer });
            }
            break;
        }
        s = next.max(floor);
    }

    // As δ vanishes, Huber's loss over δ becomes the absolute loss.
    let mut answer =
        Answer::from(workspace.solve(&reweighted(problem, Loss::Absolute, k.recip()), tolerance, run).await?);
    if joint {
        let upper = k * answer.solved.lane.best.size;
        answer.objective *= 2.0 * k;
        if upper > total_weight * floor {
            answer.gap = answer.gap.max(1.0 - lower_bound / upper);
        }
    }
    Ok(Answer {
        scale: Some(0.0),
        notes: vec![format!("{ZERO_SCALE} This is the limit, the fit of least absolute deviations.")],
        ..answer
    })
}

const ZERO_SCALE: &str = "The scale is zero: most rows lie exactly on the fit.";

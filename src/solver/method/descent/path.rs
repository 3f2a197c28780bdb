//! A path of lambdas on one growing set of columns. Several fits at a time share the pass that certifies them.

use super::subset::Subset;
use super::{FINE, FINEST, ROUNDS, TIGHTER, nonzero_rows};
use crate::certificate::{Claim, Proof, Prover};
use crate::host;
use crate::matrix::Precision;
use crate::matrix::vector::zip;
use crate::problem::Objective;
use crate::solver::form::Form;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::solver::working_set::first_subset;
use crate::watch::{Stoppable, Watch};

/// At most this many lambdas share a pass, since those after one that fails are solved in vain.
const BATCH: usize = 8;
/// They are within this ratio of the last one that was certified, so that its gradient foretells their columns.
const REACH: f64 = 0.75;
/// The gradient is extrapolated over less than this many times the interval that its trend was taken from.
const FARTHEST_FORECAST: f64 = 4.0;
/// A column is admitted if it has come, or is expected to come, to this share of its bound.
const NEAR: f64 = 0.93;
/// A small problem can afford this goal for its gradient, however loose the tolerance.
const SMALL_GOAL: f64 = 1e-10;

/// A certified fit on a path.
pub(crate) struct PathFit<'f, 'a> {
    pub objective: &'f Objective<'a>,
    /// And then any intercept.
    pub coefficients: Vec<f64>,
    /// Unless the loss is squared.
    pub residuals: &'f [f64],
    pub proof: Proof,
}

/// A point, with the residual and the gradient of the loss there; and the factor on the penalty that it is for.
#[derive(Clone)]
struct PathPoint {
    x: Vec<f64>,
    residual: Vec<f64>,
    gradient: Vec<f64>,
    factor: f64,
}

/// What a path carries from one batch of lambdas to the next.
struct Follower<'s, 'a> {
    subset: Subset<'s, 'a>,
    /// The last point that has had a pass over A.
    at: PathPoint,
    /// The last one before it that was for another factor.
    earlier: PathPoint,
    /// The rows of the penalty that the next batch admits.
    wanted: Vec<usize>,
    /// For the relative errors in the gradient.
    goal: f64,
    /// Batches since the last certified fit.
    failures: usize,
}

impl Follower<'_, '_> {
    /// The first of the factors that are left, and any others that can share its pass.
    fn next_batch<'f>(&self, left: &'f [f64]) -> &'f [f64] {
        let near = left.iter().take(BATCH).take_while(|&&factor| factor >= REACH * self.at.factor);
        &left[..near.count().max(1)]
    }

    /// Between changes of the support, the gradient is linear in lambda.
    fn expected_gradient(&self, factor: f64) -> Vec<f64> {
        let ahead = (factor - self.at.factor) / (self.at.factor - self.earlier.factor);
        let ahead = if (0.0..FARTHEST_FORECAST).contains(&ahead) { ahead } else { 0.0 };
        zip(&self.at.gradient, &self.earlier.gradient, |now, then| now + ahead * (now - then))
    }

    /// Asks for the `most` columns that a gradient pushes furthest beyond this level.
    fn want(&mut self, gradient: &[f64], level: f64, most: usize) {
        self.wanted.extend(Subset::strongest(&self.subset.gauges(gradient), level, most));
    }

    /// The solutions on the working columns, up to the first factor at which that fails.
    fn solve(
        &mut self,
        batch: &[f64],
        objectives: &[Objective],
        aim: f64,
        watch: &Watch,
    ) -> Stoppable<Vec<Vec<f64>>> {
        let mut points = Vec::new();
        for (&factor, objective) in batch.iter().zip(objectives) {
            self.subset.set_ridge(&objective.ridge);
            let solved = self.subset.solve(factor, aim, watch)?;
            if !solved {
                break;
            }
            points.push(self.subset.x());
        }
        Ok(points)
    }

    /// A fit that is not certified lacks some columns, or else accuracy.
    fn note_failure(&mut self, gradient: &[f64], factor: f64, most: usize) {
        let gauges = self.subset.gauges(gradient);
        if gauges.iter().all(|&gauge| gauge <= factor) {
            if self.goal <= FINEST {
                // Nothing is left to try.
                self.failures += ROUNDS;
            }
            self.goal = (TIGHTER * self.goal).max(FINEST);
        }
        self.wanted.extend(Subset::strongest(&gauges, factor, most));
        self.failures += 1;
    }

    fn move_to(&mut self, next: PathPoint) {
        let before = std::mem::replace(&mut self.at, next);
        if before.factor != self.at.factor {
            self.earlier = before;
        }
    }
}

/// From the solution of a form, solves it with the penalty times each factor in turn, which `objective` states exactly, with any ridge.
/// It ends early at a fit that it cannot certify. Returns the x of the last that it did.
pub(crate) fn follow_path<'a>(
    form: &Form<'a>,
    start: &State,
    factors: &[f64],
    objective: impl Fn(usize) -> Objective<'a> + Sync,
    mut emit: impl FnMut(PathFit<'_, 'a>),
    run: &mut Run,
) -> Stoppable<Option<Vec<f64>>> {
    let Some(prover) = Prover::new(&form.objective) else { return Ok(None) };
    let Some(loss) = form.objective.smooth_loss() else { return Ok(None) };
    let is_likelihood = loss.term().is_none();
    // A likelihood's model is never exact, so it needs no more than f32.
    let precision = if is_likelihood && !form.is_small() { Precision::Single } else { Precision::Double };
    let tolerance = run.settings.tolerance;
    let at = PathPoint {
        x: start.point.x.clone(),
        residual: start.t.data.clone(),
        gradient: start.kt_y.clone(),
        factor: 1.0,
    };
    let mut path = Follower {
        subset: Subset::new(form, &start.t.data, loss, precision),
        earlier: at.clone(),
        wanted: nonzero_rows(form, &at.x),
        at,
        goal: (FINE * tolerance).min(if form.is_small() { SMALL_GOAL } else { 1.0 }).max(FINEST),
        failures: 0,
    };
    let mut done = 0;
    let mut last = None;
    let mut objective_size = start.size;
    while done < factors.len() && path.failures < ROUNDS && run.proceeds() {
        // Admit the columns that the batch is expected to need.
        let batch = path.next_batch(&factors[done..]);
        let end = batch[batch.len() - 1];
        let most = (path.subset.nonzeros() / 2).max(first_subset(form) / 2);
        path.want(&path.expected_gradient(end), NEAR * end, most);
        let has_room = path.subset.admit(std::mem::take(&mut path.wanted), &run.watch)?;
        if !has_room {
            break;
        }

        // Solve it on them.
        path.subset.move_to(&path.at.x, &path.at.residual, &path.at.gradient);
        let share = path.subset.penalty_share(path.at.factor, objective_size);
        let aim = if is_likelihood { path.goal / share } else { path.goal };
        let objectives: Vec<Objective> = host::run(done..done + batch.len(), &objective);
        let points = path.solve(batch, &objectives, aim, &run.watch)?;
        run.lap(|stages| &mut stages.iterate);
        if points.is_empty() {
            break;
        }

        // Certify all its fits by one pass, and emit those before the first that fails.
        let claim =
            |(objective, x): (_, &Vec<f64>)| Claim { objective, x: form.coefficients_of(x), v: Vec::new() };
        let all = prover.measure_all(objectives.iter().zip(&points).map(claim).collect());
        let proofs = host::run(all.iter(), |measured| prover.by_rescaling(measured));
        let mut next = None;
        let mut failed = false;
        for (k, ((measured, x), proof)) in all.into_iter().zip(points).zip(proofs).enumerate() {
            run.iterations += 1;
            if failed {
                path.want(measured.gradient(), batch[k], most / 4);
                continue;
            }
            failed = proof.gap() > tolerance;
            if failed {
                path.note_failure(measured.gradient(), batch[k], most);
            } else {
                let coefficients = form.coefficients_of(&x);
                emit(PathFit {
                    objective: &objectives[k],
                    coefficients,
                    residuals: measured.residuals(),
                    proof,
                });
                done += 1;
                path.failures = 0;
                last = Some(x.clone());
                objective_size = proof.objective();
                run.gap = proof.gap();
                run.renew();
            }
            let (residual, gradient) = measured.into_products();
            next = Some(PathPoint { x, residual, gradient, factor: batch[k] });
        }
        log::debug!(
            "path: {done} fits, {} of {} columns, failed {failed}",
            path.subset.nonzeros(),
            path.subset.len()
        );
        if let Some(next) = next {
            path.move_to(next);
        }
        run.lap(|stages| &mut stages.certify);
    }
    Ok(last)
}

//! The call for an image: its lambda, its backend, and what the user is told.

use std::time::Instant;

use super::answer::explain_status;
use super::noise;
use super::placement::Stakes;
use super::solver::Solver;
use crate::backend::cpu::image::CpuImageEngine;
#[cfg(feature = "gpu")]
use crate::backend::gpu::GpuImageEngine;
use crate::certificate;
use crate::cost::Shape;
use crate::error::{Error, Result};
use crate::fit::{Fit, Status};
use crate::operator::Step;
use crate::problem::image::{ImageObjective, Reconstruction};
use crate::settings::{Settings, XUpdate};
use crate::solver::image::{ImageSolve, SINGLE_REACH};
use crate::watch::Watch;

/// Nominal seconds of a whole solve for each value of the image, on the CPU.
const SECONDS_PER_VALUE: f64 = 2e-6;
/// The same for each step of a ray.
const SECONDS_PER_RAY_STEP: f64 = 3e-7;

/// The work that a device would take over. It is none if the caller's operator might keep it waiting.
fn stakes(objective: &ImageObjective) -> Stakes {
    let mut work = SECONDS_PER_VALUE * objective.len as f64;
    for (step, _) in &objective.operator().steps {
        match &**step {
            Step::Beam(beam) => work += SECONDS_PER_RAY_STEP * (beam.rays.len() * beam.width) as f64,
            Step::Custom(_) => work = 0.0,
            _ => {}
        }
    }
    let entries = objective.summands.iter().map(|summand| 2 * summand.rows).sum();
    Stakes {
        shape: Shape { rows: objective.data().rows, columns: objective.len, entries, sparse: false },
        work,
        spared: work,
    }
}

impl Solver {
    /// Finds an image, which is the fit's `coefficients`. [`Settings::for_images`] has the usual tolerance.
    ///
    /// Of several devices it uses the first. The fit's `scale` is the level of the noise, if lambda was chosen from that.
    pub fn reconstruct(&self, problem: &Reconstruction, settings: &Settings) -> Result<Fit> {
        pollster::block_on(self.reconstruct_async(problem, settings))
    }

    /// As [`reconstruct`](Self::reconstruct), in the manner of [`solve_async`](Self::solve_async).
    pub async fn reconstruct_async(&self, problem: &Reconstruction<'_>, settings: &Settings) -> Result<Fit> {
        let start = Instant::now();
        settings.validate(self.backend_that(|_| false).device().is_some())?;
        if settings.x_update != XUpdate::Auto || settings.history || settings.std_errors {
            return Err(Error::Unsupported(
                "an image has no choice of x-update, no history and no standard errors".into(),
            ));
        }
        problem.validate()?;
        let watch = Watch::default();
        watch.begin(settings, start);

        let mut noise = None;
        let lambda = match problem.lambda {
            _ if problem.sigma.is_some() => 1.0,
            Some(lambda) => lambda,
            None => noise::lambda_for(
                problem,
                *noise.insert(problem.noise.unwrap_or_else(|| noise::estimate(problem))),
            )?,
        };
        let objective = ImageObjective::new(problem, lambda, &watch)?;
        let mut solve = ImageSolve::new(&objective, settings, &watch)?;
        solve.account.charge(start, |stages| &mut stages.prepare);
        self.iterate_in_single(&objective, &mut solve, settings).await?;
        if solve.gap() > settings.tolerance
            && solve.stop().is_none()
            && objective.in_single.is_none()
            && settings.polish
        {
            let before = solve.account.iterations;
            solve.run(&mut CpuImageEngine::<f64>::new(&objective), settings.tolerance).await?;
            if solve.account.device.is_some() {
                let count = solve.account.iterations - before;
                solve.account.notes.push(format!(
                    "The host made the last {count} iterations, which needed the digits of f64."
                ));
            }
        }

        let unproved = solve.stop().unwrap_or(Status::Stalled);
        let ImageSolve { best, mut account, .. } = solve;
        let best = best.expect("every run ends with a certificate");
        let proof = best.found.proof;
        let status = certificate::status(&proof, problem.loss, settings.tolerance, unproved);
        account.notes.extend(match &objective.in_single {
            Some(name) => Some(format!(
                "There is no certificate: the products of the operator {name} lack the digits of f64. If they are exact, the gap is about {:.1e}.",
                best.found.estimate
            )),
            None => explain_status(status, proof.gap(), settings),
        });
        Ok(Fit {
            status,
            coefficients: best.x,
            objective: proof.objective(),
            gap: proof.gap(),
            lambda: if problem.sigma.is_none() { Some(lambda) } else { None },
            scale: noise,
            plan: "ADMM in a circulant metric".into(),
            seconds: start.elapsed().as_secs_f64(),
            ..account
        })
    }

    /// On the backend, as far as f32 can go.
    #[cfg_attr(not(feature = "gpu"), allow(unused_variables))]
    async fn iterate_in_single<'s>(
        &self,
        objective: &'s ImageObjective<'s>,
        solve: &mut ImageSolve<'s>,
        settings: &Settings,
    ) -> Result<()> {
        let goal = settings.tolerance.max(SINGLE_REACH);
        let stakes = stakes(objective);
        let backend = self.backend_that(|rates| rates.repays(stakes, rayon::current_num_threads()));
        #[cfg(feature = "gpu")]
        if let Some(gpu) = backend.gpus().first() {
            use crate::backend::Backend;

            let on_device = async {
                let start = Instant::now();
                let mut engine = GpuImageEngine::new(gpu, objective, settings)?;
                solve.account.charge(start, |stages| &mut stages.upload);
                solve.run(&mut engine, goal).await?;
                solve.account.notes.extend(engine.note());
                solve.account.device = gpu.device().map(String::from);
                Ok(())
            };
            match on_device.await {
                Err(error @ Error::Device(_)) if self.choice != super::solver::Choice::Always => {
                    solve
                        .account
                        .notes
                        .push(format!("The GPU failed, so the solve finished on the CPU ({error})."));
                }
                outcome => return outcome,
            }
        }
        solve.run(&mut CpuImageEngine::<f32>::new(objective), goal).await
    }
}

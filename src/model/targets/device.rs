//! The descent for many targets on a device, in rounds. Each ends with a pass, and a target whose proof holds then retires.

use std::time::Instant;

use rayon::prelude::*;

use super::course::{Course, Found, Outliers};
use super::route::Call;
use crate::backend::gpu::Gpu;
use crate::backend::gpu::targets::{Report, Summary, TargetKernels, TargetLayout, TargetRequest};
use crate::certificate::targets::{
    Evidence, RowSums, Scratch, Sums, TargetObjective, TargetPass, TargetProver,
};
use crate::certificate::{self, Proof};
use crate::error::{Error, Result};
use crate::fit::Status;
use crate::matrix::Pick;
use crate::matrix::panel::PanelGram;
use crate::model::scale::{DeviceSearch, Estimator};
use crate::problem::targets::{Entry, LoadedTargets, Strength, Tally};
use crate::problem::{Fidelity, Loss};

/// A round gains the digits of f32 that the condition leaves. A fit that needs more rounds is one for the host.
const MOST_ROUNDS: usize = 6;
/// The same with a scale to find.
const MOST_ROUNDS_FOR_A_SCALE: usize = 30;
/// In each round, the host repeats the pass for one certified fit among so many.
const CHECKED_ONE_IN: usize = 1024;

/// A target that has not retired.
struct Member<'m, C> {
    course: &'m mut C,
    /// In the block.
    place: usize,
    tally: Tally,
    strength: Strength,
    search: Option<DeviceSearch>,
    /// Of this fit, and of all of its fits.
    rounds: usize,
    iterations: usize,
    /// Whether its objective has changed since the last pass.
    is_new: bool,
    has_retired: bool,
}

impl Outliers for Summary<'_> {
    fn mark(&self, marks: &mut [bool]) {
        self.mark_outliers(marks);
    }
}

impl<C: Course> Member<'_, C> {
    fn objective(&self, loss: Loss) -> TargetObjective {
        match &self.search {
            Some(search) => search.objective(self.strength, &self.tally),
            None => TargetObjective { loss: loss.fidelity(), strength: self.strength, joint: None },
        }
    }

    fn request(&self, loss: Loss) -> TargetRequest {
        let objective = self.objective(loss);
        let delta = if let Fidelity::Loss(term) = objective.loss { term.hi } else { f64::INFINITY };
        TargetRequest::new(self.place, self.iterations == 0 && delta.is_finite(), objective.strength, delta)
    }

    /// After a round that did not certify it.
    fn go_on(&mut self, summary: Summary) {
        self.rounds += 1;
        self.has_retired =
            self.rounds >= if self.search.is_some() { MOST_ROUNDS_FOR_A_SCALE } else { MOST_ROUNDS };
        if let Some(search) = &mut self.search {
            self.is_new = true;
            self.has_retired |= !search.step(summary.scatter(), &self.tally);
        }
    }

    /// After one that did.
    fn finish(&mut self, found: Found) {
        self.course.take(found);
        self.rounds = 0;
        self.is_new = true;
        match self.course.next() {
            Some(strength) => self.strength = strength,
            None => self.has_retired = true,
        }
    }
}

/// Makes the proofs of one round.
struct Judge<'j> {
    prover: &'j TargetProver<'j>,
    call: &'j Call<'j>,
    report: &'j Report<'j>,
}

impl Judge<'_> {
    fn evidence<'e>(
        &self,
        objective: TargetObjective,
        tally: Tally,
        summary: Summary,
        entries: &'e [Entry],
    ) -> Evidence<'e> {
        let design = self.prover.design;
        let [loss, capped_loss] = summary.losses();
        let rows = RowSums {
            loss,
            capped_loss,
            energy: summary.scatter().energy,
            most_curvature: 1.0,
            size: entries.iter().map(|entry| design.norms[entry.column] * entry.x.abs()).sum(),
            nonzeros: entries.len(),
        };
        let mut sums = Sums::of_rows(design, &tally, objective.loss, rows);
        sums.gradient_error += summary.gradient_error();
        sums.gram_error += summary.gram_error(&tally);
        Evidence { objective, tally, sums, entries, room: summary.room(), multiplier: summary.multiplier() }
    }

    fn prove(&self, evidence: &Evidence, summary: Summary, scratch: &mut Scratch) -> Proof {
        let gram = |column: usize, rows: &[usize], out: &mut [f64]| match &self.prover.design.gram {
            Some(gram) => {
                PanelGram::Formed(gram).entries(column, rows, out);
                true
            }
            None => summary.gram(column, rows, out),
        };
        self.prover.prove(evidence, gram, scratch)
    }

    /// Fails unless the host's own pass over a target agrees with the device's.
    fn check(&self, target: usize, evidence: &Evidence) -> Result<()> {
        let design = self.prover.design;
        let mut loaded = LoadedTargets::new(design, None, self.call.targets, 1);
        loaded.load(&Pick::Range(target..target + 1));
        if TargetPass::new(design).confirms(&loaded.target(0), evidence) {
            return Ok(());
        }
        Err(Error::Device(format!(
            "the device and the host disagree on target {target}, so its results cannot be trusted"
        )))
    }

    /// For the members from this slot on.
    fn judge(&self, first_slot: usize, members: &mut [Member<impl Course>]) -> Result<()> {
        let Call { problem, settings, .. } = self.call;
        let mut entries = Vec::new();
        let mut scratch = Scratch::default();
        let mut is_checked = false;
        let mut finished = 0;
        let mut worst_gap = 0.0f64;
        // The one that is checked is the first to be certified, from a place that is drawn.
        let drawn = fastrand::Rng::with_seed((members[0].course.target() + members[0].iterations) as u64)
            .usize(..members.len());
        for k in (drawn..members.len()).chain(0..drawn) {
            let member = &mut members[k];
            let summary = self.report.summary(first_slot + k);
            member.iterations += summary.steps().max(1);
            member.is_new = false;
            let has_settled = member
                .search
                .as_ref()
                .is_none_or(|search| search.has_settled(summary.scatter(), &member.tally));
            if !(has_settled && summary.list(&mut entries)) {
                member.go_on(summary);
                continue;
            }
            let evidence = self.evidence(member.objective(problem.loss), member.tally, summary, &entries);
            let proof = self.prove(&evidence, summary, &mut scratch);
            let status = certificate::status(&proof, problem.loss, settings.tolerance, Status::Stalled);
            if status != Status::Optimal {
                member.go_on(summary);
                continue;
            }
            if !std::mem::replace(&mut is_checked, true) {
                self.check(member.course.target(), &evidence)?;
            }
            member.finish(Found {
                status,
                proof,
                entries: &entries,
                intercept: self.prover.design.intercept(&entries, member.tally.shift).0,
                scale: member.search.as_ref().and_then(|search| search.scale),
                iterations: member.iterations,
                tally: member.tally,
                outliers: &summary,
                gradient: None,
            });
            finished += usize::from(member.has_retired);
            worst_gap = worst_gap.max(proof.gap());
        }
        self.call.report(finished, worst_gap);
        Ok(())
    }
}

pub(super) struct OnDevice(TargetKernels);

impl OnDevice {
    /// Follows the courses of some consecutive targets as far as the device certifies them. Its buffers are `kept` for the next.
    pub async fn follow(
        kept: &mut Option<OnDevice>,
        gpu: &Gpu,
        prover: &TargetProver<'_>,
        courses: &mut [impl Course],
        call: &mut Call<'_>,
    ) -> Result<()> {
        let on_device = match kept {
            Some(on_device) => on_device,
            None => {
                let start = Instant::now();
                let layout =
                    TargetLayout::new(&call.problem, call.targets).expect("the route has checked it");
                let room = layout.block_len(gpu, call.limits()).max(1);
                let block_len = courses.len().div_ceil(courses.len().div_ceil(room));
                let kernels =
                    TargetKernels::new(gpu, prover.design, &layout, block_len, call.limits(), &call.watch)
                        .await?;
                call.account.charge(start, |stages| &mut stages.upload);
                kept.insert(OnDevice(kernels))
            }
        };
        for block in courses.chunks_mut(on_device.0.block_len) {
            if call.watch.look().is_err() {
                break;
            }
            let outcome = on_device.follow_block(prover, block, call).await;
            call.account.work += on_device.0.take_work();
            outcome?;
        }
        Ok(())
    }

    async fn follow_block<C: Course>(
        &mut self,
        prover: &TargetProver<'_>,
        courses: &mut [C],
        call: &mut Call<'_>,
    ) -> Result<()> {
        let kernels = &mut self.0;
        let loss = call.problem.loss;
        let start = Instant::now();
        let first = courses[0].target();
        let tallies = kernels.load(call.targets, first..first + courses.len()).await?;
        let mut members = Vec::with_capacity(courses.len());
        for (place, (course, tally)) in courses.iter_mut().zip(tallies).enumerate() {
            // A constant is often fitted exactly, which only the host can tell.
            let Some(strength) = course.next().filter(|_| tally.is_ordinary() && !tally.is_constant) else {
                continue;
            };
            let search = match loss {
                Loss::ScaledHuber { scale: kind, k } => Some(DeviceSearch::new(Estimator { kind, k })),
                _ => None,
            };
            members.push(Member {
                course,
                place,
                tally,
                strength,
                search,
                rounds: 0,
                iterations: 0,
                is_new: true,
                has_retired: false,
            });
        }
        call.account.charge(start, |stages| &mut stages.upload);

        while !members.is_empty() {
            let start = Instant::now();
            kernels.request(&Vec::from_iter(members.iter().map(|member| member.request(loss)))).await?;
            if members.iter().any(|member| member.is_new) {
                kernels.pass()?;
            }
            if !kernels.descend().await? {
                break;
            }
            kernels.pass()?;
            let report = kernels.report().await?;
            call.account.work.device_iterations += 1;
            call.account.charge(start, |stages| &mut stages.iterate);

            let start = Instant::now();
            let judge = Judge { prover, call, report: &report };
            let chunks = members.par_chunks_mut(CHECKED_ONE_IN).enumerate();
            chunks.try_for_each(|(number, members)| judge.judge(number * CHECKED_ONE_IN, members))?;
            log::debug!("a round of {} targets", members.len());
            members.retain(|member| !member.has_retired && member.iterations < call.settings.max_iterations);
            call.account.charge(start, |stages| &mut stages.certify);
        }
        Ok(())
    }
}

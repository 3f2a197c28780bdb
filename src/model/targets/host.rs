//! The descent for many targets on the host. Each thread takes a chunk of them at a time, and one target after another in that.

use rayon::prelude::*;

use super::course::{Course, Found, Outliers};
use super::route::Call;
use crate::certificate::targets::{TargetObjective, TargetPass, TargetProver};
use crate::certificate::{self, Proof};
use crate::fit::Status;
use crate::matrix::Pick;
use crate::matrix::panel::Panel;
use crate::model::scale::{Estimator, estimate_for_target};
use crate::problem::Loss;
use crate::problem::targets::{LoadedTargets, SharedDesign, Strength, Target};
use crate::solver::descent::TargetDescent;

/// A chunk's responses fill about so many entries, which stay in the cache.
const CACHED_ENTRIES: usize = 1 << 14;
/// It has at least so many targets, for AᵀB to be a product of matrices; unless they would fill more entries than this.
const FEWEST_TARGETS: usize = 64;
const MOST_ENTRIES: usize = 1 << 22;
/// The watch is looked at after about so many products with an entry of A.
const BETWEEN_LOOKS: usize = 1 << 22;

struct Residuals<'r> {
    t: &'r [f64],
    weights: &'r [f64],
    delta: f64,
}

impl Outliers for Residuals<'_> {
    fn mark(&self, marks: &mut [bool]) {
        for ((mark, t), &weight) in marks.iter_mut().zip(self.t).zip(self.weights) {
            *mark = (t.abs() > self.delta) & (weight > 0.0);
        }
    }
}

/// One thread's memory.
struct Worker<'w> {
    call: &'w Call<'w>,
    prover: &'w TargetProver<'w>,
    loaded: LoadedTargets<'w>,
    /// AᵀWB if the design has a Gram matrix, and WB if it has weights too.
    products: Panel,
    weighted: Panel,
    picked: Vec<usize>,
}

fn chunk_len(design: &SharedDesign, targets: usize) -> usize {
    let fewest = FEWEST_TARGETS.min(MOST_ENTRIES / design.rows);
    let for_every_thread = targets.div_ceil(4 * rayon::current_num_threads());
    (CACHED_ENTRIES / design.rows).max(fewest).min(for_every_thread).max(1)
}

/// Follows each course to its end, or to a fit that it cannot certify; unless the watch stops it. Returns the passes over A.
pub(super) fn follow<C: Course>(prover: &TargetProver, courses: &mut [C], call: &Call) -> u64 {
    let design = prover.design;
    let mut open: Vec<&mut C> = courses.iter_mut().filter(|course| course.next().is_some()).collect();
    let len = chunk_len(design, open.len());
    // Each task makes its memory once, for some chunks.
    let task_len = len * (open.len() / len / (8 * rayon::current_num_threads())).max(1);
    let passes = open.par_chunks_mut(task_len).with_max_len(1).map(|courses| {
        let mut products = 0;
        let mut worker = Worker {
            call,
            prover,
            loaded: LoadedTargets::new(design, call.problem.loss.likelihood(), call.targets, len),
            products: Panel::zeros(design.columns(), len),
            weighted: Panel::zeros(0, 0),
            picked: Vec::new(),
        };
        let mut descent = TargetDescent::new(prover, call.settings.max_iterations);
        for chunk in courses.chunks_mut(len).take_while(|_| call.watch.look().is_ok()) {
            worker.load(chunk);
            products += u64::from(design.gram.is_some());
            worker.follow(&mut descent, chunk);
        }
        products + descent.pass().count
    });
    passes.sum()
}

impl Worker<'_> {
    fn load(&mut self, chunk: &[&mut impl Course]) {
        self.picked.clear();
        self.picked.extend(chunk.iter().map(|course| course.target()));
        let span = self.picked[0]..self.picked[chunk.len() - 1] + 1;
        self.loaded.load(&if span.len() == chunk.len() {
            Pick::Range(span)
        } else {
            Pick::List(&self.picked)
        });
        let design = self.prover.design;
        if design.gram.is_some() {
            TargetPass::products(
                design,
                self.loaded.responses(),
                chunk.len(),
                &mut self.weighted,
                &mut self.products,
            );
        }
    }

    fn follow(&self, descent: &mut TargetDescent, chunk: &mut [&mut impl Course]) {
        let design = self.prover.design;
        let watch = &self.call.watch;
        let fits_between_looks = (BETWEEN_LOOKS / (design.rows * design.columns().pow(2))).max(1);
        let is_free = self.call.problem.is_unpenalised() && !self.call.targets.has_lambdas();
        let loose_columns = if is_free && !design.sums_to_one() { design.columns() } else { 0 };
        let mut fits = 0;
        let mut worst_gap = 0.0f64;
        'targets: for (place, course) in chunk.iter_mut().enumerate() {
            let target = self.loaded.target(place);
            // Only a separate fit finds the solution of least norm, and says that there are others.
            if loose_columns > 0 && target.counted_rows() < loose_columns {
                continue;
            }
            descent.restart();
            while let Some(strength) = course.next().filter(|_| target.tally.is_ordinary()) {
                let Some(found) = self.fit(descent, &target, place, strength, &mut **course) else { break };
                worst_gap = worst_gap.max(found.gap());
                fits += 1;
                if fits % fits_between_looks == 0 && watch.look().is_err() {
                    break 'targets;
                }
            }
        }
        let finished = chunk.iter().filter(|course| course.next().is_none()).count();
        self.call.report(finished, worst_gap);
    }

    /// Hands the course its next fit. Returns the proof, if that certifies it.
    fn fit(
        &self,
        descent: &mut TargetDescent,
        target: &Target,
        place: usize,
        strength: Strength,
        course: &mut impl Course,
    ) -> Option<Proof> {
        let Call { problem, settings, .. } = self.call;
        let (proof, scale) = if let Loss::ScaledHuber { scale: kind, k } = problem.loss {
            let estimator = Estimator { kind, k };
            let (proof, scale) =
                estimate_for_target(descent, target, problem, estimator, strength, settings.tolerance);
            (proof, Some(scale))
        } else {
            let objective = TargetObjective { loss: problem.loss.fidelity(), strength, joint: None };
            (descent.solve(target, self.products.column(place), objective), None)
        };
        let unproved = if descent.iterations >= settings.max_iterations {
            Status::IterationLimit
        } else {
            Status::Stalled
        };
        let status = certificate::status(&proof, problem.loss, settings.tolerance, unproved);
        let pass = descent.pass();
        let delta =
            if scale == Some(0.0) { f64::INFINITY } else { problem.loss.delta() * scale.unwrap_or(1.0) };
        course.take(Found {
            status,
            proof,
            entries: pass.entries(),
            intercept: self.prover.design.intercept(pass.entries(), target.tally.shift).0,
            scale,
            iterations: descent.iterations,
            tally: target.tally,
            outliers: &Residuals { t: pass.residuals(), weights: target.weights, delta },
            gradient: Some(pass.gradient()),
        });
        (status == Status::Optimal).then_some(proof)
    }
}

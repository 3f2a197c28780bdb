//! A fit of its own for each target that the descent does not take, or does not certify.

use rayon::prelude::*;

use super::course::Course;
use super::fits::Slot;
use super::route::Call;
use crate::error::{Error, Result};
use crate::fit::{Fit, Status};
use crate::model::fitter::GPU_FAILED;
use crate::model::prepared::Prepared;
use crate::model::solver::Solver;
use crate::problem::Problem;
use crate::settings::Settings;

/// With no more entries in A, one fit cannot use the threads, so each thread takes targets of its own.
const SMALL: usize = 1 << 17;
/// Targets whose responses are copied at a time, where they share a factor.
const GROUP: usize = 16;

/// What some separate fits have spent and said.
pub(super) struct Ledger {
    pub account: Fit,
    pub remarks: Vec<(usize, String)>,
}

/// How a call's separate fits are made.
pub(super) struct Separate<'s> {
    pub call: &'s Call<'s>,
    pub solver: Solver,
    /// They stop when the call's watch does.
    pub settings: Settings,
}

impl<'s> Separate<'s> {
    /// Runs `work` on chunks of the `items`, on all threads if that is quicker, and charges the call.
    pub fn run<T: Send>(
        call: &mut Call,
        items: &mut [T],
        work: impl Fn(&Separate, &mut [T], &mut Ledger) -> Result<()> + Sync,
    ) -> Result<()> {
        let settings = call.watch.within(call.settings);
        // The descent's stragglers are finished on the host, as a polish is.
        let solver = if call.backend.is_some() { Solver::cpu() } else { call.solver.clone() };
        let is_on_host =
            solver.backend_that(|_| false).device().is_none() && call.problem.a.holder().is_none();
        let is_small = is_on_host && call.problem.a.entries() <= SMALL;
        let tasks = if is_small { 16 * rayon::current_num_threads() } else { 1 };
        let separate = Separate { call, solver, settings };
        let of_chunk = |chunk: &mut [T]| {
            let mut ledger = Ledger { account: Fit::blank(), remarks: Vec::new() };
            work(&separate, chunk, &mut ledger).map(|()| ledger)
        };
        let len = items.len().div_ceil(tasks).max(1);
        let ledgers: Vec<Result<Ledger>> = items.par_chunks_mut(len).with_max_len(1).map(of_chunk).collect();
        for ledger in ledgers {
            let Ledger { account, remarks } = ledger?;
            call.account.add_work(account.work, account.stages);
            call.account.device = call.account.device.take().or(account.device);
            call.account.notes.extend(account.notes.into_iter().take(1));
            call.remarks.extend(remarks);
        }
        Ok(())
    }

    /// A target's own problem, unless none of its rows has any weight.
    pub fn problem_of(&self, target: usize) -> Result<Option<Problem<'s>>> {
        let Call { problem, targets, .. } = self.call;
        let (b, weights) = targets.rows_of(problem, target)?;
        if weights.iter().all(|&weight| weight == 0.0) {
            return Ok(None);
        }
        targets.problem_of(problem, target, b, weights).map(Some).map_err(|error| of_target(error, target))
    }

    fn fit_chunk(&self, slots: &mut [&mut Slot], ledger: &mut Ledger) -> Result<()> {
        let call = self.call;
        let mut prepared: Option<Prepared> = None;
        let are_alike =
            call.targets.are_alike() && slots.iter().all(|slot| slot.strength == slots[0].strength);
        for group in slots.chunks_mut(if are_alike { GROUP } else { 1 }) {
            let mut problems = Vec::new();
            for slot in group.iter_mut() {
                if call.watch.look().is_err() {
                    return Ok(());
                }
                let Some(problem) = self.problem_of(slot.target)? else {
                    slot.take_no_data();
                    continue;
                };
                let mut counted =
                    (0..problem.b.len()).filter(|&i| problem.weight(i) > 0.0).map(|i| problem.b[i]);
                let first = counted.next();
                slot.outcome.is_constant = counted.all(|b| Some(b) == first);
                slot.outcome.total_weight = problem.total_weight();
                problems.push(problem.at_lambda(slot.strength.lambda));
            }
            if call.targets.sums_to_one {
                continue;
            }
            let fits = match &problems[..] {
                [] => continue,
                [only] => vec![
                    self.solver
                        .solve(only, &self.settings)
                        .map_err(|error| of_target(error, group[0].target))?,
                ],
                [first, ..] => {
                    let prepared = match &mut prepared {
                        Some(prepared) => prepared,
                        None => prepared.insert(self.solver.prepare(first, &self.settings)?),
                    };
                    prepared.solve_each(&Vec::from_iter(problems.iter().map(|problem| &problem.b[..])))?
                }
            };
            self.record(group, fits, ledger);
        }
        Ok(())
    }

    fn record(&self, slots: &mut [&mut Slot], fits: Vec<Fit>, ledger: &mut Ledger) {
        let mut last_stages = None;
        for (slot, mut fit) in slots.iter_mut().zip(fits) {
            // Fits that iterated together all report the work of their group.
            if last_stages.replace(fit.stages) != Some(fit.stages) {
                ledger.account.add_work(fit.work, fit.stages);
            }
            if fit.status == Status::Cancelled {
                fit.status = self.call.watch.stop().unwrap_or(fit.status);
                fit.notes.clear();
            }
            slot.take_separate(&fit);
            self.call.report(1, fit.gap);
            ledger.account.device = fit.device.or(ledger.account.device.take());
            for note in fit.notes {
                if note.starts_with(GPU_FAILED) {
                    ledger.account.notes.push(note);
                } else {
                    ledger.remarks.push((slot.target, note));
                }
            }
        }
    }
}

/// Says which target an error of range is about.
pub(super) fn of_target(error: Error, target: usize) -> Error {
    match error {
        Error::Range(what) => Error::Range(format!("in target {target} (counting from 0), {what}")),
        other => other,
    }
}

/// Fills the slots that have no certificate yet. Under a constraint on the sum it only checks their rows.
pub(super) fn finish(slots: &mut [Slot], call: &mut Call) -> Result<()> {
    let mut open: Vec<&mut Slot> = slots.iter_mut().filter(|slot| slot.next().is_some()).collect();
    if let Some(stop) = call.watch.stop() {
        open.iter_mut().for_each(|slot| slot.outcome.status = Some(stop));
        return Ok(());
    }
    call.separate += if call.targets.sums_to_one { 0 } else { open.len() };
    Separate::run(call, &mut open, |separate, slots, ledger| separate.fit_chunk(slots, ledger))
}

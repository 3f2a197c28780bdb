//! The driver: follows plans in turn, a round at a time, until every problem of a batch is certified.

use super::admm::{Goal, Outcome};
use super::batch::{Batch, Standing};
use super::method::on_rows::{RowBatch, RowMethod, RowPlan, RowSolver, averaging, band, newton};
use super::method::{Plan, Rounds, Start};
use super::run::Run;
use super::subsets;
use crate::error::Result;
use crate::linear::Accuracy;
use crate::rows::Rows;
use crate::watch::Halt;

/// A plan has stalled after so many rounds in a row that lower neither the objective nor, by this factor, the gap.
const GAP_GAIN: f64 = 0.9;

pub(super) async fn drive(plans: &[Plan], batch: &mut Batch<'_, '_>, run: &mut Run<'_>) -> Result<(), Halt> {
    for plan in plans {
        let mut schedule = Schedule::new(plan, batch.lanes[0].tolerance);
        loop {
            if batch.is_done() || !run.proceeds() {
                return Ok(());
            }
            run.follow(plan.to_string());
            run.watch.allow(plan.budget);
            let outcome = round(plan, schedule.goal(run), batch, run).await;
            run.watch.allow(None);
            let outcome = match outcome {
                // The plan has spent its budget, and the next takes over.
                Err(Halt::Stopped) if plan.budget.is_some() && run.watch.stop().is_none() => break,
                outcome => outcome?,
            };
            log::debug!(
                "{plan}: {} iterations, objective {:.12e}, gap {:.1e}",
                run.iterations,
                batch.lanes[0].best.objective,
                run.gap
            );
            if !schedule.goes_on(outcome, batch.standing()) {
                break;
            }
        }
    }
    Ok(())
}

/// The same for rows that are only read by passes, where no backend iterates and so a plan has one round.
pub(crate) async fn drive_on_rows<'a>(
    plans: &[RowPlan],
    batch: &mut RowBatch<'a>,
    solver: &mut RowSolver<'a, impl Rows>,
) -> Result<()> {
    for plan in plans {
        match plan.method {
            RowMethod::Newton => newton::run(solver, batch).await?,
            RowMethod::Averaging => averaging::run(solver, batch).await?,
            RowMethod::Band => band::run(solver, batch).await?,
        }
        log::debug!("{:?} on rows: {} passes, gap {:.1e}", plan.method, solver.reader.passes, batch.gap());
        // The first plan runs even after a stop, so that each fit has its objective.
        if batch.gap() <= solver.settings.tolerance || !solver.proceeds(batch.gap()) {
            break;
        }
    }
    Ok(())
}

async fn round(
    plan: &Plan,
    goal: Goal,
    batch: &mut Batch<'_, '_>,
    run: &mut Run<'_>,
) -> Result<Outcome, Halt> {
    // In f32 on the backend, for a step from the latest point: so each round re-centres, and gains digits.
    let outcome = match plan.start {
        Start::Here => Outcome::Unconverged,
        Start::Admm(variant, handover) => batch.iterate(variant, handover, goal, run).await?,
        Start::Subsets => {
            batch.find_null_space(Accuracy::Quick, run)?;
            subsets::iterate(&mut batch.lanes[0], run).await?
        }
    };
    // In f64 on the host. Whatever either step finds is certified before it is kept.
    if outcome != Outcome::Abandoned {
        plan.method.run(batch, run)?;
    }
    Ok(outcome)
}

/// How long each round of a plan's ADMM runs, and when further rounds are of no use.
struct Schedule {
    rounds: Rounds,
    tolerance: f64,
    goal: Goal,
    done: usize,
    /// The lowest objective and gap so far, and the rounds since either fell.
    record: Standing,
    idle: usize,
}

impl Schedule {
    fn new(plan: &Plan, tolerance: f64) -> Self {
        let record = Standing { objective: f64::INFINITY, gap: f64::INFINITY };
        Schedule { rounds: plan.rounds, tolerance, goal: plan.goal, done: 0, record, idle: 0 }
    }

    /// Half of a small iteration limit is kept for the finish.
    fn goal(&self, run: &Run) -> Goal {
        let most = if run.settings.polish { run.remaining().div_ceil(2) } else { usize::MAX };
        Goal { iterations: self.goal.iterations.min(most), ..self.goal }
    }

    /// Takes account of a round, and says whether another should follow.
    fn goes_on(&mut self, outcome: Outcome, now: Standing) -> bool {
        let objective_fell = now.objective < self.record.objective * (1.0 - self.tolerance);
        let gap_fell = now.gap < GAP_GAIN * self.record.gap;
        self.idle = if objective_fell || gap_fell { 0 } else { self.idle + 1 };
        self.record.objective = self.record.objective.min(now.objective);
        self.record.gap = self.record.gap.min(now.gap);
        self.goal = self.goal.after(outcome);
        self.done += 1;
        match self.rounds {
            Rounds::AtMost(most) => self.done < most,
            Rounds::WhileConverging(most) => self.done < most && outcome != Outcome::Unconverged,
            Rounds::UntilIdle(patience) => self.idle < patience,
        }
    }
}

//! Solves a [`Form`]: iterate in f32, polish and certify in f64, re-centre, and go on.

mod admm;
mod certify;
mod lane;
mod normal;
mod polish;
mod rank;
mod repair;
mod run;
mod screen;
mod snap;
mod state;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use lane::Lane;
pub(crate) use normal::{Gram, dense, suits_dense};
pub(crate) use polish::is_cheap;
pub(crate) use run::Run;
pub(crate) use state::{Point, State};

use crate::error::Result;
use crate::problem::{Form, Null};
use admm::{Admm, Goal, Purpose};
use polish::{polish, recovery};

/// A round's iterations: enough to find most of an active set. Each round may take twice as many as the last.
const FIRST_ROUND: usize = 60;
/// Basis pursuit tries a recovery after each of these runs, which end before its smallest coefficients show.
const RECOVERY_RUNS: [usize; 2] = [40, 80];
/// Without a recovery it iterates longer, since the polish pays a pass for each batch of columns that it must add.
const PURSUIT_ROUND: usize = 120;
/// A banded polish needs no start, so ADMM only runs briefly.
const BANDED_ROUND: usize = 10;
const LONGEST_ROUND: usize = 1000;
/// The squared residual, relative to the objective, at which an active set is worth polishing.
const POLISH_RESIDUAL: f64 = 1e-8;
/// The same for a loss with a kink, where ADMM's last digits come slowly and the polish needs only nearby rows.
const KINKED_RESIDUAL: f64 = 1e-5;
/// Without a polish, ADMM aims this far below the tolerance, since its residuals only estimate the gap.
const GAP_MARGIN: f64 = 2e-2;
/// If a round divides the objective by more than this, its goal was set on the wrong scale.
const FAR: f64 = 10.0;
/// Rounds in a row that improve neither the objective nor the gap, before the solve is called stalled.
const PATIENCE: usize = 4;

/// What one solve leaves for the next on the same matrices: the engine with its factor, and the null space.
#[derive(Default)]
pub(crate) struct Session<'a> {
    admm: Option<Admm<'a>>,
    null: Option<Option<Arc<Null>>>,
    rank: Option<Option<usize>>,
}

/// Problems that share their matrices, on their way to being solved.
struct Batch<'b, 'a> {
    forms: &'b mut [Form<'a>],
    lanes: Vec<Lane>,
    /// The Gram matrix of a squared loss, if the caller has it in f64.
    gram: Option<&'b Gram>,
    tolerance: f64,
    warm: bool,
    banded: bool,
}

impl<'a> Batch<'_, 'a> {
    fn unfinished(&mut self) -> impl Iterator<Item = (&Form<'a>, &mut Lane)> {
        self.forms.iter().zip(&mut self.lanes).filter(|(_, lane)| !lane.is_done())
    }

    fn is_done(&self) -> bool {
        self.lanes.iter().all(Lane::is_done)
    }

    fn states(&self) -> Vec<&State> {
        self.lanes.iter().map(|lane| &*lane.current).collect()
    }

    fn follow(&mut self, points: Vec<Point>, run: &mut Run) {
        for ((form, lane), point) in self.forms.iter().zip(&mut self.lanes).zip(points) {
            if !lane.is_done() {
                lane.follow(form, State::new(form, point));
            }
        }
        run.lap(|stages| &mut stages.certify);
    }

    fn certify(&mut self, run: &mut Run) {
        for (form, lane) in self.unfinished() {
            lane.offer(form, lane.current.clone(), run);
        }
    }

    fn polish(&mut self, admm: Option<&Admm>, careful: bool, run: &mut Run) {
        if !can_polish(&self.forms[0]) {
            return;
        }
        let gram = self.gram.or(admm.and_then(Admm::gram));
        for (form, lane) in self.unfinished() {
            if run.proceed() {
                polish(form, lane, gram, careful, run);
            }
        }
    }
}

impl<'a> Session<'a> {
    /// Solves problems that differ only in b, together. A start, if given, should be near the solution.
    pub async fn solve(
        &mut self,
        forms: &mut [Form<'a>],
        starts: Vec<Option<Point>>,
        gram: Option<&Gram>,
        tolerance: f64,
        run: &mut Run<'_>,
    ) -> Result<Vec<Lane>> {
        let (form, polishes) = (&forms[0], run.settings.polish);
        let (warm, banded) =
            (starts.iter().all(Option::is_some), normal::is_banded(form.blocks.iter().map(|block| &block.k)));
        let screens = polishes && !run.settings.history && forms.len() == 1 && screen::applies(form);
        // On the CPU, ADMM has nothing to add to a good active set or to a banded factor.
        let on_host = polishes && run.backend.device().is_none() && !run.settings.history;
        let polish_first = on_host && (banded || (warm && (is_cheap(form) || !form.is_smooth())));
        let begin = |(form, start): (&Form, Option<Point>)| {
            let mut point = start.unwrap_or_else(|| Point::origin(form));
            if screens || (form.is_squared() && !warm) {
                point.y[0].clear();
            }
            Lane::new(form, State::new(form, point), tolerance, warm && run.keeps_start)
        };
        let lanes = forms.iter().zip(starts).map(begin).collect();
        let mut batch = Batch { forms, lanes, gram, tolerance, warm, banded };
        run.lap(|stages| &mut stages.prepare);

        if polish_first {
            self.find_null(batch.forms);
            batch.polish(self.admm.as_ref(), false, run);
        }
        if screens && !batch.is_done() && screen::screen(&batch.forms[0], &mut batch.lanes[0], run).await? {
            self.find_null(batch.forms);
            batch.polish(None, false, run);
        }
        if !batch.is_done() && run.proceed() {
            let mut admm = match self.admm.take().filter(|admm| admm.lanes == batch.lanes.len()) {
                Some(mut admm) => admm.update(&batch.forms[0], run).map(|()| admm)?,
                None => Admm::new(
                    &batch.forms[0],
                    &batch.lanes[0].current,
                    Purpose::Whole { lanes: batch.lanes.len() },
                    run,
                )?,
            };
            if admm.shows_full_rank() {
                self.null.get_or_insert(None);
            }
            self.find_null(batch.forms);
            if polishes && recovery::applies(&batch.forms[0]) && !is_cheap(&batch.forms[0]) {
                recover(&mut admm, &mut batch, run).await?;
            }
            if !batch.is_done() && run.proceed() {
                rounds(&mut admm, &mut batch, run).await?;
            }
            self.admm = Some(admm);
        }
        self.find_null(batch.forms);
        batch.unfinished().for_each(|(form, lane)| lane.conclude(form, run));
        Ok(batch.lanes)
    }

    fn find_null(&mut self, forms: &mut [Form]) {
        let null = self.null.get_or_insert_with(|| rank::null_space(&forms[0]).map(Arc::new));
        forms.iter_mut().for_each(|form| form.null = null.clone());
    }

    /// The rank to warn of, for a form that has been solved.
    pub fn deficient_rank(&mut self, form: &Form) -> Option<usize> {
        *self.rank.get_or_insert_with(|| rank::deficient_rank(form))
    }
}

/// The polish would wander in a null space that is too large to have been found. ADMM's dual splitting cannot.
fn can_polish(form: &Form) -> bool {
    form.blocks.len() > 1
        || form.columns() <= form.rows()
        || form.null.is_some()
        || form.ridge.iter().any(|&ridge| ridge > 0.0)
}

/// Iterates on basis pursuit for just as long as the recovery of a sparse solution needs.
async fn recover(admm: &mut Admm<'_>, batch: &mut Batch<'_, '_>, run: &mut Run<'_>) -> Result<()> {
    for iterations in RECOVERY_RUNS {
        if batch.is_done() || !run.proceed() {
            break;
        }
        let goal =
            Goal { residual: POLISH_RESIDUAL, iterations: iterations.min(run.remaining().div_ceil(2)) };
        let (points, _) = admm.run(batch.forms, &batch.states(), goal, run).await?;
        batch.follow(points, run);
        batch.unfinished().for_each(|(form, lane)| recovery::recover(form, lane, run));
    }
    Ok(())
}

/// Alternates runs of ADMM with the certificate and the polish, re-centring on the latest point each time.
async fn rounds(admm: &mut Admm<'_>, batch: &mut Batch<'_, '_>, run: &mut Run<'_>) -> Result<()> {
    if !batch.warm && admm.can_open(&batch.forms[0]) {
        let points = admm.open(batch.forms, &batch.states(), run).await?;
        batch.follow(points, run);
    }
    let (cheap, smooth, polishes) = (
        is_cheap(&batch.forms[0]),
        batch.forms[0].is_smooth(),
        run.settings.polish && can_polish(&batch.forms[0]),
    );
    let residual = if !polishes || (smooth && !cheap) {
        GAP_MARGIN * batch.tolerance
    } else if batch.forms[0].loss.is_some_and(|loss| loss.gamma == 0.0) {
        KINKED_RESIDUAL
    } else {
        POLISH_RESIDUAL
    };
    let mut goal = Goal {
        residual,
        iterations: if batch.banded && polishes {
            BANDED_ROUND
        } else if batch.forms[0].loss.is_none() && !cheap {
            PURSUIT_ROUND
        } else {
            FIRST_ROUND
        },
    };
    let (mut polished, mut idle, mut record) = (0, 0, [f64::INFINITY; 2]);
    for round in 0.. {
        // Half of a small iteration limit is kept for the polish.
        let iterations = goal.iterations.min(if polishes { run.remaining().div_ceil(2) } else { usize::MAX });
        let before = batch.lanes[0].current.size;
        let (points, converged) =
            admm.run(batch.forms, &batch.states(), Goal { iterations, ..goal }, run).await?;
        batch.follow(points, run);

        // A large problem is left to ADMM for as long as that converges quickly.
        let far = batch.lanes[0].current.size < before / FAR;
        let admm_suffices = converged && round < 3 && (smooth || (far && admm.gram().is_none()));
        let polishing = polishes && (cheap || !admm_suffices);
        // A point that is about to be polished anyway would only pass by luck.
        if !polishing || (round > 0 && !cheap) {
            batch.certify(run);
        }
        if polishing {
            batch.polish(Some(admm), polished > 0, run);
            polished += 1;
        }

        let now = batch
            .unfinished()
            .fold([0.0; 2], |sum, (_, lane)| [sum[0] + lane.best.size, sum[1] + lane.certificate.gap]);
        log::debug!(
            "round {round}: {} iterations, objective {:.12e}, gap {:.1e}",
            run.iterations,
            batch.lanes[0].best.objective,
            run.gap
        );
        idle = if now[0] < record[0] * (1.0 - batch.tolerance) || now[1] < 0.9 * record[1] {
            0
        } else {
            idle + 1
        };
        record = [record[0].min(now[0]), record[1].min(now[1])];
        let stalled = idle >= if polishes { PATIENCE } else { 3 * PATIENCE };
        if batch.is_done() || stalled || polished >= run.rounds || !run.proceed() {
            break;
        }
        goal.iterations = (2 * goal.iterations).min(LONGEST_ROUND);
        goal.residual *= if converged && !far { 1e-2 } else { 1.0 };
    }
    Ok(())
}

//! ADMM with no finish. With no active set to find, it converges linearly and is cheaper than one factor in f64.

use super::facts::Facts;
use super::plan::{Method, Plan, Rank, Rounds, Start};
use crate::cost;
use crate::linear::Accuracy;
use crate::solver::admm::Goal;
use crate::solver::batch::{Batch, Handover};
use crate::solver::run::Run;
use crate::watch::Stoppable;

/// Each round gains the digits of f32, so a smooth problem needs no more.
const ROUNDS: usize = 3;
/// Rounds in a row without progress. ADMM does not descend, so it is given more than a finish is.
const PATIENCE: usize = 12;

/// Whether the first plan for a problem with no penalty is this one.
pub(super) fn applies(facts: &Facts) -> bool {
    let form = facts.form;
    // The host's Newton steps on a likelihood need no start.
    let is_left_to_newton = form.outcomes().is_some() && facts.may_leave_admm();
    form.is_smooth() && !form.is_small() && !facts.is_banded() && !is_left_to_newton
}

pub(crate) fn plans(facts: &Facts) -> Vec<Plan> {
    let form = facts.form;
    if applies(facts) {
        let start = Start::Admm(facts.admm, Handover::Certified);
        return vec![Plan { start, rounds: Rounds::WhileConverging(ROUNDS), ..until_stalled(facts) }];
    }
    // The polish of a wide ridge is a factor over the rows, which fills in even if they are sparse.
    let is_sparse_ridge = form.is_wide_ridge() && form.has_kinked_loss() && form.data.k.is_sparse();
    if is_sparse_ridge && facts.may_leave_admm() && cost::cholesky(form.rows()) > facts.admm_cost {
        return vec![until_stalled(facts)];
    }
    Vec::new()
}

pub(crate) fn until_stalled(facts: &Facts) -> Plan {
    Plan {
        start: Start::Admm(facts.sturdy_admm, Handover::Certified),
        goal: Goal::without_a_finish(facts.form, facts.request.tolerance),
        rounds: Rounds::UntilIdle(PATIENCE),
        ..facts.plan(NoFinish, Rank::Usual, facts.admm_cost)
    }
}

struct NoFinish;

impl Method for NoFinish {
    fn name(&self) -> &'static str {
        ""
    }

    fn run(&self, batch: &mut Batch, run: &mut Run) -> Stoppable<()> {
        batch.find_null_space(Accuracy::Quick, run)
    }
}

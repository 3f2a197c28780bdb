//! What a method may know when it proposes plans, and the plans that most of them build on.

use std::sync::Arc;

use super::plan::{Method, Plan, Rank, Rounds, Start};
use crate::cost;
use crate::error::Result;
use crate::solver::admm::{Goal, Variant, Workload, cheapest_variant};
use crate::solver::batch::Handover;
use crate::solver::form::Form;
use crate::solver::request::{Origin, Request};
use crate::solver::run::PlanContext;
use crate::solver::state::State;
use crate::solver::subsets;
use crate::solver::working_set::working_set_cost;

/// A shortcut whose cost cannot be foreseen usually costs this share of ADMM.
const USUAL_SHARE: f64 = 0.1;
/// It may spend this many times what ADMM is expected to.
const BUDGET: f64 = 3.0;
/// From this many nominal seconds on, a factor on the host is worth conjugate gradients on a device.
const LARGE_FACTOR: f64 = 0.02;
/// From this many on, a finish is worth a longer run on a device.
const LARGE_FINISH: f64 = 0.01;
/// Such a run aims at this share of the residual, under a loss with a kink.
const DEVICE_RESIDUAL: f64 = 0.03;

pub(crate) struct Facts<'f, 'a> {
    pub form: &'f Form<'a>,
    pub start: &'f State,
    /// The problems that are solved together.
    pub lanes: usize,
    pub origin: Origin,
    pub request: Request,
    pub context: PlanContext<'f>,
    /// The variant of ADMM that is cheapest if the backend is as fast as the host, and what it then costs.
    pub sturdy_admm: Variant,
    pub admm_cost: f64,
    /// The one to try first, which counts on a device's speed.
    pub admm: Variant,
    /// What ADMM on subsets of the columns costs, if it applies and is the cheaper.
    pub subsets_cost: Option<f64>,
}

impl<'f, 'a> Facts<'f, 'a> {
    pub fn new(
        form: &'f Form<'a>,
        start: &'f State,
        lanes: usize,
        origin: Origin,
        request: Request,
        context: PlanContext<'f>,
    ) -> Result<Self> {
        let is_easy = form.is_smooth() && form.data.k.is_sparse();
        let workload = if is_easy { Workload::SPARSE_AND_SMOOTH } else { Workload::WHOLE };
        let (sturdy_admm, admm_cost) = cheapest_variant(form, workload, context)?;
        let mut admm = sturdy_admm;
        if let Some(rates) = context.device
            && cost::cholesky(form.rows().min(form.columns())) > LARGE_FACTOR
        {
            admm = cheapest_variant(form, Workload { backend_share: rates.share(), ..workload }, context)?.0;
        }
        // A small problem is polished to rounding, which subsets could certify their way past.
        let mut subsets_cost = None;
        if lanes == 1 && !form.is_small() {
            subsets_cost = subsets::cost(form, start, context).filter(|&cost| cost < admm_cost);
        }
        Ok(Facts { form, start, lanes, origin, request, context, sturdy_admm, admm_cost, admm, subsets_cost })
    }

    /// Whether a method of the host's own may take ADMM's place.
    pub fn may_leave_admm(&self) -> bool {
        self.lanes == 1 && self.context.may_leave_admm(self.form)
    }

    /// Whether the start already has the active set that ADMM is there to find, and the backend need not iterate.
    pub fn is_warm(&self) -> bool {
        match self.origin {
            Origin::Zero => false,
            Origin::Given | Origin::Neighbour => !self.context.is_on_device(),
            Origin::Estimate => true,
        }
    }

    /// Whether a banded factor serves a finish, which then needs no start and costs about as much as an iteration.
    pub fn is_banded(&self) -> bool {
        self.form.is_banded() && self.form.outcomes().is_none()
    }

    /// The cost of so many passes over A.
    pub fn passes(&self, count: f64) -> f64 {
        count * self.form.data.k.shape().pass()
    }

    /// Of a method that gathers the columns which it expects to need, and forms their Gram matrix at this share of its
    /// cost in f64.
    pub fn working_set_cost(&self, share: f64) -> f64 {
        working_set_cost(self.form, self.start, share)
    }

    /// One round of a method, from the point as it is.
    pub fn plan(&self, method: impl Method + 'static, rank: Rank, cost: f64) -> Plan {
        Plan {
            start: Start::Here,
            goal: Goal::before_a_finish(self.form, self.subsets_cost.is_some()),
            method: Arc::new(method),
            rounds: Rounds::AtMost(1),
            rank,
            cost,
            budget: None,
        }
    }

    /// The same for a method that is usually far quicker than ADMM, and gives way to it if not.
    pub fn shortcut(&self, method: impl Method + 'static) -> Plan {
        Plan {
            budget: Some(BUDGET * (self.admm_cost + cost::NEGLIGIBLE)),
            ..self.plan(method, Rank::Shortcut, USUAL_SHARE * self.admm_cost)
        }
    }

    /// One round of ADMM and then a finish, which has this cost of its own.
    pub fn finish(&self, method: impl Method + 'static, cost: f64) -> Plan {
        let plan = self.plan(method, Rank::Usual, self.admm_cost + cost);
        Plan {
            start: Start::Admm(self.admm, Handover::Settled),
            goal: self.sparing_the_host(plan.goal),
            ..plan
        }
    }

    /// ADMM on subsets and then a finish, if that is cheaper than on the whole.
    pub fn after_subsets(&self, method: impl Method + 'static) -> Option<Plan> {
        // It gathers at least the columns that a finish from a warm start would.
        let cost = self.subsets_cost?.max(self.working_set_cost(1.0)).min(self.admm_cost);
        Some(Plan { start: Start::Subsets, ..self.plan(method, Rank::Shortcut, cost) })
    }

    /// A single run, for a method that needs little or nothing from it.
    pub fn brief_admm(&self) -> Start {
        Start::Admm(self.admm, Handover::Point)
    }

    pub fn has_large_finish(&self) -> bool {
        let m = self.form.rows() as f64;
        let n = self.form.columns() as f64;
        m * n * m.min(n) * cost::FLOP > LARGE_FINISH
    }

    /// Before a large finish, a device goes well beyond the point where the host could take over.
    pub fn sparing_the_host(&self, goal: Goal) -> Goal {
        let Some(rates) = self.context.device.filter(|_| self.has_large_finish() && !self.form.is_banded())
        else {
            return goal;
        };
        let share = if self.form.has_kinked_loss() { DEVICE_RESIDUAL } else { 1.0 };
        Goal { residual: share * goal.residual, iterations: rates.extra_iterations() * goal.iterations }
    }
}

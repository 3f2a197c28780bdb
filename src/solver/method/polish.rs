//! The polish, which finishes most problems. ADMM has settled which piece most rows and columns lie on. The others make a
//! [reduced problem](crate::solver::reduced), which is solved exactly. One pass over the data then either certifies
//! the result or shows what to add.

use std::sync::Arc;

use super::admm_alone;
use super::facts::Facts;
use super::plan::{Method, Plan, Rank, Rounds, Start};
use crate::cost;
use crate::linear::Accuracy;
use crate::problem::Fidelity;
use crate::solver::admm::{Gram, Outcome};
use crate::solver::batch::{Batch, Handover};
use crate::solver::incumbent::Incumbent;
use crate::solver::point::Point;
use crate::solver::reduced::{Reduced, widest_band};
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::solver::working_set::WorkingSet;
use crate::watch::Stoppable;

/// A polish of every row costs about so many Gram matrices, one for each step of the interior-point method.
const GRAMS: f64 = 60.0;
/// Rounding the coefficients may cost this share of the tolerance before a finish in f64 is not worth trying.
const ROUNDING_SHARE: f64 = 0.01;
/// A careful round seldom succeeds where a quick one has failed, so it is priced at no fewer nominal seconds than this.
const CAREFUL_COST: f64 = 0.2;
/// Solves of a reduced problem, each followed by a pass over the data.
const SOLVES: usize = 12;
/// A working set that gives no solution is widened by this factor, up to the second.
const WIDENING: usize = 4;
const WIDEST: usize = 64;
/// The share of the tolerance that may be spent on sparing the dual point a repair.
const BALANCING_SHARE: f64 = 0.2;
/// The share of it that a careful polish may spend on putting x on its kinks.
const KINK_SHARE: f64 = 1e-3;
/// A gap below this is rounding.
const EXACT_GAP: f64 = 1e-12;

#[derive(Clone, Copy)]
pub(crate) enum Polish {
    Quick,
    /// For as long as the working set has at most so many rows.
    Narrow(usize),
    /// Without short cuts.
    Careful,
}

pub(crate) fn plans(facts: &Facts) -> Vec<Plan> {
    let form = facts.form;
    if form.outcomes().is_some() {
        return Vec::new();
    }
    let careful = careful(facts);
    let mut plans = vec![Plan { rank: Rank::LastResort, rounds: Rounds::UNTIL_STALLED, ..careful.clone() }];
    if facts.is_banded() {
        if form.rounding_share() <= ROUNDING_SHARE * facts.context.settings.tolerance {
            plans.push(facts.plan(Polish::Quick, Rank::Usual, facts.passes(GRAMS)));
        }
        return plans;
    }
    plans.extend(without_a_start(facts));
    plans.extend(facts.after_subsets(Polish::Quick));
    plans.push(after_admm(facts));
    plans.push(careful);
    plans
}

fn whole_cost(facts: &Facts) -> f64 {
    GRAMS * facts.form.data.k.shape().gram()
}

fn without_a_start(facts: &Facts) -> Option<Plan> {
    let form = facts.form;
    let is_sparse = form.data.k.is_sparse();
    // The interior-point method takes every row of a sparse matrix, and about as many steps from any start.
    let needs_no_start = facts.may_leave_admm() && form.has_kinked_loss() && is_sparse && !form.has_penalty();
    // A wide ridge is one factor over the rows, which ADMM would need as well.
    let is_one_factor = facts.may_leave_admm() && form.is_wide_ridge() && form.is_squared() && !is_sparse;
    let has_start = facts.is_warm() && (form.is_small() || !form.is_smooth() || is_one_factor);
    if !(needs_no_start || has_start) {
        return None;
    }
    let cost = if needs_no_start && form.is_wide_ridge() {
        cost::cholesky(form.rows())
    } else {
        facts.working_set_cost(1.0).min(facts.admm_cost)
    };
    // A start may be far off, so a tall fit stops at the rows that would cost more than ADMM.
    let mut polish = Polish::Quick;
    if form.is_tall_and_kinked() {
        let affordable = form.rows() as f64 * facts.admm_cost / whole_cost(facts);
        polish = Polish::Narrow(widest_band(form.columns()).max(affordable as usize));
    }
    Some(facts.plan(polish, Rank::Shortcut, cost))
}

fn after_admm(facts: &Facts) -> Plan {
    let form = facts.form;
    let plan = facts.finish(Polish::Quick, whole_cost(facts));
    if admm_alone::applies(facts) {
        Plan { start: Start::Here, ..plan }
    } else if form.objective.fidelity == Fidelity::Equality {
        // It follows a sparse recovery, which may have failed for the sake of conjugate gradients.
        Plan { start: Start::Admm(facts.sturdy_admm, Handover::Settled), ..plan }
    } else {
        plan
    }
}

pub(crate) fn careful(facts: &Facts) -> Plan {
    let plan = facts.plan(Polish::Careful, Rank::Sturdy, CAREFUL_COST);
    // A small problem is polished to rounding, which ADMM's own point could certify its way past.
    let handover = if facts.form.is_small() { Handover::Point } else { Handover::Certified };
    Plan {
        start: Start::Admm(facts.sturdy_admm, handover),
        goal: plan.goal.after(Outcome::Converged),
        ..plan
    }
}

impl Method for Polish {
    fn name(&self) -> &'static str {
        match self {
            Polish::Quick | Polish::Narrow(_) => "polish",
            Polish::Careful => "careful polish",
        }
    }

    fn run(&self, batch: &mut Batch, run: &mut Run) -> Stoppable<()> {
        batch.for_each_open_lane(self.accuracy(), run, |lane, gram, run| self.polish(lane, gram, run))
    }
}

impl Polish {
    fn accuracy(self) -> Accuracy {
        if matches!(self, Polish::Careful) { Accuracy::Careful } else { Accuracy::Quick }
    }

    /// Polishes the lane's current state, until it is certified or stops improving.
    fn polish(self, lane: &mut Incumbent, gram: Option<&Gram>, run: &mut Run) -> Stoppable<()> {
        let form = &lane.form.clone();
        let null = lane.null.clone();
        let is_careful = matches!(self, Polish::Careful);
        // A small problem can afford a Gram matrix in f64, and so an x that is exact too.
        let gram = gram.filter(|_| !form.is_small() && !is_careful);
        let mut state = lane.current.clone();
        let mut breadth = 1;
        let mut set = if is_careful && form.is_small() {
            WorkingSet::everything(form)
        } else {
            WorkingSet::new(form, &state, breadth)
        };
        // Whether the state's active set came from an exact solve.
        let mut is_trusted = false;
        let mut last_gap = f64::INFINITY;
        for _ in 0..SOLVES {
            if matches!(self, Polish::Narrow(most) if set.rows.len() > most) {
                break;
            }
            let mut reduced =
                Reduced::new(form, &state, &set, gram, null.as_deref(), self.accuracy(), &run.watch)?;
            if let Some(position) = reduced.obstruction(form)? {
                let y = reduced.lift(form, &state, None, &position, 0.0).y;
                let pressed = State::new(form, Point::new(state.point.x.clone(), y));
                if set.grow(form, &pressed) && run.polish_step() {
                    continue;
                }
                break;
            }
            let (position, is_solved) =
                reduced.solve(is_trusted, lane.tolerance.min(run.settings.tolerance), run);
            let harmless = if is_careful { KINK_SHARE * run.settings.tolerance } else { f64::INFINITY };
            let mut point = reduced.lift(form, &state, null.as_deref(), &position, harmless);
            if let Some(curvature) = reduced.diagonal_loss()
                && set.is_everything(form)
            {
                let loss = 0.5 * form.data.dual_square(&point.y.data);
                point.balance_by_loss(form, curvature, BALANCING_SHARE * lane.tolerance * loss);
            }
            drop(reduced);
            run.lap(|stages| &mut stages.polish);

            let was_done = lane.is_done();
            let (next, gap) = self.certify(lane, point, &set, run);
            log::debug!(
                "polish on {} rows and {} columns: solved {is_solved}, gap {gap:.1e}",
                set.rows.len(),
                set.columns.len()
            );
            // A small problem that is certified but not yet exact can afford one more solve.
            let wants_more = !was_done && gap > EXACT_GAP && form.is_small();
            if (lane.is_done() && !wants_more) || !run.proceeds() {
                break;
            }
            let is_usable = next.objective.is_finite() && (is_solved || next.is_no_worse(&state, form));
            let has_grown = is_usable && set.grow(form, &next);
            if has_grown || (is_usable && gap < 0.5 * last_gap) {
                state = next;
                is_trusted = is_solved;
                if !has_grown {
                    last_gap = gap;
                }
            } else if !is_solved && !set.is_everything(form) && breadth < WIDEST {
                // Too small a set can leave the reduced problem unbounded or infeasible.
                breadth *= WIDENING;
                set = WorkingSet::new(form, &state, breadth);
                is_trusted = false;
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Offers the lane a point, and returns its state and its gap.
    fn certify(
        self,
        lane: &mut Incumbent,
        point: Point,
        set: &WorkingSet,
        run: &mut Run,
    ) -> (Arc<State>, f64) {
        // At a vertex the cheaper pass will do, if it certifies the point or shows rows to add.
        if self.accuracy() == Accuracy::Quick
            && let Some((state, gap)) = lane.offer_vertex(&point, run)
            && (lane.is_done() || set.misses_rows(&lane.form, &state))
        {
            return (state, gap);
        }
        lane.keep_if_better(point, run)
    }
}

//! The planner: asks every method for its plans, and sorts them.

use super::admm::AdmmCosts;
use super::form::Form;
use super::method::on_rows::{RowFacts, RowPlan, averaging, band, newton};
use super::method::{
    Facts, Plan, Rank, Start, admm_alone, cut_pursuit, denoise, descent, extended, polish, proximal_newton,
    quasi_newton, recovery, routing,
};
use super::null::Null;
use super::request::{Origin, Persistence, Request};
use super::run::PlanContext;
use super::sharing::{descends_path, suits_an_ensemble};
use super::state::State;
use crate::error::Result;
use crate::settings::Settings;

/// Each gives its plans for some facts, or none where it does not apply. Of two plans that cost the same, the first wins.
const METHODS: [fn(&Facts) -> Vec<Plan>; 10] = [
    denoise::plans,
    descent::plans,
    quasi_newton::plans,
    routing::plans,
    cut_pursuit::plans,
    recovery::plans,
    admm_alone::plans,
    polish::plans,
    proximal_newton::plans,
    extended::plans,
];

/// The same for rows that are only read by passes.
const METHODS_ON_ROWS: [fn(&RowFacts) -> Option<RowPlan>; 3] = [newton::plan, averaging::plan, band::plan];

/// The plans to try in turn: by rank, and within a rank the cheapest first.
pub(super) fn plans(facts: &Facts) -> Vec<Plan> {
    // A finish would wander in a null space that is not known. ADMM's dual splitting cannot.
    let is_unknown = Null::is_implicit(facts.form) && facts.form.outcomes().is_none();
    if !facts.context.settings.polish || is_unknown {
        return vec![admm_alone::until_stalled(facts)];
    }
    let is_wanted = |plan: &Plan| match plan.rank {
        Rank::Shortcut => plan.cost <= facts.admm_cost,
        Rank::Usual => true,
        Rank::Sturdy => facts.request.persistence != Persistence::Quick,
        Rank::LastResort => facts.request.persistence == Persistence::Full,
    };
    let mut plans: Vec<Plan> = METHODS.iter().flat_map(|plans| plans(facts)).filter(is_wanted).collect();
    plans.sort_by(|a, b| a.rank.cmp(&b.rank).then(a.cost.total_cmp(&b.cost)));
    // The GPU backend always iterates, unless an ensemble has just done so.
    if facts.context.is_on_device() && facts.origin != Origin::Estimate && plans[0].start == Start::Here {
        plans[0].start = facts.brief_admm();
    }
    plans
}

/// The plans to try in turn on rows, the cheapest first.
pub(crate) fn plans_on_rows(facts: &RowFacts) -> Vec<RowPlan> {
    let mut plans: Vec<RowPlan> = METHODS_ON_ROWS.iter().filter_map(|plan| plan(facts)).collect();
    plans.sort_by_key(|plan| plan.passes);
    plans
}

/// What a device would spare the CPU backend in so many fits. Where that has a quicker method than ADMM, a device
/// spares it no more than that method costs. The passes that both backends leave to the host do not count.
pub(crate) fn spared_by_a_device(
    form: &Form,
    settings: &Settings,
    admm: AdmmCosts,
    fits: usize,
) -> Result<f64> {
    let context = PlanContext { settings, device: None };
    // It shows no gradient, so descent is priced as if few columns would enter.
    let start = State::from_origin(form);
    let facts = Facts::new(form, &start, 1, Origin::Zero, Request::quick(settings.tolerance), context)?;
    let plan = plans(&facts).remove(0);
    let first = match plan.start {
        Start::Here => (plan.method.in_place_of_admm(form) - admm.host).clamp(0.0, admm.backend),
        Start::Admm(..) | Start::Subsets => admm.backend,
    };
    let further = if descends_path(form, context) {
        0.0
    } else if suits_an_ensemble(form) {
        admm.further_fit
    } else {
        admm.further_fit.min(first)
    };
    Ok(first + (fits - 1) as f64 * further)
}

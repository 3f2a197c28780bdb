//! How to solve: the one place where a route is chosen, from a few facts and the estimates of [`crate::cost`].

use std::fmt;
use std::ops::Range;

use super::admm::{Method, Split, Update};
use super::driver::Request;
use super::finish::{Finish, extended_cost, has_segments, is_denoising, widest_band};
use super::form::Form;
use super::null::Null;
use super::pricing::{WIDE_SUBSET, Workload};
use super::state::State;
use super::working_set::{first_subset, support_and_violators};
use crate::certificate::can_rescale;
use crate::cost;
use crate::error::Result;
use crate::linear::Accuracy;
use crate::matrix::vector::{magnitude, norm, typical};
use crate::problem::{Fidelity, Problem};
use crate::settings::{Settings, XUpdate};

/// Subsets that screening solves, and passes over A that it makes, in a typical fit.
const SUBSETS: f64 = 5.0;
const SCREENING_PASSES: f64 = 12.0;
/// Coordinate descent gathers its columns, and reads them again each time that it adds some.
const COPY_PASSES: f64 = 40.0;
/// A method that is usually far quicker than ADMM may spend this many times what ADMM is expected to.
const GAMBLE: f64 = 3.0;
/// The interior-point method costs about so many Gram matrices.
const INTERIOR_STEPS: f64 = 60.0;
/// A likelihood takes about so many quadratic models.
const MODELS: f64 = 5.0;
/// The rows of a sample for L-BFGS: for each column, and at least. Its Gram matrix may cost so many passes.
const SAMPLE_PER_COLUMN: Range<usize> = 10..96;
const SMALLEST_SAMPLE: usize = 4096;
const SAMPLE_PASSES: f64 = 3.0;
/// What L-BFGS costs without a sample, in passes in f64, unless the columns are ill-conditioned.
pub(super) const QUASI_NEWTON_PASSES: f64 = 25.0;
/// From this length on, a series' matrices take milliseconds to write out.
const LONG_SERIES: usize = 1 << 12;
/// A finish or a factor beyond these costs is worth extra work on a device, which counts for this share of the host's.
const LARGE_FINISH: f64 = 0.01;
const LARGE_FACTOR: f64 = 0.02;
const DEVICE_SHARE: f64 = 0.05;
/// The finish in double-double comes before the careful rounds if it costs at most the first, and is left out beyond
/// the second.
const QUICK_EXTENDED: f64 = 0.2;
const LONGEST_EXTENDED: f64 = 300.0;
/// Rounding the coefficients may cost this share of the tolerance before a finish in f64 is not worth trying.
const ROUNDING_SHARE: f64 = 0.01;

/// How a plan iterates.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Iterate {
    /// Nothing: the finish starts from the point as it is.
    Not,
    /// ADMM.
    Whole(Method),
    /// ADMM on a growing subset of the columns.
    Subsets,
    /// Coordinate descent on such a subset, on the host.
    Descent,
    /// L-BFGS on the host, with the Gram matrix of a sample of so many rows as its metric, if any.
    QuasiNewton { sample: Option<usize> },
}

/// One way to solve: up to `rounds` times, iterate, finish and certify.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Plan {
    pub iterate: Iterate,
    pub finish: Finish,
    pub rounds: usize,
    /// In nominal seconds, for a plan whose cost cannot be foreseen. Beyond it the next takes over.
    pub budget: Option<f64>,
}

impl Plan {
    pub const UNTIL_STALLED: usize = usize::MAX;

    fn new(iterate: Iterate, finish: Finish, rounds: usize) -> Self {
        Plan { iterate, finish, rounds, budget: None }
    }
}

/// Whether the sturdier plans follow when the quick ones fail.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Persistence {
    Quick,
    /// Each of them once.
    Brief,
    Full,
}

/// Where a solve starts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Origin {
    Zero,
    /// The solution of a similar problem.
    Neighbour,
    /// What an ensemble has found for this one.
    Estimate,
}

/// What a plan depends on, apart from the problem.
#[derive(Clone, Copy)]
pub(crate) struct Planner<'p> {
    pub settings: &'p Settings,
    pub on_device: bool,
}

impl Planner<'_> {
    /// The plans to try in turn, quickest first. `lanes` problems are solved together, from this kind of start.
    pub(super) fn plans(
        self,
        (form, start): (&Form, &State),
        lanes: usize,
        origin: Origin,
        Request { persistence, with_dual, .. }: Request,
    ) -> Result<Vec<Plan>> {
        let plan = Plan::new;
        let workload = if form.is_smooth() && form.data.k.is_sparse() {
            Workload::SPARSE_AND_SMOOTH
        } else {
            Workload::WHOLE
        };
        let (method, whole_cost) = self.method(form, form.data.k.shape(), workload, 1)?;
        let sturdy = Iterate::Whole(method);
        // A device's time is cheap beside the host's, so there conjugate gradients may replace a large factor at first.
        let hopeful = Workload { backend_share: DEVICE_SHARE, ..workload };
        let admm = match self.on_device
            && self.settings.polish
            && cost::cholesky(form.rows().min(form.columns())) > LARGE_FACTOR
        {
            true => Iterate::Whole(self.method(form, form.data.k.shape(), hopeful, 1)?.0),
            false => sturdy,
        };
        // A finish would wander in a null space that is not known. ADMM's dual splitting cannot.
        if !self.settings.polish || (Null::is_implicit(form) && form.outcomes().is_none()) {
            return Ok(vec![plan(sturdy, Finish::None, Plan::UNTIL_STALLED)]);
        }
        if form.outcomes().is_some() {
            return Ok(self.likelihood_plans(
                (form, start),
                lanes,
                (origin, persistence),
                (admm, whole_cost),
            ));
        }
        // The GPU backend always iterates. On the CPU, a banded factor needs no start and costs as little as an iteration.
        let mut first = self.on_device.then_some(admm);
        let mut without_start = |finish| plan(first.take().unwrap_or(Iterate::Not), finish, 1);
        let mut plans = Vec::from_iter(is_denoising(form).then(|| without_start(Finish::Denoise)));
        let on_host = lanes == 1 && self.may_leave_admm(form);
        if form.is_banded() {
            plans.extend((!self.rounding_matters(form)).then(|| without_start(Finish::Polish)));
            plans.push(without_start(Finish::Extended));
        } else {
            // A warm start already has the active set that ADMM is there to find.
            let is_warm = origin == Origin::Estimate || (origin == Origin::Neighbour && !self.on_device);
            let budget = Some(GAMBLE * (whole_cost + cost::NEGLIGIBLE));
            if on_host && self.descends(form, start, whole_cost) {
                plans.push(Plan { budget, ..plan(Iterate::Descent, Finish::None, 1) });
            }
            // Standard errors need the Gram matrix, and given that, ADMM takes fewer passes.
            let needs_gram = self.settings.std_errors && !form.has_ridge();
            if on_host && origin == Origin::Zero && !with_dual && !needs_gram {
                plans.extend(
                    self.quasi_newton(form)
                        .map(|sample| plan(Iterate::QuasiNewton { sample }, Finish::None, 1)),
                );
            }
            if has_segments(form) && !form.is_small() && !is_denoising(form) {
                // A chain's prox is as cheap as a pass, so it can find the segments itself.
                let is_quick =
                    is_warm || form.graph().is_some_and(|graph| graph.is_chain || !form.data.k.is_sparse());
                let mut admm = admm;
                if on_host && is_quick {
                    plans.push(Plan { budget, ..plan(Iterate::Not, Finish::Segments, 1) });
                    admm = Iterate::Whole(self.method(form, form.data.k.shape(), Workload::HARD, 1)?.0);
                } else if !is_warm && self.outlasts_the_cuts(form) {
                    plans.push(plan(std::mem::replace(&mut admm, Iterate::Not), Finish::Routing, 2));
                }
                plans.push(plan(admm, Finish::Segments, 1));
            }
            // The interior-point method takes every row of a sparse matrix, and about as many steps from any start.
            let needs_no_start =
                on_host && form.has_kinked_loss() && form.data.k.is_sparse() && !form.has_penalty();
            // A wide ridge is one factor over the rows, which ADMM would need as well; unless they are sparse.
            let is_wide_ridge =
                on_host && form.has_ridge() && !form.has_penalty() && form.columns() > 2 * form.rows();
            if is_wide_ridge && needs_no_start && cost::cholesky(form.rows()) > whole_cost {
                plans.push(plan(sturdy, Finish::None, Plan::UNTIL_STALLED));
            }
            let is_one_factor = is_wide_ridge && form.is_squared() && !form.data.k.is_sparse();
            if needs_no_start || (is_warm && (form.is_small() || !form.is_smooth() || is_one_factor)) {
                plans.push(plan(Iterate::Not, Self::warm_polish(form, whole_cost), 1));
            }
            // A small problem is polished to rounding, which subsets could certify their way past.
            if lanes == 1
                && !form.is_small()
                && self.screening_cost(form, start).is_some_and(|cost| cost < whole_cost)
            {
                plans.push(plan(Iterate::Subsets, Finish::Polish, 1));
            }
            if Self::can_recover(form) && !form.is_small() {
                plans.push(plan(admm, Finish::Recovery, 2));
            }
            // With no active set to find, ADMM converges linearly and is cheaper than one factor in f64.
            if form.is_smooth() && !form.is_small() {
                plans.extend([plan(admm, Finish::None, 3), plan(Iterate::Not, Finish::Polish, 1)]);
            } else if self.on_device && lanes == 1 && Self::is_tall_and_kinked(form) {
                plans.push(plan(admm, Finish::Band, 1));
            } else {
                let after_recovery = plans.last().is_some_and(|last| last.finish == Finish::Recovery);
                plans.push(plan(if after_recovery { sturdy } else { admm }, Finish::Polish, 1));
            }
        }
        if persistence != Persistence::Quick {
            let (careful, extended) =
                (|rounds| plan(sturdy, Finish::Careful, rounds), plan(Iterate::Not, Finish::Extended, 1));
            match extended_cost(form) {
                _ if form.is_banded() => {}
                cost if cost <= QUICK_EXTENDED => plans.push(extended),
                cost if cost <= LONGEST_EXTENDED => plans.extend([careful(1), extended]),
                _ => {}
            }
            plans.extend((persistence == Persistence::Full).then(|| careful(Plan::UNTIL_STALLED)));
        }
        Ok(plans)
    }

    /// The same for a likelihood, given how ADMM would run and what that would cost.
    fn likelihood_plans(
        self,
        (form, start): (&Form, &State),
        lanes: usize,
        (origin, persistence): (Origin, Persistence),
        (admm, whole_cost): (Iterate, f64),
    ) -> Vec<Plan> {
        let (plan, models) = (Plan::new, Finish::Models(Accuracy::Quick));
        let mut plans = Vec::new();
        if lanes == 1 && self.may_leave_admm(form) {
            let budget = Some(MODELS * GAMBLE * (whole_cost + cost::NEGLIGIBLE));
            plans.extend(
                Self::can_screen(form).then_some(Plan { budget, ..plan(Iterate::Descent, Finish::None, 1) }),
            );
            let sample = self.quasi_newton(form).filter(|sample| origin == Origin::Zero || sample.is_none());
            plans.extend(sample.map(|sample| plan(Iterate::QuasiNewton { sample }, Finish::None, 1)));
            plans.push(plan(Iterate::Not, models, 1));
        } else if form.is_smooth() && !form.is_small() {
            plans.extend([plan(admm, Finish::None, 3), plan(Iterate::Not, models, 1)]);
        } else {
            let screens = lanes == 1
                && !form.is_small()
                && self.screening_cost(form, start).is_some_and(|cost| cost < whole_cost);
            plans.extend(screens.then_some(plan(Iterate::Subsets, models, 1)));
            plans.push(plan(admm, models, 1));
        }
        let rounds = if persistence == Persistence::Full { Plan::UNTIL_STALLED } else { 1 };
        plans.extend((persistence != Persistence::Quick).then_some(plan(
            Iterate::Not,
            Finish::Models(Accuracy::Careful),
            rounds,
        )));
        plans
    }

    /// Whether a method of the host's own may take ADMM's place: on the CPU backend, unless the settings are for ADMM.
    fn may_leave_admm(self, form: &Form) -> bool {
        let Settings { polish, rho, x_update, relaxation, .. } = *self.settings;
        let is_default = (polish, rho, x_update, relaxation)
            == (true, None, XUpdate::Auto, Settings::default().relaxation);
        is_default && !self.on_device && !form.is_small()
    }

    /// Whether a series is solved and certified as it stands, without a matrix.
    pub fn takes_plain_steps(self, problem: &Problem) -> bool {
        problem.is_plain_steps() && problem.b.len() >= LONG_SERIES && self.settings.polish && !self.on_device
    }

    /// Whether coordinate descent should be cheaper than ADMM on the whole, which has this cost.
    fn descends(self, form: &Form, start: &State, whole_cost: f64) -> bool {
        let shape = form.data.k.shape();
        if let Fidelity::Ball(radius) = form.objective.fidelity {
            return !form.has_ridge() && shape.columns > shape.rows && radius < norm(&form.b);
        }
        let (support, violators) = support_and_violators(form, start);
        let columns = support + (violators / 2).min(form.rows() / 4);
        let copy = shape.with_columns(columns);
        let cost = cost::SINGLE * copy.gram() + COPY_PASSES * copy.pass() + SCREENING_PASSES * shape.pass();
        // From a cold start, a robust loss has its dense Gram matrix formed anew too often.
        Self::can_screen(form) && (shape.sparse || (form.is_squared() && cost < whole_cost))
    }

    /// Whether coordinate descent should follow a path from this form's solution.
    pub fn descends_path(self, form: &Form) -> bool {
        let is_for_an_ensemble = !form.is_squared() && Self::suits_an_ensemble(form);
        self.may_leave_admm(form)
            && Self::can_screen(form)
            && can_rescale(&form.objective)
            && !is_for_an_ensemble
    }

    /// If L-BFGS applies and should be cheaper than ADMM, the rows of the sample that it should start on, if any.
    pub fn quasi_newton(self, form: &Form) -> Option<Option<usize>> {
        let (shape, (m, n)) = (form.data.k.shape(), (form.rows(), form.columns()));
        if !form.is_smooth() || !self.may_leave_admm(form) {
            return None;
        }
        if shape.sparse || m < 3 * n {
            // There is no proof by curvature, but a ridge gives one, and each model of a likelihood would be a whole solve.
            return (form.outcomes().is_some() && form.has_ridge()).then_some(None);
        }
        let grams = if form.outcomes().is_some() { MODELS } else { 1.0 };
        let affordable = (m as f64 * SAMPLE_PASSES * shape.pass() / (cost::SINGLE * shape.gram())) as usize;
        let sample = (SAMPLE_PER_COLUMN.end * n).max(SMALLEST_SAMPLE).min(m / 6).min(affordable);
        if sample >= (SAMPLE_PER_COLUMN.start * n).max(SMALLEST_SAMPLE) {
            return Some(Some(sample));
        }
        (QUASI_NEWTON_PASSES * shape.pass() < grams * cost::SINGLE * shape.gram()).then_some(None)
    }

    /// Whether the objective is smooth, and A so tall that a sample of its rows costs less than a pass in double-double.
    /// The host then leaves the rows' multipliers to the backend, and certifies by curvature.
    pub fn is_tall_and_smooth(form: &Form) -> bool {
        let (m, n) = (form.rows(), form.columns());
        form.is_smooth() && !form.is_small() && !form.data.k.is_sparse() && m >= n * (n / 2).max(64)
    }

    /// Whether the objective is a loss with a kink and nothing else, and A so tall that a factor on the rows at a vertex
    /// costs less than a pass in double-double.
    pub fn is_tall_and_kinked(form: &Form) -> bool {
        let (shape, n) = (form.data.k.shape(), form.columns());
        let is_alone = form.has_kinked_loss() && !form.has_penalty() && !form.has_ridge();
        is_alone && !form.is_small() && !shape.sparse && shape.rows >= n * (n / 16).max(16)
    }

    /// The polish of a start that may be far off. For such a fit it stops at the rows that would cost more than ADMM.
    fn warm_polish(form: &Form, whole_cost: f64) -> Finish {
        let affordable = form.rows() as f64 * whole_cost / (INTERIOR_STEPS * form.data.k.shape().gram());
        match Self::is_tall_and_kinked(form) {
            true => Finish::Narrow { rows: widest_band(form.columns()).max(affordable as usize) },
            false => Finish::Polish,
        }
    }

    /// Whether the search for a tall fit's scale should start on the backend's multipliers, which spares the host passes.
    pub fn approaches_scale(self, problem: &Problem) -> bool {
        self.on_device && problem.is_unpenalised()
    }

    /// Whether a device should try to finish total variation by itself, where each round of cuts would be large.
    pub(super) fn outlasts_the_cuts(self, form: &Form) -> bool {
        let is_image = form.graph().is_some_and(|graph| !graph.is_chain) && has_segments(form);
        self.on_device && is_image && has_large_finish(form) && super::routing::applies(form)
    }

    /// Whether the problem is to minimise ‖x‖₁ subject to Ax = b.
    pub(super) fn can_recover(form: &Form) -> bool {
        form.objective.fidelity == Fidelity::Equality && !form.has_ridge()
    }

    /// Whether the problem has a smooth loss, and a penalty that can keep most of its columns out.
    pub(super) fn can_screen(form: &Form) -> bool {
        let penalised = form.coefficients.as_ref().map_or(0, |(penalty, _)| penalty.columns.len());
        form.objective.smooth_loss().is_some()
            && form.operator.is_none()
            && 10 * penalised >= 9 * form.columns()
    }

    /// What ADMM on subsets would cost, if it applies.
    fn screening_cost(self, form: &Form, start: &State) -> Option<f64> {
        // About half of the columns that would enter at the start end up in the support, which the rows also limit.
        let (support, violators) = support_and_violators(form, start);
        let expected = support + (violators / 2).min(form.rows() / 4);
        let (shape, columns) = (form.data.k.shape(), expected.max(first_subset(form) * 3 / 2));
        if !Self::can_screen(form) || 2 * columns > form.columns() {
            return None;
        }
        let (_, subset) =
            self.method(form, shape.with_columns(columns), Workload::BRIEF, WIDE_SUBSET).ok()?;
        Some(SUBSETS * subset + SCREENING_PASSES * shape.pass())
    }

    /// Whether the device should iterate well beyond the point where the host could take over.
    pub(super) fn spares_the_host(self, plan: Plan, form: &Form) -> bool {
        let has_finish = matches!(
            plan.finish,
            Finish::Polish | Finish::Band | Finish::Recovery | Finish::Segments | Finish::Models(_)
        ) && !form.is_banded();
        self.on_device && has_finish && has_large_finish(form)
    }

    /// Whether lambda times the rounding in Fx is so large beside the objective that f64 cannot resolve the gap.
    ///
    /// The objective is estimated from the differences of neighbouring responses, which are mostly noise.
    fn rounding_matters(self, form: &Form) -> bool {
        let (Some(block), Some(loss), b) = (&form.operator, form.loss, &form.b) else { return false };
        // Differences of two coefficients are made exactly zero.
        if block.k.bandwidth(2).is_some() {
            return false;
        }
        let noise = typical(b.len() - 1, |i| magnitude(b[i + 1] - b[i])).unwrap_or(0.0);
        let objective = form.objective.matrices.survey.total_weight * loss.value(noise);
        let sizes = block.k.apply_absolute(&vec![form.objective.signal; form.columns()]);
        let rounding = 0.1 * f64::EPSILON * sizes.iter().sum::<f64>();
        form.objective.operator_weight * rounding > ROUNDING_SHARE * self.settings.tolerance * objective
    }
}

fn has_large_finish(form: &Form) -> bool {
    let (m, n) = (form.rows() as f64, form.columns() as f64);
    m * n * m.min(n) * cost::FLOP > LARGE_FINISH
}

/// In a few words, for people.
impl fmt::Display for Iterate {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Iterate::Not => "",
            Iterate::Subsets => "ADMM on subsets of the columns",
            Iterate::Descent => "coordinate descent on subsets of the columns",
            Iterate::QuasiNewton { sample: None } => "L-BFGS",
            Iterate::QuasiNewton { sample: Some(_) } => "L-BFGS from a sample of the rows",
            Iterate::Whole(Method { split: Split::Primal, .. }) => "ADMM",
            Iterate::Whole(Method { split: Split::Gram, .. }) => "ADMM on the Gram matrix",
            Iterate::Whole(Method { split: Split::Dual, .. }) => "ADMM on the dual",
        })?;
        match self {
            Iterate::Whole(Method { update: Update::Inverse, .. }) => out.write_str(" with a factor"),
            Iterate::Whole(_) => out.write_str(" with conjugate gradients"),
            _ => Ok(()),
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let iterate = (self.iterate != Iterate::Not).then(|| self.iterate.to_string());
        let finish = match self.finish {
            Finish::None => None,
            Finish::Routing => Some("routing"),
            Finish::Recovery => Some("sparse recovery"),
            Finish::Denoise => Some("exact total variation"),
            Finish::Segments => Some("cut pursuit"),
            Finish::Polish | Finish::Narrow { .. } => Some("polish"),
            Finish::Band => Some("polish of its band"),
            Finish::Models(Accuracy::Quick) => Some("proximal Newton"),
            Finish::Models(Accuracy::Careful) => Some("careful proximal Newton"),
            Finish::Careful => Some("careful polish"),
            Finish::Extended => Some("interior point in double-double"),
        };
        out.write_str(&iterate.into_iter().chain(finish.map(String::from)).collect::<Vec<_>>().join(", "))
    }
}

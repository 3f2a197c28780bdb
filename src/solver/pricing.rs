//! What each variant of ADMM would cost: which one a plan takes, and what a device would spare the CPU.

use super::admm::{Method, Split, Update};
use super::driver::Request;
use super::form::Form;
use super::plan::{Iterate, Origin, Persistence, Planner, QUASI_NEWTON_PASSES};
use super::state::State;
use crate::cost::{self, Shape};
use crate::error::Result;
use crate::host::require_memory;
use crate::problem::{Penalty, Problem, Term};
use crate::settings::XUpdate;

/// Bytes for each entry of the x-update's matrix: the Gram matrix, that matrix, and its factor and inverse in f32.
const FACTOR_BYTES: f64 = 36.0;
/// A subset is solved through its dual only beyond this many columns a row. Most of its columns end up in
/// the support, and then the dual splitting takes far longer to find its ρ.
pub(super) const WIDE_SUBSET: usize = 3;

/// The passes that L-BFGS from a sample takes, beyond those that the host makes for ADMM too.
const SAMPLED_PASSES: f64 = 4.0;

/// In nominal seconds on the CPU backend.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AdmmCosts {
    /// The Gram matrix and the iterations of a first fit, which a device would take over.
    pub backend: f64,
    /// Its factor.
    pub host: f64,
    /// The iterations of each further fit.
    pub further_fit: f64,
}

impl AdmmCosts {
    /// The backend's share of so many fits.
    pub fn of_fits(self, fits: usize) -> f64 {
        self.backend + (fits - 1) as f64 * self.further_fit
    }
}

/// What ADMM is expected to need: iterations, and steps of conjugate gradients in each.
#[derive(Clone, Copy)]
pub(super) struct Workload {
    pub iterations: f64,
    pub cg_steps: f64,
    /// What the backend's work counts for, beside the same on the host.
    pub backend_share: f64,
}

impl Workload {
    /// Nothing is known of the conditioning, so conjugate gradients are taken to be slow.
    pub const WHOLE: Workload = Workload { iterations: 60.0, cg_steps: 6.0, backend_share: 1.0 };
    /// Sparse columns are seldom ill-conditioned, and a smooth problem has no active set to find.
    pub const SPARSE_AND_SMOOTH: Workload = Workload { iterations: 20.0, cg_steps: 4.0, ..Workload::WHOLE };
    /// What a quicker method has given up on is likely to be ill-conditioned.
    pub const HARD: Workload = Workload { iterations: 120.0, cg_steps: 40.0, ..Workload::WHOLE };
    const SMOOTH: Workload = Workload { iterations: 8.0, ..Workload::WHOLE };
    pub const SUBSET: Workload = Workload { iterations: 100.0, cg_steps: 4.0, ..Workload::WHOLE };
    /// A subset that only has to show its support, or whose sparse columns seldom meet.
    pub const BRIEF: Workload = Workload { iterations: 12.0, cg_steps: 2.0, ..Workload::WHOLE };
}

impl Planner<'_> {
    /// What ADMM would cost for a matrix of this shape. It needs no pass to tell.
    pub fn admm_costs(problem: &Problem, shape: Shape) -> AdmmCosts {
        let (loss, is_wide) = (problem.loss.term(), shape.columns > shape.rows);
        let is_smooth =
            loss.is_none_or(Term::is_smooth) && !matches!(problem.penalty, Penalty::Pursuit { .. });
        let has_lasso = matches!(problem.penalty, Penalty::Lasso);
        // Screening leaves the backend only subsets, and the passes between them to the host.
        let shape = match is_wide {
            true if is_smooth && has_lasso => shape.with_columns(shape.rows.min(shape.columns / 8) / 2),
            true => shape.transposed(),
            false => shape,
        };
        let workload = if is_smooth && problem.is_unpenalised() { Workload::SMOOTH } else { Workload::WHOLE };
        let split = if loss == Some(Term::SQUARED) && is_smooth && !shape.sparse {
            Split::Gram
        } else {
            Split::Primal
        };
        // The factor is the host's work on either backend.
        let costs = [Update::Inverse, Update::ConjugateGradients].map(|update| {
            [1.0, 0.0].map(|backend_share| {
                method_cost(Method { split, update }, shape, 0.0, Workload { backend_share, ..workload })
            })
        });
        let [whole, host] = if costs[0][0] <= costs[1][0] { costs[0] } else { costs[1] };
        let iterated = if split == Split::Gram {
            Shape { rows: shape.columns, entries: shape.columns.pow(2), ..shape }
        } else {
            shape
        };
        AdmmCosts { backend: whole - host, host, further_fit: workload.iterations * iterated.lane() }
    }

    /// What a device would spare the CPU backend in so many fits. Where that has a quicker method than ADMM, a device
    /// spares it no more than that method costs. The passes that both backends leave to the host do not count.
    pub fn spared_by_a_device(self, form: &Form, admm: AdmmCosts, fits: usize) -> Result<f64> {
        let shape = form.data.k.shape();
        // It shows no gradient, so descent is priced as if few columns would enter.
        let start = State::from_origin(form);
        let request = Request {
            tolerance: self.settings.tolerance,
            good_start: 0.0,
            low_enough: None,
            persistence: Persistence::Quick,
            with_dual: false,
        };
        let plans = self.plans((form, &start), 1, Origin::Zero, request)?;
        let in_passes = |passes: f64| (passes * shape.pass() - admm.host).clamp(0.0, admm.backend);
        let first = match plans[0].iterate {
            // The same finish would follow a device's iterations.
            Iterate::Not => 0.0,
            Iterate::Descent if shape.sparse => 0.0,
            Iterate::QuasiNewton { sample: Some(_) } => in_passes(SAMPLED_PASSES),
            Iterate::QuasiNewton { sample: None } => in_passes(QUASI_NEWTON_PASSES),
            // Descent on dense columns forms the Gram matrix that a device would.
            Iterate::Descent | Iterate::Subsets | Iterate::Whole(_) => admm.backend,
        };
        let further = if self.descends_path(form) {
            0.0
        } else if Self::suits_an_ensemble(form) {
            admm.further_fit
        } else {
            admm.further_fit.min(first)
        };
        Ok(first + (fits - 1) as f64 * further)
    }

    /// The method for a form that has been restricted to some columns.
    pub(super) fn subset_method(self, subset: &Form, workload: Workload) -> Result<Method> {
        Ok(self.method(subset, subset.data.k.shape(), workload, WIDE_SUBSET)?.0)
    }

    /// The splittings that can express a form.
    pub(super) fn splits(form: &Form) -> impl Iterator<Item = Split> {
        let scalar = form.coefficients.as_ref().is_none_or(|(_, block)| block.function.scalars().is_some());
        let dual = (scalar && form.operator.is_none() && form.outcomes().is_none()).then_some(Split::Dual);
        let gram = (form.is_squared() && form.has_penalty()).then_some(Split::Gram);
        [Split::Primal].into_iter().chain(gram).chain(dual)
    }

    /// The cheapest method for the form if its A had this shape, and its cost. Beyond `wide` columns a row, the dual
    /// splitting is used if it applies, and otherwise never: it has the smaller x-update, and keeps the matrix tall.
    pub(super) fn method(
        self,
        form: &Form,
        shape: Shape,
        workload: Workload,
        wide: usize,
    ) -> Result<(Method, f64)> {
        let dual = shape.columns > wide * shape.rows && Self::splits(form).any(|split| split == Split::Dual);
        let (shape, order) = if dual { (shape.transposed(), shape.rows) } else { (shape, shape.columns) };
        let entries = (order as f64).powi(2);
        let on_host = require_memory(
            "the factor for the x-update (conjugate gradients need none)",
            FACTOR_BYTES * entries,
        );
        let device_memory = self.settings.device_memory.filter(|_| self.on_device);
        let fits = on_host.is_ok() && device_memory.is_none_or(|bytes| 16.0 * entries <= bytes as f64);
        let updates: &[Update] = match self.settings.x_update {
            XUpdate::Factor => on_host.map(|()| &[Update::Inverse])?,
            XUpdate::Auto if fits => &[Update::Inverse, Update::ConjugateGradients],
            _ => &[Update::ConjugateGradients],
        };
        let holds_gram = updates.contains(&Update::Inverse);
        let splits = Self::splits(form)
            .filter(|&split| (split == Split::Dual) == dual && (holds_gram || split != Split::Gram));
        let methods = splits.flat_map(|split| updates.iter().map(move |&update| Method { split, update }));
        let operator = form.operator.as_ref().map_or(0.0, |block| block.k.shape().pass());
        let costed = methods.map(|method| (method, method_cost(method, shape, operator, workload)));
        // An inverse is exact, so it wins wherever there is next to nothing to save.
        let key = |(method, cost): &(Method, f64)| match method.update {
            Update::Inverse => *cost,
            Update::ConjugateGradients => cost + cost::NEGLIGIBLE,
        };
        Ok(costed
            .min_by(|a, b| key(a).total_cmp(&key(b)))
            .expect("the primal or the dual splitting always applies"))
    }
}

/// `shape` is that of the matrix that is iterated on, and `operator` the cost of a pass over F.
fn method_cost(method: Method, shape: Shape, operator: f64, workload: Workload) -> f64 {
    /// Sparse columns have a sparse Gram matrix while each entry shares its row with at most this many.
    const SPARSE_PAIRS: f64 = 8.0;
    /// Forming it costs this many times what summing the same products into a dense one does.
    const SCATTERING: f64 = 20.0;
    let (n, share) = (shape.columns, workload.backend_share);
    let square = (n * n) as f64 * cost::DENSE_ENTRY * cost::SINGLE;
    let sparse_gram = shape.sparse
        && method.update == Update::ConjugateGradients
        && shape.pairs() <= SPARSE_PAIRS * shape.entries as f64;
    let product = 2.0 * operator
        + match method.split {
            Split::Gram if sparse_gram => {
                (shape.pairs() - shape.entries as f64).max(n as f64) * cost::SPARSE_ENTRY / 4.0
            }
            Split::Gram => square,
            _ if shape.sparse => 2.0 * shape.pass(),
            _ => shape.pass() * cost::SINGLE,
        };
    let gram = shape.gram() * if shape.sparse { 1.0 } else { share * cost::SINGLE };
    let (product, square) = (share * product, share * square);
    match (method.update, method.split) {
        (Update::Inverse, _) => {
            gram + 3.0 * cost::SINGLE * cost::cholesky(n) + workload.iterations * (product + square)
        }
        (_, Split::Gram) if sparse_gram => {
            SCATTERING * gram + workload.iterations * (1.0 + workload.cg_steps) * product
        }
        (_, Split::Gram) => gram + workload.iterations * (1.0 + workload.cg_steps) * product,
        _ => workload.iterations * (1.0 + workload.cg_steps) * product,
    }
}

//! What each variant of ADMM would cost, in nominal seconds.

use super::variant::{Split, Update, Variant};
use crate::cost::{self, Shape};
use crate::error::Result;
use crate::host::require_memory;
use crate::problem::{Penalty, Problem, Term};
use crate::settings::XUpdate;
use crate::solver::form::Form;
use crate::solver::run::PlanContext;

/// Bytes for each entry of the x-update's matrix: the Gram matrix, that matrix, and its factor and inverse in f32.
const FACTOR_BYTES: f64 = 36.0;
/// The same on a device, which must leave room for the rows.
const DEVICE_FACTOR_BYTES: f64 = 16.0;
/// Sparse columns have a sparse Gram matrix while each entry shares its row with at most this many.
const SPARSE_PAIRS: f64 = 8.0;
/// Forming it costs this many times what summing the same products into a dense one does.
const SCATTERING: f64 = 20.0;

/// What ADMM is expected to need.
#[derive(Clone, Copy)]
pub(crate) struct Workload {
    pub iterations: f64,
    /// In each iteration.
    pub cg_steps: f64,
    /// What the backend's work counts for, beside the same on the host.
    pub backend_share: f64,
    /// Beyond so many columns a row the dual splitting is used if it applies, and otherwise never. It has the smaller
    /// x-update, and keeps the matrix tall.
    pub wide: usize,
}

impl Workload {
    /// Nothing is known of the conditioning, so conjugate gradients are taken to be slow.
    pub const WHOLE: Workload = Workload { iterations: 60.0, cg_steps: 6.0, backend_share: 1.0, wide: 1 };
    /// Sparse columns are seldom ill-conditioned, and a smooth problem has no active set to find.
    pub const SPARSE_AND_SMOOTH: Workload = Workload { iterations: 20.0, cg_steps: 4.0, ..Workload::WHOLE };
    /// What a quicker method has given up on is likely to be ill-conditioned.
    pub const HARD: Workload = Workload { iterations: 120.0, cg_steps: 40.0, ..Workload::WHOLE };
    const SMOOTH: Workload = Workload { iterations: 8.0, ..Workload::WHOLE };
    /// Most of a subset's columns end up in the support, and then the dual splitting takes far longer to find its ρ.
    pub const SUBSET: Workload = Workload { iterations: 100.0, cg_steps: 4.0, wide: 3, ..Workload::WHOLE };
    /// A subset that only has to show its support, or whose sparse columns seldom meet.
    pub const BRIEF: Workload = Workload { iterations: 12.0, cg_steps: 2.0, ..Workload::SUBSET };
}

/// On the CPU backend.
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
    /// For a matrix of this shape. It needs no pass to tell.
    pub fn of(problem: &Problem, mut shape: Shape) -> Self {
        let loss = problem.loss.term();
        let is_smooth =
            loss.is_none_or(Term::is_smooth) && !matches!(problem.penalty, Penalty::Pursuit { .. });
        if shape.columns > shape.rows {
            // Subsets leave the backend only some columns, and the passes between them to the host.
            let takes_subsets = is_smooth && matches!(problem.penalty, Penalty::Lasso);
            let subset = shape.rows.min(shape.columns / 8) / 2;
            shape = if takes_subsets { shape.with_columns(subset) } else { shape.transposed() };
        }
        let workload = if is_smooth && problem.is_unpenalised() { Workload::SMOOTH } else { Workload::WHOLE };
        let takes_gram = loss == Some(Term::SQUARED) && is_smooth && !shape.sparse;
        let split = if takes_gram { Split::Gram } else { Split::Primal };
        let cost = |update: Update, backend_share: f64| {
            variant_cost(Variant { split, update }, shape, 0.0, Workload { backend_share, ..workload })
        };
        let takes_inverse = cost(Update::Inverse, 1.0) <= cost(Update::ConjugateGradients, 1.0);
        let update = if takes_inverse { Update::Inverse } else { Update::ConjugateGradients };
        // The factor is the host's work on either backend.
        let host = cost(update, 0.0);
        let square = Shape { rows: shape.columns, entries: shape.columns.saturating_pow(2), ..shape };
        let iterated = if takes_gram { square } else { shape };
        AdmmCosts {
            backend: cost(update, 1.0) - host,
            host,
            further_fit: workload.iterations * iterated.lane(),
        }
    }

    /// The backend's share of so many fits.
    pub fn of_fits(self, fits: usize) -> f64 {
        self.backend + (fits - 1) as f64 * self.further_fit
    }
}

/// The cheapest variant that the settings and the memory allow, and its cost.
pub(crate) fn cheapest_variant(
    form: &Form,
    workload: Workload,
    context: PlanContext,
) -> Result<(Variant, f64)> {
    cheapest_for_shape(form, form.data.k.shape(), workload, context)
}

/// The same if the form's A had this shape.
pub(crate) fn cheapest_for_shape(
    form: &Form,
    shape: Shape,
    workload: Workload,
    context: PlanContext,
) -> Result<(Variant, f64)> {
    let is_dual = shape.columns > workload.wide * shape.rows && Split::Dual.applies(form);
    let shape = if is_dual { shape.transposed() } else { shape };
    let updates = allowed_updates(shape.columns, context)?;
    let is_allowed = |split: &Split| {
        let has_room = *split != Split::Gram || updates.contains(&Update::Inverse);
        split.applies(form) && (*split == Split::Dual) == is_dual && has_room
    };
    let operator = form.operator().map_or(0.0, |block| block.k.shape().pass());
    let mut costed = Vec::new();
    for split in Split::ALL.into_iter().filter(is_allowed) {
        for &update in updates {
            let variant = Variant { split, update };
            costed.push((variant, variant_cost(variant, shape, operator, workload)));
        }
    }
    // An inverse is exact, so it wins wherever there is next to nothing to save.
    let key = |(variant, cost): &(Variant, f64)| match variant.update {
        Update::Inverse => *cost,
        Update::ConjugateGradients => cost + cost::NEGLIGIBLE,
    };
    let cheapest = costed.into_iter().min_by(|a, b| key(a).total_cmp(&key(b)));
    Ok(cheapest.expect("the primal or the dual splitting always applies"))
}

/// For an x-update of this order.
fn allowed_updates(order: usize, context: PlanContext) -> Result<&'static [Update]> {
    let entries = (order as f64).powi(2);
    let on_host =
        require_memory("the factor for the x-update (conjugate gradients need none)", FACTOR_BYTES * entries);
    let device_memory = context.settings.device_memory.filter(|_| context.is_on_device());
    let fits =
        on_host.is_ok() && device_memory.is_none_or(|bytes| DEVICE_FACTOR_BYTES * entries <= bytes as f64);
    match context.settings.x_update {
        XUpdate::Factor => on_host.map(|()| &[Update::Inverse][..]),
        XUpdate::Auto if fits => Ok(&[Update::Inverse, Update::ConjugateGradients]),
        _ => Ok(&[Update::ConjugateGradients]),
    }
}

/// `shape` is that of the matrix that is iterated on, and `operator` the cost of a pass over F.
fn variant_cost(variant: Variant, shape: Shape, operator: f64, workload: Workload) -> f64 {
    let n = shape.columns;
    let share = workload.backend_share;
    let square = (n * n) as f64 * cost::DENSE_ENTRY * cost::SINGLE;
    let has_sparse_gram = shape.sparse
        && variant.update == Update::ConjugateGradients
        && shape.pairs() <= SPARSE_PAIRS * shape.entries as f64;
    let data = match variant.split {
        Split::Gram if has_sparse_gram => {
            (shape.pairs() - shape.entries as f64).max(n as f64) * cost::SPARSE_ENTRY / 4.0
        }
        Split::Gram => square,
        _ if shape.sparse => 2.0 * shape.pass(),
        _ => shape.pass() * cost::SINGLE,
    };
    let product = share * (2.0 * operator + data);
    let gram = shape.gram() * if shape.sparse { 1.0 } else { share * cost::SINGLE };
    let cg_products = workload.iterations * (1.0 + workload.cg_steps) * product;
    match (variant.update, variant.split) {
        (Update::Inverse, _) => {
            gram + 3.0 * cost::SINGLE * cost::cholesky(n) + workload.iterations * (product + share * square)
        }
        (_, Split::Gram) if has_sparse_gram => SCATTERING * gram + cg_products,
        (_, Split::Gram) => gram + cg_products,
        _ => cg_products,
    }
}

//! Chooses the splitting and the x-update, and builds an engine for them.

use super::Admm;
use super::metric::{Curvature, Quadratic, Share};
use super::rho::Rho;
use super::splitting::{Splitting, prefers_dual, scaled_block};
use crate::backend::{Engine, Layout, Limits};
use crate::error::Result;
use crate::host::require_memory;
use crate::matrix::Scaled;
use crate::problem::Form;
use crate::settings::{Settings, XUpdate};
use crate::solver::normal::Gram;
use crate::solver::rank::Analysis;
use crate::solver::run::Run;
use crate::solver::state::State;

/// Up to this order a factor always beats conjugate gradients.
const SMALL_ORDER: usize = 256;
/// A dense Gram matrix of this order costs about as much as the extra passes that conjugate gradients make.
const LARGEST_ORDER: usize = 8192;
/// A factor may have this many entries for each of the matrix's.
const FACTOR_ENTRIES: usize = 16;
/// Bytes for each entry of M: the Gram matrix, M itself, and f32 copies of its factor and inverse.
const FACTOR_BYTES: f64 = 36.0;

/// A subset is solved through its dual only beyond this many columns a row. Most of its columns end up in
/// the support, and then the dual splitting takes far longer to find its ρ.
const WIDE_SUBSET: usize = 3;

/// What the iterations are for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    /// Problems that differ only in b.
    Whole { lanes: usize },
    /// The likeliest columns of a sparse fit. A `brief` use of a few dozen iterations does not repay a large factor.
    Subset { brief: bool },
}

/// Whether the x-update is by conjugate gradients.
fn is_iterative(form: &Form, order: usize, run: &Run) -> Result<bool> {
    let (data, entries) = (&form.data().k, (order as f64).powi(2));
    let on_host = || {
        require_memory("the factor for the x-update (conjugate gradients need none)", FACTOR_BYTES * entries)
    };
    let on_device = run
        .backend
        .device()
        .and(run.settings.device_memory)
        .is_none_or(|bytes| 16.0 * entries <= bytes as f64);
    let worthwhile = order <= LARGEST_ORDER && entries <= (FACTOR_ENTRIES * data.entries()) as f64;
    match run.settings.x_update {
        XUpdate::ConjugateGradients => Ok(true),
        XUpdate::Factor => on_host().map(|()| false),
        XUpdate::Auto => Ok(!((order <= SMALL_ORDER || worthwhile) && on_device && on_host().is_ok())),
    }
}

fn limits(settings: &Settings) -> Limits {
    Limits { buffer: settings.max_buffer_bytes, memory: settings.device_memory }
}

fn block_gram(engine: &mut dyn Engine, block: usize, matrix: &Scaled, iterative: bool) -> Result<Share> {
    Ok(if iterative || matrix.operator.bandwidth(1).is_some() && !matrix.transposed {
        Share::Diagonal(matrix.column_squares())
    } else if matrix.is_sparse() {
        Share::Dense(matrix.exact_gram())
    } else {
        Share::Dense(engine.gram(block)?)
    })
}

/// The Gram matrix of a penalised squared loss, where iterating on it repays forming it.
fn quadratic(form: &Form, iterative: bool, brief: bool, run: &mut Run) -> Result<Option<Quadratic>> {
    if !form.is_squared() || form.blocks.len() == 1 {
        return Ok(None);
    }
    let (m, n, data) = (form.rows(), form.columns(), scaled_block(form.data(), &form.column_scale));
    if brief
        && data.is_sparse()
        && let Some((matrix, diagonal)) = data.sparse_gram()
    {
        return Ok(Some(Quadratic::Sparse(matrix, diagonal)));
    }
    if iterative || if brief { m < 4 * n } else { 2 * m < n } {
        return Ok(None);
    }
    let matrix = if data.is_sparse() {
        data.exact_gram()
    } else {
        run.backend.gram(&data, limits(run.settings), &mut run.work)?
    };
    Ok(Some(Quadratic::Dense(Gram { matrix, scale: form.column_scale.clone() })))
}

impl<'a> Admm<'a> {
    pub fn new(form: &Form<'a>, state: &State, purpose: Purpose, run: &mut Run) -> Result<Self> {
        let (m, n) = (form.rows(), form.columns());
        let (lanes, brief, dual) = match purpose {
            Purpose::Whole { lanes } => (lanes, false, prefers_dual(form)),
            Purpose::Subset { brief } => {
                (1, brief, prefers_dual(form) && n > SMALL_ORDER.max(WIDE_SUBSET * m))
            }
        };
        let iterative = is_iterative(form, if dual { m } else { n }, run)?;
        let brief = brief && m.min(n) > SMALL_ORDER && run.settings.x_update == XUpdate::Auto;
        run.lap(|stages| &mut stages.prepare);
        let quadratic = if dual { None } else { quadratic(form, iterative, brief, run)? };
        run.lap(|stages| &mut stages.gram);
        let splitting =
            if dual { Splitting::dual(form) } else { Splitting::primal(form, quadratic.is_some()) };
        let iterative = iterative || brief;
        let curvature =
            Curvature { grams: Vec::new(), quadratic, diagonal: splitting.diagonal(form), iterative };
        let rho = Rho::new(form, state, &splitting, run.settings.rho.unwrap_or(1.0));
        let admm = Self::build(splitting, curvature, rho, lanes, run)?;

        // Only a lone dense block can be whitened: any other would lose its sparsity or its diagonal form.
        let alone = matches!(&admm.splitting.blocks[..], [(matrix, _)] if !matrix.is_sparse())
            && !admm.curvature.has_fixed_part(0.0);
        if !(admm.ill_conditioned && alone) {
            return Ok(admm);
        }
        log::debug!("the matrix is ill-conditioned: whitening it in f64");
        let Admm { mut splitting, mut curvature, rho, engine, .. } = admm;
        drop(engine);
        let noise = |j: usize| if dual { 0.0 } else { form.noise[j] * form.column_scale[j] };
        let basis =
            Analysis::new(&[splitting.blocks[0].0.unscaled()], &splitting.column_scale, noise).whitening();
        curvature.grams = vec![Share::Diagonal(vec![1.0; basis.ncols()])];
        splitting.whiten(basis);
        run.lap(|stages| &mut stages.prepare);
        Ok(Admm { ill_conditioned: true, ..Self::build(splitting, curvature, rho, lanes, run)? })
    }

    fn build(
        splitting: Splitting<'a>,
        mut curvature: Curvature,
        rho: Rho,
        lanes: usize,
        run: &mut Run,
    ) -> Result<Self> {
        let mut engine = run.backend.engine(Layout {
            blocks: splitting.blocks.clone(),
            quadratic: curvature.quadratic.as_ref().map(Quadratic::matrix).transpose()?,
            columns: curvature.diagonal.len(),
            lanes,
            iterative: curvature.iterative,
            limits: limits(run.settings),
        })?;
        run.lap(|stages| &mut stages.upload);
        for (block, (matrix, _)) in splitting.blocks.iter().enumerate().skip(curvature.grams.len()) {
            curvature.grams.push(block_gram(&mut *engine, block, matrix, curvature.iterative)?);
        }
        run.lap(|stages| &mut stages.gram);
        let mut admm = Admm {
            engine,
            splitting,
            curvature,
            rho,
            lanes,
            factored: (Vec::new(), 1.0),
            ill_conditioned: false,
            cg_steps: 4,
            rho_size: f64::INFINITY,
            stride: None,
        };
        admm.refactor(run)?;
        Ok(admm)
    }
}

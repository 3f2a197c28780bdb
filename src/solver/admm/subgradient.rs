//! Subgradient steps for an ensemble whose loss has a kink.
//!
//! Over many rows such a loss is nearly smooth, with the Hessian Σ fᵢ·aᵢaᵢᵀ, where fᵢ is the density of a row's residual
//! at 0. So a step in that metric is nearly Newton's (Chernozhukov, Fernández-Val and Melly, arXiv 1909.05782). Ever
//! shorter steps then average out the rows that cross the kink. That makes a good start for the polish, and
//! no more: a coefficient that rests on a few rows may still be many standard errors away.

use std::sync::Arc;

use faer::Mat;

use super::held_gram::rescaled_gram;
use super::iteration::Admm;
use super::splitting::Units;
use crate::backend::Controls;
use crate::error::Result;
use crate::matrix::Pick;
use crate::matrix::vector::{dot, total, zip};
use crate::solver::form::{Block, Form};
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::watch::Halt;

/// Residuals that their spread is judged from.
const SAMPLE: usize = 8192;
/// The density is that of this share of the rows, nearest to the kink; or of fewer, far out in a tail.
const NEAR: f64 = 0.05;
/// A residual below this share of their 99th percentile is on the kink. Their median may be there itself.
const ON_KINK: f64 = 1e-6;
/// Step k has the length 1/(1 + k/this).
const HALVING: f64 = 3.0;

/// The sizes of a state's residuals.
pub(super) struct ResidualSizes {
    /// Up to this they are on the kink, and up to `width` they are near it.
    zero: f64,
    width: f64,
    median: f64,
}

impl ResidualSizes {
    /// There is none if the residuals have no density, as when many are tied.
    pub fn of(form: &Form, state: &State) -> Option<Self> {
        let loss = form.loss?;
        let t = &state.t.data;
        let rows = (0..t.len()).step_by((t.len() / SAMPLE) | 1).filter(|&i| form.data.scale[i] > 0.0);
        let mut sizes: Vec<f64> = rows.map(|i| t[i].abs()).collect();
        sizes.sort_unstable_by(f64::total_cmp);
        let median = *sizes.get(sizes.len() / 2)?;
        let zero = ON_KINK * sizes[sizes.len() * 99 / 100];
        let on_kink = sizes.partition_point(|&size| size <= zero);
        let tail = loss.hi.min(-loss.lo) / (loss.hi - loss.lo);
        let near = (NEAR.min(tail) * sizes.len() as f64) as usize;
        if on_kink >= near {
            return None;
        }
        let width = *sizes.get(on_kink + near)?;
        Some(ResidualSizes { zero, width, median })
    }
}

/// The loss's mean curvature near a state, and the scaled Gram matrix that this multiplies, if it has a [`ResidualSizes`].
pub(super) async fn hessian(
    admm: &mut Admm<'_>,
    form: &Form<'_>,
    state: &State,
    run: &mut Run<'_>,
) -> Result<Option<(f64, Mat<f64>)>, Halt> {
    let data = &form.data;
    let t = &state.t.data;
    let Some((loss, ResidualSizes { zero, width, median })) = form.loss.zip(ResidualSizes::of(form, state))
    else {
        return Ok(None);
    };

    // 1/|t| follows a row's density, up to a logarithm, however few of its kind lie near the kink.
    let nearness = |t: f64| if t.abs() <= zero { median } else { t.abs().max(width) }.recip();
    let weight = dot(&data.scale, &data.scale);
    let mean = total(t, &data.scale, |t, scale| scale * scale * nearness(t)) / weight;
    let is_near = |t: f64| zero < t.abs() && t.abs() <= width;
    let density =
        total(t, &data.scale, |t, scale| scale * scale * f64::from(is_near(t))) / (2.0 * width * weight);
    let block = Block {
        scale: Arc::new(zip(t, &data.scale, |t, scale| scale * (nearness(t) / mean).sqrt())),
        ..data.clone()
    };
    let gram = if data.k.is_sparse() {
        block.scaled(&form.column_scale).gram(&run.watch)?
    } else {
        rescaled_gram(Some(admm), form, &block, &Pick::all(t.len()), run).await?
    };
    let curvature = (loss.hi - loss.lo) * density;
    Ok(curvature.is_normal().then_some((curvature, gram)))
}

/// Says whether all of the steps were taken.
pub(super) async fn descend(
    admm: &mut Admm<'_>,
    units: Units,
    steps: usize,
    run: &mut Run<'_>,
) -> Result<bool> {
    for step in 0..steps {
        if !run.proceeds() {
            return Ok(false);
        }
        // Every ρ grows as the step shrinks, so the factor still holds.
        let first = admm.controls(units.rho, run);
        let growth = (1.0 + step as f64 / HALVING) as f32;
        let controls =
            Controls { rho: first.rho.map(|rho| rho * growth), gain: first.gain / growth, ..first };
        run.iterations += admm.engine.iterate(controls, 1).await?.iterations;
        run.lap(|stages| &mut stages.iterate);
    }
    Ok(run.stop().is_none())
}

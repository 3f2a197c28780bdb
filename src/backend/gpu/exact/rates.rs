//! How fast the kernels that read a dataset run.

use std::sync::Arc;

use super::super::Gpu;
use super::super::rates::of_kernel;
use super::super::timer::Timer;
use super::constants::{Lending, Response, RowFunction};
use super::gram::GramOrder;
use super::kernels::{Kernels, Sorting};
use super::upload::Allocation;
use crate::backend::Limits;
use crate::backend::probe::Measurement;
use crate::error::Result;
use crate::matrix::Matrix;
use crate::problem::{Likelihood, Term};
use crate::watch::Watch;
use crate::work::Work;

/// The Gram matrix is timed on one row in so many, as a fit's first is formed.
const GRAM_STRIDE: usize = 16;
/// The kernels that read every entry once.
const PASSES: [&str; 7] = [
    "exact_product",
    "exact_transposed",
    "exact_moments",
    "exact_ranges",
    "exact_sparse_product",
    "exact_sparse_transposed",
    "exact_sparse_moments",
];

/// Takes every step of a fit once.
async fn rehearse(kernels: &mut Kernels) -> Result<()> {
    let matrix = kernels.matrix.clone();
    let rows = matrix.rows().len();
    let x = vec![0.1; matrix.columns()];
    if matrix.sparse_copy().is_none() {
        matrix.storage.dense_ranges(&mut kernels.link).await?;
    }
    kernels.moments(&x, rows, rows as f64).await?;
    kernels.multiply(&x, 0.0)?;
    kernels.residuals(1.0, &mut Vec::new()).await?;
    kernels.sort_rows(Sorting { reach: 0.0, cap: 1.0, is_first: true, is_last: true })?;
    let functions = [
        RowFunction::FarGroup(0),
        RowFunction::Likelihood(Likelihood::Logistic),
        RowFunction::Likelihood(Likelihood::Poisson),
        RowFunction::Term(Term { lo: -1.0, hi: 1.0, gamma: 1.0 }),
    ];
    for function in functions {
        let lending = Lending::Damped { reach: 1.0 };
        let response = Response {
            function,
            cap: 1.0,
            pivot: Some(1.0),
            lending,
            lends_least: false,
            wants_gradient: true,
        };
        kernels.respond(&response).await?;
    }
    let order = GramOrder {
        shift: &[],
        most_lent: 1.0,
        stride: GRAM_STRIDE,
        stands_for_all: true,
        in_integers: true,
    };
    kernels.gram(&order).await.map(drop)
}

/// Times the kernels that a dataset of this matrix uses, and that are not among those `found`. It adds none if there is no room.
pub(in crate::backend::gpu) async fn add_kernel_rates(
    gpu: &Gpu,
    a: &Matrix<'_>,
    found: &mut Vec<Measurement>,
) -> Result<()> {
    let Some(allocation) = Allocation::new(std::slice::from_ref(gpu), a, Limits::default())? else {
        return Ok(());
    };
    let shares = allocation.fill(&Watch::default(), &mut Work::default()).await?;
    let Some(matrix) = shares.and_then(|mut shares| shares.pop()) else { return Ok(()) };
    let tiles = matrix.storage.tiles.len();
    let mut kernels = Kernels::new(&Arc::new(matrix))?;
    kernels.link.recording = Some(Vec::new());
    rehearse(&mut kernels).await?;
    let recorded = kernels.link.recording.take().unwrap_or_default();

    let timer = Timer::new(&kernels.link)?;
    let entry_bytes = a.entry_bytes() + if a.is_sparse() { size_of::<u32>() } else { 0 };
    for name in recorded.iter().map(|dispatch| dispatch.shader.name) {
        if found.iter().all(|measurement| measurement.name != name) {
            let bytes = if PASSES.contains(&name) { entry_bytes * a.entries() } else { 0 };
            let mut dispatches = of_kernel(name, &recorded);
            dispatches.truncate(tiles);
            found.push(timer.measure(
                Measurement::of(name).reading(bytes),
                &dispatches,
                &mut kernels.link,
            )?);
        }
    }
    Ok(())
}

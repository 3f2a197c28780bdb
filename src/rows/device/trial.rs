//! The test that a device must pass before it fits any dataset: every pass on a small problem, against the host's.

use std::sync::atomic::Ordering;

use super::DeviceRows;
use super::check::mismatch;
use super::data::DeviceData;
use crate::backend::Limits;
use crate::backend::gpu::Gpu;
use crate::backend::gpu::exact::{Allocation, Format};
use crate::error::{Error, Result};
use crate::matrix::{Compressed, Matrix};
use crate::problem::{Likelihood, Loss, Problem, Term};
use crate::rows::host::{HostRows, RowBlock};
use crate::rows::pass::{
    Arithmetic, BandRequest, Curvature, GramPrecision, GramRequest, Probe, RowLoss, SlopesRequest,
};
use crate::rows::{Overview, Reader, Rows};
use crate::watch::Watch;
use crate::work::Work;

const ROWS: usize = 300;
const COLUMNS: usize = 37;
/// Sums in f64 and on the device differ by less than this share of the largest among their like.
const AGREEMENT: f64 = 1e-11;
/// The same for a Gram matrix, whose rows the device rounds to 30 bits; and for a histogram, which keeps as many.
const ROUNDED_AGREEMENT: f64 = 1e-7;

/// Numbers that should be the same wherever the rows are.
struct Findings {
    what: &'static str,
    agreement: f64,
    values: Vec<f64>,
}

async fn findings(
    reader: &mut Reader<impl Rows>,
    overview: &Overview<'_>,
    x: &[f64],
) -> Result<Vec<Findings>> {
    let frame = &overview.frame;
    let huber = Term { lo: -0.5, hi: 0.5, gamma: 1.0 };
    let losses = [
        RowLoss::Term(huber),
        RowLoss::Likelihood(Likelihood::Logistic),
        RowLoss::Likelihood(Likelihood::Poisson),
    ];
    let probe = |loss| Probe { loss, x: x.to_vec(), cap: f64::INFINITY, pivot: Some(0.4) };
    let gram = GramRequest::of_all_rows(GramPrecision::Double, Curvature::Own { margin: 0.1 });
    let request =
        SlopesRequest { probes: losses.map(probe).into(), arithmetic: Arithmetic::Plain, gram: Some(gram) };
    let slopes = reader.slopes(frame, request).await?;

    let mut found = Vec::new();
    let mut add = |what, agreement, values| found.push(Findings { what, agreement, values });
    for sums in slopes.points.iter().map(|point| &point.sums) {
        add("a loss", AGREEMENT, vec![sums.loss, sums.dual_energy, sums.total_curvature, sums.curved_rows]);
        add(
            "a gradient",
            AGREEMENT,
            sums.gradient.iter().zip(&frame.scale).map(|(sum, scale)| sum * scale).collect(),
        );
    }
    add(
        "a median",
        ROUNDED_AGREEMENT,
        slopes.points[0].sums.histogram.iter().map(|sizes| sizes.median()).collect(),
    );
    for gram in slopes.gram.iter().map(|gram| gram.sum.matrix()) {
        let entry =
            |k: usize| gram[(k / x.len(), k % x.len())] * frame.scale[k / x.len()] * frame.scale[k % x.len()];
        add("a Gram matrix", ROUNDED_AGREEMENT, (0..x.len().pow(2)).map(entry).collect());
    }

    let request = BandRequest {
        loss: Term::quantile(0.3),
        points: vec![x.to_vec()],
        width: 0.1,
        cap: 1.0,
        capacity: ROWS,
    };
    let band = reader.band(frame, request).await?.band;
    let mut of_band = vec![band.loss, band.capped_loss, band.nonlinear_loss, band.near.len() as f64];
    of_band
        .extend(band.far.iter().flat_map(|rows| [rows.mean.weight, rows.mean.entries[1] * frame.scale[1]]));
    add("a band", AGREEMENT, of_band);
    Ok(found)
}

async fn compare(gpu: &Gpu, a: Matrix<'_>, sizes: &[f64]) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let b: Vec<f64> = (0..ROWS).map(|_| f64::from(random.bool())).collect();
    let weights: Vec<f64> = (0..ROWS).map(|i| (i % 4) as f64 * random.f64()).collect();
    let mut x: Vec<f64> = sizes.iter().map(|size| (random.f64() - 0.5) / size).collect();
    x.push(0.1);
    let problem = Problem::least_squares(&a, &b)?
        .with_loss(Loss::Logistic)?
        .with_intercept(true)?
        .with_weights(&weights)?;

    let too_small = || Error::Unsupported("the device's buffers are too small".into());
    let allocation =
        Allocation::new(std::slice::from_ref(gpu), &a, Limits::default())?.ok_or_else(too_small)?;
    let matrices = allocation.fill(&Watch::default(), &mut Work::default()).await?.ok_or_else(too_small)?;
    let data = DeviceData::new(matrices, "");
    let mut on_device = Reader::new(DeviceRows::new(&data, &problem, &Watch::default()).await?);
    let overview = Overview::new(&problem, ROWS, &mut on_device).await?;
    let block = RowBlock { a: a.clone(), b: &b, weights: Some(&weights), offset: None, first_row: 0 };
    let mut on_host = Reader::new(HostRows::on_cpu(&block));
    let norms = Overview::new(&problem, ROWS, &mut on_host).await?.norms;
    if norms.iter().zip(&overview.norms).any(|(own, other)| !(own - other).abs().le(&(AGREEMENT * own))) {
        return Err(mismatch("the columns of a test problem"));
    }

    let x = overview.frame.rounded(&x);
    let theirs = findings(&mut on_device, &overview, &x).await?;
    let ours = findings(&mut on_host, &overview, &x).await?;
    for (own, other) in ours.iter().zip(&theirs) {
        let allowed = own.agreement * own.values.iter().fold(0.0, |most, value| value.abs().max(most));
        let agrees = own.values.iter().zip(&other.values).all(|(own, other)| (own - other).abs() <= allowed);
        if !agrees || ours.len() != theirs.len() {
            return Err(mismatch(&format!("{} of a test problem", own.what)));
        }
    }
    Ok(())
}

/// Tests the kernels for a format, on columns of unlike size that are not centred; unless it has before.
pub(crate) async fn test_device(gpu: &Gpu, format: Format) -> Result<()> {
    let has_passed = gpu.has_passed_trial(format);
    if has_passed.load(Ordering::Relaxed) {
        return Ok(());
    }
    let mut random = fastrand::Rng::with_seed(0);
    let sizes: Vec<f64> = (0..COLUMNS).map(|j| 10f64.powi(j as i32 % 9 - 4)).collect();
    let entries: Vec<f64> = (0..ROWS * COLUMNS).map(|k| (random.f64() - 0.3) * sizes[k % COLUMNS]).collect();
    // The first column is full, and each of the others has fewer entries than the last.
    let sparse_entries = |put: &mut dyn FnMut(usize, usize, f64)| {
        for (k, &entry) in entries.iter().enumerate() {
            let [i, j] = [k / COLUMNS, k % COLUMNS];
            if i.is_multiple_of(j + 1) {
                put(i, j, entry);
            }
        }
    };
    let a = match format {
        Format { words: 1, is_sparse: false } => {
            Matrix::row_major(ROWS, COLUMNS, Vec::from_iter(entries.iter().map(|&entry| entry as f32)))?
        }
        Format { is_sparse: false, .. } => Matrix::row_major(ROWS, COLUMNS, entries)?,
        Format { words: 1, .. } => Compressed::<f32>::scatter(ROWS, COLUMNS, sparse_entries).into_matrix(),
        Format { .. } => Compressed::<f64>::scatter(ROWS, COLUMNS, sparse_entries).into_matrix(),
    };
    compare(gpu, a, &sizes).await?;
    has_passed.store(true, Ordering::Relaxed);
    Ok(())
}

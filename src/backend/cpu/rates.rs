//! How fast the CPU's kernels read a matrix.

use std::hint::black_box;

use super::kernels::{REGISTER, padded};
use super::packed::PackedMatrix;
use crate::backend::probe::{Measurement, timed};
use crate::error::Result;
use crate::host::{self, STREAMS, vectorized};
use crate::matrix::Scaled;
use crate::watch::Watch;

/// Passes in one timed run of the streaming kernel, so that waking the threads is a small part of it.
const REPEATS: usize = 4;

/// Reads memory as fast as one core can, and does next to nothing with it.
fn stream(values: &[f32]) -> [f32; REGISTER] {
    let lines = values.as_chunks::<REGISTER>().0;
    let len = lines.len() / STREAMS;
    let [a, b, c, d]: [_; STREAMS] = std::array::from_fn(|k| &lines[k * len..][..len]);
    vectorized(
        #[inline(always)]
        || {
            let mut sums = [0.0; REGISTER];
            for ((a, b), (c, d)) in a.iter().zip(b).zip(c.iter().zip(d)) {
                for k in 0..REGISTER {
                    sums[k] += (a[k] + b[k]) + (c[k] + d[k]);
                }
            }
            sums
        },
    )
}

fn stream_rate(entries: usize) -> Result<Measurement> {
    let mut plain = host::huge_zeros::<f32>(entries);
    plain.fill(1.0);
    let seconds = timed(|| {
        for _ in 0..REPEATS {
            black_box(host::run(plain.chunks(host::task_len(entries, entries)), stream));
        }
        Ok(())
    })?;
    Ok(Measurement { seconds: seconds / REPEATS as f64, ..Measurement::of("stream").reading(4 * entries) })
}

/// The seconds of Kx, followed by Kᵀc if `summing`.
fn sweep_seconds(matrix: &PackedMatrix, summing: bool) -> Result<f64> {
    let (m, n) = matrix.shape();
    let x = vec![1.0; padded(n)];
    timed(|| {
        let mut sum = x.clone();
        let sum = summing.then_some(&mut sum[..]);
        black_box(matrix.sweep(Some(&x), sum, &mut vec![(); m], |_, s, _| [black_box(s[0]).into(), 0.0]));
        Ok(())
    })
}

pub(super) fn kernel_rates(dense: &Scaled, sparse: &Scaled) -> Result<Vec<Measurement>> {
    let mut rates = vec![stream_rate(dense.operator.entries())?];
    let dense_bytes = 4 * dense.operator.entries();
    let sparse_bytes = 8 * sparse.operator.entries();
    let dense = PackedMatrix::new(dense.clone(), |bytes| bytes, &Watch::default())?;
    let sparse = PackedMatrix::new(sparse.clone(), |bytes| bytes, &Watch::default())?;
    let mut record =
        |name, bytes, seconds| rates.push(Measurement { seconds, ..Measurement::of(name).reading(bytes) });
    record("sweep", dense_bytes, sweep_seconds(&dense, true)?);
    record("product", dense_bytes, sweep_seconds(&dense, false)?);
    record("sparse sweep", sparse_bytes, sweep_seconds(&sparse, true)?);
    Ok(rates)
}

//! How fast the CPU's kernels read a matrix.

use std::hint::black_box;

use super::kernels::REGISTER;
use super::rows::{Rows, padded};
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

pub(super) fn kernel_rates(dense: &Scaled, sparse: &Scaled) -> Result<Vec<Measurement>> {
    let entries = dense.operator.entries();
    let (dense_rows, sparse_rows) = (dense.rows(), sparse.rows());
    let mut plain = host::huge_zeros::<f32>(entries);
    plain.fill(1.0);
    let seconds = timed(|| {
        for _ in 0..REPEATS {
            black_box(host::run(plain.chunks(host::task_len(entries, entries)), stream));
        }
        Ok(())
    })? / REPEATS as f64;
    let mut rates = vec![Measurement { seconds, ..Measurement::of("stream").reading(4 * entries) }];
    drop(plain);

    let x = vec![1.0; padded(dense.columns())];
    let (sparse_bytes, dense, sparse) = (
        8 * sparse.operator.entries(),
        Rows::new(dense.clone(), |bytes| bytes, &Watch::default())?,
        Rows::new(sparse.clone(), |bytes| bytes, &Watch::default())?,
    );
    for (name, rows, m, bytes, summing) in [
        ("sweep", &dense, dense_rows, 4 * entries, true),
        ("product", &dense, dense_rows, 4 * entries, false),
        ("sparse sweep", &sparse, sparse_rows, sparse_bytes, true),
    ] {
        let seconds = timed(|| {
            black_box(rows.sweep(
                Some(&x),
                summing.then_some(&mut x.clone()),
                &mut vec![(); m],
                |_, s, _| [black_box(s[0]).into(), 0.0],
            ));
            Ok(())
        })?;
        rates.push(Measurement { seconds, ..Measurement::of(name).reading(bytes) });
    }
    Ok(rates)
}

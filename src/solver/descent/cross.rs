//! The last columns of Cᵀ·diag(weights)·C, from `first` on. Entries below the diagonal are left out.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::traits::RealField;
use faer::{Accum, Mat, MatRef, Par};

use crate::cost;
use crate::host::{self, ranges, vectorized};
use crate::matrix::{Compressed, Pick, Real};
use crate::watch::{Stoppable, Watch, piece_len};

/// Rows that are multiplied at a time.
const CHUNK: usize = 256;

/// Copies some rows of the columns `c`, each of length m, to `out`. Each row is multiplied by its factor.
fn copy_rows<T: Real>((c, m): (&[T], usize), rows: &Pick, factor: impl Fn(usize) -> f64, out: &mut Mat<T>) {
    vectorized(
        #[inline(always)]
        || {
            for (j, column) in c.chunks(m).enumerate() {
                let slots = out.col_as_slice_mut(j).iter_mut().enumerate();
                let put = |((k, slot), a): ((usize, &mut T), &T)| *slot = T::narrow(factor(k) * a.widen());
                match rows {
                    Pick::Range(rows) => slots.zip(&column[rows.clone()]).for_each(put),
                    Pick::List(rows) => slots.zip(rows.iter().map(|&i| &column[i])).for_each(put),
                }
            }
        },
    );
}

/// Over some rows of dense columns of length m, in their own precision.
pub(super) fn dense_cross<T: Real + RealField>(
    (c, m): (&[T], usize),
    first: usize,
    (rows, weights): (&Pick, &[f64]),
    watch: &Watch,
) -> Stoppable<Mat<f64>> {
    let (n, new, are_even) = (c.len() / m, c.len() / m - first, weights.iter().all(|&weight| weight == 1.0));
    let row_cost = (new * (n + first) * size_of::<T>()) as f64 / 8.0 * cost::FLOP;
    let (upper, full) = (BlockStructure::TriangularUpper, BlockStructure::Rectangular);
    let share = |share: Range<usize>| {
        let (mut sum, mut gathered, mut weighted) = (Mat::<T>::zeros(n, new), None, None);
        for chunk in
            ranges(share.len(), CHUNK).map(|chunk| share.start + chunk.start..share.start + chunk.end)
        {
            let (len, rows, weights) = (chunk.len(), rows.part(chunk.clone()), &weights[chunk]);
            let left = if let Pick::Range(rows) = &rows {
                MatRef::from_column_major_slice(c, m, n).get(rows.clone(), ..)
            } else {
                let gathered = gathered.get_or_insert_with(|| Mat::zeros(CHUNK, n));
                copy_rows((c, m), &rows, |_| 1.0, gathered);
                gathered.get(..len, ..)
            };
            let (old, own) = left.split_at_col(first);
            let right = if are_even {
                own
            } else {
                let weighted = weighted.get_or_insert_with(|| Mat::zeros(CHUNK, new));
                copy_rows((&c[first * m..], m), &rows, |k| weights[k], weighted);
                weighted.get(..len, ..)
            };
            let ((side, corner), one) = (sum.as_mut().split_at_row_mut(first), T::narrow(1.0));
            matmul(side, Accum::Add, old.transpose(), right, one, Par::Seq);
            triangular::matmul(corner, upper, Accum::Add, own.transpose(), full, right, full, one, Par::Seq);
        }
        sum
    };
    let mut total = Mat::zeros(n, new);
    for piece in ranges(rows.len(), piece_len(row_cost, 2 * CHUNK)) {
        watch.spend(piece.len() as f64 * row_cost)?;
        let step = host::task_len(piece.len(), piece.len() * n * new.max(8) / 8);
        for sum in
            host::run(ranges(piece.len(), step).map(|r| piece.start + r.start..piece.start + r.end), share)
        {
            for k in 0..new {
                let entries = total.col_as_slice_mut(k).iter_mut().zip(&sum.col_as_slice(k)[..=first + k]);
                entries.for_each(|(total, more): (&mut f64, &T)| *total += more.widen());
            }
        }
    }
    Ok(total)
}

/// Over all rows of sparse columns, whose weights are 1.
pub(super) fn sparse_cross(lines: &Compressed<f64>, first: usize, watch: &Watch) -> Stoppable<Mat<f64>> {
    let (rows, n) = (lines.transposed(), lines.rows());
    let mut total = Mat::zeros(n, n - first);
    let per_entry = rows.values.len() as f64 / rows.rows() as f64 * cost::SPARSE_ENTRY;
    let mut columns: Vec<_> = (first..).zip(total.col_iter_mut()).collect();
    for piece in columns.chunks_mut(piece_len(per_entry * (lines.values.len() / n) as f64, 16)) {
        watch.spend(piece.iter().map(|(j, _)| lines.row(*j).len()).sum::<usize>() as f64 * per_entry)?;
        host::run(piece.chunks_mut(16), |columns| {
            for (j, column) in columns {
                let column =
                    column.as_mut().try_as_col_major_mut().expect("stored by columns").as_slice_mut();
                for (i, a) in lines.row(*j) {
                    for (k, b) in rows.row(i) {
                        if k > *j {
                            break;
                        }
                        column[k] += a * b;
                    }
                }
            }
        });
    }
    Ok(total)
}

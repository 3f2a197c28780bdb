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
/// Sparse columns that one task takes.
const TASK_COLUMNS: usize = 16;

/// Copies some rows of the columns `c`, each of length m, to `out`. Each row is multiplied by its factor.
fn copy_rows<T: Real>(c: &[T], m: usize, rows: &Pick, factor: impl Fn(usize) -> f64, out: &mut Mat<T>) {
    vectorized(
        #[inline(always)]
        || {
            for (j, column) in c.chunks(m).enumerate() {
                let slots = out.col_as_slice_mut(j).iter_mut().enumerate();
                match rows {
                    Pick::Range(rows) => {
                        for ((k, slot), a) in slots.zip(&column[rows.clone()]) {
                            *slot = T::narrow(factor(k) * a.widen());
                        }
                    }
                    Pick::List(rows) => {
                        for ((k, slot), &i) in slots.zip(*rows) {
                            *slot = T::narrow(factor(k) * column[i].widen());
                        }
                    }
                }
            }
        },
    );
}

/// Over some rows of dense columns of length m, in their own precision.
pub(super) fn dense_cross<T: Real + RealField>(
    c: &[T],
    m: usize,
    first: usize,
    rows: &Pick,
    weights: &[f64],
    watch: &Watch,
) -> Stoppable<Mat<f64>> {
    let n = c.len() / m;
    let new = n - first;
    let are_even = weights.iter().all(|&weight| weight == 1.0);
    let cross_of_share = |share: Range<usize>| {
        let mut sum = Mat::<T>::zeros(n, new);
        // Room for copies, made when it is first needed.
        let mut gathered = None;
        let mut weighted = None;
        for chunk in host::subranges(share, CHUNK) {
            let rows = rows.part(chunk.clone());
            let weights = &weights[chunk];
            let left = if let Pick::Range(rows) = &rows {
                MatRef::from_column_major_slice(c, m, n).get(rows.clone(), ..)
            } else {
                let gathered = gathered.get_or_insert_with(|| Mat::zeros(CHUNK, n));
                copy_rows(c, m, &rows, |_| 1.0, gathered);
                gathered.get(..rows.len(), ..)
            };
            let right = if are_even {
                left.get(.., first..)
            } else {
                let weighted = weighted.get_or_insert_with(|| Mat::zeros(CHUNK, new));
                copy_rows(&c[first * m..], m, &rows, |k| weights[k], weighted);
                weighted.get(..rows.len(), ..)
            };
            add_upper_product(&mut sum, left, right);
        }
        sum
    };

    let row_cost = (new * (n + first) * size_of::<T>()) as f64 / 8.0 * cost::FLOP;
    let mut total = Mat::<f64>::zeros(n, new);
    for piece in ranges(rows.len(), piece_len(row_cost, 2 * CHUNK)) {
        watch.spend(piece.len() as f64 * row_cost)?;
        let step = host::task_len(piece.len(), piece.len() * n * new.max(8) / 8);
        for sum in host::run(host::subranges(piece, step), cross_of_share) {
            for k in 0..new {
                let upper = &sum.col_as_slice(k)[..=first + k];
                for (total, more) in total.col_as_slice_mut(k).iter_mut().zip(upper) {
                    *total += more.widen();
                }
            }
        }
    }
    Ok(total)
}

/// sum += leftᵀ·right, where `right` goes with the last columns of `left`. Entries below the diagonal are left out.
fn add_upper_product<T: Real + RealField>(sum: &mut Mat<T>, left: MatRef<T>, right: MatRef<T>) {
    let first = left.ncols() - right.ncols();
    let (old, new) = left.split_at_col(first);
    let (side, corner) = sum.as_mut().split_at_row_mut(first);
    let one = T::narrow(1.0);
    let upper = BlockStructure::TriangularUpper;
    let full = BlockStructure::Rectangular;
    matmul(side, Accum::Add, old.transpose(), right, one, Par::Seq);
    triangular::matmul(corner, upper, Accum::Add, new.transpose(), full, right, full, one, Par::Seq);
}

/// Some sparse columns that joined together, by rows.
pub(super) struct Batch {
    pub first: usize,
    pub rows: Compressed<f64>,
}

/// Over all rows of sparse columns, whose weights are 1. They are given as `lines`, and again in `batches`, of which the last is new.
pub(super) fn sparse_cross(lines: &Compressed<f64>, batches: &[Batch], watch: &Watch) -> Stoppable<Mat<f64>> {
    let first = batches.last().map_or(0, |batch| batch.first);
    let n = lines.rows();
    let mut total = Mat::zeros(n, n - first);
    // An entry of a column meets every entry of its row.
    let entry_cost = lines.values.len() as f64 / lines.columns as f64 * cost::SPARSE_ENTRY;
    let column_cost = entry_cost * (lines.values.len() / n) as f64;
    let mut columns: Vec<_> = (first..).zip(total.col_iter_mut()).collect();
    for piece in columns.chunks_mut(piece_len(column_cost, TASK_COLUMNS)) {
        let entries: usize = piece.iter().map(|(j, _)| lines.row(*j).len()).sum();
        watch.spend(entries as f64 * entry_cost)?;
        host::run(piece.chunks_mut(TASK_COLUMNS), |columns| {
            for (j, column) in columns {
                let column =
                    column.as_mut().try_as_col_major_mut().expect("stored by columns").as_slice_mut();
                for batch in batches {
                    let upper = &mut column[batch.first..=*j];
                    for (i, a) in lines.row(*j) {
                        for (k, b) in batch.rows.row(i) {
                            let Some(entry) = upper.get_mut(k) else { break };
                            *entry += a * b;
                        }
                    }
                }
            }
        });
    }
    Ok(total)
}

//! QR for matrices that are singular or nearly so.
//!
//! faer's QR skips columns that are dependent to within 16·m·ε, and its pivoted QR downdates the norms that
//! it pivots on. Both decide exactly the question that these routines are used to answer.

use faer::Mat;

use super::vector::{add_scaled, dot, norm};
use crate::cost;
use crate::host::vectorized;
use crate::watch::{Stoppable, Watch};

/// Zeroes `tail` against `head` by a reflection, which the returned function applies to another column.
#[inline(always)]
fn reflect<'t>(head: &mut f64, tail: &'t [f64]) -> impl Fn(&mut f64, &mut [f64]) + use<'t> {
    let length = head.hypot(norm(tail)).copysign(*head);
    let lead = *head + length;
    *head = -length;
    #[inline(always)]
    move |head, rest| {
        if length != 0.0 {
            let share = (lead * *head + dot(tail, rest)) / length / lead;
            *head -= share * lead;
            add_scaled(rest, -share, tail);
        }
    }
}

/// Updates a square upper triangle R so that RᵀR grows by AᵀA. A is given column by column, and is destroyed.
pub(super) fn fold(triangle: &mut Mat<f64>, mut columns: &mut [f64]) {
    let m = columns.len() / triangle.ncols();
    vectorized(
        #[inline(always)]
        || {
            for j in 0..triangle.ncols() {
                let Some(tail) = columns.split_off_mut(..m) else { continue };
                if tail.iter().all(|&entry| entry == 0.0) {
                    continue;
                }
                let apply = reflect(&mut triangle[(j, j)], tail);
                for (k, rest) in columns.chunks_mut(m).enumerate() {
                    apply(&mut triangle[(j, j + 1 + k)], rest);
                }
            }
        },
    );
}

/// Pivoted QR of a square matrix, as far as some column has a norm above 1 left.
///
/// Returns that rank, the columns of R in pivoted order, and that order.
pub(crate) fn reveal_rank(matrix: &Mat<f64>, watch: &Watch) -> Stoppable<(usize, Vec<Vec<f64>>, Vec<usize>)> {
    let n = matrix.ncols();
    let mut columns: Vec<Vec<f64>> = (0..n).map(|j| matrix.col_as_slice(j).to_vec()).collect();
    let mut order: Vec<usize> = (0..n).collect();
    // The norm of what is left of each column below the rows that are done.
    let mut left: Vec<f64> = columns.iter().map(|column| norm(column)).collect();
    for rank in 0..n {
        let longest = (rank..n).max_by(|&i, &j| left[i].total_cmp(&left[j]));
        let pivot = match longest {
            Some(j) if left[j] > 1.0 => j,
            _ => return Ok((rank, columns, order)),
        };
        watch.spend(6.0 * (n - rank).pow(2) as f64 * cost::SLOW_FLOP)?;
        columns.swap(rank, pivot);
        order.swap(rank, pivot);
        let (done, others) = columns.split_at_mut(rank + 1);
        vectorized(
            #[inline(always)]
            || {
                let (top, tail) = done[rank].split_at_mut(rank + 1);
                let apply = reflect(&mut top[rank], tail);
                for (column, left) in others.iter_mut().zip(&mut left[rank + 1..]) {
                    let (top, rest) = column.split_at_mut(rank + 1);
                    apply(&mut top[rank], rest);
                    *left = norm(rest);
                }
            },
        );
    }
    Ok((n, columns, order))
}

/// An orthonormal basis for independent vectors of length `n`, by Gram–Schmidt run twice.
pub(crate) fn orthonormal(n: usize, mut vectors: Vec<Vec<f64>>, watch: &Watch) -> Stoppable<Mat<f64>> {
    for k in 0..vectors.len() {
        watch.spend(8.0 * (k * n) as f64 * cost::SLOW_FLOP)?;
        let (basis, [vector, ..]) = vectors.split_at_mut(k) else { break };
        for _ in 0..2 {
            for other in basis.iter() {
                let share = dot(other, vector);
                add_scaled(vector, -share, other);
            }
            let length = norm(vector).max(f64::MIN_POSITIVE);
            for entry in vector.iter_mut() {
                *entry /= length;
            }
        }
    }
    Ok(Mat::from_fn(n, vectors.len(), |i, k| vectors[k][i]))
}

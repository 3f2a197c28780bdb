//! A proved lower bound on the least eigenvalue of a Gram matrix.

use faer::Mat;

use crate::certificate::allowance::sum_error;
use crate::linear::dense::{cholesky, invert_lower};
use crate::matrix::panel::Panel;
use crate::problem::targets::SharedDesign;
use crate::watch::{Stoppable, Watch};

/// What is taken off the diagonal of a matrix of this order, whose entries are at most `size` and are off by `error`.
///
/// If it still has a factor L, it is at least LLᵀ, whatever that error and the factor's own.
fn allowance(order: usize, size: f64, error: f64) -> f64 {
    order as f64 * (error + sum_error(order) * size)
}

/// From the sum of the squares in L⁻¹. Halving it covers their rounding, since the allowance bounds the condition.
fn from_inverse(squares: f64, allowance: f64) -> Option<f64> {
    let least = 0.5 / squares;
    (least > allowance).then_some(least)
}

/// For the whole of a design's Gram matrix, on unit columns. Columns of zeros are left out.
pub(super) fn of_design(design: &SharedDesign, gram: &Panel, watch: &Watch) -> Stoppable<Option<f64>> {
    let columns: Vec<usize> = (0..design.columns()).filter(|&j| design.norms[j] > 0.0).collect();
    if columns.len() > design.rows {
        return Ok(None);
    }
    let allowance = allowance(columns.len(), 1.0, sum_error(design.rows));
    let entry = |i: usize, j: usize| gram.column(j)[i] * design.inverse_norms[i] * design.inverse_norms[j];
    let lowered = |i: usize, j: usize| entry(columns[i], columns[j]) - if i == j { allowance } else { 0.0 };
    let mut lower = Mat::from_fn(columns.len(), columns.len(), lowered);
    if columns.is_empty() || !cholesky(&mut lower, watch)? {
        return Ok(None);
    }
    let inverse = invert_lower(lower.as_ref(), watch)?;
    let squares =
        (0..columns.len()).flat_map(|j| &inverse.col_as_slice(j)[j..]).map(|entry| entry * entry).sum();
    Ok(from_inverse(squares, allowance))
}

/// For a small matrix, whose lower triangle is packed by rows. That is overwritten with L, and then with L⁻¹.
pub(super) fn of_packed(packed: &mut [f64], order: usize, size: f64, error: f64) -> Option<f64> {
    let allowance = allowance(order, size, error);
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let start = |row: usize| row * (row + 1) / 2;
    // Each diagonal entry holds 1 over L's.
    for i in 0..order {
        let (earlier, row) = packed[..start(i + 1)].split_at_mut(start(i));
        for j in 0..i {
            let other = &earlier[start(j)..start(j + 1)];
            row[j] = (row[j] - dot(&row[..j], other)) * other[j];
        }
        let pivot = row[i] - allowance - dot(&row[..i], &row[..i]);
        if !pivot.gt(&0.0) {
            return None;
        }
        row[i] = pivot.sqrt().recip();
    }
    for i in 0..order {
        let (earlier, row) = packed[..start(i + 1)].split_at_mut(start(i));
        for j in 0..i {
            row[j] = -row[i] * (j..i).map(|k| row[k] * earlier[start(k) + j]).sum::<f64>();
        }
    }
    from_inverse(dot(packed, packed), allowance)
}

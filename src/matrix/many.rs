//! The [pass](super::passes) that many least-squares fits share, as two matrix products for each block of rows.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use super::Operator;
use super::vector::{add_scaled, dot};
use crate::host::{self, vectorized};

/// Rows in a block.
const BLOCK: usize = 256;

/// For each x, with r = Kx − b.
pub(crate) struct Residuals {
    /// Σ w·r²
    pub squares: Vec<f64>,
    /// KᵀWr, as a column.
    pub gradients: Mat<f64>,
    /// No sum over the rows went through more additions than this.
    pub depth: usize,
}

impl Operator<'_> {
    /// For a dense K. `x` has a column for each fit.
    pub fn residuals(&self, x: MatRef<f64>, b: &[f64], weights: &[f64]) -> Residuals {
        let used: Vec<usize> = (0..self.rows()).filter(|&i| weights[i] > 0.0).collect();
        let (n, fits) = (self.columns(), x.ncols());
        let share = |rows: &[usize]| {
            let (mut squares, mut gradients) = (vec![0.0; fits], Mat::zeros(n, fits));
            let (mut scratch, mut products) = (Vec::new(), Mat::zeros(BLOCK, fits));
            for rows in rows.chunks(BLOCK) {
                let k = self.weighted_rows(rows, weights, self.matrix.by_rows, &mut scratch);
                let b: Vec<f64> = rows.iter().map(|&i| weights[i].sqrt() * b[i]).collect();
                matmul(products.get_mut(..rows.len(), ..), Accum::Replace, k, x, 1.0, Par::Seq);
                vectorized(
                    #[inline(always)]
                    || {
                        for (fit, square) in squares.iter_mut().enumerate() {
                            let r = &mut products.col_as_slice_mut(fit)[..rows.len()];
                            add_scaled(r, -1.0, &b);
                            *square += dot(r, r);
                        }
                    },
                );
                matmul(
                    &mut gradients,
                    Accum::Add,
                    k.transpose(),
                    products.get(..rows.len(), ..),
                    1.0,
                    Par::Seq,
                );
            }
            (squares, gradients)
        };
        let shares = host::run(used.chunks(host::task_len(used.len(), used.len() * n * fits)), share);
        let depth = BLOCK + used.len() / BLOCK + 2 * shares.len();
        let mut total = Residuals { squares: vec![0.0; fits], gradients: Mat::zeros(n, fits), depth };
        for (squares, gradients) in shares {
            add_scaled(&mut total.squares, 1.0, &squares);
            total.gradients += gradients;
        }
        total
    }
}

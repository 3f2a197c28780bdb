//! The [pass](super::passes) that many fits share, as two matrix products for each block of rows.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use super::{Operator, Pick};
use crate::host::{self, ranges, vectorized};

/// Rows in a block.
pub(crate) const BLOCK: usize = 256;

pub(crate) struct ManyProducts<S> {
    /// For each thread's rows in turn, what was gathered for each fit.
    pub shares: Vec<Vec<S>>,
    /// Kᵀy, as a column for each fit, if that was asked for.
    pub gradients: Mat<f64>,
    /// No sum over the rows went through more additions than this.
    pub depth: usize,
}

impl Operator<'_> {
    /// For some rows of a dense K, and an `x` with a column for each fit.
    ///
    /// `respond(fit, picks, products, gathered)` is given a block's products with one x, and overwrites them with y.
    pub fn many_products<S: Default + Send>(
        &self,
        rows: &Pick,
        x: MatRef<f64>,
        with_gradients: bool,
        respond: impl Fn(usize, Range<usize>, &mut [f64], &mut S) + Sync,
    ) -> ManyProducts<S> {
        let (m, n, fits) = (rows.len(), self.columns(), x.ncols());
        let no_gradients = || Mat::zeros(n, if with_gradients { fits } else { 0 });
        let share = |share: Range<usize>| {
            let (mut gathered, mut gradients) =
                (Vec::from_iter((0..fits).map(|_| S::default())), no_gradients());
            let (mut scratch, mut products) = (vec![0.0; BLOCK * n], Mat::zeros(BLOCK, fits));
            for block in ranges(share.len(), BLOCK) {
                let (len, picks) = (block.len(), share.start + block.start..share.start + block.end);
                let strides = if self.matrix.by_rows { (n, 1) } else { (1, len) };
                let entries = &mut scratch[..len * n];
                self.fill((&rows.part(picks.clone()), &Pick::all(n)), (|_| 1.0, |_| 1.0), strides, entries);
                let k = if self.matrix.by_rows {
                    MatRef::from_row_major_slice(entries, len, n)
                } else {
                    MatRef::from_column_major_slice(entries, len, n)
                };
                matmul(products.get_mut(..len, ..), Accum::Replace, k, x, 1.0, Par::Seq);
                vectorized(
                    #[inline(always)]
                    || {
                        for (fit, gathered) in gathered.iter_mut().enumerate() {
                            respond(fit, picks.clone(), &mut products.col_as_slice_mut(fit)[..len], gathered);
                        }
                    },
                );
                if with_gradients {
                    matmul(&mut gradients, Accum::Add, k.transpose(), products.get(..len, ..), 1.0, Par::Seq);
                }
            }
            (gathered, gradients)
        };
        let (shares, gradients): (Vec<_>, Vec<_>) =
            host::run(ranges(m, host::task_len(m, m * n * fits)), share).into_iter().unzip();
        ManyProducts {
            depth: BLOCK + m / BLOCK + 2 * shares.len(),
            shares,
            gradients: gradients.into_iter().fold(no_gradients(), |sum, share| sum + share),
        }
    }
}

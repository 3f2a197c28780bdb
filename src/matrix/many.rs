//! The [passes](super::passes) in which y answers Kx row by row: for one fit, and for many as matrix products.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};

use super::store::Floats;
use super::vector::add_scaled;
use super::{Operator, Pick, dense};
use crate::host::{self, STREAMS, ranges, vectorized};

/// Rows in a block.
pub(crate) const BLOCK: usize = 256;
/// Columns of a block that are copied out at a time.
const PANEL: usize = 1024;
/// For up to so many fits, long stored rows are read in turn. A matrix product would read them across.
const FEW_FITS: usize = 10;
/// Picking out a column costs as much as its products with this many fits.
const GATHERING: usize = 16;
/// A block of so many stored columns stays in the cache.
const CACHED_COLUMNS: usize = 128;
/// A copy of more entries than this would not stay there from the first matrix product to the second.
const CACHED_ENTRIES: usize = 1 << 16;

pub(crate) struct ManyProducts<S> {
    /// For each thread's rows in turn, what was gathered for each fit.
    pub shares: Vec<Vec<S>>,
    /// Kᵀy, as a column for each fit, if that was asked for.
    pub gradients: Mat<f64>,
    /// No sum over the rows went through more additions than this.
    pub depth: usize,
}

/// The same for one fit.
pub(crate) struct Sweep {
    /// Kx, as the rows' answers left it.
    pub products: Vec<f64>,
    /// The sum of what those answers returned.
    pub totals: [f64; 2],
    pub gradient: Vec<f64>,
    pub depth: usize,
}

/// Some columns of a block that is in the cache, copied to `scratch`.
fn columns_of<'s>(block: MatRef<f64>, columns: &Pick, scratch: &'s mut Vec<f64>) -> MatRef<'s, f64> {
    let (m, n) = (block.nrows(), columns.len());
    scratch.resize(scratch.len().max(m * n), 0.0);
    let out = &mut scratch[..m * n];
    match (block.try_as_row_major(), columns) {
        (Some(block), Pick::List(columns)) if n > 0 => {
            for (out, row) in out.chunks_mut(n).zip(block.row_iter()) {
                let row = row.as_slice();
                out.iter_mut().zip(*columns).for_each(|(out, &j)| *out = row[j]);
            }
            MatRef::from_row_major_slice(out, m, n)
        }
        _ => {
            let mut copy = MatMut::from_column_major_slice_mut(out, m, n);
            (0..n).for_each(|k| copy.as_mut().col_mut(k).copy_from(block.col(columns.at(k))));
            MatRef::from_column_major_slice(out, m, n)
        }
    }
}

impl Operator<'_> {
    /// About the [depth](ManyProducts::depth) that a pass over a dense matrix will report.
    pub fn usual_depth(&self) -> usize {
        dense::depth(self.rows())
    }

    /// `respond(rows, products, y)` is given up to [`BLOCK`] products, which it may change, and sets their y.
    pub fn sweep(
        &self,
        x: &[f64],
        respond: impl Fn(Range<usize>, &mut [f64], &mut [f64]) -> [f64; 2] + Sync,
    ) -> Sweep {
        let (m, n) = (self.rows(), self.matrix.columns());
        let answer = |rows: Range<usize>, t: &mut [f64], y: &mut [f64]| {
            vectorized(
                #[inline(always)]
                || respond(rows, t, y),
            )
        };
        let add = |[a, b]: [f64; 2], [c, d]: [f64; 2]| [a + c, b + d];
        if !(self.is_sparse() || self.matrix.by_rows) && n <= CACHED_COLUMNS {
            let gather = |_, rows, y: &mut [f64], (products, totals): &mut (Vec<f64>, [f64; 2])| {
                let start = products.len();
                products.extend_from_slice(y);
                *totals = add(*totals, answer(rows, &mut products[start..], y));
            };
            let x = MatRef::from_column_major_slice(x, x.len(), 1);
            let ManyProducts { shares, gradients, depth } =
                self.many_products(&Pick::all(m), x, true, gather);
            let (products, totals): (Vec<_>, Vec<_>) = shares.into_iter().flatten().unzip();
            let (totals, gradient) =
                (totals.into_iter().fold([0.0; 2], add), gradients.col_as_slice(0).to_vec());
            return Sweep { products: products.concat(), totals, gradient, depth };
        }
        // Of any other matrix, only whole stored rows stay in the cache from their first use to their second.
        if self.is_sparse() || !self.matrix.by_rows {
            let (mut products, mut y) = (self.apply(x), vec![0.0; m]);
            let blocks =
                ranges(m, BLOCK).map(|rows| answer(rows.clone(), &mut products[rows.clone()], &mut y[rows]));
            let totals = blocks.fold([0.0; 2], add);
            let depth = if self.is_sparse() { m } else { dense::depth(m) };
            return Sweep { products, totals, gradient: self.apply_transposed(&y), depth };
        }
        self.reads.add(self.matrix.entries());
        let (mut products, step) = (vec![0.0; m], host::pass_len(m, m * (n + 16)));
        let shares = host::run(ranges(m, step).zip(products.chunks_mut(step)), |(rows, products)| {
            dense::sweep(&self.matrix, &self.shift, rows, x, products, &respond)
        });
        let (mut totals, mut gradient) = ([0.0; 2], vec![0.0; self.columns()]);
        for (sums, more) in &shares {
            add_scaled(&mut gradient, 1.0, sums);
            totals = add(totals, *more);
        }
        Sweep { products, totals, gradient, depth: dense::depth(m) }
    }

    /// Some rows and columns of a dense K: in place if they are stored just so, and otherwise in `scratch`.
    fn block<'s>(&'s self, rows: &Pick, columns: &Pick, scratch: &'s mut Vec<f64>) -> MatRef<'s, f64> {
        let (matrix, (m, n)) = (&self.matrix, (rows.len(), columns.len()));
        let view = |values: &'s [f64], m, n| match matrix.by_rows {
            true => MatRef::from_row_major_slice(values, m, n),
            false => MatRef::from_column_major_slice(values, m, n),
        };
        if let (Floats::Double(values), Pick::Range(rows), Pick::Range(columns)) =
            (&matrix.values.0, rows, columns)
            && self.shift.get(columns.clone()).is_some_and(|shift| shift.iter().all(|&shift| shift == 0.0))
        {
            return view(values, matrix.rows(), matrix.columns()).get(rows.clone(), columns.clone());
        }
        scratch.resize(scratch.len().max(m * n), 0.0);
        let strides = if matrix.by_rows { (n, 1) } else { (1, m) };
        self.fill((rows, columns), (|_| 1.0, |_| 1.0), strides, &mut scratch[..m * n]);
        view(&scratch[..m * n], m, n)
    }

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
        self.reads.add(m * self.matrix.columns());
        let uncounted = self.clone().counted_in(&Default::default());
        // The first product takes only the columns that some x uses, unless that would spare less than their copy costs.
        let mut used: Vec<usize> = (0..n).filter(|&j| x.row(j).iter().any(|&x| x != 0.0)).collect();
        if n <= PANEL && (n - used.len()) * fits <= GATHERING * used.len() {
            used = (0..n).collect();
        }
        let (x, used) = (Mat::from_fn(used.len(), fits, |k, fit| x[(used[k], fit)]), Pick::among(&used, n));
        let is_in_turn = with_gradients && n > PANEL && self.matrix.by_rows && fits <= FEW_FITS;
        let block_rows = if n <= PANEL && n * BLOCK > CACHED_ENTRIES { BLOCK / 2 } else { BLOCK };
        let no_gradients = || Mat::zeros(n, if with_gradients { fits } else { 0 });
        let share = |share: Range<usize>| {
            let mut gathered = Vec::from_iter((0..fits).map(|_| S::default()));
            let (mut gradients, mut scratch, mut products) =
                (no_gradients(), Vec::new(), Mat::zeros(BLOCK, fits));
            let mut narrow = Vec::new();
            for block in ranges(share.len(), block_rows) {
                let (len, picks) = (block.len(), share.start + block.start..share.start + block.end);
                let rows = rows.part(picks.clone());
                let mut answer = |products: &mut Mat<f64>| {
                    vectorized(
                        #[inline(always)]
                        || {
                            for (fit, gathered) in gathered.iter_mut().enumerate() {
                                respond(
                                    fit,
                                    picks.clone(),
                                    &mut products.col_as_slice_mut(fit)[..len],
                                    gathered,
                                );
                            }
                        },
                    );
                };
                let add_gradients =
                    |gradients: &mut Mat<f64>, k: MatRef<f64>, panel: Range<usize>, y: &Mat<f64>| {
                        matmul(
                            gradients.get_mut(panel, ..),
                            Accum::Add,
                            k.transpose(),
                            y.get(..len, ..),
                            1.0,
                            Par::Seq,
                        );
                    };
                if n <= PANEL && (with_gradients || used.len() == n) {
                    let k = uncounted.block(&rows, &Pick::all(n), &mut scratch);
                    let own = if used.len() == n { k } else { columns_of(k, &used, &mut narrow) };
                    matmul(products.get_mut(..len, ..), Accum::Replace, own, &x, 1.0, Par::Seq);
                    answer(&mut products);
                    with_gradients.then(|| add_gradients(&mut gradients, k, 0..n, &products));
                    continue;
                }
                products.fill(0.0);
                for panel in ranges(used.len(), PANEL) {
                    let k = uncounted.block(&rows, &used.part(panel.clone()), &mut scratch);
                    matmul(products.get_mut(..len, ..), Accum::Add, k, x.get(panel, ..), 1.0, Par::Seq);
                }
                answer(&mut products);
                let first = if is_in_turn {
                    dense::add_rows(&self.matrix, &self.shift, &rows, products.as_ref(), &mut gradients);
                    self.matrix.columns()
                } else {
                    0
                };
                for panel in ranges(n - first, PANEL)
                    .map(|panel| first + panel.start..first + panel.end)
                    .filter(|_| with_gradients)
                {
                    add_gradients(
                        &mut gradients,
                        uncounted.block(&rows, &Pick::Range(panel.clone()), &mut scratch),
                        panel,
                        &products,
                    );
                }
            }
            (gathered, gradients)
        };
        let (shares, gradients): (Vec<_>, Vec<_>) =
            host::run(ranges(m, host::pass_len(m, m * n * fits)), share).into_iter().unzip();
        // The gradients take one addition for so many rows.
        let together = if is_in_turn { STREAMS } else { block_rows };
        ManyProducts {
            depth: block_rows + m / together + 2 * shares.len(),
            shares,
            gradients: gradients.into_iter().reduce(|sum, share| sum + share).unwrap_or_else(no_gradients),
        }
    }
}

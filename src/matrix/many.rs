//! The [passes](super::passes) in which y answers Kx row by row: for one fit, and for many as matrix products.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};

use super::store::{Floats, with_floats};
use super::vector::add_scaled;
use super::{Operator, Pick, dense};
use crate::host::{self, STREAMS, ranges, subranges, vectorized};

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
/// The response to a row costs about as much as reading so many entries.
const RESPONSE_WORK: usize = 16;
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
    let m = block.nrows();
    let n = columns.len();
    scratch.resize(scratch.len().max(m * n), 0.0);
    let out = &mut scratch[..m * n];
    match (block.try_as_row_major(), columns) {
        (Some(block), Pick::List(columns)) if n > 0 => {
            for (out, row) in out.chunks_mut(n).zip(block.row_iter()) {
                let row = row.as_slice();
                for (out, &j) in out.iter_mut().zip(*columns) {
                    *out = row[j];
                }
            }
            MatRef::from_row_major_slice(out, m, n)
        }
        _ => {
            let mut copy = MatMut::from_column_major_slice_mut(out, m, n);
            for k in 0..n {
                copy.as_mut().col_mut(k).copy_from(block.col(columns.at(k)));
            }
            MatRef::from_column_major_slice(out, m, n)
        }
    }
}

fn add_totals(a: [f64; 2], b: [f64; 2]) -> [f64; 2] {
    [a[0] + b[0], a[1] + b[1]]
}

/// gradients += kᵀy, for the columns of K that a block k holds.
fn add_gradients(gradients: &mut Mat<f64>, columns: Range<usize>, k: MatRef<f64>, y: &Mat<f64>) {
    matmul(gradients.get_mut(columns, ..), Accum::Add, k.transpose(), y.get(..k.nrows(), ..), 1.0, Par::Seq);
}

/// What the threads of [`Operator::many_products`] have in common.
struct ManyPass<'p> {
    /// The operator, with a count of reads that nobody looks at.
    k: Operator<'p>,
    rows: &'p Pick<'p>,
    block_rows: usize,
    /// The columns that the first product takes, and the rows of x that go with them.
    used: Pick<'p>,
    x: Mat<f64>,
    with_gradients: bool,
    /// Whether the gradients are summed from the stored rows in turn, and not by a matrix product.
    is_in_turn: bool,
}

impl ManyPass<'_> {
    fn zero_gradients(&self) -> Mat<f64> {
        Mat::zeros(self.k.columns(), if self.with_gradients { self.x.ncols() } else { 0 })
    }

    /// One thread's rows. Returns what was gathered for each fit, and the gradients.
    fn run<S: Default>(
        &self,
        share: Range<usize>,
        respond: &impl Fn(usize, Range<usize>, &mut [f64], &mut S),
    ) -> (Vec<S>, Mat<f64>) {
        let n = self.k.columns();
        let fits = self.x.ncols();
        let uses_all = self.used.len() == n;
        let is_one_panel = n <= PANEL && (self.with_gradients || uses_all);
        let mut gathered: Vec<S> = (0..fits).map(|_| S::default()).collect();
        let mut gradients = self.zero_gradients();
        let mut products = Mat::zeros(BLOCK, fits);
        let mut scratch = Vec::new();
        let mut used_scratch = Vec::new();
        for picks in subranges(share, self.block_rows) {
            let rows = self.rows.part(picks.clone());
            if is_one_panel {
                // One copy of the block serves both products.
                let k = self.k.block(&rows, &Pick::all(n), &mut scratch);
                let used = if uses_all { k } else { columns_of(k, &self.used, &mut used_scratch) };
                matmul(products.get_mut(..rows.len(), ..), Accum::Replace, used, &self.x, 1.0, Par::Seq);
                respond_to_block(respond, picks, &mut products, &mut gathered);
                if self.with_gradients {
                    add_gradients(&mut gradients, 0..n, k, &products);
                }
            } else {
                self.multiply_by_panels(&rows, &mut products, &mut scratch);
                respond_to_block(respond, picks, &mut products, &mut gathered);
                if self.with_gradients {
                    self.add_gradients_by_panels(&rows, &products, &mut gradients, &mut scratch);
                }
            }
        }
        (gathered, gradients)
    }

    fn multiply_by_panels(&self, rows: &Pick, products: &mut Mat<f64>, scratch: &mut Vec<f64>) {
        products.fill(0.0);
        for panel in ranges(self.used.len(), PANEL) {
            let k = self.k.block(rows, &self.used.part(panel.clone()), scratch);
            matmul(products.get_mut(..rows.len(), ..), Accum::Add, k, self.x.get(panel, ..), 1.0, Par::Seq);
        }
    }

    fn add_gradients_by_panels(
        &self,
        rows: &Pick,
        y: &Mat<f64>,
        gradients: &mut Mat<f64>,
        scratch: &mut Vec<f64>,
    ) {
        let mut done = 0;
        if self.is_in_turn {
            dense::add_rows(&self.k.matrix, &self.k.shift, rows, y.as_ref(), gradients);
            done = self.k.matrix.columns();
        }
        for panel in subranges(done..self.k.columns(), PANEL) {
            let k = self.k.block(rows, &Pick::Range(panel.clone()), scratch);
            add_gradients(gradients, panel, k, y);
        }
    }
}

/// Turns each fit's column of a block's products into y.
fn respond_to_block<S>(
    respond: &impl Fn(usize, Range<usize>, &mut [f64], &mut S),
    picks: Range<usize>,
    products: &mut Mat<f64>,
    gathered: &mut [S],
) {
    vectorized(
        #[inline(always)]
        || {
            for (fit, gathered) in gathered.iter_mut().enumerate() {
                respond(fit, picks.clone(), &mut products.col_as_slice_mut(fit)[..picks.len()], gathered);
            }
        },
    );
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
        if !self.is_sparse() && self.matrix.by_rows {
            return self.sweep_stored_rows(x, &respond);
        }
        let respond = |rows: Range<usize>, t: &mut [f64], y: &mut [f64]| {
            vectorized(
                #[inline(always)]
                || respond(rows, t, y),
            )
        };
        if !self.is_sparse() && self.matrix.columns() <= CACHED_COLUMNS {
            self.sweep_blocks(x, &respond)
        } else {
            self.sweep_in_two_passes(x, &respond)
        }
    }

    /// Whole stored rows stay in the cache from their first use to their second.
    fn sweep_stored_rows(
        &self,
        x: &[f64],
        respond: &(impl Fn(Range<usize>, &mut [f64], &mut [f64]) -> [f64; 2] + Sync),
    ) -> Sweep {
        let m = self.rows();
        let n = self.matrix.columns();
        self.reads.add(self.matrix.entries());
        let mut products = vec![0.0; m];
        let step = host::pass_len(m, m * (n + RESPONSE_WORK));
        let shares = host::run(ranges(m, step).zip(products.chunks_mut(step)), |(rows, products)| {
            with_floats!(&self.matrix.values.0, values => {
                dense::sweep(values, n, &self.shift, rows, x, products, respond)
            })
        });
        let mut totals = [0.0; 2];
        let mut gradient = vec![0.0; self.columns()];
        for (own_gradient, own_totals) in shares {
            add_scaled(&mut gradient, 1.0, &own_gradient);
            totals = add_totals(totals, own_totals);
        }
        Sweep { products, totals, gradient, depth: dense::depth(m) }
    }

    /// So does a block of a few stored columns.
    fn sweep_blocks(
        &self,
        x: &[f64],
        respond: &(impl Fn(Range<usize>, &mut [f64], &mut [f64]) -> [f64; 2] + Sync),
    ) -> Sweep {
        let gather = |_, rows, y: &mut [f64], (products, totals): &mut (Vec<f64>, [f64; 2])| {
            let start = products.len();
            products.extend_from_slice(y);
            let more = respond(rows, &mut products[start..], y);
            *totals = add_totals(*totals, more);
        };
        let x = MatRef::from_column_major_slice(x, x.len(), 1);
        let ManyProducts { shares, gradients, depth } =
            self.many_products(&Pick::all(self.rows()), x, true, gather);
        let (products, totals): (Vec<_>, Vec<_>) = shares.into_iter().flatten().unzip();
        Sweep {
            products: products.concat(),
            totals: totals.into_iter().fold([0.0; 2], add_totals),
            gradient: gradients.col_as_slice(0).to_vec(),
            depth,
        }
    }

    /// Any other matrix is read twice.
    fn sweep_in_two_passes(
        &self,
        x: &[f64],
        respond: &impl Fn(Range<usize>, &mut [f64], &mut [f64]) -> [f64; 2],
    ) -> Sweep {
        let m = self.rows();
        let mut products = self.apply(x);
        let mut y = vec![0.0; m];
        let mut totals = [0.0; 2];
        for rows in ranges(m, BLOCK) {
            let more = respond(rows.clone(), &mut products[rows.clone()], &mut y[rows]);
            totals = add_totals(totals, more);
        }
        let depth = if self.is_sparse() { m } else { dense::depth(m) };
        Sweep { products, totals, gradient: self.apply_transposed(&y), depth }
    }

    /// Some rows and columns of a dense K: in place if they are stored just so, and otherwise in `scratch`.
    fn block<'s>(&'s self, rows: &Pick, columns: &Pick, scratch: &'s mut Vec<f64>) -> MatRef<'s, f64> {
        let matrix = &self.matrix;
        let m = rows.len();
        let n = columns.len();
        let view = |values: &'s [f64], m, n| {
            if matrix.by_rows {
                MatRef::from_row_major_slice(values, m, n)
            } else {
                MatRef::from_column_major_slice(values, m, n)
            }
        };
        if let Floats::Double(values) = &matrix.values.0
            && let Pick::Range(rows) = rows
            && let Pick::Range(columns) = columns
            && let Some(shift) = self.shift.get(columns.clone())
            && shift.iter().all(|&shift| shift == 0.0)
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
        let m = rows.len();
        let n = self.columns();
        let fits = x.ncols();
        self.reads.add(m * self.matrix.columns());
        // The first product takes only the columns that some x uses, unless that would spare less than their copy costs.
        let mut used: Vec<usize> = (0..n).filter(|&j| x.row(j).iter().any(|&x| x != 0.0)).collect();
        if n <= PANEL && (n - used.len()) * fits <= GATHERING * used.len() {
            used = (0..n).collect();
        }
        let pass = ManyPass {
            k: self.clone().counted_in(&Default::default()),
            rows,
            block_rows: if n <= PANEL && n * BLOCK > CACHED_ENTRIES { BLOCK / 2 } else { BLOCK },
            used: Pick::among(&used, n),
            x: Mat::from_fn(used.len(), fits, |k, fit| x[(used[k], fit)]),
            with_gradients,
            is_in_turn: with_gradients && n > PANEL && self.matrix.by_rows && fits <= FEW_FITS,
        };
        let step = host::pass_len(m, m * n * fits);
        let results = host::run(ranges(m, step), |share| pass.run(share, &respond));
        let (shares, gradients): (Vec<_>, Vec<_>) = results.into_iter().unzip();
        let gradients =
            gradients.into_iter().reduce(|sum, share| sum + share).unwrap_or_else(|| pass.zero_gradients());
        let rows_per_addition = if pass.is_in_turn { STREAMS } else { pass.block_rows };
        let depth = pass.block_rows + m / rows_per_addition + 2 * shares.len();
        ManyProducts { shares, gradients, depth }
    }
}

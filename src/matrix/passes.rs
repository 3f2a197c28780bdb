//! The passes: the only ways to read an [`Operator`], each of which adds what it reads to the operator's count.
//!
//! A pass takes the rows in blocks, and what it returns for the columns is a sum of the blocks' own results.
//!
//! | pass | for each row | summed over the rows |
//! |---|---|---|
//! | [`products`](Operator::products) | Kx | Kᵀy |
//! | [`exact_products`](Operator::exact_products) | Kx in double-double, and y from it | Kᵀy in double-double |
//! | [`sweep`](Operator::sweep) | Kx, and y from it | Kᵀy |
//! | [`many_products`](Operator::many_products) | Kx for many x, and y from it | Kᵀy for each |
//! | [`moments`](Operator::moments) | | each column's sum, sum of squares and size |
//! | [`gram`](Operator::gram) | | KᵀWK |
//! | [`triangle`](Operator::triangle) | | the R of QR, as RᵀR adds |
//! | [`select`](Operator::select), [`fill`](Operator::fill), `for_each_line`, [`compress`](Operator::compress) | a copy | |
//! | [`merged`](Operator::merged) | sums of its entries | |
//! | [`for_each`](Operator::for_each) | the entries, one by one | |

use super::exact::{self, Respond};
use super::{Double, ExactSum, Moments, Operator, Pick, dense, dense_copy, sparse};

/// With so many stored rows for each column, a sweep keeps the memory busier than the pass for two products.
const TALL: usize = 64;
/// The product with a column of ones is summed in runs of this length, so that its rounding grows slowly.
const SUM_RUN: usize = 256;
/// Stored columns cannot skip rows, so those in use are copied out first if they are fewer than one in so many.
const FEW_ROWS: usize = 4;

impl Operator<'_> {
    /// (Kx, Kᵀy) in one pass. A product that is not asked for comes back empty.
    pub fn products(&self, x: Option<&[f64]>, y: Option<&[f64]>) -> (Vec<f64>, Vec<f64>) {
        let matrix = &self.matrix;
        let n = matrix.columns();
        let is_tall = matrix.by_rows && !self.is_sparse() && matrix.lines >= TALL * n;
        if is_tall
            && let Some(x) = x
            && let Some(y) = y
        {
            let found = self.sweep(
                x,
                #[inline(always)]
                |rows, _, out| {
                    out.copy_from_slice(&y[rows]);
                    [0.0; 2]
                },
            );
            return (found.products, found.gradient);
        }
        let (across, along) = matrix.orient(y, x.map(|x| &x[..n]));
        // A line that is only added in, with a zero weight, is skipped.
        let touched = match (along, across) {
            (None, Some(weights)) => weights.iter().filter(|&&weight| weight != 0.0).count(),
            _ => matrix.lines,
        };
        self.reads.add((matrix.entries() as f64 * touched as f64 / matrix.lines.max(1) as f64) as usize);
        let (of_lines, of_positions) = match &matrix.pattern {
            Some(pattern) => sparse::products(matrix, pattern, along, across),
            None => dense::products(matrix, &self.shift, along, across),
        };
        let (mut kx, mut kty) = matrix.orient(of_lines, of_positions);
        if self.ones
            && let Some(x) = x
        {
            for product in &mut kx {
                *product += x[n];
            }
        }
        if self.ones
            && let Some(y) = y
        {
            kty.push(y.chunks(SUM_RUN).map(|run| run.iter().sum::<f64>()).sum());
        }
        (kx, kty)
    }

    pub fn apply(&self, x: &[f64]) -> Vec<f64> {
        if x[..self.matrix.columns()].iter().all(|&x| x == 0.0) {
            let intercept = if self.ones { x[x.len() - 1] } else { 0.0 };
            return vec![intercept; self.rows()];
        }
        self.products(Some(x), None).0
    }

    pub fn apply_transposed(&self, y: &[f64]) -> Vec<f64> {
        self.products(None, Some(y)).1
    }

    /// The moments of the columns of A about the shift.
    pub fn moments(&self, weights: Option<&[f64]>) -> Moments {
        self.reads.add(self.matrix.entries());
        match &self.matrix.pattern {
            Some(pattern) => sparse::moments(&self.matrix, pattern, weights),
            None => dense::moments(&self.matrix, &self.shift, weights),
        }
    }

    /// The diagonal of Kᵀ·diag(weights)·K.
    pub fn column_squares(&self, weights: &[f64]) -> Vec<f64> {
        let mut squares = self.moments(Some(weights)).squares;
        if self.ones {
            squares.push(weights.iter().sum());
        }
        squares
    }

    /// (Kx, Kᵀy) in double-double, where `respond` sets y from the products. There must be no shift.
    pub fn exact_products(
        &self,
        x: &[Double],
        respond: Respond,
        y: &mut [f64],
    ) -> (Vec<ExactSum>, Vec<ExactSum>) {
        let n = self.matrix.columns();
        let with_intercept = |first: usize, products: &mut [ExactSum], y: &mut [f64]| {
            if self.ones {
                let intercept = ExactSum::term(1.0, x[x.len() - 1]);
                for product in products.iter_mut() {
                    *product = product.merge(intercept);
                }
            }
            respond(first, products, y);
        };
        self.reads.add(self.matrix.entries());
        let (products, mut sums) = exact::products(&self.matrix, Some((&x[..n], &with_intercept)), y);
        if self.ones {
            sums.push(exact::total(y));
        }
        (products, sums)
    }

    /// Kᵀy in double-double. There must be no shift.
    pub fn exact_transposed(&self, mut y: Vec<f64>) -> Vec<ExactSum> {
        let used: Vec<usize> = (0..y.len()).filter(|&i| y[i] != 0.0).collect();
        let is_dense_by_columns = !self.is_stored_by_rows() && !self.is_sparse();
        if is_dense_by_columns && FEW_ROWS * used.len() < y.len() {
            let rows = Pick::List(&used);
            return self.select(&rows, &Pick::all(self.columns())).exact_transposed(rows.gather(&y));
        }
        let share = if self.is_stored_by_rows() { used.len() as f64 / y.len().max(1) as f64 } else { 1.0 };
        self.reads.add((share * self.matrix.entries() as f64) as usize);
        let (_, mut sums) = exact::products(&self.matrix, None, &mut y);
        if self.ones {
            sums.push(exact::total(&y));
        }
        sums
    }

    /// Visits each stored entry of A as (row, column, value), before any shift.
    #[inline]
    pub fn for_each(&self, visit: impl FnMut(usize, usize, f64)) {
        self.reads.add(self.matrix.entries());
        self.matrix.for_each(visit);
    }

    /// One row of a dense A, before any shift.
    pub fn row(&self, row: usize) -> Vec<f64> {
        self.reads.add(self.matrix.columns());
        dense_copy::row(&self.matrix, row)
    }

    /// |K|·|x|, for an operator that is neither shifted nor extended.
    pub fn apply_absolute(&self, x: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.rows()];
        self.for_each(|i, j, a| sums[i] += (a * x[j]).abs());
        sums
    }

    /// The squared norm of each row of K·diag(scale).
    pub fn row_squares(&self, scale: &[f64]) -> Vec<f64> {
        if self.is_as_stored() {
            return self.transposed().column_squares(&super::vector::zip(scale, scale, |c, d| c * d));
        }
        let of_ones = if self.ones { scale[scale.len() - 1].powi(2) } else { 0.0 };
        let mut squares = vec![of_ones; self.rows()];
        self.for_each(|i, j, a| {
            let shift = self.shift.get(j).unwrap_or(&0.0);
            squares[i] += ((a - shift) * scale[j]).powi(2);
        });
        squares
    }

    /// The most columns that a row of a sparse K spans, if that is at most `widest`.
    pub fn bandwidth(&self, widest: usize) -> Option<usize> {
        if !self.is_sparse() || self.ones || self.entries() > widest * self.rows() {
            return None;
        }
        let width = *self.span.get_or_init(|| self.longest_span());
        (width <= widest).then_some(width)
    }

    fn longest_span(&self) -> usize {
        let mut first = vec![u32::MAX; self.rows()];
        let mut longest = 1;
        // In either order of storage, a row's first column is seen first.
        self.for_each(|i, j, _| {
            first[i] = first[i].min(j as u32);
            longest = longest.max(j + 1 - first[i] as usize);
        });
        longest
    }

    /// The number of entries in each row of a sparse K, or else in each column.
    pub fn lengths(&self, of_rows: bool) -> Vec<usize> {
        if of_rows {
            let mut lengths = vec![usize::from(self.ones); self.rows()];
            self.for_each(|i, _, _| lengths[i] += 1);
            return lengths;
        }
        let mut lengths = vec![0; self.matrix.columns()];
        self.for_each(|_, j, _| lengths[j] += 1);
        if self.ones {
            lengths.push(self.rows());
        }
        lengths
    }
}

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

use super::exact::{self, ExactSum, Respond};
use super::{Double, Moments, Operator, dense, sparse};

impl Operator<'_> {
    /// (Kx, Kᵀy) in one pass. A product that is not asked for comes back empty.
    pub fn products(&self, x: Option<&[f64]>, y: Option<&[f64]>) -> (Vec<f64>, Vec<f64>) {
        let (matrix, n) = (&self.matrix, self.matrix.columns());
        // Over many stored rows, the sweep keeps the memory busier.
        if let (Some(x), Some(y), true) =
            (x, y, matrix.by_rows && !self.is_sparse() && matrix.lines >= 64 * n)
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
        let (across, along) = matrix.orient((y, x.map(|x| &x[..n])));
        // A line that is only added in, with a zero weight, is skipped.
        let touched = match (along, across) {
            (None, Some(weights)) => weights.iter().filter(|&&weight| weight != 0.0).count(),
            _ => matrix.lines,
        };
        self.reads.add((matrix.entries() as f64 * touched as f64 / matrix.lines.max(1) as f64) as usize);
        let (mut kx, mut kty) = matrix.orient(match &matrix.pattern {
            Some(pattern) => sparse::products(matrix, pattern, along, across),
            None => dense::products(matrix, &self.shift, along, across),
        });
        if let (true, Some(x)) = (self.ones, x) {
            kx.iter_mut().for_each(|value| *value += x[n]);
        }
        if let (true, Some(y)) = (self.ones, y) {
            kty.push(y.chunks(256).map(|chunk| chunk.iter().sum::<f64>()).sum());
        }
        (kx, kty)
    }

    pub fn apply(&self, x: &[f64]) -> Vec<f64> {
        if x[..self.matrix.columns()].iter().all(|&x| x == 0.0) {
            return vec![if self.ones { x[x.len() - 1] } else { 0.0 }; self.rows()];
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
        squares.extend(self.ones.then(|| weights.iter().sum::<f64>()));
        squares
    }

    /// (Kx, Kᵀy) in double-double, where `respond` sets y from the products. There must be no shift.
    pub fn exact_products(
        &self,
        x: &[Double],
        respond: Respond,
        y: &mut [f64],
    ) -> (Vec<ExactSum>, Vec<ExactSum>) {
        let (n, constant) = (self.matrix.columns(), self.ones.then(|| ExactSum::term(1.0, x[x.len() - 1])));
        let with_constant = |first: usize, products: &mut [ExactSum], y: &mut [f64]| {
            if let Some(constant) = constant {
                products.iter_mut().for_each(|product| *product = product.merge(constant));
            }
            respond(first, products, y);
        };
        self.reads.add(self.matrix.entries());
        let (products, mut sums) = exact::products(&self.matrix, Some((&x[..n], &with_constant)), y);
        sums.extend(self.ones.then(|| exact::total(y)));
        (products, sums)
    }

    /// Kᵀy in double-double. There must be no shift.
    pub fn exact_transposed(&self, mut y: Vec<f64>) -> Vec<ExactSum> {
        let used: Vec<usize> = (0..y.len()).filter(|&i| y[i] != 0.0).collect();
        // Stored columns cannot skip rows, so a few rows are copied out first.
        if !self.is_stored_by_rows() && !self.is_sparse() && 4 * used.len() < y.len() {
            let rows = super::Pick::List(&used);
            return self.select(&rows, &super::Pick::all(self.columns())).exact_transposed(rows.gather(&y));
        }
        let share = if self.is_stored_by_rows() { used.len() as f64 / y.len().max(1) as f64 } else { 1.0 };
        self.reads.add((share * self.matrix.entries() as f64) as usize);
        let mut sums = exact::products(&self.matrix, None, &mut y).1;
        sums.extend(self.ones.then(|| exact::total(&y)));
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
        dense::row(&self.matrix, row)
    }

    /// |K|·|x|, for an operator that is neither shifted nor extended.
    pub fn apply_absolute(&self, x: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.rows()];
        self.for_each(|i, j, a| sums[i] += (a * x[j]).abs());
        sums
    }

    /// The squared norm of each row of K·diag(scale).
    pub fn row_squares(&self, scale: &[f64]) -> Vec<f64> {
        if !self.ones && self.shift.iter().all(|&shift| shift == 0.0) {
            return self.transposed().column_squares(&super::vector::zip(scale, scale, |c, d| c * d));
        }
        let mut squares = vec![if self.ones { scale[scale.len() - 1].powi(2) } else { 0.0 }; self.rows()];
        self.for_each(|i, j, a| squares[i] += ((a - self.shift.get(j).unwrap_or(&0.0)) * scale[j]).powi(2));
        squares
    }

    /// The most columns that a row of a sparse K spans, if that is at most `widest`.
    pub fn bandwidth(&self, widest: usize) -> Option<usize> {
        if !self.is_sparse() || self.ones || self.entries() > widest * self.rows() {
            return None;
        }
        // In either order of storage, a row's first column is seen first.
        let width = *self.span.get_or_init(|| {
            let (mut first, mut width) = (vec![u32::MAX; self.rows()], 1);
            self.for_each(|i, j, _| {
                first[i] = first[i].min(j as u32);
                width = width.max(j + 1 - first[i] as usize);
            });
            width
        });
        (width <= widest).then_some(width)
    }

    /// The number of entries in each row of a sparse K, or else in each column.
    pub fn lengths(&self, of_rows: bool) -> Vec<usize> {
        let mut lengths = vec![usize::from(self.ones); self.rows()];
        if !of_rows {
            lengths = vec![0; self.matrix.columns()];
            lengths.extend(self.ones.then_some(self.rows()));
        }
        self.for_each(|i, j, _| lengths[if of_rows { i } else { j }] += 1);
        lengths
    }
}

//! A block of rows in this process, with its vectors.

use crate::error::{Result, require_length};
use crate::host::ranges;
use crate::matrix::{Double, ExactSum, Matrix, Operator, Pick};
use crate::rows::frame::Frame;
use crate::rows::summary::mismatch;

/// Rows that are copied out at a time.
const COPIED_ROWS: usize = 256;

/// Some consecutive rows of a problem.
#[derive(Clone, Debug)]
pub(crate) struct RowBlock<'a> {
    pub a: Matrix<'a>,
    pub b: &'a [f64],
    pub weights: Option<&'a [f64]>,
    pub offset: Option<&'a [f64]>,
    /// The number of its first among all the rows, from 0.
    pub first_row: usize,
}

impl<'a> RowBlock<'a> {
    pub(super) fn rows(&self) -> usize {
        self.b.len()
    }

    #[inline(always)]
    pub(super) fn weight(&self, row: usize) -> f64 {
        self.weights.map_or(1.0, |weights| weights[row])
    }

    #[inline(always)]
    pub(super) fn offset(&self, row: usize) -> f64 {
        self.offset.map_or(0.0, |offset| offset[row])
    }

    /// The rows that have any weight.
    pub(in crate::rows) fn counted(&self) -> impl Iterator<Item = usize> {
        (0..self.rows()).filter(|&i| self.weight(i) > 0.0)
    }

    pub(in crate::rows) fn require_lengths(&self) -> Result<()> {
        for vector in [Some(self.b), self.weights, self.offset].into_iter().flatten() {
            require_length(
                "number of responses, weights or offsets in a shard",
                self.a.rows(),
                vector.len(),
            )?;
        }
        Ok(())
    }

    /// The frame's K, which the points must fit.
    pub(in crate::rows) fn in_frame<'x>(
        &self,
        frame: &Frame,
        mut points: impl Iterator<Item = &'x Vec<f64>>,
    ) -> Result<Operator<'a>> {
        let shift = if frame.shift.is_empty() { None } else { Some(frame.shift.clone()) };
        let k = Operator::new(self.a.clone(), shift, frame.intercept);
        let has_columns = frame.scale.len() == k.columns() && points.all(|x| x.len() == k.columns());
        let has_shift = frame.shift.is_empty() || frame.shift == k.shift();
        if has_columns && has_shift { Ok(k) } else { Err(mismatch()) }
    }

    /// Ax + c in double-double, for the caller's coefficients and intercept at a point of the frame.
    pub(super) fn exact_fitted(&self, frame: &Frame, x: &[f64]) -> Vec<Double> {
        let x: Vec<Double> = frame.uncentred(x).into_iter().map(Double::from).collect();
        let no_response = |_: usize, _: &mut [ExactSum], _: &mut [f64]| {};
        let a = Operator::new(self.a.clone(), None, frame.intercept);
        let (fitted, _) = a.exact_products(&x, &no_response, &mut vec![0.0; self.rows()]);
        fitted.iter().map(|sum| sum.value).collect()
    }

    /// Kᵀy in double-double, with Σ y last even if there is no intercept.
    pub(super) fn exact_transposed(&self, frame: &Frame, y: Vec<f64>) -> Vec<Double> {
        let sums = Operator::new(self.a.clone(), None, true).exact_transposed(y);
        let total = sums[self.a.columns()].value;
        let shift = |j: usize| frame.shift.get(j).copied().unwrap_or(0.0);
        let centred = |(j, sum): (usize, &ExactSum)| {
            let value = sum.value - total * shift(j);
            // A constant column must stay exactly 0 once it is centred, or its noise would pass for a direction.
            if value.head.abs() <= sum.error(self.rows()) { Double::ZERO } else { value }
        };
        sums.iter().enumerate().map(centred).collect()
    }

    /// Visits some rows of A, each with its number.
    pub(super) fn visit_rows(&self, rows: &[usize], mut visit: impl FnMut(usize, &[f64])) {
        let n = self.a.columns();
        let picked = Operator::from(self.a.clone()).select(&Pick::List(rows), &Pick::all(n));
        for part in ranges(rows.len(), COPIED_ROWS) {
            let mut entries = vec![0.0; part.len() * n];
            picked.fill(
                (&Pick::Range(part.clone()), &Pick::all(n)),
                (|_| 1.0, |_| 1.0),
                (n, 1),
                &mut entries,
            );
            for (&i, entries) in rows[part].iter().zip(entries.chunks(n)) {
                visit(i, entries);
            }
        }
    }
}

//! A sparse Cholesky factor of the parts that have very short rows, plus the diagonal of the others.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::cholesky::{LltRef, SymbolicCholesky, factorize_symbolic_cholesky};
use faer::sparse::{SparseColMat, Triplet};
use faer::{Conj, MatMut, Par, Side};

use super::Part;
use crate::matrix::vector::{add_scaled, reciprocal};
use crate::matrix::{Compressed, Operator};

/// A part is factorized if its rows have this many entries at most: a graph, a grid or a trend.
const LONGEST_ROW: usize = 5;
/// The factor may have this many entries for each column. Grids need about 40, and random graphs far more.
const FILL: usize = 100;
/// Added to the diagonal, relatively, so that rounding cannot make a pivot negative.
const JITTER: f64 = 1e-14;

pub(super) struct Preconditioner {
    /// The rows of each part that is factorized.
    rows: Vec<Option<Compressed<f64>>>,
    symbolic: Option<SymbolicCholesky<usize>>,
    /// Empty if there is no factor, which leaves the diagonal.
    values: Vec<f64>,
    diagonal: Vec<f64>,
}

impl Preconditioner {
    pub fn new(matrices: &[Operator], n: usize) -> Self {
        let is_short = |k: &Operator| {
            let few = k.is_sparse() && k.entries() <= LONGEST_ROW * k.rows().min(4 * n);
            few && k.lengths(true).iter().all(|&length| length <= LONGEST_ROW)
        };
        let rows = matrices.iter().map(|k| is_short(k).then(|| k.to_rows())).collect();
        let mut this = Preconditioner { rows, symbolic: None, values: Vec::new(), diagonal: vec![1.0; n] };
        let couples = this.rows.iter().flatten().any(|rows| (0..rows.rows()).any(|i| rows.row(i).len() > 1));
        if couples && let Some(lower) = this.lower(|_, _| 1.0) {
            let symbolic = factorize_symbolic_cholesky(
                lower.symbolic(),
                Side::Lower,
                Default::default(),
                Default::default(),
            );
            this.symbolic = symbolic.ok().filter(|symbolic| symbolic.len_val() <= FILL * n);
        }
        if this.symbolic.is_none() {
            this.rows.clear();
        }
        this
    }

    /// Whether the factor is exact for a system of so many parts.
    pub fn covers(&self, parts: usize) -> bool {
        self.rows.iter().flatten().count() == parts
    }

    /// The lower triangle: the factorized parts off the diagonal, and everything on it.
    fn lower(&self, weight: impl Fn(usize, usize) -> f64) -> Option<SparseColMat<usize, f64>> {
        let definite = |entry: f64| if entry > 0.0 { entry * (1.0 + JITTER) } else { 1.0 };
        let mut entries: Vec<_> =
            self.diagonal.iter().enumerate().map(|(j, &entry)| Triplet::new(j, j, definite(entry))).collect();
        for (part, rows) in
            self.rows.iter().enumerate().filter_map(|(part, rows)| Some((part, rows.as_ref()?)))
        {
            for i in 0..rows.rows() {
                for (k, (j, a)) in rows.row(i).enumerate() {
                    entries.extend(
                        rows.row(i).take(k).map(|(l, b)| Triplet::new(j, l, weight(part, i) * a * b)),
                    );
                }
            }
        }
        SparseColMat::try_new_from_triplets(self.diagonal.len(), self.diagonal.len(), &entries).ok()
    }

    pub fn factor(&mut self, parts: &[Part], ridge: &[f64]) {
        self.diagonal = ridge.to_vec();
        parts.iter().for_each(|(k, weights)| add_scaled(&mut self.diagonal, 1.0, &k.column_squares(weights)));
        self.values = self
            .symbolic
            .as_ref()
            .and_then(|symbolic| {
                let (lower, mut values) =
                    (self.lower(|part, i| parts[part].1[i])?, vec![0.0; symbolic.len_val()]);
                let mut scratch = MemBuffer::new(
                    symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default()),
                );
                let (stack, plain) = (MemStack::new(&mut scratch), Default::default());
                symbolic
                    .factorize_numeric_llt(
                        &mut values,
                        lower.as_ref(),
                        Side::Lower,
                        plain,
                        Par::Seq,
                        stack,
                        Default::default(),
                    )
                    .ok()?;
                Some(values)
            })
            .unwrap_or_default();
    }

    pub fn solve(&self, x: &mut [f64]) {
        let Some(symbolic) = self.symbolic.as_ref().filter(|_| !self.values.is_empty()) else {
            return x
                .iter_mut()
                .zip(&self.diagonal)
                .for_each(|(x, &diagonal)| *x *= reciprocal(diagonal.max(0.0)));
        };
        let mut scratch = MemBuffer::new(symbolic.solve_in_place_scratch::<f64>(1, Par::Seq));
        let x = MatMut::from_column_major_slice_mut(x, self.diagonal.len(), 1);
        LltRef::new(symbolic, &self.values).solve_in_place_with_conj(
            Conj::No,
            x,
            Par::Seq,
            MemStack::new(&mut scratch),
        );
    }
}

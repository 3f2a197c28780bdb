//! A copy C of the working columns, and the Hessian H = CᵀWC of a quadratic model of the loss on them.
//!
//! A step Δ is known by a *trace* that is linear in it: HΔ where H has been formed, and otherwise √W·CΔ.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::traits::RealField;
use faer::{Accum, Mat, MatRef, Par};

use crate::cost;
use crate::host::{self, ranges, require_memory, vectorized};
use crate::matrix::vector::{add_scaled, dot, largest};
use crate::matrix::{Compressed, Matrix, Operator, Pick, Precision, Real, Values, sum_over};
use crate::solver::form::Block;
use crate::watch::{Stoppable, Watch, piece_len};

/// Rows that are multiplied at a time.
const CHUNK: usize = 256;

/// H is formed for sparse columns while it has at most this many entries for each of theirs, or the second in all.
const GRAM_ENTRIES: usize = 8;
const SMALL_GRAM: usize = 1 << 16;

enum Stored {
    Dense {
        rows: usize,
        values: Vec<f64>,
        precision: Precision,
    },
    /// One line for each column.
    Sparse(Compressed<f64>),
}

enum Hessian {
    /// By columns.
    Gram(Vec<Vec<f64>>),
    /// The entries of the sparse lines, times √W.
    Weighted(Vec<f64>),
}

pub(super) struct Columns {
    copy: Stored,
    /// A dense copy once more in f32, if products with it may have no more digits than that.
    narrowed: Option<Vec<f32>>,
    hessian: Hessian,
}

/// The last columns of Cᵀ·diag(weights)·C over some rows, from `first` on. Entries below the diagonal are left out.
fn cross<T: Real + RealField>(
    c: MatRef<f64>,
    first: usize,
    (rows, weights): (&Pick, &[f64]),
    watch: &Watch,
) -> Stoppable<Mat<f64>> {
    let (n, new) = (c.ncols(), c.ncols() - first);
    let row_cost = (new * (n + first) * size_of::<T>()) as f64 / 8.0 * cost::FLOP;
    let (upper, full) = (BlockStructure::TriangularUpper, BlockStructure::Rectangular);
    let share = |share: Range<usize>| {
        let (mut sum, mut plain, mut weighted) =
            (Mat::<T>::zeros(n, new), Mat::<T>::zeros(CHUNK, n), Mat::<T>::zeros(CHUNK, new));
        for chunk in
            ranges(share.len(), CHUNK).map(|chunk| share.start + chunk.start..share.start + chunk.end)
        {
            let (len, mut entries) = (chunk.len(), [0.0; CHUNK]);
            vectorized(
                #[inline(always)]
                || {
                    for j in 0..n {
                        let column = c.col(j).try_as_col_major().expect("stored by columns").as_slice();
                        let entries = match rows {
                            Pick::Range(all) => &column[all.start + chunk.start..][..len],
                            Pick::List(all) => {
                                entries
                                    .iter_mut()
                                    .zip(&all[chunk.clone()])
                                    .for_each(|(out, &i)| *out = column[i]);
                                &entries[..len]
                            }
                        };
                        plain
                            .col_as_slice_mut(j)
                            .iter_mut()
                            .zip(entries)
                            .for_each(|(out, &a)| *out = T::narrow(a));
                        if let Some(k) = j.checked_sub(first) {
                            let slots = weighted.col_as_slice_mut(k).iter_mut().zip(&weights[chunk.clone()]);
                            slots.zip(entries).for_each(|((out, w), a)| *out = T::narrow(w * a));
                        }
                    }
                },
            );
            let ((old, own), right) = (plain.get(..len, ..).split_at_col(first), weighted.get(..len, ..));
            let ((side, corner), one) = (sum.as_mut().split_at_row_mut(first), T::narrow(1.0));
            matmul(side, Accum::Add, old.transpose(), right, one, Par::Seq);
            triangular::matmul(corner, upper, Accum::Add, own.transpose(), full, right, full, one, Par::Seq);
        }
        sum
    };
    let mut total = Mat::zeros(n, new);
    for piece in ranges(rows.len(), piece_len(row_cost, 2 * CHUNK)) {
        watch.spend(piece.len() as f64 * row_cost)?;
        let step = host::task_len(piece.len(), piece.len() * n * new.max(8) / 8);
        for sum in
            host::run(ranges(piece.len(), step).map(|r| piece.start + r.start..piece.start + r.end), share)
        {
            for k in 0..new {
                let entries = total.col_as_slice_mut(k).iter_mut().zip(&sum.col_as_slice(k)[..=first + k]);
                entries.for_each(|(total, more): (&mut f64, &T)| *total += more.widen());
            }
        }
    }
    Ok(total)
}

/// The same for sparse columns and all rows.
fn sparse_cross(lines: &Compressed<f64>, first: usize, watch: &Watch) -> Stoppable<Mat<f64>> {
    let (rows, n) = (lines.transposed(), lines.rows());
    let mut total = Mat::zeros(n, n - first);
    let per_entry = rows.values.len() as f64 / rows.rows() as f64 * cost::SPARSE_ENTRY;
    let mut columns: Vec<_> = (first..).zip(total.col_iter_mut()).collect();
    for piece in columns.chunks_mut(piece_len(per_entry * (lines.values.len() / n) as f64, 16)) {
        watch.spend(piece.iter().map(|(j, _)| lines.row(*j).len()).sum::<usize>() as f64 * per_entry)?;
        host::run(piece.chunks_mut(16), |columns| {
            for (j, column) in columns {
                let column =
                    column.as_mut().try_as_col_major_mut().expect("stored by columns").as_slice_mut();
                for (i, a) in lines.row(*j) {
                    for (k, b) in rows.row(i) {
                        if k > *j {
                            break;
                        }
                        column[k] += a * b;
                    }
                }
            }
        });
    }
    Ok(total)
}

impl Columns {
    /// Forming H for sparse columns repays only if the weights all stay 1, so `are_even` says whether they will.
    pub fn new(k: &Operator, precision: Precision, are_even: bool) -> Self {
        let copy = match k.is_sparse() {
            true => Stored::Sparse(Compressed::new(k.rows())),
            false => Stored::Dense { rows: k.rows(), values: Vec::new(), precision },
        };
        Columns {
            copy,
            narrowed: None,
            hessian: if k.is_sparse() && !are_even {
                Hessian::Weighted(Vec::new())
            } else {
                Hessian::Gram(Vec::new())
            },
        }
    }

    /// Halves the memory that dense products read. They must then be only of changes, whose errors shrink with them.
    pub fn narrowed(self) -> Self {
        Columns { narrowed: matches!(self.copy, Stored::Dense { .. }).then(Vec::new), ..self }
    }

    /// Whether there is memory for so many more.
    pub fn has_room(&self, more: usize) -> bool {
        let Stored::Dense { rows, values, .. } = &self.copy else { return true };
        let all = values.len() / rows + more;
        require_memory("", 8.0 * (more * (2 * rows + 2 * all) + 2 * all * all) as f64).is_ok()
    }

    /// Adds some columns of R·K, each times its unit. The rows have these `weights` in the model.
    pub fn extend(
        &mut self,
        data: &Block,
        (columns, unit): (&[usize], &[f64]),
        weights: &[f64],
        watch: &Watch,
    ) -> Stoppable<()> {
        let (all, scale) = (Pick::all(data.rows()), (|i: usize| data.scale[i], |j: usize| unit[j]));
        let first = match &mut self.copy {
            Stored::Sparse(lines) => {
                let more = data.k.compress((&all, &Pick::List(columns)), scale, false);
                lines.append(&more);
                if lines.rows().pow(2) > (GRAM_ENTRIES * lines.values.len()).max(SMALL_GRAM) {
                    self.hessian = Hessian::Weighted(Vec::new());
                }
                watch.spend(4.0 * more.values.len() as f64 * cost::SPARSE_ENTRY)?;
                lines.rows() - columns.len()
            }
            Stored::Dense { rows: m, values, .. } => {
                let (m, len) = (*m, values.len());
                values.reserve(m * columns.len());
                host::prefer_huge_pages(values);
                values.resize(len + m * columns.len(), 0.0);
                let step = host::task_len(columns.len(), 8 * m * columns.len());
                host::run(columns.chunks(step).zip(values[len..].chunks_mut(m * step)), |(columns, out)| {
                    data.k.fill((&all, &Pick::List(columns)), scale, (1, m), out);
                });
                if let Some(narrowed) = &mut self.narrowed {
                    narrowed.reserve(values.len() - len);
                    host::prefer_huge_pages(narrowed);
                    narrowed.extend(values[len..].iter().map(|&value| value as f32));
                }
                len / m
            }
        };
        self.update(first, weights, (&all, weights), watch)
    }

    /// Takes account of new `weights`, which have changed on some rows by so much.
    pub fn reweigh(
        &mut self,
        weights: &[f64],
        (rows, changes): (&[usize], &[f64]),
        watch: &Watch,
    ) -> Stoppable<()> {
        self.update(0, weights, (&Pick::List(rows), changes), watch)
    }

    /// Adds weighted rows to the columns of H from `first` on, which need not exist yet. The result has these `weights`.
    fn update(
        &mut self,
        first: usize,
        weights: &[f64],
        rows: (&Pick, &[f64]),
        watch: &Watch,
    ) -> Stoppable<()> {
        let more = match (&self.copy, &mut self.hessian) {
            (Stored::Sparse(lines), Hessian::Weighted(weighted)) => {
                let roots: Vec<f64> = weights.iter().map(|weight| weight.sqrt()).collect();
                *weighted =
                    lines.indices.iter().zip(&lines.values).map(|(&i, a)| roots[i as usize] * a).collect();
                return Ok(());
            }
            (Stored::Sparse(lines), _) => sparse_cross(lines, first, watch)?,
            (Stored::Dense { rows: m, values, precision }, _) => {
                let c = MatRef::from_column_major_slice(values, *m, values.len() / m);
                let cross = if *precision == Precision::Single { cross::<f32> } else { cross::<f64> };
                cross(c, first, rows, watch)?
            }
        };
        let (Hessian::Gram(gram), n) = (&mut self.hessian, more.nrows()) else { return Ok(()) };
        gram.resize(n, Vec::new());
        let step = host::task_len(n, n * (n - first));
        host::run(ranges(n, step).zip(gram.chunks_mut(step)), |(own, gram)| {
            for (j, column) in own.clone().zip(gram.iter_mut()) {
                column.resize(n, 0.0);
                j.checked_sub(first)
                    .into_iter()
                    .for_each(|k| add_scaled(column, 1.0, &more.col_as_slice(k)[..=j]));
            }
            // The rest is the transpose, a few cache lines at a time.
            for strip in ranges(n - first, 32) {
                let sources: Vec<&[f64]> = strip.clone().map(|k| more.col_as_slice(k)).collect();
                for (j, column) in
                    own.clone().zip(gram.iter_mut()).take_while(|(j, _)| j + 1 < first + strip.end)
                {
                    let slots = column[first + strip.start..].iter_mut().zip(&sources);
                    slots
                        .skip((j + 1).saturating_sub(first + strip.start))
                        .for_each(|(slot, source)| *slot += source[j]);
                }
            }
        });
        Ok(())
    }

    /// CΔ
    pub fn apply(&self, step: &[f64]) -> Vec<f64> {
        self.operator().apply(step)
    }

    /// Cᵀy
    pub fn apply_transposed(&self, y: &[f64]) -> Vec<f64> {
        self.operator().apply_transposed(y)
    }

    fn operator(&self) -> Operator<'_> {
        match &self.copy {
            Stored::Dense { rows, values, .. } => {
                let entries = self.narrowed.as_ref().map_or_else(|| Values::from(values), Values::from);
                Matrix::column_major(*rows, values.len() / rows, entries).expect("whole columns").into()
            }
            Stored::Sparse(lines) => lines.as_matrix().transposed().into(),
        }
    }

    /// H, if it has been formed; and the relative error of its entries.
    pub fn gram(&self) -> Option<(&[Vec<f64>], f64)> {
        let Hessian::Gram(gram) = &self.hessian else { return None };
        let is_single = matches!(self.copy, Stored::Dense { precision: Precision::Single, .. });
        Some((gram, if is_single { 2e-7 } else { 1e-13 }))
    }

    /// The rows and the entries of some columns of √W·C, where H has not been formed.
    #[inline(always)]
    fn weighted(&self, columns: Range<usize>) -> (&[u32], &[f64]) {
        let (Stored::Sparse(lines), Hessian::Weighted(weighted)) = (&self.copy, &self.hessian) else {
            return (&[], &[]);
        };
        let span = lines.offsets[columns.start]..lines.offsets[columns.end];
        (&lines.indices[span.clone()], &weighted[span])
    }

    /// The trace of no step.
    pub fn no_trace(&self) -> Vec<f64> {
        vec![0.0; self.gram().map_or_else(|| self.operator().rows(), |(gram, _)| gram.len())]
    }

    /// (HΔ)ⱼ
    #[inline(always)]
    pub fn response(&self, j: usize, trace: &[f64]) -> f64 {
        if let Hessian::Gram(_) = self.hessian {
            return trace[j];
        }
        let (rows, entries) = self.weighted(j..j + 1);
        sum_over(rows, entries, |i, a| a * trace[i as usize])
    }

    /// Adds to Δⱼ. Returns what that costs.
    #[inline(always)]
    pub fn advance(&self, j: usize, change: f64, trace: &mut [f64]) -> f64 {
        if let Hessian::Gram(gram) = &self.hessian {
            add_scaled(trace, change, &gram[j]);
            return gram.len() as f64 * cost::DENSE_ENTRY;
        }
        let (rows, entries) = self.weighted(j..j + 1);
        rows.iter().zip(entries).for_each(|(&i, a)| trace[i as usize] += change * a);
        3.0 * rows.len() as f64 * cost::SPARSE_ENTRY
    }

    /// ΔᵀHΔ
    pub fn energy(&self, step: &[f64], trace: &[f64]) -> f64 {
        dot(if self.gram().is_some() { step } else { trace }, trace)
    }

    /// Gershgorin's bound on the largest eigenvalue of a diagonal block of H. `scratch` is a trace of no step.
    pub fn lipschitz(&self, block: Range<usize>, scratch: &mut [f64]) -> f64 {
        if let Hessian::Gram(gram) = &self.hessian {
            return largest(block.clone().map(|j| gram[j][block.clone()].iter().map(|h| h.abs()).sum()));
        }
        let entries = |columns: Range<usize>| {
            let (rows, entries) = self.weighted(columns);
            rows.iter().zip(entries).map(|(&i, a)| (i as usize, a.abs()))
        };
        if block.len() == 1 {
            return entries(block).map(|(_, a)| a * a).sum();
        }
        entries(block.clone()).for_each(|(i, a)| scratch[i] += a);
        let bound = largest(block.clone().map(|j| entries(j..j + 1).map(|(i, a)| a * scratch[i]).sum()));
        entries(block).for_each(|(i, _)| scratch[i] = 0.0);
        bound
    }
}

//! A copy C of the working columns, and the Hessian H = CᵀWC of a quadratic model of the loss on them.
//!
//! A step Δ is known by a *trace* that is linear in it: HΔ where H has been formed, and otherwise √W·CΔ.

use std::ops::Range;

use super::cross::{Batch, dense_cross, sparse_cross};
use crate::cost;
use crate::host::{self, prefetch, ranges, require_memory};
use crate::matrix::vector::{add_scaled, dot, largest};
use crate::matrix::{Compressed, Matrix, Operator, Pick, Precision, Real, Values};
use crate::solver::form::Block;
use crate::watch::{Stoppable, Watch};

/// H is formed while it has at most this many entries for each of the columns'.
const GRAM_ENTRIES: usize = 8;
/// Or for sparse ones at most this many in all, which stay in the cache.
const SMALL_GRAM: usize = 1 << 16;
/// Or for dense ones, which have no other way, up to this order.
const LARGE_GRAM: usize = 2048;
/// The relative error of an entry of H that was summed in f32.
const SINGLE_ERROR: f64 = 2e-7;
/// And of one that was summed in f64.
const DOUBLE_ERROR: f64 = 1e-13;
/// Entries of a sparse column that are fetched before its turn.
const AHEAD: usize = 128;
/// Columns that are transposed together into H: a few cache lines of each of its own.
const STRIP: usize = 32;

enum Stored {
    /// Dense, by columns. In f32, products must be only of changes, whose errors shrink with them.
    Single(Vec<f32>),
    Double(Vec<f64>),
    /// One line for each column.
    Sparse(Compressed<f64>),
}

enum Hessian {
    /// By columns.
    Gram(Vec<Vec<f64>>),
    /// The rows and the entries of the sparse lines, times √W.
    Weighted(Vec<(u32, f32)>),
}

pub(super) struct Columns {
    rows: usize,
    copy: Stored,
    hessian: Hessian,
    /// Sparse columns again, while H is formed from them.
    batches: Vec<Batch>,
}

/// Appends some columns of R·K, each times its unit.
fn append<T: Real>(values: &mut Vec<T>, data: &Block, columns: &[usize], unit: &[f64]) {
    let m = data.rows();
    let len = values.len();
    values.reserve(m * columns.len());
    host::prefer_huge_pages(values);
    values.resize(len + m * columns.len(), T::default());
    let step = host::task_len(columns.len(), 8 * m * columns.len());
    let scale = (|i: usize| data.scale[i], |j: usize| unit[j]);
    host::run(columns.chunks(step).zip(values[len..].chunks_mut(m * step)), |(columns, out)| {
        data.k.fill((&Pick::all(m), &Pick::List(columns)), scale, (1, m), out);
    });
}

/// Sets the entries of the lines from `first` on to their own, times the roots of their rows' weights.
fn weigh(lines: &Compressed<f64>, first: usize, weights: &[f64], weighted: &mut Vec<(u32, f32)>) {
    let roots: Vec<f32> = weights.iter().map(|weight| weight.sqrt() as f32).collect();
    let start = lines.offsets[first].min(weighted.len());
    weighted.resize(lines.values.len(), (0, 0.0));
    let step = host::task_len(weighted.len() - start, weighted.len() - start);
    let entries = lines.indices[start..].chunks(step).zip(lines.values[start..].chunks(step));
    host::run(weighted[start..].chunks_mut(step).zip(entries), |(slots, (rows, values))| {
        for (slot, (&i, &a)) in slots.iter_mut().zip(rows.iter().zip(values)) {
            *slot = (i, roots[i as usize] * a as f32);
        }
    });
}

/// Σ term(row, entry), in four sums that do not wait for one another.
#[inline(always)]
fn sum_of(entries: &[(u32, f32)], term: impl Fn(usize, f64) -> f64) -> f64 {
    let term = |&(i, a): &(u32, f32)| term(i as usize, a.widen());
    let (runs, rest) = entries.as_chunks::<4>();
    let mut sums = [0.0; 4];
    for run in runs {
        for k in 0..4 {
            sums[k] += term(&run[k]);
        }
    }
    sums.iter().sum::<f64>() + rest.iter().map(term).sum::<f64>()
}

/// Adds to a symmetric H, which grows to fit. `more` is for its columns from `first` on, down to the diagonal.
fn add_symmetric(gram: &mut Vec<Vec<f64>>, first: usize, more: &faer::Mat<f64>) {
    let n = more.nrows();
    gram.resize(n, Vec::new());
    let step = host::task_len(n, n * (n - first));
    host::run(ranges(n, step).zip(gram.chunks_mut(step)), |(own, columns)| {
        for (j, column) in own.clone().zip(columns.iter_mut()) {
            column.resize(n, 0.0);
            if j >= first {
                add_scaled(column, 1.0, &more.col_as_slice(j - first)[..=j]);
            }
        }
        // Below the diagonal it is the transpose.
        for rows in host::subranges(first..n, STRIP) {
            let sources: Vec<&[f64]> = rows.clone().map(|i| more.col_as_slice(i - first)).collect();
            for (j, column) in own.clone().zip(columns.iter_mut()) {
                let start = rows.start.max(j + 1);
                if start >= rows.end {
                    break;
                }
                for (entry, source) in column[start..].iter_mut().zip(&sources[start - rows.start..]) {
                    *entry += source[j];
                }
            }
        }
    });
}

impl Columns {
    /// Forming H for sparse columns repays only if the weights all stay 1, so `are_even` says whether they will.
    pub fn new(k: &Operator, precision: Precision, are_even: bool) -> Self {
        let copy = match precision {
            _ if k.is_sparse() => Stored::Sparse(Compressed::new(k.rows())),
            Precision::Single => Stored::Single(Vec::new()),
            Precision::Double => Stored::Double(Vec::new()),
        };
        let hessian = if k.is_sparse() && !are_even {
            Hessian::Weighted(Vec::new())
        } else {
            Hessian::Gram(Vec::new())
        };
        Columns { rows: k.rows(), copy, hessian, batches: Vec::new() }
    }

    fn len(&self) -> usize {
        match &self.copy {
            Stored::Single(values) => values.len() / self.rows,
            Stored::Double(values) => values.len() / self.rows,
            Stored::Sparse(lines) => lines.rows(),
        }
    }

    /// Whether there is memory for so many more, and H would not dwarf the columns that it stands for.
    pub fn has_room(&self, more: usize) -> bool {
        if matches!(self.copy, Stored::Sparse(_)) {
            return true;
        }
        let all = self.len() + more;
        if all > LARGE_GRAM.max(GRAM_ENTRIES * self.rows) {
            return false;
        }
        let entries = more * (2 * self.rows + 2 * all) + 2 * all * all;
        require_memory("", 8.0 * entries as f64).is_ok()
    }

    /// Adds some columns of R·K, each times its unit. The rows have these `weights` in the model.
    pub fn extend(
        &mut self,
        data: &Block,
        columns: &[usize],
        unit: &[f64],
        weights: &[f64],
        watch: &Watch,
    ) -> Stoppable<()> {
        let all = Pick::all(self.rows);
        let first = self.len();
        match &mut self.copy {
            Stored::Single(values) => append(values, data, columns, unit),
            Stored::Double(values) => append(values, data, columns, unit),
            Stored::Sparse(lines) => {
                let more = data.k.compress(&all, &Pick::List(columns), |i| data.scale[i], |j| unit[j], false);
                lines.append(&more);
                let is_large = lines.rows().pow(2) > (GRAM_ENTRIES * lines.values.len()).max(SMALL_GRAM);
                if is_large && matches!(self.hessian, Hessian::Gram(_)) {
                    self.hessian = Hessian::Weighted(Vec::new());
                    self.batches.clear();
                } else if matches!(self.hessian, Hessian::Gram(_)) {
                    self.batches.push(Batch { first, rows: more.transposed() });
                }
                watch.spend(4.0 * more.values.len() as f64 * cost::SPARSE_ENTRY)?;
            }
        }
        self.update(first, weights, &all, weights, watch)
    }

    /// Takes account of new `weights`, which have changed on some rows by so much.
    pub fn reweigh(
        &mut self,
        weights: &[f64],
        rows: &[usize],
        changes: &[f64],
        watch: &Watch,
    ) -> Stoppable<()> {
        self.update(0, weights, &Pick::List(rows), changes, watch)
    }

    /// Adds some rows, weighted by `changes`, to the columns of H from `first` on, which need not exist yet.
    /// The result has these `weights`.
    fn update(
        &mut self,
        first: usize,
        weights: &[f64],
        rows: &Pick,
        changes: &[f64],
        watch: &Watch,
    ) -> Stoppable<()> {
        let more = match (&self.copy, &mut self.hessian) {
            (Stored::Sparse(lines), Hessian::Weighted(weighted)) => {
                weigh(lines, first, weights, weighted);
                return Ok(());
            }
            (Stored::Sparse(lines), _) => sparse_cross(lines, &self.batches, watch)?,
            (Stored::Single(values), _) => dense_cross(values, self.rows, first, rows, changes, watch)?,
            (Stored::Double(values), _) => dense_cross(values, self.rows, first, rows, changes, watch)?,
        };
        if let Hessian::Gram(gram) = &mut self.hessian {
            add_symmetric(gram, first, &more);
        }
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
        let entries = match &self.copy {
            Stored::Single(values) => Values::from(values),
            Stored::Double(values) => Values::from(values),
            Stored::Sparse(lines) => return lines.as_matrix().transposed().into(),
        };
        Matrix::column_major(self.rows, self.len(), entries).expect("whole columns").into()
    }

    /// H, if it has been formed; and the relative error of its entries.
    pub fn gram(&self) -> Option<(&[Vec<f64>], f64)> {
        let Hessian::Gram(gram) = &self.hessian else { return None };
        let is_single = matches!(self.copy, Stored::Single(_));
        Some((gram, if is_single { SINGLE_ERROR } else { DOUBLE_ERROR }))
    }

    /// The rows and the entries of some columns of √W·C, where H has not been formed.
    #[inline(always)]
    fn weighted(&self, columns: Range<usize>) -> &[(u32, f32)] {
        let (Stored::Sparse(lines), Hessian::Weighted(weighted)) = (&self.copy, &self.hessian) else {
            return &[];
        };
        &weighted[lines.offsets[columns.start]..lines.offsets[columns.end]]
    }

    /// Starts to fetch a sparse column that will be needed next. In a random order, the processor cannot foresee it.
    #[inline(always)]
    pub fn expect(&self, j: usize) {
        let entries = self.weighted(j..j + 1);
        for k in (0..entries.len().min(AHEAD)).step_by(host::per_cache_line::<(u32, f32)>()) {
            prefetch(entries, k);
        }
    }

    /// The trace of no step.
    pub fn no_trace(&self) -> Vec<f64> {
        vec![0.0; self.gram().map_or(self.rows, |(gram, _)| gram.len())]
    }

    /// (HΔ)ⱼ
    #[inline(always)]
    pub fn response(&self, j: usize, trace: &[f64]) -> f64 {
        if let Hessian::Gram(_) = self.hessian {
            return trace[j];
        }
        sum_of(self.weighted(j..j + 1), |i, a| a * trace[i])
    }

    /// HΔ
    pub fn responses(&self, trace: &[f64]) -> Vec<f64> {
        let (Stored::Sparse(lines), Hessian::Weighted(_)) = (&self.copy, &self.hessian) else {
            return trace.to_vec();
        };
        let shares = host::balanced(lines.rows(), |j| lines.offsets[j]).into_iter();
        host::run(shares, |share| Vec::from_iter(share.map(|j| self.response(j, trace)))).concat()
    }

    /// Adds to Δⱼ. Returns what that costs.
    #[inline(always)]
    pub fn advance(&self, j: usize, change: f64, trace: &mut [f64]) -> f64 {
        if let Hessian::Gram(gram) = &self.hessian {
            add_scaled(trace, change, &gram[j]);
            return gram.len() as f64 * cost::DENSE_ENTRY;
        }
        let entries = self.weighted(j..j + 1);
        for &(i, a) in entries {
            trace[i as usize] += change * a.widen();
        }
        3.0 * entries.len() as f64 * cost::SPARSE_ENTRY
    }

    /// ΔᵀHΔ′, for a step with its trace and the trace of another.
    pub fn energy(&self, step: &[f64], trace: &[f64], other: &[f64]) -> f64 {
        dot(if self.gram().is_some() { step } else { trace }, other)
    }

    /// Gershgorin's bound on the largest eigenvalue of a diagonal block of H. `scratch` is a trace of no step.
    pub fn lipschitz(&self, block: Range<usize>, scratch: &mut [f64]) -> f64 {
        if let Hessian::Gram(gram) = &self.hessian {
            return largest(block.clone().map(|j| gram[j][block.clone()].iter().map(|h| h.abs()).sum()));
        }
        if block.len() == 1 {
            return sum_of(self.weighted(block), |_, a| a * a);
        }
        // The largest entry of |B|ᵀ·|B|·1, for the block's columns B of √W·C.
        let sizes = |columns: Range<usize>| {
            self.weighted(columns).iter().map(|&(i, a)| (i as usize, a.widen().abs()))
        };
        for (i, a) in sizes(block.clone()) {
            scratch[i] += a;
        }
        let bound = largest(block.clone().map(|j| sizes(j..j + 1).map(|(i, a)| a * scratch[i]).sum()));
        for (i, _) in sizes(block) {
            scratch[i] = 0.0;
        }
        bound
    }
}

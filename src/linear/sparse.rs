//! A sparse Cholesky factor of some of the parts, plus the diagonal of the others.

use std::ops::Range;
use std::sync::Arc;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::cholesky::{
    LltRef, SymbolicCholesky, SymbolicCholeskyRaw, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat};
use faer::{Conj, MatMut, Par, Side};

use super::system::{LinearSolver, System};
use crate::cost::{self, Shape};
use crate::host::{self, prefetch, require_memory};
use crate::matrix::vector::{add_scaled, reciprocal};
use crate::matrix::{Compressed, Operator};
use crate::watch::{Stoppable, Watch};

/// Finding the pattern costs this much for each pair of entries that share a row.
const PATTERN: f64 = 3e-9;
/// Ordering it costs up to this much for each of its entries, which a random graph comes near.
const ORDERING: f64 = 5e-7;
/// The share of a budget that either may take, since the factor may then turn out too dear.
const AT_RISK: f64 = 0.25;
/// A preconditioner takes in a part whose rows have at most this many entries: a graph, a grid or a trend.
const SHORT_ROW: usize = 5;
/// Its factor may have this many entries for each column. Grids need about 40, and random graphs far more.
const FILL: usize = 100;
/// Added to the diagonal, relatively, so that rounding cannot make a pivot negative: the first that is enough.
const JITTERS: [f64; 4] = [1e-14, 1e-11, 1e-8, 1e-4];

/// The least pairs of entries in a run of columns, which repay a task.
const SHORTEST_RUN: usize = 1 << 17;
/// The most, so that the watch is looked at often enough.
const LONGEST_RUN: usize = 1 << 23;
/// Runs for each thread between two looks at the watch, so that a slow run does not hold up the others.
const RUNS_PER_THREAD: usize = 4;
/// The rows of a column are fetched this many entries ahead.
const AHEAD: usize = 8;

/// The pattern of the lower triangle, and that of its factor.
struct Analysis {
    lower: SymbolicSparseColMat<usize>,
    factor: SymbolicCholesky<usize>,
}

pub(super) struct SparseCholesky {
    /// Which parts are factorized, and their rows and columns as one matrix.
    included: Vec<bool>,
    rows: Compressed<f64>,
    columns: Compressed<f64>,
    /// For each entry of the columns, its place among those of the rows.
    places: Vec<usize>,
    /// For each column, its number of products.
    pairs: Vec<usize>,
    analysis: Option<Arc<Analysis>>,
    /// Of one factorization.
    pub cost: f64,
    /// Empty if there is no factor, which leaves the diagonal.
    values: Vec<f64>,
    /// What that factor needed.
    jitter: f64,
    diagonal: Vec<f64>,
}

/// Whether a part is sparse, with at most [`SHORT_ROW`] entries in each row and more than one in some.
fn has_short_rows(k: &Operator, order: usize) -> bool {
    let has_few_entries = k.is_sparse() && k.entries() <= SHORT_ROW * k.rows().min(4 * order);
    if !has_few_entries {
        return false;
    }
    let longest = k.lengths(true).into_iter().max().unwrap_or(0);
    (2..=SHORT_ROW).contains(&longest)
}

impl SparseCholesky {
    /// The factor of a whole system, unless finding it would cost more than `budget`.
    pub fn of_all(system: &System, budget: f64, watch: &Watch) -> Stoppable<Option<Self>> {
        let shapes = || system.parts.iter().map(|part| part.k.shape());
        let pattern_cost = shapes().map(Shape::pairs).sum::<f64>() * PATTERN;
        if !shapes().all(|shape| shape.sparse) || pattern_cost > AT_RISK * budget {
            return Ok(None);
        }
        let factor = Self::new(system, vec![true; system.parts.len()], budget, watch)?;
        Ok(factor.analysis.is_some().then_some(factor))
    }

    /// A preconditioner: the factor of the parts with very short rows, if it has little fill.
    pub fn of_short_rows(system: &System, watch: &Watch) -> Stoppable<Self> {
        let n = system.order();
        let included = system.parts.iter().map(|part| has_short_rows(&part.k, n)).collect();
        let factor = Self::new(system, included, f64::INFINITY, watch)?;
        if factor.analysis.as_ref().is_some_and(|analysis| analysis.factor.len_val() <= FILL * n) {
            return Ok(factor);
        }
        Self::new(system, Vec::new(), 0.0, watch)
    }

    fn new(system: &System, included: Vec<bool>, budget: f64, watch: &Watch) -> Stoppable<Self> {
        let mut rows = Compressed::new(system.order());
        for (part, _) in system.parts.iter().zip(&included).filter(|(_, included)| **included) {
            rows.append(&part.k.to_rows());
        }
        let pairs: f64 = (0..rows.rows()).map(|i| rows.row(i).len().pow(2) as f64).sum();
        let columns = rows.transposed();
        let mut this = SparseCholesky {
            included,
            rows,
            columns,
            places: Vec::new(),
            pairs: Vec::new(),
            analysis: None,
            cost: 0.0,
            values: Vec::new(),
            jitter: 0.0,
            diagonal: Vec::new(),
        };
        if pairs == 0.0 || pairs * PATTERN > AT_RISK * budget || require_memory("", 24.0 * pairs).is_err() {
            return Ok(this);
        }
        this.link_columns_to_rows();
        let lower = this.pattern(watch)?;
        let ordering = lower.row_idx().len() as f64 * ORDERING;
        if ordering > AT_RISK * budget {
            return Ok(this);
        }
        let analysis = watch.unbroken(ordering, move || Analysis::of(lower))?;
        this.analysis = analysis.filter(Analysis::fits_in_memory).map(Arc::new);
        this.cost = pairs * cost::SPARSE_ENTRY + this.analysis.as_deref().map_or(0.0, Analysis::cost);
        Ok(this)
    }

    /// Sets `places` and `pairs`.
    fn link_columns_to_rows(&mut self) {
        let Compressed { offsets, indices, columns, .. } = &self.rows;
        let mut next = self.columns.offsets.clone();
        self.places = vec![0; indices.len()];
        self.pairs = vec![0; *columns];
        for ends in offsets.windows(2) {
            for (place, &j) in (ends[0]..).zip(&indices[ends[0]..ends[1]]) {
                let j = j as usize;
                self.places[next[j]] = place;
                next[j] += 1;
                self.pairs[j] += ends[1] - place;
            }
        }
    }

    /// Whether it leaves nothing of a system out: any part that it does not factorize is diagonal.
    pub fn covers(&self, system: &System) -> bool {
        let mut parts = system.parts.iter().zip(&self.included);
        self.analysis.is_some()
            && parts.all(|(part, &is_included)| is_included || part.k.bandwidth(1).is_some())
    }

    /// Of one solve.
    pub fn solve_cost(&self) -> f64 {
        2.0 * self.analysis.as_ref().map_or(0, |analysis| analysis.factor.len_val()) as f64
            * cost::SPARSE_ENTRY
    }

    /// Whether the last factor is that of the system up to rounding, with no empty column filled in.
    pub fn is_exact(&self) -> bool {
        self.jitter == JITTERS[0] && self.diagonal.iter().all(|&entry| entry > 0.0)
    }

    /// Visits each product that adds to column j from the diagonal down, as (row of the result, product).
    #[inline(always)]
    fn below(&self, j: usize, weight: impl Fn(usize) -> f64, mut visit: impl FnMut(usize, f64)) {
        let Compressed { offsets, indices, values, .. } = &self.rows;
        let span = self.columns.offsets[j]..self.columns.offsets[j + 1];
        let rows = &self.columns.indices[span.clone()];
        let places = &self.places[span];
        for (k, (&i, &place)) in rows.iter().zip(places).enumerate() {
            if k + AHEAD < rows.len() {
                prefetch(offsets, rows[k + AHEAD] as usize);
                prefetch(indices, places[k + AHEAD]);
                prefetch(values, places[k + AHEAD]);
            }
            let rest_of_row = place..offsets[i as usize + 1];
            let weighted = weight(i as usize) * values[place];
            for (&other, b) in indices[rest_of_row.clone()].iter().zip(&values[rest_of_row]) {
                visit(other as usize, weighted * b);
            }
        }
    }

    /// Runs a task on runs of columns of about equal cost, a piece of time at a time. Results keep their order.
    fn over_columns<R: Send>(
        &self,
        watch: &Watch,
        task: impl Fn(Range<usize>) -> R + Sync,
    ) -> Stoppable<Vec<R>> {
        let wave_len = RUNS_PER_THREAD * rayon::current_num_threads();
        let run_pairs = (self.pairs.iter().sum::<usize>() / wave_len).clamp(SHORTEST_RUN, LONGEST_RUN);
        let mut runs = Vec::new();
        let mut first = 0;
        let mut pairs = 0;
        for (j, own) in self.pairs.iter().enumerate() {
            pairs += own;
            if pairs >= run_pairs || j + 1 == self.pairs.len() {
                runs.push((first..j + 1, pairs));
                first = j + 1;
                pairs = 0;
            }
        }
        let mut results = Vec::new();
        for wave in runs.chunks(wave_len) {
            let pairs: usize = wave.iter().map(|(_, pairs)| pairs).sum();
            watch.spend(2.0 * pairs as f64 * cost::SPARSE_ENTRY)?;
            results.extend(host::run(wave.iter().map(|(columns, _)| columns.clone()), &task));
        }
        Ok(results)
    }

    /// The lower triangle's pattern, with the diagonal first in each column.
    fn pattern(&self, watch: &Watch) -> Stoppable<SymbolicSparseColMat<usize>> {
        let n = self.rows.columns;
        let runs = self.over_columns(watch, |columns| {
            let mut lengths = Vec::new();
            let mut indices = Vec::new();
            // For each row of the result, the last column that has it.
            let mut seen_in = vec![usize::MAX; n];
            for j in columns {
                let first = indices.len();
                indices.push(j);
                seen_in[j] = j;
                let note_row = |k: usize, _| {
                    if seen_in[k] != j {
                        seen_in[k] = j;
                        indices.push(k);
                    }
                };
                self.below(j, |_| 1.0, note_row);
                indices[first..].sort_unstable();
                lengths.push(indices.len() - first);
            }
            (lengths, indices)
        })?;
        let mut offsets = vec![0];
        let mut indices = Vec::new();
        for (lengths, own_indices) in runs {
            for length in lengths {
                offsets.push(offsets[offsets.len() - 1] + length);
            }
            indices.extend(own_indices);
        }
        Ok(SymbolicSparseColMat::new_checked(n, n, offsets, None, indices))
    }
}

impl Analysis {
    /// Orders the columns, and finds the factor's pattern.
    fn of(lower: SymbolicSparseColMat<usize>) -> Option<Self> {
        let factor =
            factorize_symbolic_cholesky(lower.as_ref(), Side::Lower, Default::default(), Default::default());
        Some(Analysis { factor: factor.ok()?, lower })
    }

    fn fits_in_memory(&self) -> bool {
        require_memory("", 24.0 * self.factor.len_val() as f64).is_ok()
    }

    fn cost(&self) -> f64 {
        let fill = self.factor.len_val() as f64;
        let arithmetic = match self.factor.raw() {
            SymbolicCholeskyRaw::Simplicial(factor) => {
                let squares = factor.col_ptr().windows(2).map(|ends| ((ends[1] - ends[0]) as f64).powi(2));
                squares.sum::<f64>() * cost::SPARSE_ENTRY
            }
            SymbolicCholeskyRaw::Supernodal(factor) => {
                let flops = |s: usize| {
                    let width = (factor.supernode_end()[s] - factor.supernode_begin()[s]) as f64;
                    let below = factor.supernode(s).pattern().len() as f64;
                    width * (width * width / 3.0 + below * (width + below))
                };
                (0..factor.n_supernodes()).map(flops).sum::<f64>() * 3.0 * cost::FLOP
            }
        };
        arithmetic + 10.0 * fill * cost::SPARSE_ENTRY
    }

    /// The factor's values and jitter, or none if the matrix is far from positive definite.
    fn factorize(&self, mut lower: Vec<f64>) -> (Vec<f64>, f64) {
        let mut values = vec![0.0; self.factor.len_val()];
        let scratch = self.factor.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
        let mut scratch = MemBuffer::new(scratch);
        for jitter in JITTERS {
            for &diagonal in &self.lower.col_ptr()[..self.lower.ncols()] {
                lower[diagonal] = if lower[diagonal] > 0.0 { lower[diagonal] * (1.0 + jitter) } else { 1.0 };
            }
            let outcome = self.factor.factorize_numeric_llt(
                &mut values,
                SparseColMatRef::new(self.lower.as_ref(), &lower),
                Side::Lower,
                Default::default(),
                Par::Seq,
                MemStack::new(&mut scratch),
                Default::default(),
            );
            if outcome.is_ok() {
                return (values, jitter);
            }
        }
        (Vec::new(), f64::INFINITY)
    }
}

impl LinearSolver for SparseCholesky {
    fn factor(&mut self, system: &System, watch: &Watch) -> Stoppable<()> {
        self.diagonal = system.ridge.clone();
        for (k, part) in system.parts.iter().enumerate() {
            let is_factorized = self.analysis.is_some() && self.included.get(k) == Some(&true);
            if !is_factorized {
                add_scaled(&mut self.diagonal, 1.0, &part.k.column_squares(&part.weights));
            }
        }
        if let Some(quadratic) = &system.quadratic {
            for (j, entry) in self.diagonal.iter_mut().enumerate() {
                *entry += quadratic[(j, j)];
            }
        }
        let Some(analysis) = self.analysis.clone() else { return Ok(()) };
        let included = system.parts.iter().zip(&self.included).filter(|(_, included)| **included);
        let weights: Vec<f64> = included.flat_map(|(part, _)| &part.weights).copied().collect();
        let runs = self.over_columns(watch, |columns| {
            let mut lower = Vec::new();
            let mut column = vec![0.0; self.diagonal.len()];
            for j in columns {
                column[j] = self.diagonal[j];
                self.below(j, |i| weights[i], |k, product| column[k] += product);
                for k in analysis.lower.row_idx_of_col(j) {
                    lower.push(column[k]);
                    column[k] = 0.0;
                }
            }
            lower
        })?;
        let lower = runs.concat();
        for (entry, &place) in self.diagonal.iter_mut().zip(analysis.lower.col_ptr()) {
            *entry = lower[place];
        }
        (self.values, self.jitter) = watch.unbroken(analysis.cost(), move || analysis.factorize(lower))?;
        Ok(())
    }

    fn solve(&self, _: &System, x: &mut [f64], _: f64, watch: &Watch) -> Stoppable<f64> {
        if let Some(analysis) = &self.analysis
            && !self.values.is_empty()
        {
            let mut scratch = MemBuffer::new(analysis.factor.solve_in_place_scratch::<f64>(1, Par::Seq));
            let x = MatMut::from_column_major_slice_mut(x, self.diagonal.len(), 1);
            let factor = LltRef::new(&analysis.factor, &self.values);
            factor.solve_in_place_with_conj(Conj::No, x, Par::Seq, MemStack::new(&mut scratch));
        } else {
            for (x, &diagonal) in x.iter_mut().zip(&self.diagonal) {
                *x *= reciprocal(diagonal.max(0.0));
            }
        }
        watch.spend(self.solve_cost())?;
        Ok(0.0)
    }
}

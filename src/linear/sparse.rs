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
use crate::matrix::Compressed;
use crate::matrix::vector::{add_scaled, reciprocal};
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
    /// For each entry of the columns, its place among those of the rows; and for each column, its number of products.
    places: Vec<usize>,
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

impl SparseCholesky {
    /// The factor of a whole system, unless finding it would cost more than `budget`.
    pub fn of_all(system: &System, budget: f64, watch: &Watch) -> Stoppable<Option<Self>> {
        let shapes = || system.parts.iter().map(|part| part.k.shape());
        if !shapes().all(|shape| shape.sparse)
            || shapes().map(Shape::pairs).sum::<f64>() * PATTERN > AT_RISK * budget
        {
            return Ok(None);
        }
        let factor = Self::new(system, vec![true; system.parts.len()], budget, watch)?;
        Ok(factor.analysis.is_some().then_some(factor))
    }

    /// A preconditioner: the factor of the parts with very short rows, if it has little fill.
    pub fn of_short_rows(system: &System, watch: &Watch) -> Stoppable<Self> {
        let n = system.order();
        let lengths = system.parts.iter().map(|part| {
            let few = part.k.is_sparse() && part.k.entries() <= SHORT_ROW * part.k.rows().min(4 * n);
            few.then(|| part.k.lengths(true).into_iter().max().unwrap_or(0))
        });
        let included =
            lengths.map(|longest| longest.is_some_and(|len| (2..=SHORT_ROW).contains(&len))).collect();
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
        let (columns, values, diagonal) = (rows.transposed(), Vec::new(), Vec::new());
        let mut this = SparseCholesky {
            included,
            rows,
            columns,
            places: Vec::new(),
            pairs: Vec::new(),
            analysis: None,
            cost: 0.0,
            values,
            jitter: 0.0,
            diagonal,
        };
        if pairs == 0.0 || pairs * PATTERN > AT_RISK * budget || require_memory("", 24.0 * pairs).is_err() {
            return Ok(this);
        }
        let (mut next, Compressed { offsets, indices, .. }) = (this.columns.offsets.clone(), &this.rows);
        (this.places, this.pairs) = (vec![0; indices.len()], vec![0; system.order()]);
        for ends in offsets.windows(2) {
            for (place, j) in (ends[0]..ends[1]).map(|place| (place, indices[place] as usize)) {
                this.places[next[j]] = place;
                (next[j], this.pairs[j]) = (next[j] + 1, this.pairs[j] + ends[1] - place);
            }
        }
        let lower = this.pattern(watch)?;
        let ordering = lower.row_idx().len() as f64 * ORDERING;
        if ordering > AT_RISK * budget {
            return Ok(this);
        }
        let analyse = move || {
            let factor = factorize_symbolic_cholesky(
                lower.as_ref(),
                Side::Lower,
                Default::default(),
                Default::default(),
            );
            Some(Arc::new(Analysis { factor: factor.ok()?, lower }))
        };
        let fits =
            |analysis: &Arc<Analysis>| require_memory("", 24.0 * analysis.factor.len_val() as f64).is_ok();
        this.analysis = watch.unbroken(ordering, analyse)?.filter(fits);
        this.cost = pairs * cost::SPARSE_ENTRY + this.analysis.as_deref().map_or(0.0, Analysis::cost);
        Ok(this)
    }

    /// Whether the last factor is that of the system up to rounding, with no empty column filled in.
    pub fn is_exact(&self) -> bool {
        self.jitter == JITTERS[0] && self.diagonal.iter().all(|&entry| entry > 0.0)
    }

    /// Visits each product that adds to column j from the diagonal down, as (row of the result, product).
    #[inline(always)]
    fn below(&self, j: usize, weight: impl Fn(usize) -> f64, mut visit: impl FnMut(usize, f64)) {
        let (Compressed { offsets, indices, values, .. }, span) =
            (&self.rows, self.columns.offsets[j]..self.columns.offsets[j + 1]);
        let (rows, places) = (&self.columns.indices[span.clone()], &self.places[span]);
        for (k, (&i, &place)) in rows.iter().zip(places).enumerate() {
            if let Some((&later, &place)) = rows.get(k + AHEAD).zip(places.get(k + AHEAD)) {
                prefetch(offsets, later as usize);
                prefetch(indices, place);
                prefetch(values, place);
            }
            let (rest, own) = (place..offsets[i as usize + 1], weight(i as usize) * values[place]);
            for (&k, b) in indices[rest.clone()].iter().zip(&values[rest]) {
                visit(k as usize, own * b);
            }
        }
    }

    /// Runs a task on runs of columns of about equal cost, a piece of time at a time. Results keep their order.
    fn over_columns<R: Send>(
        &self,
        watch: &Watch,
        task: impl Fn(Range<usize>) -> R + Sync,
    ) -> Stoppable<Vec<R>> {
        let (mut runs, mut first, mut pairs) = (Vec::new(), 0, 0);
        let most =
            (self.pairs.iter().sum::<usize>() / (4 * rayon::current_num_threads())).clamp(1 << 17, 1 << 23);
        for (j, own) in self.pairs.iter().enumerate() {
            pairs += own;
            if pairs >= most || j + 1 == self.pairs.len() {
                runs.push((std::mem::replace(&mut first, j + 1)..j + 1, std::mem::take(&mut pairs)));
            }
        }
        let mut results = Vec::new();
        for wave in runs.chunks(4 * rayon::current_num_threads()) {
            watch.spend(2.0 * wave.iter().map(|run| run.1).sum::<usize>() as f64 * cost::SPARSE_ENTRY)?;
            results.extend(host::run(wave.iter().map(|run| run.0.clone()), &task));
        }
        Ok(results)
    }

    /// The lower triangle's pattern, with the diagonal first in each column.
    fn pattern(&self, watch: &Watch) -> Stoppable<SymbolicSparseColMat<usize>> {
        let n = self.rows.columns;
        let runs = self.over_columns(watch, |columns| {
            let (mut lengths, mut indices, mut seen_in) = (Vec::new(), Vec::new(), vec![usize::MAX; n]);
            for j in columns {
                let first = indices.len();
                indices.push(j);
                seen_in[j] = j;
                self.below(
                    j,
                    |_| 1.0,
                    |k, _| {
                        if std::mem::replace(&mut seen_in[k], j) != j {
                            indices.push(k)
                        }
                    },
                );
                indices[first..].sort_unstable();
                lengths.push(indices.len() - first);
            }
            (lengths, indices)
        })?;
        let mut offsets = vec![0];
        runs.iter()
            .flat_map(|run| &run.0)
            .for_each(|length| offsets.push(offsets[offsets.len() - 1] + length));
        let indices = runs.into_iter().flat_map(|run| run.1).collect();
        Ok(SymbolicSparseColMat::new_checked(n, n, offsets, None, indices))
    }
}

impl Analysis {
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
            let (matrix, stack) =
                (SparseColMatRef::new(self.lower.as_ref(), &lower), MemStack::new(&mut scratch));
            let (plain, usual) = (Default::default(), Default::default());
            if self
                .factor
                .factorize_numeric_llt(&mut values, matrix, Side::Lower, plain, Par::Seq, stack, usual)
                .is_ok()
            {
                return (values, jitter);
            }
        }
        (Vec::new(), f64::INFINITY)
    }
}

impl LinearSolver for SparseCholesky {
    fn factor(&mut self, system: &System, watch: &Watch) -> Stoppable<()> {
        self.diagonal = system.ridge.clone();
        let is_factorized = |k: usize| self.analysis.is_some() && self.included.get(k) == Some(&true);
        for (_, part) in system.parts.iter().enumerate().filter(|&(k, _)| !is_factorized(k)) {
            add_scaled(&mut self.diagonal, 1.0, &part.k.column_squares(&part.weights));
        }
        if let Some(quadratic) = &system.quadratic {
            self.diagonal.iter_mut().enumerate().for_each(|(j, entry)| *entry += quadratic[(j, j)]);
        }
        let Some(analysis) = self.analysis.clone() else { return Ok(()) };
        let included = system.parts.iter().zip(&self.included).filter(|(_, included)| **included);
        let weights: Vec<f64> = included.flat_map(|(part, _)| &part.weights).copied().collect();
        let runs = self.over_columns(watch, |columns| {
            let (mut lower, mut column) = (Vec::new(), vec![0.0; self.diagonal.len()]);
            for j in columns {
                column[j] = self.diagonal[j];
                self.below(j, |i| weights[i], |k, product| column[k] += product);
                lower.extend(analysis.lower.row_idx_of_col(j).map(|k| std::mem::take(&mut column[k])));
            }
            lower
        })?;
        let lower = runs.concat();
        self.diagonal
            .iter_mut()
            .zip(analysis.lower.col_ptr())
            .for_each(|(entry, &place)| *entry = lower[place]);
        (self.values, self.jitter) = watch.unbroken(analysis.cost(), move || analysis.factorize(lower))?;
        Ok(())
    }

    fn solve(&self, _: &System, x: &mut [f64], _: f64, watch: &Watch) -> Stoppable<f64> {
        if let Some(analysis) = self.analysis.as_ref().filter(|_| !self.values.is_empty()) {
            let mut scratch = MemBuffer::new(analysis.factor.solve_in_place_scratch::<f64>(1, Par::Seq));
            let x = MatMut::from_column_major_slice_mut(x, self.diagonal.len(), 1);
            let factor = LltRef::new(&analysis.factor, &self.values);
            factor.solve_in_place_with_conj(Conj::No, x, Par::Seq, MemStack::new(&mut scratch));
        } else {
            x.iter_mut().zip(&self.diagonal).for_each(|(x, &diagonal)| *x *= reciprocal(diagonal.max(0.0)));
        }
        watch.spend(2.0 * self.values.len() as f64 * cost::SPARSE_ENTRY).map(|()| 0.0)
    }
}

//! A matrix as f32 rows on the host, and the one sweep that every product with it goes through.

use std::ops::Range;
use std::sync::Arc;

use faer::{Mat, MatRef};

use super::kernels::{Panel, REGISTER, padded};
use super::lanes::{self, BLOCK_ROWS};
use crate::backend::FUSED_LANES;
use crate::cost;
use crate::error::Result;
use crate::host::{self, STREAMS, Stripes, ranges};
use crate::matrix::{Compressed, Scaled, add_gram, sum_grams};
use crate::watch::{Watch, piece_len};

/// Entries in a panel: few enough to stay in the first-level cache between the two uses of a row.
const PANEL_ENTRIES: usize = 4096;
/// Rows in each of its stripes: enough to fill a vector register in the prox.
const STRIPE_ROWS: Range<usize> = 8..256;
/// Entries that are packed at a time when they are not kept.
const STREAM_ENTRIES: usize = 1 << 16;
/// Packing into fresh memory costs as much as this many passes.
const PACKING_PASSES: f64 = 3.0;
/// A change of basis costs as much again as packing, for every so many columns.
const BASIS_COLUMNS: f64 = 50.0;
/// The fewest rows that are packed between two looks at the watch.
const LEAST_PACKED_ROWS: usize = 512;

/// The f32 copy of a matrix, which clones share.
#[derive(Clone)]
pub(super) enum Entries {
    /// The first `kept` rows are packed once; the others are packed again for every sweep.
    Dense {
        kept: usize,
        values: Arc<Vec<f32>>,
    },
    Sparse(Arc<Compressed<f32>>),
}

impl Entries {
    /// `grant` says how many of the bytes that a dense copy needs it may have.
    pub fn pack(source: &Scaled, grant: impl Fn(usize) -> usize, watch: &Watch) -> Result<Self> {
        let m = source.rows();
        let n = source.columns();
        if source.is_sparse() {
            host::require_memory(
                "an f32 copy of the sparse matrix",
                16.0 * source.operator.entries() as f64,
            )?;
            return Ok(Entries::Sparse(Arc::new(source.compress(0..m, 0..n, true))));
        }
        let room = grant(4 * m * n) / (4 * n);
        let mut values = host::huge_zeros(room * n + REGISTER);
        let basis_cost = if source.basis.is_some() { n as f64 / BASIS_COLUMNS } else { 0.0 };
        let row_cost = n as f64 * PACKING_PASSES * cost::DENSE_ENTRY * (1.0 + basis_cost);
        let mut kept = 0;
        for rows in ranges(room, piece_len(row_cost, LEAST_PACKED_ROWS)) {
            if watch.spend(rows.len() as f64 * row_cost).is_err() {
                break;
            }
            source.pack(rows.clone(), 0..n, n, &mut values[rows.start * n..rows.end * n]);
            kept = rows.end;
        }
        Ok(Entries::Dense { kept, values: Arc::new(values) })
    }
}

pub(super) struct PackedMatrix<'a> {
    pub source: Scaled<'a>,
    pub entries: Entries,
}

impl<'a> PackedMatrix<'a> {
    pub fn new(source: Scaled<'a>, grant: impl Fn(usize) -> usize, watch: &Watch) -> Result<Self> {
        let entries = Entries::pack(&source, grant, watch)?;
        Ok(PackedMatrix { source, entries })
    }

    pub fn shape(&self) -> (usize, usize) {
        (self.source.rows(), self.source.columns())
    }

    pub fn sweep_cost(&self, lanes: usize) -> f64 {
        let entry = if lanes > FUSED_LANES { 4.0 * cost::FLOP } else { cost::DENSE_ENTRY };
        let one_lane = match &self.entries {
            Entries::Dense { .. } => {
                (self.source.rows() * (self.source.columns() + REGISTER)) as f64 * entry * cost::SINGLE
            }
            Entries::Sparse(rows) => (2 * rows.values.len() + rows.rows()) as f64 * cost::SPARSE_ENTRY,
        };
        lanes as f64 * one_lane
    }

    /// Ranges of rows with about as many entries each, one range a thread.
    fn shares(&self, lanes: usize) -> Vec<Range<usize>> {
        let (m, n) = self.shape();
        let Entries::Sparse(rows) = &self.entries else {
            return ranges(m, host::task_len(m, m * (n + REGISTER) * lanes.div_ceil(FUSED_LANES))).collect();
        };
        host::balanced(m, |row| rows.offsets[row] + row)
    }

    /// One pass over the rows. `answer(index, s, state)` sees the products s = Kx of a few rows, which
    /// start at `index` in `state`, and overwrites them with the weights c for `sum += Kᵀc`.
    ///
    /// Returns the total of what `answer` returns.
    pub fn sweep<S: Send>(
        &self,
        x: Option<&[f32]>,
        sum: Option<&mut [f32]>,
        mut state: &mut [S],
        answer: impl Fn(usize, &mut [f32], &mut [S]) -> [f64; 2] + Sync,
    ) -> [f64; 2] {
        let (m, n) = self.shape();
        let lanes = state.len() / m;
        let stride = padded(n);
        let summing = sum.is_some();
        let shares = self.shares(lanes);
        let mut tasks = Vec::with_capacity(shares.len());
        for share in shares {
            let own = state.split_off_mut(..share.len() * lanes).unwrap_or_default();
            tasks.push((share, own));
        }
        let shares = host::run(tasks.into_iter(), |(share, state)| {
            let mut sum = vec![0.0; if summing { lanes * stride } else { 0 }];
            let mut norms = [0.0; 2];
            let most_rows =
                if lanes > FUSED_LANES { BLOCK_ROWS.max(STRIPE_ROWS.end) } else { STREAMS * STRIPE_ROWS.end };
            let mut products = vec![0.0; most_rows.min(share.len()) * lanes];
            self.for_panels(share.clone(), lanes, |offset, rows, panel| {
                let s = &mut products[..rows.count * rows.len * lanes];
                if let Some(x) = x {
                    panel.products(x, s, lanes, stride);
                }
                for (start, s) in rows.starts().zip(s.chunks_mut(rows.len * lanes)) {
                    let own = &mut state[(offset + start - share.start) * lanes..][..s.len()];
                    let [primal, dual] = answer((offset + start) * lanes, s, own);
                    norms[0] += primal;
                    norms[1] += dual;
                }
                if summing {
                    panel.add_transposed(s, &mut sum, lanes, stride);
                }
            });
            (sum, norms)
        });

        let sum = sum.unwrap_or_default();
        let mut total = [0.0; 2];
        for (share, norms) in shares {
            for (sum, share) in sum.chunks_mut(stride).zip(share.chunks(stride)) {
                for (sum, share) in sum.iter_mut().zip(&share[..n]) {
                    *sum += share;
                }
            }
            total[0] += norms[0];
            total[1] += norms[1];
        }
        total
    }

    /// Visits each panel of some rows, with its stripes and the row that those are counted from.
    fn for_panels(&self, share: Range<usize>, lanes: usize, mut visit: impl FnMut(usize, Stripes, AnyPanel)) {
        let within = |range: Range<usize>, step| {
            ranges(range.len(), step).map(move |r| range.start + r.start..range.start + r.end)
        };
        let source = &self.source;
        let (kept, values) = match &self.entries {
            Entries::Sparse(all) => {
                for rows in within(share, STRIPE_ROWS.end) {
                    visit(0, Stripes::one(rows.clone()), AnyPanel::Sparse(all, rows));
                }
                return;
            }
            Entries::Dense { kept, values } => (*kept, values),
        };
        let kept = kept.clamp(share.start, share.end);
        let width = source.columns();
        let step =
            (PANEL_ENTRIES / STREAMS / width).clamp(1, STRIPE_ROWS.end).next_multiple_of(STRIPE_ROWS.start);
        let mut visit_packed = |range: Range<usize>, values: &[f32]| {
            if lanes > FUSED_LANES {
                for rows in ranges(range.len(), BLOCK_ROWS) {
                    let entries = &values[rows.start * width..rows.end * width];
                    let block = MatRef::from_row_major_slice(entries, rows.len(), width);
                    visit(range.start, Stripes::one(rows), AnyPanel::Block(block));
                }
            } else {
                for rows in Stripes::cover(range.len(), step) {
                    visit(range.start, rows, AnyPanel::Dense(Panel { values, width, rows }));
                }
            }
        };
        if share.start < kept {
            visit_packed(share.start..kept, &values[share.start * width..]);
        }
        let mut scratch = Vec::new();
        for rows in within(kept..share.end, (STREAM_ENTRIES / width).max(STREAMS * step)) {
            scratch.resize(rows.len() * width + REGISTER, 0.0);
            source.pack_serial(rows.clone(), 0..width, width, &mut scratch[..rows.len() * width]);
            visit_packed(rows, &scratch);
        }
    }

    /// out += factor·Kx, for a square K.
    pub fn add_product(&self, factor: f32, x: &[f32], out: &mut [f32]) {
        let n = self.shape().0;
        let lanes = x.len() / padded(n);
        let mut products = vec![0.0; n * lanes];
        self.sweep(Some(x), None, &mut products, |_, s, products| {
            products.copy_from_slice(s);
            [0.0; 2]
        });
        for (lane, out) in out.chunks_mut(padded(n)).enumerate() {
            for (out, row) in out.iter_mut().zip(products.chunks(lanes)) {
                *out += factor * row[lane];
            }
        }
    }

    pub fn gram(&self, watch: &Watch) -> Mat<f64> {
        let (m, n) = self.shape();
        match &self.entries {
            Entries::Dense { kept, values } if *kept == m => sum_grams(m, n, watch, |gram, rows, _, par| {
                let entries = &values[rows.start * n..rows.end * n];
                add_gram(gram, MatRef::from_row_major_slice(entries, rows.len(), n), par);
            })
            .unwrap_or_else(|_| Mat::new()),
            Entries::Dense { .. } => streamed_gram(&self.source, watch),
            Entries::Sparse(_) => unreachable!("the solver forms sparse Gram matrices itself"),
        }
    }
}

/// KᵀK in f32, packing a few rows at a time. It is empty after a stop.
pub(crate) fn streamed_gram(source: &Scaled, watch: &Watch) -> Mat<f64> {
    let n = source.columns();
    sum_grams(source.rows(), n, watch, |gram, rows, scratch: &mut Vec<f32>, par| {
        let m = rows.len();
        scratch.resize(m * n, 0.0);
        if source.prefers_columns() {
            source.pack_columns(rows, scratch);
            add_gram(gram, MatRef::from_column_major_slice(scratch, m, n), par);
        } else {
            source.pack_serial(rows, 0..n, n, scratch);
            add_gram(gram, MatRef::from_row_major_slice(scratch, m, n), par);
        }
    })
    .unwrap_or_else(|_| Mat::new())
}

enum AnyPanel<'p> {
    /// For a few lanes.
    Dense(Panel<'p>),
    /// For many.
    Block(MatRef<'p, f32>),
    Sparse(&'p Compressed<f32>, Range<usize>),
}

impl AnyPanel<'_> {
    /// s = Kx, where x holds lanes that are `stride` apart, and s each row's lanes together.
    fn products(&self, x: &[f32], s: &mut [f32], lanes: usize, stride: usize) {
        let each_lane = x.chunks(stride).enumerate();
        match self {
            AnyPanel::Dense(panel) => {
                for (lane, x) in each_lane {
                    panel.dots(x, &mut s[lane..], lanes);
                }
            }
            AnyPanel::Block(block) => lanes::products(*block, x, s),
            AnyPanel::Sparse(all, rows) => {
                for (lane, x) in each_lane {
                    for (row, out) in rows.clone().zip(s[lane..].iter_mut().step_by(lanes)) {
                        *out = all.dot(row, x);
                    }
                }
            }
        }
    }

    /// sum += Kᵀc, in the same layouts.
    fn add_transposed(&self, c: &[f32], sum: &mut [f32], lanes: usize, stride: usize) {
        match self {
            AnyPanel::Dense(panel) => {
                for (lane, sum) in sum.chunks_mut(stride).enumerate() {
                    panel.add_rows(&c[lane..], lanes, sum);
                }
            }
            AnyPanel::Block(block) => lanes::add_transposed(*block, c, sum),
            AnyPanel::Sparse(all, rows) => {
                for (lane, sum) in sum.chunks_mut(stride).enumerate() {
                    for (row, weight) in rows.clone().zip(c[lane..].iter().step_by(lanes)) {
                        for (j, a) in all.row(row) {
                            sum[j] += weight * a;
                        }
                    }
                }
            }
        }
    }
}

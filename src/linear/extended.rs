//! Normal equations in double-double arithmetic, factorized as UᵀDU within the band that their rows span.

use super::dense::common_factor;
use crate::cost;
use crate::host::vectorized;
use crate::matrix::Double;
use crate::watch::{Stoppable, Watch};

/// A pivot of Cholesky's below this share of its diagonal entry is rounding, and its column is left out.
const LOST_PIVOT: f64 = 1e-30;
/// Rotations are used while they cost at most this much.
const CHEAP_ROTATIONS: f64 = 5e-3;
/// And in a band up to this width, where they cost little more than Cholesky.
const NARROW_BAND: usize = 8;
/// Finding one rotation, with its division, costs as much as so many operations.
const ROTATION_FLOPS: usize = 20;
/// Rows are handed to the factor in batches of about this many operations.
const BATCH: usize = 1 << 20;

/// Sparse rows in double-double.
#[derive(Clone, Default)]
pub(crate) struct ExtendedMatrix {
    ends: Vec<usize>,
    columns: Vec<u32>,
    values: Vec<Double>,
}

impl ExtendedMatrix {
    /// Adds a row, whose columns must increase.
    pub fn push(&mut self, entries: impl IntoIterator<Item = (usize, Double)>) {
        for (j, value) in entries {
            if value.head != 0.0 {
                self.columns.push(j as u32);
                self.values.push(value);
            }
        }
        self.ends.push(self.values.len());
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn entries(&self) -> usize {
        self.values.len()
    }

    #[inline(always)]
    pub fn row(&self, i: usize) -> (&[u32], &[Double]) {
        let start = if i == 0 { 0 } else { self.ends[i - 1] };
        let span = start..self.ends[i];
        (&self.columns[span.clone()], &self.values[span])
    }

    /// The most columns that a row spans.
    pub fn width(&self) -> usize {
        let span = |columns: &[u32]| columns.last().map_or(0, |last| last + 1 - columns[0]);
        (0..self.len()).map(|i| span(self.row(i).0) as usize).max().unwrap_or(0)
    }

    pub fn apply(&self, x: &[Double]) -> Vec<Double> {
        let mut products = vec![Double::ZERO; self.len()];
        vectorized(
            #[inline(always)]
            || {
                for (i, product) in products.iter_mut().enumerate() {
                    let (columns, values) = self.row(i);
                    for (&j, &a) in columns.iter().zip(values) {
                        *product += a * x[j as usize];
                    }
                }
            },
        );
        products
    }

    /// sum += Kᵀy
    pub fn add_transposed(&self, y: &[Double], sum: &mut [Double]) {
        vectorized(
            #[inline(always)]
            || {
                for (i, &y) in y.iter().enumerate() {
                    let (columns, values) = self.row(i);
                    for (&j, &a) in columns.iter().zip(values) {
                        sum[j as usize] += a * y;
                    }
                }
            },
        );
    }
}

/// How a factor is formed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Factoring {
    /// Gentleman's square-root-free rotations, which never square the condition number.
    Rotations,
    Cholesky,
}

impl Factoring {
    /// The better way and its cost, for so many rows of more than one entry, with so many pairs of entries.
    pub fn choose(n: usize, width: usize, rows: usize, pairs: f64) -> (Factoring, f64) {
        let triangle = (width as f64).powi(2) / 2.0;
        let row_flops = 2.0 * triangle + ROTATION_FLOPS as f64 * width as f64;
        let rotations = rows as f64 * row_flops * cost::EXTENDED_FLOP;
        let cholesky = (pairs / 2.0 + (n - width * 2 / 3) as f64 * triangle) * cost::EXTENDED_FLOP;
        if rotations <= CHEAP_ROTATIONS || width <= NARROW_BAND {
            (Factoring::Rotations, rotations)
        } else {
            (Factoring::Cholesky, cholesky)
        }
    }
}

pub(crate) struct ExtendedFactor {
    factoring: Factoring,
    order: usize,
    width: usize,
    /// For each column: D, and then U's row beyond its unit diagonal.
    band: Vec<Double>,
    /// The first part's last weights and Gram matrix, which those of a squared loss or a constraint can reuse.
    first_gram: Option<(Vec<f64>, Vec<Double>)>,
}

/// A row of more than one entry, waiting to be rotated into the factor.
struct WeightedRow<'r> {
    columns: &'r [u32],
    values: &'r [Double],
    weight: f64,
}

/// y += factor·x
#[inline(always)]
fn add_scaled(y: &mut [Double], factor: Double, x: &[Double]) {
    for (y, &x) in y.iter_mut().zip(x) {
        *y += factor * x;
    }
}

impl ExtendedFactor {
    pub fn new(factoring: Factoring, order: usize, width: usize) -> Self {
        ExtendedFactor { factoring, order, width, band: Vec::new(), first_gram: None }
    }

    /// Factorizes diag(ridge) + Σ Kᵀ·diag(w)·K.
    pub fn factor(
        &mut self,
        parts: &[(&ExtendedMatrix, &[f64])],
        ridge: &[f64],
        watch: &Watch,
    ) -> Stoppable<()> {
        self.band.clear();
        self.band.resize(self.order * self.width, Double::ZERO);
        if self.factoring == Factoring::Rotations {
            for (row, &ridge) in self.band.chunks_mut(self.width).zip(ridge) {
                row[0] = ridge.into();
            }
            return self.rotate_all(parts, watch);
        }
        let (first, weights) = parts[0];
        self.add_first_gram(first, weights, watch)?;
        for (rows, weights) in &parts[1..] {
            self.add_gram(rows, weights, watch)?;
        }
        for (row, &ridge) in self.band.chunks_mut(self.width).zip(ridge) {
            row[0] += ridge;
        }
        self.eliminate(watch)
    }

    /// Fills a band of zeros with the first part's Gram matrix: a multiple of the last one, if its weights are.
    fn add_first_gram(&mut self, rows: &ExtendedMatrix, weights: &[f64], watch: &Watch) -> Stoppable<()> {
        if let Some((old_weights, gram)) = &self.first_gram
            && let Some(factor) = common_factor(old_weights, weights)
        {
            add_scaled(&mut self.band, factor.into(), gram);
            return Ok(());
        }
        self.add_gram(rows, weights, watch)?;
        self.first_gram = Some((weights.to_vec(), self.band.clone()));
        Ok(())
    }

    fn add_gram(&mut self, rows: &ExtendedMatrix, weights: &[f64], watch: &Watch) -> Stoppable<()> {
        for (i, &weight) in weights.iter().enumerate().filter(|(_, weight)| **weight != 0.0) {
            let (columns, values) = rows.row(i);
            let unbroken =
                columns.last().is_some_and(|last| (last - columns[0]) as usize == columns.len() - 1);
            vectorized(
                #[inline(always)]
                || {
                    for (k, &j) in columns.iter().enumerate() {
                        let out = &mut self.band[j as usize * self.width..];
                        let factor = values[k] * weight;
                        if unbroken {
                            add_scaled(out, factor, &values[k..]);
                            continue;
                        }
                        for (&l, &b) in columns[k..].iter().zip(&values[k..]) {
                            out[(l - j) as usize] += factor * b;
                        }
                    }
                },
            );
            watch.spend(columns.len().pow(2) as f64 / 2.0 * cost::EXTENDED_FLOP)?;
        }
        Ok(())
    }

    fn eliminate(&mut self, watch: &Watch) -> Stoppable<()> {
        let diagonal: Vec<f64> = self.band.chunks(self.width).map(|row| row[0].head).collect();
        for (j, original) in diagonal.into_iter().enumerate() {
            let (row, later) = self.band[j * self.width..].split_at_mut(self.width);
            let row = &mut row[..self.width.min(self.order - j)];
            if row[0].head <= LOST_PIVOT * original {
                row.fill(Double::ZERO);
                continue;
            }
            let inverse = Double::ONE / row[0];
            vectorized(
                #[inline(always)]
                || {
                    for (k, other) in (1..row.len()).zip(later.chunks_mut(self.width)) {
                        let share = row[k] * inverse;
                        if share.head != 0.0 {
                            add_scaled(other, -share, &row[k..]);
                        }
                        row[k] = share;
                    }
                },
            );
            watch.spend(row.len().pow(2) as f64 / 2.0 * cost::EXTENDED_FLOP)?;
        }
        Ok(())
    }

    /// Rows of one entry go to the diagonal. The others follow by their first column, which keeps them in the band.
    fn rotate_all(&mut self, parts: &[(&ExtendedMatrix, &[f64])], watch: &Watch) -> Stoppable<()> {
        let mut long = Vec::new();
        for (rows, weights) in parts {
            for (i, &weight) in weights.iter().enumerate().filter(|(_, weight)| **weight > 0.0) {
                match rows.row(i) {
                    ([], _) => {}
                    (&[j], &[a]) => self.band[j as usize * self.width] += a * a * weight,
                    (columns, values) => long.push(WeightedRow { columns, values, weight }),
                }
            }
        }
        long.sort_by_key(|row| row.columns[0]);
        let mut entries = vec![Double::ZERO; self.width];
        for batch in long.chunks(BATCH.div_ceil(self.width.pow(2))) {
            vectorized(
                #[inline(always)]
                || {
                    for &WeightedRow { columns, values, weight } in batch {
                        entries.fill(Double::ZERO);
                        for (j, &a) in columns.iter().zip(values) {
                            entries[(j - columns[0]) as usize] = a;
                        }
                        self.rotate(columns[0] as usize, &mut entries, weight.into());
                    }
                },
            );
            let flops = batch.len() * self.width * (self.width + ROTATION_FLOPS);
            watch.spend(flops as f64 * cost::EXTENDED_FLOP)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn rotate(&mut self, first: usize, entries: &mut [Double], mut weight: Double) {
        let len = self.width.min(self.order - first);
        for (k, pivot) in self.band[first * self.width..].chunks_mut(self.width).take(len).enumerate() {
            let entry = entries[k];
            let weighted = weight * entry;
            let grown = pivot[0] + weighted * entry;
            if weighted.head == 0.0 || grown.head < f64::MIN_POSITIVE {
                continue;
            }
            let inverse = Double::ONE / grown;
            let cosine = pivot[0] * inverse;
            let sine = weighted * inverse;
            pivot[0] = grown;
            weight = weight * cosine;
            for (own, pivot) in entries[k + 1..len].iter_mut().zip(&mut pivot[1..]) {
                let before = *own;
                *own = before - entry * *pivot;
                *pivot = cosine * *pivot + sine * before;
            }
        }
    }

    /// Replaces the right-hand side by x.
    pub fn solve(&self, x: &mut [Double]) {
        vectorized(
            #[inline(always)]
            || {
                for (j, row) in self.band.chunks(self.width).enumerate() {
                    let value = x[j];
                    add_scaled(&mut x[j + 1..], -value, &row[1..]);
                    x[j] = if row[0].head > 0.0 { value / row[0] } else { Double::ZERO };
                }
                for (j, row) in self.band.chunks(self.width).enumerate().rev() {
                    let mut value = x[j];
                    for (&u, &later) in row[1..].iter().zip(&x[j + 1..]) {
                        value -= u * later;
                    }
                    x[j] = value;
                }
            },
        );
    }
}

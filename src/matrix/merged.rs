//! The [pass](super::passes) that adds up sets of columns.

use std::ops::Range;

use super::store::{Real, with_floats};
use super::{Compressed, Matrix, Operator, Pick, sparse};
use crate::host::{self, ranges, vectorized};

/// Neighbouring columns that are in the same set.
struct ColumnRun {
    columns: Range<usize>,
    set: usize,
}

fn runs_of(sets: &[Option<usize>]) -> Vec<ColumnRun> {
    let mut runs = Vec::new();
    let mut start = 0;
    for neighbours in sets.chunk_by(|a, b| a == b) {
        let end = start + neighbours.len();
        if let Some(set) = neighbours[0] {
            runs.push(ColumnRun { columns: start..end, set });
        }
        start = end;
    }
    runs
}

impl<'a> Operator<'a> {
    /// The same operator, stored by rows if it is sparse. That may take a copy.
    pub fn by_rows_if_sparse(&self) -> Operator<'a> {
        if !self.is_sparse() || self.matrix.by_rows {
            return self.clone();
        }
        let rows = Operator { ones: false, ..self.clone() }.to_rows().into_matrix();
        Operator::new(rows, None, self.ones).counted_in(&self.reads)
    }

    /// Column s of the result is the sum of the columns of A that are in set s. Any column of ones stays.
    pub fn merged(&self, sets: &[Option<usize>], count: usize) -> Operator<'static> {
        let matrix =
            if self.is_sparse() { self.merge_sparse(sets, count) } else { self.merge_dense(sets, count) };
        Operator::new(matrix, None, self.ones)
    }

    fn merge_sparse(&self, sets: &[Option<usize>], count: usize) -> Matrix<'static> {
        let matrix = &self.by_rows_if_sparse().matrix;
        let pattern = matrix.pattern.as_ref().expect("a sparse matrix has a pattern");
        self.reads.add(matrix.entries());
        let shares = host::run(pattern.shares().into_iter(), |rows| {
            let mut merged = Compressed::<f64>::new(count);
            // Columns in no set go to a last one.
            let mut sums = vec![0.0; count + 1];
            // The sets that a row has met are listed without a branch: each is written, and counted only if it is new.
            let mut met = vec![0; count + 2];
            let mut last_row = vec![usize::MAX; count + 1];
            for row in rows {
                let mut len = 0;
                sparse::for_each(matrix, pattern, &Pick::Range(row..row + 1), &mut |_, j, entry| {
                    let set = sets[j].unwrap_or(count);
                    sums[set] += entry;
                    met[len] = set;
                    len += usize::from(last_row[set] != row);
                    last_row[set] = row;
                });
                met[..len].sort_unstable();
                for &set in &met[..len] {
                    if set < count {
                        merged.push(set, sums[set]);
                        sums[set] = 0.0;
                    }
                }
                merged.end_line();
            }
            merged
        });
        let mut merged = Compressed::new(count);
        for share in &shares {
            merged.append(share);
        }
        merged.into_matrix()
    }

    fn merge_dense(&self, sets: &[Option<usize>], count: usize) -> Matrix<'static> {
        let matrix = &self.matrix;
        let m = self.rows();
        let runs = runs_of(sets);
        let entries = m * runs.iter().map(|run| run.columns.len()).sum::<usize>();
        self.reads.add(entries);
        let mut sums = host::huge_zeros::<f64>(m * count);
        let (lines, width) = matrix.orient(m, count);
        let step = host::task_len(lines, entries);
        host::run(ranges(lines, step).zip(sums.chunks_mut((step * width).max(1))), |(lines, out)| {
            with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
                if matrix.by_rows {
                    self.merge_stored_rows(values, &runs, lines, count, out);
                } else {
                    self.merge_stored_columns(values, &runs, lines, out);
                }
            }));
        });
        Matrix { lines, width, by_rows: matrix.by_rows, values: sums.into(), pattern: None }
    }

    /// Adds some rows of the result, of `count` entries each, to `out`.
    #[inline(always)]
    fn merge_stored_rows<T: Real>(
        &self,
        values: &[T],
        runs: &[ColumnRun],
        rows: Range<usize>,
        count: usize,
        out: &mut [f64],
    ) {
        let n = self.matrix.width;
        for (i, out) in rows.zip(out.chunks_mut(count)) {
            let row = &values[i * n..][..n];
            for ColumnRun { columns, set } in runs {
                let entries = row[columns.clone()].iter().zip(&self.shift[columns.clone()]);
                out[*set] += entries.map(|(a, shift)| a.widen() - shift).sum::<f64>();
            }
        }
    }

    /// Adds the result's columns for some sets to `out`.
    #[inline(always)]
    fn merge_stored_columns<T: Real>(
        &self,
        values: &[T],
        runs: &[ColumnRun],
        sets: Range<usize>,
        out: &mut [f64],
    ) {
        let m = self.matrix.width;
        for ColumnRun { columns, set } in runs.iter().filter(|run| sets.contains(&run.set)) {
            for j in columns.clone() {
                let shift = self.shift[j];
                for (sum, a) in out[(set - sets.start) * m..].iter_mut().zip(&values[j * m..][..m]) {
                    *sum += a.widen() - shift;
                }
            }
        }
    }
}

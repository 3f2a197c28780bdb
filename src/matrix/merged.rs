//! The [pass](super::passes) that adds up sets of columns.

use std::ops::Range;

use super::store::{Real, with_floats};
use super::{Compressed, Matrix, Operator, Pick, sparse};
use crate::host::{self, ranges, vectorized};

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
            let (mut merged, mut sums) = (Compressed::<f64>::new(count), vec![0.0; count + 1]);
            // The sets that a row has met are listed without a branch. Columns in none go to a last one.
            let (mut met, mut last_row) = (vec![0; count + 2], vec![usize::MAX; count + 1]);
            for row in rows {
                let mut len = 0;
                sparse::for_each(matrix, pattern, &Pick::Range(row..row + 1), &mut |_, j, entry| {
                    let set = sets[j].unwrap_or(count);
                    (sums[set], met[len]) = (sums[set] + entry, set);
                    len += usize::from(std::mem::replace(&mut last_row[set], row) != row);
                });
                met[..len].sort_unstable();
                met[..len]
                    .iter()
                    .filter(|&&set| set < count)
                    .for_each(|&set| merged.push(set, std::mem::take(&mut sums[set])));
                merged.end_line();
            }
            merged
        });
        let mut merged = Compressed::new(count);
        shares.iter().for_each(|share| merged.append(share));
        merged.into_matrix()
    }

    fn merge_dense(&self, sets: &[Option<usize>], count: usize) -> Matrix<'static> {
        let (matrix, m, mut end) = (&self.matrix, self.rows(), 0);
        let run = |run: &[Option<usize>]| (end += run.len(), run[0].map(|set| (end - run.len()..end, set))).1;
        let runs: Vec<(Range<usize>, usize)> = sets.chunk_by(|a, b| a == b).filter_map(run).collect();
        let entries = m * runs.iter().map(|(columns, _)| columns.len()).sum::<usize>();
        self.reads.add(entries);
        let (mut sums, (lines, width)) = (host::huge_zeros::<f64>(m * count), matrix.orient((m, count)));
        let step = host::task_len(lines, entries);
        host::run(ranges(lines, step).zip(sums.chunks_mut((step * width).max(1))), |(lines, out)| {
            with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
                let line = |line: usize| &values[line * matrix.width..][..matrix.width];
                if matrix.by_rows {
                    for (i, out) in lines.zip(out.chunks_mut(count)) {
                        for (columns, set) in &runs {
                            let entries = line(i)[columns.clone()].iter().zip(&self.shift[columns.clone()]);
                            out[*set] += entries.map(|(a, shift)| a.widen() - shift).sum::<f64>();
                        }
                    }
                    return;
                }
                for (columns, set) in runs.iter().filter(|(_, set)| lines.contains(set)) {
                    for j in columns.clone() {
                        let slots = out[(set - lines.start) * m..].iter_mut().zip(line(j));
                        slots.for_each(|(sum, a)| *sum += a.widen() - self.shift[j]);
                    }
                }
            }));
        });
        Matrix { lines, width, by_rows: matrix.by_rows, values: sums.into(), pattern: None }
    }
}

//! What a device's pass says of each target that it was asked about.

use super::design::ProductErrors;
use super::layout::{ENTRY_WORDS, SUMMARY_WORDS, TargetLayout};
use crate::problem::targets::{Entry, Tally};

/// An f64, or two counts, as it was read back.
type Word = [f32; 2];

fn number(word: Word) -> f64 {
    bytemuck::cast(word)
}

fn counts(word: Word) -> [usize; 2] {
    word.map(|half| half.to_bits() as usize)
}

/// From the words that shaders/targets_tally.wgsl writes.
pub(super) fn tally(words: &[f32]) -> Tally {
    let (words, _) = words.as_chunks();
    let [is_constant, is_valid] = counts(words[4]).map(|flag| flag == 1);
    Tally {
        total_weight: number(words[0]),
        heaviest: number(words[1]) * (1.0 + f64::EPSILON),
        shift: number(words[2]),
        norm: number(words[3]).sqrt(),
        is_constant,
        is_valid,
    }
}

/// How widely a fit's residuals are spread.
#[derive(Clone, Copy)]
pub(crate) struct Scatter {
    /// Σ y²/w
    pub energy: f64,
    /// Of the rows beyond δ.
    pub outer_weight: f64,
    /// Of their sizes, if the scale is a MAD.
    pub median: f64,
}

pub(crate) struct Report<'r> {
    pub(super) layout: &'r TargetLayout,
    pub(super) errors: ProductErrors,
    pub(super) summaries: &'r [f32],
    /// After the list's two counts.
    pub(super) listed: &'r [f32],
}

/// One target's part of it.
#[derive(Clone, Copy)]
pub(crate) struct Summary<'s> {
    report: &'s Report<'s>,
    words: &'s [Word],
}

impl Report<'_> {
    /// For the request in this slot.
    pub fn summary(&self, slot: usize) -> Summary<'_> {
        let len = self.layout.summary_words();
        Summary { report: self, words: &self.summaries.as_chunks().0[slot * len..][..len] }
    }
}

impl Summary<'_> {
    /// The loss, and the same with residuals cut to twice δ.
    pub fn losses(&self) -> [f64; 2] {
        [number(self.words[0]), number(self.words[1])]
    }

    pub fn scatter(&self) -> Scatter {
        Scatter {
            energy: number(self.words[2]),
            outer_weight: number(self.words[3]),
            median: number(self.words[7]),
        }
    }

    /// What fixed point adds to the error in each entry of the gradient, over its column's norm.
    pub fn gradient_error(&self) -> f64 {
        self.report.errors.gradient * number(self.words[4])
    }

    /// The same for the Gram matrix.
    pub fn gram_error(&self, tally: &Tally) -> f64 {
        self.report.errors.gram * tally.heaviest
    }

    /// How far the gradient of any column that is not listed could move, over its norm.
    pub fn room(&self) -> f64 {
        number(self.words[5])
    }

    pub fn multiplier(&self) -> f64 {
        number(self.words[6])
    }

    /// Of the last descent.
    pub fn steps(&self) -> usize {
        counts(self.words[9])[0]
    }

    /// Replaces the entries with the listed columns. Returns whether the list had room for them, and they are in order.
    pub fn list(&self, entries: &mut Vec<Entry>) -> bool {
        let [first, count] = counts(self.words[8]);
        let (words, _) = self.report.listed.as_chunks();
        let Some(own) = words.as_chunks::<ENTRY_WORDS>().0.get(first..first + count) else { return false };
        entries.clear();
        entries.extend(own.iter().map(|&[column, x, gradient]| Entry {
            column: counts(column)[0],
            x: number(x),
            gradient: number(gradient),
        }));
        let is_within = entries.last().is_none_or(|last| last.column < self.report.layout.columns);
        is_within && entries.is_sorted_by(|a, b| a.column < b.column)
    }

    /// The entries of a column of the Gram matrix, in rows that are not below it. Returns whether it has them.
    pub fn gram(&self, column: usize, rows: &[usize], out: &mut [f64]) -> bool {
        let place = |column: usize| self.report.layout.anchored.binary_search(&column).ok();
        let Some(j) = place(column) else { return false };
        for (out, &row) in out.iter_mut().zip(rows) {
            let Some(i) = place(row) else { return false };
            *out = number(self.words[SUMMARY_WORDS + j * (j + 1) / 2 + i]);
        }
        true
    }

    /// Under Huber's loss, marks the rows beyond δ.
    pub fn mark_outliers(&self, marks: &mut [bool]) {
        let words = self.words[SUMMARY_WORDS + self.report.layout.pairs()..].as_flattened();
        for (marks, word) in marks.chunks_mut(32).zip(words) {
            for (bit, mark) in marks.iter_mut().enumerate() {
                *mark = word.to_bits() >> bit & 1 == 1;
            }
        }
    }
}

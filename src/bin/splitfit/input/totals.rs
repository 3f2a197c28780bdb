//! Rows that sum up the others. Their label says so, and their numbers must bear it out.

use std::collections::HashMap;

use crate::console::{listing, tell};

const SUMS: &str = "total totals subtotal sum overall all gesamt insgesamt summe zwischensumme somme totale totaal totalt \
итого 合计 合計";
const MEANS: &str = "mean means average averages avg mittelwert durchschnitt moyenne media promedio";
const STATISTICS: &str =
    "median sd std stdev deviation se sem error variance cv min minimum max maximum range count n";
/// A printed total may be off by this share, since it or its terms are rounded.
const ROUNDING: f64 = 5e-3;
/// Without a label, it must be this near to be worth a warning.
const EXACT: f64 = 1e-5;
/// A mean shows nothing unless its last digit is below this share of the column's deviation.
const FINE: f64 = 0.05;
/// The last rows, where statistics stand.
const FOOT: usize = 10;
/// Labelled rows that are kept for the check. With more, the label is a level.
const MOST: usize = 2000;

/// A row's fields under each decimal mark.
pub type Readings = [[Option<f64>; 2]];

#[derive(Clone, Copy, Default)]
struct Moments {
    count: f64,
    sum: f64,
    squares: f64,
}

impl Moments {
    fn has_sum(self, value: f64) -> bool {
        (value - self.sum).abs() <= ROUNDING * value.abs()
    }

    fn has_mean(self, value: f64) -> bool {
        let is_whole = |scaled: f64| (scaled - scaled.round()).abs() <= 1e-13 * scaled.abs();
        let digit = 0.1f64.powi((0..9).find(|&k| is_whole(value * 10f64.powi(k))).unwrap_or(9));
        let mean = self.sum / self.count;
        let deviation = (self.squares / self.count - mean * mean).sqrt();
        self.count > 2.0 && (value - mean).abs() <= 0.51 * digit && digit <= FINE * deviation
    }

    fn without(self, value: f64) -> Self {
        Moments { count: self.count - 1.0, sum: self.sum - value, squares: self.squares - value * value }
    }
}

#[derive(Clone)]
struct Sums {
    rows: usize,
    /// For each column and decimal mark.
    columns: Vec<[Moments; 2]>,
}

impl Sums {
    fn new(width: usize) -> Self {
        Sums { rows: 0, columns: vec![Default::default(); width] }
    }

    fn add(&mut self, readings: &Readings) {
        self.rows += 1;
        for (moments, value) in self.columns.as_flattened_mut().iter_mut().zip(readings.as_flattened()) {
            if let Some(value) = value {
                *moments = Moments {
                    count: moments.count + 1.0,
                    sum: moments.sum + value,
                    squares: moments.squares + value * value,
                };
            }
        }
    }

    /// Whether the test holds for at least this `share` of a row's nonzero numbers, and these have so many `rows`.
    fn explain(
        &self,
        row: &Readings,
        (rows, share): (usize, f64),
        test: impl Fn(Moments, f64) -> bool,
    ) -> bool {
        let holds = |(column, values): &(&[Moments; 2], &[Option<f64>; 2])| {
            column
                .iter()
                .zip(*values)
                .any(|(&moments, value)| value.is_some_and(|value| value != 0.0 && test(moments, value)))
        };
        let numbers = row.iter().filter(|values| values.iter().flatten().any(|&value| value != 0.0)).count();
        self.rows >= rows
            && self.columns.iter().zip(row).filter(holds).count() as f64 >= share * numbers.max(1) as f64
    }

    /// Whether a row is their total, and whether it is their mean.
    fn bear_out(&self, row: &Readings, kind: Kind) -> [bool; 2] {
        [
            kind == Kind::Sum && self.explain(row, (2, 0.5), Moments::has_sum),
            kind != Kind::Other && self.explain(row, (3, 0.5), Moments::has_mean),
        ]
    }
}

/// What a label calls its row.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Sum,
    Mean,
    Other,
}

struct Labelled {
    line: usize,
    label: String,
    kind: Kind,
    /// Whether nothing stands to the label's left.
    leads: bool,
    readings: Vec<[Option<f64>; 2]>,
    /// The rows above it: all, and those without a label.
    above: (usize, usize),
    /// Whether it is the total of all those, and whether their mean.
    of_above: [bool; 2],
    /// The number of rows since the last total, if it is their sum.
    of_recent: Option<usize>,
}

pub struct Totals {
    words: HashMap<&'static str, Kind>,
    rows: usize,
    /// The rows without a label; those and the ones whose label meant nothing; and those since the last total.
    plain: Sums,
    wider: Sums,
    recent: Sums,
    labelled: Vec<Labelled>,
    /// The first and the last of the rows without a label.
    ends: [(usize, Vec<[Option<f64>; 2]>); 2],
}

impl Totals {
    pub fn new(width: usize) -> Self {
        let lists = [(SUMS, Kind::Sum), (MEANS, Kind::Mean), (STATISTICS, Kind::Other)];
        let words = lists
            .into_iter()
            .flat_map(|(list, kind)| list.split(' ').map(move |word| (word, kind)))
            .collect();
        let sums = Sums::new(width);
        Totals {
            words,
            rows: 0,
            plain: sums.clone(),
            wider: sums.clone(),
            recent: sums,
            labelled: Vec::new(),
            ends: Default::default(),
        }
    }

    fn kind(&self, field: &str) -> Option<Kind> {
        field
            .to_lowercase()
            .split(|c: char| !c.is_alphanumeric())
            .filter_map(|word| self.words.get(word).copied())
            .min()
    }

    pub fn add(&mut self, line: usize, fields: &[&str], readings: &Readings) {
        self.rows += 1;
        let texts = (0..fields.len())
            .filter(|&j| readings[j] == [None; 2] && !fields[j].is_empty() && self.labelled.len() < MOST);
        let Some((kind, j)) = texts.filter_map(|j| Some((self.kind(fields[j])?, j))).min() else {
            let end = &mut self.ends[usize::from(self.plain.rows > 0)];
            end.0 = line;
            readings.clone_into(&mut end.1);
            self.plain.add(readings);
            // Until there is a label, the three are the same.
            if !self.labelled.is_empty() {
                self.wider.add(readings);
                self.recent.add(readings);
            }
            return;
        };
        if self.labelled.is_empty() {
            (self.wider, self.recent) = (self.plain.clone(), self.plain.clone());
        }
        let [plain, wider] = [&self.plain, &self.wider].map(|sums| sums.bear_out(readings, kind));
        let row = Labelled {
            line,
            label: fields[j].into(),
            kind,
            leads: fields[..j].iter().all(|field| field.is_empty()),
            readings: readings.to_vec(),
            above: (self.rows - 1, self.plain.rows),
            of_above: [plain[0] || wider[0], plain[1] || wider[1]],
            of_recent: (kind == Kind::Sum && self.recent.explain(readings, (1, 0.5), Moments::has_sum))
                .then_some(self.recent.rows),
        };
        if !row.of_above[0] && row.of_recent.is_none() {
            self.wider.add(readings);
        }
        if kind == Kind::Sum {
            self.recent = Sums::new(readings.len())
        } else {
            self.recent.add(readings)
        }
        self.labelled.push(row);
    }

    /// The lines to leave out, in order. Doubtful ones stay, with a warning.
    pub fn lines(&self) -> Vec<usize> {
        let is_total = |row: &Labelled| row.of_above[0] || row.of_recent > Some(1);
        // A label that repeats is a level, unless most of its rows are totals.
        let mut labels: HashMap<&str, (usize, usize)> = HashMap::new();
        for row in &self.labelled {
            let (all, totals) = labels.entry(&row.label).or_default();
            (*all, *totals) = (*all + 1, *totals + usize::from(is_total(row)));
        }
        let (is_lone, is_low) = (
            |row: &Labelled| labels[&row.label[..]].0 == 1,
            |row: &Labelled| row.above.0 + FOOT >= self.rows,
        );
        let has_subtotals = self.labelled.iter().filter(|row| row.of_recent > Some(1)).count() > 1;
        let is_borne_out = |row: &Labelled| match labels[&row.label[..]] {
            (1, _) if row.above.1 == 0 => {
                row.leads && self.plain.bear_out(&row.readings, row.kind) != [false; 2]
            }
            (1, _) => {
                is_total(row)
                    || (has_subtotals && row.of_recent.is_some())
                    || (row.leads && is_low(row) && row.of_above[1])
            }
            (all, totals) => 2 * totals > all && (row.of_above[0] || row.of_recent.is_some()),
        };
        let foot = self
            .labelled
            .iter()
            .rfind(|row| is_low(row) && is_lone(row) && row.of_above != [false; 2] && is_borne_out(row));
        let is_beside_foot = |row: &Labelled| {
            row.kind != Kind::Sum
                && row.leads
                && is_lone(row)
                && foot.is_some_and(|foot| foot.above.1 == row.above.1)
        };
        let (summaries, others): (Vec<&Labelled>, Vec<_>) =
            self.labelled.iter().partition(|row| is_borne_out(row) || is_beside_foot(row));
        let named = |rows: &[&Labelled]| {
            listing(rows.iter().map(|row| format!("line {} (\"{}\")", row.line, row.label)), 4)
        };
        if !summaries.is_empty() {
            tell("note", format!("left out what sums up other rows: {}", named(&summaries)));
        }
        let is_at_an_end = |row: &Labelled| {
            row.above.1 == 0
                || row.above.1 == self.plain.rows
                || (row.kind == Kind::Sum && row.label.split(' ').count() <= 2)
        };
        let doubtful: Vec<&Labelled> = others
            .into_iter()
            .filter(|row| {
                row.kind != Kind::Other
                    && row.leads
                    && is_lone(row)
                    && is_at_an_end(row)
                    && self.plain.rows > 2
            })
            .collect();
        if !doubtful.is_empty() {
            tell(
                "warning",
                format!(
                    "read as data, since the other rows do not bear it out: {}; delete any summary",
                    named(&doubtful)
                ),
            );
        }
        if let Some(foot) = foot.filter(|foot| foot.above.1 < self.plain.rows && foot.above.1 > FOOT) {
            tell(
                "warning",
                format!(
                    "line {} is read as data, though it stands below \"{}\"; delete any summary",
                    self.ends[1].0, foot.label
                ),
            );
        }
        self.warn_of_ends();
        summaries.iter().map(|row| row.line).collect()
    }

    /// Of a first or last row that has the numbers of a summary, but not the label.
    fn warn_of_ends(&self) {
        let all = if self.labelled.is_empty() { &self.plain } else { &self.wider };
        for (line, row) in &self.ends {
            let is_sum = |moments: Moments, value: f64| {
                (moments.without(value).sum - value).abs() <= EXACT * value.abs()
            };
            let is_mean = |moments: Moments, value: f64| moments.without(value).has_mean(value);
            let has_several = row.iter().filter(|values| **values != [None; 2]).count() > 1;
            if all.explain(row, (5, 0.5), is_sum) || (has_several && all.explain(row, (5, 0.75), is_mean)) {
                tell(
                    "warning",
                    format!(
                        "line {line} is read as data, but it is the sum or the mean of the other rows; delete any summary"
                    ),
                );
            }
        }
    }
}

//! Rows that sum up the others. Their label says so, and their numbers must bear it out.

use crate::console::{listing, tell};

const SUMS: [&str; 16] = [
    "total",
    "totals",
    "subtotal",
    "sum",
    "overall",
    "gesamt",
    "insgesamt",
    "summe",
    "zwischensumme",
    "somme",
    "totale",
    "totaal",
    "totalt",
    "итого",
    "合计",
    "合計",
];
/// These may as well be levels, so they count only at the foot of a table.
const STATISTICS: [&str; 19] = [
    "mean",
    "average",
    "avg",
    "mittelwert",
    "durchschnitt",
    "moyenne",
    "all",
    "median",
    "sd",
    "std",
    "stdev",
    "deviation",
    "variance",
    "min",
    "minimum",
    "max",
    "maximum",
    "count",
    "n",
];
/// A printed total may be off by this share, since it or its terms are rounded.
const ROUNDING: f64 = 5e-3;
/// Without a label, it must be this near to be worth a warning.
const EXACT: f64 = 1e-5;
/// Labelled rows that are kept for the check. With more, the label is a level.
const MOST: usize = 2000;

/// A row's fields under each decimal mark.
pub type Readings = [[Option<f64>; 2]];

#[derive(Clone)]
struct Sums {
    rows: usize,
    /// For each column and mark, the sum and the count.
    columns: Vec<[(f64, f64); 2]>,
}

impl Sums {
    fn add(&mut self, readings: &Readings) {
        self.rows += 1;
        for (sum, value) in self.columns.as_flattened_mut().iter_mut().zip(readings.as_flattened()) {
            *sum = value.map_or(*sum, |value| (sum.0 + value, sum.1 + 1.0));
        }
    }

    /// Whether `test(value, sum, count)` holds for at least half of a row's numbers, and for at least `least`.
    fn explain(&self, row: &Readings, least: usize, test: impl Fn(f64, f64, f64) -> bool) -> bool {
        let holds = |(sums, values): &(&[(f64, f64); 2], &[Option<f64>; 2])| {
            sums.iter().zip(*values).any(|(&(sum, count), value)| {
                value.is_some_and(|value| value != 0.0 && test(value, sum, count))
            })
        };
        let numbers = row.iter().filter(|values| values.iter().flatten().any(|&value| value != 0.0)).count();
        let explained = self.columns.iter().zip(row).filter(holds).count();
        explained >= least && 2 * explained >= numbers
    }

    fn have_total(&self, row: &Readings) -> bool {
        let near = |value: f64, other: f64| (value - other).abs() <= ROUNDING * value.abs();
        self.rows > 0
            && self.explain(row, 1, |value, sum, count| {
                near(value, sum) || (count > 2.0 && near(value, sum / count))
            })
    }
}

struct Labelled {
    line: usize,
    label: String,
    is_sum: bool,
    readings: Vec<[Option<f64>; 2]>,
    /// The unlabelled rows above it.
    rows_above: usize,
    /// Whether it sums up those since the last labelled row.
    is_subtotal: bool,
}

pub struct Totals {
    all: Sums,
    recent: Sums,
    labelled: Vec<Labelled>,
    /// The first and the last of the unlabelled rows.
    ends: [(usize, Vec<[Option<f64>; 2]>); 2],
}

/// Whether a label calls its row a sum, or else some other statistic.
fn is_sum(label: &str) -> Option<bool> {
    let words = || label.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    let is_among = |list: &[&str], word: &str| {
        list.iter().any(|known| {
            known.eq_ignore_ascii_case(word) || (!word.is_ascii() && *known == word.to_lowercase())
        })
    };
    match words().any(|word| is_among(&SUMS, word)) {
        true => Some(true),
        false => words().next_back().filter(|word| is_among(&STATISTICS, word)).map(|_| false),
    }
}

impl Totals {
    pub fn new(width: usize) -> Self {
        let sums = Sums { rows: 0, columns: vec![[(0.0, 0.0); 2]; width] };
        Totals { all: sums.clone(), recent: sums, labelled: Vec::new(), ends: Default::default() }
    }

    pub fn add(&mut self, line: usize, fields: &[&str], readings: &Readings) {
        let texts =
            fields.iter().zip(readings).filter(|(field, values)| **values == [None; 2] && !field.is_empty());
        let label = texts.filter_map(|(field, _)| Some((field, is_sum(field)?))).max_by_key(|label| label.1);
        if let Some((&label, is_sum)) = label.filter(|_| self.labelled.len() < MOST) {
            let (rows_above, is_subtotal) = (self.all.rows, is_sum && self.recent.have_total(readings));
            self.labelled.push(Labelled {
                line,
                label: label.into(),
                is_sum,
                readings: readings.to_vec(),
                rows_above,
                is_subtotal,
            });
            if is_sum {
                self.recent = Totals::new(readings.len()).recent;
            }
            return;
        }
        // A statistic that has data below it was a level after all.
        while let Some(level) = self.labelled.pop_if(|row| !row.is_sum) {
            self.all.add(&level.readings);
            self.recent.add(&level.readings);
        }
        let end = &mut self.ends[usize::from(self.all.rows > 0)];
        end.0 = line;
        readings.clone_into(&mut end.1);
        self.all.add(readings);
        self.recent.add(readings);
    }

    /// The lines to leave out, in order. Doubtful ones stay, with a warning.
    pub fn lines(&self) -> Vec<usize> {
        let is_borne_out =
            |row: &Labelled| row.is_subtotal || (self.all.rows > 1 && self.all.have_total(&row.readings));
        let (foot, within): (Vec<&Labelled>, Vec<_>) =
            self.labelled.iter().partition(|row| row.rows_above == self.all.rows);
        let has_totals_within = 2 * within.iter().filter(|row| is_borne_out(row)).count() > within.len();
        let first_of_foot = foot.iter().find(|row| is_borne_out(row)).map(|_| foot[0].line);
        let is_summary = |row: &&Labelled| match row.rows_above == self.all.rows {
            true => is_borne_out(row) || (first_of_foot.is_some() && !row.is_sum),
            false => has_totals_within && row.is_sum && is_borne_out(row),
        };
        let (summaries, others): (Vec<&Labelled>, Vec<_>) = self.labelled.iter().partition(is_summary);
        let named = |rows: &[&Labelled]| {
            listing(rows.iter().map(|row| format!("line {} (\"{}\")", row.line, row.label)), 4)
        };
        if !summaries.is_empty() {
            tell("note", format!("left out what sums up other rows: {}", named(&summaries)));
        }
        let doubtful: Vec<&Labelled> = others
            .into_iter()
            .filter(|row| row.is_sum || (row.label.len() > 1 && within.is_empty() && self.all.rows > 1))
            .collect();
        if !doubtful.is_empty() {
            tell(
                "warning",
                format!(
                    "read as data, since the other rows do not add up to it: {}; delete any summary",
                    named(&doubtful)
                ),
            );
        }
        for (line, row) in self.ends.iter().filter(|_| self.all.rows > 4) {
            if self.all.explain(row, 1, |value, sum, _| (2.0 * value - sum).abs() <= EXACT * value.abs()) {
                tell(
                    "warning",
                    format!(
                        "line {line} is read as data, but it is the sum of the other rows; delete it if it is their total"
                    ),
                );
            }
        }
        summaries.iter().map(|row| row.line).collect()
    }
}

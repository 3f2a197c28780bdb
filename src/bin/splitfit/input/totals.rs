//! Rows that sum up the others. Their label says so, and their numbers must bear it out beyond coincidence.
//!
//! Evidence is counted in bits: those of the label, and those of the digits that match.

use std::collections::HashMap;

use crate::console::{listing, tell};

const SUMS: &str = "total totals subtotal sum overall all gesamt insgesamt summe zwischensumme somme totale totaal totalt \
итого 合计 合計";
const MEANS: &str = "mean means average averages avg mittelwert durchschnitt moyenne media promedio";
const STATISTICS: &str =
    "median sd std stdev deviation se sem error variance cv min minimum max maximum range count n";
/// With only such words beside its own, a label is plain.
const FILLERS: [&str; 9] = ["grand", "sub", "standard", "st", "dev", "of", "the", "général", "general"];
/// The evidence of a plain label at the start of its row, and elsewhere. Any other label has none.
const LEADING_LABEL: f64 = 8.0;
const PLAIN_LABEL: f64 = 5.0;
/// What it takes to leave out a summary of the whole table; and one of the last few rows, of which there are many to match by chance.
const STRONG: f64 = 11.0;
const STRONG_FOR_PART: f64 = 18.0;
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

/// The place value of a number's last digit.
fn last_digit(value: f64) -> f64 {
    let is_whole = |scaled: f64| (scaled - scaled.round()).abs() <= 1e-13 * scaled.abs();
    0.1f64.powi((0..9).find(|&k| is_whole(value * 10f64.powi(k))).unwrap_or(9))
}

impl Moments {
    /// The evidence, if the value is their sum.
    fn has_sum(self, value: f64) -> Option<f64> {
        let bits = || (value.abs() / last_digit(value)).min(ROUNDING.recip()).log2();
        ((value - self.sum).abs() <= ROUNDING * value.abs()).then(bits)
    }

    fn has_mean(self, value: f64) -> Option<f64> {
        let digit = last_digit(value);
        let mean = self.sum / self.count;
        let deviation = (self.squares / self.count - mean * mean).sqrt();
        let is_mean = self.count > 2.0 && (value - mean).abs() <= 0.51 * digit && digit <= FINE * deviation;
        is_mean.then(|| (deviation / digit).log2())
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

    /// The evidence, if the test holds for at least this `share` of a row's nonzero numbers, and these have so many `rows`.
    fn explain(
        &self,
        row: &Readings,
        (rows, share): (usize, f64),
        test: impl Fn(Moments, f64) -> Option<f64>,
    ) -> Option<f64> {
        let of_column = |(column, values): (&[Moments; 2], &[Option<f64>; 2])| {
            (0..2).find_map(|mark| test(column[mark], values[mark].filter(|&value| value != 0.0)?))
        };
        let matches = Vec::from_iter(self.columns.iter().zip(row).filter_map(of_column));
        let numbers = row.iter().filter(|values| values.iter().flatten().any(|&value| value != 0.0)).count();
        (self.rows >= rows && matches.len() as f64 >= share * numbers.max(1) as f64)
            .then(|| matches.iter().sum())
    }

    /// The evidence that a row is their total, if it is. The more rows, the less is an ordinary one like their sum.
    fn total(&self, row: &Readings, kind: Kind, rows: usize) -> Option<f64> {
        let bits = self.explain(row, (rows, 0.5), Moments::has_sum).filter(|_| kind == Kind::Sum)?;
        Some(bits + (self.rows as f64).log2().min(bits))
    }

    /// That, and the evidence that it is their mean.
    fn bear_out(&self, row: &Readings, kind: Kind) -> [Option<f64>; 2] {
        [
            self.total(row, kind, 2),
            self.explain(row, (3, 0.5), Moments::has_mean).filter(|_| kind != Kind::Other),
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
    /// Whether nothing stands to the label's left, and whether it has no other words.
    leads: bool,
    is_plain: bool,
    readings: Vec<[Option<f64>; 2]>,
    /// The rows above it: all, and those without a label.
    above: (usize, usize),
    /// The evidence that it is the total of all those, and their mean.
    of_above: [Option<f64>; 2],
    /// If it is the sum of the rows since the last total: their number, and the evidence.
    of_recent: Option<(usize, f64)>,
    /// Whether any one of its numbers is such a sum, and hardly by chance.
    has_a_sum: bool,
}

impl Labelled {
    fn label_evidence(&self) -> f64 {
        f64::from(self.is_plain) * if self.leads { LEADING_LABEL } else { PLAIN_LABEL }
    }

    fn is_strong(&self, evidence: Option<f64>) -> bool {
        evidence.is_some_and(|bits| bits + self.label_evidence() >= STRONG)
    }

    /// The evidence that it is a subtotal of several rows.
    fn of_part(&self) -> Option<f64> {
        self.of_recent.filter(|&(rows, _)| rows > 1).map(|(_, bits)| bits + self.label_evidence())
    }

    /// With many rows below it, it is at best a subtotal.
    fn is_total(&self, is_low: bool) -> bool {
        let of_above = self.of_above[0].map(|bits| bits + self.label_evidence());
        of_above >= Some(if is_low { STRONG } else { STRONG_FOR_PART })
            || self.of_part() >= Some(STRONG_FOR_PART)
    }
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

    /// What a field calls its row, and whether it says nothing else.
    fn kind(&self, field: &str) -> Option<(Kind, bool)> {
        let field = field.to_lowercase();
        let words = || field.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        let kind = words().filter_map(|word| self.words.get(word).copied()).min()?;
        Some((kind, words().all(|word| self.words.contains_key(word) || FILLERS.contains(&word))))
    }

    pub fn add(&mut self, line: usize, fields: &[&str], readings: &Readings) {
        self.rows += 1;
        let texts = (0..fields.len())
            .filter(|&j| readings[j] == [None; 2] && !fields[j].is_empty() && self.labelled.len() < MOST);
        let labels = texts.filter_map(|j| Some((self.kind(fields[j])?, j)));
        let Some(((kind, is_plain), j)) = labels.min_by_key(|&((kind, is_plain), _)| (!is_plain, kind))
        else {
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
            is_plain,
            has_a_sum: kind == Kind::Sum
                && self.recent.explain(readings, (2, f64::EPSILON), Moments::has_sum) > Some(PLAIN_LABEL),
            readings: readings.to_vec(),
            above: (self.rows - 1, self.plain.rows),
            of_above: [plain[0].or(wider[0]), plain[1].or(wider[1])],
            of_recent: self.recent.total(readings, kind, 1).map(|bits| (self.recent.rows, bits)),
        };
        if row.of_above[0].is_none() && row.of_recent.is_none() {
            self.wider.add(readings);
        }
        if kind == Kind::Sum {
            self.recent = Sums::new(readings.len())
        } else {
            self.recent.add(readings)
        }
        self.labelled.push(row);
    }

    /// Whether the table has subtotals throughout: most rows that are called so add up, and chance would not explain that.
    fn has_subtotals(&self) -> bool {
        let sums = || self.labelled.iter().filter(|row| row.kind == Kind::Sum);
        let parts = Vec::from_iter(sums().filter_map(Labelled::of_part));
        let borne_out = sums().filter(|row| row.of_recent.is_some() || row.of_above[0].is_some()).count();
        parts.len() > 1 && 2 * borne_out > sums().count() && parts.iter().sum::<f64>() >= STRONG_FOR_PART
    }

    /// The lines to leave out, in order. Doubtful ones stay, with a warning.
    pub fn lines(&self) -> Vec<usize> {
        let has_subtotals = self.has_subtotals();
        let is_low = |row: &Labelled| row.above.0 + FOOT >= self.rows;
        let is_total =
            |row: &Labelled| row.is_total(is_low(row)) || (has_subtotals && row.of_recent.is_some());
        // A label that repeats is a level, unless most of its rows are totals.
        let mut labels: HashMap<&str, (usize, usize)> = HashMap::new();
        for row in &self.labelled {
            let (all, totals) = labels.entry(&row.label).or_default();
            *all += 1;
            *totals += usize::from(is_total(row));
        }
        let is_lone = |row: &Labelled| labels[&row.label[..]].0 == 1;
        let is_borne_out = |row: &Labelled| match labels[&row.label[..]] {
            (1, _) if row.above.1 == 0 => {
                row.leads
                    && self
                        .plain
                        .bear_out(&row.readings, row.kind)
                        .into_iter()
                        .any(|bits| row.is_strong(bits))
            }
            (1, _) => is_total(row) || (row.leads && is_low(row) && row.is_strong(row.of_above[1])),
            (all, totals) => 2 * totals > all && is_total(row),
        };
        let is_foot =
            |row: &&Labelled| is_low(row) && is_lone(row) && row.of_above != [None; 2] && is_borne_out(row);
        let foot = self.labelled.iter().rfind(is_foot);
        // Above a total, a word such as Max may be a name.
        let is_beside_foot = |row: &Labelled| {
            let is_beside = |foot: &Labelled| {
                foot.above.1 == row.above.1
                    && (row.line > foot.line || foot.kind != Kind::Sum || row.kind == Kind::Mean)
            };
            row.kind != Kind::Sum && row.leads && row.is_plain && is_lone(row) && foot.is_some_and(is_beside)
        };
        let (summaries, others): (Vec<&Labelled>, Vec<_>) =
            self.labelled.iter().partition(|row| is_borne_out(row) || is_beside_foot(row));
        let is_doubtful = |row: &&Labelled| {
            let is_at_an_end = row.above.1 == 0 || row.above.1 == self.plain.rows;
            let is_short_sum = row.kind == Kind::Sum && row.label.split(' ').count() <= 2;
            let is_named_so = (is_at_an_end && (row.kind != Kind::Other || foot.is_some())) || is_short_sum;
            let adds_up = row.of_above[0].is_some() || row.of_part().is_some();
            let is_alone_in_doubt = is_lone(row) && (adds_up || (row.leads && is_named_so));
            self.plain.rows > 2 && (is_alone_in_doubt || (row.is_plain && row.has_a_sum))
        };
        let doubtful = Vec::from_iter(others.into_iter().filter(is_doubtful));
        let named = |rows: &[&Labelled]| {
            listing(rows.iter().map(|row| format!("line {} (\"{}\")", row.line, row.label)), 4)
        };
        if !summaries.is_empty() {
            tell(
                "note",
                format!(
                    "left out what sums up other rows: {}; --keep-totals reads them as data",
                    named(&summaries)
                ),
            );
        }
        if !doubtful.is_empty() {
            let cause = "read as data, since the other rows do not bear it out beyond doubt";
            tell("warning", format!("{cause}: {}; delete any summary", named(&doubtful)));
        }
        if let Some(foot) = foot.filter(|foot| foot.above.1 < self.plain.rows && foot.above.1 > FOOT) {
            let doubt =
                format!("line {} is read as data, though it stands below \"{}\"", self.ends[1].0, foot.label);
            tell("warning", format!("{doubt}; delete any summary"));
        }
        self.warn_of_ends();
        summaries.iter().map(|row| row.line).collect()
    }

    /// Of a first or last row that has the numbers of a summary, but not the label.
    fn warn_of_ends(&self) {
        let all = if self.labelled.is_empty() { &self.plain } else { &self.wider };
        let is_sum = |moments: Moments, value: f64| {
            ((moments.without(value).sum - value).abs() <= EXACT * value.abs()).then_some(0.0)
        };
        let is_mean = |moments: Moments, value: f64| moments.without(value).has_mean(value);
        for (line, row) in &self.ends {
            let has_several = row.iter().filter(|values| **values != [None; 2]).count() > 1;
            let of_mean = all.explain(row, (5, 0.75), is_mean).filter(|_| has_several);
            if all.explain(row, (5, 0.5), is_sum).or(of_mean).is_some() {
                let doubt =
                    format!("line {line} is read as data, but it is the sum or the mean of the other rows");
                tell("warning", format!("{doubt}; delete any summary"));
            }
        }
    }
}

//! Where the rows that were used stand in their file.

use super::survey::Survey;
use crate::console::{listing, tell};
use crate::failure::{Result, refuse};

#[derive(Default)]
pub struct Placement {
    /// For each row that was used, its number among the data rows, from 0. `None` if none was dropped.
    kept: Option<Vec<usize>>,
    data_rows: usize,
    /// The places, among all the rows, of those that are empty or sum up others.
    void: Vec<usize>,
}

impl Placement {
    pub fn whole(rows: usize) -> Self {
        Placement { kept: None, data_rows: rows, void: Vec::new() }
    }

    pub fn among(kept: Vec<usize>, data_rows: usize) -> Self {
        Placement { kept: (kept.len() < data_rows).then_some(kept), data_rows, void: Vec::new() }
    }

    pub fn in_table(kept: Vec<usize>, survey: &Survey) -> Self {
        Placement { void: survey.void.iter().map(|row| row.1).collect(), ..Self::among(kept, survey.rows) }
    }

    /// Warns of the rows that were dropped, for these causes. It is an error if none is left.
    pub fn tell_of_dropped(&self, causes: &[String]) -> Result<()> {
        let causes = listing(causes, 8);
        let total = self.data_rows;
        let dropped = self.kept.as_ref().map_or(0, |kept| total - kept.len());
        if total == 0 {
            refuse!("there are no data rows");
        } else if dropped == total {
            refuse!("every row has a missing value ({causes})");
        } else if dropped > 0 {
            tell(
                "warning",
                format!("dropped {dropped} of {total} rows that have a missing value ({causes})"),
            );
        }
        Ok(())
    }

    pub fn is_whole(&self) -> bool {
        self.kept.is_none()
    }

    /// A used row's number among the data rows, from 1.
    pub fn number(&self, row: usize) -> usize {
        self.kept.as_ref().map_or(row, |kept| kept[row]) + 1
    }

    /// For each row of the file: its number if it is data, and which used row it is, if any.
    pub fn rows(&self) -> impl Iterator<Item = (Option<usize>, Option<usize>)> {
        let (mut void, mut number, mut used) = (self.void.iter().peekable(), 0, 0);
        (0..self.data_rows + self.void.len()).map(move |place| {
            if void.next_if_eq(&&place).is_some() {
                return (None, None);
            }
            let is_used = self.kept.as_ref().is_none_or(|kept| kept.get(used) == Some(&number));
            (number, used) = (number + 1, used + usize::from(is_used));
            (Some(number), is_used.then(|| used - 1))
        })
    }

    /// The used rows' values, out of one for each data row or one for each row of the file.
    pub fn pick(&self, values: &[f64]) -> Option<Vec<f64>> {
        let has_void = values.len() == self.data_rows + self.void.len();
        let value = |(place, (number, used)): (usize, (Option<usize>, Option<usize>))| {
            used.and(number).map(|number| values[if has_void { place } else { number - 1 }])
        };
        (has_void || values.len() == self.data_rows)
            .then(|| self.rows().enumerate().filter_map(value).collect())
    }
}

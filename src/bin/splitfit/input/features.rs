//! Which columns of a table become features, and how they are read.

use std::collections::HashSet;

use super::cell::looser_key;
use super::fields::Declared;
use super::reader::Reader;
use super::survey::{Content, Survey};
use crate::args::Features;
use crate::console::tell;
use crate::failure::{Result, refuse};
use crate::formula::{Catalogue, Input};

const ROW_NUMBERS: [&str; 10] =
    ["id", "index", "row", "rowid", "rowname", "rownames", "no", "nr", "obs", "#"];
const CODES: [&str; 8] = ["zip", "zipcode", "postcode", "postalcode", "plz", "fips", "phone", "areacode"];

/// A table's columns, under the options that say what they are.
pub struct Choice<'c> {
    survey: &'c Survey<'c, 'c>,
    categorical: Vec<usize>,
    excluded: Vec<usize>,
    bases: Vec<(usize, &'c str)>,
    /// Those that have another use, such as the weights.
    taken: &'c [usize],
}

impl<'c> Choice<'c> {
    pub fn new(survey: &'c Survey, features: &'c Features, taken: &'c [usize]) -> Result<Self> {
        let table = survey.table;
        let find =
            |names: &[String]| names.iter().map(|name| table.find(name)).collect::<Result<Vec<usize>>>();
        let mut categorical = find(&features.categorical)?;
        let mut bases: Vec<(usize, &str)> = Vec::new();
        for base in &features.base {
            let column = table.find(&base.column)?;
            if bases.iter().any(|other| other.0 == column) {
                refuse!("--base names column \"{}\" twice", base.column);
            }
            bases.push((column, &base.level));
            categorical.push(column);
        }
        Ok(Choice { survey, categorical, excluded: find(&features.exclude)?, bases, taken })
    }

    fn content(&self, column: usize) -> Result<Content> {
        if self.categorical.contains(&column) { Ok(Content::Levels) } else { self.survey.content(column) }
    }

    /// Tells of a column that may not be what it seems.
    fn warn(&self, column: usize, content: &Content, is_named: bool) {
        let (name, tally) = (self.survey.table.name(column), &self.survey.tallies[column]);
        let declared = self.survey.table.declared(column);
        let is_called = |names: &[&str]| names.contains(&looser_key(&name).as_str());
        let doubt = match content {
            Content::Numbers(_) if !is_named && tally.counts_rows() && is_called(&ROW_NUMBERS) => {
                "only counts the rows, yet is a feature; --exclude leaves it out"
            }
            Content::Numbers(_)
                if !is_named && !tally.counts_rows() && self.survey.has_digit_dates(column) =>
            {
                "is read as numbers, but they could be dates; --date-format says so"
            }
            Content::Numbers(_) if tally.padded > 0 || is_called(&CODES) => {
                "gets a slope, but its numbers could be codes; --categorical makes them levels"
            }
            Content::Numbers(_) if declared == Some(&Declared::Text) => {
                "is stored as text, and read as numbers"
            }
            Content::Numbers(_) | Content::Dates(_) | Content::Empty => return,
            _ if self.categorical.contains(&column) || matches!(declared, Some(Declared::Category(_))) => {
                return;
            }
            _ if tally.is_numeric() => {
                "holds codes, and each is a level; in --formula, I() takes them as numbers"
            }
            _ if tally.has_mixed_units() => {
                "looks like amounts in one or several units, yet each is a level; write them as plain numbers"
            }
            _ if tally.numbers > 0 => {
                "has numbers among its texts, and each is a level; --missing lists any text that means no value"
            }
            _ => return,
        };
        tell("warning", format!("column \"{name}\" {doubt}"));
    }

    /// Why a column is no feature unless it is named.
    fn objection(&self, column: usize) -> Result<Option<String>> {
        let table = self.survey.table;
        let name = table.name(column);
        let is_unnamed = table.names[column].is_empty();
        Ok(Some(match self.content(column)? {
            _ if column == 0 && is_unnamed => "the unnamed first column, as row labels".into(),
            _ if is_unnamed && table.is_typed() => "the unnamed index".into(),
            _ if table.declared(column) == Some(&Declared::Index) && !self.categorical.contains(&column) => {
                format!("column \"{name}\", which is the file's index; name it in --features to use it")
            }
            Content::Empty => format!("column \"{name}\", which is empty"),
            Content::Labels if self.survey.tallies[column].is_numeric() => {
                format!(
                    "column \"{name}\", whose numbers are stored as text; in --formula, I() takes them as numbers"
                )
            }
            Content::Labels if self.survey.tallies[column].has_mixed_units() => {
                format!("column \"{name}\", as row labels; if it holds amounts, write them as plain numbers")
            }
            Content::Labels => format!("column \"{name}\", as row labels; --categorical makes it a category"),
            Content::Dates(_) => {
                format!("column \"{name}\", which holds dates; name it in --features to use it as days")
            }
            _ => return Ok(None),
        }))
    }

    /// The columns that are named, or else all that are usable.
    pub fn inputs(&self, names: &[String]) -> Result<Vec<Input>> {
        let mut columns = if names.is_empty() { self.others(&[])? } else { Vec::new() };
        for name in names {
            columns.extend(Some(self.find(name)?).filter(|column| !self.excluded.contains(column)));
        }
        let mut seen = HashSet::new();
        let input = |column: usize| {
            if self.taken.contains(&column) {
                let uses = "the target, the weights, the offset or the ID";
                refuse!("column \"{}\" is {uses}, so it cannot be a feature too", self.name(column));
            } else if !seen.insert(self.name(column)) {
                refuse!("two of the feature columns are called \"{}\"", self.name(column));
            }
            Ok(Input { column, is_category: self.is_category(column)? })
        };
        columns.into_iter().map(input).collect()
    }

    pub fn readers(&self, inputs: &[Input]) -> Result<Vec<Reader>> {
        if let Some(input) = inputs.iter().find(|input| self.excluded.contains(&input.column)) {
            refuse!("--exclude names column \"{}\", but the formula has it", self.name(input.column));
        }
        for &(column, _) in &self.bases {
            if !inputs.contains(&Input { column, is_category: true }) {
                refuse!("--base names column \"{}\", which is no category of the model", self.name(column));
            }
        }
        let reader = |&Input { column, is_category }: &Input| {
            let found = self.content(column)?;
            let content = match found {
                Content::Levels | Content::Labels if !is_category => Content::Numbers(None),
                _ if is_category => Content::Levels,
                _ => found.clone(),
            };
            if matches!(found, Content::Levels | Content::Labels) == is_category {
                self.warn(column, &content, true);
            }
            let base = self.bases.iter().find(|base| base.0 == column).map(|base| base.1);
            Reader::new(self.survey, column, &content, base)
        };
        inputs.iter().map(reader).collect()
    }
}

impl Catalogue for Choice<'_> {
    fn find(&self, name: &str) -> Result<usize> {
        self.survey.table.find(name)
    }

    fn name(&self, column: usize) -> String {
        self.survey.table.name(column)
    }

    fn is_category(&self, column: usize) -> Result<bool> {
        Ok(matches!(self.content(column)?, Content::Levels | Content::Labels))
    }

    fn has_numbers(&self, column: usize) -> Result<bool> {
        Ok(self.survey.tallies[column].is_numeric() || !self.is_category(column)?)
    }

    fn others(&self, response: &[usize]) -> Result<Vec<usize>> {
        let is_free =
            |j: &usize| !self.taken.contains(j) && !self.excluded.contains(j) && !response.contains(j);
        let is_nothing =
            |j: &usize| self.survey.table.names[*j].is_empty() && self.survey.tallies[*j].is_empty();
        let mut columns = Vec::new();
        for column in (0..self.survey.tallies.len()).filter(|j| is_free(j) && !is_nothing(j)) {
            if let Some(objection) = self.objection(column)? {
                tell("note", format!("left out {objection}"));
            } else {
                self.warn(column, &self.content(column)?, false);
                columns.push(column);
            }
        }
        Ok(columns)
    }
}

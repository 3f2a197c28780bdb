//! Which columns of a table become features.

use std::collections::HashSet;

use super::cell::looser_key;
use super::columns::Reader;
use super::survey::{Content, Survey};
use crate::args::Features;
use crate::console::tell;
use crate::failure::{Result, refuse};

const ROW_NUMBERS: [&str; 8] = ["id", "index", "row", "rowid", "no", "nr", "obs", "#"];

/// Tells of a column that nobody chose, and that may not be what it seems.
fn warn(survey: &Survey, j: usize, content: &Content) {
    let (name, tally) = (survey.table.name(j), &survey.tallies[j]);
    let doubt = match content {
        Content::Numbers(_) if tally.counts_rows() && ROW_NUMBERS.contains(&looser_key(&name).as_str()) => {
            "only counts the rows, yet is a feature; --exclude leaves it out"
        }
        Content::Numbers(_) if !tally.counts_rows() && survey.has_digit_dates(j) => {
            "is read as numbers, but they could be dates; --date-format says so"
        }
        Content::Levels if tally.numbers > 0 => {
            "has numbers among its texts, and each is a level; --missing lists any text that means no value"
        }
        _ => return,
    };
    tell("warning", format!("column \"{name}\" {doubt}"));
}

/// The readers of the columns that are named, or else of all that are usable and not `taken`.
pub fn readers(survey: &Survey, features: &Features, taken: &[usize]) -> Result<Vec<Reader>> {
    let table = survey.table;
    let find = |names: &[String]| names.iter().map(|name| table.find(name)).collect::<Result<Vec<usize>>>();
    let (named, categorical, excluded) =
        (find(&features.names)?, find(&features.categorical)?, find(&features.exclude)?);
    if let Some(&j) = named.iter().find(|j| taken.contains(j)) {
        refuse!(
            "column \"{}\" is the target, the weights, the offset or the ID, so it cannot be a feature too",
            table.name(j)
        );
    }
    let chosen = if named.is_empty() { (0..table.names.len()).collect() } else { named.clone() };
    let (mut readers, mut seen) = (Vec::new(), HashSet::new());
    for j in chosen.into_iter().filter(|j| !taken.contains(j) && !excluded.contains(j)) {
        let (name, is_declared) = (table.name(j), categorical.contains(&j));
        let content = if is_declared { Content::Levels } else { survey.content(j)? };
        let left_out = match &content {
            Content::Empty if table.names[j].is_empty() => continue,
            _ if !named.is_empty() => None,
            _ if j == 0 && table.names[j].is_empty() => {
                Some("the unnamed first column, as row labels".into())
            }
            _ if table.names[j].is_empty() && table.is_typed() => Some("the unnamed index".into()),
            Content::Empty => Some(format!("column \"{name}\", which is empty")),
            Content::Labels => {
                Some(format!("column \"{name}\", as row labels; --categorical makes it a category"))
            }
            Content::Dates(_) => {
                Some(format!("column \"{name}\", which holds dates; name it in --features to use it as days"))
            }
            _ => None,
        };
        if let Some(what) = left_out {
            tell("note", format!("left out {what}"));
        } else if !seen.insert(name.clone()) {
            refuse!("two of the feature columns are called \"{name}\"");
        } else {
            if !is_declared && (named.is_empty() || content == Content::Levels) {
                warn(survey, j, &content);
            }
            readers.push(Reader::new(survey, j, &content)?);
        }
    }
    Ok(readers)
}

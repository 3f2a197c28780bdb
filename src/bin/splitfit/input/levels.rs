//! The levels of a category, numbered as they appear.

use std::collections::HashMap;

use super::cell::{appearance, is_gap, key, label};
use super::tally::MOST_LEVELS;
use crate::console::{listing, tell};
use crate::failure::{Result, refuse};

/// Levels in a message.
const LISTED: usize = 30;

#[derive(Default)]
pub struct Levels {
    names: Vec<String>,
    /// Of every spelling that has been seen.
    codes: HashMap<String, usize>,
    /// If the levels are a saved model's, so that no other may occur: those that each [`likeness`] could mean.
    closed: Option<HashMap<String, Vec<usize>>>,
}

/// The same for levels that may be one in two spellings.
fn likeness(level: &str) -> String {
    label(&key(level))
}

impl Levels {
    pub fn saved(names: &[String]) -> Self {
        let mut alike: HashMap<String, Vec<usize>> = HashMap::new();
        names.iter().enumerate().for_each(|(code, name)| alike.entry(likeness(name)).or_default().push(code));
        Levels { names: names.to_vec(), codes: names.iter().cloned().zip(0..).collect(), closed: Some(alike) }
    }

    pub fn knows(&self, field: &str) -> bool {
        self.codes.contains_key(field)
    }

    pub fn code(&mut self, line: usize, column: &str, field: &str) -> Result<usize> {
        if let Some(&code) = self.codes.get(field) {
            return Ok(code);
        }
        let code = match self.closed.as_ref().map(|alike| alike.get(&likeness(field)).map(Vec::as_slice)) {
            Some(Some(&[code])) => code,
            Some(_) => refuse!(
                "line {line}, column \"{column}\": the model has not seen the level \"{field}\"; it knows: {}",
                listing(&self.names, LISTED)
            ),
            None if self.names.len() == MOST_LEVELS => {
                refuse!("column \"{column}\" has more than {MOST_LEVELS} levels; leave it out with --exclude")
            }
            // Spellings that look the same are one level.
            None => *self.codes.entry(appearance(field)).or_insert_with(|| {
                self.names.push(field.into());
                self.names.len() - 1
            }),
        };
        if self.names[code] != field {
            tell(
                "note",
                format!("column \"{column}\": \"{field}\" is read as the level \"{}\"", self.names[code]),
            );
        }
        self.codes.insert(field.into(), code);
        Ok(code)
    }

    /// The levels in sorted order, which is by value if they are all numbers; and each code's place among them.
    pub fn sorted(&self) -> (Vec<String>, Vec<usize>) {
        let mut order: Vec<usize> = (0..self.names.len()).collect();
        if self.closed.is_none() {
            order.sort_by_key(|&code| &self.names[code]);
            if let Ok(values) =
                self.names.iter().map(|name| name.parse()).collect::<std::result::Result<Vec<f64>, _>>()
            {
                order.sort_by(|&a, &b| values[a].total_cmp(&values[b]));
            }
        }
        let mut ranks = vec![0; order.len()];
        order.iter().enumerate().for_each(|(rank, &code)| ranks[code] = rank);
        (order.iter().map(|&code| self.names[code].clone()).collect(), ranks)
    }

    /// Warns of new levels that may be one and the same, or none at all.
    pub fn warn(&self, column: &str) {
        if self.closed.is_some() {
            return;
        }
        let mut first = HashMap::new();
        let pairs = self.names.iter().filter_map(|name| {
            Some(*first.entry(likeness(name)).or_insert(name))
                .filter(|&other| other != name)
                .map(|other| format!("\"{other}\" and \"{name}\""))
        });
        let pairs = listing(pairs, 3);
        if !pairs.is_empty() {
            tell(
                "warning",
                format!(
                    "column \"{column}\" has levels that differ only in spelling, and each is fitted apart: {pairs}"
                ),
            );
        }
        let is_mark = |name: &&String| is_gap(name) && !name.starts_with(char::is_alphabetic);
        if let Some(mark) = self.names.iter().find(is_mark).filter(|_| !self.knows("+")) {
            tell(
                "note",
                format!(
                    "column \"{column}\" has the level \"{mark}\"; --missing={mark} drops those rows instead"
                ),
            );
        }
    }
}

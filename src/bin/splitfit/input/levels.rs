//! The levels of a category, numbered as they appear.

use std::collections::{BTreeSet, HashMap};

use super::cell::{appearance, is_gap, key, label};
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
    unseen: BTreeSet<String>,
    /// The order that the file declares, and the level that is to come first.
    order: Vec<String>,
    pub base: Option<String>,
}

/// The same for levels that may be one in two spellings.
fn likeness(level: &str) -> String {
    let bare = level.trim_end_matches(['.', ',', ';']);
    label(&key(if bare.is_empty() { level } else { bare }))
}

impl Levels {
    pub fn ordered(order: &[String]) -> Self {
        Levels { order: order.to_vec(), ..Levels::default() }
    }

    pub fn saved(names: &[String]) -> Self {
        let mut alike: HashMap<String, Vec<usize>> = HashMap::new();
        for (code, name) in names.iter().enumerate() {
            alike.entry(likeness(name)).or_default().push(code);
        }
        let codes = names.iter().cloned().zip(0..).collect();
        Levels { names: names.to_vec(), codes, closed: Some(alike), ..Levels::ordered(names) }
    }

    pub fn count(&self) -> usize {
        self.names.len()
    }

    pub fn knows(&self, field: &str) -> bool {
        self.codes.contains_key(field)
    }

    /// The one saved level that a field could mean.
    fn meant(&self, field: &str) -> Option<usize> {
        match self.closed.as_ref()?.get(&likeness(field))?[..] {
            [code] => Some(code),
            _ => None,
        }
    }

    /// Whether a field can have a code. One that cannot is remembered for a warning.
    pub fn admits(&mut self, field: &str) -> bool {
        let is_admitted = self.closed.is_none() || self.knows(field) || self.meant(field).is_some();
        if !is_admitted {
            self.unseen.insert(field.into());
        }
        is_admitted
    }

    /// For a field that it admits.
    pub fn code(&mut self, column: &str, field: &str) -> usize {
        if let Some(&code) = self.codes.get(field) {
            return code;
        }
        // Spellings that look the same are one level.
        let code = self.meant(field).unwrap_or_else(|| {
            *self.codes.entry(appearance(field)).or_insert_with(|| {
                self.names.push(field.into());
                self.names.len() - 1
            })
        });
        if self.names[code] != field {
            tell(
                "note",
                format!("column \"{column}\": \"{field}\" is read as the level \"{}\"", self.names[code]),
            );
        }
        self.codes.insert(field.into(), code);
        code
    }

    /// The levels in order, and each code's place among them. Those without a declared place are sorted, by value if all are numbers.
    pub fn sorted(&self, column: &str) -> Result<(Vec<String>, Vec<usize>)> {
        let mut order: Vec<usize> = (0..self.names.len()).collect();
        order.sort_by_key(|&code| &self.names[code]);
        let values: Option<Vec<f64>> = self.names.iter().map(|name| name.parse().ok()).collect();
        if let Some(values) = values {
            order.sort_by(|&a, &b| values[a].total_cmp(&values[b]));
        }
        let places: HashMap<&String, usize> = self.order.iter().zip(0..).collect();
        order.sort_by_key(|&code| places.get(&self.names[code]).unwrap_or(&usize::MAX));
        if let Some(base) = self.base.as_ref().filter(|_| !order.is_empty()) {
            let Some(code) = self.codes.get(base).copied().or_else(|| Levels::saved(&self.names).meant(base))
            else {
                let known = listing(order.iter().map(|&code| &self.names[code]), LISTED);
                refuse!("--base names the level \"{base}\", but column \"{column}\" has: {known}")
            };
            order.sort_by_key(|&other| other != code);
        }
        let mut ranks = vec![0; order.len()];
        for (rank, &code) in order.iter().enumerate() {
            ranks[code] = rank;
        }
        Ok((order.iter().map(|&code| self.names[code].clone()).collect(), ranks))
    }

    pub fn warn_of_twins(&self, subject: &str) {
        let mut first = HashMap::new();
        let pairs = self.names.iter().filter_map(|name| {
            let other = *first.entry(likeness(name)).or_insert(name);
            (other != name).then(|| format!("\"{other}\" and \"{name}\""))
        });
        let pairs = listing(pairs, 3);
        if !pairs.is_empty() {
            tell(
                "warning",
                format!("{subject} has levels that differ only in spelling, and are kept apart: {pairs}"),
            );
        }
    }

    /// Warns of a feature's levels that the model has not seen; or of new ones that may be one and the same, or none at all.
    pub fn warn(&self, column: &str) {
        if !self.unseen.is_empty() {
            let unseen = listing(self.unseen.iter().map(|level| format!("\"{level}\"")), LISTED);
            let known = listing(&self.names, LISTED);
            let cause = format!("column \"{column}\": the model has not seen the level {unseen}");
            tell("warning", format!("{cause}, so those rows have no prediction; it knows: {known}"));
        }
        if self.closed.is_some() {
            return;
        }
        self.warn_of_twins(&format!("column \"{column}\""));
        let is_mark = |name: &&String| is_gap(name) && !name.starts_with(char::is_alphabetic);
        if let [only] = &self.names[..] {
            tell(
                "note",
                format!("column \"{column}\" has only the level \"{only}\", so it gives nothing to compare"),
            );
        } else if let Some(mark) = self.names.iter().find(is_mark).filter(|_| !self.knows("+")) {
            tell(
                "note",
                format!(
                    "column \"{column}\" has the level \"{mark}\"; --missing={mark} drops those rows instead"
                ),
            );
        }
    }
}

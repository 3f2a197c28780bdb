//! Finds coefficients by the names that a file gives them, however those are spelled.

use std::collections::HashMap;

use super::cell::{key, looser_key};
use super::dataset::Dataset;
use super::schema::Encoding;

/// The coefficients that a name stands for. A category's name stands for all of its indicators.
pub struct Names([HashMap<String, Vec<usize>>; 3]);

const KEYS: [fn(&str) -> String; 3] = [str::to_owned, key, looser_key];

impl Names {
    pub fn new(data: &Dataset, features: &[String]) -> Self {
        let mut all: Vec<(&str, Vec<usize>)> =
            features.iter().enumerate().map(|(j, name)| (&name[..], vec![j])).collect();
        let (mut start, mut bases) = (0, Vec::new());
        for column in data.columns.iter().flatten() {
            let count = column.features().len();
            if let Encoding::Category { levels } = &column.encoding {
                all.push((&column.name, (start..start + count).collect()));
                bases.extend(levels.first().map(|level| format!("{}={level}", column.name)));
            }
            start += count;
        }
        all.extend(bases.iter().map(|name| (&name[..], Vec::new())));
        Names(KEYS.map(|key| all.iter().map(|(name, members)| (key(name), members.clone())).collect()))
    }

    pub fn find(&self, name: &str) -> Option<&[usize]> {
        KEYS.iter().zip(&self.0).find_map(|(key, known)| known.get(&key(name))).map(Vec::as_slice)
    }
}

//! Finds coefficients by the names that a file gives them, however those are spelled.

use std::collections::HashMap;

use super::cell::{key, looser_key};
use super::dataset::Dataset;
use crate::formula::Effect;

/// The coefficients that a name stands for. A category's name stands for all of its indicators.
pub struct Names([HashMap<String, Vec<usize>>; 3]);

const KEYS: [fn(&str) -> String; 3] = [str::to_owned, key, looser_key];

impl Names {
    pub fn new(data: &Dataset, features: &[String]) -> Self {
        let mut all: Vec<(&str, Vec<usize>)> =
            features.iter().enumerate().map(|(j, name)| (&name[..], vec![j])).collect();
        let mut bases = Vec::new();
        for Effect { name, features, base, .. } in &data.effects {
            all.push((name, features.clone().collect()));
            bases.extend(base.as_ref().map(|level| format!("{name}={level}")));
        }
        all.extend(bases.iter().map(|name| (&name[..], Vec::new())));
        Names(KEYS.map(|key| all.iter().map(|(name, members)| (key(name), members.clone())).collect()))
    }

    pub fn find(&self, name: &str) -> Option<&[usize]> {
        KEYS.iter().zip(&self.0).find_map(|(key, known)| known.get(&key(name))).map(Vec::as_slice)
    }
}

//! Puts the features' names in the library's notes, which count columns.

use splitfit::Fit;

use crate::console::listing;
use crate::input::dataset::Dataset;
use crate::input::statement::Statement;

/// Names in a note.
const LISTED: usize = 30;
/// What follows a list of columns in the library's notes.
const COUNTED: &str = " (counting from 0)";

/// If all of a category's columns diverge, the base level, which has no column, is the one that is set apart.
fn diverging(fit: &Fit, names: &[String], data: &Dataset) -> Vec<String> {
    let mut columns = fit.diverging.clone();
    let mut named = Vec::new();
    for effect in data.effects.iter().filter(|effect| effect.features.len() > 1) {
        let is_whole =
            columns.iter().filter(|j| effect.features.contains(j)).count() == effect.features.len();
        if let Some(base) = effect.base.as_ref().filter(|_| is_whole) {
            columns.retain(|j| !effect.features.contains(j));
            named.push(format!("every level of {0}, against the first, {0}={base}", effect.name));
        }
    }
    named.into_iter().chain(columns.iter().filter_map(|&j| names.get(j).cloned())).collect()
}

/// From "columns 0, 3 (counting from 0)" to "columns a, d".
fn with_names(note: &str, names: &[&str]) -> Option<String> {
    let (before, after) = note.split_once(COUNTED)?;
    let noun = before.rfind("column")?;
    let (before, list) = before.split_at(noun + before[noun..].find(' ')? + 1);
    let name = |item| str::parse(item).ok().and_then(|j: usize| names.get(j)).map_or(item, |name| *name);
    Some(format!("{before}{}{after}", Vec::from_iter(list.split(", ").map(name)).join(", ")))
}

pub fn name_columns(fit: &mut Fit, names: &[String], statement: &Statement, data: &Dataset) {
    let listed = listing(diverging(fit, names, data), LISTED);
    if !listed.is_empty() {
        fit.notes[1] = format!("The coefficients of these columns grow without bound: {listed}.");
    }
    // The notes of a fit that left out the aliased columns count only the others.
    let was_fitted = |j: &usize| !statement.holds_aliased(data) || fit.aliased.binary_search(j).is_err();
    let fitted = Vec::from_iter((0..names.len()).filter(was_fitted).map(|j| names[j].as_str()));
    for note in &mut fit.notes {
        if let Some(named) = with_names(note, &fitted) {
            *note = named;
        }
    }
    if !fit.aliased.is_empty() {
        let aliased = listing(fit.aliased.iter().map(|&j| &names[j]), LISTED);
        let held = if statement.holds_aliased(data) { ", so their coefficients are held at 0" } else { "" };
        fit.notes.push(format!(
            "These columns are aliased, as combinations of those before them{held}: {aliased}."
        ));
    }
}

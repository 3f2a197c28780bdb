//! `--grid` and `--graph`: which coefficients a fusion takes to be neighbours.

use std::collections::HashMap;
use std::path::Path;

use super::side;
use crate::args::{Format, Neighbours};
use crate::console::tell;
use crate::failure::{Result, refuse};

pub type Edges = Vec<(usize, usize)>;

/// The pairs of neighbours among `count` coefficients. A graph may use their `names`.
pub fn edges(
    options: &Neighbours,
    format: &Format,
    count: usize,
    names: impl FnOnce() -> Vec<String>,
) -> Result<Edges> {
    match &options.graph {
        None => grid(&options.grid, count),
        Some(path) => {
            graph(&side::lines(path, format)?, &names(), path).map_err(|failure| failure.about(path))
        }
    }
}

/// The last side varies fastest.
fn grid(sides: &[usize], count: usize) -> Result<Edges> {
    let shape = sides.iter().map(usize::to_string).collect::<Vec<_>>().join(" x ");
    if !(2..=3).contains(&sides.len()) {
        refuse!("--grid takes H,W or H,W,D, but has {} numbers", sides.len());
    } else if sides.iter().try_fold(1usize, |cells, &side| cells.checked_mul(side)) != Some(count) {
        refuse!("--grid is {shape}, but there are {count} coefficients, and each needs one cell");
    }
    if let &[rows, columns, 3 | 4] = sides
        && rows.min(columns) > 4
    {
        tell(
            "warning",
            format!("--grid {shape} is taken for a volume. For a colour image, use `splitfit reconstruct`."),
        );
    }
    let (mut edges, mut stride) = (Edges::new(), 1);
    for &side in sides.iter().rev() {
        edges.extend(
            (0..count).filter(|cell| cell / stride % side + 1 < side).map(|cell| (cell, cell + stride)),
        );
        stride *= side;
    }
    Ok(edges)
}

/// The two ends on a line. Spaces part them only if nothing else does, since a name may hold some.
fn ends(line: &str) -> Vec<&str> {
    let separators: &[char] = if line.contains([',', ';', '\t']) { &[',', ';', '\t'] } else { &[' '] };
    line.split(separators).map(|word| word.trim().trim_matches('"')).filter(|word| !word.is_empty()).collect()
}

/// From numbered lines. Ends are all numbers or all names, perhaps under a heading.
fn graph(lines: &[(usize, String)], names: &[String], path: &Path) -> Result<Edges> {
    let named: HashMap<&str, usize> = names.iter().map(String::as_str).zip(0..).collect();
    let number = |word: &str| word.parse::<f64>().ok();
    let mut pairs = Vec::new();
    for (line, text) in lines {
        match ends(text)[..] {
            [from, to] => pairs.push((*line, [from, to])),
            ref words => refuse!("line {line} has {} fields, but an edge has two ends", words.len()),
        }
    }
    let is_unknown = |word: &&str| number(word).is_none() && !named.contains_key(word);
    let has_heading = pairs.len() > 1 && pairs[0].1.iter().all(is_unknown);
    let (pairs, count) = (&pairs[usize::from(has_heading)..], names.len());
    if pairs.is_empty() {
        refuse!("there are no edges");
    }
    let words = || pairs.iter().flat_map(|(_, ends)| *ends);
    let has = |node: usize| words().any(|word| number(word) == Some(node as f64));
    let are_row_numbers = names.iter().zip(1..).all(|(name, row)| number(name) == Some(row as f64));
    let by_name = !are_row_numbers && words().all(|word| named.contains_key(word))
        || words().all(|word| number(word).is_none());
    let first = usize::from(!has(0) && has(count));
    if !by_name && !has(0) {
        let why =
            if first == 1 { format!("it has node {count} and no node 0") } else { "it has no node 0".into() };
        tell("note", format!("the nodes in {} are counted from {first} ({why})", path.display()));
    }
    let node = |line: usize, word: &str| {
        let place = number(word).map(|number| number - first as f64);
        let place = place.filter(|place| place.fract() == 0.0 && (0.0..count as f64).contains(place));
        match (by_name, named.get(word), place) {
            (true, Some(&node), _) => Ok(node),
            (false, _, Some(place)) => Ok(place as usize),
            (true, None, _) => refuse!("line {line} names \"{word}\", which is not a feature"),
            (false, _, None) => {
                refuse!(
                    "line {line} has the node \"{word}\", but nodes are numbers from {first} to {}",
                    count + first - 1
                )
            }
        }
    };
    let mut edges = Edges::new();
    for &(line, [from, to]) in pairs {
        let (from, to) = (node(line, from)?, node(line, to)?);
        edges.push((from.min(to), from.max(to)));
    }
    let mut distinct = edges.clone();
    distinct.sort_unstable();
    distinct.dedup();
    if distinct.len() < edges.len() {
        let repeats = edges.len() - distinct.len();
        tell(
            "warning",
            format!("{} repeats {repeats} edges; each counts as often as it is listed", path.display()),
        );
    }
    Ok(edges)
}

//! LIBSVM files: on each line a response, and then `index:value` pairs.

use std::io::{BufRead, BufReader};

use splitfit::Matrix;

use super::decoding::plain_text;
use super::source::Source;
use crate::failure::{Result, refuse};

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split('#').next().unwrap_or_default().split_whitespace().filter(|word| !word.starts_with("qid:"))
}

fn pair(word: &str) -> Option<(u32, f64)> {
    let (index, value) = word.split_once(':')?;
    Some((index.parse().ok()?, value.parse().ok()?))
}

/// Whether the start of a file looks like this format.
pub fn resembles(head: &str) -> bool {
    let mut lines = head
        .split(['\r', '\n'])
        .map(|line| words(line).take(2).collect::<Vec<_>>())
        .filter(|words| !words.is_empty());
    let first = lines.find(|words| words.len() > 1 || words[0].parse::<f64>().is_err());
    first.is_some_and(|words| {
        words[0].parse::<f64>().is_ok() && words.get(1).copied().and_then(pair).is_some()
    })
}

/// The matrix and the responses, with the index of the first column: 0 if any entry has that index, and otherwise 1.
///
/// `known` is a saved model's (first index, number of columns), since a file need not mention every column.
pub fn open(source: &Source, known: Option<(u32, usize)>) -> Result<(Matrix<'static>, Vec<f64>, u32)> {
    let (mut responses, mut offsets, mut indices, mut values) =
        (Vec::new(), vec![0usize], Vec::new(), Vec::new());
    for (bytes, line) in BufReader::new(plain_text(source)?).split(b'\n').zip(1usize..) {
        let text = String::from_utf8_lossy(&bytes?).into_owned();
        let mut words = words(&text);
        let Some(first) = words.next() else { continue };
        let Ok(response) = first.parse::<f64>() else {
            refuse!("line {line}: the response \"{first}\" is not a number")
        };
        for word in words {
            let Some((index, value)) = pair(word) else {
                refuse!("line {line}: \"{word}\" is not index:value")
            };
            if known.is_some_and(|(first, columns)| index < first || (index - first) as usize >= columns) {
                refuse!("line {line}: the model has no feature with the index {index}");
            }
            indices.push(index);
            values.push(value);
        }
        responses.push(response);
        offsets.push(indices.len());
    }
    let first = known.map_or(u32::from(!indices.contains(&0)), |known| known.0);
    indices.iter_mut().for_each(|index| *index -= first);
    let columns = known.map_or(indices.iter().max().map_or(0, |&last| last as usize + 1), |known| known.1);
    Ok((Matrix::csr(responses.len(), columns, offsets, indices, values)?, responses, first))
}

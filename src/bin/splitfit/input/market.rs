//! Matrix Market files: coordinate or array; real, integer or pattern; general, symmetric or skew-symmetric.
//!
//! They are read line by line, so a header cannot make us allocate what the file does not hold.

use std::io::{BufRead, BufReader};

use splitfit::Matrix;

use super::decoding::plain_text;
use super::source::Source;
use crate::failure::{Result, refuse};

fn parse<T: std::str::FromStr>(word: Option<&str>, line: usize, what: &str) -> Result<T> {
    match word.map(|word| word.parse().map_err(|_| word)) {
        Some(Ok(value)) => Ok(value),
        Some(Err(word)) => refuse!("line {line}: \"{word}\" is not {what}"),
        None => refuse!("line {line} lacks {what}; is the file truncated?"),
    }
}

pub fn open(source: &Source) -> Result<Matrix<'static>> {
    let mut lines = BufReader::new(plain_text(source)?).split(b'\n').zip(1usize..);
    let mut next = |comments: bool| -> Result<Option<(String, usize)>> {
        for (bytes, line) in lines.by_ref() {
            let text = String::from_utf8_lossy(&bytes?).trim().to_owned();
            if !text.is_empty() && (comments || !text.starts_with('%')) {
                return Ok(Some((text, line)));
            }
        }
        Ok(None)
    };
    let banner = next(true)?.unwrap_or_default().0.to_lowercase();
    let [
        _,
        "matrix",
        layout @ ("coordinate" | "array"),
        field @ ("real" | "double" | "integer" | "pattern"),
        symmetry @ ("general" | "symmetric" | "skew-symmetric"),
    ] = banner.split_whitespace().collect::<Vec<_>>()[..]
    else {
        refuse!("\"{banner}\" is not supported; a real, integer or pattern matrix is expected")
    };
    let Some((sizes, line)) = next(false)? else { refuse!("the file is truncated before its sizes") };
    let mut words = sizes.split_whitespace();
    let (rows, columns): (usize, usize) =
        (parse(words.next(), line, "a number of rows")?, parse(words.next(), line, "a number of columns")?);
    // An array lists its columns in turn, from the diagonal or just below it if it is symmetric.
    let skipped =
        |column: usize| if symmetry == "general" { 0 } else { column + usize::from(symmetry != "symmetric") };
    let expected = match (layout, symmetry) {
        ("coordinate", _) => parse(words.next(), line, "a number of entries")?,
        (_, "general") => rows.saturating_mul(columns),
        _ => rows.saturating_mul(rows.saturating_add(1)) / 2 - skipped(0) * rows.min(1 << 32),
    };

    let (mut entries, mut dense, mut count, mut place) = (Vec::new(), Vec::new(), 0, (skipped(0), 0));
    while let Some((text, line)) = next(false)? {
        let mut words = text.split_whitespace();
        let (i, j) = if layout == "array" {
            let below = (place.0 + 1, place.1);
            std::mem::replace(
                &mut place,
                if below.0 < rows { below } else { (skipped(below.1 + 1), below.1 + 1) },
            )
        } else {
            let (i, j): (usize, usize) =
                (parse(words.next(), line, "a row index")?, parse(words.next(), line, "a column index")?);
            if !((1..=rows).contains(&i) && (1..=columns).contains(&j)) {
                refuse!(
                    "line {line}: the entry ({i}, {j}) lies outside the {rows} x {columns} matrix, whose indices count from 1"
                );
            }
            (i - 1, j - 1)
        };
        let value: f64 = if field == "pattern" { 1.0 } else { parse(words.next(), line, "a number")? };
        if let Some(word) = words.next() {
            refuse!("line {line}: \"{word}\" follows a whole entry");
        }
        match (layout, symmetry) {
            ("array", "general") => dense.push(value),
            (_, "general") => entries.push((i, j, value)),
            _ => entries.extend(
                [(i, j, value), (j, i, if symmetry == "symmetric" { value } else { -value })]
                    .into_iter()
                    .take(1 + usize::from(i != j)),
            ),
        }
        count += 1;
    }
    if count != expected {
        refuse!(
            "the header claims {expected} entries, but the file has {count}{}",
            if count < expected { ": it is truncated" } else { "" }
        );
    }
    Ok(if dense.is_empty() {
        Matrix::from_triplets(rows, columns, &entries)?
    } else {
        Matrix::column_major(rows, columns, dense)?
    })
}

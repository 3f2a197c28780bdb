//! Delimited text as records of fields: the delimiter, and the fields between.

use std::collections::BTreeMap;
use std::io::Read;

use encoding_rs::Encoding;

use super::decoding::{decoded, encoding};
use super::fields::{Visitor, tidy};
use super::quotes::{Balanced, require_one_row};
use super::source::Source;
use crate::args::Format;
use crate::failure::{Result, refuse};

/// In order of preference. Spaces come last, and any run of blanks then separates two fields.
const DELIMITERS: [u8; 5] = [b'\t', b';', b'|', b',', b' '];
/// The bytes that the delimiter is told from.
const SAMPLE: u64 = 1 << 20;

fn reader<R: Read>(text: R, delimiter: u8) -> csv::Reader<R> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .buffer_capacity(1 << 16)
        .from_reader(text)
}

/// The most common value, the larger if there is a tie, and how often it occurs.
pub fn mode(values: impl Iterator<Item = usize>) -> (usize, usize) {
    let mut counts = BTreeMap::new();
    values.for_each(|value| *counts.entry(value).or_insert(0) += 1);
    counts.into_iter().max_by_key(|&(_, count)| count).unwrap_or_default()
}

/// The delimiter that splits the most records into the same number of fields.
fn sniff(sample: &[u8]) -> u8 {
    if let [b's', b'e', b'p', b'=', delimiter, b'\n', ..] = sample {
        return *delimiter;
    }
    let agreement = |delimiter: u8| {
        let fields = |record: &csv::ByteRecord| {
            record.iter().filter(|field| delimiter != b' ' || !field.is_empty()).count()
        };
        let records = reader(sample, delimiter).into_byte_records().flatten().take(200);
        let counts: Vec<usize> = records
            .filter(|record| {
                !record.as_slice().trim_ascii().is_empty() && !record.as_slice().starts_with(b"#")
            })
            .map(|record| fields(&record))
            .collect();
        let (width, agreeing) = mode(counts.iter().copied());
        // One name over fields like 1,5 is one column with decimal commas.
        let lone = delimiter == b','
            && width == 2
            && counts[0] == 1
            && sample.split(|&byte| byte == b'\n').skip(1).all(is_decimal_comma);
        if width > 1 && !lone { agreeing } else { 0 }
    };
    let scores = DELIMITERS.map(agreement);
    // Spaces occur in titles and after commas too, so they win only where nothing else comes close.
    let (best, spaces) = (scores[..4].iter().copied().max().unwrap_or(0), scores[4]);
    let first = sample.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let choice = DELIMITERS[scores.iter().position(|&score| score == best).unwrap_or(0)];
    if spaces > best
        && (2 * best < spaces
            || (choice == b',' && !first.contains(&b',') && !sample.windows(2).any(|pair| pair == b", ")))
    {
        b' '
    } else {
        choice
    }
}

fn is_decimal_comma(line: &[u8]) -> bool {
    let mut parts = line.strip_prefix(b"-").unwrap_or(line).split(|&byte| byte == b',');
    parts.all(|part| part.iter().all(u8::is_ascii_digit))
}

pub struct Delimited<'s> {
    source: &'s Source,
    encoding: &'static Encoding,
    skip: usize,
    pub delimiter: u8,
}

impl<'s> Delimited<'s> {
    pub fn new(source: &'s Source, format: &'s Format) -> Result<Self> {
        let mut sample = Vec::new();
        let encoding = encoding(source, format)?;
        let skip = format.skip.unwrap_or(0);
        decoded(source, encoding, skip, false)?.take(SAMPLE).read_to_end(&mut sample)?;
        sample.truncate(sample.iter().rposition(|&byte| byte == b'\n').map_or(sample.len(), |last| last + 1));
        Ok(Delimited {
            source,
            encoding,
            skip,
            delimiter: format.delimiter.unwrap_or_else(|| sniff(&sample)),
        })
    }

    pub fn scan(&self, visit: Visitor) -> Result<()> {
        let spaced = self.delimiter == b' ';
        let text = Balanced::new(decoded(self.source, self.encoding, self.skip, spaced)?, self.delimiter);
        let mut reader = reader(text, self.delimiter);
        let mut record = csv::ByteRecord::new();
        while reader.read_byte_record(&mut record)? {
            // The reader's own position for a record is before any blank lines that precede it.
            let breaks = record.as_slice().iter().filter(|&&byte| byte == b'\n').count();
            let line = (reader.position().line() as usize).saturating_sub(1 + breaks).max(1);
            let whole = std::str::from_utf8(record.as_slice()).ok();
            let fields =
                whole.and_then(|whole| (0..record.len()).map(|k| whole.get(record.range(k)?)).collect());
            let Some(mut fields): Option<Vec<&str>> = fields else {
                refuse!("line {line} is not UTF-8, unlike the text above it; --encoding names a code page")
            };
            if breaks > 0 {
                require_one_row(line, &fields, self.delimiter)?;
            }
            fields.retain(|field| !(spaced && field.is_empty()) || record.len() == 1);
            fields.iter_mut().for_each(|field| *field = tidy(field));
            let is_blank_line = fields.is_empty() || (fields == [""] && !record.as_slice().is_empty());
            if !is_blank_line && !visit(line, &fields)? {
                break;
            }
        }
        Ok(())
    }
}

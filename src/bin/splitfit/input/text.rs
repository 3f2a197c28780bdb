//! Delimited text as records of fields: the encoding, the line endings and the delimiter.

use std::collections::BTreeMap;
use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::quotes::{Balanced, require_one_row};
use super::records::Visitor;
use super::source::Source;
use crate::args::Format;
use crate::console::tell;
use crate::failure::{Result, refuse};

/// In order of preference. Spaces come last, and any run of blanks then separates two fields.
const DELIMITERS: [u8; 5] = [b'\t', b';', b'|', b',', b' '];
/// The bytes that the delimiter is told from.
const SAMPLE: u64 = 1 << 20;
/// In bytes. It holds five million numbers at full precision.
pub const LONGEST_LINE: usize = 128 << 20;

/// Ends every line, the last too, with one line feed, and drops the end-of-file mark of old Windows tools.
struct Lines<R> {
    inner: R,
    previous: u8,
    tabs_are_spaces: bool,
    /// Lines that are still to be emptied. Those after them keep their numbers.
    skip: usize,
    /// The bytes of the current line so far.
    length: usize,
}

impl<R: Read> Read for Lines<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let read = self.inner.read(out)?;
            if read == 0 && !out.is_empty() && !matches!(self.previous, b'\r' | b'\n') {
                (out[0], self.previous) = (b'\n', b'\n');
                return Ok(1);
            }
            let mut kept = 0;
            // Most text needs no change.
            let is_special =
                |byte: u8| matches!(byte, b'\r' | 0x1a) || (byte == b'\t' && self.tabs_are_spaces);
            if read > 0
                && self.skip == 0
                && self.previous != b'\r'
                && !out[..read].iter().fold(false, |any, &byte| any | is_special(byte))
            {
                (kept, self.previous) = (read, out[read - 1]);
            }
            let first = kept;
            for k in first..read {
                let byte = out[k];
                out[kept] = match byte {
                    b'\r' => b'\n',
                    b'\t' if self.tabs_are_spaces => b' ',
                    other => other,
                };
                let mut keeps = byte != 0x1a && (self.previous, byte) != (b'\r', b'\n');
                if self.skip > 0 {
                    keeps &= out[kept] == b'\n';
                    self.skip -= usize::from(keeps);
                }
                kept += usize::from(keeps);
                self.previous = byte;
            }
            self.length =
                out[..kept].iter().rev().position(|&byte| byte == b'\n').unwrap_or(self.length + kept);
            if self.length > LONGEST_LINE {
                return Err(io::Error::other(format!("a line is longer than {} MiB", LONGEST_LINE >> 20)));
            }
            if kept > 0 || read == 0 {
                return Ok(kept);
            }
        }
    }
}

/// A text file as UTF-8 with plain line endings.
pub fn plain_text(source: &Source) -> Result<impl Read> {
    decoded(source, &Format::default(), false)
}

/// The file as UTF-8 with plain line endings, as far as its encoding is marked, evident or given.
pub fn decoded<'s>(
    source: &'s Source,
    format: &Format,
    tabs_are_spaces: bool,
) -> Result<impl Read + use<'s>> {
    let head = source.head(512)?;
    let zeros =
        |first: usize| 4 * head.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count() > head.len();
    let encoding = match &format.encoding {
        Some(label) => match Encoding::for_label_no_replacement(label.as_bytes())
            .or(Encoding::for_label(label.replace('-', "").as_bytes()))
        {
            None => refuse!("\"{label}\" is not a known encoding; try utf-8, windows-1252 or shift_jis"),
            known => known,
        },
        None if zeros(0) && zeros(1) => {
            refuse!("this is not text in UTF-8, UTF-16 or a code page, nor a known binary format")
        }
        None if zeros(1) => Some(UTF_16LE),
        None if zeros(0) => Some(UTF_16BE),
        None if head.contains(&0) && Encoding::for_bom(&head).is_none() => {
            refuse!("this is not a table, nor a known matrix format")
        }
        None => None,
    };
    let inner = DecodeReaderBytesBuilder::new()
        .encoding(encoding)
        .bom_override(true)
        .strip_bom(true)
        .utf8_passthru(true)
        .build(source.reader()?);
    Ok(Lines { inner, previous: b'\n', tabs_are_spaces, skip: format.skip.unwrap_or(0), length: 0 })
}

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
    format: &'s Format,
    pub delimiter: u8,
}

impl<'s> Delimited<'s> {
    pub fn new(source: &'s Source, format: &'s Format) -> Result<Self> {
        let mut sample = Vec::new();
        decoded(source, format, false)?.take(SAMPLE).read_to_end(&mut sample)?;
        sample.truncate(sample.iter().rposition(|&byte| byte == b'\n').map_or(sample.len(), |last| last + 1));
        Ok(Delimited { source, format, delimiter: format.delimiter.unwrap_or_else(|| sniff(&sample)) })
    }

    pub fn scan(&self, visit: Visitor) -> Result<()> {
        let spaced = self.delimiter == b' ';
        let text = Balanced::new(decoded(self.source, self.format, spaced)?, self.delimiter);
        let (mut reader, mut record, mut is_legacy) =
            (reader(text, self.delimiter), csv::ByteRecord::new(), false);
        while reader.read_byte_record(&mut record)? {
            // The reader's own position for a record is before any blank lines that precede it.
            let breaks = record.as_slice().iter().filter(|&&byte| byte == b'\n').count();
            let line = (reader.position().line() as usize).saturating_sub(1 + breaks).max(1);
            let legacy: Vec<String>;
            let whole = std::str::from_utf8(record.as_slice()).ok();
            let mut fields: Vec<&str> = match whole
                .and_then(|whole| (0..record.len()).map(|k| whole.get(record.range(k)?)).collect())
            {
                Some(fields) => fields,
                None => {
                    if !std::mem::replace(&mut is_legacy, true) {
                        tell(
                            "note",
                            format!(
                                "line {line} is not UTF-8, so it is read as windows-1252; --encoding names another code page"
                            ),
                        );
                    }
                    legacy = record
                        .iter()
                        .map(|field| WINDOWS_1252.decode_without_bom_handling(field).0.into_owned())
                        .collect();
                    legacy.iter().map(String::as_str).collect()
                }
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

/// Drops blanks around a field, and the quotes that a blank before them hid from the CSV reader.
pub fn tidy(field: &str) -> &str {
    let trimmed = field.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    trimmed
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
        .filter(|_| field.starts_with(' '))
        .unwrap_or(trimmed)
}

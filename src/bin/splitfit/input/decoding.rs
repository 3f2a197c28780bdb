//! A text file as UTF-8 with plain line endings, whatever it was saved as.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::source::Source;
use crate::args::Format;
use crate::console::tell;
use crate::failure::{Result, refuse};

/// In bytes. It holds five million numbers at full precision.
pub const LONGEST_LINE: usize = 128 << 20;

/// The encoding is told from so many different words that are not ASCII.
const EVIDENCE: usize = 1000;
/// A lone £ or µ fits many code pages. This domain has the detector prefer the western one.
const WESTERN: &[u8] = b"uk";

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
    decoded(source, encoding(source, &Format::default())?, 0, false)
}

/// Each word counts once, since a column that repeats it adds no evidence.
fn detected(source: &Source) -> Result<&'static Encoding> {
    let mut text = BufReader::new(decoded(source, UTF_8, 0, false)?);
    let mut words = BTreeSet::new();
    let mut line = Vec::new();
    while words.len() < EVIDENCE && text.read_until(b'\n', &mut line)? > 0 {
        if !line.is_ascii() {
            words.extend(line.split(|&byte| byte < b'@').filter(|word| !word.is_ascii()).map(<[u8]>::to_vec));
        }
        line.clear();
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&Vec::from_iter(words).join(&b' '), true);
    let encoding = detector.guess(Some(WESTERN), Utf8Detection::Allow);
    if encoding != UTF_8 {
        tell(
            "note",
            format!("the text is not UTF-8, and is read as {}; --encoding names another", encoding.name()),
        );
    }
    Ok(encoding)
}

pub fn encoding(source: &Source, format: &Format) -> Result<&'static Encoding> {
    let head = source.head(512)?;
    if let Some(label) = &format.encoding {
        let named = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
        let Some(encoding) = named(label).or(named(&label.replace('-', ""))) else {
            refuse!("\"{label}\" is not a known encoding; try utf-8, windows-1252 or shift_jis")
        };
        return Ok(encoding);
    }
    // The detector knows no UTF-16, whose digits have a zero in every other byte.
    let zeros = |first: usize| head.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    match (Encoding::for_bom(&head), [0, 1].map(|first| 4 * zeros(first) > head.len())) {
        (_, [true, true]) => {
            refuse!("this is not text in UTF-8, UTF-16 or a code page, nor a known binary format")
        }
        (Some((marked, _)), _) => Ok(marked),
        (_, [false, true]) => Ok(UTF_16LE),
        (_, [true, false]) => Ok(UTF_16BE),
        _ if head.contains(&0) => refuse!("this is not a table, nor a known matrix format"),
        _ => detected(source),
    }
}

/// The file with plain line endings, and with its first lines emptied. UTF-8 is passed on unchecked.
pub fn decoded<'s>(
    source: &'s Source,
    encoding: &'static Encoding,
    skip: usize,
    tabs_are_spaces: bool,
) -> Result<impl Read + use<'s>> {
    let inner = DecodeReaderBytesBuilder::new()
        .encoding(Some(encoding).filter(|&encoding| encoding != UTF_8))
        .bom_override(true)
        .strip_bom(true)
        .utf8_passthru(true)
        .build(source.reader()?);
    Ok(Lines { inner, previous: b'\n', tabs_are_spaces, skip, length: 0 })
}

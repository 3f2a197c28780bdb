//! A text file as UTF-8 with plain line endings, whatever it was saved as.

use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::source::Source;
use crate::args::Format;
use crate::failure::{Result, refuse};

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

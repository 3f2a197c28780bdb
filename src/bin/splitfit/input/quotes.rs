//! Finds a stray quote in delimited text, which would swallow the rows after it.

use std::io::{self, Read};

use super::cell::{is_gap, is_number};
use super::decoding::LONGEST_LINE;
use crate::failure::{Result, refuse};

#[derive(Clone, Copy, PartialEq)]
enum State {
    Outside,
    Inside,
    /// After a quote that either closes the field or is the first of two.
    Closing,
}

/// Passes text on, and fails at a field of several lines whose closing quote is missing or does not end it.
pub struct Balanced<R> {
    inner: R,
    delimiter: u8,
    state: State,
    previous: u8,
    line: usize,
    /// The line of the last opening quote, and the bytes since.
    opened: usize,
    held: usize,
}

fn advice(line: usize) -> String {
    format!("line {line} opens a quote that takes in the rows after it; remove that quote, or close it")
}

impl<R> Balanced<R> {
    pub fn new(inner: R, delimiter: u8) -> Self {
        Balanced { inner, delimiter, state: State::Outside, previous: b'\n', line: 1, opened: 0, held: 0 }
    }

    fn is_fine(&mut self, byte: u8) -> bool {
        let ends_field = |byte: u8| byte == self.delimiter || byte == b'\n';
        self.state = match (self.state, byte) {
            (State::Outside, b'"') if ends_field(self.previous) => {
                (self.opened, self.held) = (self.line, 0);
                State::Inside
            }
            (State::Inside, b'"') => State::Closing,
            (State::Inside, _) | (State::Closing, b'"') => State::Inside,
            (State::Closing, _) if self.line > self.opened && !ends_field(byte) && byte != b' ' => {
                return false;
            }
            _ => State::Outside,
        };
        self.held += usize::from(self.state == State::Inside);
        (self.previous, self.line) = (byte, self.line + usize::from(byte == b'\n'));
        self.held <= LONGEST_LINE
    }
}

impl<R: Read> Read for Balanced<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let read = self.inner.read(out)?;
        let fine = match out[..read] {
            [] => out.is_empty() || self.state != State::Inside,
            ref bytes @ [.., last] if self.state == State::Outside && !bytes.contains(&b'"') => {
                self.line += bytes.iter().filter(|&&byte| byte == b'\n').count();
                self.previous = last;
                true
            }
            ref bytes => bytes.iter().all(|&byte| self.is_fine(byte)),
        };
        if fine { Ok(read) } else { Err(io::Error::other(advice(self.opened))) }
    }
}

/// Fails if the lines of a record are each a row in their own right, as they are between two ditto or inch marks.
pub fn require_one_row(line: usize, fields: &[&str], delimiter: u8) -> Result<()> {
    let separator = char::from(delimiter);
    let text = fields.join(&separator.to_string());
    let rows: Vec<Vec<&str>> =
        text.lines().filter(|line| !line.is_empty()).map(|line| line.split(separator).collect()).collect();
    if rows.len() < 2 || rows.iter().any(|row| row.len() != fields.len()) {
        return Ok(());
    }
    // Rows have their numbers in the same columns, and no space after a comma as prose has.
    let is_number = |field: &str| !field.starts_with(' ') && is_number(field);
    let numbers = |j: usize| rows.iter().filter(|row| is_number(row[j])).count();
    let is_mixed = |j: usize| numbers(j) > 0 && rows.iter().any(|row| !is_number(row[j]) && !is_gap(row[j]));
    if (0..fields.len()).any(|j| numbers(j) > 1) && !(0..fields.len()).any(is_mixed) {
        refuse!("{}", advice(line));
    }
    Ok(())
}

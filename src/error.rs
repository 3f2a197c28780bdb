//! Everything that can go wrong, other than running out of iterations.

/// Bad input or a device failure.
///
/// A solve that merely ends without a certificate is not an error: see [`Status`](crate::Status).
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Two sizes that must agree do not.
    #[error("{what}: expected {expected}, found {found}")]
    #[non_exhaustive]
    Shape {
        /// The size that is wrong, and what it must match.
        what: &'static str,
        /// The size that the rest of the problem implies.
        expected: usize,
        /// The size that was given.
        found: usize,
    },
    /// There is nothing to fit.
    #[error("{0}")]
    Empty(&'static str),
    /// An entry is NaN or infinite.
    #[error("{what} holds {value} at {} (counting from 0)", place(*row, *column))]
    #[non_exhaustive]
    NotFinite {
        /// The matrix or vector.
        what: &'static str,
        /// The entry's row, from 0.
        row: usize,
        /// The entry's column, from 0, if it is in a matrix.
        column: Option<usize>,
        /// The entry.
        value: f64,
    },
    /// Finite data whose squares would leave the range of f64.
    #[error("{0} is too large or too small to be squared in f64; change its units")]
    Range(String),
    /// A parameter has a value that it may not have.
    #[error("{name} is {value}, but must be {expected}")]
    #[non_exhaustive]
    Parameter {
        /// The parameter.
        name: &'static str,
        /// The value that was given.
        value: String,
        /// The values that it may have.
        expected: String,
    },
    /// Options that cannot be combined, or that the problem has no use for.
    #[error("{0}")]
    Unsupported(String),
    /// The index arrays of a sparse matrix are inconsistent.
    #[error("invalid sparse matrix: {0}")]
    Sparse(String),
    /// The host has too little memory. Nothing was allocated.
    #[error("{what} needs {} of memory, but {} is available", size(*needed), size(*available))]
    #[non_exhaustive]
    Memory {
        /// What the memory is for.
        what: &'static str,
        /// Bytes needed.
        needed: u64,
        /// Bytes available.
        available: u64,
    },
    /// No adapter was found, or the device failed, was lost, or is too small.
    #[error("device failure: {0}")]
    Device(String),
    /// A question could not be put to the [shards](crate::shards), or their answer cannot be read.
    #[error("shard failure: {0}")]
    Shards(String),
}

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

fn place(row: usize, column: Option<usize>) -> String {
    match column {
        Some(column) => format!("row {row}, column {column}"),
        None => format!("row {row}"),
    }
}

pub(crate) fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.max(1).ilog2() / 10 {
        0 => format!("{bytes} bytes"),
        power => format!("{:.1} {}", bytes as f64 / 1024f64.powi(power as i32), UNITS[power as usize]),
    }
}

pub(crate) fn require(holds: bool, name: &'static str, value: impl ToString, expected: &str) -> Result<()> {
    if holds {
        return Ok(());
    }
    Err(Error::Parameter { name, value: value.to_string(), expected: expected.into() })
}

pub(crate) fn require_nonnegative(name: &'static str, value: f64) -> Result<()> {
    require(value >= 0.0 && value.is_finite(), name, value, "finite and at least 0")
}

pub(crate) fn require_positive(name: &'static str, value: f64) -> Result<()> {
    require(value > 0.0 && value.is_finite(), name, value, "finite and above 0")
}

pub(crate) fn require_entries(rows: usize, columns: usize) -> Result<()> {
    if rows == 0 || columns == 0 {
        return Err(Error::Empty(if rows == 0 { "A has no rows" } else { "A has no columns" }));
    }
    Ok(())
}

pub(crate) fn require_length(what: &'static str, expected: usize, found: usize) -> Result<()> {
    if expected == found { Ok(()) } else { Err(Error::Shape { what, expected, found }) }
}

pub(crate) fn require_finite(what: &'static str, values: &[f64]) -> Result<()> {
    match values.iter().position(|value| !value.is_finite()) {
        Some(row) => Err(Error::NotFinite { what, row, column: None, value: values[row] }),
        None => Ok(()),
    }
}

//! NumPy's .npy, mapped where its numbers can be used as they lie, and SciPy's sparse .npz.

use std::io::Read;

use memmap2::Mmap;
use npyz::{AutoSerialize, DType, Deserialize, NpyFile, NpyHeader, Order, TypeChar};
use num_complex::Complex;
use splitfit::Matrix;

use super::memory::require_memory;
use super::source::Source;
use crate::failure::{Failure, Result, refuse};

/// An array's header, with the bytes of its entries.
struct Array<'b> {
    header: NpyHeader,
    shape: Vec<usize>,
    by_rows: bool,
    kind: TypeChar,
    size: usize,
    bytes: &'b [u8],
}

impl<'b> Array<'b> {
    fn parse(file: &'b [u8]) -> Result<Self> {
        // The header's own length is checked first, since the parser allocates that much.
        let length = file
            .get(8..if file.get(6) == Some(&1) { 10 } else { 12 })
            .map(|bytes| bytes.iter().rev().fold(0, |n, &byte| n << 8 | byte as usize));
        if length.is_none_or(|length| length + 10 > file.len()) {
            refuse!("the file is truncated within its .npy header");
        }
        // The parser also multiplies the shape out, unchecked.
        let text = String::from_utf8_lossy(&file[10..10 + length.unwrap_or(0)]);
        let shape = text
            .split_once("shape")
            .and_then(|(_, rest)| rest.split_once('(')?.1.split_once(')'))
            .unwrap_or_default()
            .0;
        if shape
            .split(',')
            .filter_map(|side| side.trim().parse::<f64>().ok())
            .map(|side| side.max(1.0))
            .product::<f64>()
            > 1e18
        {
            refuse!("the header claims an impossible shape, ({shape})");
        }
        let mut bytes = file;
        let header = match NpyHeader::from_reader(&mut bytes) {
            Ok(header) => header,
            Err(error) => refuse!("the .npy header is invalid: {error}"),
        };
        let DType::Plain(dtype) = header.dtype() else {
            refuse!("a structured array is not a matrix; save plain numbers")
        };
        let (kind, size) = (dtype.type_char(), dtype.num_bytes().unwrap_or(0));
        let needed = header.shape().iter().fold(size as f64, |bytes, &side| bytes * side as f64);
        if needed > bytes.len() as f64 && kind != TypeChar::Object {
            refuse!(
                "the header claims a shape of {:?}, which needs {needed} bytes, but the file holds {}: it is truncated",
                header.shape(),
                bytes.len()
            );
        }
        let shape = header.shape().iter().map(|&side| side as usize).collect();
        let bytes = &bytes[..bytes.len().min(needed as usize)];
        Ok(Array { shape, by_rows: header.order() == Order::C, header, kind, size, bytes })
    }

    fn read<T: Deserialize, const N: usize>(&self, convert: fn(T) -> [f64; N]) -> Result<Vec<f64>> {
        require_memory(self.bytes.len() / self.size, N)?;
        let mut values = Vec::with_capacity(N * self.bytes.len() / self.size);
        let entries = NpyFile::with_header(self.header.clone(), self.bytes).data();
        for entry in entries.map_err(|error| Failure::Input(error.to_string()))? {
            values.extend(convert(entry?));
        }
        Ok(values)
    }

    /// Each entry as f64, which holds every index exactly.
    fn numbers(&self) -> Result<Vec<f64>> {
        match (self.kind, self.size) {
            (TypeChar::Float, 8) => self.read(|value: f64| [value]),
            (TypeChar::Float, 4) => self.read(|value: f32| [value.into()]),
            (TypeChar::Float, 2) => self.read(|value: half::f16| [value.into()]),
            (TypeChar::Int, 8) => self.read(|value: i64| [value as f64]),
            (TypeChar::Int, 4) => self.read(|value: i32| [value.into()]),
            (TypeChar::Int, 2) => self.read(|value: i16| [value.into()]),
            (TypeChar::Int, 1) => self.read(|value: i8| [value.into()]),
            (TypeChar::Uint, 8) => self.read(|value: u64| [value as f64]),
            (TypeChar::Uint, 4) => self.read(|value: u32| [value.into()]),
            (TypeChar::Uint, 2) => self.read(|value: u16| [value.into()]),
            (TypeChar::Uint, 1) => self.read(|value: u8| [value.into()]),
            (TypeChar::Bool, 1) => self.read(|value: bool| [value.into()]),
            (kind, size) => {
                refuse!(
                    "the array holds {kind:?} of {size} bytes; floats, integers and booleans are supported"
                )
            }
        }
    }

    fn sides(&self) -> Result<(usize, usize)> {
        match self.shape[..] {
            [rows] => Ok((rows, 1)),
            [rows, columns] => Ok((rows, columns)),
            _ => refuse!("the array has {} dimensions, but a matrix has 2", self.shape.len()),
        }
    }

    fn shaped<'a>(&self, values: impl Into<splitfit::Values<'a>>) -> Result<Matrix<'a>> {
        let (rows, columns) = self.sides()?;
        Ok(if self.by_rows {
            Matrix::row_major(rows, columns, values)
        } else {
            Matrix::column_major(rows, columns, values)
        }?)
    }

    /// The matrix in place, if its entries are this machine's floats.
    fn borrowed(&self) -> Option<Result<Matrix<'b>>> {
        let dtype = self.header.dtype();
        if dtype == f32::default_dtype() {
            Some(self.shaped(bytemuck::try_cast_slice::<u8, f32>(self.bytes).ok()?))
        } else if dtype == f64::default_dtype() {
            Some(self.shaped(bytemuck::try_cast_slice::<u8, f64>(self.bytes).ok()?))
        } else {
            None
        }
    }

    fn owned(&self) -> Result<Matrix<'static>> {
        self.shaped(self.numbers()?)
    }
}

pub fn map(source: &Source) -> Result<Mmap> {
    // SAFETY: the map is only read, and any bits are valid numbers. Like every reader that maps its input,
    // this relies on no other process truncating the file meanwhile.
    Ok(unsafe { Mmap::map(&source.file()?)? })
}

/// A copy of a mapped .npy file, or `None` if it can be used where it lies.
pub fn converted(map: &Mmap) -> Result<Option<Matrix<'static>>> {
    let array = Array::parse(map)?;
    match array.borrowed().transpose()? {
        Some(_) => Ok(None),
        None => array.owned().map(Some),
    }
}

pub fn view(map: &Mmap) -> Result<Matrix<'_>> {
    let array = Array::parse(map)?;
    array.borrowed().unwrap_or_else(|| array.owned())
}

/// An array of any shape, whose numbers lie row by row. A complex one has the real and the imaginary part of each entry in turn.
pub struct Numbers {
    pub shape: Vec<usize>,
    pub values: Vec<f64>,
    pub is_complex: bool,
}

/// `check` sees the shape before any number is read.
pub fn numbers(map: &Mmap, check: impl FnOnce(&[usize]) -> Result<()>) -> Result<Numbers> {
    let array = Array::parse(map)?;
    check(&array.shape)?;
    let is_complex = array.kind == TypeChar::Complex;
    let parts = if is_complex { 2 } else { 1 };
    let mut values = match (is_complex, array.size) {
        (true, 8) => array.read(|value: Complex<f32>| [value.re.into(), value.im.into()]),
        (true, 16) => array.read(|value: Complex<f64>| [value.re, value.im]),
        _ => array.numbers(),
    }?;
    if !array.by_rows {
        let stored = values.clone();
        for (mut rest, entry) in values.chunks_exact_mut(parts).enumerate() {
            let mut place = 0;
            for len in array.shape.iter().rev() {
                place = place * len + rest % len;
                rest /= len;
            }
            entry.copy_from_slice(&stored[parts * place..][..parts]);
        }
    }
    Ok(Numbers { shape: array.shape, values, is_complex })
}

pub fn open_npz(source: &Source) -> Result<Matrix<'static>> {
    let damaged =
        |error: zip::result::ZipError| Failure::Input(format!("the .npz archive is damaged: {error}"));
    let mut archive = zip::ZipArchive::new(source.file()?).map_err(damaged)?;
    let names: Vec<String> =
        archive.file_names().flatten().map(|name| name.trim_end_matches(".npy").into()).collect();
    let mut member = |name: &str| -> Result<Vec<u8>> {
        let (mut file, mut bytes) = (archive.by_name(&format!("{name}.npy")).map_err(damaged)?, Vec::new());
        require_memory(file.size() as usize / 8, 1)?;
        file.read_to_end(&mut bytes)?;
        Ok(bytes)
    };
    match &names[..] {
        [only] => return Array::parse(&member(only)?)?.owned(),
        _ if names.iter().any(|name| name == "format") => {}
        _ => refuse!(
            "the archive holds {}; one array, or a matrix from scipy.sparse.save_npz, is expected",
            names.join(", ")
        ),
    }
    let format: String = Array::parse(&member("format")?)?
        .bytes
        .iter()
        .filter(|&&byte| byte != 0)
        .map(|&byte| byte as char)
        .collect();
    let values: Vec<f64> = Array::parse(&member("data")?)?.numbers()?;
    let mut indices = |name: &str| -> Result<Vec<i64>> {
        Ok(Array::parse(&member(name)?)?.numbers()?.into_iter().map(|index| index as i64).collect())
    };
    let [rows, columns] = indices("shape")?[..] else { refuse!("the sparse array is not a matrix") };
    let (rows, columns) = (rows as usize, columns as usize);
    // An index beyond 32 bits stays out of range, and is refused as such.
    let narrow = |indices: Vec<i64>| {
        indices.iter().map(|&index| u32::try_from(index).unwrap_or(u32::MAX)).collect::<Vec<u32>>()
    };
    Ok(match format.as_str() {
        "csr" => Matrix::csr(rows, columns, indices("indptr")?, narrow(indices("indices")?), values)?,
        "csc" => Matrix::csc(rows, columns, indices("indptr")?, narrow(indices("indices")?), values)?,
        "coo" => {
            let both = if names.iter().any(|name| name == "coords") {
                indices("coords")?
            } else {
                [indices("row")?, indices("col")?].concat()
            };
            if both.len() != 2 * values.len() {
                refuse!("the sparse matrix has {} coordinates for {} values", both.len(), values.len());
            }
            let entry =
                |(k, &value): (usize, &f64)| (both[k] as usize, both[values.len() + k] as usize, value);
            Matrix::from_triplets(rows, columns, &values.iter().enumerate().map(entry).collect::<Vec<_>>())?
        }
        other => {
            refuse!("the sparse format \"{other}\" is not supported; save the matrix as CSR, CSC or COO")
        }
    })
}

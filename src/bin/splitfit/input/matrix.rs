//! A matrix file of any form.

use splitfit::Matrix;

use super::kind::Kind;
use super::memory::require_memory;
use super::source::Source;
use super::{libsvm, market, numpy};
use crate::failure::{Result, refuse};

/// A matrix, with whatever keeps its entries alive.
pub enum Stored {
    Owned(Matrix<'static>),
    Mapped(memmap2::Mmap),
}

impl Stored {
    pub fn matrix(&self) -> Result<Matrix<'_>> {
        match self {
            Stored::Owned(matrix) => Ok(matrix.clone()),
            Stored::Mapped(map) => numpy::view(map),
        }
    }

    /// A copy of some rows and columns, each listed in order. Rows may repeat. It is sparse if this is.
    pub fn select(&self, rows: &[usize], columns: &[usize]) -> Result<Stored> {
        let a = self.matrix()?;
        let firsts = Vec::from_iter((0..=a.rows()).map(|i| rows.partition_point(|&row| row < i)));
        let places = Vec::from_iter((0..a.columns()).map(|j| columns.binary_search(&j).ok()));
        let visit = |put: &mut dyn FnMut(usize, usize, f64)| {
            a.for_each(|i, j, value| {
                if let Some(place) = places[j] {
                    (firsts[i]..firsts[i + 1]).for_each(|row| put(row, place, value));
                }
            });
        };
        let (height, width) = (rows.len(), columns.len());
        let mut stored = 0;
        visit(&mut |_, _, _| stored += 1);
        if stored < height.saturating_mul(width) {
            require_memory(stored, 5)?;
            let mut entries = Vec::with_capacity(stored);
            visit(&mut |i, j, value| entries.push((i, j, value)));
            return Ok(Stored::Owned(Matrix::from_triplets(height, width, &entries)?));
        }
        require_memory(height, width)?;
        let mut values = vec![0.0; height * width];
        visit(&mut |i, j, value| values[i * width + j] += value);
        Ok(Stored::Owned(Matrix::row_major(height, width, values)?))
    }
}

/// A matrix, with the names of its columns if it has any.
pub struct Named {
    pub stored: Stored,
    pub names: Option<Vec<String>>,
}

/// The contents of a matrix file.
pub struct MatrixFile {
    pub stored: Stored,
    /// For LIBSVM: the responses, and the index of the first column.
    pub libsvm: Option<(Vec<f64>, u32)>,
}

/// `None` if the source is a table. `known` is passed on to the LIBSVM reader.
pub fn matrix_file(source: &Source, known: Option<(u32, usize)>) -> Result<Option<MatrixFile>> {
    let (stored, libsvm) = match Kind::of(source)? {
        Kind::Text | Kind::Workbook | Kind::Parquet | Kind::Arrow => return Ok(None),
        Kind::Npy => {
            let map = numpy::map(source)?;
            (numpy::converted(&map)?.map_or(Stored::Mapped(map), Stored::Owned), None)
        }
        Kind::Npz => (Stored::Owned(numpy::open_npz(source)?), None),
        Kind::Market => (Stored::Owned(market::open(source)?), None),
        Kind::Libsvm => libsvm::open(source, known)
            .map(|(matrix, responses, first)| (Stored::Owned(matrix), Some((responses, first))))?,
    };
    Ok(Some(MatrixFile { stored, libsvm }))
}

/// The entries of a matrix that has one column or one row.
pub fn flatten(matrix: &Matrix) -> Result<Vec<f64>> {
    match (matrix.rows(), matrix.columns()) {
        (_, 1) => Ok(matrix.multiply(&[1.0])?),
        (1, _) => Ok(matrix.clone().transposed().multiply(&[1.0])?),
        (rows, columns) => refuse!("a vector is expected, but this is {rows} x {columns}"),
    }
}

/// The entries of an image of this height and width, row by row; or else those of a vector.
pub fn flatten_image(matrix: &Matrix, sides: &[usize]) -> Result<Vec<f64>> {
    let (height, width) = (matrix.rows(), matrix.columns());
    if sides != [height, width] || height == 1 || width == 1 {
        return flatten(matrix);
    }
    let (rows, mut unit, mut pixels) = (matrix.clone().transposed(), vec![0.0; height], Vec::new());
    for row in 0..height {
        unit[row] = 1.0;
        pixels.extend(rows.multiply(&unit)?);
        unit[row] = 0.0;
    }
    Ok(pixels)
}

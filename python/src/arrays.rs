//! NumPy and SciPy arrays as splitfit's borrowed matrices.

use numpy::{Element, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;
use splitfit::{Indices, Matrix, Values};

use crate::runtime::python_error;

#[derive(FromPyObject)]
pub enum Floats<'py> {
    Single(PyReadonlyArray1<'py, f32>),
    Double(PyReadonlyArray1<'py, f64>),
}

#[derive(FromPyObject)]
pub enum Integers<'py> {
    Narrow(PyReadonlyArray1<'py, i32>),
    Wide(PyReadonlyArray1<'py, i64>),
}

/// A contiguous array in either order, or anything with the attributes of a SciPy CSR or CSC matrix.
#[derive(FromPyObject)]
pub enum Array<'py> {
    Single(PyReadonlyArray2<'py, f32>),
    Double(PyReadonlyArray2<'py, f64>),
    Sparse {
        format: String,
        shape: (usize, usize),
        indptr: Integers<'py>,
        indices: Integers<'py>,
        data: Floats<'py>,
    },
}

impl Integers<'_> {
    fn indices(&self) -> PyResult<Indices<'_>> {
        Ok(match self {
            Integers::Narrow(array) => array.as_slice()?.into(),
            Integers::Wide(array) => array.as_slice()?.into(),
        })
    }
}

fn dense<'a, T: Element>(array: &'a PyReadonlyArray2<T>) -> PyResult<Matrix<'a>>
where
    &'a [T]: Into<Values<'a>>,
{
    let (rows, columns, values) = (array.shape()[0], array.shape()[1], array.as_slice()?);
    if array.is_c_contiguous() {
        Matrix::row_major(rows, columns, values)
    } else {
        Matrix::column_major(rows, columns, values)
    }
    .map_err(python_error)
}

impl Array<'_> {
    pub fn matrix(&self) -> PyResult<Matrix<'_>> {
        match self {
            Array::Single(array) => dense(array),
            Array::Double(array) => dense(array),
            Array::Sparse { format, shape: (rows, columns), indptr, indices, data } => {
                let values: Values = match data {
                    Floats::Single(array) => array.as_slice()?.into(),
                    Floats::Double(array) => array.as_slice()?.into(),
                };
                let build = if format == "csr" { Matrix::csr } else { Matrix::csc };
                build(*rows, *columns, indptr.indices()?, indices.indices()?, values).map_err(python_error)
            }
        }
    }
}

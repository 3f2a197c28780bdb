//! Arrays that are either borrowed from the caller or shared, in any of the accepted number types.

use std::ops::Deref;
use std::sync::Arc;

use nalgebra::{DVector, DVectorView};

#[derive(Clone, Debug)]
pub(crate) enum Store<'a, T> {
    Borrowed(&'a [T]),
    Shared(Arc<Vec<T>>),
}

impl<T> Deref for Store<'_, T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        match self {
            Store::Borrowed(slice) => slice,
            Store::Shared(vector) => vector,
        }
    }
}

impl<T> From<Vec<T>> for Store<'_, T> {
    fn from(vector: Vec<T>) -> Self {
        Store::Shared(Arc::new(vector))
    }
}

/// A floating-point type that matrices are stored in.
pub(crate) trait Real: bytemuck::Pod + Default + Send + Sync {
    fn narrow(value: f64) -> Self;
    fn widen(self) -> f64;
}

impl Real for f32 {
    #[inline(always)]
    fn narrow(value: f64) -> f32 {
        value as f32
    }

    #[inline(always)]
    fn widen(self) -> f64 {
        self.into()
    }
}

impl Real for f64 {
    #[inline(always)]
    fn narrow(value: f64) -> f64 {
        value
    }

    #[inline(always)]
    fn widen(self) -> f64 {
        self
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Floats<'a> {
    Single(Store<'a, f32>),
    Double(Store<'a, f64>),
}

#[derive(Clone, Debug)]
pub(crate) enum Integers<'a> {
    Narrow(Store<'a, u32>),
    Wide(Store<'a, u64>),
}

/// Evaluates the body with `$slice` bound to the values, whichever type they have.
macro_rules! with_floats {
    ($floats:expr, $slice:ident => $body:expr) => {
        match $floats {
            $crate::matrix::store::Floats::Single(store) => {
                let $slice: &[f32] = store;
                $body
            }
            $crate::matrix::store::Floats::Double(store) => {
                let $slice: &[f64] = store;
                $body
            }
        }
    };
}

/// Evaluates the body with `$slice` bound to the indices, whichever type they have.
macro_rules! with_integers {
    ($integers:expr, $slice:ident => $body:expr) => {
        match $integers {
            $crate::matrix::store::Integers::Narrow(store) => {
                let $slice: &[u32] = store;
                $body
            }
            $crate::matrix::store::Integers::Wide(store) => {
                let $slice: &[u64] = store;
                $body
            }
        }
    };
}

pub(crate) use {with_floats, with_integers};

/// An integer type that sparse indices are stored in.
pub(crate) trait Index: Copy + Send + Sync {
    fn index(self) -> usize;
}

impl Index for u32 {
    #[inline(always)]
    fn index(self) -> usize {
        self as usize
    }
}

impl Index for u64 {
    #[inline(always)]
    fn index(self) -> usize {
        self as usize
    }
}

impl Integers<'_> {
    pub(crate) fn to_owned(&self) -> Integers<'static> {
        with_integers!(self, slice => Indices::from(slice.to_vec()).0)
    }

    pub(crate) fn len(&self) -> usize {
        with_integers!(self, slice => slice.len())
    }

    #[inline(always)]
    pub(crate) fn at(&self, position: usize) -> usize {
        with_integers!(self, slice => slice[position].index())
    }
}

/// Numbers in f32 or f64: a slice, array, `Vec` or nalgebra vector, borrowed or owned.
///
/// Functions take `impl Into<Values>`, so there is no need to name this type.
#[derive(Clone, Debug)]
pub struct Values<'a>(pub(crate) Floats<'a>);

/// The offsets or indices of a sparse matrix: a slice, array or `Vec` of `usize`, `u32`, `u64`, `i32` or `i64`.
///
/// Functions take `impl Into<Indices>`, so there is no need to name this type.
#[derive(Clone, Debug)]
pub struct Indices<'a>(pub(crate) Integers<'a>);

impl<'a> Values<'a> {
    pub(crate) fn len(&self) -> usize {
        with_floats!(&self.0, slice => slice.len())
    }

    pub(crate) fn into_f64(self) -> Store<'a, f64> {
        match self.0 {
            Floats::Single(store) => store.iter().map(|&value| f64::from(value)).collect::<Vec<_>>().into(),
            Floats::Double(store) => store,
        }
    }
}

// Signed indices are read as unsigned, which makes a negative one fail the range check.
macro_rules! conversions {
    ($wrapper:ident, $variant:path, $($number:ty),*) => {$(
        impl<'a> From<&'a [$number]> for $wrapper<'a> {
            fn from(slice: &'a [$number]) -> Self {
                $wrapper($variant(Store::Borrowed(bytemuck::cast_slice(slice))))
            }
        }

        impl<'a, const N: usize> From<&'a [$number; N]> for $wrapper<'a> {
            fn from(array: &'a [$number; N]) -> Self {
                array.as_slice().into()
            }
        }

        impl<'a> From<&'a Vec<$number>> for $wrapper<'a> {
            fn from(vector: &'a Vec<$number>) -> Self {
                vector.as_slice().into()
            }
        }

        impl From<Vec<$number>> for $wrapper<'_> {
            fn from(vector: Vec<$number>) -> Self {
                $wrapper($variant(bytemuck::cast_vec(vector).into()))
            }
        }
    )*};
}

conversions!(Values, Floats::Single, f32);
conversions!(Values, Floats::Double, f64);
conversions!(Indices, Integers::Narrow, u32, i32);
conversions!(Indices, Integers::Wide, u64, i64);
#[cfg(target_pointer_width = "64")]
conversions!(Indices, Integers::Wide, usize);
#[cfg(target_pointer_width = "32")]
conversions!(Indices, Integers::Narrow, usize);

impl<'a, T: nalgebra::Scalar> From<&'a DVector<T>> for Values<'a>
where
    &'a [T]: Into<Values<'a>>,
{
    fn from(vector: &'a DVector<T>) -> Self {
        vector.as_slice().into()
    }
}

impl<'a, T: nalgebra::Scalar> From<DVectorView<'a, T>> for Values<'a>
where
    &'a [T]: Into<Values<'a>>,
{
    fn from(view: DVectorView<'a, T>) -> Self {
        view.data.into_slice().into()
    }
}

//! A choice of rows or columns.

use std::ops::Range;

/// Some of the rows or columns of a matrix, in increasing order.
#[derive(Clone, Debug)]
pub(crate) enum Pick<'p> {
    Range(Range<usize>),
    List(&'p [usize]),
}

impl<'p> Pick<'p> {
    pub fn all(len: usize) -> Self {
        Pick::Range(0..len)
    }

    /// A list out of `len`, as a range if it leaves nothing out.
    pub fn among(list: &'p [usize], len: usize) -> Self {
        if list.len() == len { Pick::all(len) } else { Pick::List(list) }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        match self {
            Pick::Range(range) => range.len(),
            Pick::List(list) => list.len(),
        }
    }

    #[inline(always)]
    pub fn at(&self, k: usize) -> usize {
        match self {
            Pick::Range(range) => range.start + k,
            Pick::List(list) => list[k],
        }
    }

    pub fn gather<T: Copy>(&self, values: &[T]) -> Vec<T> {
        (0..self.len()).map(|k| values[self.at(k)]).collect()
    }

    /// Some of the picks, by their places.
    pub fn part(&self, places: Range<usize>) -> Self {
        match self {
            Pick::Range(range) => Pick::Range(range.start + places.start..range.start + places.end),
            Pick::List(list) => Pick::List(&list[places]),
        }
    }

    /// The picks below `end`.
    pub(super) fn below(&self, end: usize) -> Self {
        match self {
            Pick::Range(range) => Pick::Range(range.start.min(end)..range.end.min(end)),
            Pick::List(list) => Pick::List(&list[..list.partition_point(|&pick| pick < end)]),
        }
    }
}

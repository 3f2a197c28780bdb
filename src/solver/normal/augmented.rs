//! A banded system with very stiff rows, solved for x and for the rows' responses δ = W·K·x together:
//!
//! ```text
//! diagonal·x + Kᵀδ = rhs,    K·x − δ/W = 0
//! ```
//!
//! With weights near 1/ε², δ cannot be recovered from x: the rounding in K·x swamps it. Interleaving the two
//! kinds of unknown keeps this system banded, and LU with partial pivoting leaves only rounding in both equations.

use crate::matrix::vector::{add_scaled, largest, magnitude, norm, typical};

/// δ is measured in units that balance it against x, by at most this factor.
const LARGEST_UNIT: f64 = 1e10;
/// The widest half-band that is worth it: several rows starting at each column would widen it without bound.
const WIDEST: usize = 12;

/// A row of K: its first column, its entries from there, and its weight.
pub(super) type Row<'r> = (usize, &'r [f64], f64);

pub(super) struct Augmented {
    /// Where each entry of x, and each row's δ, lies among the unknowns; and what that δ is multiplied by.
    columns: Vec<usize>,
    rows: Vec<(usize, f64)>,
    unit: f64,
    half: usize,
    /// Column by column, from 2·half above the diagonal to half below it.
    band: Vec<f64>,
    swaps: Vec<u8>,
}

impl Augmented {
    /// The rows must be in order of their first column.
    pub fn new<'r>(diagonal: &[f64], rows: impl Iterator<Item = Row<'r>> + Clone) -> Option<Self> {
        let (n, mut columns, mut places, mut half) = (diagonal.len(), Vec::new(), Vec::new(), 1);
        for (first, entries, _) in rows.clone() {
            // A row goes after the middle one of its columns.
            columns
                .extend((columns.len()..n.min(first + entries.len().div_ceil(2))).map(|j| j + places.len()));
            places.push((columns.len() + places.len(), 0.0));
        }
        columns.extend((columns.len()..n).map(|j| j + places.len()));
        for ((first, entries, _), (place, _)) in rows.clone().zip(&places) {
            half = columns[first..n.min(first + entries.len())]
                .iter()
                .fold(half, |half, column| half.max(column.abs_diff(*place)));
        }
        if half > WIDEST {
            return None;
        }
        let usual = typical(n, |j| magnitude(diagonal[j])).unwrap_or(1.0);
        let stiffest = largest(rows.clone().map(|(_, entries, weight)| weight * norm(entries).powi(2)));
        let unit = usual * (stiffest / usual).sqrt().clamp(1.0, LARGEST_UNIT);

        let size = n + places.len();
        let (mut band, at) =
            (vec![0.0; (size + 2 * half) * (3 * half + 1)], |i: usize, j: usize| j * 3 * half + 2 * half + i);
        columns.iter().zip(diagonal).for_each(|(&place, entry)| band[at(place, place)] = entry / unit);
        for ((first, entries, weight), (place, factor)) in rows.zip(&mut places) {
            let length = norm(entries);
            *factor = unit / length;
            band[at(*place, *place)] = -(unit / (weight * length * length)).min(1e100);
            for (&column, entry) in columns[first..].iter().zip(entries) {
                (band[at(*place, column)], band[at(column, *place)]) = (entry / length, entry / length);
            }
        }
        let swaps = eliminate(&mut band, size, half);
        Some(Augmented { columns, rows: places, unit, half, band, swaps })
    }

    /// Replaces the right-hand side by x, and returns δ for each row.
    pub fn solve(&self, x: &mut [f64]) -> Vec<f64> {
        let (half, size) = (self.half, self.swaps.len());
        // The unknowns are padded at both ends, so that no column runs off them.
        let mut u = vec![0.0; size + 3 * half];
        self.columns.iter().zip(&*x).for_each(|(&place, rhs)| u[2 * half + place] = rhs / self.unit);
        let columns = self.band.chunks(3 * half + 1).take(size).enumerate();
        for ((j, column), &swap) in columns.clone().zip(&self.swaps) {
            let j = j + 2 * half;
            u.swap(j, j + usize::from(swap));
            let value = u[j];
            add_scaled(&mut u[j + 1..], -value, &column[2 * half + 1..]);
        }
        for (j, column) in columns.rev() {
            let value = if column[2 * half] == 0.0 { 0.0 } else { u[j + 2 * half] / column[2 * half] };
            u[j + 2 * half] = value;
            add_scaled(&mut u[j..], -value, &column[..2 * half]);
        }
        self.columns.iter().zip(x).for_each(|(&place, x)| *x = u[2 * half + place]);
        self.rows.iter().map(|&(place, factor)| factor * u[2 * half + place]).collect()
    }
}

/// LU in place. Returns, for each column, how far below the diagonal its pivot was.
fn eliminate(band: &mut [f64], size: usize, half: usize) -> Vec<u8> {
    let height = 3 * half + 1;
    let step = |j: usize| {
        let (column, later) = band[j * height..][..(2 * half + 1) * height].split_at_mut(height);
        let column = &mut column[2 * half..];
        let swap = (1..=half).fold(0, |best, i| if column[i].abs() > column[best].abs() { i } else { best });
        column.swap(0, swap);
        let (pivot, multipliers) = (column[0], &mut column[1..]);
        multipliers.iter_mut().filter(|_| pivot != 0.0).for_each(|entry| *entry /= pivot);
        for (k, other) in later.chunks_mut(height).enumerate() {
            let other = &mut other[2 * half - 1 - k..];
            other.swap(0, swap);
            let head = other[0];
            if head != 0.0 {
                add_scaled(&mut other[1..], -head, multipliers);
            }
        }
        swap as u8
    };
    (0..size).map(step).collect()
}

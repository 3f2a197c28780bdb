//! Daubechies' wavelets with periodic ends, as a sparse matrix along each axis at each level.

use super::direction::Direction;
use super::lines::share_lines;
use super::scalar::Scalar;
use crate::matrix::Compressed;

/// The scaling filters with 1 to 4 vanishing moments (Daubechies, 1988).
const FILTERS: [&[f64]; 4] = [
    &[std::f64::consts::FRAC_1_SQRT_2; 2],
    &[0.48296291314453416, 0.8365163037378079, 0.2241438680420134, -0.12940952255126037],
    &[
        0.33267055295008263,
        0.8068915093110925,
        0.45987750211849154,
        -0.13501102001025458,
        -0.08544127388202666,
        0.03522629188570953,
    ],
    &[
        0.2303778133088965,
        0.7148465705529157,
        0.6308807679298589,
        -0.027983769416859854,
        -0.18703481171909309,
        0.030841381835560764,
        0.0328830116668852,
        -0.010597401785069032,
    ],
];

pub(super) fn scaling_filter(name: &str) -> Option<&'static [f64]> {
    let moments = match name {
        "haar" | "db1" => 1,
        "db2" => 2,
        "db3" => 3,
        "db4" => 4,
        _ => return None,
    };
    Some(FILTERS[moments - 1])
}

/// A square matrix along one axis of an array, within a box at its origin. The rest of the array stays as it is.
pub(crate) struct AlongAxis {
    /// Of the array and of the box, with leading ones for the axes that it lacks.
    pub shape: [usize; 3],
    pub extent: [usize; 3],
    pub axis: usize,
    /// For the forward product and for the adjoint.
    matrices: [Compressed<f64>; 2],
    pub is_orthogonal: bool,
}

pub(crate) fn in_three_axes(shape: &[usize]) -> [usize; 3] {
    let mut all = [1; 3];
    all[3 - shape.len()..].copy_from_slice(shape);
    all
}

impl AlongAxis {
    pub fn matrix(&self, direction: Direction) -> &Compressed<f64> {
        &self.matrices[usize::from(direction == Direction::Adjoint)]
    }

    pub(super) fn apply<T: Scalar>(&self, direction: Direction, plane: &[T], out: &mut [T]) {
        let matrix = self.matrix(direction);
        let [_, height, width] = self.shape;
        let [deep, high, wide] = self.extent;
        share_lines(out, width, |first, rows| {
            for (number, row) in (first..).zip(rows.chunks_exact_mut(width)) {
                let own = &plane[number * width..][..width];
                row.copy_from_slice(own);
                let place = [number / height, number % height];
                if place[0] >= deep || place[1] >= high {
                    continue;
                }
                if self.axis == 2 {
                    for (i, value) in row[..wide].iter_mut().enumerate() {
                        *value =
                            matrix.row(i).fold(T::zero(), |sum, (j, entry)| sum + T::narrow(entry) * own[j]);
                    }
                    continue;
                }
                let rows_apart = if self.axis == 0 { height } else { 1 };
                let first_row = number - place[self.axis] * rows_apart;
                row[..wide].fill(T::zero());
                for (j, entry) in matrix.row(place[self.axis]) {
                    let source = &plane[(first_row + j * rows_apart) * width..];
                    for (value, &other) in row[..wide].iter_mut().zip(source) {
                        *value += T::narrow(entry) * other;
                    }
                }
            }
        });
    }
}

/// One level on `len` entries, whose last is repeated if they are odd. The details go to the end of `extent` entries.
fn one_level(filter: &[f64], len: usize, extent: usize) -> Compressed<f64> {
    let half = len.div_ceil(2);
    let period = 2 * half;
    let taps = filter.len();
    let entries = |put: &mut dyn FnMut(usize, usize, f64)| {
        for k in 0..half {
            for tap in 0..taps {
                let column = ((2 * k + tap + 1 + taps * period - taps / 2) % period).min(len - 1);
                let sign = if tap % 2 == 0 { 1.0 } else { -1.0 };
                put(k, column, filter[tap]);
                put(extent - half + k, column, sign * filter[taps - 1 - tap]);
            }
        }
    };
    Compressed::scatter(extent, extent, entries).canonical()
}

/// The most levels at which the filter is no longer than every side.
pub(super) fn most_levels(filter: &[f64], shape: &[usize]) -> usize {
    let shortest = shape.iter().min().expect("an image has an axis");
    (shortest / (filter.len() - 1)).max(1).ilog2() as usize
}

/// The shape of the coefficients, and the steps that make them of an image which has been padded to that.
pub(super) fn transform(filter: &[f64], shape: &[usize], levels: usize) -> (Vec<usize>, Vec<AlongAxis>) {
    let len_at = |len: usize, level: usize| len.div_ceil(1 << level);
    // That of the coefficients from this level on.
    let extent_at = |level: usize| -> Vec<usize> {
        let details = |len: usize| (level + 1..=levels).map(|finer| len_at(len, finer)).sum::<usize>();
        shape.iter().map(|&len| len_at(len, levels) + details(len)).collect()
    };
    let whole = extent_at(0);
    let mut steps = Vec::new();
    for level in 0..levels {
        let extent = extent_at(level);
        for (axis, &len) in shape.iter().enumerate() {
            let matrix = one_level(filter, len_at(len, level), extent[axis]);
            let transposed = matrix.transposed();
            steps.push(AlongAxis {
                shape: in_three_axes(&whole),
                extent: in_three_axes(&extent),
                axis: axis + 3 - shape.len(),
                matrices: [matrix, transposed],
                is_orthogonal: len.is_multiple_of(1 << levels),
            });
        }
    }
    (whole, steps)
}

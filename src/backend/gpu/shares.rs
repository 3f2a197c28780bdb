//! How a matrix's rows are divided among devices.

use std::ops::Range;

use super::partition::{RowBytes, SPARSE_ENTRY_BYTES, SPARSE_LINE_BYTES};
use crate::matrix::Scaled;

/// The share of a device's memory that its rows may take. The rest is for vectors and for the Gram kernel.
const FILL: f64 = 0.9;

/// What a device can take on.
#[derive(Clone, Copy)]
pub(super) struct Capacity {
    pub speed: f64,
    /// In bytes.
    pub memory: f64,
}

/// The bytes for each device, in proportion to its speed as far as its memory allows. Streaming is far slower than any
/// device, so what fits nowhere is spread by memory.
fn portions(total: f64, devices: &[Capacity]) -> Vec<f64> {
    let room = |device: &Capacity| FILL * device.memory;
    let all: f64 = devices.iter().map(room).sum();
    if all <= total {
        let share = |device| if all > 0.0 { room(device) / all } else { (devices.len() as f64).recip() };
        return devices.iter().map(|device| total * share(device)).collect();
    }
    // Those that would be full soonest come first, and the others take up what they leave.
    let mut order: Vec<usize> = (0..devices.len()).collect();
    order.sort_by(|&i, &j| {
        (room(&devices[i]) / devices[i].speed).total_cmp(&(room(&devices[j]) / devices[j].speed))
    });
    let mut portions = vec![0.0; devices.len()];
    let mut left = total;
    for (place, &k) in order.iter().enumerate() {
        let speed: f64 = order[place..].iter().map(|&other| devices[other].speed).sum();
        portions[k] = room(&devices[k]).min(left * devices[k].speed / speed);
        left -= portions[k];
    }
    portions
}

/// A range of rows for each device, in order. Some may be empty.
pub(super) fn divide(matrix: &Scaled, lanes: usize, devices: &[Capacity]) -> Vec<Range<usize>> {
    let m = matrix.rows();
    let is_sparse = matrix.is_sparse();
    let mut sparse_before = vec![0];
    if is_sparse {
        let mut bytes = 0;
        for length in matrix.row_lengths() {
            bytes += SPARSE_ENTRY_BYTES * length + SPARSE_LINE_BYTES;
            sparse_before.push(bytes);
        }
    }
    let dense_row = 16 * matrix.columns().div_ceil(4);
    let vectors = RowBytes::new(lanes, false).total();
    let bytes_before = |row: usize| {
        let entries = if is_sparse { sparse_before[row] } else { dense_row * row };
        (entries + vectors * row) as f64
    };

    let mut shares = Vec::new();
    let mut start = 0;
    let mut given = 0.0;
    for (k, portion) in portions(bytes_before(m), devices).into_iter().enumerate() {
        given += portion;
        let is_last = k + 1 == devices.len();
        let end = if is_last { m } else { (start..m).find(|&row| bytes_before(row) >= given).unwrap_or(m) };
        shares.push(start..end);
        start = end;
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::Matrix;

    #[test]
    fn shares_follow_speed_until_memory_is_full() {
        let matrix = Scaled::plain(Matrix::row_major(1000, 25, vec![1.0f32; 25_000]).unwrap());
        let rows = |devices: [(f64, f64); 2]| {
            // A row takes 112 bytes, and its vectors 28.
            let devices = devices.map(|(speed, rows)| Capacity { speed, memory: rows * 140.0 / FILL });
            let shares = divide(&matrix, 1, &devices);
            assert_eq!((shares[0].start, shares[0].end, shares[1].end), (0, shares[1].start, 1000));
            shares[0].len()
        };
        assert_eq!(rows([(3.0, 1e6), (1.0, 1e6)]), 750);
        assert_eq!(rows([(3.0, 399.5), (1.0, 1e6)]), 400);
        assert_eq!(rows([(1.0, 1e6), (9.0, 100.5)]), 900);
        assert!(rows([(9.0, 100.0), (1.0, 300.0)]).abs_diff(250) <= 1);
    }

    #[test]
    fn sparse_rows_are_shared_by_their_entries() {
        let entries: Vec<_> =
            (0..100).flat_map(|i| (0..if i < 20 { 400 } else { 1 }).map(move |j| (i, j, 1.0))).collect();
        let matrix = Scaled::plain(Matrix::from_triplets(100, 400, &entries).unwrap());
        assert_eq!(divide(&matrix, 1, &[Capacity { speed: 1.0, memory: 1e9 }; 2]), [0..11, 11..100]);
    }
}

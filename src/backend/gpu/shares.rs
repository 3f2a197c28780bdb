//! How a matrix's rows are divided among devices.

use std::ops::Range;

use super::rows::row_bytes;
use crate::matrix::Scaled;

/// The share of a device's memory that its rows may take. The rest is for vectors and for the Gram kernel.
const FILL: f64 = 0.9;

#[derive(Clone, Copy)]
pub(super) struct Member {
    pub speed: f64,
    /// In bytes.
    pub memory: f64,
}

/// The bytes for each member, in proportion to its speed as far as its memory allows. Streaming is far slower than any
/// device, so what fits nowhere is spread by memory.
fn portions(total: f64, members: &[Member]) -> Vec<f64> {
    let room = |member: &Member| FILL * member.memory;
    let all: f64 = members.iter().map(room).sum();
    if all <= total {
        let share = |member| if all > 0.0 { room(member) / all } else { (members.len() as f64).recip() };
        return members.iter().map(|member| total * share(member)).collect();
    }
    // Those that would be full soonest come first, and the others take up what they leave.
    let mut order: Vec<usize> = (0..members.len()).collect();
    order.sort_by(|&i, &j| {
        (room(&members[i]) / members[i].speed).total_cmp(&(room(&members[j]) / members[j].speed))
    });
    let (mut portions, mut left) = (vec![0.0; members.len()], total);
    for (place, &k) in order.iter().enumerate() {
        let speed: f64 = order[place..].iter().map(|&other| members[other].speed).sum();
        portions[k] = room(&members[k]).min(left * members[k].speed / speed);
        left -= portions[k];
    }
    portions
}

/// A range of rows for each member, in order. Some may be empty.
pub(super) fn divide(matrix: &Scaled, lanes: usize, members: &[Member]) -> Vec<Range<usize>> {
    let (m, vectors) = (matrix.rows(), row_bytes(lanes, false).iter().sum::<usize>() + 4 * lanes);
    let mut before = vec![0];
    if matrix.is_sparse() {
        matrix
            .row_lengths()
            .iter()
            .for_each(|length| before.push(before[before.len() - 1] + 18 * length + 24));
    }
    let bytes_before = |row: usize| {
        before.get(row).copied().unwrap_or(16 * matrix.columns().div_ceil(4) * row) + vectors * row
    };
    let (mut start, mut sum) = (0, 0.0);
    let share = |(k, portion): (usize, f64)| {
        sum += portion;
        let end =
            (start..m).find(|&row| k + 1 < members.len() && bytes_before(row) as f64 >= sum).unwrap_or(m);
        std::mem::replace(&mut start, end)..end
    };
    portions(bytes_before(m) as f64, members).into_iter().enumerate().map(share).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::Matrix;

    #[test]
    fn shares_follow_speed_until_memory_is_full() {
        let matrix = Scaled::plain(Matrix::row_major(1000, 25, vec![1.0f32; 25_000]).unwrap());
        let rows = |members: [(f64, f64); 2]| {
            // A row takes 112 bytes, and its vectors 28.
            let members = members.map(|(speed, rows)| Member { speed, memory: rows * 140.0 / FILL });
            let shares = divide(&matrix, 1, &members);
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
        assert_eq!(divide(&matrix, 1, &[Member { speed: 1.0, memory: 1e9 }; 2]), [0..11, 11..100]);
    }
}

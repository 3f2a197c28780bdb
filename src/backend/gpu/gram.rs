//! The Gram matrix on the device, by shaders/gram.wgsl.

use faer::Mat;
use wgpu::Buffer;

use super::link::Link;
use super::pack::{row_bytes, within};
use super::plan::{MAX_GROUPS, Plan, width};
use super::ring::CHUNK;
use super::shader::{STRIP_VECS, Shader};
use super::tiles::Tiled;
use crate::error::Result;
use crate::host::ranges;
use crate::matrix::mirror;

/// The side of the square that a workgroup computes.
const SIDE: usize = 64;
const SQUARE_BYTES: usize = 4 * SIDE * SIDE;
/// Rows that a workgroup takes in one dispatch. This bounds both its time and the length of an f32 sum.
const SLAB_ROWS: usize = 2048;
/// A slab of fewer rows than this would cost more to read back and add up than a busy device takes to compute it: 16 KB
/// for each 17 MFLOP. A short matrix then fills only part of the device, but for no longer than one such slab takes.
const THINNEST_SLAB: usize = 2048;
/// Rows that each slab waits for while they arrive, so that adding to its output is a small part of its traffic.
const ARRIVING_ROWS: usize = 128;

/// Whether the pieces that stay on the device are there yet.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Resident {
    Filled,
    /// They are filled on the way: the device works on some rows while the host packs the next.
    Empty,
}

/// Whether the kernel suits: it needs whole rows in one buffer, and most of a square would be wasted on a few columns.
pub(super) fn suits(plan: &Plan) -> bool {
    matches!(&plan.segments[..], [only] if only.len() >= SIDE / 2) && plan.limit >= SQUARE_BYTES
}

pub(super) async fn gram(
    matrix: &Tiled<'_>,
    resident: Resident,
    slot: &Buffer,
    plan: &Plan,
    link: &mut Link,
) -> Result<Mat<f64>> {
    let columns = &plan.segments[0];
    let (m, n) = (matrix.tiles.iter().map(|tile| tile[0].rows.len()).sum::<usize>(), columns.len());
    let squares: Vec<[u32; 2]> =
        (0..n.div_ceil(SIDE) as u32).flat_map(|i| (0..=i).map(move |j| [i, j])).collect();
    let outputs = (plan.limit / SQUARE_BYTES).min(plan.grid(usize::MAX)[0]);
    let slabs = (m / THINNEST_SLAB).min(MAX_GROUPS.min(outputs) / squares.len()).max(1);
    let together = (outputs / slabs).min(squares.len());

    let (list, result) = (link.storage_with(&squares)?, link.storage(together * slabs * SQUARE_BYTES)?);
    let mut gram = Mat::zeros(n, n);
    for batch in ranges(squares.len(), together) {
        link.clear(&result, None)?;
        // No dispatch moves more than may pass between two looks at the watch.
        let most = (SLAB_ROWS * MAX_GROUPS).min((link.pace / (8 * SIDE) as u64) as usize);
        let window = slabs * (most / (batch.len() * slabs)).clamp(SIDE / 4, SLAB_ROWS);
        for tile in &matrix.tiles {
            let (piece, buffer) = (&tile[0], tile[0].buffer.as_ref().unwrap_or(slot));
            let arriving = piece.buffer.is_none() || (resident == Resident::Empty && batch.start == 0);
            let chunk = (CHUNK / row_bytes(columns)).max(1);
            let stretch =
                if arriving { (slabs * ARRIVING_ROWS).next_multiple_of(chunk) } else { piece.rows.len() };
            for stretch in ranges(piece.rows.len(), stretch) {
                if arriving {
                    matrix.load_rows(piece, stretch.clone(), buffer, link).await?;
                }
                for rows in within(stretch, window) {
                    let shape = [
                        ("first_row", rows.start),
                        ("end_row", rows.end),
                        ("width", width(columns)),
                        ("first_square", batch.start),
                    ];
                    let shader = Shader::new("gram", 1, STRIP_VECS);
                    let mut dispatch =
                        link.bind(shader, &shape, &[buffer, &list, &result], [batch.len(), slabs])?;
                    dispatch.traffic = 8 * SIDE * rows.len() * batch.len();
                    link.dispatch(&dispatch)?;
                    if !link.proceeds().await? {
                        return Ok(Mat::new());
                    }
                }
            }
        }
        let sums = link.read(&result, batch.len() * slabs * SIDE * SIDE).await?;
        for (k, sums) in sums.chunks(SIDE * SIDE).enumerate() {
            let [top, left] = squares[batch.start + k / slabs].map(|strip| strip as usize * SIDE);
            for (i, row) in (top..n).zip(sums.chunks(SIDE)) {
                (left..=i).zip(row).for_each(|(j, &sum)| gram[(i, j)] += f64::from(sum));
            }
        }
    }
    link.release(result);
    mirror(&mut gram);
    Ok(gram)
}

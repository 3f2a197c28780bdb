//! The Gram matrix on the device, by shaders/gram.wgsl.

use std::ops::Range;

use faer::Mat;
use wgpu::Buffer;

use super::link::Link;
use super::pack::{row_bytes, within};
use super::partition::{GROUP, MAX_GROUPS, Partition, width};
use super::shader::{STRIP_VECS, Shader};
use super::tiles::Tiled;
use crate::backend::PickedRow;
use crate::error::Result;
use crate::host::ranges;
use crate::matrix::mirror;

/// The side of the square that a workgroup computes.
pub(super) const SIDE: usize = 64;
const SQUARE_BYTES: usize = 4 * SIDE * SIDE;
/// Rows that a workgroup takes in one dispatch. This bounds both its time and the length of an f32 sum.
const SLAB_ROWS: usize = 2048;
/// A slab of fewer rows than this would cost more to read back and add up than a busy device takes to compute it: 16 KB
/// for each 17 MFLOP. A short matrix then fills only part of the device, but for no longer than one such slab takes.
const THINNEST_SLAB: usize = 2048;
/// Rows that each slab waits for while they arrive, so that adding to its output is a small part of its traffic.
const ARRIVING_ROWS: usize = 128;
/// The device adds up so many slabs in f32, which costs less than their own rounding. The host adds those sums in f64.
const FOLDED_SLABS: usize = 16;

/// Whether the pieces that stay on the device are there yet.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Resident {
    Filled,
    /// They are filled on the way: the device works on some rows while the host packs the next.
    Empty,
}

/// Whether the kernel suits: it needs whole rows in one buffer, and most of a square would be wasted on a few columns.
pub(super) fn suits(partition: &Partition) -> bool {
    matches!(&partition.segments[..], [only] if only.len() >= SIDE / 2) && partition.limit >= SQUARE_BYTES
}

fn squares_shader() -> Shader {
    Shader::new("gram", 1, STRIP_VECS)
}

fn fold_shader() -> Shader {
    Shader::new("gram_fold", 1, 1)
}

/// Those that [`gram`] uses.
pub(super) fn shaders() -> impl Iterator<Item = Shader> {
    [squares_shader(), fold_shader()].into_iter()
}

/// How the lower triangle is cut into squares, and the rows into slabs.
pub(super) struct Cut {
    columns: Range<usize>,
    pub squares: Vec<[u32; 2]>,
    slabs: usize,
    /// Squares whose slabs fit one buffer.
    together: usize,
    /// Slabs that the device adds up.
    folded: usize,
}

impl Cut {
    pub fn new(rows: usize, partition: &Partition) -> Self {
        let columns = partition.segments[0].clone();
        let squares: Vec<[u32; 2]> =
            (0..columns.len().div_ceil(SIDE) as u32).flat_map(|i| (0..=i).map(move |j| [i, j])).collect();
        let outputs = (partition.limit / SQUARE_BYTES).min(partition.grid(usize::MAX)[0]);
        let slabs = (rows / THINNEST_SLAB).min(MAX_GROUPS.min(outputs) / squares.len()).max(1);
        Cut { together: (outputs / slabs).min(squares.len()), columns, squares, slabs, folded: FOLDED_SLABS }
    }

    /// The device adds up all the slabs, which loses a little more than it must, and reads back the least.
    pub fn folded_whole(self) -> Self {
        Cut { folded: self.slabs, ..self }
    }

    fn bytes(&self) -> usize {
        self.together * self.slabs * SQUARE_BYTES
    }

    /// Rows that are put in place before the kernel takes them.
    fn stretch(&self, partition: &Partition) -> usize {
        (self.slabs * ARRIVING_ROWS)
            .next_multiple_of((partition.grain.chunk / row_bytes(&self.columns)).max(1))
    }
}

/// A Gram matrix that is being summed, one batch of squares after another.
pub(super) struct GramBatches {
    cut: Cut,
    list: Buffer,
    result: Buffer,
    gram: Mat<f64>,
}

impl GramBatches {
    pub fn new(cut: Cut, link: &mut Link) -> Result<Self> {
        let list = link.storage_with(&cut.squares)?;
        let result = link.storage(cut.bytes())?;
        let n = cut.columns.len();
        Ok(GramBatches { cut, list, result, gram: Mat::zeros(n, n) })
    }

    pub fn batches(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        ranges(self.cut.squares.len(), self.cut.together)
    }

    /// Adds some rows of a buffer to a batch's squares. Says whether work may go on.
    pub async fn add(
        &self,
        batch: &Range<usize>,
        buffer: &Buffer,
        rows: Range<usize>,
        link: &mut Link,
    ) -> Result<bool> {
        let Cut { ref columns, slabs, .. } = self.cut;
        // No dispatch moves more than may pass between two looks at the watch.
        let most = (SLAB_ROWS * MAX_GROUPS).min((link.partition.grain.lap / (8 * SIDE) as u64) as usize);
        let slab_rows = (most / (batch.len() * slabs)).clamp(SIDE / 4, SLAB_ROWS);
        for rows in within(rows, slabs * slab_rows) {
            let shape = [
                ("first_row", rows.start),
                ("end_row", rows.end),
                ("width", width(columns)),
                ("first_square", batch.start),
            ];
            let bound = [buffer, &self.list, &self.result];
            let mut dispatch = link.bind(squares_shader(), &shape, &bound, [batch.len(), slabs])?;
            dispatch.traffic = 8 * SIDE * rows.len() * batch.len();
            link.dispatch(&dispatch)?;
            if !link.proceeds().await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Moves a batch's squares to the host, which leaves the device ready for the next.
    pub async fn collect(
        &mut self,
        batch: &Range<usize>,
        partition: &Partition,
        link: &mut Link,
    ) -> Result<()> {
        let Cut { squares, slabs, folded, .. } = &self.cut;
        let n = self.gram.nrows();
        // In vec4s: one slab of the batch, all of them, and those that are left after folding.
        let slab = batch.len() * SQUARE_BYTES / 16;
        let count = slabs * slab;
        let kept = slabs.div_ceil(*folded) * slab;
        if kept < count {
            let shape = [("kept", kept), ("count", count)];
            let grid = partition.grid(kept.div_ceil(GROUP));
            let fold = link.bind(fold_shader(), &shape, &[&self.result], grid)?;
            link.dispatch(&fold)?;
        }
        let sums = link.read(&self.result, 4 * kept).await?;
        for (sums, square) in sums.chunks(SIDE * SIDE).zip(squares[batch.clone()].iter().cycle()) {
            let [top, left] = square.map(|strip| strip as usize * SIDE);
            for (i, row) in (top..n).zip(sums.chunks(SIDE)) {
                for (j, &sum) in (left..=i).zip(row) {
                    self.gram[(i, j)] += f64::from(sum);
                }
            }
        }
        if batch.end < squares.len() { link.clear(&self.result, None) } else { Ok(()) }
    }

    pub fn finish(mut self, link: &mut Link) -> Mat<f64> {
        link.release(self.result);
        mirror(&mut self.gram);
        self.gram
    }
}

/// Of all rows. It is empty after a stop.
pub(super) async fn gram(
    matrix: &Tiled<'_>,
    resident: Resident,
    slot: &Buffer,
    partition: &Partition,
    link: &mut Link,
) -> Result<Mat<f64>> {
    let all_rows = matrix.tiles.iter().map(|tile| tile[0].rows.len()).sum();
    let mut sums = GramBatches::new(Cut::new(all_rows, partition), link)?;
    for batch in sums.batches() {
        for tile in &matrix.tiles {
            let piece = &tile[0];
            let buffer = piece.buffer.as_ref().unwrap_or(slot);
            let is_streamed = piece.buffer.is_none();
            let arriving = is_streamed || (resident == Resident::Empty && batch.start == 0);
            let stretch = if arriving { sums.cut.stretch(partition) } else { piece.rows.len() };
            for rows in ranges(piece.rows.len(), stretch) {
                if arriving {
                    matrix.load_rows(piece, rows.clone(), buffer, link).await?;
                }
                if !sums.add(&batch, buffer, rows, link).await? {
                    return Ok(Mat::new());
                }
            }
        }
        sums.collect(&batch, partition, link).await?;
    }
    Ok(sums.finish(link))
}

/// Of the picked rows among those that the matrix has, if all of it is on the device and there is room to copy some.
pub(super) async fn picked_gram(
    matrix: &Tiled<'_>,
    picks: &[PickedRow],
    partition: &Partition,
    link: &mut Link,
) -> Result<Option<Mat<f64>>> {
    if !suits(partition) {
        return Ok(None);
    }
    let held = matrix.held();
    let is_dense = matrix.source.as_ref().is_some_and(|source| !source.is_sparse());
    if held.is_empty() || !is_dense {
        return Ok(None);
    }
    let own = |rows: &Range<usize>| {
        let [first, end] = [rows.start, rows.end].map(|cut| picks.partition_point(|&(row, _)| row < cut));
        &picks[first..end]
    };
    let count: usize = held.iter().map(|tile| own(&tile.rows).len()).sum();
    let cut = Cut::new(count, partition);
    let row_bytes = row_bytes(&cut.columns);
    let width = width(&cut.columns);
    let stretch = cut.stretch(partition).min(partition.limit / row_bytes).min(count).max(1);
    if cut.bytes() + stretch * (row_bytes + 8) > partition.spare {
        return Ok(None);
    }
    let list = link.storage(8 * stretch)?;
    let picked = link.storage(row_bytes * stretch)?;
    let mut sums = GramBatches::new(cut, link)?;
    for batch in sums.batches() {
        for tile in &held {
            for picks in own(&tile.rows).chunks(stretch) {
                let words = |&(row, factor): &PickedRow| [(row - tile.rows.start) as u32, factor.to_bits()];
                link.write_long(&list, &Vec::from_iter(picks.iter().map(words))).await?;
                let shape = [("rows", picks.len()), ("width", width)];
                let grid = partition.grid((picks.len() * width).div_ceil(GROUP));
                let mut pick =
                    link.bind(Shader::new("pick_rows", 1, 1), &shape, &[&tile.buffer, &list, &picked], grid)?;
                pick.traffic = 2 * row_bytes * picks.len();
                link.dispatch(&pick)?;
                if !sums.add(&batch, &picked, 0..picks.len(), link).await? {
                    return Ok(Some(Mat::new()));
                }
            }
        }
        sums.collect(&batch, partition, link).await?;
    }
    link.release(list);
    link.release(picked);
    Ok(Some(sums.finish(link)))
}

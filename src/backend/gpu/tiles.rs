//! Matrices cut into buffers. A *tile* is a range of rows, and a *piece* is a tile's part in one segment of
//! the columns. A piece that has no room on the device is sent again whenever it is needed.

use std::ops::Range;

use wgpu::Buffer;

use super::context::fault;
use super::link::{Address, Link};
use super::pack::{pack, pack_columns, row_bytes, within};
use super::partition::{Partition, width};
use super::shader::Shader;
use super::sparse::{self, ProductStages};
use crate::backend::Rule;
use crate::error::Result;
use crate::host::{self, ranges};
use crate::matrix::Scaled;

/// Rows times lanes in a tile with norms, whose workgroups each loop over many of them.
const NORM_ROWS: usize = 1 << 21;
/// A piece that lies by columns is turned on the device if it has so many bytes; a smaller one is not worth a dispatch.
const TURNED_BYTES: usize = 1 << 20;
/// Its chunks must also have so many rows, or their columns would be too short to copy quickly.
const TURNED_ROWS: usize = 64;
/// The rows of a workgroup in shaders/turn.wgsl.
const PATCH_ROWS: usize = 32;
/// The vec4s in each of them.
const PATCH_WIDTH: usize = 8;

/// Which piece of which of an engine's matrices. A block's matrix has the block's number.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct PieceId {
    pub matrix: usize,
    pub tile: usize,
    pub segment: usize,
}

pub(super) struct Piece {
    pub rows: Range<usize>,
    pub segment: usize,
    pub columns: Range<usize>,
    /// `None` if the piece is dense.
    pub stages: Option<ProductStages>,
    /// A sparse piece is laid out for so many.
    lanes: usize,
    pub bytes: usize,
    /// `None` if the piece is streamed.
    pub buffer: Option<Buffer>,
    /// The words of a streamed sparse piece, if the host has the memory to keep them.
    pub encoded: Option<Vec<u32>>,
}

pub(super) struct Tiled<'a> {
    /// `None` for the inverse, until there is one.
    pub source: Option<Scaled<'a>>,
    pub tiles: Vec<Vec<Piece>>,
}

/// A tile that is on the device, with whole rows in one buffer.
pub(super) struct Held {
    pub rows: Range<usize>,
    pub buffer: Buffer,
    bytes: usize,
    /// `None` if the tile is dense.
    stages: Option<ProductStages>,
    /// A sparse tile serves only as many as it is laid out for.
    lanes: usize,
}

impl Held {
    fn serves(&self, rows: &Range<usize>, lanes: usize) -> bool {
        self.rows == *rows && (self.stages.is_none() || self.lanes == lanes)
    }
}

fn dense_tile_rows(partition: &Partition) -> usize {
    partition.limit / (16 * width(&partition.segments[0]))
}

/// For each row of a sparse matrix, and for its end: an upper bound on the words that the rows before it take in a piece.
fn words_before(matrix: &Scaled, segment_len: usize) -> Vec<usize> {
    let mut before = vec![0];
    let mut words = 0;
    for length in matrix.row_lengths() {
        words += sparse::row_words(length.min(segment_len));
        before.push(words);
    }
    before
}

/// Where a tile that has room for these rows must end, so as to cut no norm.
fn end_between_norms(offsets: &[usize], room: Range<usize>, partition: &Partition) -> Result<usize> {
    let offsets_up_to = |row: usize| offsets.partition_point(|&offset| offset <= row);
    let first_end = offsets[offsets_up_to(room.start)];
    if first_end > room.end {
        let rows = first_end - room.start;
        return Err(fault(format!(
            "a norm over {rows} rows does not fit buffers of {} bytes",
            partition.limit
        )));
    }
    let end = room.end.min(room.start + NORM_ROWS / partition.lanes);
    Ok(offsets[offsets_up_to(end) - 1].max(first_end))
}

/// The tiles of some rows of a block: as large as a buffer allows, and never cutting a norm.
pub(super) fn cut_block(
    matrix: &Scaled,
    rows: Range<usize>,
    rule: &Rule,
    partition: &Partition,
) -> Result<Vec<Range<usize>>> {
    let segment_len = partition.segments[0].len();
    // A tile's terms must fit a buffer too.
    let mut most_rows = partition.limit / (16 * partition.lanes);
    let mut words = Vec::new();
    if matrix.is_sparse() {
        words = words_before(matrix, segment_len);
    } else {
        most_rows = most_rows.min(dense_tile_rows(partition));
    }
    let capacity = partition.limit / 4 - sparse::fixed_words(segment_len);
    let mut tiles = Vec::new();
    let mut start = rows.start;
    while start < rows.end {
        let mut end = rows.end.min(start + most_rows);
        if matrix.is_sparse() {
            end = end.min(words.partition_point(|&before| before <= words[start] + capacity) - 1);
        }
        if let Rule::Norm { offsets, .. } = rule {
            end = end_between_norms(offsets, start..end, partition)?;
        }
        tiles.push(start..end);
        start = end;
    }
    Ok(tiles)
}

/// The tiles of a square matrix, each within one segment since its product is a vector over columns.
///
/// `None` stands for the dense inverse, which comes later.
pub(super) fn cut_square(matrix: Option<&Scaled>, partition: &Partition) -> Result<Vec<Range<usize>>> {
    let n = partition.columns();
    let segment = partition.segments[0].len();
    let tiles = match matrix {
        Some(matrix) => cut_block(matrix, 0..matrix.rows(), &Rule::Clamp, partition)?,
        None => ranges(n, dense_tile_rows(partition)).collect(),
    };
    let mut cuts: Vec<usize> = tiles.iter().map(|tile| tile.end).chain((0..n).step_by(segment)).collect();
    cuts.sort_unstable();
    cuts.dedup();
    Ok(cuts.windows(2).map(|ends| ends[0]..ends[1]).collect())
}

fn encode_sparse(
    source: &Scaled,
    rows: &Range<usize>,
    columns: &Range<usize>,
    lanes: usize,
) -> (Vec<u32>, ProductStages) {
    let matrix = source.compress(rows.clone(), columns.clone(), true);
    let mut words = Vec::new();
    let backward = sparse::encode(matrix.transposed(), lanes, &mut words);
    let forward = sparse::encode(matrix, lanes, &mut words);
    (words, ProductStages { forward, backward })
}

fn turn_shader() -> Shader {
    Shader::new("turn", 1, 1)
}

/// Those that the upload of a matrix may use.
pub(super) fn shaders(matrix: &Scaled) -> Option<Shader> {
    let is_turned =
        !matrix.is_sparse() && matrix.lies_by_columns() && 4 * matrix.operator.entries() >= TURNED_BYTES;
    is_turned.then(turn_shader)
}

impl<'a> Tiled<'a> {
    /// Makes a buffer for each piece while there is room, unless one that is `held` will serve. Sparse pieces are filled;
    /// dense ones await [`fill`](Self::fill), or [`copy_from`](Self::copy_from) the held tiles.
    pub async fn new(
        source: Option<Scaled<'a>>,
        cuts: &[Range<usize>],
        held: &[Held],
        partition: &mut Partition,
        link: &mut Link,
    ) -> Result<Self> {
        let sparse = source.as_ref().filter(|source| source.is_sparse());
        let mut host_room = sparse.map_or(0, |source| host::spare_memory(sparse::most_bytes(source)));
        let mut tiles = Vec::new();
        for rows in cuts {
            let mut pieces = Vec::new();
            for (segment, columns) in partition.segments.clone().into_iter().enumerate() {
                let same = held.iter().find(|tile| tile.serves(rows, partition.lanes));
                let (words, stages) = match (same, sparse) {
                    (Some(tile), _) => (None, tile.stages.clone()),
                    (None, Some(source)) => {
                        let (words, stages) = encode_sparse(source, rows, &columns, partition.lanes);
                        (Some(words), Some(stages))
                    }
                    (None, None) => (None, None),
                };
                let bytes = match (same, &words) {
                    (Some(tile), _) => tile.bytes,
                    (None, Some(words)) => 4 * words.len(),
                    (None, None) => 16 * rows.len() * width(&columns),
                };
                let is_resident = partition.claim(bytes);
                let buffer = match same {
                    _ if !is_resident => None,
                    Some(tile) => Some(link.adopt(&tile.buffer)),
                    None => Some(link.storage(bytes)?),
                };
                let mut encoded = None;
                match (&buffer, words) {
                    (Some(buffer), Some(words)) => link.write_long(buffer, &words).await?,
                    (None, Some(words)) if bytes <= host_room => {
                        host_room -= bytes;
                        encoded = Some(words);
                    }
                    _ => {}
                }
                let lanes = partition.lanes;
                pieces.push(Piece {
                    rows: rows.clone(),
                    segment,
                    columns,
                    stages,
                    lanes,
                    bytes,
                    buffer,
                    encoded,
                });
            }
            tiles.push(pieces);
        }
        Ok(Tiled { source, tiles })
    }

    pub fn pieces(&self) -> impl Iterator<Item = &Piece> {
        self.tiles.iter().flatten()
    }

    /// Sends the dense pieces that stay on the device.
    pub async fn fill(&self, link: &mut Link) -> Result<()> {
        for piece in self.pieces() {
            if let (Some(buffer), None) = (&piece.buffer, &piece.stages) {
                self.load(piece, buffer, link).await?;
            }
        }
        Ok(())
    }

    /// The tiles, if every one is held; and otherwise none.
    pub fn held(&self) -> Vec<Held> {
        let held = |tile: &Vec<Piece>| match &tile[..] {
            [Piece { rows, stages, lanes, bytes, buffer: Some(buffer), .. }] => Some(Held {
                rows: rows.clone(),
                buffer: buffer.clone(),
                bytes: *bytes,
                stages: stages.clone(),
                lanes: *lanes,
            }),
            _ => None,
        };
        self.tiles.iter().map(held).collect::<Option<_>>().unwrap_or_default()
    }

    /// Fills dense tiles that are all held from those that were cut otherwise, without the host.
    pub fn copy_from(&self, earlier: &[Held], link: &mut Link) -> Result<()> {
        for to in self.held().into_iter().filter(|tile| tile.stages.is_none()) {
            let row_bytes = row_bytes(&self.tiles[0][0].columns);
            for from in earlier.iter().filter(|from| from.rows != to.rows) {
                let rows = from.rows.start.max(to.rows.start)..from.rows.end.min(to.rows.end);
                if !rows.is_empty() {
                    let offset_in = |tile: &Held| (rows.start - tile.rows.start) * row_bytes;
                    let source = Address { buffer: &from.buffer, at: offset_in(from) };
                    let destination = Address { buffer: &to.buffer, at: offset_in(&to) };
                    link.copy(source, destination, rows.len() * row_bytes)?;
                }
            }
        }
        Ok(())
    }

    /// Sends a whole piece to a buffer: its own, or the slot.
    pub async fn load(&self, piece: &Piece, buffer: &Buffer, link: &mut Link) -> Result<()> {
        match (&piece.encoded, &self.source) {
            (Some(words), _) => link.write_long(buffer, words).await,
            (None, Some(source)) if piece.stages.is_some() => {
                let (words, _) = encode_sparse(source, &piece.rows, &piece.columns, piece.lanes);
                link.write_long(buffer, &words).await
            }
            _ => self.load_rows(piece, 0..piece.rows.len(), buffer, link).await,
        }
    }

    /// Sends some rows of a dense piece, which are counted from its first.
    pub async fn load_rows(
        &self,
        piece: &Piece,
        rows: Range<usize>,
        buffer: &Buffer,
        link: &mut Link,
    ) -> Result<()> {
        let Some(source) = &self.source else { return Ok(()) };
        let row_bytes = row_bytes(&piece.columns);
        let chunk_rows = link.partition.grain.chunk / row_bytes;
        let is_turned = source.lies_by_columns() && piece.bytes >= TURNED_BYTES && chunk_rows >= TURNED_ROWS;
        let landing = if is_turned { link.landing()? } else { None };
        for chunk in within(rows, chunk_rows) {
            if link.watch.look().is_err() {
                break;
            }
            let bytes = chunk.len() * row_bytes;
            let rows = piece.rows.start + chunk.start..piece.rows.start + chunk.end;
            let Some(landing) = &landing else {
                let at = chunk.start * row_bytes;
                link.send(buffer, at, bytes, |out| pack(source, rows, &piece.columns, out)).await?;
                continue;
            };
            let m = chunk.len();
            let n = piece.columns.len();
            let width = width(&piece.columns);
            link.send(landing, 0, 4 * m * n, |out| pack_columns(source, rows, &piece.columns, out)).await?;
            let shape = [("first_row", chunk.start), ("rows", m), ("columns", n), ("width", width)];
            let grid = link.partition.grid(m.div_ceil(PATCH_ROWS) * width.div_ceil(PATCH_WIDTH));
            let mut turn = link.bind(turn_shader(), &shape, &[landing, buffer], grid)?;
            turn.traffic = 2 * bytes;
            link.dispatch(&turn)?;
        }
        Ok(())
    }

    /// The bytes that a buffer needs to take any of the streamed pieces.
    pub fn slot_bytes(&self) -> usize {
        let streamed = self.pieces().filter(|piece| piece.buffer.is_none());
        streamed.map(|piece| piece.bytes).max().unwrap_or(0)
    }

    /// The most parts of sparse rows that one stage of a product leaves for the next.
    pub fn most_parts(&self) -> usize {
        let sparse = self.pieces().filter_map(|piece| piece.stages.as_ref());
        let stages = sparse.flat_map(|stages| stages.forward.iter().chain(&stages.backward));
        stages.map(|stage| stage.parts).max().unwrap_or(0)
    }
}

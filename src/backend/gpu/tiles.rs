//! Matrices cut into buffers. A *tile* is a range of rows, and a *piece* is a tile's part in one segment of
//! the columns. A piece that has no room on the device is sent again whenever it is needed.

use std::ops::Range;

use wgpu::Buffer;

use super::context::fault;
use super::link::Link;
use super::pack::{pack, pack_columns, row_bytes, within};
use super::plan::{Plan, width};
use super::shader::Shader;
use super::sparse::{self, Stage};
use crate::backend::Rule;
use crate::error::Result;
use crate::host::{self, ranges};
use crate::matrix::Scaled;

/// Rows times lanes in a tile with norms, whose workgroups each loop over many of them.
const NORM_ROWS: usize = 1 << 21;
/// A piece of so many bytes that lies by columns is turned on the device, if its chunks have columns of this length.
const TURNED_BYTES: usize = 1 << 20;
const TURNED_ROWS: usize = 64;
/// The rows and the vec4s of a workgroup in shaders/turn.wgsl.
const TURNED_PATCH: [usize; 2] = [32, 8];

pub(super) struct Piece {
    pub rows: Range<usize>,
    pub segment: usize,
    pub columns: Range<usize>,
    /// The stages of Kx and of Kᵀc, if the piece is sparse.
    pub stages: Option<[Vec<Stage>; 2]>,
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

/// A dense tile that is on the device, with whole rows in one buffer.
pub(super) struct Held {
    pub rows: Range<usize>,
    pub buffer: Buffer,
}

fn dense_tile_rows(plan: &Plan) -> usize {
    plan.limit / (16 * width(&plan.segments[0]))
}

/// The tiles of some rows of a block: as large as a buffer allows, and never cutting a norm.
pub(super) fn cut_block(
    matrix: &Scaled,
    rows: Range<usize>,
    rule: &Rule,
    plan: &Plan,
) -> Result<Vec<Range<usize>>> {
    let (m, mut most) = (rows.end, plan.limit / (16 * plan.lanes));
    let mut words = Vec::new();
    if matrix.is_sparse() {
        let cost = |length: &usize| sparse::row_words(*length.min(&plan.segments[0].len()));
        words.push(0);
        matrix.row_lengths().iter().for_each(|length| words.push(words[words.len() - 1] + cost(length)));
    } else {
        most = most.min(dense_tile_rows(plan));
    }
    let capacity = plan.limit / 4 - sparse::fixed_words(plan.segments[0].len());
    let (mut tiles, mut start) = (Vec::new(), rows.start);
    while start < m {
        let mut end = m.min(start + most);
        if matrix.is_sparse() {
            end = end.min(words.partition_point(|&before| before <= words[start] + capacity) - 1);
        }
        if let Rule::Norm { offsets, .. } = rule {
            let boundary = |row: usize| offsets.partition_point(|&offset| offset <= row);
            let next = offsets[boundary(start)];
            if next > end {
                let rows = next - start;
                return Err(fault(format!(
                    "a norm over {rows} rows does not fit buffers of {} bytes",
                    plan.limit
                )));
            }
            end = offsets[boundary(end.min(start + NORM_ROWS / plan.lanes)) - 1].max(next);
        }
        tiles.push(start..end);
        start = end;
    }
    Ok(tiles)
}

/// The tiles of a square matrix, each within one segment since its product is a vector over columns.
///
/// `None` stands for the dense inverse, which comes later.
pub(super) fn cut_square(matrix: Option<&Scaled>, plan: &Plan) -> Result<Vec<Range<usize>>> {
    let (n, segment) = (plan.columns(), plan.segments[0].len());
    let tiles = match matrix {
        Some(matrix) => cut_block(matrix, 0..matrix.rows(), &Rule::Clamp, plan)?,
        None => ranges(n, dense_tile_rows(plan)).collect(),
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
) -> (Vec<u32>, [Vec<Stage>; 2]) {
    let (matrix, mut words) = (source.compress(rows.clone(), columns.clone(), true), Vec::new());
    let stages = [matrix.transposed(), matrix].map(|matrix| sparse::encode(matrix, lanes, &mut words));
    let [backward, forward] = stages;
    (words, [forward, backward])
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
    /// Makes a buffer for each piece while there is room. Sparse pieces are filled; dense ones await
    /// [`fill`](Self::fill), or [`copy_from`](Self::copy_from) if an earlier engine has `held` the same matrix.
    pub async fn new(
        source: Option<Scaled<'a>>,
        cuts: &[Range<usize>],
        held: &[Held],
        plan: &mut Plan,
        link: &mut Link,
    ) -> Result<Self> {
        let sparse = source.as_ref().filter(|source| source.is_sparse());
        let mut host_room = sparse.map_or(0, |source| host::spare_memory(sparse::most_bytes(source)));
        let mut tiles = Vec::new();
        for rows in cuts {
            let mut pieces = Vec::new();
            for (segment, columns) in plan.segments.clone().into_iter().enumerate() {
                let (words, stages) =
                    sparse.map(|source| encode_sparse(source, rows, &columns, plan.lanes)).unzip();
                let bytes = words.as_ref().map_or(16 * rows.len() * width(&columns), |words| 4 * words.len());
                let same = held.iter().find(|tile| tile.rows == *rows);
                let make =
                    || if let Some(tile) = same { Ok(link.adopt(&tile.buffer)) } else { link.storage(bytes) };
                let buffer = plan.claim(bytes).then(make).transpose()?;
                let mut encoded = None;
                match (&buffer, words) {
                    (Some(buffer), Some(words)) => link.write_long(buffer, &words).await?,
                    (None, Some(words)) if bytes <= host_room => {
                        host_room -= bytes;
                        encoded = Some(words);
                    }
                    _ => {}
                }
                let lanes = plan.lanes;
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

    /// Sends the dense pieces that stay on the device.
    pub async fn fill(&self, link: &mut Link) -> Result<()> {
        for piece in self.tiles.iter().flatten() {
            if let (Some(buffer), None) = (&piece.buffer, &piece.stages) {
                self.load(piece, buffer, link).await?;
            }
        }
        Ok(())
    }

    /// The tiles, if every one is held.
    pub fn held(&self) -> Option<Vec<Held>> {
        let held = |tile: &Vec<Piece>| match &tile[..] {
            [Piece { rows, stages: None, buffer: Some(buffer), .. }] => {
                Some(Held { rows: rows.clone(), buffer: buffer.clone() })
            }
            _ => None,
        };
        self.tiles.iter().map(held).collect()
    }

    /// Fills tiles that are all held from those of an earlier engine, without the host.
    pub fn copy_from(&self, earlier: &[Held], link: &mut Link) -> Result<()> {
        for to in self.held().into_iter().flatten() {
            let row_bytes = row_bytes(&self.tiles[0][0].columns);
            for from in earlier.iter().filter(|from| from.rows != to.rows) {
                let rows = from.rows.start.max(to.rows.start)..from.rows.end.min(to.rows.end);
                if !rows.is_empty() {
                    let [from, to] =
                        [from, &to].map(|tile| (&tile.buffer, (rows.start - tile.rows.start) * row_bytes));
                    link.copy(from, to, rows.len() * row_bytes)?;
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
        let (first, row_bytes) = (piece.rows.start, row_bytes(&piece.columns));
        let chunk_rows = link.plan.grain.chunk / row_bytes;
        let is_turned = source.lies_by_columns() && piece.bytes >= TURNED_BYTES && chunk_rows >= TURNED_ROWS;
        let landing = if is_turned { link.landing()? } else { None };
        for chunk in within(rows, chunk_rows) {
            if link.watch.look().is_err() {
                break;
            }
            let (at, bytes) = (chunk.start * row_bytes, chunk.len() * row_bytes);
            let rows = first + chunk.start..first + chunk.end;
            let Some(landing) = &landing else {
                link.send(buffer, at, bytes, |out| pack(source, rows, &piece.columns, out)).await?;
                continue;
            };
            let (m, n, width) = (chunk.len(), piece.columns.len(), width(&piece.columns));
            link.send(landing, 0, 4 * m * n, |out| pack_columns(source, rows, &piece.columns, out)).await?;
            let shape = [("first_row", chunk.start), ("rows", m), ("columns", n), ("width", width)];
            let grid = link.plan.grid(m.div_ceil(TURNED_PATCH[0]) * width.div_ceil(TURNED_PATCH[1]));
            let mut turn = link.bind(turn_shader(), &shape, &[landing, buffer], grid)?;
            turn.traffic = 2 * bytes;
            link.dispatch(&turn)?;
        }
        Ok(())
    }

    /// The bytes that a buffer needs to take any of the streamed pieces.
    pub fn slot_bytes(&self) -> usize {
        self.tiles
            .iter()
            .flatten()
            .filter(|piece| piece.buffer.is_none())
            .map(|piece| piece.bytes)
            .max()
            .unwrap_or(0)
    }
}

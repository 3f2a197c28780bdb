//! An iteration as a list of dispatches, bound once. Each launcher is named after its kernel.

mod cg;
mod lanes;
mod norms;

use wgpu::Buffer;

use super::buffers::{Buffers, Vector};
use super::dispatch::Dispatch;
use super::link::Link;
use super::partition::{GROUP, MAX_GROUPS, Partition, Seat, Strides, is_many, width};
use super::rows::RowVectors;
use super::shader::{Shader, most_vecs};
use super::sparse::Stage;
use super::tiles::{Piece, PieceId};
use crate::backend::{Norm, Rule};
use crate::error::Result;

/// [`Rule::Clamp`], as shaders/shared/prox.wgsl numbers it.
const CLAMP: usize = 0;
/// The same for [`Rule::Shrink`].
const SHRINK: usize = 1;
/// `NORMAL` in shaders/shared/prox.wgsl.
const NORMAL: usize = 2;
/// `LIKELIHOOD` in shaders/shared/likelihood.wgsl.
const LIKELIHOOD: usize = 3;
/// Vec4s that a thread of a product takes from its row, if the device can spare the threads: its sum then costs little.
const PRODUCT_VECS: usize = 16;
/// So many vec4s make a full cache line.
const LINE_VECS: usize = 8;
/// However many strips of columns share a transposed product, each may cut its rows into so many slabs.
const LEAST_SLABS: usize = 32;

#[derive(Clone)]
pub(super) enum Op {
    Run(Dispatch),
    /// Sends a streamed piece to the slot.
    Load(PieceId),
    /// Sends a tile's spilled row vectors to the device.
    LoadRows {
        block: usize,
        tile: usize,
    },
    /// Fetches their states back.
    StoreRows {
        block: usize,
        tile: usize,
    },
    /// In a [team](super::team): the helpers start on their rows, for the gradient or else for a `normal` product.
    Share {
        normal: bool,
    },
    /// Their sums arrive.
    Collect {
        normal: bool,
    },
}

impl Op {
    pub fn dispatch(&self) -> Option<&Dispatch> {
        if let Op::Run(dispatch) = self { Some(dispatch) } else { None }
    }
}

pub(super) struct Program {
    /// The prox and the dual update, which leave the blocks' share of the gradient in the partial sums.
    pub row_pass: Vec<Op>,
    /// Completes the gradient, and applies the inverse if there is one.
    pub x_update: Vec<Op>,
    /// Steps of conjugate gradients: the first, the second, and then the odd and the even ones.
    pub cg_steps: Vec<Vec<Op>>,
    pub tally: Vec<Op>,
    /// A helper's share of −Mx, in place of those steps.
    pub normal_pass: Vec<Op>,
}

/// The kernel that turns a block's products into its weights in the gradient.
#[derive(Clone, Copy)]
enum RowKernel<'r> {
    /// Each row answers alone, by the rule that has this number in the shaders.
    Scalar(usize),
    Norm {
        offsets: &'r [usize],
        kind: Norm,
    },
}

impl<'r> RowKernel<'r> {
    fn of(rule: &'r Rule) -> Self {
        match rule {
            Rule::Clamp => RowKernel::Scalar(CLAMP),
            Rule::Shrink => RowKernel::Scalar(SHRINK),
            Rule::Likelihood(likelihood) => RowKernel::Scalar(LIKELIHOOD + *likelihood as usize),
            Rule::Norm { offsets, kind } => RowKernel::Norm { offsets, kind: *kind },
        }
    }
}

/// What a sparse matrix multiplies.
#[derive(Clone, Copy)]
struct Operand<'o> {
    buffer: &'o Buffer,
    strides: Strides,
}

/// Where a product goes: to `buffer[at + row·strides.row + lane·strides.lane]`.
struct Destination<'t> {
    buffer: &'t Buffer,
    at: usize,
    strides: Strides,
    add: bool,
}

#[derive(Clone, Copy)]
enum Factor {
    One,
    MinusOne,
    Gain,
}

struct Builder<'b, 'a> {
    buffers: &'b Buffers<'a>,
    partition: &'b Partition,
    link: &'b mut Link,
    ops: Vec<Op>,
}

impl Program {
    pub fn new(buffers: &Buffers, partition: &Partition, link: &mut Link) -> Result<Self> {
        let mut builder = Builder { buffers, partition, link, ops: Vec::new() };
        builder.sum_blocks(&buffers.x, false)?;
        let row_pass = builder.take_ops();
        builder.gather(&buffers.x, &buffers.gradient, true)?;
        if let Some(inverse) = buffers.inverse {
            builder.square(inverse, Factor::Gain, &buffers.gradient, &buffers.x)?;
        }
        let x_update = builder.take_ops();

        let mut cg_steps = Vec::new();
        let mut normal_pass = Vec::new();
        if let Seat::Helper(_) = partition.seat {
            if !is_many(partition.lanes) {
                builder.sum_blocks(&buffers.x, true)?;
                normal_pass = builder.take_ops();
            }
        } else if buffers.inverse.is_none() {
            cg_steps = builder.cg_steps()?;
        }
        let shape = [("blocks", buffers.rules.len()), ("slots", partition.residual_slots)];
        builder.run("tally", 1, &shape, &[&buffers.residuals, &buffers.status], [1, 1])?;
        Ok(Program { row_pass, x_update, cg_steps, tally: builder.ops, normal_pass })
    }

    pub fn shaders(&self) -> impl Iterator<Item = Shader> {
        let ops = self.iteration(self.cg_steps.len()).chain(&self.normal_pass);
        ops.filter_map(Op::dispatch).map(|dispatch| dispatch.shader)
    }

    /// What a helper runs. It has no inverse, so its x-update only adds up its share.
    pub fn share(&self, normal: bool) -> impl Iterator<Item = &Op> {
        let pass = if normal { &self.normal_pass } else { &self.row_pass };
        let tally = if normal { &[] } else { &self.tally[..] };
        pass.iter().chain(&self.x_update).chain(tally)
    }

    pub fn iteration(&self, cg_steps: usize) -> impl Iterator<Item = &Op> {
        let steps = (0..cg_steps).filter_map(|step| self.cg_steps.get(step.min(2 + step % 2)));
        self.row_pass.iter().chain(&self.x_update).chain(steps.flatten()).chain(&self.tally)
    }
}

/// How the fused kernel shares out a row.
#[derive(Clone, Copy)]
pub(super) struct SweepTeam {
    /// For each thread.
    pub vecs: usize,
    pub threads: usize,
}

/// The team that leaves the fewest threads idle. There is none for a row that is too long for a workgroup.
pub(super) fn sweep_team(width: usize, lanes: usize) -> Option<SweepTeam> {
    let teams = (1..=most_vecs(lanes)).map(|vecs| SweepTeam { vecs, threads: width.div_ceil(vecs) });
    let idle_eighths = |team: &SweepTeam| {
        let capacity = team.vecs * GROUP;
        let used = GROUP / team.threads * width;
        8 * (capacity - used) / capacity
    };
    // Idleness is compared coarsely. Two vec4s keep the most loads in flight: one is too few, and three cost occupancy.
    teams.filter(|team| team.threads <= GROUP).min_by_key(|team| (idle_eighths(team), team.vecs != 2))
}

impl<'b> Builder<'b, '_> {
    /// Ends a part of the program.
    fn take_ops(&mut self) -> Vec<Op> {
        std::mem::take(&mut self.ops)
    }

    fn run(
        &mut self,
        name: &'static str,
        vecs: usize,
        shape: &[(&str, usize)],
        bound: &[&Buffer],
        grid: [usize; 2],
    ) -> Result<()> {
        let shader = Shader::new(name, self.partition.lanes, vecs);
        let dispatch = self.link.bind(shader, shape, bound, grid)?;
        self.ops.push(Op::Run(dispatch));
        Ok(())
    }

    /// Adds to the last dispatch's traffic what the sizes of its buffers do not show, so that submissions stay short.
    fn charge(&mut self, bytes: usize) {
        if let Some(Op::Run(dispatch)) = self.ops.last_mut() {
            dispatch.traffic += bytes;
        }
    }

    /// A piece with the buffer that will hold it, after loading it if it is streamed.
    fn piece(&mut self, id: PieceId) -> (&'b Piece, &'b Buffer) {
        let piece = &self.buffers.matrices[id.matrix].tiles[id.tile][id.segment];
        if piece.buffer.is_none() {
            self.ops.push(Op::Load(id));
        }
        (piece, piece.buffer.as_ref().unwrap_or(&self.buffers.slot))
    }

    /// Adds the blocks' share of the gradient at x to the partial sums; or, if `normal`, their share of −Mx.
    fn sum_blocks(&mut self, x: &Vector, normal: bool) -> Result<()> {
        let leads = matches!(self.partition.seat, Seat::Lead(_));
        if leads {
            self.ops.push(Op::Share { normal });
        }
        for (block, tiles) in self.buffers.rows.iter().enumerate() {
            for (tile, rows) in tiles.iter().enumerate() {
                let spilled = rows.spilled.is_some() && !normal;
                if spilled {
                    self.ops.push(Op::LoadRows { block, tile });
                }
                self.tile(block, tile, x, normal)?;
                if spilled {
                    self.ops.push(Op::StoreRows { block, tile });
                }
            }
        }
        if leads {
            self.ops.push(Op::Collect { normal });
        }
        Ok(())
    }

    /// A tile's share of the same: Kx, the rows' answers c, and Kᵀc, in as few kernels as the tile allows.
    fn tile(&mut self, block: usize, tile: usize, x: &Vector, normal: bool) -> Result<()> {
        let buffers = self.buffers;
        let lanes = self.partition.lanes;
        let pieces = &buffers.matrices[block].tiles[tile];
        let id = |segment| PieceId { matrix: block, tile, segment };
        let kernel = if normal { RowKernel::Scalar(NORMAL) } else { RowKernel::of(&buffers.rules[block]) };

        // Kernels can be fused where one piece has whole dense rows, and each row answers alone.
        if let [Piece { stages: None, columns, .. }] = &pieces[..]
            && let RowKernel::Scalar(rule) = kernel
        {
            if is_many(lanes) {
                self.lanes_answer(id(0), rule, &x[0])?;
                return self.transposed(id(0));
            }
            if let Some(team) = sweep_team(width(columns), lanes) {
                return self.sweep(id(0), team, rule, &x[0]);
            }
        }

        for (segment, x) in x.iter().enumerate() {
            let strides = Strides::interleaved(lanes);
            let target = Destination { buffer: &buffers.products, at: 0, strides, add: segment > 0 };
            self.product(id(segment), Factor::One, x, target)?;
        }
        let rows = &buffers.rows[block][tile];
        match kernel {
            RowKernel::Scalar(rule) if is_many(lanes) => self.lanes_rows(block, rows, rule)?,
            RowKernel::Scalar(rule) => self.scalar_rows(block, rows, rule)?,
            RowKernel::Norm { offsets, kind } => self.norm_rows(block, rows, offsets, kind)?,
        }
        // Backwards, so that a streamed tile starts with the piece that is already in the slot.
        for segment in (0..pieces.len()).rev() {
            self.transposed(id(segment))?;
        }
        Ok(())
    }

    /// out += factor·Kx for a square matrix. A sparse one takes no gain.
    fn square(&mut self, matrix: usize, factor: Factor, x: &Vector, out: &Vector) -> Result<()> {
        let segments = &self.partition.segments;
        for (tile, pieces) in self.buffers.matrices[matrix].tiles.iter().enumerate() {
            // The tile's rows are columns of one segment of the result.
            let first = pieces[0].rows.start;
            let home = first / segments[0].len();
            let strides = self.partition.strides(&segments[home]);
            let at = (first - segments[home].start) * strides.row;
            for (segment, x) in x.iter().enumerate() {
                let target = Destination { buffer: &out[home], at, strides, add: true };
                self.product(PieceId { matrix, tile, segment }, factor, x, target)?;
            }
        }
        Ok(())
    }

    fn sweep(&mut self, id: PieceId, team: SweepTeam, rule: usize, x: &Buffer) -> Result<()> {
        let buffers = self.buffers;
        let block = id.matrix;
        let (piece, matrix) = self.piece(id);
        let RowVectors { rows, terms, states, .. } = &buffers.rows[block][id.tile];
        let shape = [
            ("rows", rows.len()),
            ("width", width(&piece.columns)),
            ("team", team.threads),
            ("block", block),
            ("rule", rule),
            ("residuals_at", block * self.partition.residual_slots),
        ];
        let groups = rows.len().div_ceil(4 * (GROUP / team.threads)).min(self.partition.partial_rows);
        let bound = [terms, states, &buffers.residuals, matrix, x, &buffers.partials[0]];
        self.run("sweep", team.vecs, &shape, &bound, [groups, 1])
    }

    fn product(&mut self, id: PieceId, factor: Factor, x: &Buffer, target: Destination) -> Result<()> {
        let (piece, matrix) = self.piece(id);
        if let Some(stages) = &piece.stages {
            let x = Operand { buffer: x, strides: self.partition.strides(&piece.columns) };
            return self.sparse(matrix, &stages.forward, x, factor, target);
        }
        if is_many(self.partition.lanes) {
            return self.lanes_product(piece, matrix, factor, x, target);
        }
        let rows = piece.rows.len();
        let width = width(&piece.columns);
        // A short matrix needs larger teams to fill the device.
        let to_fill = (MAX_GROUPS * GROUP).div_ceil(rows).max(LINE_VECS).min(width.div_ceil(4));
        let team = width.div_ceil(PRODUCT_VECS).max(to_fill).next_power_of_two().min(GROUP);
        let shape = [
            ("rows", rows),
            ("width", width),
            ("team", team),
            ("factor", factor as usize),
            ("add", target.add.into()),
            ("out_at", target.at),
            ("out_row_stride", target.strides.row),
            ("out_lane_stride", target.strides.lane),
        ];
        let grid = self.partition.grid(rows.div_ceil(GROUP / team));
        self.run("product", 1, &shape, &[matrix, x, target.buffer], grid)
    }

    fn transposed(&mut self, id: PieceId) -> Result<()> {
        let buffers = self.buffers;
        let (piece, matrix) = self.piece(id);
        let partials = &buffers.partials[piece.segment];
        if let Some(stages) = &piece.stages {
            let weights =
                Operand { buffer: &buffers.products, strides: Strides::interleaved(self.partition.lanes) };
            let target = Destination {
                buffer: partials,
                at: 0,
                strides: self.partition.strides(&piece.columns),
                add: true,
            };
            return self.sparse(matrix, &stages.backward, weights, Factor::One, target);
        }
        if is_many(self.partition.lanes) {
            return self.lanes_transposed(piece, matrix);
        }
        let rows = piece.rows.len();
        let width = width(&piece.columns);
        let team = width.min(GROUP);
        let strips = width.div_ceil(team);
        let most_slabs =
            self.partition.partial_rows.div_ceil(strips).max(LEAST_SLABS).min(self.partition.partial_rows);
        let slabs = rows.div_ceil(4 * (GROUP / team)).min(most_slabs);
        let shape = [("rows", rows), ("width", width), ("team", team)];
        self.run("transposed", 1, &shape, &[matrix, &buffers.products, partials], [strips, slabs])
    }

    fn sparse(
        &mut self,
        matrix: &Buffer,
        stages: &[Stage],
        x: Operand,
        factor: Factor,
        target: Destination,
    ) -> Result<()> {
        let sums = &self.buffers.sums;
        let lanes = self.partition.lanes;
        for (k, stage) in stages.iter().enumerate() {
            let input = if k == 0 {
                x
            } else {
                Operand { buffer: &sums[(k - 1) % 2], strides: Strides::interleaved(lanes) }
            };
            let mut shape = vec![
                ("bundles", stage.bundles),
                ("bundles_at", stage.bundles_at),
                ("add", target.add.into()),
                ("negate", matches!(factor, Factor::MinusOne).into()),
            ];
            let kernel = if is_many(lanes) {
                shape.extend([("quads", lanes / 4), ("out_at", target.at / 4)]);
                "lanes_sparse"
            } else {
                shape.extend([
                    ("in_row_stride", input.strides.row),
                    ("in_lane_stride", input.strides.lane),
                    ("out_at", target.at),
                    ("out_row_stride", target.strides.row),
                    ("out_lane_stride", target.strides.lane),
                ]);
                "sparse"
            };
            let bound = [matrix, input.buffer, target.buffer, &sums[k % 2]];
            self.run(kernel, 1, &shape, &bound, self.partition.grid(stage.bundles))?;
            if k == 0 {
                // Each entry, of 8 bytes in each of the two copies, fetches 4 bytes of every lane.
                self.charge(matrix.size() as usize / 4 * lanes);
            }
        }
        Ok(())
    }

    fn scalar_rows(&mut self, block: usize, rows: &RowVectors, rule: usize) -> Result<()> {
        let buffers = self.buffers;
        let count = rows.rows.len() * self.partition.lanes;
        let slots = self.partition.residual_slots;
        let shape = [("count", count), ("block", block), ("rule", rule), ("residuals_at", block * slots)];
        let bound = [&rows.terms, &rows.states, &buffers.residuals, &buffers.products];
        self.run("scalar_rows", 1, &shape, &bound, [count.div_ceil(GROUP).min(slots), 1])
    }

    /// Vec4s in each segment of a vector, over all its lanes.
    fn widths(&self) -> Vec<usize> {
        self.partition.segments.iter().map(|segment| self.partition.lanes * width(segment)).collect()
    }

    /// out = the partial sums − (Q + diagonal)·x, less the linear term if asked.
    fn gather(&mut self, x: &Vector, out: &Vector, with_linear: bool) -> Result<()> {
        let buffers = self.buffers;
        let rows = self.partition.partial_rows;
        if let Some(quadratic) = buffers.quadratic {
            self.square(quadratic, Factor::MinusOne, x, &buffers.partials)?;
        }
        for (s, width) in self.widths().into_iter().enumerate() {
            // A team reads a full cache line at least; the rest of the workgroup shares out the rows.
            let team = (GROUP / rows.next_power_of_two()).max(LINE_VECS).min(width);
            let shape =
                [("rows", rows), ("width", width), ("team", team), ("with_linear", with_linear.into())];
            let bound = [&buffers.partials[s], &buffers.linear[s], &buffers.diagonal[s], &x[s], &out[s]];
            self.run("gather", 1, &shape, &bound, self.partition.grid(width.div_ceil(team)))?;
        }
        Ok(())
    }
}

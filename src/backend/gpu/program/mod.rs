//! An iteration as a list of dispatches, bound once. Each launcher is named after its kernel.

mod lanes;
mod norms;

use wgpu::Buffer;

use super::buffers::{Buffers, DOT_SLOTS, Vector};
use super::dispatch::Dispatch;
use super::link::Link;
use super::plan::{GROUP, MAX_GROUPS, Plan, Seat, is_many, width};
use super::rows::RowVectors;
use super::shader::{Shader, most_vecs};
use super::tiles::Piece;
use crate::backend::Rule;
use crate::error::Result;

/// `NORMAL` in shaders/shared/prox.wgsl.
const NORMAL: usize = 2;
/// `LIKELIHOOD` in shaders/shared/likelihood.wgsl.
const LIKELIHOOD: usize = 3;
/// Vec4s that a thread of a product takes from its row, if the device can spare the threads: its sum then costs little.
const PRODUCT_VECS: usize = 16;
/// So many vec4s make a full cache line.
const LINE_VECS: usize = 8;

#[derive(Clone)]
pub(super) enum Op {
    Run(Dispatch),
    /// Sends a streamed piece to the slot: [matrix, tile, segment].
    Load([usize; 3]),
    /// Sends a tile's spilled row vectors to the device: [block, tile].
    LoadRows([usize; 2]),
    StoreRows([usize; 2]),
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

/// Where a product goes: to `buffer[at + row·strides.0 + lane·strides.1]`.
struct Target<'t> {
    buffer: &'t Buffer,
    at: usize,
    strides: (usize, usize),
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
    plan: &'b Plan,
    link: &'b mut Link,
    ops: Vec<Op>,
}

impl Program {
    pub fn new(buffers: &Buffers, plan: &Plan, link: &mut Link) -> Result<Self> {
        let mut builder = Builder { buffers, plan, link, ops: Vec::new() };
        builder.sum_blocks(&buffers.x, false)?;
        let row_pass = std::mem::take(&mut builder.ops);
        builder.gather(&buffers.x, &buffers.gradient, true)?;
        if let Some(inverse) = buffers.inverse {
            builder.square(inverse, Factor::Gain, &buffers.gradient, &buffers.x)?;
        }
        let x_update = std::mem::take(&mut builder.ops);

        let (mut cg_steps, mut normal_pass) = (Vec::new(), Vec::new());
        if let Seat::Helper(_) = plan.seat {
            if !is_many(plan.lanes) {
                builder.sum_blocks(&buffers.x, true)?;
                normal_pass = std::mem::take(&mut builder.ops);
            }
        } else if buffers.inverse.is_none() {
            builder.sum_blocks(&buffers.direction, true)?;
            builder.gather(&buffers.direction, &buffers.response, plan.seat != Seat::Alone)?;
            builder.cg_dot(&buffers.direction, &buffers.response, false, DOT_SLOTS - 1)?;
            let operator = std::mem::take(&mut builder.ops);
            for (size, previous_size) in [(0, 0), (1, 0), (2, 1), (1, 2)] {
                builder.cg_dot(&buffers.gradient, &buffers.jacobi, true, size)?;
                builder.cg_turn(size, previous_size)?;
                builder.ops.extend(operator.iter().cloned());
                builder.cg_advance(size)?;
                cg_steps.push(std::mem::take(&mut builder.ops));
            }
        }
        let shape = [("blocks", buffers.rules.len()), ("slots", plan.residual_slots)];
        builder.run("tally", 1, &shape, &[&buffers.residuals, &buffers.status], [1, 1])?;
        Ok(Program { row_pass, x_update, cg_steps, tally: builder.ops, normal_pass })
    }

    pub fn shaders(&self) -> impl Iterator<Item = Shader> {
        let ops = self.iteration(self.cg_steps.len()).chain(&self.normal_pass);
        ops.filter_map(Op::dispatch).map(|dispatch| dispatch.shader)
    }

    /// What a helper runs. It has no inverse, so its x-update only adds up its share.
    pub fn share(&self, normal: bool) -> impl Iterator<Item = &Op> {
        let (pass, tally) =
            if normal { (&self.normal_pass, &[][..]) } else { (&self.row_pass, &self.tally[..]) };
        pass.iter().chain(&self.x_update).chain(tally)
    }

    pub fn iteration(&self, cg_steps: usize) -> impl Iterator<Item = &Op> {
        let steps = (0..cg_steps).filter_map(|step| self.cg_steps.get(step.min(2 + step % 2)));
        self.row_pass.iter().chain(&self.x_update).chain(steps.flatten()).chain(&self.tally)
    }
}

/// The (vec4s a thread, threads a row) at which the fused kernel leaves the fewest threads idle.
pub(super) fn sweep_teams(width: usize, lanes: usize) -> Option<(usize, usize)> {
    let choices =
        (1..=most_vecs(lanes)).map(|vecs| (vecs, width.div_ceil(vecs))).filter(|&(_, team)| team <= GROUP);
    // Idleness is compared coarsely. Two vec4s keep the most loads in flight: one is too few, and three cost occupancy.
    let idleness = |vecs: usize, team: usize| 8 * (vecs * GROUP - GROUP / team * width) / (vecs * GROUP);
    choices.min_by_key(|&(vecs, team)| (idleness(vecs, team), vecs != 2))
}

impl<'b> Builder<'b, '_> {
    fn run(
        &mut self,
        name: &'static str,
        vecs: usize,
        shape: &[(&str, usize)],
        bound: &[&Buffer],
        grid: [usize; 2],
    ) -> Result<()> {
        self.ops.push(Op::Run(self.link.bind(
            Shader::new(name, self.plan.lanes, vecs),
            shape,
            bound,
            grid,
        )?));
        Ok(())
    }

    /// Adds to the last dispatch's traffic what the sizes of its buffers do not show, so that submissions stay short.
    fn charge(&mut self, bytes: usize) {
        if let Some(Op::Run(dispatch)) = self.ops.last_mut() {
            dispatch.traffic += bytes;
        }
    }

    /// A piece with the buffer that will hold it, after loading it if it is streamed.
    fn piece(&mut self, at: [usize; 3]) -> (&'b Piece, &'b Buffer) {
        let piece = &self.buffers.matrices[at[0]].tiles[at[1]][at[2]];
        self.ops.extend(piece.buffer.is_none().then_some(Op::Load(at)));
        (piece, piece.buffer.as_ref().unwrap_or(&self.buffers.slot))
    }

    /// Adds the blocks' share of the gradient at x to the partial sums; or, if `normal`, their share of −Mx.
    fn sum_blocks(&mut self, x: &Vector, normal: bool) -> Result<()> {
        let (buffers, leads) = (self.buffers, matches!(self.plan.seat, Seat::Lead(_)));
        self.ops.extend(leads.then_some(Op::Share { normal }));
        for (block, tiles) in buffers.rows.iter().enumerate() {
            for (tile, rows) in tiles.iter().enumerate() {
                let spilled = rows.spilled.is_some() && !normal;
                self.ops.extend(spilled.then_some(Op::LoadRows([block, tile])));
                self.tile([block, tile], x, normal)?;
                self.ops.extend(spilled.then_some(Op::StoreRows([block, tile])));
            }
        }
        self.ops.extend(leads.then_some(Op::Collect { normal }));
        Ok(())
    }

    fn tile(&mut self, [block, tile]: [usize; 2], x: &Vector, normal: bool) -> Result<()> {
        let (buffers, lanes) = (self.buffers, self.plan.lanes);
        let (pieces, rows) = (&buffers.matrices[block].tiles[tile], &buffers.rows[block][tile]);
        let rule = match &buffers.rules[block] {
            _ if normal => Ok(NORMAL),
            Rule::Clamp => Ok(0),
            Rule::Shrink => Ok(1),
            Rule::Likelihood(likelihood) => Ok(LIKELIHOOD + *likelihood as usize),
            Rule::Norm { offsets, kind } => Err((offsets, *kind)),
        };
        let many = is_many(lanes);
        match (&pieces[..], rule) {
            ([Piece { stages: None, .. }], Ok(rule)) if many => {
                self.lanes_answer([block, tile], rule, &x[0])?
            }
            (pieces, rule) => {
                if let ([Piece { stages: None, columns, .. }], Ok(rule)) = (pieces, rule)
                    && let Some(teams) = sweep_teams(width(columns), lanes)
                {
                    return self.sweep([block, tile], teams, rule, &x[0]);
                }
                for (segment, x) in x.iter().enumerate() {
                    let target =
                        Target { buffer: &buffers.products, at: 0, strides: (lanes, 1), add: segment > 0 };
                    self.product([block, tile, segment], Factor::One, x, target)?;
                }
                match rule {
                    Ok(rule) if many => self.lanes_rows(block, rows, rule)?,
                    Ok(rule) => self.scalar_rows(block, rows, rule)?,
                    Err((offsets, kind)) => self.norm_rows(block, rows, offsets, kind)?,
                }
            }
        }
        // Backwards, so that a streamed tile starts with the piece that is already in the slot.
        (0..pieces.len()).rev().try_for_each(|segment| self.transposed([block, tile, segment]))
    }

    /// out += factor·Kx for a square matrix. A sparse one takes no gain.
    fn square(&mut self, matrix: usize, factor: Factor, x: &Vector, out: &Vector) -> Result<()> {
        let segments = &self.plan.segments;
        for (tile, pieces) in self.buffers.matrices[matrix].tiles.iter().enumerate() {
            let first = pieces[0].rows.start;
            let home = first / segments[0].len();
            for (segment, x) in x.iter().enumerate() {
                let strides = self.plan.strides(&segments[home]);
                let target = Target {
                    buffer: &out[home],
                    at: (first - segments[home].start) * strides.0,
                    strides,
                    add: true,
                };
                self.product([matrix, tile, segment], factor, x, target)?;
            }
        }
        Ok(())
    }

    fn sweep(
        &mut self,
        [block, tile]: [usize; 2],
        (vecs, team): (usize, usize),
        rule: usize,
        x: &Buffer,
    ) -> Result<()> {
        let (buffers, (piece, matrix)) = (self.buffers, self.piece([block, tile, 0]));
        let RowVectors { rows, terms, states, .. } = &buffers.rows[block][tile];
        let shape = [
            ("rows", rows.len()),
            ("width", width(&piece.columns)),
            ("team", team),
            ("block", block),
            ("rule", rule),
            ("residuals_at", block * self.plan.residual_slots),
        ];
        let groups = rows.len().div_ceil(4 * (GROUP / team)).min(self.plan.partial_rows);
        self.run(
            "sweep",
            vecs,
            &shape,
            &[terms, states, &buffers.residuals, matrix, x, &buffers.partials[0]],
            [groups, 1],
        )
    }

    fn product(&mut self, at: [usize; 3], factor: Factor, x: &Buffer, target: Target) -> Result<()> {
        let (piece, matrix) = self.piece(at);
        let (rows, width) = (piece.rows.len(), width(&piece.columns));
        if let Some([forward, _]) = &piece.stages {
            return self.sparse(matrix, forward, (x, self.plan.strides(&piece.columns)), factor, target);
        }
        if is_many(self.plan.lanes) {
            return self.lanes_product((piece, matrix), factor, x, target);
        }
        let to_fill = (MAX_GROUPS * GROUP).div_ceil(rows).max(LINE_VECS).min(width.div_ceil(4));
        let team = width.div_ceil(PRODUCT_VECS).max(to_fill).next_power_of_two().min(GROUP);
        let shape = [
            ("rows", rows),
            ("width", width),
            ("team", team),
            ("factor", factor as usize),
            ("add", target.add.into()),
            ("out_at", target.at),
            ("out_row_stride", target.strides.0),
            ("out_lane_stride", target.strides.1),
        ];
        self.run(
            "product",
            1,
            &shape,
            &[matrix, x, target.buffer],
            self.plan.grid(rows.div_ceil(GROUP / team)),
        )
    }

    fn transposed(&mut self, at: [usize; 3]) -> Result<()> {
        let (buffers, (piece, matrix)) = (self.buffers, self.piece(at));
        let (rows, width, partials) =
            (piece.rows.len(), width(&piece.columns), &buffers.partials[piece.segment]);
        if let Some([_, backward]) = &piece.stages {
            let target =
                Target { buffer: partials, at: 0, strides: self.plan.strides(&piece.columns), add: true };
            return self.sparse(
                matrix,
                backward,
                (&buffers.products, (self.plan.lanes, 1)),
                Factor::One,
                target,
            );
        }
        if is_many(self.plan.lanes) {
            return self.lanes_transposed(piece, matrix);
        }
        let team = width.min(GROUP);
        let strips = width.div_ceil(team);
        let slabs = rows
            .div_ceil(4 * (GROUP / team))
            .min(self.plan.partial_rows.div_ceil(strips).max(32))
            .min(self.plan.partial_rows);
        let shape = [("rows", rows), ("width", width), ("team", team)];
        self.run("transposed", 1, &shape, &[matrix, &buffers.products, partials], [strips, slabs])
    }

    fn sparse(
        &mut self,
        matrix: &Buffer,
        stages: &[super::sparse::Stage],
        x: (&Buffer, (usize, usize)),
        factor: Factor,
        target: Target,
    ) -> Result<()> {
        let (sums, lanes) = (&self.buffers.sums, self.plan.lanes);
        for (k, stage) in stages.iter().enumerate() {
            let (input, strides) = if k == 0 { x } else { (&sums[(k - 1) % 2], (lanes, 1)) };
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
                    ("in_row_stride", strides.0),
                    ("in_lane_stride", strides.1),
                    ("out_at", target.at),
                    ("out_row_stride", target.strides.0),
                    ("out_lane_stride", target.strides.1),
                ]);
                "sparse"
            };
            let bound = [matrix, input, target.buffer, &sums[k % 2]];
            self.run(kernel, 1, &shape, &bound, self.plan.grid(stage.bundles))?;
            // Each entry, of 8 bytes in each of the two copies, fetches 4 bytes of every lane.
            self.charge(if k == 0 { matrix.size() as usize / 4 * lanes } else { 0 });
        }
        Ok(())
    }

    fn scalar_rows(&mut self, block: usize, rows: &RowVectors, rule: usize) -> Result<()> {
        let (buffers, count, slots) =
            (self.buffers, rows.rows.len() * self.plan.lanes, self.plan.residual_slots);
        let shape = [("count", count), ("block", block), ("rule", rule), ("residuals_at", block * slots)];
        let bound = [&rows.terms, &rows.states, &buffers.residuals, &buffers.products];
        self.run("scalar_rows", 1, &shape, &bound, [count.div_ceil(GROUP).min(slots), 1])
    }

    /// Vec4s in each segment of a vector, over all its lanes.
    fn widths(&self) -> Vec<usize> {
        self.plan.segments.iter().map(|segment| self.plan.lanes * width(segment)).collect()
    }

    /// out = the partial sums − (Q + diagonal)·x, less the linear term if asked.
    fn gather(&mut self, x: &Vector, out: &Vector, with_linear: bool) -> Result<()> {
        let (buffers, rows) = (self.buffers, self.plan.partial_rows);
        if let Some(quadratic) = buffers.quadratic {
            self.square(quadratic, Factor::MinusOne, x, &buffers.partials)?;
        }
        for (s, width) in self.widths().into_iter().enumerate() {
            // A team reads a full cache line at least; the rest of the workgroup shares out the rows.
            let team = (GROUP / rows.next_power_of_two()).max(LINE_VECS).min(width);
            let shape =
                [("rows", rows), ("width", width), ("team", team), ("with_linear", with_linear.into())];
            let bound = [&buffers.partials[s], &buffers.linear[s], &buffers.diagonal[s], &x[s], &out[s]];
            self.run("gather", 1, &shape, &bound, self.plan.grid(width.div_ceil(team)))?;
        }
        Ok(())
    }

    fn dot_parts(&self) -> usize {
        self.buffers.dot_groups * self.plan.segments.len()
    }

    fn cg_dot(&mut self, u: &Vector, v: &Vector, quadratic: bool, slot: usize) -> Result<()> {
        let Buffers { dots, dot_groups, .. } = self.buffers;
        self.widths().into_iter().enumerate().try_for_each(|(s, width)| {
            let shape = [
                ("width", width),
                ("quadratic", quadratic.into()),
                ("out_at", slot * self.dot_parts() + s * dot_groups),
            ];
            self.run("cg_dot", 1, &shape, &[dots, &u[s], &v[s]], [*dot_groups, 1])
        })
    }

    fn cg_turn(&mut self, size: usize, previous_size: usize) -> Result<()> {
        let Buffers { dots, dot_groups, gradient, jacobi, direction, .. } = self.buffers;
        self.widths().into_iter().enumerate().try_for_each(|(s, width)| {
            let shape = [
                ("width", width),
                ("parts", self.dot_parts()),
                ("size", size),
                ("previous_size", previous_size),
            ];
            self.run("cg_turn", 1, &shape, &[dots, &gradient[s], &jacobi[s], &direction[s]], [*dot_groups, 1])
        })
    }

    fn cg_advance(&mut self, size: usize) -> Result<()> {
        let Buffers { dots, dot_groups, gradient, direction, response, x, status, .. } = self.buffers;
        self.widths().into_iter().enumerate().try_for_each(|(s, width)| {
            let slots = [("size", size), ("curvature", DOT_SLOTS - 1), ("parts", self.dot_parts())];
            let shape = [&slots[..], &[("width", width), ("counts", usize::from(s == 0))]].concat();
            let bound = [dots, &direction[s], &response[s], &gradient[s], &x[s], status];
            self.run("cg_advance", 1, &shape, &bound, [*dot_groups, 1])
        })
    }
}

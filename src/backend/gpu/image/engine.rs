//! An image's vectors on a device, the dispatches of one iteration, and the cycles that run them.

use wgpu::Buffer;

use super::super::Gpu;
use super::super::context::fault;
use super::super::link::Link;
use super::super::partition::{GROUP, Seat};
use super::fft::Images;
use super::program::{Addition, Op, Program, Vector};
use crate::backend::image::{Cycle, ImageEngine, ImageState, Snapshot, metric_floor};
use crate::backend::{Controls, Layout, Limits, MAX_BLOCKS};
use crate::error::Result;
use crate::operator::{Direction, Step, converted};
use crate::problem::image::{ImageMap, ImageObjective, ImageSummand};
use crate::settings::Settings;
use crate::watch::Watch;
use crate::work::Work;

/// Workgroups that share the norm of a constraint. Every thread of the prox then reads all of their sums.
const NORM_GROUPS: usize = 64;
/// Stands for an infinite bound, and gives 0 at a weight of 0.
const HUGE: f64 = 1e30;

/// What lasts from one iteration to the next.
struct Vectors {
    step: Vector,
    /// Each block's t and y.
    blocks: Vec<[Vector; 2]>,
    rules: Buffer,
    iterations: Buffer,
}

pub(crate) struct GpuImageEngine {
    link: Link,
    vectors: Vectors,
    ops: Vec<Op>,
    /// For each kind of [`Snapshot`].
    snapshots: [Vec<Op>; 3],
    /// So far, by the host's count.
    iterations: u32,
    /// The name of an operator whose products the host has had to form.
    on_host: Option<String>,
}

/// A link whose buffers may be as large as the device and the caller allow, and the budget for all of them.
pub(super) fn link_for(gpu: &Gpu, settings: &Settings) -> Result<(Link, usize)> {
    let mut partition = gpu.partition(&Layout::of_buffers(1, None), &Seat::Alone)?;
    let device = gpu.context.device.limits();
    // A kernel counts the numbers of a buffer in 32 bits.
    let allowed = device.max_storage_buffer_binding_size.min(device.max_buffer_size).min(u32::MAX.into());
    partition.limit = allowed.min(settings.max_buffer_bytes.unwrap_or(u64::MAX)) as usize;
    let budget =
        gpu.with_budget(Limits { buffer: None, memory: settings.device_memory }).memory.unwrap_or(u64::MAX);
    Ok((gpu.link(&partition, &Watch::default())?, budget.try_into().unwrap_or(usize::MAX)))
}

impl Program<'_> {
    fn product(
        &mut self,
        map: &ImageMap,
        direction: Direction,
        input: &Vector,
        output: &Vector,
    ) -> Result<()> {
        match map {
            ImageMap::Operator(operator) => self.apply(operator, direction, input, output),
            ImageMap::Differences(differences) => self.differences(differences, direction, input, output),
        }
    }

    /// Sets the `sum` to Σ Kᵀy over these blocks.
    fn sum_adjoints(&mut self, blocks: &[(&ImageSummand, &Vector)], sum: &Vector) -> Result<()> {
        let Some(((first, y), others)) = blocks.split_first() else {
            let zeros = self.vector(sum.len)?;
            return self.add(Addition::Copy, &zeros, sum);
        };
        self.product(&first.map, Direction::Adjoint, y, sum)?;
        for (summand, y) in others {
            if summand.map.is_identity() {
                self.add(Addition::Add, y, sum)?;
            } else {
                let own = self.temporary(sum.len)?;
                self.product(&summand.map, Direction::Adjoint, y, &own)?;
                self.add(Addition::Add, &own, sum)?;
                self.release(own);
            }
        }
        Ok(())
    }

    /// Returns the move, which is followed by its convolution if A begins with one.
    fn find_move(&mut self, objective: &ImageObjective, vectors: &Vectors) -> Result<Vector> {
        let len = objective.len;
        let (filter, rest) = objective.operator().split_filter();
        let response = match filter {
            Some(filter) => self.response(filter)?,
            None => self.vector(1)?,
        };
        let stack = self.vector(if filter.is_some() { 2 * len } else { len })?;
        let mut blocks: Vec<_> =
            objective.summands.iter().zip(vectors.blocks.iter().map(|[_, y]| y)).collect();
        // The first writes the sum, which spares the penalty a copy.
        blocks.rotate_left(1);
        if filter.is_some() {
            blocks.pop();
            self.apply(&rest, Direction::Adjoint, &vectors.blocks[0][1], &stack.part(len, len))?;
        }
        self.sum_adjoints(&blocks, &stack.part(0, len))?;

        let pixels = rest.input_len();
        let spectra = self.temporary(2 * stack.len / objective.parts)?;
        let images = Images { vector: &stack, parts: objective.parts };
        let transformed = Images { vector: &spectra, parts: 2 };
        self.fft(&objective.shape, Direction::Forward, 1.0, images, transformed)?;
        let symbols = self.table(&objective.symbols[..objective.symbols.len().min(2)].concat())?;
        let shape = [
            ("pixels", pixels),
            ("images", len / (objective.parts * pixels)),
            ("blocks", objective.summands.len()),
            ("has_filter", filter.is_some().into()),
            ("least", (metric_floor(objective) as f32).to_bits() as usize),
        ];
        let buffers = [&symbols, &response.buffer, &spectra.buffer, &vectors.iterations];
        self.launch("image_metric", &shape, &buffers, len / objective.parts)?;
        self.fft(&objective.shape, Direction::Adjoint, 1.0 / pixels as f64, transformed, images)?;
        self.release(spectra);
        Ok(stack)
    }

    /// `moved` is the block's K times the move.
    fn update_rows(
        &mut self,
        block: usize,
        summand: &ImageSummand,
        moved: &Vector,
        vectors: &Vectors,
    ) -> Result<()> {
        let [t, y] = &vectors.blocks[block];
        let weights = self.table(&converted::<f64, f32>(summand.weights.as_deref().unwrap_or(&[1.0])))?;
        let squares = self.vector(NORM_GROUPS)?;
        let mut partial_sums = 0;
        if summand.radius.is_some_and(|radius| radius > 0.0) {
            partial_sums = summand.rows.div_ceil(GROUP).min(NORM_GROUPS).min(self.link.partition.max_side);
            let shape = [("moved_at", moved.at), ("rows", summand.rows)];
            self.launch(
                "image_norm",
                &shape,
                &[&moved.buffer, &t.buffer, &y.buffer, &squares.buffer],
                GROUP * partial_sums,
            )?;
        }
        let groups = summand.rows / summand.grouping.members;
        let shape = [
            ("moved_at", moved.at),
            ("groups", groups),
            ("members", summand.grouping.members),
            ("width", summand.grouping.width),
            ("block", block),
            ("has_weights", summand.weights.is_some().into()),
            ("partial_sums", partial_sums),
        ];
        let buffers = [&moved.buffer, &t.buffer, &y.buffer, &weights, &squares.buffer, &vectors.rules];
        self.launch("image_prox", &shape, &buffers, groups)
    }

    fn iteration(&mut self, objective: &ImageObjective, vectors: &Vectors) -> Result<()> {
        let len = objective.len;
        let stack = self.find_move(objective, vectors)?;
        let own_move = stack.part(0, len);
        self.add(Addition::Step, &own_move, &vectors.step)?;
        let rest = ImageMap::Operator(objective.operator().split_filter().1);
        for (block, summand) in objective.summands.iter().enumerate() {
            let map = if block == 0 { &rest } else { &summand.map };
            let input = if block == 0 { stack.part(stack.len - len, len) } else { own_move.clone() };
            if map.is_identity() {
                self.update_rows(block, summand, &input, vectors)?;
            } else {
                let moved = self.temporary(summand.rows)?;
                self.product(map, Direction::Forward, &input, &moved)?;
                self.update_rows(block, summand, &moved, vectors)?;
                self.release(moved);
            }
        }
        Ok(())
    }

    fn snapshots(&mut self, vectors: &Vectors) -> Result<[Vec<Op>; 3]> {
        let mut all: [Vec<Op>; 3] = Default::default();
        for own in [&vectors.step].into_iter().chain(vectors.blocks.iter().flatten()) {
            let sum = self.vector(own.len)?;
            self.add(Addition::Copy, own, &sum)?;
            all[Snapshot::First as usize].append(&mut self.ops);
            self.add(Addition::Add, own, &sum)?;
            all[Snapshot::Next as usize].append(&mut self.ops);
            self.add(Addition::Mean, &sum, own)?;
            all[Snapshot::Last as usize].append(&mut self.ops);
        }
        Ok(all)
    }
}

/// Returns the name of the caller's operator if the host had to form its product.
pub(super) async fn perform(link: &mut Link, op: &Op) -> Result<Option<String>> {
    let (step, direction, input, output) = match op {
        Op::Dispatch(dispatch) => return link.dispatch(dispatch).map(|()| None),
        Op::Custom { step, direction, input, output } => (step, *direction, input, output),
    };
    let Step::Custom(custom) = &**step else { return Ok(None) };
    link.flush()?;
    let mut has_recorded = false;
    link.context.submit_checked(|encoder| {
        has_recorded = custom.map.record(direction, encoder, &input.buffer, &output.buffer);
    })?;
    if has_recorded {
        return Ok(None);
    }
    let values = link.read(&input.buffer, input.len).await?;
    let mut product = vec![0f32; output.len];
    custom.apply(direction, &values, &mut product)?;
    link.write_long(&output.buffer, &product).await?;
    Ok(Some(custom.map.name().into()))
}

impl GpuImageEngine {
    pub fn new(gpu: &Gpu, objective: &ImageObjective<'_>, settings: &Settings) -> Result<Self> {
        let (mut link, budget) = link_for(gpu, settings)?;
        let rules = link.uniform(16 * MAX_BLOCKS)?;
        let mut program = Program::new(&mut link, budget);
        let mut blocks = Vec::new();
        for summand in &objective.summands {
            blocks.push([program.vector(summand.rows)?, program.vector(summand.rows)?]);
        }
        let vectors = Vectors {
            step: program.vector(objective.len)?,
            blocks,
            rules,
            iterations: program.vector(1)?.buffer,
        };
        program.iteration(objective, &vectors)?;
        let ops = std::mem::take(&mut program.ops);
        let snapshots = program.snapshots(&vectors)?;
        let shaders =
            ops.iter().filter_map(|op| if let Op::Dispatch(own) = op { Some(own.shader) } else { None });
        drop(gpu.compile_ahead(shaders));
        Ok(GpuImageEngine { link, vectors, ops, snapshots, iterations: 0, on_host: None })
    }

    /// What the user should be told of where the work was done.
    pub fn note(&self) -> Option<String> {
        let name = self.on_host.as_ref()?;
        Some(format!("The host formed the products of the operator {name}, and the GPU waited for each."))
    }

    async fn send(&mut self, state: &mut ImageState<f32>) -> Result<()> {
        self.link.clear(&self.vectors.step.buffer, None)?;
        for ([t, y], rows) in self.vectors.blocks.iter().zip(&state.blocks) {
            self.link.write_long(&t.buffer, &rows.t).await?;
            self.link.write_long(&y.buffer, &rows.y).await?;
        }
        state.is_new = false;
        Ok(())
    }

    async fn fetch(&mut self, state: &mut ImageState<f32>) -> Result<()> {
        let counted = self.link.read(&self.vectors.iterations, 1).await?[0].to_bits();
        if counted != self.iterations {
            return Err(fault(format!("the device ran {counted} of {} iterations", self.iterations)));
        }
        let mut pairs = vec![(&self.vectors.step, &mut state.step)];
        for ([t, y], rows) in self.vectors.blocks.iter().zip(&mut state.blocks) {
            pairs.extend([(t, &mut rows.t), (y, &mut rows.y)]);
        }
        for (vector, values) in pairs {
            values.clear();
            self.link.read_onto(&vector.buffer, vector.len, values).await?;
        }
        Ok(())
    }
}

impl ImageEngine<f32> for GpuImageEngine {
    async fn run(&mut self, state: &mut ImageState<f32>, cycle: &Cycle, watch: &Watch) -> Result<usize> {
        self.link.watch = watch.clone();
        if state.is_new {
            self.send(state).await?;
        }
        let rules = cycle
            .rules
            .iter()
            .map(|own| [own.term.lo.max(-HUGE), own.term.hi.min(HUGE), own.term.gamma, own.radius]);
        self.link
            .write(&self.vectors.rules, &Vec::from_iter(rules.map(|rule| rule.map(|value| value as f32))))?;
        let mut done = 0;
        'cycle: for stage in &cycle.stages {
            for iteration in 0..stage.iterations {
                if !self.link.proceeds().await? {
                    break 'cycle;
                }
                if iteration == 0 || iteration + 1 == stage.iterations {
                    self.link.set_controls(Controls {
                        rho: stage.rho.map(|rho| rho as f32),
                        relaxation: cycle.relaxation_at(stage, iteration) as f32,
                        gain: cycle.damping as f32,
                        gradient_step: false,
                        cg_tolerance: 0.0,
                        cg_steps: 0,
                    })?;
                }
                let snapshot =
                    stage.snapshot_at(iteration).map_or(&[][..], |kind| &self.snapshots[kind as usize]);
                for op in snapshot.iter().chain(&self.ops) {
                    if let Some(name) = perform(&mut self.link, op).await? {
                        self.on_host = Some(name);
                    }
                }
                self.iterations = self.iterations.wrapping_add(1);
                done += 1;
            }
        }
        self.fetch(state).await?;
        self.link.work.device_iterations += done as u64;
        watch.look().ok();
        Ok(done)
    }

    fn take_work(&mut self) -> Work {
        std::mem::take(&mut self.link.work)
    }
}

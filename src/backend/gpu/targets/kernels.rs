//! A device's buffers for one block of targets after another, and the launches of its kernels.

use std::ops::Range;

use wgpu::Buffer;

use super::design::{Header, PackedDesign, ProductErrors};
use super::layout::{Bytes, ENTRY_WORDS, REQUEST_BYTES, TargetLayout};
use super::report::{Report, tally};
use crate::backend::Limits;
use crate::backend::gpu::Gpu;
use crate::backend::gpu::exact::wide::Wide;
use crate::backend::gpu::link::Link;
use crate::backend::gpu::pack::copy_runs;
use crate::backend::gpu::pipelines::Compiling;
use crate::backend::gpu::shader::Shader;
use crate::error::Result;
use crate::matrix::{Matrix, Operator, Pick};
use crate::problem::targets::{SharedDesign, Strength, Tally, Targets};
use crate::watch::Watch;
use crate::work::Work;

/// In a workgroup, as in shaders/shared/targets.wgsl.
const THREADS: usize = 64;
/// Bytes that are read back at a time.
const STAGING: usize = 16 << 20;
const KERNELS: [&str; 7] = [
    "targets_tally",
    "targets_residuals",
    "targets_sums",
    "targets_products",
    "targets_report",
    "targets_descend",
    "targets_advance",
];

/// `Request` in shaders/shared/targets.wgsl.
#[derive(Clone, Copy, Default, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct TargetRequest {
    own: u32,
    is_cold: u32,
    padding: [u32; 2],
    /// Lambda, the ridge and δ.
    numbers: [[u32; 4]; 3],
}

impl TargetRequest {
    /// For the target at this place in the block. It `is_cold` while it is far from its solution.
    pub fn new(place: usize, is_cold: bool, strength: Strength, delta: f64) -> Self {
        let numbers =
            [strength.lambda, strength.ridge, delta].map(|number| bytemuck::cast(Wide::from(number)));
        TargetRequest { own: place as u32, is_cold: is_cold.into(), padding: [0; 2], numbers }
    }
}

pub(crate) struct TargetKernels {
    layout: TargetLayout,
    /// The most targets in a block.
    pub block_len: usize,
    link: Link,
    header: Header,
    errors: ProductErrors,
    design: Buffer,
    requests: Buffer,
    work: Buffer,
    state: Buffer,
    summaries: Buffer,
    given: Buffer,
    listed: Buffer,
    staging: Buffer,
    /// Of the requests.
    count: usize,
    /// What was last read of the summaries and of the list.
    read: [Vec<f32>; 2],
    _compiling: Compiling,
}

impl TargetKernels {
    /// For up to so many targets at a time.
    pub async fn new(
        gpu: &Gpu,
        design: &SharedDesign,
        layout: &TargetLayout,
        block_len: usize,
        limits: Limits,
        watch: &Watch,
    ) -> Result<Self> {
        let median = layout.needs_a_median.then_some("targets_median");
        let compiling =
            gpu.compile_ahead(KERNELS.into_iter().chain(median).map(|name| Shader::new(name, 1, 1)));
        let mut link = gpu.link(&TargetLayout::partition(gpu, limits)?, watch)?;
        let PackedDesign { header, data, errors } = PackedDesign::new(design, layout, block_len);
        let design = link.storage(size_of::<Header>() + size_of_val(&data[..]))?;
        link.write_at(&design, size_of::<Header>(), &data).await?;
        let Bytes { work, state, summary, given, listed } = layout.bytes();
        Ok(TargetKernels {
            layout: layout.clone(),
            block_len,
            header,
            errors,
            design,
            requests: link.storage(REQUEST_BYTES * block_len)?,
            work: link.storage(work * block_len)?,
            state: link.storage(state * block_len)?,
            summaries: link.storage(summary * block_len)?,
            given: link.storage(given * block_len)?,
            listed: link.storage(listed * block_len)?,
            staging: link.staging((summary.max(listed) * block_len).min(STAGING))?,
            count: 0,
            read: Default::default(),
            link,
            _compiling: compiling,
        })
    }

    pub fn take_work(&mut self) -> Work {
        std::mem::take(&mut self.link.work)
    }

    /// Sends a block of the targets, and puts each at the start.
    pub async fn load(&mut self, targets: &Targets<'_>, block: Range<usize>) -> Result<Vec<Tally>> {
        let mut at = 0;
        for (number, matrix) in [Some(&targets.responses), targets.weights.as_ref()].into_iter().enumerate() {
            if let Some(matrix) = matrix {
                self.header.given[number] = self.send(matrix, block.clone(), &mut at).await?;
            }
        }
        self.link.write(&self.design, &[self.header])?;
        let of_place = |place: usize| TargetRequest { own: place as u32, ..TargetRequest::default() };
        self.request(&Vec::from_iter((0..block.len()).map(of_place))).await?;
        self.run("targets_tally", 1, &[], Some(self.given.clone()))?;
        self.read_summaries().await?;
        Ok(self.read[0].chunks(2 * self.layout.summary_words()).map(tally).collect())
    }

    /// Sends some columns as they lie, from the byte `at` on, which this moves. Returns where and how they lie.
    async fn send(
        &mut self,
        matrix: &Matrix<'_>,
        mut columns: Range<usize>,
        at: &mut usize,
    ) -> Result<[u32; 4]> {
        let m = matrix.rows();
        let mut matrix = matrix.clone();
        if matrix.is_sparse() {
            let mut entries = vec![0.0f64; m * columns.len()];
            let picks = (&Pick::all(m), &Pick::Range(columns.clone()));
            Operator::from(matrix).fill(picks, (|_| 1.0, |_| 1.0), (1, m), &mut entries);
            matrix = Matrix::column_major(m, columns.len(), entries)?;
            columns = 0..columns.len();
        }
        let strides = if matrix.lies_by_rows() { [columns.len(), 1] } else { [1, m] };
        let lie = [*at / 4, matrix.entry_bytes() / 4, strides[0], strides[1]].map(|number| number as u32);
        let runs = matrix.runs_of_columns(columns);
        let chunk = self.link.partition.grain.chunk.min(self.link.partition.limit);
        for runs in runs.chunks((chunk / runs[0].len()).max(1)) {
            let bytes = runs.len() * runs[0].len();
            self.link.send(&self.given, *at, bytes, |out| copy_runs(runs, out)).await?;
            *at += bytes;
        }
        Ok(lie)
    }

    /// Says which targets the next steps are for, and at what strengths.
    pub async fn request(&mut self, requests: &[TargetRequest]) -> Result<()> {
        self.count = requests.len();
        self.link.write_long(&self.requests, requests).await
    }

    /// Dispatches a kernel with so many threads for each request.
    fn run(
        &mut self,
        kernel: &'static str,
        threads: usize,
        shape: &[(&str, usize)],
        last: Option<Buffer>,
    ) -> Result<()> {
        let mut buffers = vec![&self.design, &self.requests, &self.work, &self.state, &self.summaries];
        buffers.extend(&last);
        let shape = [&[("count", self.count)], shape].concat();
        let grid = self.link.partition.grid((threads * self.count).div_ceil(THREADS));
        let dispatch = self.link.bind(Shader::new(kernel, 1, 1), &shape, &buffers, grid)?;
        self.link.dispatch(&dispatch)
    }

    pub fn pass(&mut self) -> Result<()> {
        self.link.clear(&self.listed, Some(8))?;
        self.run("targets_residuals", self.layout.rows, &[], Some(self.given.clone()))?;
        self.run("targets_sums", 1, &[], Some(self.given.clone()))?;
        self.run("targets_products", self.layout.columns + self.layout.pairs(), &[], None)?;
        self.run("targets_report", 1, &[], Some(self.listed.clone()))
    }

    /// From the last pass, whose requests must have been the same for these targets. Returns whether the watch let it end.
    pub async fn descend(&mut self) -> Result<bool> {
        let ration = self.layout.ration(self.link.context.is_software);
        let shape = [("cycles", ration.cycles), ("borders", ration.borders)];
        for _ in 0..ration.dispatches {
            self.link.clear(&self.listed, Some(8))?;
            self.run("targets_descend", 1, &shape, Some(self.listed.clone()))?;
            let counts = self.link.read_through(&self.staging, &self.listed, 2).await?;
            if self.link.watch.look().is_err() {
                return Ok(false);
            }
            if counts[1].to_bits() == 0 {
                break;
            }
        }
        self.run("targets_advance", 1, &[], None)?;
        Ok(true)
    }

    async fn read_summaries(&mut self) -> Result<()> {
        self.read[0].clear();
        let len = 2 * self.layout.summary_words() * self.count;
        self.link.append(&self.staging, &self.summaries, len, &mut self.read[0]).await
    }

    /// Of the last pass.
    pub async fn report(&mut self) -> Result<Report<'_>> {
        if self.layout.needs_a_median {
            self.run("targets_median", 1, &[], None)?;
        }
        let counts = self.link.read_through(&self.staging, &self.listed, 1).await?;
        let listed = counts[0].to_bits().min(self.header.listed_capacity) as usize;
        self.read_summaries().await?;
        self.read[1].clear();
        self.link
            .append(&self.staging, &self.listed, 2 * (1 + ENTRY_WORDS * listed), &mut self.read[1])
            .await?;
        Ok(Report {
            layout: &self.layout,
            errors: self.errors,
            summaries: &self.read[0],
            listed: &self.read[1][2..],
        })
    }
}

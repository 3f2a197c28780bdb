//! Several devices as one backend. Each holds a share of the first block's rows, and runs the row pass on those.
//!
//! The first device leads: it also has the other blocks and the x-update. In each pass it hands x to the others, and
//! takes their shares of the gradient into its linear term. Only those vectors over the columns cross between them.

use std::ops::Range;
use std::sync::OnceLock;

use faer::Mat;
use futures::FutureExt;
use futures::future::{BoxFuture, try_join_all};

use super::engine::{Arrival, DeviceShare, GpuEngine};
use super::partition::Seat;
use super::program::Op;
use super::shares::{Capacity, divide};
use super::{Gpu, gram, rates};
use crate::backend::probe::Measurement;
use crate::backend::{
    Backend, Centre, Controls, Displacement, Engine, Layout, Limits, Metric, PackedCopy, PickedRow,
    Residuals, Rule,
};
use crate::cost::Rates;
use crate::error::Result;
use crate::matrix::Scaled;
use crate::watch::Watch;
use crate::work::Work;

pub(crate) struct Team {
    gpus: Vec<Gpu>,
    name: String,
    /// Relative to one another. They are measured when first wanted, unless the devices are all alike.
    speeds: OnceLock<Vec<f64>>,
}

impl Team {
    pub fn new(gpus: Vec<Gpu>) -> Self {
        let name = Vec::from_iter(gpus.iter().map(|gpu| gpu.name.as_str())).join(" + ");
        Team { gpus, name, speeds: OnceLock::new() }
    }

    fn speeds(&self) -> Result<&[f64]> {
        if let Some(speeds) = self.speeds.get() {
            return Ok(speeds);
        }
        let all_alike = self.gpus.iter().all(|gpu| gpu.name == self.gpus[0].name);
        let mut speeds = Vec::new();
        for (k, gpu) in self.gpus.iter().enumerate() {
            let twin = self.gpus[..k].iter().position(|other| other.name == gpu.name);
            let speed = match twin {
                Some(twin) => speeds[twin],
                None if all_alike => 1.0,
                None => rates::speed(gpu)?,
            };
            speeds.push(speed);
        }
        Ok(self.speeds.get_or_init(|| speeds))
    }

    /// The devices that get any rows, each with its own. The leader keeps so many bytes `reserved` for the rest.
    fn seats(
        &self,
        matrix: &Scaled,
        lanes: usize,
        reserved: f64,
        limits: Limits,
    ) -> Result<Vec<(&Gpu, Range<usize>)>> {
        let mut capacities = Vec::new();
        for (gpu, &speed) in self.gpus.iter().zip(self.speeds()?) {
            let memory = gpu.with_budget(limits).memory.unwrap_or(u64::MAX) as f64;
            capacities.push(Capacity { speed, memory });
        }
        capacities[0].memory = (capacities[0].memory - reserved).max(0.0);
        let shares = divide(matrix, lanes, &capacities);
        log::debug!("the devices' rows are {shares:?}");
        Ok(self.gpus.iter().zip(shares).filter(|(_, rows)| !rows.is_empty()).collect())
    }

    /// Who holds which rows of a layout's first block, when none has any yet.
    fn share_out(&self, layout: &Layout) -> Result<Vec<DeviceShare>> {
        let share = |gpu: &Gpu, seat| DeviceShare { gpu: gpu.clone(), seat, tiles: Vec::new() };
        let mut seats = Vec::new();
        if let Some(matrix) = shareable(layout) {
            let inverse_bytes = if layout.iterative { 0.0 } else { 4.0 * (layout.columns as f64).powi(2) };
            seats = self.seats(matrix, layout.lanes, inverse_bytes, layout.limits)?;
        }
        if seats.len() <= 1 {
            return Ok(vec![share(&self.gpus[0], Seat::Alone)]);
        }
        let mut shares = Vec::new();
        for (gpu, rows) in seats {
            let seat = if shares.is_empty() { Seat::Lead(rows) } else { Seat::Helper(rows) };
            shares.push(share(gpu, seat));
        }
        Ok(shares)
    }

    /// Each device keeps the rows that it has in the packed copy.
    pub(super) async fn build<'a>(
        &self,
        layout: Layout<'a>,
        packed_copy: &mut PackedCopy,
        with_gram: bool,
    ) -> Result<TeamEngine<'a>> {
        let first = layout.blocks.first().map(|(first, _)| first);
        let held = first.and_then(|first| packed_copy.take::<Vec<DeviceShare>>(first));
        let shares = match held.filter(|held| held.len() == 1 || shareable(&layout).is_some()) {
            Some(held) => held,
            None => self.share_out(&layout)?,
        };
        let mut builds = Vec::new();
        for DeviceShare { gpu, seat, tiles } in shares {
            let layout = if builds.is_empty() { layout.clone() } else { helping(&layout) };
            builds
                .push(async move { gpu.build_async(layout, seat, Arrival { held: tiles, with_gram }).await });
        }
        let engines = try_join_all(builds).await?;
        if let Some(first) = first
            && layout.watch.stop().is_none()
        {
            packed_copy.keep(first, Vec::from_iter(engines.iter().map(GpuEngine::device_share)));
        }
        Ok(TeamEngine::new(engines))
    }

    async fn shared_gram(
        &self,
        matrix: &Scaled<'_>,
        limits: Limits,
        watch: &Watch,
        work: &mut Work,
    ) -> Result<Mat<f64>> {
        // The rows are streamed, so memory does not limit a share.
        let seats = self.seats(matrix, 0, 0.0, Limits { memory: Some(u64::MAX), ..limits })?;
        let grams =
            seats.into_iter().map(|(gpu, rows)| gpu.device_gram(matrix, Seat::Helper(rows), limits, watch));
        let grams: Option<Vec<(Mat<f64>, Work)>> =
            try_join_all(grams.collect::<Vec<_>>()).await?.into_iter().collect();
        let Some(grams) = grams else { return Ok(crate::backend::cpu::streamed_gram(matrix, watch)) };
        for (_, own) in &grams {
            *work += *own;
        }
        Ok(sum(grams.into_iter().map(|(gram, _)| gram)))
    }
}

/// A layout's first block, if its rows can be shared. A norm couples them, and beside a Gram matrix they are only a penalty's.
fn shareable<'l, 'a>(layout: &'l Layout<'a>) -> Option<&'l Scaled<'a>> {
    let (matrix, rule) = layout.blocks.first()?;
    if matches!(rule, Rule::Norm { .. }) || layout.quadratic.is_some() { None } else { Some(matrix) }
}

/// What a helper has of a layout.
fn helping<'a>(layout: &Layout<'a>) -> Layout<'a> {
    Layout { blocks: layout.blocks[..1].to_vec(), iterative: true, ..layout.clone() }
}

/// It is empty if any is, as after a stop.
fn sum(grams: impl IntoIterator<Item = Mat<f64>>) -> Mat<f64> {
    grams
        .into_iter()
        .reduce(|sum, gram| if sum.shape() == gram.shape() { sum + gram } else { Mat::new() })
        .unwrap_or_else(Mat::new)
}

impl Backend for Team {
    fn engine_async<'f, 'a: 'f>(
        &'f self,
        layout: Layout<'a>,
        packed_copy: &'f mut PackedCopy,
        with_gram: bool,
    ) -> BoxFuture<'f, Result<Box<dyn Engine + 'a>>> {
        async move { Ok(Box::new(self.build(layout, packed_copy, with_gram).await?) as Box<dyn Engine>) }
            .boxed()
    }

    fn gram_async<'f>(
        &'f self,
        matrix: &'f Scaled,
        limits: Limits,
        watch: &'f Watch,
        work: &'f mut Work,
    ) -> BoxFuture<'f, Result<Mat<f64>>> {
        self.shared_gram(matrix, limits, watch, work).boxed()
    }

    fn kernel_rates(&self, dense: &Scaled, sparse: &Scaled) -> Result<Vec<Measurement>> {
        self.gpus[0].kernel_rates(dense, sparse)
    }

    fn rates(&self) -> Option<Rates> {
        self.gpus
            .iter()
            .filter_map(Gpu::rates)
            .reduce(|sum, more| Rates { speed: sum.speed + more.speed, link: sum.link + more.link })
    }

    fn gpus(&self) -> &[Gpu] {
        &self.gpus
    }

    fn device(&self) -> Option<&str> {
        Some(&self.name)
    }
}

pub(super) struct TeamEngine<'a> {
    pub lead: GpuEngine<'a>,
    pub helpers: Vec<GpuEngine<'a>>,
    /// The step problem's own linear term, for every lane.
    linear: Vec<f32>,
}

impl<'a> TeamEngine<'a> {
    /// The first engine leads.
    fn new(mut engines: Vec<GpuEngine<'a>>) -> Self {
        let lead = engines.remove(0);
        TeamEngine { lead, helpers: engines, linear: Vec::new() }
    }

    fn engines(&mut self) -> impl Iterator<Item = &mut GpuEngine<'a>> {
        [&mut self.lead].into_iter().chain(&mut self.helpers)
    }

    /// Starts the helpers on the leader's x; or on its direction, if this is for a `normal` product.
    async fn share(&mut self, normal: bool) -> Result<()> {
        let buffers = &self.lead.buffers;
        let vector = if normal { &buffers.direction } else { &buffers.x };
        let x = self.lead.read_vector(vector.clone()).await?;
        for helper in &mut self.helpers {
            GpuEngine::write_vector(&mut helper.link, &helper.partition, &helper.buffers.x, &x)?;
            let program = helper.program.clone();
            for op in program.share(normal) {
                helper.perform(op).await?;
            }
            helper.link.flush()?;
        }
        Ok(())
    }

    /// The leader subtracts its linear term from the gradient, so the helpers' shares come off that.
    async fn collect(&mut self, normal: bool) -> Result<()> {
        self.lead.link.flush()?;
        let mut linear = if normal { vec![0.0; self.linear.len()] } else { self.linear.clone() };
        for helper in &mut self.helpers {
            let share = helper.read_vector(helper.buffers.gradient.clone()).await?;
            for (linear, share) in linear.iter_mut().zip(share) {
                *linear -= share;
            }
        }
        let GpuEngine { link, partition, buffers, .. } = &mut self.lead;
        GpuEngine::write_vector(link, partition, &buffers.linear, &linear)
    }

    async fn batch(&mut self, controls: Controls, iterations: usize) -> Result<Residuals> {
        for engine in self.engines() {
            engine.link.set_controls(controls)?;
        }
        let program = self.lead.program.clone();
        let ops: Vec<&Op> = program.iteration(controls.cg_steps).collect();
        for op in ops.iter().cycle().take(iterations * ops.len()) {
            if !self.lead.link.proceeds().await? {
                break;
            }
            match **op {
                Op::Share { normal } if self.lead.link.watch.look().is_ok() => self.share(normal).await?,
                Op::Collect { normal } => self.collect(normal).await?,
                _ => self.lead.perform(op).await?,
            }
        }
        let mut residuals = self.lead.report(iterations).await?;
        for helper in &mut self.helpers {
            let own = helper.report(iterations).await?;
            for side in 0..2 {
                residuals.last[0][side] += own.last[0][side];
                residuals.total[0][side] += own.total[0][side];
            }
            helper.link.work.device_iterations = 0;
        }
        Ok(residuals)
    }
}

impl Engine for TeamEngine<'_> {
    fn gram(&mut self, block: usize) -> BoxFuture<'_, Result<Mat<f64>>> {
        async move {
            if block > 0 {
                return self.lead.gram(block).await;
            }
            // The host forms it whole, if it must form any part.
            if let Some(unsuited) = self.engines().find(|engine| !gram::suits(&engine.partition)) {
                return unsuited.gram(0).await;
            }
            let mut grams = Vec::new();
            for engine in self.engines() {
                grams.push(engine.gram(0).await?);
            }
            Ok(sum(grams))
        }
        .boxed()
    }

    fn picked_gram<'f>(&'f mut self, rows: &'f [PickedRow]) -> BoxFuture<'f, Result<Option<Mat<f64>>>> {
        let shares: Vec<_> = self.engines().map(|engine| engine.picked_gram(rows)).collect();
        async move {
            let grams: Option<Vec<Mat<f64>>> = try_join_all(shares).await?.into_iter().collect();
            Ok(grams.map(sum))
        }
        .boxed()
    }

    fn set_metric(&mut self, metric: Metric) -> BoxFuture<'_, Result<()>> {
        self.lead.set_metric(metric)
    }

    fn centre(&mut self, centre: Centre) -> BoxFuture<'_, Result<()>> {
        let len = self.lead.partition.lanes * self.lead.partition.columns();
        self.linear = centre.linear.iter().copied().cycle().take(len).collect();
        self.linear.resize(len, 0.0);
        async move {
            for helper in &mut self.helpers {
                helper.centre_rows(&centre).await?;
            }
            self.lead.centre(centre).await
        }
        .boxed()
    }

    fn iterate(&mut self, controls: Controls, iterations: usize) -> BoxFuture<'_, Result<Residuals>> {
        self.batch(controls, iterations).boxed()
    }

    fn step(&mut self, skipped: usize) -> BoxFuture<'_, Result<Displacement>> {
        async move {
            let mut step = self.lead.step(skipped).await?;
            if skipped == 0 {
                for helper in &mut self.helpers {
                    step.y[0].append(&mut helper.multipliers(0).await?);
                }
            }
            Ok(step)
        }
        .boxed()
    }

    fn take_work(&mut self) -> Work {
        let mut work = Work::default();
        for engine in self.engines() {
            work += engine.take_work();
        }
        work
    }
}

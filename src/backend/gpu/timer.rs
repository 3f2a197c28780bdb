//! Times dispatches by the device's own clock, if it has one.

use std::time::Instant;

use wgpu::{Buffer, BufferUsages as Usage, Features, QuerySet};

use super::dispatch::{CompiledDispatch, Dispatch};
use super::link::Link;
use crate::backend::probe::{Measurement, quickest};
use crate::error::Result;

/// A short dispatch is repeated in one pass until that moves so many bytes, and outweighs the cost of the pass.
const PASS_BYTES: usize = 64 << 20;
/// The repeats end sooner at so many dispatches.
const PASS_DISPATCHES: usize = 32;

pub(super) struct Timer(Option<Timestamps>);

struct Timestamps {
    queries: QuerySet,
    resolved: Buffer,
}

impl Timer {
    pub fn new(link: &Link) -> Result<Self> {
        let context = &link.context;
        if !context.device.features().contains(Features::TIMESTAMP_QUERY) {
            return Ok(Timer(None));
        }
        let descriptor = wgpu::QuerySetDescriptor { label: None, ty: wgpu::QueryType::Timestamp, count: 2 };
        let queries = context.guarded(|| context.device.create_query_set(&descriptor))?;
        let resolved = context.buffer(16, Usage::QUERY_RESOLVE | Usage::COPY_SRC)?;
        Ok(Timer(Some(Timestamps { queries, resolved })))
    }

    /// The quickest of a few runs of some dispatches. `what` has all but the time.
    pub fn measure(
        &self,
        what: Measurement,
        dispatches: &[Dispatch],
        link: &mut Link,
    ) -> Result<Measurement> {
        let traffic: usize = dispatches.iter().map(|dispatch| dispatch.traffic).sum();
        let repeats = (PASS_BYTES / traffic).min(PASS_DISPATCHES / dispatches.len()).max(1);
        let pass: Vec<&Dispatch> = dispatches.iter().cycle().take(repeats * dispatches.len()).collect();
        let mut by_timestamps = true;
        let seconds = quickest(|| {
            let (seconds, is_stamped) = self.time(&pass, link)?;
            by_timestamps &= is_stamped;
            Ok(seconds)
        })?;
        Ok(Measurement { seconds: seconds / repeats as f64, by_timestamps, ..what })
    }

    /// The seconds of one pass with these dispatches, and whether they are by timestamps. Some drivers' stand still.
    pub fn time(&self, dispatches: &[&Dispatch], link: &mut Link) -> Result<(f64, bool)> {
        let bound: Vec<CompiledDispatch> =
            dispatches.iter().map(|dispatch| link.bound(dispatch)).collect::<Result<_>>()?;
        pollster::block_on(link.drained())?;
        let start = Instant::now();
        link.context.submit(|encoder| {
            let timestamp_writes = self.0.as_ref().map(|timestamps| wgpu::ComputePassTimestampWrites {
                query_set: &timestamps.queries,
                beginning_of_pass_write_index: Some(0),
                end_of_pass_write_index: Some(1),
            });
            let mut pass =
                encoder.begin_compute_pass(&wgpu::ComputePassDescriptor { label: None, timestamp_writes });
            for dispatch in &bound {
                dispatch.record(&mut pass);
            }
        })?;
        pollster::block_on(link.drained())?;
        let by_host = start.elapsed().as_secs_f64();

        let Some(Timestamps { queries, resolved }) = &self.0 else { return Ok((by_host, false)) };
        link.context.submit(|encoder| encoder.resolve_query_set(queries, 0..2, resolved, 0))?;
        let words = pollster::block_on(link.read(resolved, 4))?;
        let [begin, end]: [u64; 2] = bytemuck::pod_read_unaligned(bytemuck::cast_slice(&words));
        let period = link.context.guarded(|| link.context.queue.get_timestamp_period())?;
        let by_device = end.saturating_sub(begin) as f64 * f64::from(period) * 1e-9;
        Ok(if by_device > 0.0 { (by_device, true) } else { (by_host, false) })
    }
}

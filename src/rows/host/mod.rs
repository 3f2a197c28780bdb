//! Rows in this process. All that a certificate rests on is summed on the host's cores, in f64 or better.

mod band;
mod block;
mod gram;
mod slopes;
mod survey;

pub(super) use band::band;
pub(crate) use block::RowBlock;
pub(crate) use gram::GramBackend;

use super::Rows;
use super::frame::Frame;
use super::pass::{Bottleneck, Pass, SlopesRequest};
use super::summary::{Summary, Sums};
use crate::error::Result;

pub(crate) struct HostRows<'r, 'a> {
    pub block: &'r RowBlock<'a>,
    pub backend: GramBackend<'r>,
}

impl Rows for HostRows<'_, '_> {
    fn place(&self) -> &'static str {
        "the host's rows"
    }

    fn bottleneck(&self) -> Bottleneck {
        Bottleneck::Passes
    }

    async fn pass(&mut self, pass: &Pass) -> Result<Summary> {
        self.block.require_lengths()?;
        let mut summary = match pass {
            Pass::Survey(request) => {
                let sums = survey::survey(self.block, request, self.backend.insists_on_a_device())?;
                Summary::of_host(Sums::Survey(sums), 0, 1)
            }
            Pass::Slopes(frame, request) => self.slopes(frame, request).await?,
            Pass::Band(frame, request) => {
                let band = band(self.block, frame, request)?;
                Summary::of_host(Sums::Band(band.into()), 0, request.points.len() + 2)
            }
        };
        if self.block.a.rows() == 0 {
            summary.work.host_passes = 0;
        }
        Ok(summary)
    }
}

impl HostRows<'_, '_> {
    async fn slopes(&self, frame: &Frame, request: &SlopesRequest) -> Result<Summary> {
        let k = self.block.in_frame(frame, request.probes.iter().map(|probe| &probe.x))?;
        let read = slopes::read(self.block, &k, frame, request);
        let Some(gram_request) = request.gram else {
            return Ok(Summary::of_host(Sums::Slopes(read.sums, None), read.depth, read.passes));
        };
        let mut report = gram::DeviceReport::default();
        let gram = self.backend.gram(&k, frame, &read.gram_weights, gram_request, &mut report).await?;
        let mut summary = Summary::of_host(Sums::Slopes(read.sums, Some(gram)), read.depth, read.passes + 1);
        summary.work += report.work;
        summary.device = report.device;
        summary.fallback = report.fallback;
        Ok(summary)
    }
}

#[cfg(any(test, feature = "gpu"))]
impl<'r, 'a> HostRows<'r, 'a> {
    pub fn on_cpu(block: &'r RowBlock<'a>) -> Self {
        let limits = crate::backend::Limits { buffer: None, memory: None };
        let choose = &|_| std::sync::Arc::new(crate::backend::cpu::Cpu) as _;
        HostRows { block, backend: GramBackend { choose, is_fixed: true, limits } }
    }
}

//! Rows that stay on one device or several. Every pass runs there, in [integers](crate::backend::gpu::exact).
//!
//! A device has fewer digits than the host's double-double. A pass that needs more fails with [`Error::Unsupported`], whose
//! words say why the host has to take over.

mod band;
mod block;
mod check;
mod copies;
mod data;
mod share;
mod slopes;
mod survey;
#[cfg(test)]
mod tests;
mod trial;
mod upload;

use futures::future::try_join_all;

pub(crate) use copies::Gathered;
pub(crate) use data::DeviceData;
use share::{RowVectors, Share};
pub(crate) use trial::test_device;

use super::Rows;
use super::frame::Frame;
use super::pass::{Arithmetic, Bottleneck, GramPrecision, Pass, SlopesRequest};
use super::summary::{Summary, Sums};
use crate::error::{Error, Result};
use crate::matrix::Store;
use crate::problem::Problem;
use crate::watch::Watch;
use crate::work::Work;

/// One problem's rows: the data's, with its vectors beside them.
pub(crate) struct DeviceRows<'d> {
    data: &'d DeviceData,
    vectors: RowVectors<'d>,
    /// One for each device.
    shares: Vec<Share>,
}

fn too_coarse(what: &str) -> Error {
    Error::Unsupported(format!("the device's bound on {what} is too coarse"))
}

fn joined(summaries: Vec<Summary>) -> Result<Summary> {
    let mut summaries = summaries.into_iter();
    let first = summaries.next().expect("the rows are on some device");
    summaries.try_fold(first, Summary::join)
}

impl<'d> DeviceRows<'d> {
    /// With no vectors yet.
    fn bare(data: &'d DeviceData, watch: &Watch) -> Result<Self> {
        Ok(DeviceRows { data, vectors: RowVectors::default(), shares: data.borrow_shares(watch)? })
    }

    /// Sends the problem's vectors to the devices.
    pub async fn new(data: &'d DeviceData, problem: &'d Problem<'_>, watch: &Watch) -> Result<Self> {
        let vectors =
            RowVectors { b: &problem.b, weights: problem.weights.clone(), offset: problem.offset.as_deref() };
        Self::with_vectors(data, vectors, watch).await
    }

    async fn with_vectors(data: &'d DeviceData, vectors: RowVectors<'d>, watch: &Watch) -> Result<Self> {
        let mut rows = Self::bare(data, watch)?;
        for share in &mut rows.shares {
            share.kernels.set_response(vectors.b).await?;
            share.kernels.set_offset(vectors.offset).await?;
            share.set_weights(vectors.weights.as_deref()).await?;
        }
        rows.vectors = vectors;
        Ok(rows)
    }

    pub async fn set_weights(&mut self, weights: Option<Store<'d, f64>>) -> Result<()> {
        for share in &mut self.shares {
            share.set_weights(weights.as_deref()).await?;
        }
        self.vectors.weights = weights;
        Ok(())
    }

    /// The work that no pass has reported.
    pub fn take_work(&mut self) -> Work {
        let mut work = Work::default();
        for share in &mut self.shares {
            work += share.kernels.take_work();
        }
        work
    }

    pub fn device(&self) -> &str {
        &self.data.device
    }

    async fn slopes(&mut self, frame: &Frame, request: &SlopesRequest) -> Result<Summary> {
        if request.arithmetic == Arithmetic::Exact {
            return Err(too_coarse("the residuals"));
        }
        if request.gram.is_some_and(|gram| gram.precision == GramPrecision::Triangular) {
            return Err(too_coarse("nearly dependent columns"));
        }
        // Without weights, the squared loss has the same Gram matrix in every fit.
        let is_shared = self.vectors.weights.is_none() && request.is_for_plain_gram();
        let known = if is_shared { self.data.known_gram(frame) } else { None };
        let gram = request.gram.filter(|_| known.is_none());

        let vectors = &self.vectors;
        let passes = self.shares.iter_mut().map(|share| share.slopes(vectors, frame, &request.probes, gram));
        let mut summary = joined(try_join_all(passes).await?)?;
        if let Sums::Slopes(_, formed) = &mut summary.sums {
            match formed {
                Some(formed) if is_shared => self.data.keep_gram(frame, formed),
                Some(_) => {}
                None => *formed = known,
            }
        }
        Ok(summary)
    }
}

impl Rows for DeviceRows<'_> {
    fn place(&self) -> &'static str {
        "the device's rows"
    }

    fn bottleneck(&self) -> Bottleneck {
        Bottleneck::Arithmetic
    }

    async fn pass(&mut self, pass: &Pass) -> Result<Summary> {
        let summary = match pass {
            Pass::Survey(request) => Summary::of_device(Sums::Survey(self.survey(request).await?)),
            Pass::Slopes(frame, request) => self.slopes(frame, request).await?,
            Pass::Band(frame, request) => {
                let passes = self.shares.iter_mut().map(|share| share.band(&self.vectors, frame, request));
                joined(try_join_all(passes).await?)?
            }
        };
        let mut work = self.take_work();
        work.device_iterations = matches!(pass, Pass::Slopes(..)).into();
        Ok(Summary { work, device: Some(self.device().into()), ..summary })
    }
}

impl Drop for DeviceRows<'_> {
    fn drop(&mut self) {
        self.data.return_shares(std::mem::take(&mut self.shares));
    }
}

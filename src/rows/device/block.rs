//! A shard's rows on a device, while the host has them too.

use super::DeviceRows;
use super::data::DeviceData;
use super::share::RowVectors;
use crate::error::{Error, Result, require_length};
use crate::matrix::Store;
use crate::rows::Rows;
use crate::rows::host::RowBlock;
use crate::rows::pass::Pass;
use crate::rows::summary::{Summary, Sums};
use crate::watch::Watch;

/// A band's loss may be off by this share of itself. Beyond that the fit is nearly exact, and needs the host's digits.
const BAND_ERROR: f64 = 1e-3;

impl DeviceData {
    /// A pass over a block whose matrix this is. `None` if it is one for the host: a survey, which checks the block, or a pass
    /// that needs more digits.
    pub async fn pass_of_block(&self, block: &RowBlock<'_>, pass: &Pass) -> Result<Option<Summary>> {
        require_length("number of rows in a shard's dataset", block.a.rows(), self.rows())?;
        require_length("number of columns in a shard's dataset", block.a.columns(), self.columns())?;
        block.require_lengths()?;
        let k = match pass {
            Pass::Survey(_) => return Ok(None),
            Pass::Slopes(frame, request) => {
                block.in_frame(frame, request.probes.iter().map(|probe| &probe.x))?
            }
            Pass::Band(frame, request) => block.in_frame(frame, request.points.iter())?,
        };
        if block.counted().next().is_none() || k.is_sparse() != self.is_sparse() {
            return Ok(None);
        }
        let vectors =
            RowVectors { b: block.b, weights: block.weights.map(Store::Borrowed), offset: block.offset };
        let mut rows = DeviceRows::with_vectors(self, vectors, &Watch::default()).await?;
        match rows.pass(pass).await {
            Ok(Summary { sums: Sums::Band(band), .. }) if band.loss_error > BAND_ERROR * band.capped_loss => {
                Ok(None)
            }
            Ok(summary) => Ok(Some(summary)),
            Err(Error::Unsupported(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

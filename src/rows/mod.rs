//! The rows of a problem, wherever they are, behind one trait.
//!
//! A [`Pass`] is a value that says what to read. Its [`Summary`] is small, and those of any two sets of rows add up to
//! that of both. Vectors over the rows, such as b, the weights and the residuals, stay where the rows are.
//!
//! | pass | its sums |
//! |---|---|
//! | survey | the columns' means and spreads, and a random sample of the rows |
//! | slopes | at some points: the loss, its gradient and a histogram of the residuals; and a Gram matrix of its curvature |
//! | band | the rows near a kink, and the means of the others on either side |
//!
//! [`HostRows`] is a matrix in this process, `device/` has one that stays on GPUs, and [`crate::shards`] sends each pass
//! to other processes. Methods read any of them through a [`Reader`].

mod band;
#[cfg(feature = "gpu")]
pub(crate) mod device;
mod frame;
mod histogram;
mod host;
mod overview;
mod pass;
mod reader;
mod summary;

pub(crate) use band::FarRows;
pub(crate) use frame::{Frame, Misfit};
pub(crate) use histogram::Histogram;
pub(crate) use host::{GramBackend, HostRows, RowBlock};
#[cfg(feature = "gpu")]
pub(crate) use overview::column_norms;
pub(crate) use overview::{Overview, problem_on_rows};
pub(crate) use pass::{
    Arithmetic, BandRequest, Bottleneck, Curvature, GramPrecision, GramRequest, Pass, Probe, RowLoss,
    SlopesRequest, half_width,
};
pub(crate) use reader::{Evaluated, MeasuredBand, MeasuredGram, Reader};
pub(crate) use summary::Summary;
#[cfg(feature = "gpu")]
pub(crate) use summary::{GramSum, SurveySums};
#[cfg(all(test, feature = "gpu"))]
pub(crate) use {pass::SurveyRequest, summary::LossSums, summary::Sums};

use crate::error::Result;

/// Some rows of A, with their responses, weights and offsets.
pub(crate) trait Rows {
    /// Where they are, in a few words for a plan.
    fn place(&self) -> &'static str;

    fn bottleneck(&self) -> Bottleneck;

    /// Reads every row. A pass changes nothing, so one that is lost can be made again.
    async fn pass(&mut self, pass: &Pass) -> Result<Summary>;
}

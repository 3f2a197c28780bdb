//! A worker's side: it decodes a pass, makes it over its own rows, and encodes the summary.

use pollster::block_on;

use super::wire::{decode, encode};
use crate::backend::Limits;
use crate::cost::{self, Shape};
use crate::error::Result;
use crate::matrix::Matrix;
use crate::model::dataset::Dataset;
use crate::model::placement::Stakes;
use crate::model::solver::{Choice, Solver};
use crate::rows::{GramBackend, HostRows, RowBlock, Rows};
use crate::settings::Settings;

/// Some consecutive rows of a problem. Nothing is copied, and nothing is checked until the first question.
#[derive(Clone, Debug)]
pub struct Shard<'a> {
    block: RowBlock<'a>,
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    dataset: Option<&'a Dataset>,
}

impl<'a> Shard<'a> {
    /// `first_row` is the number of its first among all the rows, from 0.
    pub fn new(a: impl Into<Matrix<'a>>, b: &'a [f64], first_row: usize) -> Self {
        Shard { block: RowBlock { a: a.into(), b, weights: None, offset: None, first_row }, dataset: None }
    }

    /// As [`Problem::with_weights`](crate::Problem::with_weights).
    #[must_use]
    pub fn with_weights(self, weights: &'a [f64]) -> Self {
        Shard { block: RowBlock { weights: Some(weights), ..self.block }, ..self }
    }

    /// As [`Problem::with_offset`](crate::Problem::with_offset).
    #[must_use]
    pub fn with_offset(self, offset: &'a [f64]) -> Self {
        Shard { block: RowBlock { offset: Some(offset), ..self.block }, ..self }
    }

    /// Gives a dataset of the same matrix, which the worker keeps between questions. If a GPU holds it, passes run there.
    ///
    /// The matrix itself is then read only for the first question, and for any that needs more digits than the device has.
    #[must_use]
    pub fn with_dataset(self, dataset: &'a Dataset) -> Self {
        Shard { dataset: Some(dataset), ..self }
    }

    /// Answers a question. Without a dataset on a GPU, Gram matrices that only steer the fit are formed on the solver's backend, within the settings'
    /// limits on device memory. All that the certificate rests on is summed in f64 on the host.
    pub fn answer(&self, question: &[u8], solver: &Solver, settings: &Settings) -> Result<Vec<u8>> {
        let pass = decode(question)?;
        #[cfg(feature = "gpu")]
        if let Some(data) = self.dataset.and_then(Dataset::on_device)
            && let Some(summary) = block_on(data.pass_of_block(&self.block, &pass))?
        {
            return encode(&summary);
        }
        let choose = |shape: Shape| {
            let work = cost::SINGLE * shape.gram();
            let stakes = Stakes { shape, work, spared: work };
            solver.backend_that(|kind| kind.repays(stakes, rayon::current_num_threads()))
        };
        let limits = Limits { buffer: settings.max_buffer_bytes, memory: settings.device_memory };
        let backend = GramBackend { choose: &choose, is_fixed: solver.choice == Choice::Always, limits };
        let mut rows = HostRows { block: &self.block, backend };
        encode(&block_on(rows.pass(&pass))?)
    }
}

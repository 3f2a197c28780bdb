//! One device's part in a fit.

use crate::backend::gpu::exact::Kernels;
use crate::error::Result;
use crate::matrix::Store;

/// The host's copies, over all the rows.
#[derive(Default)]
pub(super) struct RowVectors<'v> {
    pub b: &'v [f64],
    pub weights: Option<Store<'v, f64>>,
    pub offset: Option<&'v [f64]>,
}

impl RowVectors<'_> {
    pub fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    pub fn offset(&self, row: usize) -> f64 {
        self.offset.map_or(0.0, |offset| offset[row])
    }
}

/// Of a share's rows that have any weight.
#[derive(Clone, Copy)]
pub(super) struct Weights {
    pub rows: usize,
    pub total: f64,
    pub least: f64,
    /// The first of the heaviest, among the share's own.
    pub heaviest_row: usize,
}

impl Weights {
    fn of_ones(rows: usize) -> Self {
        Weights { rows, total: rows as f64, least: 1.0, heaviest_row: 0 }
    }

    fn of(weights: &[f64]) -> Self {
        let mut found = Weights { rows: 0, total: 0.0, least: f64::INFINITY, heaviest_row: 0 };
        let mut heaviest = 0.0;
        for (row, &weight) in weights.iter().enumerate() {
            found.rows += usize::from(weight > 0.0);
            found.total += weight;
            if weight < found.least && weight > 0.0 {
                found.least = weight;
            }
            if weight > heaviest {
                heaviest = weight;
                found.heaviest_row = row;
            }
        }
        found
    }
}

/// The caller's coefficients and intercept, once the device has their product.
pub(super) struct Multiplied {
    pub coefficients: Vec<f64>,
    pub intercept: f64,
    /// A bound on that of each fitted value.
    pub error: f64,
}

pub(super) struct Share {
    pub kernels: Kernels,
    pub weights: Weights,
}

impl Share {
    pub fn new(kernels: Kernels) -> Self {
        Share { weights: Weights::of_ones(kernels.matrix.rows().len()), kernels }
    }

    pub async fn set_weights(&mut self, weights: Option<&[f64]>) -> Result<()> {
        let rows = self.kernels.matrix.rows();
        self.weights = weights.map_or(Weights::of_ones(rows.len()), |weights| Weights::of(&weights[rows]));
        self.kernels.set_weights(weights).await
    }

    /// Some of its own rows, one after another.
    pub async fn rows_in_f64(&mut self, rows: &[usize]) -> Result<Vec<f64>> {
        Ok(self.kernels.gather_rows(rows).await?.into_f64().to_vec())
    }
}

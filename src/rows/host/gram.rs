//! A block's Gram matrix: in f32 on a backend to steer by, or in f64 on the host to prove with.

use std::sync::Arc;

use faer::Mat;

use crate::backend::cpu::Cpu;
use crate::backend::{Backend, Limits};
use crate::cost::Shape;
use crate::error::{Error, Result};
use crate::linear::dense::scale_both_sides;
use crate::matrix::vector::largest;
use crate::matrix::{Operator, Scaled};
use crate::rows::frame::Frame;
use crate::rows::pass::{Curvature, GramPrecision, GramRequest};
use crate::rows::summary::{GramSum, mismatch};
use crate::watch::Watch;
use crate::work::Work;

/// A dense Gram matrix is summed in runs of at most so many rows.
const GRAM_RUN: usize = 1 << 14;

/// Where the Gram matrices in f32 are formed.
pub(crate) struct GramBackend<'b> {
    /// The backend for a matrix of some shape.
    pub choose: &'b (dyn Fn(Shape) -> Arc<dyn Backend> + Sync),
    /// Whether the caller named it. If not, the CPU takes over from a device that fails.
    pub is_fixed: bool,
    pub limits: Limits,
}

/// What a backend did.
#[derive(Default)]
pub(super) struct DeviceReport {
    pub work: Work,
    pub device: Option<String>,
    pub fallback: Option<String>,
}

impl GramBackend<'_> {
    pub(super) fn insists_on_a_device(&self) -> bool {
        let any_shape = Shape { rows: 0, columns: 0, entries: 0, sparse: false };
        self.is_fixed && (self.choose)(any_shape).device().is_some()
    }

    /// Kᵀ·diag(weights)·K
    pub(super) async fn gram(
        &self,
        k: &Operator<'_>,
        frame: &Frame,
        weights: &[f64],
        request: GramRequest,
        report: &mut DeviceReport,
    ) -> Result<GramSum> {
        let watch = Watch::default();
        let total_weight: f64 = weights.iter().sum();
        let matrix = match request.precision {
            _ if total_weight == 0.0 => Mat::zeros(k.columns(), k.columns()),
            GramPrecision::Single if !k.is_sparse() => self.in_f32(k, frame, weights, report).await?,
            GramPrecision::Triangular => k.triangle(weights, &watch).map_err(|_| mismatch())?,
            _ => k.gram(weights, &watch).map_err(|_| mismatch())?,
        };

        let counted = || (0..weights.len()).filter(|&i| weights[i] > 0.0);
        let mut longest_row = 0.0;
        // Only a proof needs it, and it takes a pass.
        if request.curvature != Curvature::Damped && total_weight != 0.0 {
            let squares = k.row_squares(&frame.scale);
            longest_row = largest(counted().map(|i| squares[i])).sqrt();
        }
        let m = k.rows();
        Ok(GramSum {
            is_triangular: request.precision == GramPrecision::Triangular,
            packed: GramSum::pack(&matrix),
            total_weight,
            least_weight: counted().map(|i| weights[i]).fold(f64::INFINITY, f64::min),
            longest_row,
            depth: if k.is_sparse() { m } else { m.min(GRAM_RUN) + m / GRAM_RUN },
            column_errors: Vec::new(),
        })
    }

    async fn in_f32(
        &self,
        k: &Operator<'_>,
        frame: &Frame,
        weights: &[f64],
        report: &mut DeviceReport,
    ) -> Result<Mat<f64>> {
        let heaviest = largest(weights.iter().copied());
        let matrix = Scaled {
            operator: k.clone(),
            transposed: false,
            row_scale: Arc::new(weights.iter().map(|weight| (weight / heaviest).sqrt()).collect()),
            column_scale: frame.scale.clone().into(),
            basis: None,
            only_rows: None,
        };
        let backend = (self.choose)(k.shape());
        let watch = Watch::default();
        let mut gram = match backend.gram_async(&matrix, self.limits, &watch, &mut report.work).await {
            Err(error @ Error::Device(_)) if !self.is_fixed => {
                report.fallback =
                    Some(format!("The GPU failed, so a worker went on with its CPU ({error})."));
                Cpu.gram_async(&matrix, self.limits, &watch, &mut report.work).await?
            }
            gram => gram?,
        };
        if report.work.dispatches > 0 {
            report.device = backend.device().map(String::from);
        }
        let unscale: Vec<f64> = frame.scale.iter().map(|scale| heaviest.sqrt() / scale).collect();
        scale_both_sides(&mut gram, &unscale);
        Ok(gram)
    }
}

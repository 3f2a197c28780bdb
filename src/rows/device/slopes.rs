//! The pass for a smooth loss. The device works on the caller's own coefficients, and the host centres what comes back.

use faer::Mat;

use super::check;
use super::share::{Multiplied, RowVectors, Share};
use crate::backend::gpu::exact::{GramOrder, Lending, PRODUCT_ERROR, Response, RowFunction, Totals};
use crate::error::Result;
use crate::matrix::Double;
use crate::matrix::vector::{dot, total, zip};
use crate::rows::frame::{Frame, Misfit};
use crate::rows::histogram::Histogram;
use crate::rows::pass::{Curvature, GramPrecision, GramRequest, Probe, RowLoss, half_width};
use crate::rows::summary::{GramSum, LossSums, Summary, Sums};

/// Beyond this, the square of a fitted value leaves the range of f64.
const LARGEST_FITTED: f64 = 1e150;

/// Kᵀy over a share's rows, with Σ y last even if there is no intercept.
pub(super) struct CentredSums {
    pub sums: Vec<Double>,
    pub errors: Vec<f64>,
}

impl From<RowLoss> for RowFunction {
    fn from(loss: RowLoss) -> Self {
        match loss {
            RowLoss::Term(term) => RowFunction::Term(term),
            RowLoss::Likelihood(likelihood) => RowFunction::Likelihood(likelihood),
        }
    }
}

fn lending(loss: RowLoss, gram: Option<GramRequest>) -> Lending {
    let reach = if let RowLoss::Term(term) = loss { half_width(term) } else { f64::INFINITY };
    match gram.map(|gram| gram.curvature) {
        None => Lending::Nothing,
        Some(Curvature::Damped) => Lending::Damped { reach },
        Some(Curvature::Own { margin }) => Lending::Own { reach: (1.0 - margin) * reach },
        Some(Curvature::Scores) => Lending::Scores,
    }
}

impl Share {
    /// `None` for a point whose fitted values might overflow, as after a wild step.
    pub fn multiply(&mut self, frame: &Frame, x: &[f64]) -> Result<Option<Multiplied>> {
        let mut coefficients = frame.uncentred(x);
        let intercept = coefficients.split_off(frame.features()).pop().unwrap_or(0.0);
        let largest = intercept.abs()
            + total(&coefficients, &self.kernels.matrix.column_bounds, |x, bound| x.abs() * bound);
        if !largest.lt(&LARGEST_FITTED) {
            return Ok(None);
        }
        let error = self.kernels.multiply(&coefficients, intercept)?;
        Ok(Some(Multiplied { coefficients, intercept, error }))
    }

    /// From the device's Aᵀy, which this checks.
    pub fn centred(&self, frame: &Frame, totals: &Totals) -> Result<CentredSums> {
        let matrix = &self.kernels.matrix;
        let error_at_size_one = PRODUCT_ERROR * self.weights.rows as f64 * totals.slope_bound;
        check::gradient(matrix, totals, error_at_size_one)?;
        let mut sums = Vec::with_capacity(matrix.columns() + 1);
        let mut errors = Vec::with_capacity(matrix.columns() + 1);
        for (j, (&sum, bound)) in totals.gradient.iter().zip(&matrix.column_bounds).enumerate() {
            let shift = frame.shift.get(j);
            sums.push(shift.map_or(sum, |&shift| sum - totals.sums.slope * shift));
            errors.push(error_at_size_one * (bound + shift.map_or(0.0, |shift| shift.abs())));
        }
        sums.push(totals.sums.slope);
        errors.push(error_at_size_one);
        Ok(CentredSums { sums, errors })
    }

    fn loss_sums(
        &self,
        frame: &Frame,
        probe: &Probe,
        point: &Multiplied,
        totals: &Totals,
    ) -> Result<LossSums> {
        let p = frame.scale.len();
        let CentredSums { sums, mut errors } = self.centred(frame, totals)?;
        errors.truncate(p);
        let mut histogram = probe.pivot.map(Histogram::new);
        if let Some(histogram) = &mut histogram {
            for bin in &totals.bins {
                histogram.set_bin(bin.place, bin.weight, bin.squares, bin.span);
            }
        }
        Ok(LossSums {
            loss: totals.sums.loss,
            capped_loss: totals.sums.capped_loss,
            gradient: sums[..p].iter().map(|sum| sum.head).collect(),
            dual_energy: totals.sums.energy,
            total_curvature: totals.sums.curvature,
            curved_rows: totals.curved_rows as f64,
            most_curvature: totals.most_curvature,
            misfit: Misfit::UNKNOWN,
            histogram,
            argument_error: point.error * self.weights.total.sqrt(),
            gradient_errors: errors,
        })
    }

    pub async fn slopes(
        &mut self,
        vectors: &RowVectors<'_>,
        frame: &Frame,
        probes: &[Probe],
        mut gram: Option<GramRequest>,
    ) -> Result<Summary> {
        let mut sums = Vec::new();
        let mut most_lent = f64::INFINITY;
        for (number, probe) in probes.iter().enumerate() {
            let Some(point) = self.multiply(frame, &probe.x)? else {
                sums.push(LossSums::overflowed(probe.x.len()));
                gram = None;
                continue;
            };
            let response = Response {
                function: probe.loss.into(),
                cap: probe.cap,
                pivot: probe.pivot,
                lending: lending(probe.loss, gram),
                lends_least: number > 0,
                wants_gradient: true,
            };
            let totals = self.kernels.respond(&response).await?;
            check::products(&self.kernels.matrix, &point, &totals)?;
            check::slopes(&self.kernels.matrix, vectors, probe.loss, point.intercept, &totals)?;
            most_lent = most_lent.min(totals.most_lent);
            sums.push(self.loss_sums(frame, probe, &point, &totals)?);
        }
        let gram = match gram.filter(|_| most_lent.is_finite()) {
            Some(request) => self.gram(frame, probes, request, most_lent).await?,
            None => None,
        };
        Ok(Summary::of_device(Sums::Slopes(sums, gram)))
    }

    async fn gram(
        &mut self,
        frame: &Frame,
        probes: &[Probe],
        request: GramRequest,
        most_lent: f64,
    ) -> Result<Option<GramSum>> {
        let in_integers = request.precision != GramPrecision::Single;
        let stands_for_all = request.curvature == Curvature::Damped;
        let order =
            GramOrder { shift: &frame.shift, most_lent, stride: request.stride, stands_for_all, in_integers };
        let Some(mut found) = self.kernels.gram(&order).await? else { return Ok(None) };
        let n = frame.features();
        let p = frame.scale.len();
        found.column_errors.truncate(p);
        let total_weight = found.matrix[(n, n)];

        let mut reaches = self.kernels.matrix.reaches(&frame.shift);
        reaches.resize(p, 1.0);
        let longest = zip(&reaches, &frame.scale, |reach, scale| reach * scale);
        // A row lends a term's own curvature whole or not at all. Of any other, nothing is known.
        let least_curvature = |probe: &Probe| match (probe.loss, request.curvature) {
            (RowLoss::Term(term), Curvature::Own { .. }) => term.gamma.recip(),
            _ => 0.0,
        };
        let least_curvature = probes.iter().map(least_curvature).fold(f64::INFINITY, f64::min);
        let mut matrix: Mat<f64> = found.matrix;
        matrix.truncate(p, p);
        let gram = GramSum {
            is_triangular: false,
            packed: GramSum::pack(&matrix),
            total_weight,
            least_weight: self.weights.least * least_curvature,
            longest_row: dot(&longest, &longest).sqrt(),
            depth: 1,
            column_errors: found.column_errors,
        };
        if !stands_for_all {
            check::gram(&gram, frame, most_lent / self.weights.least)?;
        }
        Ok(Some(gram))
    }
}

//! The pass for a loss with a kink. The device sums the rows that are certainly far from it, and the host takes the others.

use super::check;
use super::share::{Multiplied, RowVectors, Share};
use super::slopes::CentredSums;
use super::too_coarse;
use crate::backend::gpu::exact::{Lending, Response, RowFunction, Sorting};
use crate::error::{Error, Result};
use crate::matrix::vector::total;
use crate::matrix::{Double, Matrix};
use crate::rows::band::{Band, RowSum};
use crate::rows::frame::{Frame, Misfit};
use crate::rows::host::{RowBlock, band};
use crate::rows::pass::BandRequest;
use crate::rows::summary::{Summary, Sums};

impl Share {
    pub async fn band(
        &mut self,
        vectors: &RowVectors<'_>,
        frame: &Frame,
        request: &BandRequest,
    ) -> Result<Summary> {
        let last = self.sort_rows(frame, request)?;
        let sorted = self.kernels.sorted().await?;
        let Some(near) = sorted.near else {
            return Err(Error::Unsupported("too many rows lie on the kink".into()));
        };
        let mut band = self.band_of_rows(&near, vectors, frame, request).await?;

        let mut far = Band::empty(frame.features(), request.capacity);
        let step = |function, wants_gradient| Response {
            function,
            cap: request.cap,
            pivot: None,
            lending: Lending::Nothing,
            lends_least: false,
            wants_gradient,
        };
        for group in sorted.far_groups {
            let totals = self.kernels.respond(&step(RowFunction::FarGroup(group), true)).await?;
            let centred = self.centred(frame, &totals)?;
            let b = Double::from(totals.sums.loss) - totals.sums.slope * frame.centre;
            set_far_group(&mut far, group, centred, b);
        }
        band.join(far);

        // The losses are of all the rows. A far one is on its linear piece, and so adds nothing to the nonlinear loss.
        let totals = self.kernels.respond(&step(RowFunction::Term(request.loss), false)).await?;
        check::products(&self.kernels.matrix, &last, &totals)?;
        band.loss = totals.sums.loss;
        band.capped_loss = totals.sums.capped_loss;
        band.misfit = Misfit::UNKNOWN;
        let steepest = request.loss.hi.max(-request.loss.lo);
        band.loss_error = steepest * last.error * self.weights.total;
        Ok(Summary::of_device(Sums::Band(band.into())))
    }

    /// Sorts the rows at each of the points, and returns the last of those.
    fn sort_rows(&mut self, frame: &Frame, request: &BandRequest) -> Result<Multiplied> {
        let mut last = None;
        for (number, x) in request.points.iter().enumerate() {
            let point = self.multiply(frame, x)?.ok_or_else(|| too_coarse("the residuals"))?;
            // Neither the device's rounding nor the host's, which is less than this, may hide a near row.
            let terms =
                total(&point.coefficients, &self.kernels.matrix.column_bounds, |x, bound| x.abs() * bound);
            let sizes = 2.0 * terms + point.intercept.abs() + frame.centre.abs();
            let margin = point.error + (x.len() + 6) as f64 * f64::EPSILON * sizes;
            let is_first = number == 0;
            let reach = request.loss.linear_from().max(if is_first { request.width } else { 0.0 });
            let is_last = number + 1 == request.points.len();
            let reach = (reach + margin) * (1.0 + 4.0 * f64::EPSILON);
            self.kernels.sort_rows(Sorting { reach, cap: request.cap, is_first, is_last })?;
            last = Some(point);
        }
        Ok(last.expect("a band has a point"))
    }

    /// The host's own pass over some of the share's rows.
    async fn band_of_rows(
        &mut self,
        rows: &[usize],
        vectors: &RowVectors<'_>,
        frame: &Frame,
        request: &BandRequest,
    ) -> Result<Band> {
        let own = self.kernels.matrix.rows();
        if !(rows.iter().all(|&row| row < own.len()) && rows.is_sorted_by(|a, b| a < b)) {
            return Err(check::mismatch("the rows near the kink"));
        }
        let a = Matrix::row_major(rows.len(), frame.features(), self.kernels.gather_rows(rows).await?)?;
        let b: Vec<f64> = rows.iter().map(|row| vectors.b[own.start + row]).collect();
        let weights: Vec<f64> = rows.iter().map(|row| vectors.weight(own.start + row)).collect();
        band(&RowBlock { a, b: &b, weights: Some(&weights), offset: None, first_row: 0 }, frame, request)
    }
}

/// From the weighted sums of the group's rows, and that of their responses.
fn set_far_group(
    band: &mut Band,
    group: usize,
    CentredSums { mut sums, mut errors }: CentredSums,
    b: Double,
) {
    let weight = sums.pop().expect("the weight comes last");
    band.errors.ones += errors.pop().expect("and so does its error");
    for ((sum, error), total_error) in sums.iter_mut().zip(errors).zip(&mut band.errors.entries) {
        *total_error += error;
        // A constant column must stay exactly 0 once it is centred, or its noise would pass for a direction.
        if sum.head.abs() <= error {
            *total_error += sum.head.abs();
            *sum = Double::ZERO;
        }
    }
    band.far[group].mean = RowSum { weight, b, entries: sums }.mean(&mut band.errors);
}

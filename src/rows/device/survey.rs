//! The first pass, which measures the columns and draws a sample.

use futures::future::try_join_all;

use super::DeviceRows;
use super::share::Share;
use crate::error::{Error, Result};
use crate::host::ranges;
use crate::problem::Survey;
use crate::rows::band::Row;
use crate::rows::pass::SurveyRequest;
use crate::rows::summary::SurveySums;

impl Share {
    async fn survey(&mut self) -> Result<SurveySums> {
        let n = self.kernels.matrix.columns();
        let weight = self.weights.total;
        let mut sums = SurveySums::empty(n);
        if self.weights.rows == 0 {
            return Ok(sums);
        }
        sums.rows = self.weights.rows;
        sums.weight = weight;
        sums.is_sparse = self.kernels.matrix.sparse_copy().is_some();
        // About one of its own rows, a constant column is exactly zero.
        sums.means = self.rows_in_f64(&[self.weights.heaviest_row]).await?;
        for _ in 0..2 {
            let moments = self.kernels.moments(&sums.means, self.weights.rows, weight).await?;
            let mut has_cancelled = false;
            for (j, [sum, squares]) in moments.into_iter().enumerate() {
                sums.means[j] += sum / weight;
                sums.deviations[j] = (squares - sum * (sum / weight)).max(0.0);
                has_cancelled |= sums.deviations[j] < Survey::CANCELLED * squares;
                let [low, high] = self.kernels.matrix.ranges[j];
                // A column of zeros in f64 is only known to be subnormal.
                let size = if high.max(-low).is_normal() { high.max(-low) } else { 0.0 };
                if !Survey::is_in_range(size, squares) {
                    return Err(Error::Range(format!("column {j} of A (counting from 0)")));
                }
            }
            if !has_cancelled {
                break;
            }
        }
        Ok(sums)
    }
}

impl DeviceRows<'_> {
    /// Without a sample.
    pub async fn survey_columns(&mut self) -> Result<SurveySums> {
        let is_unweighted = self.vectors.weights.is_none();
        if let Some(known) = self.data.survey.get().filter(|_| is_unweighted) {
            return Ok(known.clone());
        }
        let mut sums = SurveySums::empty(self.data.columns());
        for own in try_join_all(self.shares.iter_mut().map(Share::survey)).await? {
            sums.join(own);
        }
        if is_unweighted {
            self.data.survey.get_or_init(|| sums.clone());
        }
        Ok(sums)
    }

    pub(super) async fn survey(&mut self, request: &SurveyRequest) -> Result<SurveySums> {
        let mut sums = self.survey_columns().await?;
        let vectors = &self.vectors;
        // One row is drawn from each run of those that count.
        let mut random = fastrand::Rng::with_seed(0);
        let run = request.chance.recip().round().max(1.0) as usize;
        let mut drawn: Vec<usize> = ranges(sums.rows, run).map(|run| random.usize(run)).collect();
        if let Some(weights) = &vectors.weights {
            let counted: Vec<usize> = (0..weights.len()).filter(|&i| weights[i] > 0.0).collect();
            drawn = drawn.into_iter().map(|k| counted[k]).collect();
        }
        for share in &mut self.shares {
            let rows = share.kernels.matrix.rows();
            let own: Vec<usize> =
                drawn.iter().filter(|row| rows.contains(row)).map(|row| row - rows.start).collect();
            let entries = share.rows_in_f64(&own).await?;
            for (row, entries) in own.into_iter().zip(entries.chunks(request.columns)) {
                let i = rows.start + row;
                let row = Row {
                    weight: vectors.weight(i),
                    b: vectors.b[i],
                    offset: vectors.offset(i),
                    entries: entries.to_vec(),
                };
                sums.sample.push(row);
            }
        }
        Ok(sums)
    }
}

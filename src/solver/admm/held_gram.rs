//! Gram matrices from an engine's copy of A, in place of another upload.

use faer::Mat;

use super::iteration::Admm;
use super::metric::{Gram, Share};
use super::variant::Split;
use crate::matrix::Pick;
use crate::matrix::vector::reciprocal;
use crate::solver::form::{Block, Form};
use crate::solver::run::Run;
use crate::watch::Halt;

/// As [`Run::gram`], for a `block` that is the form's data with another scale on its rows. A device that holds them for
/// this `admm` is not sent them again.
pub(crate) async fn rescaled_gram(
    admm: Option<&mut Admm<'_>>,
    form: &Form<'_>,
    block: &Block<'_>,
    rows: &Pick<'_>,
    run: &mut Run<'_>,
) -> Result<Mat<f64>, Halt> {
    if let Some(admm) = admm
        && let Some(gram) = admm.resident_gram(&block.scale, rows, run).await?
    {
        return Ok(gram);
    }
    run.gram(block, rows, &form.column_scale).await
}

impl Admm<'_> {
    /// Whether the first block is the data as it stands.
    fn holds_data(&self) -> bool {
        self.splitting.split == Split::Primal && self.splitting.basis.is_none()
    }

    /// The Gram matrix of the data, if it has been formed.
    pub fn data_gram(&self) -> Option<Gram> {
        if !self.holds_data() {
            return None;
        }
        let Some(Share::Dense(matrix)) = self.curvature.grams.first() else { return None };
        Some(Gram { matrix: matrix.clone(), scale: self.splitting.column_scale.clone() })
    }

    /// As [`Run::gram`] for the data with another `scale` on its rows, if a device can form that from what it holds.
    async fn resident_gram(
        &mut self,
        scale: &[f64],
        rows: &Pick<'_>,
        run: &mut Run<'_>,
    ) -> Result<Option<Mat<f64>>, Halt> {
        if !(self.holds_data() && run.context().is_on_device()) {
            return Ok(None);
        }
        let own = &self.splitting.blocks[0].0.row_scale;
        let pick = |i: usize| (i, (scale[i] * reciprocal(own[i])) as f32);
        let picks: Vec<_> = (0..rows.len()).map(|k| pick(rows.at(k))).collect();
        run.lap(|stages| &mut stages.prepare);
        let gram = self.engine.picked_gram(&picks).await;
        run.work += self.engine.take_work();
        run.lap(|stages| &mut stages.gram);
        let gram = gram?;
        run.watch.look()?;
        Ok(gram)
    }
}

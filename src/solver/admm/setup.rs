//! Builds an engine for a variant: uploads the blocks, forms their Gram matrices, and factorizes.

use faer::Mat;

use super::iteration::Admm;
use super::metric::{Gram, MetricTerms, Share, SquaredLossGram};
use super::rho::Rho;
use super::splitting::Splitting;
use super::variant::{Split, Update, Variant};
use crate::backend::{FUSED_LANES, Layout, PackedCopy};
use crate::error::Result;
use crate::linear::Part;
use crate::linear::rank::Stack;
use crate::matrix::Pick;
use crate::matrix::vector::zip;
use crate::solver::form::Form;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::watch::{Halt, Stoppable, Watch};

/// The Gram matrix of a squared loss. Conjugate gradients keep a sparse one sparse, and do without if it fills in.
async fn quadratic(
    form: &Form<'_>,
    update: Update,
    run: &mut Run<'_>,
) -> Result<Option<SquaredLossGram>, Halt> {
    let data = form.data.scaled(&form.column_scale);
    let matrix = match (data.is_sparse(), update) {
        (true, Update::ConjugateGradients) => {
            return Ok(data
                .sparse_gram()
                .map(|(matrix, diagonal)| SquaredLossGram::Sparse(matrix, diagonal)));
        }
        (true, Update::Inverse) => data.gram(&run.watch)?,
        (false, _) => run.gram(&form.data, &Pick::all(form.rows()), &form.column_scale).await?,
    };
    run.watch.look()?;
    Ok(Some(SquaredLossGram::Dense(Gram { matrix, scale: form.column_scale.clone() })))
}

/// A basis in which the splitting's only block has orthonormal columns.
fn whitening(form: &Form, splitting: &Splitting, watch: &Watch) -> Stoppable<Mat<f64>> {
    let (k, weights) = splitting.blocks[0].0.unscaled();
    let scale = &splitting.column_scale;
    let noise = match splitting.split {
        Split::Dual => vec![0.0; scale.len()],
        _ => zip(&form.noise, scale, |noise, scale| noise * scale),
    };
    Stack { parts: &[Part { k, weights }], scale, noise: &noise }.whitening(watch)
}

fn layout<'a>(
    variant: Variant,
    lanes: usize,
    splitting: &Splitting<'a>,
    curvature: &MetricTerms,
    run: &Run,
) -> Result<Layout<'a>> {
    Ok(Layout {
        blocks: splitting.blocks.clone(),
        quadratic: curvature.quadratic.as_ref().map(SquaredLossGram::matrix).transpose()?,
        columns: curvature.diagonal.len(),
        lanes,
        family: lanes > FUSED_LANES,
        iterative: variant.update == Update::ConjugateGradients,
        limits: run.limits(),
        watch: run.watch.clone(),
    })
}

impl<'a> Admm<'a> {
    /// For a few `lanes` that differ from this form only in b, or for the many of an [`Ensemble`](super::Ensemble).
    pub async fn new(
        form: &Form<'a>,
        state: &State,
        variant: Variant,
        lanes: usize,
        packed_copy: &mut PackedCopy,
        run: &mut Run<'_>,
    ) -> Result<Self, Halt> {
        run.lap(|stages| &mut stages.prepare);
        let quadratic =
            if variant.split == Split::Gram { quadratic(form, variant.update, run).await? } else { None };
        let splitting = match (variant.split, &quadratic) {
            (Split::Dual, _) => Splitting::dual(form),
            (_, Some(_)) => Splitting::primal(form, Split::Gram),
            (_, None) => Splitting::primal(form, Split::Primal),
        };
        let curvature = MetricTerms { grams: Vec::new(), quadratic, diagonal: splitting.diagonal(form) };
        let rho = Rho::new(form, state, &splitting, run.settings.rho.unwrap_or(1.0));
        let admm = Self::build(variant, lanes, splitting, curvature, rho, packed_copy, run).await?;
        if admm.needs_whitening() { admm.whitened(form, packed_copy, run).await } else { Ok(admm) }
    }

    fn needs_whitening(&self) -> bool {
        // Only a lone dense block can be whitened: any other would lose its sparsity or its diagonal form.
        let is_lone_and_dense = matches!(&self.splitting.blocks[..], [(matrix, _)] if !matrix.is_sparse());
        self.ill_conditioned && is_lone_and_dense && !self.curvature.has_fixed_part(0.0)
    }

    /// The same on a new engine, in a basis where the columns are orthonormal.
    async fn whitened(
        self,
        form: &Form<'a>,
        packed_copy: &mut PackedCopy,
        run: &mut Run<'_>,
    ) -> Result<Self, Halt> {
        log::debug!("the matrix is ill-conditioned: whitening it in f64");
        // The block ends the first engine's life, and so frees its memory for the second.
        let Admm { variant, lanes, mut splitting, mut curvature, rho, .. } = { self };
        let basis = whitening(form, &splitting, &run.watch)?;
        curvature.grams = vec![Share::Diagonal(vec![1.0; basis.ncols()])];
        splitting.whiten(basis);
        run.lap(|stages| &mut stages.prepare);
        let mut admm = Self::build(variant, lanes, splitting, curvature, rho, packed_copy, run).await?;
        admm.ill_conditioned = true;
        Ok(admm)
    }

    /// The same variant in more lanes, which keeps the Gram matrices but needs a new factor.
    pub async fn widened(
        self,
        lanes: usize,
        packed_copy: &mut PackedCopy,
        run: &mut Run<'_>,
    ) -> Result<Self, Halt> {
        let layout = layout(self.variant, lanes, &self.splitting, &self.curvature, run)?;
        let mut admm = self;
        drop(admm.engine);
        run.lap(|stages| &mut stages.prepare);
        admm.engine = run.backend.engine_async(layout, packed_copy, false).await?;
        admm.lanes = lanes;
        admm.factored = None;
        run.lap(|stages| &mut stages.upload);
        run.watch.look()?;
        Ok(admm)
    }

    /// Forms whichever Gram matrices the curvature still lacks.
    async fn build(
        variant: Variant,
        lanes: usize,
        splitting: Splitting<'a>,
        mut curvature: MetricTerms,
        rho: Rho,
        packed_copy: &mut PackedCopy,
        run: &mut Run<'_>,
    ) -> Result<Self, Halt> {
        let iterative = variant.update == Update::ConjugateGradients;
        run.lap(|stages| &mut stages.prepare);
        let layout = layout(variant, lanes, &splitting, &curvature, run)?;
        let needs_grams = !iterative && curvature.grams.is_empty();
        let mut engine = run.backend.engine_async(layout, packed_copy, needs_grams).await?;
        run.lap(|stages| &mut stages.upload);
        for (block, (matrix, _)) in splitting.blocks.iter().enumerate().skip(curvature.grams.len()) {
            run.watch.look()?;
            let is_diagonal = || matrix.operator.bandwidth(1).is_some() && !matrix.transposed;
            if iterative || is_diagonal() {
                curvature.grams.push(Share::Diagonal(matrix.column_squares()));
            } else if matrix.is_sparse() {
                curvature.grams.push(Share::Dense(matrix.gram(&run.watch)?));
            } else {
                curvature.grams.push(Share::Dense(engine.gram(block).await?));
                run.lap(|stages| &mut stages.gram);
            }
            run.lap(|stages| &mut stages.prepare);
        }
        run.watch.look()?;
        Admm::on(engine, variant, lanes, splitting, curvature, rho, run).await
    }
}

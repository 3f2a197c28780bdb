//! The iteration on the host's cores.

pub(crate) mod image;
mod image_prox;
mod kernels;
mod lanes;
mod packed;
mod prox;
mod rates;
mod terms;

use faer::Mat;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use kernels::padded;
pub(crate) use packed::streamed_gram;
use packed::{Entries, PackedMatrix};
use prox::RowUpdate;
use terms::FamilyTerms;

use super::probe::Measurement;
use super::{
    Backend, Centre, Controls, Displacement, Engine, Layout, Limits, Metric, PackedCopy, Residuals, RowTerm,
    Rule,
};
use crate::cost::Rates;
use crate::error::Result;
use crate::host;
use crate::matrix::Scaled;
use crate::watch::Watch;
use crate::work::Work;

pub(crate) struct Cpu;

impl Backend for Cpu {
    fn engine_async<'f, 'a: 'f>(
        &'f self,
        layout: Layout<'a>,
        packed_copy: &'f mut PackedCopy,
        _: bool,
    ) -> BoxFuture<'f, Result<Box<dyn Engine + 'a>>> {
        let engine = CpuEngine::new(layout, packed_copy, host::spare_memory);
        ready(engine.map(|engine| Box::new(engine) as _)).boxed()
    }

    fn gram_async<'f>(
        &'f self,
        matrix: &'f Scaled,
        _: Limits,
        watch: &'f Watch,
        _: &'f mut Work,
    ) -> BoxFuture<'f, Result<Mat<f64>>> {
        ready(Ok(streamed_gram(matrix, watch))).boxed()
    }

    fn kernel_rates(&self, dense: &Scaled, sparse: &Scaled) -> Result<Vec<Measurement>> {
        rates::kernel_rates(dense, sparse)
    }

    fn rates(&self) -> Option<Rates> {
        None
    }

    fn device(&self) -> Option<&str> {
        None
    }
}

struct PackedBlock<'a> {
    matrix: PackedMatrix<'a>,
    rule: Rule,
    terms: Vec<RowTerm>,
    /// Takes the place of the terms.
    family: Option<FamilyTerms>,
    /// [y, d] for each row and lane.
    state: Vec<[f32; 2]>,
}

/// Vectors over columns are padded, lane by lane, to a whole number of vector registers.
pub(super) struct CpuEngine<'a> {
    blocks: Vec<PackedBlock<'a>>,
    quadratic: Option<PackedMatrix<'a>>,
    inverse: Option<PackedMatrix<'static>>,
    columns: usize,
    lanes: usize,
    x: Vec<f32>,
    linear: Vec<f32>,
    diagonal: Vec<f32>,
    jacobi: Vec<f32>,
    watch: Watch,
}

impl<'a> CpuEngine<'a> {
    /// `grant` says how many of the bytes that a copy of a matrix needs it may have.
    pub(super) fn new(
        layout: Layout<'a>,
        packed_copy: &mut PackedCopy,
        grant: impl Fn(usize) -> usize,
    ) -> Result<Self> {
        let watch = &layout.watch;
        let mut held = layout.blocks.first().and_then(|(first, _)| packed_copy.take::<Entries>(first));
        let mut blocks = Vec::new();
        for (source, rule) in layout.blocks {
            let matrix = match held.take() {
                Some(entries) => PackedMatrix { source, entries },
                None => PackedMatrix::new(source, &grant, watch)?,
            };
            if blocks.is_empty() && watch.stop().is_none() {
                packed_copy.keep(&matrix.source, matrix.entries.clone());
            }
            blocks.push(PackedBlock { matrix, rule, terms: Vec::new(), family: None, state: Vec::new() });
        }
        Ok(CpuEngine {
            blocks,
            quadratic: layout.quadratic.map(|matrix| PackedMatrix::new(matrix, &grant, watch)).transpose()?,
            inverse: None,
            columns: layout.columns,
            lanes: layout.lanes,
            x: Vec::new(),
            linear: Vec::new(),
            diagonal: Vec::new(),
            jacobi: Vec::new(),
            watch: watch.clone(),
        })
    }

    /// Pads a vector that holds one lane, to be repeated, or all of them.
    fn pad(&self, vector: &[f32]) -> Vec<f32> {
        let mut wide = vec![0.0; self.lanes * padded(self.columns)];
        for (wide, lane) in wide.chunks_mut(padded(self.columns)).zip(vector.chunks(self.columns).cycle()) {
            wide[..self.columns].copy_from_slice(lane);
        }
        wide
    }

    fn unpadded(&self, wide: &[f32]) -> Vec<f32> {
        wide.chunks(padded(self.columns)).flat_map(|lane| &lane[..self.columns]).copied().collect()
    }

    /// sum −= (Q + diagonal)·x
    fn subtract_smooth(&self, x: &[f32], sum: &mut [f32]) {
        for (sum, (x, diagonal)) in sum.iter_mut().zip(x.iter().zip(&self.diagonal)) {
            *sum -= diagonal * x;
        }
        if let Some(quadratic) = &self.quadratic {
            quadratic.add_product(-1.0, x, sum);
        }
    }

    /// What one row pass costs, or one step of conjugate gradients.
    fn pass_cost(&self) -> f64 {
        let matrices =
            self.blocks.iter().map(|block| &block.matrix).chain(&self.quadratic).chain(&self.inverse);
        matrices.map(|matrix| matrix.sweep_cost(self.lanes)).sum()
    }

    /// Updates every y and d, and returns the blocks' share of the gradient.
    fn row_pass(&mut self, controls: &Controls, residuals: &mut Residuals) -> Vec<f32> {
        let mut gradient = vec![0.0; self.x.len()];
        for (k, block) in self.blocks.iter_mut().enumerate() {
            let norms = block.advance(&self.x, RowUpdate::new(controls, k), &mut gradient);
            residuals.last[k] = norms;
            residuals.total[k][0] += norms[0];
            residuals.total[k][1] += norms[1];
        }
        gradient
    }

    /// Returns the number of steps of conjugate gradients.
    fn x_update(&mut self, controls: &Controls, mut gradient: Vec<f32>) -> usize {
        for (gradient, linear) in gradient.iter_mut().zip(&self.linear) {
            *gradient -= linear;
        }
        self.subtract_smooth(&self.x, &mut gradient);
        let Some(inverse) = &self.inverse else { return self.conjugate_gradients(controls, gradient) };
        inverse.add_product(controls.gain, &gradient, &mut self.x);
        0
    }

    /// −M·direction. As with the gradient, that is what the blocks' shares add up to.
    fn response(&self, controls: &Controls, direction: &[f32]) -> Vec<f32> {
        let mut response = vec![0.0; direction.len()];
        for (block, rho) in self.blocks.iter().zip(controls.rho) {
            let mut no_state = vec![(); block.state.len()];
            block.matrix.sweep(Some(direction), Some(&mut response), &mut no_state, |_, s, _| {
                for s in s {
                    *s *= -rho;
                }
                [0.0; 2]
            });
        }
        self.subtract_smooth(direction, &mut response);
        response
    }

    /// x += M⁻¹·residual, approximately. Returns the number of steps taken.
    fn conjugate_gradients(&mut self, controls: &Controls, mut residual: Vec<f32>) -> usize {
        let mut direction = vec![0.0; residual.len()];
        // A size is rᵀz, for the residual r and its preconditioned form z.
        let mut first_size = 0.0;
        let mut previous_size = f32::INFINITY;
        for step in 0..controls.cg_steps {
            let preconditioned: Vec<f32> =
                residual.iter().zip(&self.jacobi).map(|(r, jacobi)| r * jacobi).collect();
            let size = kernels::dot(&residual, &preconditioned);
            if step == 0 {
                first_size = size;
            }
            let converged = size <= controls.cg_tolerance.powi(2) * first_size;
            if converged || self.watch.spend(self.pass_cost()).is_err() {
                return step;
            }
            let beta = size / previous_size;
            for (p, z) in direction.iter_mut().zip(preconditioned) {
                *p = z + beta * *p;
            }
            let response = self.response(controls, &direction);
            let curvature = -kernels::dot(&direction, &response);
            if curvature <= 0.0 {
                return step;
            }
            let alpha = size / curvature;
            for (x, p) in self.x.iter_mut().zip(&direction) {
                *x += alpha * p;
            }
            for (r, q) in residual.iter_mut().zip(response) {
                *r += alpha * q;
            }
            previous_size = size;
        }
        controls.cg_steps
    }
}

impl PackedBlock<'_> {
    /// Updates y and d, adds this block's share to the gradient, and returns the squared residuals.
    fn advance(&mut self, x: &[f32], update: RowUpdate, gradient: &mut [f32]) -> [f64; 2] {
        let terms = &self.terms;
        if let Some(family) = &self.family {
            return self.matrix.sweep(Some(x), Some(gradient), &mut self.state, |first, s, state| {
                update.clamp(family.terms_from(first), s, state)
            });
        }
        let Rule::Norm { offsets, kind } = &self.rule else {
            return self.matrix.sweep(Some(x), Some(gradient), &mut self.state, |first, s, state| {
                let terms = &terms[first..][..s.len()];
                match self.rule {
                    Rule::Shrink => update.shrink(terms, s, state),
                    Rule::Likelihood(likelihood) => update.likelihood(likelihood, terms, s, state),
                    _ => update.clamp(terms, s, state),
                }
            });
        };
        // A norm couples rows, so all products must be known before any row can answer.
        let mut products = vec![0.0; self.state.len()];
        self.matrix.sweep(Some(x), None, &mut products, |_, s, out| {
            out.copy_from_slice(s);
            [0.0; 2]
        });
        let norms = update.norms(*kind, offsets, terms, &mut products, &mut self.state);
        self.matrix.sweep(None, Some(gradient), &mut products, |_, c, answers| {
            c.copy_from_slice(answers);
            [0.0; 2]
        });
        norms
    }
}

impl Engine for CpuEngine<'_> {
    fn gram(&mut self, block: usize) -> BoxFuture<'_, Result<Mat<f64>>> {
        async move { Ok(self.blocks[block].matrix.gram(&self.watch)) }.boxed()
    }

    fn set_metric(&mut self, metric: Metric) -> BoxFuture<'_, Result<()>> {
        async move {
            match metric {
                Metric::Inverse(inverse) => {
                    self.inverse = Some(PackedMatrix::new(inverse, |bytes| bytes, &self.watch)?)
                }
                Metric::Jacobi(jacobi) => self.jacobi = self.pad(&jacobi),
            }
            Ok(())
        }
        .boxed()
    }

    fn centre(&mut self, centre: Centre) -> BoxFuture<'_, Result<()>> {
        async move {
            self.linear = self.pad(&centre.linear);
            self.diagonal = self.pad(&centre.diagonal);
            self.x = self.pad(&centre.start);
            let mut family = centre.family.map(FamilyTerms::from);
            for (block, terms) in self.blocks.iter_mut().zip(centre.terms) {
                block.terms = terms;
                // Only the first block gets the family.
                block.family = family.take();
                block.state.clear();
                block.state.resize(block.matrix.shape().0 * self.lanes, [0.0; 2]);
            }
            Ok(())
        }
        .boxed()
    }

    fn iterate(&mut self, controls: Controls, iterations: usize) -> BoxFuture<'_, Result<Residuals>> {
        let mut residuals = Residuals::default();
        while residuals.iterations < iterations && self.watch.spend(self.pass_cost()).is_ok() {
            let gradient = self.row_pass(&controls, &mut residuals);
            residuals.cg_steps += self.x_update(&controls, gradient);
            residuals.iterations += 1;
        }
        host::yield_now().map(move |()| Ok(residuals)).boxed()
    }

    fn step(&mut self, skipped: usize) -> BoxFuture<'_, Result<Displacement>> {
        async move {
            let mut y = vec![Vec::new(); self.blocks.len()];
            for (y, block) in y.iter_mut().zip(&self.blocks).skip(skipped) {
                *y = block.state.iter().map(|&[y, _]| y).collect();
            }
            Ok(Displacement { x: self.unpadded(&self.x), y })
        }
        .boxed()
    }

    fn take_work(&mut self) -> Work {
        Work::default()
    }
}

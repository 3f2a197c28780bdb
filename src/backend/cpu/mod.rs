//! The iteration on the host's cores.

mod kernels;
mod lanes;
mod prox;
mod rates;
mod rows;
mod terms;

use faer::Mat;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

pub(crate) use rows::streamed_gram;
use rows::{Rows, padded};
use terms::Members;

use super::probe::Measurement;
use super::{
    Backend, Centre, Controls, Engine, Layout, Limits, Metric, Residuals, RowPass, RowTerm, Rule, Step,
};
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
        _: bool,
    ) -> BoxFuture<'f, Result<Box<dyn Engine + 'a>>> {
        ready(CpuEngine::new(layout, host::spare_memory).map(|engine| Box::new(engine) as _)).boxed()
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

    fn device(&self) -> Option<&str> {
        None
    }
}

struct Block<'a> {
    rows: Rows<'a>,
    rule: Rule,
    terms: Vec<RowTerm>,
    /// Takes the place of the terms.
    family: Option<Members>,
    /// [y, d] for each row and lane.
    state: Vec<[f32; 2]>,
}

/// Vectors over columns are padded, lane by lane, to a whole number of vector registers.
pub(super) struct CpuEngine<'a> {
    blocks: Vec<Block<'a>>,
    quadratic: Option<Rows<'a>>,
    inverse: Option<Rows<'static>>,
    columns: usize,
    lanes: usize,
    x: Vec<f32>,
    /// The last that an inverse was applied to.
    gradient: Vec<f32>,
    linear: Vec<f32>,
    diagonal: Vec<f32>,
    jacobi: Vec<f32>,
    watch: Watch,
}

impl<'a> CpuEngine<'a> {
    /// `grant` says how many of the bytes that a copy of a matrix needs it may have.
    pub(super) fn new(layout: Layout<'a>, grant: impl Fn(usize) -> usize) -> Result<Self> {
        let watch = &layout.watch;
        let block = |(matrix, rule)| {
            Ok(Block {
                rows: Rows::new(matrix, &grant, watch)?,
                rule,
                terms: vec![],
                family: None,
                state: vec![],
            })
        };
        Ok(CpuEngine {
            blocks: layout.blocks.into_iter().map(block).collect::<Result<_>>()?,
            quadratic: layout.quadratic.map(|matrix| Rows::new(matrix, &grant, watch)).transpose()?,
            inverse: None,
            columns: layout.columns,
            lanes: layout.lanes,
            x: Vec::new(),
            gradient: Vec::new(),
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
        sum.iter_mut()
            .zip(x.iter().zip(&self.diagonal))
            .for_each(|(sum, (x, diagonal))| *sum -= diagonal * x);
        if let Some(quadratic) = &self.quadratic {
            quadratic.add_product(-1.0, x, sum);
        }
    }

    /// What one row pass costs, or one step of conjugate gradients.
    fn pass_cost(&self) -> f64 {
        let matrices =
            self.blocks.iter().map(|block| &block.rows).chain(&self.quadratic).chain(&self.inverse);
        matrices.map(|rows| rows.sweep_cost(self.lanes)).sum()
    }

    /// Updates every y and d, and returns the blocks' share of the gradient.
    fn row_pass(&mut self, controls: &Controls, residuals: &mut Residuals) -> Vec<f32> {
        let mut gradient = vec![0.0; self.x.len()];
        for (k, block) in self.blocks.iter_mut().enumerate() {
            let norms = block.advance(&self.x, prox::Step::new(controls, k), &mut gradient);
            residuals.last[k] = norms;
            residuals.total[k] = [residuals.total[k][0] + norms[0], residuals.total[k][1] + norms[1]];
        }
        gradient
    }

    /// Returns the number of steps of conjugate gradients.
    fn x_update(&mut self, controls: &Controls, mut gradient: Vec<f32>) -> usize {
        gradient.iter_mut().zip(&self.linear).for_each(|(gradient, linear)| *gradient -= linear);
        self.subtract_smooth(&self.x, &mut gradient);
        let Some(inverse) = &self.inverse else { return self.conjugate_gradients(controls, gradient) };
        inverse.add_product(controls.gain, &gradient, &mut self.x);
        self.gradient = gradient;
        0
    }

    /// x += M⁻¹·residual, approximately. Returns the number of steps taken.
    fn conjugate_gradients(&mut self, controls: &Controls, mut residual: Vec<f32>) -> usize {
        let (mut direction, mut first, mut previous) = (vec![0.0; residual.len()], 0.0, f32::INFINITY);
        for step in 0..controls.cg_steps {
            let preconditioned: Vec<f32> =
                residual.iter().zip(&self.jacobi).map(|(r, jacobi)| r * jacobi).collect();
            let size = kernels::dot(&residual, &preconditioned);
            first = if step == 0 { size } else { first };
            if size <= controls.cg_tolerance.powi(2) * first || self.watch.spend(self.pass_cost()).is_err() {
                return step;
            }
            direction.iter_mut().zip(preconditioned).for_each(|(p, z)| *p = z + size / previous * *p);
            // As with the gradient, the blocks sum to −M·direction.
            let mut response = vec![0.0; residual.len()];
            for (block, rho) in self.blocks.iter().zip(controls.rho) {
                let mut nothing = vec![(); block.state.len()];
                block.rows.sweep(Some(&direction), Some(&mut response), &mut nothing, |_, s, _| {
                    s.iter_mut().for_each(|s| *s *= -rho);
                    [0.0; 2]
                });
            }
            self.subtract_smooth(&direction, &mut response);
            let curvature = -kernels::dot(&direction, &response);
            if curvature <= 0.0 {
                return step;
            }
            self.x.iter_mut().zip(&direction).for_each(|(x, p)| *x += size / curvature * p);
            residual.iter_mut().zip(response).for_each(|(r, q)| *r += size / curvature * q);
            previous = size;
        }
        controls.cg_steps
    }
}

impl Block<'_> {
    /// Updates y and d, adds this block's share to the gradient, and returns the squared residuals.
    fn advance(&mut self, x: &[f32], step: prox::Step, gradient: &mut [f32]) -> [f64; 2] {
        let terms = &self.terms;
        if let Some(family) = &self.family {
            return self.rows.sweep(Some(x), Some(gradient), &mut self.state, |first, s, state| {
                step.clamp(family.terms_from(first), s, state)
            });
        }
        let Rule::Norm { offsets, kind } = &self.rule else {
            return self.rows.sweep(Some(x), Some(gradient), &mut self.state, |first, s, state| {
                let terms = &terms[first..][..s.len()];
                match self.rule {
                    Rule::Shrink => step.shrink(terms, s, state),
                    Rule::Likelihood(likelihood) => step.likelihood(likelihood, terms, s, state),
                    _ => step.clamp(terms, s, state),
                }
            });
        };
        // A norm couples rows, so all products must be known before any row can answer.
        let mut products = vec![0.0; self.state.len()];
        self.rows.sweep(Some(x), None, &mut products, |_, s, out| {
            out.copy_from_slice(s);
            [0.0; 2]
        });
        let norms = step.norms(*kind, offsets, terms, &mut products, &mut self.state);
        self.rows.sweep(None, Some(gradient), &mut products, |_, c, answers| {
            c.copy_from_slice(answers);
            [0.0; 2]
        });
        norms
    }
}

impl Engine for CpuEngine<'_> {
    fn gram(&mut self, block: usize) -> Result<Mat<f64>> {
        Ok(self.blocks[block].rows.gram(&self.watch))
    }

    fn widened<'s>(self: Box<Self>, layout: Layout<'s>) -> BoxFuture<'s, Result<Box<dyn Engine + 's>>>
    where
        Self: 's,
    {
        ready(Ok(Box::new(CpuEngine { lanes: layout.lanes, ..*self }) as _)).boxed()
    }

    fn set_metric_async(&mut self, metric: Metric) -> BoxFuture<'_, Result<()>> {
        async move {
            match metric {
                Metric::Inverse(inverse) => {
                    self.inverse = Some(Rows::new(inverse, |bytes| bytes, &self.watch)?)
                }
                Metric::Jacobi(jacobi) => self.jacobi = self.pad(&jacobi),
            }
            Ok(())
        }
        .boxed()
    }

    fn centre_async(&mut self, centre: Centre) -> BoxFuture<'_, Result<()>> {
        async move {
            (self.linear, self.diagonal) = (self.pad(&centre.linear), self.pad(&centre.diagonal));
            self.x = self.pad(&centre.start);
            let mut family = centre.family.map(Members::from);
            for (block, terms) in self.blocks.iter_mut().zip(centre.terms) {
                (block.terms, block.family) = (terms, family.take());
                block.state.clear();
                block.state.resize(block.rows.shape().0 * self.lanes, [0.0; 2]);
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

    fn step(&mut self, skipped: usize) -> Result<Step> {
        let y = |(k, block): (usize, &Block)| {
            if k < skipped { Vec::new() } else { block.state.iter().map(|state| state[0]).collect() }
        };
        Ok(Step { x: self.unpadded(&self.x), y: self.blocks.iter().enumerate().map(y).collect() })
    }

    fn last_row_pass(&mut self) -> Result<RowPass> {
        Ok(RowPass { states: self.blocks[0].state.clone(), gradient: self.unpadded(&self.gradient) })
    }

    fn take_work(&mut self) -> Work {
        Work::default()
    }
}

//! The pass for a smooth loss: t = Kx − b, the weighted slopes y, and Kᵀy, at each probe.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use faer::Mat;

use super::block::RowBlock;
use crate::matrix::{Double, Operator, Pick};
use crate::problem::clamp;
use crate::rows::frame::Frame;
use crate::rows::histogram::Histogram;
use crate::rows::pass::{Arithmetic, Curvature, Derivatives, Probe, RowLoss, SlopesRequest};
use crate::rows::summary::LossSums;

pub(super) struct Read {
    /// For each probe.
    pub sums: Vec<LossSums>,
    /// The rows' weights in the Gram matrix, if one was asked for.
    pub gram_weights: Vec<f64>,
    /// No sum went through more additions in f64 than this.
    pub depth: usize,
    /// Over the block.
    pub passes: usize,
}

pub(super) fn read(block: &RowBlock, k: &Operator, frame: &Frame, request: &SlopesRequest) -> Read {
    let probes = &request.probes;
    let curvature = request.gram.map(|gram| gram.curvature);
    let gram_rows = if curvature.is_some() { block.rows() } else { 0 };
    let pass =
        SlopesPass { block, k, frame, curvature, gram_weights: Mutex::new(vec![f64::INFINITY; gram_rows]) };

    let mut sums = Vec::new();
    let mut depth = 0;
    let mut passes = 1;
    if block.rows() == 0 {
        sums = vec![LossSums { gradient: vec![0.0; k.columns()], ..LossSums::default() }; probes.len()];
    } else if request.arithmetic == Arithmetic::Exact {
        sums = probes.iter().map(|probe| pass.read_exactly(probe)).collect();
        passes = 2 * probes.len();
    } else if k.is_sparse() || probes.len() == 1 {
        for probe in probes {
            let (more, its_depth) = pass.read_one(probe);
            sums.push(more);
            depth = depth.max(its_depth);
        }
    } else {
        (sums, depth) = pass.read_together(probes);
    }
    let gram_weights = pass.gram_weights.into_inner().unwrap_or_else(PoisonError::into_inner);
    Read { sums, gram_weights, depth, passes }
}

struct SlopesPass<'p, 'a> {
    block: &'p RowBlock<'a>,
    k: &'p Operator<'p>,
    frame: &'p Frame,
    /// That of the Gram matrix, if one was asked for.
    curvature: Option<Curvature>,
    /// Each row's least weighted curvature at the probes so far.
    gram_weights: Mutex<Vec<f64>>,
}

impl SlopesPass<'_, '_> {
    /// Also returns the depth of the sums.
    fn read_one(&self, probe: &Probe) -> (LossSums, usize) {
        let sums = Mutex::new(LossSums::default());
        let sweep = self.k.sweep(&probe.x, |rows, products, y| {
            y.copy_from_slice(products);
            self.respond(probe, rows, y, &mut sums.lock().unwrap_or_else(PoisonError::into_inner));
            [0.0; 2]
        });
        let sums = sums.into_inner().unwrap_or_else(PoisonError::into_inner);
        (LossSums { gradient: sweep.gradient, ..sums }, sweep.depth)
    }

    /// The probes share each read of a dense K. Also returns the depth of the sums.
    fn read_together(&self, probes: &[Probe]) -> (Vec<LossSums>, usize) {
        let x = Mat::from_fn(self.k.columns(), probes.len(), |j, probe| probes[probe].x[j]);
        let respond = |probe: usize, rows: Range<usize>, y: &mut [f64], sums: &mut LossSums| {
            self.respond(&probes[probe], rows, y, sums);
        };
        let products = self.k.many_products(&Pick::all(self.block.rows()), x.as_ref(), true, respond);
        let mut totals = vec![LossSums::default(); probes.len()];
        for share in products.shares {
            for (total, more) in totals.iter_mut().zip(share) {
                total.join(more);
            }
        }
        for (probe, total) in totals.iter_mut().enumerate() {
            total.gradient = products.gradients.col_as_slice(probe).to_vec();
        }
        (totals, products.depth)
    }

    /// Each t, the loss and the gradient are rounded only once.
    fn read_exactly(&self, probe: &Probe) -> LossSums {
        let block = self.block;
        let t_of = |(i, fitted): (usize, Double)| match probe.loss {
            RowLoss::Term(_) => (fitted - block.b[i]).head,
            RowLoss::Likelihood(_) => (fitted + block.offset(i)).head,
        };
        let mut t: Vec<f64> =
            block.exact_fitted(self.frame, &probe.x).into_iter().enumerate().map(t_of).collect();
        let row_loss = |i: usize| Double::product(block.weight(i), probe.loss.at(block.b[i], t[i]).value);
        let loss: Double = block.counted().map(row_loss).sum();

        let mut sums = LossSums::default();
        self.to_slopes(probe, 0..block.rows(), &mut t, &mut sums);
        let gradient = block.exact_transposed(self.frame, t);
        sums.gradient = gradient[..self.k.columns()].iter().map(|sum| sum.head).collect();
        // In double-double, a sum that overflows is not a number.
        if loss.head.is_finite() {
            sums.loss = loss.head;
        }
        sums
    }

    /// Turns some rows' products into their weighted slopes, and adds those rows to the sums.
    #[inline(always)]
    fn respond(&self, probe: &Probe, rows: Range<usize>, products: &mut [f64], sums: &mut LossSums) {
        let centre = self.frame.centre;
        for (i, product) in rows.clone().zip(products.iter_mut()) {
            *product = match probe.loss {
                RowLoss::Term(_) => *product - (self.block.b[i] - centre),
                RowLoss::Likelihood(_) => *product + centre + self.block.offset(i),
            };
        }
        self.to_slopes(probe, rows, products, sums);
    }

    /// The same from their t.
    #[inline(always)]
    fn to_slopes(&self, probe: &Probe, rows: Range<usize>, t: &mut [f64], sums: &mut LossSums) {
        if let Some(curvature) = self.curvature {
            self.lower_gram_weights(probe.loss, curvature, rows.clone(), t);
        }
        let histogram = sums.histogram.take().or_else(|| probe.pivot.map(Histogram::new));
        let mut own = LossSums { histogram, ..LossSums::default() };
        for (i, t) in rows.zip(t) {
            let weight = self.block.weight(i);
            *t = if weight > 0.0 { self.add_row(probe, weight, self.block.b[i], *t, &mut own) } else { 0.0 };
        }
        sums.join(own);
    }

    /// Returns the row's weighted slope.
    #[inline(always)]
    fn add_row(&self, probe: &Probe, weight: f64, b: f64, t: f64, sums: &mut LossSums) -> f64 {
        let Derivatives { value, slope, curvature } = probe.loss.at(b, t);
        let is_gross = t.abs() > probe.cap;
        let capped = if is_gross { probe.loss.at(b, clamp(t, -probe.cap, probe.cap)).value } else { value };
        let y = weight * slope;
        sums.loss += weight * value;
        sums.capped_loss += weight * capped;
        sums.dual_energy += y * slope;
        sums.total_curvature += weight * curvature;
        sums.curved_rows += f64::from(curvature > 0.0);
        sums.most_curvature = sums.most_curvature.max(curvature);
        match probe.loss {
            RowLoss::Term(_) => sums.misfit.add(t, b, self.frame),
            // At least the distance from η to the link of the outcome.
            RowLoss::Likelihood(_) => sums.misfit.add(slope / curvature.min(b).min(1.0), 0.0, self.frame),
        }
        if let Some(histogram) = &mut sums.histogram {
            histogram.add(t.abs(), weight);
        }
        y
    }

    #[inline(always)]
    fn lower_gram_weights(&self, loss: RowLoss, curvature: Curvature, rows: Range<usize>, t: &[f64]) {
        let gram_weight = |(i, &t): (usize, &f64)| {
            let weight = self.block.weight(i);
            if weight > 0.0 { weight * loss.gram_weight(self.block.b[i], t, curvature) } else { 0.0 }
        };
        // Other threads wait for the lock, so these are found before it is taken.
        let own: Vec<f64> = rows.clone().zip(t).map(gram_weight).collect();
        let mut all = self.gram_weights.lock().unwrap_or_else(PoisonError::into_inner);
        for (least, own) in all[rows].iter_mut().zip(own) {
            *least = least.min(own);
        }
    }
}

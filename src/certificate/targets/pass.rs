//! The host's pass for one target: over its rows, or by the Gram matrix that all the targets share.

use faer::linalg::matmul::matmul;
use faer::{Accum, Par};

use super::prover::{Evidence, HUBER_ROOM, Scratch, TargetObjective, TargetProver};
use super::sums::{RowSums, Sums};
use crate::certificate::allowance::{ROUNDING, rounding_of_response};
use crate::certificate::proof::Proof;
use crate::matrix::panel::{Panel, PanelGram, fill, huber_sums, padded_zeros};
use crate::matrix::vector::total;
use crate::problem::targets::{Entry, SharedDesign, Target};
use crate::problem::{Fidelity, Smooth, Spread, Term};

/// A column is listed if its gradient is within this share of the slopes' norm of moving it.
const NEAR: f64 = 1.0 / 16384.0;
/// The Gram matrix gives the loss only while its terms are at most this many times as large, which leaves it twelve digits.
const MOST_CANCELLATION: f64 = 2e3;

/// A point, with what the last pass found there.
pub(crate) struct TargetPass<'d> {
    design: &'d SharedDesign,
    loss: Fidelity,
    x: Vec<f64>,
    nonzeros: Vec<(usize, f64)>,
    /// Ax − b, or a likelihood's η. It is out of date unless the pass was `by_rows`.
    t: Vec<f64>,
    by_rows: bool,
    /// The passes by rows so far.
    pub count: u64,
    gradient: Vec<f64>,
    pub(super) sums: Sums,
    /// From the last proof.
    entries: Vec<Entry>,
    /// A vector over the rows, and one over the columns.
    y: Vec<f64>,
    violations: Vec<f64>,
    scratch: Scratch,
}

impl<'d> TargetPass<'d> {
    pub fn new(design: &'d SharedDesign) -> Self {
        let over_rows = || padded_zeros(design.rows);
        let over_columns = || padded_zeros(design.columns());
        TargetPass {
            design,
            loss: Fidelity::Loss(Term::SQUARED),
            x: over_columns(),
            nonzeros: Vec::new(),
            t: over_rows(),
            by_rows: false,
            count: 0,
            gradient: over_columns(),
            sums: Sums::default(),
            entries: Vec::new(),
            y: over_rows(),
            violations: over_columns(),
            scratch: Scratch::default(),
        }
    }

    pub fn x(&self) -> &[f64] {
        &self.x
    }

    /// After a pass by rows.
    pub fn residuals(&self) -> &[f64] {
        &self.t
    }

    pub fn gradient(&self) -> &[f64] {
        &self.gradient
    }

    pub fn sums(&self) -> &Sums {
        &self.sums
    }

    /// After a proof. They include every nonzero.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Returns the sums that depend on x alone.
    fn move_to(&mut self, x: &[f64]) -> RowSums {
        self.x.copy_from_slice(x);
        self.nonzeros.clear();
        self.nonzeros.extend(x.iter().copied().enumerate().filter(|&(_, x)| x != 0.0));
        let size = self.nonzeros.iter().map(|&(j, x)| self.design.norms[j] * x.abs()).sum();
        RowSums { size, nonzeros: self.nonzeros.len(), most_curvature: 1.0, ..RowSums::default() }
    }

    /// For the squared loss. `products` is AᵀWb, from [`products`](Self::products).
    pub fn by_gram(&mut self, gram: &Panel, target: &Target, products: &[f64], x: &[f64]) {
        let mut rows = self.move_to(x);
        self.loss = Fidelity::Loss(Term::SQUARED);
        self.by_rows = false;
        for (gradient, product) in self.gradient.iter_mut().zip(products) {
            *gradient = -product;
        }
        gram.add_multiples(&self.nonzeros, &mut self.gradient);
        let explained: f64 = self.nonzeros.iter().map(|&(j, x)| x * (products[j] - self.gradient[j])).sum();
        rows.energy = (target.tally.norm.powi(2) - explained).max(0.0);
        rows.loss = 0.5 * rows.energy;
        rows.capped_loss = rows.loss;
        self.sums = Sums::of_gram(self.design, &target.tally, rows);
    }

    /// After a pass by the Gram matrix, finds the loss again from the residuals if too much of it has cancelled.
    fn refine_loss(&mut self, target: &Target) {
        let mut rows = self.sums.rows;
        if (target.tally.norm + rows.size).powi(2) <= MOST_CANCELLATION * rows.loss {
            return;
        }
        self.find_residuals(target, self.loss);
        rows.energy = total(&self.t, target.weights, |t, weight| weight * t * t);
        rows.loss = 0.5 * rows.energy;
        rows.capped_loss = rows.loss;
        self.sums.rows = rows;
        self.sums.loss_error = Sums::of_rows(self.design, &target.tally, self.loss, rows).loss_error;
    }

    fn find_residuals(&mut self, target: &Target, loss: Fidelity) {
        if let Fidelity::Likelihood(_) = loss {
            self.t.copy_from_slice(&self.design.offset);
        } else {
            fill(&mut self.t, target.b, target.b, |b, _| -b);
        }
        self.design.a.add_multiples(&self.nonzeros, &mut self.t);
    }

    pub fn by_rows(&mut self, target: &Target, loss: Fidelity, x: &[f64]) {
        self.sums.rows = self.move_to(x);
        self.by_rows = true;
        self.count += 1;
        self.find_residuals(target, loss);
        self.respond(target, loss);
    }

    /// After a pass by rows, takes another loss of the same residuals.
    pub fn respond(&mut self, target: &Target, loss: Fidelity) {
        let design = self.design;
        let mut rows = self.sums.rows;
        self.loss = loss;
        match loss {
            Fidelity::Likelihood(likelihood) => {
                let smooth = Smooth::Likelihood(likelihood, target.b);
                [rows.loss, rows.energy] =
                    smooth.respond(0..self.t.len(), &self.t, Some(target.weights), &mut self.y);
                rows.capped_loss = rows.loss;
                let counted = self.t.iter().zip(target.weights).filter(|(_, weight)| **weight > 0.0);
                let [low, high] = counted.fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], (&t, _)| {
                    [low.min(t), high.max(t)]
                });
                rows.most_curvature = likelihood.log_rate(low, high).exp() * (1.0 + ROUNDING);
            }
            Fidelity::Loss(Term { hi: delta, .. }) => {
                [rows.loss, rows.capped_loss, rows.energy] =
                    huber_sums(&self.t, target.weights, delta, &mut self.y);
            }
            Fidelity::Equality | Fidelity::Ball(_) => unreachable!("a shared design has a loss"),
        }
        design.a.dots(&self.y, &mut self.gradient);
        self.sums = Sums::of_rows(design, &target.tally, loss, rows);
    }

    /// The proof at the last pass's point. `multiplier` is a guess at that of the sum.
    pub fn prove(
        &mut self,
        prover: &TargetProver,
        target: &Target,
        objective: TargetObjective,
        multiplier: f64,
    ) -> Proof {
        let design = self.design;
        let objective = TargetObjective { loss: self.loss, ..objective };
        if !self.by_rows {
            self.refine_loss(target);
        }
        let room = NEAR * (self.sums.stiffness * self.sums.rows.energy).sqrt();
        self.list_entries(objective, multiplier, room);
        let TargetPass { entries, sums, t, y, scratch, .. } = self;
        let evidence = Evidence { objective, tally: target.tally, sums: *sums, entries, room, multiplier };
        let gram = match &design.gram {
            Some(gram) => PanelGram::Formed(gram),
            None => {
                lend_curvature(objective.loss, target, t, y);
                PanelGram::OfRows { a: &design.a, weights: y, scratch: &mut [] }
            }
        };
        let of_column = |column: usize, rows: &[usize], out: &mut [f64]| {
            gram.entries(column, rows, out);
            true
        };
        let proof = prover.prove(&evidence, of_column, scratch);
        if !proof.is_within(prover.tolerance) && self.is_exact_fit(prover, target, objective) {
            return Proof::of_exact_fit(proof.objective);
        }
        proof
    }

    /// Whether a pass at the same point agrees with a device's, within their errors.
    #[cfg(feature = "gpu")]
    pub fn confirms(&mut self, target: &Target, evidence: &Evidence) -> bool {
        let design = self.design;
        let mut x = padded_zeros(design.columns());
        for entry in evidence.entries {
            x[entry.column] = entry.x;
        }
        self.by_rows(target, evidence.objective.loss, &x);
        let noise = self.sums.noise() + evidence.sums.noise();
        let has_its_gradient = |entry: &Entry| {
            (entry.gradient - self.gradient[entry.column]).abs() <= noise * design.norms[entry.column]
        };
        let has_the_gradient = evidence.entries.iter().all(has_its_gradient);
        let loss_error = self.sums.loss_error + evidence.sums.loss_error;
        let has_the_loss = (self.sums.rows.loss - evidence.sums.rows.loss).abs() <= loss_error;

        self.list_entries(evidence.objective, evidence.multiplier, 0.5 * evidence.room - noise);
        let is_listed =
            |own: &Entry| evidence.entries.binary_search_by_key(&own.column, |entry| entry.column).is_ok();
        let lists_enough = self.entries.iter().all(|own| is_listed(own) || design.norms[own.column] == 0.0);
        has_the_gradient && has_the_loss && lists_enough && target.tally.shift == evidence.tally.shift
    }

    /// A coefficient for which 0 is out of bounds is always among them.
    fn list_entries(&mut self, objective: TargetObjective, multiplier: f64, room: f64) {
        let design = self.design;
        design.violations(objective.strength, &self.x, &self.gradient, multiplier, &mut self.violations);
        self.entries.clear();
        for column in 0..design.columns() {
            let x = self.x[column];
            let gradient = self.gradient[column];
            let rounding = ROUNDING * (gradient.abs() + multiplier.abs()) * design.inverse_norms[column];
            if x != 0.0
                || design.start[column] != 0.0
                || !self.violations[column].lt(&(-room - 2.0 * rounding))
            {
                self.entries.push(Entry { column, x, gradient });
            }
        }
    }

    /// Whether there is no penalty to pay, and every residual is 0 up to rounding.
    fn is_exact_fit(&self, prover: &TargetProver, target: &Target, objective: TargetObjective) -> bool {
        let design = self.design;
        let Target { b, weights, tally } = target;
        let is_free = self.nonzeros.iter().all(|&(j, x)| design.penalty(objective.strength, j, x) == 0.0);
        let of_shift = ROUNDING * tally.shift.abs() * tally.total_weight.sqrt();
        let is_near = self.sums.rows.energy.sqrt() <= 4.0 * self.sums.residual_error + of_shift;
        let has_residuals = self.by_rows && matches!(self.loss, Fidelity::Loss(_));
        if !(has_residuals && is_free && is_near && prover.is_feasible(&self.entries)) {
            return false;
        }
        let counted = || (0..design.rows).filter(|&i| weights[i] > 0.0);
        if counted().all(|i| self.t[i] == 0.0) {
            return true;
        }
        let given: Vec<f64> = b.iter().map(|b| b + tally.shift).collect();
        let spread = Spread::of(&given, Some(weights), design.has_intercept());
        counted().all(|i| {
            let size = self.nonzeros.iter().map(|&(j, x)| (design.a.column(j)[i] * x).abs()).sum();
            self.t[i].abs() <= rounding_of_response(&spread, given[i], size)
        })
    }

    /// AᵀWB for the first so many of some responses.
    pub fn products(
        design: &SharedDesign,
        responses: &Panel,
        count: usize,
        weighted: &mut Panel,
        out: &mut Panel,
    ) {
        let mut responses = responses;
        if design.weights[..design.rows].iter().any(|&weight| weight != 1.0) {
            if weighted.columns() < count {
                *weighted = Panel::zeros(design.rows, count);
            }
            for k in 0..count {
                fill(weighted.column_mut(k), responses.column(k), &design.weights, |b, weight| weight * b);
            }
            responses = weighted;
        }
        let out = out.view_mut().submatrix_mut(0, 0, design.columns(), count);
        let responses = responses.view().subcols(0, count);
        matmul(out, Accum::Replace, design.a.view().transpose(), responses, 1.0, Par::Seq);
    }
}

/// Each row's weight times the curvature that it is sure to keep.
fn lend_curvature(loss: Fidelity, target: &Target, t: &[f64], out: &mut [f64]) {
    if let Fidelity::Loss(term) = loss {
        let inside = (1.0 - HUBER_ROOM) * term.hi;
        fill(out, t, target.weights, move |t, weight| if t.abs() <= inside { weight } else { 0.0 });
    } else if let Fidelity::Likelihood(likelihood) = loss {
        for (i, out) in out.iter_mut().enumerate() {
            *out = target.weights[i] * likelihood.derivatives(target.b[i], t[i]).1;
        }
    }
}

//! A block's term in the augmented Lagrangian: max over ŷ of ŷᵀt − g*(ŷ) − ε‖ŷ − y‖²/2.
//!
//! This rounds off each kink over a width ε, around the current multiplier y. Its gradient is the maximiser ŷ.

use crate::linear::Part;
use crate::matrix::Compressed;
use crate::matrix::vector::{dot, norm, reciprocal, zip};
use crate::problem::{Function, Groups, Term};
use crate::solver::form::Block;

/// A ball's ŷ is a difference of lengths over ε, which cancels; ε stays above this share of radius/‖y‖.
const BALL_SOFTNESS: f64 = 1e-3;
const ONLY_MODELS: &str = "the polish is given a likelihood's quadratic models, never the likelihood";

pub(super) struct Envelope<'e, 'a> {
    block: &'e Block<'a>,
    y: &'e [f64],
    /// ε for each row. It is 0 where the term is already that smooth.
    pub softness: Vec<f64>,
}

/// An envelope's Hessian in x: Kᵀ·diag(weights)·K, plus the rank-one terms of its norms.
pub(super) struct EnvelopeHessian {
    pub weights: Vec<f64>,
    pub rank_ones: Option<Part<'static>>,
}

/// ŷ for a scalar term, if it had no bounds.
#[inline(always)]
fn unclamped(term: Term, t: f64, y: f64, softness: f64) -> f64 {
    y + (t - term.gamma * y) / (term.gamma + softness)
}

impl<'e, 'a> Envelope<'e, 'a> {
    /// `stiffness` is the curvature given to a kink, in scaled units.
    pub fn new(block: &'e Block<'a>, y: &'e [f64], stiffness: f64) -> Self {
        let rounding = |scale: f64| if scale > 0.0 { (stiffness * scale * scale).recip() } else { 1.0 };
        let roundings = block.scale.iter().map(|&scale| rounding(scale));
        let is_quadratic_or_flat =
            |term: &Term| (term.gamma > 0.0 && term.hi.is_infinite()) || term.hi == term.lo;
        let softness = match &block.function {
            Function::Scalar(terms) if terms.all(is_quadratic_or_flat) => roundings
                .enumerate()
                .map(|(i, full)| if terms.at(i).gamma > 0.0 { 0.0 } else { full })
                .collect(),
            Function::Scalar(terms) => {
                roundings.enumerate().map(|(i, full)| (full - terms.at(i).gamma).max(0.0)).collect()
            }
            Function::Groups(_) => roundings.collect(),
            Function::Ball(radius) => {
                let least = BALL_SOFTNESS * radius * reciprocal(norm(y));
                vec![rounding(1.0).max(least); y.len()]
            }
            Function::Likelihood(_) => unreachable!("{ONLY_MODELS}"),
        };
        Envelope { block, y, softness }
    }

    /// ŷ at t. If `frozen`, each kink is taken to stay on the side that y says, which predicts the next active set.
    pub fn slopes(&self, t: &[f64], frozen: bool) -> Vec<f64> {
        let y = self.y;
        let softness = &self.softness;
        match &self.block.function {
            Function::Scalar(terms) => {
                let slope = |i: usize| {
                    let term = terms.at(i);
                    let free = unclamped(term, t[i], y[i], softness[i]);
                    let keeps_its_side = frozen && term.gamma == 0.0;
                    if !keeps_its_side {
                        term.project(free)
                    } else if term.contains(y[i]) {
                        free
                    } else {
                        y[i]
                    }
                };
                (0..t.len()).map(slope).collect()
            }
            Function::Groups(groups) => {
                let mut w = self.pushed(t);
                for (rows, radius) in groups.iter() {
                    let is_outside = Groups::length(&w[rows.clone()]) > radius;
                    let stays_inside = || frozen && Groups::contains(&y[rows.clone()], radius);
                    if is_outside && !stays_inside() {
                        Groups::set_length(&mut w[rows], radius);
                    }
                }
                w
            }
            Function::Ball(radius) => {
                let w = self.pushed(t);
                let kept = (1.0 - radius / (softness[0] * norm(&w))).max(0.0);
                w.iter().map(|w| kept * w).collect()
            }
            Function::Likelihood(_) => unreachable!("{ONLY_MODELS}"),
        }
    }

    /// y + t/ε
    fn pushed(&self, t: &[f64]) -> Vec<f64> {
        (0..t.len()).map(|i| self.y[i] + t[i] / self.softness[i]).collect()
    }

    /// sᵀ·(ŷ(t + α·s) − from)
    pub fn change_along(&self, t: &[f64], s: &[f64], alpha: f64, from: &[f64]) -> f64 {
        let Some(terms) = self.block.function.scalars() else {
            let reached = zip(t, s, |t, s| t + alpha * s);
            let change = zip(&self.slopes(&reached, false), from, |to, from| to - from);
            return dot(s, &change);
        };
        let slope = |i: usize| {
            let term = terms.at(i);
            term.project(unclamped(term, t[i] + alpha * s[i], self.y[i], self.softness[i]))
        };
        (0..t.len()).map(|i| s[i] * (slope(i) - from[i])).sum()
    }

    /// The Hessian where the gradient is `slopes`. Flat pieces get the curvature `damping`, in scaled units.
    pub fn curvature(&self, t: &[f64], slopes: &[f64], frozen: bool, damping: f64) -> EnvelopeHessian {
        let mut weights: Vec<f64> = self.block.scale.iter().map(|scale| damping * scale * scale).collect();
        let rank_ones = match &self.block.function {
            Function::Scalar(terms) => {
                for (i, weight) in weights.iter_mut().enumerate() {
                    let term = terms.at(i);
                    let keeps_its_side = frozen && term.gamma == 0.0;
                    let slope = if keeps_its_side { self.y[i] } else { slopes[i] };
                    if term.contains(slope) {
                        *weight = (term.gamma + self.softness[i]).recip();
                    }
                }
                None
            }
            Function::Groups(groups) => self.curvature_of_groups(groups, t, slopes, &mut weights),
            Function::Ball(radius) => self.curvature_of_ball(*radius, t, &mut weights),
            Function::Likelihood(_) => unreachable!("{ONLY_MODELS}"),
        };
        EnvelopeHessian { weights, rank_ones }
    }

    /// Updates the weights, and returns a rank-one term for each group that is outside its ball.
    fn curvature_of_groups(
        &self,
        groups: &Groups,
        t: &[f64],
        slopes: &[f64],
        weights: &mut [f64],
    ) -> Option<Part<'static>> {
        let w = self.pushed(t);
        let entries = self.block.k.to_rows();
        let mut directions = Compressed::new(self.block.k.columns());
        let mut strengths = Vec::new();
        for (rows, radius) in groups.iter() {
            let is_inside = slopes[rows.clone()] == w[rows.clone()];
            if is_inside {
                for i in rows {
                    weights[i] = self.softness[i].recip();
                }
                continue;
            }
            // Outside its ball, ŷ turns with w but does not lengthen.
            let length = Groups::length(&w[rows.clone()]);
            let turning = radius / length / self.softness[rows.start];
            for i in rows {
                weights[i] += turning;
                for (j, entry) in entries.row(i) {
                    directions.push(j, entry * w[i] / length);
                }
            }
            directions.end_line();
            strengths.push(-turning);
        }
        if strengths.is_empty() {
            return None;
        }
        Some(Part { k: directions.canonical().into(), weights: strengths })
    }

    /// Updates the weights, and returns the rank-one term along Kᵀw if the constraint is active.
    fn curvature_of_ball(&self, radius: f64, t: &[f64], weights: &mut [f64]) -> Option<Part<'static>> {
        let w = self.pushed(t);
        let softness = self.softness[0];
        let share_inside = radius / (softness * norm(&w));
        let is_active = share_inside < 1.0;
        if !is_active {
            return None;
        }
        for weight in weights {
            *weight += (1.0 - share_inside) / softness;
        }
        let mut direction = Compressed::new(self.block.k.columns());
        for (j, entry) in self.block.k.apply_transposed(&w).into_iter().enumerate() {
            direction.push(j, entry);
        }
        direction.end_line();
        let strength = share_inside / softness / dot(&w, &w);
        Some(Part { k: direction.canonical().into(), weights: vec![strength] })
    }
}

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

#[inline(always)]
fn unclamped(term: Term, t: f64, y: f64, softness: f64) -> f64 {
    y + (t - term.gamma * y) / (term.gamma + softness)
}

impl<'e, 'a> Envelope<'e, 'a> {
    /// `stiffness` is the curvature given to a kink, in scaled units.
    pub fn new(block: &'e Block<'a>, y: &'e [f64], stiffness: f64) -> Self {
        let full = |scale: f64| if scale > 0.0 { (stiffness * scale * scale).recip() } else { 1.0 };
        let softness = block.scale.iter().enumerate().map(|(i, &scale)| (i, full(scale)));
        let softness = match &block.function {
            Function::Scalar(terms)
                if terms.all(|term| term.gamma > 0.0 && term.hi.is_infinite() || term.hi == term.lo) =>
            {
                softness.map(|(i, full)| if terms.at(i).gamma > 0.0 { 0.0 } else { full }).collect()
            }
            Function::Scalar(terms) => {
                softness.map(|(i, full)| (full - terms.at(i).gamma).max(0.0)).collect()
            }
            Function::Groups(_) => softness.map(|(_, full)| full).collect(),
            Function::Ball(radius) => {
                vec![full(1.0).max(BALL_SOFTNESS * radius * reciprocal(norm(y))); y.len()]
            }
            Function::Likelihood(_) => unreachable!("{ONLY_MODELS}"),
        };
        Envelope { block, y, softness }
    }

    /// ŷ at t. If `frozen`, each kink is taken to stay on the side that y says, which predicts the next active set.
    pub fn slopes(&self, t: &[f64], frozen: bool) -> Vec<f64> {
        let (y, softness) = (self.y, &self.softness);
        match &self.block.function {
            Function::Scalar(terms) => {
                let slope = |i: usize| match (terms.at(i), unclamped(terms.at(i), t[i], y[i], softness[i])) {
                    (term, free) if frozen && term.gamma == 0.0 => {
                        if term.contains(y[i]) {
                            free
                        } else {
                            y[i]
                        }
                    }
                    (term, free) => term.project(free),
                };
                (0..t.len()).map(slope).collect()
            }
            Function::Groups(groups) => {
                let mut w = self.pushed(t);
                for (rows, radius) in groups.iter() {
                    if Groups::length(&w[rows.clone()]) > radius
                        && !(frozen && Groups::contains(&y[rows.clone()], radius))
                    {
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
            return dot(
                s,
                &zip(&self.slopes(&zip(t, s, |t, s| t + alpha * s), false), from, |to, from| to - from),
            );
        };
        let slope = |i: usize| {
            terms.at(i).project(unclamped(terms.at(i), t[i] + alpha * s[i], self.y[i], self.softness[i]))
        };
        (0..t.len()).map(|i| s[i] * (slope(i) - from[i])).sum()
    }

    /// The Hessian where the gradient is `slopes`: a weight for each row, and rank-one terms for norms.
    ///
    /// Flat pieces get the curvature `damping`, in scaled units.
    pub fn curvature(
        &self,
        t: &[f64],
        slopes: &[f64],
        frozen: bool,
        damping: f64,
    ) -> (Vec<f64>, Option<Part<'static>>) {
        let (k, softness) = (&self.block.k, &self.softness);
        let mut weights: Vec<f64> = self.block.scale.iter().map(|scale| damping * scale * scale).collect();
        let (mut directions, mut strengths) = (Compressed::new(k.columns()), Vec::new());
        match &self.block.function {
            Function::Scalar(terms) => {
                for (i, weight) in weights.iter_mut().enumerate() {
                    let term = terms.at(i);
                    if term.contains(if frozen && term.gamma == 0.0 { self.y[i] } else { slopes[i] }) {
                        *weight = (term.gamma + softness[i]).recip();
                    }
                }
            }
            Function::Groups(groups) => {
                let (w, entries) = (self.pushed(t), k.to_rows());
                for (rows, radius) in groups.iter() {
                    // Outside its ball, ŷ turns with w but does not lengthen.
                    let (length, outside) =
                        (Groups::length(&w[rows.clone()]), slopes[rows.clone()] != w[rows.clone()]);
                    let turning = radius / length / softness[rows.start];
                    for i in rows {
                        if outside {
                            weights[i] += turning;
                            entries.row(i).for_each(|(j, entry)| directions.push(j, entry * w[i] / length));
                        } else {
                            weights[i] = softness[i].recip();
                        }
                    }
                    if outside {
                        directions.end_line();
                        strengths.push(-turning);
                    }
                }
            }
            Function::Ball(radius) => {
                let w = self.pushed(t);
                let inside = radius / (softness[0] * norm(&w));
                if inside < 1.0 {
                    weights.iter_mut().for_each(|weight| *weight += (1.0 - inside) / softness[0]);
                    k.apply_transposed(&w)
                        .into_iter()
                        .enumerate()
                        .for_each(|(j, entry)| directions.push(j, entry));
                    directions.end_line();
                    strengths.push(inside / softness[0] / dot(&w, &w));
                }
            }
            Function::Likelihood(_) => unreachable!("{ONLY_MODELS}"),
        }
        (
            weights,
            (!strengths.is_empty()).then(|| Part { k: directions.canonical().into(), weights: strengths }),
        )
    }
}

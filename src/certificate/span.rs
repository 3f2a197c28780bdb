//! Many claims on a squared loss that differ in few coefficients, as those along a lasso's path do.
//!
//! The residual is affine in x. So a pass for one claim x₀, and for the columns of the Gram matrix G in which the others
//! differ from it, gives the gradient g = g₀ + Gd and the loss f₀ + dᵀ(g₀ + g)/2 at each x₀ + d. Those sums can cancel,
//! so their rounding is bounded by the sizes of their terms.

use faer::Mat;

use super::centred::{Centred, sum_error};
use super::claim::{Claim, Measured};
use crate::matrix::vector::{add_scaled, dot, total, zip};
use crate::matrix::{MANY_BLOCK, Pick};

/// The columns in which some of the points differ from the last.
pub(super) fn columns<'x>(mut points: impl DoubleEndedIterator<Item = &'x [f64]> + Clone) -> Vec<usize> {
    let base = points.next_back().unwrap_or_default();
    (0..base.len()).filter(|&j| points.clone().any(|x| x[j] != base[j])).collect()
}

/// One pass for claims on a squared loss and a dense A. The last claim is x₀, and should fit best.
pub(super) fn measure<'c, 'a>(data: &Centred, claims: &[Claim<'c, 'a>]) -> Vec<Measured<'c, 'a>> {
    let Some(Claim { objective, .. }) = claims.last() else { return Vec::new() };
    let points = Vec::from_iter(claims.iter().map(|claim| data.x(&claim.x)));
    let base = &points[points.len() - 1];
    let span = columns(points.iter().map(Vec::as_slice));

    // The pass takes x₀, and then a unit vector for each column of the span.
    let entry = |j: usize, k: usize| if k == 0 { base[j] } else { f64::from(j == span[k - 1]) };
    let x = Mat::from_fn(base.len(), 1 + span.len(), entry);
    let found = data.a.many_products(
        &Pick::all(data.a.rows()),
        x.as_ref(),
        true,
        #[inline(always)]
        |k, rows, y, base_loss: &mut f64| {
            if k == 0 {
                let t = &mut [0.0; MANY_BLOCK][..y.len()];
                t.copy_from_slice(y);
                let [loss, _] = data.respond(objective, rows, t, y);
                *base_loss += loss;
            } else if let Some(weights) = &objective.weights {
                for (y, weight) in y.iter_mut().zip(&weights[rows]) {
                    *y *= weight;
                }
            }
        },
    );
    let base_loss: f64 = found.shares.iter().map(|share| share[0]).sum();
    let base_gradient = found.gradients.col_as_slice(0);

    let mut measured = Vec::with_capacity(claims.len());
    for (claim, x) in claims.iter().zip(&points) {
        let step = zip(x, base, |x, base| x - base);
        let mut gradient = base_gradient.to_vec();
        for (k, &j) in span.iter().enumerate() {
            add_scaled(&mut gradient, step[j], found.gradients.col_as_slice(1 + k));
        }
        let loss = base_loss + 0.5 * (dot(&step, base_gradient) + dot(&step, &gradient));
        // The terms of the residual have this weighted norm, which takes the place of its own in each error.
        let size = (2.0 * base_loss).sqrt() + total(&step, &data.norms, |step, norm| step.abs() * norm);
        let growth = if loss > 0.0 { (0.5 * size * size / loss).max(1.0) } else { f64::INFINITY };
        measured.push(Measured {
            claim: claim.clone(),
            loss,
            energy: 2.0 * loss,
            residuals: Vec::new(),
            gradient,
            sum_error: growth * sum_error(found.depth + 2 * span.len() + 4),
            residual_error: data.residual_error(base, 0.0) + data.residual_error(&step, 0.0),
        });
    }
    measured
}

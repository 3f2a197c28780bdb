//! Accelerates coordinate descent by Newton's step within the span of its last sweeps, which needs no factor.

use nalgebra::{DMatrix, DVector};

use super::quadratic::{Penalised, Quadratic};
use crate::host::vectorized;
use crate::matrix::vector::{add_scaled, dot, norm, reciprocal, zip};

/// Shares of an extrapolation that are tried, since it takes no account of the kinks.
const SHARES: [f64; 3] = [1.0, 0.4, 0.15];
/// The Hessian's diagonal is raised by this share, since successive steps are nearly parallel.
const DAMPING: f64 = 1e-8;

/// A u, or a change in it, with its trace.
pub(super) struct Traced {
    pub u: Vec<f64>,
    pub trace: Vec<f64>,
}

impl Traced {
    fn minus(&self, earlier: &Traced) -> Traced {
        Traced {
            u: zip(&self.u, &earlier.u, |new, old| new - old),
            trace: zip(&self.trace, &earlier.trace, |new, old| new - old),
        }
    }
}

/// Moves to the lowest point in the span of the steps between some points, or part of the way; if that is lower.
pub(super) fn extrapolate(model: &mut Quadratic, points: &[Traced]) {
    let steps: Vec<Traced> = points.windows(2).map(|two| two[1].minus(&two[0])).collect();
    // The steps' traces have the rounding of the whole trace. That will do for curvatures, but would drown the slopes.
    let mut slopes = model.columns.responses(&model.trace);
    for (j, slope) in slopes.iter_mut().enumerate() {
        *slope += model.gradient[j] + model.ridge[j] * model.u[j];
    }
    let (gradient, hessian) = derivatives_along(model, &steps, &slopes);
    let Some(factor) = hessian.cholesky() else { return };
    let lengths = factor.solve(&-gradient);

    let mut step = vec![0.0; model.u.len()];
    let mut trace = vec![0.0; model.trace.len()];
    for (own, &length) in steps.iter().zip(&lengths) {
        add_scaled(&mut step, length, &own.u);
        add_scaled(&mut trace, length, &own.trace);
    }
    let energy = model.columns.energy(&step, &trace, &trace).max(0.0);
    for share in SHARES {
        let u = zip(&model.u, &step, |u, step| u + share * step);
        if objective_change(model, &u, &slopes, share * share * energy) < 0.0 {
            vectorized(
                #[inline(always)]
                || model.set_all(&u),
            );
            return;
        }
    }
}

/// The objective's gradient and Hessian along some steps, with the penalty taken to be smooth.
///
/// The Hessian of r·‖u‖ is r/‖u‖·(I − uuᵀ/‖u‖²): a bend across the block, less its part along u.
fn derivatives_along(model: &Quadratic, steps: &[Traced], slopes: &[f64]) -> (DVector<f64>, DMatrix<f64>) {
    let mut slopes = slopes.to_vec();
    let mut bends = model.ridge.to_vec();
    let mut radial_parts = Vec::new();
    for Penalised { columns, radius, .. } in model.blocks {
        let u = &model.u[columns.clone()];
        let length = norm(u);
        let bend = model.factor * radius * reciprocal(length);
        for j in columns.clone() {
            slopes[j] += bend * model.u[j];
        }
        if columns.len() > 1 && bend > 0.0 {
            for j in columns.clone() {
                bends[j] += bend;
            }
            let root = bend.sqrt() / length;
            radial_parts
                .push(DVector::from_fn(steps.len(), |k, _| root * dot(u, &steps[k].u[columns.clone()])));
        }
    }

    let gradient = DVector::from_fn(steps.len(), |k, _| dot(&slopes, &steps[k].u));
    let mut hessian = DMatrix::zeros(steps.len(), steps.len());
    for (k, step) in steps.iter().enumerate() {
        let bent = zip(&bends, &step.u, |bend, step| bend * step);
        for (l, other) in steps.iter().enumerate().skip(k) {
            hessian[(l, k)] = model.columns.energy(&step.u, &step.trace, &other.trace) + dot(&bent, &other.u);
        }
        hessian[(k, k)] *= 1.0 + DAMPING;
    }
    for radial in &radial_parts {
        hessian -= radial * radial.transpose();
    }
    (gradient, hessian)
}

/// The objective at u, less that at the model's point, which has these slopes. H adds `energy`/2 on the way.
fn objective_change(model: &Quadratic, u: &[f64], slopes: &[f64], energy: f64) -> f64 {
    let step = zip(u, &model.u, |new, old| new - old);
    let sum = zip(u, &model.u, |new, old| new + old);
    let ridge = dot(&zip(model.ridge, &step, |ridge, step| ridge * step), &step);
    // ‖new‖ − ‖old‖ = (new − old)ᵀ(new + old) / (‖new‖ + ‖old‖), in which nothing cancels.
    let penalty_change = |block: &Penalised| {
        let new = &u[block.columns.clone()];
        let old = &model.u[block.columns.clone()];
        if block.columns.clone().any(|j| !model.bounds[j].contains(u[j])) {
            return f64::INFINITY;
        }
        let squares = dot(&step[block.columns.clone()], &sum[block.columns.clone()]);
        if squares == 0.0 { 0.0 } else { block.radius * squares / (norm(new) + norm(old)) }
    };
    let penalty: f64 = model.blocks.iter().map(penalty_change).sum();
    dot(slopes, &step) + 0.5 * (energy + ridge) + model.factor * penalty
}

//! The iterative rectifier (Correia, Guimarães and Zylkin, arXiv 1903.01633): a direction that moves rows only one way.

use crate::linear::{Accuracy, Needs, Normal, Part, System};
use crate::matrix::Operator;
use crate::matrix::vector::{reciprocal, zip};
use crate::watch::{Stoppable, Watch};

/// The weight of a row that must stay, beside that of a candidate.
const HELD: f64 = 1e10;
/// A move below this share of the largest is none.
const NEGLIGIBLE: f64 = 1e-8;
/// The first aims are measured in the least fitted move, but in no less than this, which bounds their range.
const LEAST_UNIT: f64 = 1e-3;
/// If there is a direction, the largest move stays above the least first aim, 1. Below this, rounding is no excuse.
const NO_DIRECTION: f64 = 0.5;
/// It converges only linearly, so a search is left undecided after this many steps.
const STEPS: usize = 300;
/// Every step is a solve, and the weights make each hard for conjugate gradients. They would take about so many steps.
const CG_STEPS: f64 = 1e4;
/// The relative residual of each solve, which must show moves far smaller than the weights' range.
const SOLVE_TOLERANCE: f64 = 1e-13;

/// Rows that may move only to their side, or not at all where that is 0; with the moves that are aimed at.
pub(super) struct Constraints {
    sides: Vec<f64>,
    aims: Vec<f64>,
    /// A move is measured by its product with this. It is 0 for a row that does not count.
    scale: Vec<f64>,
}

impl Constraints {
    /// The aims start from the `fitted` values, and each is at least 1 in its own measure.
    pub fn new(sides: Vec<f64>, scale: Vec<f64>, fitted: &[f64]) -> Self {
        let size = |i: usize| sides[i] * fitted[i] * scale[i];
        let least = (0..sides.len()).map(size).filter(|&size| size > 0.0).fold(1.0, f64::min).max(LEAST_UNIT);
        let aim = |i: usize| sides[i] * (size(i) / least).max(1.0) * reciprocal(scale[i]);
        let aims = (0..sides.len()).map(aim).collect();
        Constraints { sides, aims, scale }
    }

    fn weights(&self) -> Vec<f64> {
        zip(&self.scale, &self.sides, |scale, side| scale * scale * if side == 0.0 { HELD } else { 1.0 })
    }
}

pub(super) enum Rectified {
    Finite,
    /// With the direction, which is `proved` or else the last that was tried.
    Direction {
        step: Vec<f64>,
        proved: bool,
    },
}

/// Regresses the aims on the columns, and takes the moves that result as the next aims, less any that go the wrong way.
///
/// If there is a direction, the aims' product with it never falls.
pub(super) fn rectify(
    matrices: Vec<Operator>,
    mut limits: Vec<Constraints>,
    watch: &Watch,
) -> Stoppable<Rectified> {
    let weights = limits.iter().map(Constraints::weights).collect();
    let parts = matrices.into_iter().map(|k| Part { k, weights: Vec::new() }).collect();
    let needs = Needs { accuracy: Accuracy::Careful, cg_steps: CG_STEPS, factors: 1.0, extra_parts: false };
    let mut normal = Normal::new(System::of(parts), needs, watch)?;
    normal.factor(weights, Vec::new())?;
    let mut step = Vec::new();
    for _ in 0..STEPS {
        watch.spend(normal.system.product_cost())?;
        // Σ KᵀW·aims
        let pull = |(part, limits): (&Part, &Constraints)| {
            part.k.apply_transposed(&zip(&part.weights, &limits.aims, |w, aim| w * aim))
        };
        let pulls = normal.system.parts.iter().zip(&limits).map(pull);
        let rhs = pulls.reduce(|a, b| zip(&a, &b, |a, b| a + b)).unwrap_or_default();
        step = normal.solve(&rhs, SOLVE_TOLERANCE)?;

        let mut largest_right = 0.0f64;
        let mut largest_wrong = 0.0f64;
        for (part, Constraints { sides, aims, scale }) in normal.system.parts.iter().zip(&mut limits) {
            for (i, moved) in part.k.apply(&step).into_iter().enumerate() {
                if part.weights[i] > 0.0 {
                    aims[i] = if sides[i] * moved > 0.0 { moved } else { 0.0 };
                    largest_right = largest_right.max(scale[i] * aims[i].abs());
                    largest_wrong = largest_wrong.max(scale[i] * (moved - aims[i]).abs());
                }
            }
        }
        if largest_right <= NO_DIRECTION {
            return Ok(Rectified::Finite);
        }
        if largest_wrong <= NEGLIGIBLE * largest_right {
            return Ok(Rectified::Direction { step, proved: true });
        }
    }
    Ok(Rectified::Direction { step, proved: false })
}

//! Solves ∇ᵀ∇φ = s for the differences of an image, whose eigenvectors are those of the cosine transform.

use std::f64::consts::PI;
use std::sync::Arc;

use rustdct::{DctPlanner, TransformType2And3};

use super::differences::Differences;
use super::lines::{share_lines, transpose};
use crate::host::huge_zeros;

pub(crate) struct Poisson {
    /// For each axis that has differences.
    plans: Vec<Arc<dyn TransformType2And3<f64>>>,
    /// Along each of the three axes.
    eigenvalues: [Vec<f64>; 3],
}

impl Poisson {
    pub fn new(differences: &Differences) -> Self {
        let mut planner = DctPlanner::new();
        let along =
            |len: usize| (0..len).map(|k| 4.0 * (PI * k as f64 / (2 * len) as f64).sin().powi(2)).collect();
        Poisson {
            plans: differences.shape[3 - differences.axes..]
                .iter()
                .map(|&len| planner.plan_dct2(len))
                .collect(),
            eigenvalues: differences.shape.map(along),
        }
    }

    /// Replaces each plane of s by its φ. The plane's mean is left out.
    pub fn solve(&self, planes: &mut [f64]) {
        let [deep, high, wide] = &self.eigenvalues;
        // The two transforms multiply by half of each length.
        let gain: f64 = self.plans.iter().map(|plan| plan.len() as f64 / 2.0).product();
        let mut spare = huge_zeros(deep.len() * high.len() * wide.len());
        for plane in planes.chunks_exact_mut(spare.len()) {
            self.transform(plane, &mut spare, |plan, line, scratch| {
                plan.process_dct2_with_scratch(line, scratch)
            });
            share_lines(plane, wide.len(), |first, lines| {
                for (row, line) in (first..).zip(lines.chunks_exact_mut(wide.len())) {
                    let of_row = deep[row / high.len()] + high[row % high.len()];
                    for (value, own) in line.iter_mut().zip(wide) {
                        *value /= gain * (of_row + own);
                    }
                }
            });
            plane[0] = 0.0;
            self.transform(plane, &mut spare, |plan, line, scratch| {
                plan.process_dct3_with_scratch(line, scratch)
            });
        }
    }

    /// Each axis is transformed where it lies last, and is then brought to the front.
    fn transform<'p>(
        &self,
        mut plane: &'p mut [f64],
        mut spare: &'p mut [f64],
        on_line: fn(&dyn TransformType2And3<f64>, &mut [f64], &mut [f64]),
    ) {
        for plan in self.plans.iter().rev() {
            share_lines(plane, plan.len(), |_, lines| {
                let mut scratch = vec![0.0; plan.get_scratch_len()];
                for line in lines.chunks_exact_mut(plan.len()) {
                    on_line(&**plan, line, &mut scratch);
                }
            });
            transpose(plane, plane.len() / plan.len(), spare);
            std::mem::swap(&mut plane, &mut spare);
        }
        if self.plans.len() % 2 == 1 {
            spare.copy_from_slice(plane);
        }
    }
}

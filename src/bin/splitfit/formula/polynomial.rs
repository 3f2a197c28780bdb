//! Polynomials by a recurrence of three terms: plain powers, or those that are orthonormal on some values, as R's `poly`.

use serde::{Deserialize, Serialize};

/// A polynomial whose norm is below this share of the last step's is only rounding.
const DEGENERATE: f64 = 1e-9;

/// p₀ = `constant`, and pₖ₊₁ = ((x − centre)·pₖ − coupling·pₖ₋₁)/norm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Recurrence {
    constant: f64,
    /// The centre, the coupling and the norm, for each degree from 1.
    steps: Vec<[f64; 3]>,
}

fn next(x: &[f64], [last, before]: [&[f64]; 2], [centre, coupling, norm]: [f64; 3]) -> Vec<f64> {
    (0..x.len()).map(|i| ((x[i] - centre) * last[i] - coupling * before[i]) / norm).collect()
}

impl Recurrence {
    pub fn powers(degree: usize) -> Self {
        Recurrence { constant: 1.0, steps: vec![[0.0, 0.0, 1.0]; degree] }
    }

    /// By Stieltjes' procedure. `None` unless x has more distinct values than the degree.
    pub fn orthonormal(x: &[f64], degree: usize) -> Option<Self> {
        let mut distinct = x.to_vec();
        distinct.sort_unstable_by(f64::total_cmp);
        distinct.dedup();
        if distinct.len() <= degree {
            return None;
        }
        let constant = (x.len() as f64).sqrt().recip();
        let mut last = vec![constant; x.len()];
        let mut before = vec![0.0; x.len()];
        let mut steps = Vec::new();
        let mut coupling = 0.0;
        for _ in 0..degree {
            let centre = x.iter().zip(&last).map(|(x, p)| x * p * p).sum();
            let unscaled = next(x, [&last, &before], [centre, coupling, 1.0]);
            let norm = unscaled.iter().map(|p| p * p).sum::<f64>().sqrt();
            if !norm.is_finite() || norm <= DEGENERATE * coupling {
                return None;
            }
            steps.push([centre, coupling, norm]);
            before = std::mem::replace(&mut last, unscaled.iter().map(|p| p / norm).collect());
            coupling = norm;
        }
        Some(Recurrence { constant, steps })
    }

    pub fn degree(&self) -> usize {
        self.steps.len()
    }

    /// One for each degree from 1.
    pub fn columns(&self, x: &[f64]) -> Vec<Vec<f64>> {
        let mut columns = vec![vec![0.0; x.len()], vec![self.constant; x.len()]];
        for (k, &step) in self.steps.iter().enumerate() {
            columns.push(next(x, [&columns[k + 1], &columns[k]], step));
        }
        columns.split_off(2)
    }
}

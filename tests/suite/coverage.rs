//! A seeded simulation of how often the bootstrap's 95% intervals hold the true coefficients.

use splitfit::{Draws, Loss, Matrix, Problem, Settings, Solver, Status};

use crate::synthetic::Random;

const SLOPES: [f64; 3] = [1.0, -2.0, 0.5];
/// Φ⁻¹(0.75)
const THIRD_QUARTILE: f64 = 0.674_489_750_196_081_7;

/// Gaussian columns and noise, each with half of its variance shared within a cluster.
#[derive(Clone, Copy)]
pub struct Experiment {
    /// A quantile loss must have τ = 0.75.
    pub loss: Loss,
    pub rows: usize,
    /// 1 for independent rows.
    pub cluster_size: usize,
    /// Whether the bootstrap is told of the clusters.
    pub by_cluster: bool,
    /// With 199, the ends of an interval are the fifth smallest and the fifth largest.
    pub draws: usize,
}

impl Experiment {
    /// The share of the intervals, over the slopes and the intercept of so many data sets, that hold the truth.
    pub fn coverage(self, trials: u64) -> f64 {
        let held: usize = (0..trials).map(|seed| self.trial(seed)).sum();
        held as f64 / (trials as f64 * (SLOPES.len() + 1) as f64)
    }

    fn trial(self, seed: u64) -> usize {
        let (mut random, width) = (Random::new(seed), SLOPES.len() + 1);
        let (mut a, mut b) = (Vec::new(), Vec::new());
        let shared = random.normals(self.rows.div_ceil(self.cluster_size) * width, 0.5f64.sqrt());
        for row in 0..self.rows {
            let own = shared[row / self.cluster_size * width..][..width].iter();
            let mut values: Vec<f64> = own.map(|shared| shared + 0.5f64.sqrt() * random.normal()).collect();
            let noise = values.pop().unwrap();
            b.push(values.iter().zip(SLOPES).map(|(a, x)| a * x).sum::<f64>() + noise);
            a.extend(values);
        }
        let a = Matrix::row_major(self.rows, SLOPES.len(), a).unwrap();
        let problem = Problem::least_squares(a, b).unwrap().with_loss(self.loss).unwrap();
        let mut draws = Draws::new(self.draws, seed);
        draws.clusters = self.by_cluster.then(|| (0..self.rows).map(|row| row / self.cluster_size).collect());
        let problem = problem.with_intercept(true).unwrap();
        let found = Solver::cpu().bootstrap(&problem, &draws, &Settings::default()).unwrap();
        assert_eq!((found.fit.status, found.status), (Status::Optimal, Status::Optimal), "seed {seed}");
        let intercept = if self.loss == (Loss::Quantile { tau: 0.75 }) { THIRD_QUARTILE } else { 0.0 };
        let intervals = found.intervals(0.95).unwrap().into_iter().zip(SLOPES.into_iter().chain([intercept]));
        intervals.filter(|([low, high], truth)| (low..=high).contains(&truth)).count()
    }
}

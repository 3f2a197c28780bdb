//! Whether a GPU would repay its start-up and an upload, for [`Solver::auto`](crate::Solver::auto).

use std::sync::Arc;

use crate::cost::{Rates, Shape};
use crate::error::Result;
use crate::problem::{Matrices, Objective, Problem};
use crate::settings::Settings;
use crate::solver::{AdmmCosts, Form, Scaling, spared_by_a_device};

/// Seconds to find and open a device, and to compile its kernels.
const START_UP: f64 = 0.5;
/// Memory limits the CPU backend, so it gains only this power of its cores.
const SCALING: f64 = 0.55;

/// What decides between the backends. The costs are in nominal seconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stakes {
    pub shape: Shape,
    /// The work that a device would do.
    pub work: f64,
    /// What that would spare the CPU backend, which may have a quicker way.
    pub spared: f64,
}

impl Stakes {
    /// If the CPU backend had only ADMM, as it tells at a glance.
    pub fn at_most(problem: &Problem, fits: usize) -> Self {
        let a = &problem.a;
        let shape =
            Shape { rows: a.rows(), columns: a.columns(), entries: a.entries(), sparse: a.is_sparse() };
        let work = AdmmCosts::of(problem, shape).of_fits(fits);
        Stakes { shape, work, spared: work }
    }

    /// By the plan that the CPU backend would follow.
    pub fn of<'a>(
        problem: &Problem<'a>,
        matrices: &Arc<Matrices<'a>>,
        fits: usize,
        settings: &Settings,
    ) -> Result<Self> {
        let stakes = Self::at_most(problem, fits);
        // A path ignores the problem's own lambda, which may be 0.
        let ignores_lambda = fits > 1 && problem.lambda == 0.0;
        let on_a_path = if ignores_lambda { problem.clone().with_lambda(1.0).ok() } else { None };
        let objective = Objective::new(on_a_path.as_ref().unwrap_or(problem), matrices);
        let scaling = Scaling::new(&objective);
        let form = Form::new(objective, &scaling)?;
        let admm = AdmmCosts::of(problem, stakes.shape);
        let spared = spared_by_a_device(&form, settings, admm, fits)?;
        Ok(Stakes { spared, ..stakes })
    }
}

impl Rates {
    /// On a host with so many `cores`.
    pub(super) fn repays(self, Stakes { shape, work, spared }: Stakes, cores: usize) -> bool {
        let bytes = shape.entries as f64 * if shape.sparse { 16.0 } else { 4.0 };
        let on_device = START_UP + bytes / self.link + work / self.speed;
        let on_host = spared / (cores as f64 / 2.0).powf(SCALING);
        on_device < on_host
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::Reads;
    use crate::{Loss, Matrix};

    const HUBER: Loss = Loss::Huber { delta: 1.0 };

    #[test]
    fn the_choice_follows_the_work_the_cores_and_the_device() {
        // Only the kinds of term are taken from the problem, so a small one stands in for any shape.
        let repays = |kind: Rates, loss, (rows, columns): (usize, usize), fits, cores| {
            let a = Matrix::row_major(2, 1, &[1.0, 2.0]).unwrap();
            let problem = Problem::least_squares(a, &[1.0, 3.0]).unwrap().with_loss(loss).unwrap();
            let shape = Shape { rows, columns, entries: rows * columns, sparse: false };
            let work = AdmmCosts::of(&problem, shape).of_fits(fits);
            kind.repays(Stakes { shape, work, spared: work }, cores)
        };
        let card = Rates::discrete(Some(24 << 30));
        assert!(!repays(card, HUBER, (100_000, 100), 1, 2));
        assert!(repays(card, HUBER, (100_000, 100), 1000, 2));
        assert!(repays(card, HUBER, (1_000_000, 1000), 1, 8));
        assert!(!repays(card, HUBER, (1_000_000, 1000), 1, 256));
        assert!(!repays(Rates::INTEGRATED, HUBER, (1_000_000, 1000), 1, 32));
        assert!(!repays(card, HUBER, (1_000_000, 100), 1, 4));
        assert!(repays(card, Loss::Absolute, (1_000_000, 100), 1, 4));
    }

    #[test]
    fn a_device_spares_no_more_than_the_cpus_own_method_costs() {
        let share_with = |problem: Result<Problem>, fits, settings: &Settings| {
            let problem = problem.unwrap();
            let matrices = Arc::new(Matrices::new(&problem, &Reads::default()).unwrap());
            let stakes = Stakes::of(&problem, &matrices, fits, settings).unwrap();
            stakes.spared / stakes.work
        };
        let share = |problem, fits| share_with(problem, fits, &Settings::default());
        let (m, n) = (40_000, 100);
        let mut random = fastrand::Rng::with_seed(0);
        let dense = Matrix::row_major(m, n, Vec::from_iter((0..m * n).map(|_| random.f32() - 0.5))).unwrap();
        let entries = Vec::from_iter((0..5 * m).map(|k| (k / 5, random.usize(..2500), random.f64())));
        let sparse = Matrix::from_triplets(m, 2500, &entries).unwrap();
        let b = Vec::from_iter((0..m).map(|_| random.f64()));
        let image = |side| Matrix::grid(side, side).unwrap();

        // ADMM on either backend.
        assert_eq!(share(Problem::lad(&dense, &b), 1), 1.0);
        assert_eq!(share(Problem::generalized_lasso(&sparse, &b, image(50), 1.0), 1), 1.0);
        assert!(share(Problem::huber(&dense, &b, 1.0), 200) > 0.95);
        // L-BFGS, unless the settings are for ADMM.
        assert!(share(Problem::huber(&dense, &b, 1.0), 1) < 0.6);
        let for_admm = Settings { rho: Some(1.0), ..Settings::default() };
        assert_eq!(share_with(Problem::huber(&dense, &b, 1.0), 1, &for_admm), 1.0);
        // Coordinate descent, the interior-point method, cut pursuit, a maximum flow, and a banded factor.
        assert_eq!(share(Problem::lasso(&sparse, &b, 1.0), 1), 0.0);
        assert_eq!(share(Problem::lasso(&sparse, &b, 0.0), 100), 0.0);
        assert_eq!(share(Problem::lasso(dense.clone().transposed(), &b[..n], 1.0), 1), 0.0);
        assert_eq!(share(Problem::lad(&sparse, &b), 1), 0.0);
        assert_eq!(share(Problem::fused_lasso(&dense, &b, 1.0, 1.0), 1), 0.0);
        assert_eq!(
            share(Problem::generalized_lasso(Matrix::identity(m).unwrap(), &b, image(200), 1.0), 1),
            0.0
        );
        assert_eq!(share(Problem::trend(&b, None, 1, 1.0), 30), 0.0);
    }
}

//! Solvers to test, and problems written out plainly, with an objective that shares no code with the library.

use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::nalgebra_sparse::{CscMatrix, CsrMatrix};
use splitfit::{Design, Fit, Loss, Matrix, Problem, Settings, Solver, Status};

use crate::synthetic::Random;

/// The GPU solver. A missing adapter fails the test, unless SPLITFIT_SKIP_GPU is set.
pub fn gpu() -> Option<Solver> {
    #[cfg(feature = "gpu")]
    if std::env::var_os("SPLITFIT_SKIP_GPU").is_none() {
        static SOLVER: std::sync::OnceLock<Solver> = std::sync::OnceLock::new();
        let open = || {
            let name = std::env::var("SPLITFIT_TEST_DEVICE").ok();
            let adapter = splitfit::Adapter::find(name.as_deref())
                .expect("run scripts/test, or set SPLITFIT_SKIP_GPU=1");
            let (device, _queue) = adapter.open().unwrap();
            Solver::gpu(&device).unwrap()
        };
        return Some(SOLVER.get_or_init(open).clone());
    }
    None
}

pub fn solvers() -> Vec<Solver> {
    crate::routes::listen();
    [Solver::cpu()].into_iter().chain(gpu()).collect()
}

/// For the kth of many cases that are slow on a software adapter. That takes every third, and all under `scripts/sweep`.
pub fn solvers_in_turn(k: usize) -> Vec<Solver> {
    let takes_the_device = k.is_multiple_of(3) || std::env::var_os("SPLITFIT_SEEDS").is_some();
    solvers().into_iter().take(1 + usize::from(takes_the_device)).collect()
}

pub fn settings(change: impl FnOnce(&mut Settings)) -> Settings {
    let mut settings = Settings::default();
    change(&mut settings);
    settings
}

#[track_caller]
pub fn optimal(solver: &Solver, problem: &Problem) -> Fit {
    let fit = solver.solve(problem, &Settings::default()).unwrap();
    assert_eq!(fit.status, Status::Optimal, "{solver:?}: {:?}", fit.notes);
    fit
}

/// Each entry agrees to `tolerance` times the largest expected one.
#[track_caller]
pub fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    let size = expected.iter().fold(0.0f64, |size, value| size.max(value.abs()));
    for (k, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!((found - expected).abs() <= tolerance * size, "entry {k} is {found}, not {expected}");
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Penalty {
    None,
    Lasso,
    Weighted(Vec<f64>),
    Groups(Vec<usize>),
    Fusion,
    Fused(f64),
    General(DMatrix<f64>),
    /// With a label for each row of F.
    GroupsOf(DMatrix<f64>, Vec<usize>),
    Pursuit(f64),
    /// A must be the identity, and the positions must increase.
    Trend {
        order: usize,
        positions: Vec<f64>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Storage {
    Columns,
    Rows,
    Csr,
    Csc,
    /// Compressed rows that store their zeros too.
    Padded,
}

#[derive(Clone, Debug)]
pub struct Case {
    pub a: DMatrix<f64>,
    pub b: Vec<f64>,
    pub weights: Option<Vec<f64>>,
    pub offset: Option<Vec<f64>>,
    pub loss: Loss,
    pub penalty: Penalty,
    pub lambda: f64,
    pub ridge: f64,
    pub intercept: bool,
    pub nonnegative: bool,
    /// For each coefficient.
    pub bounds: Option<Vec<[f64; 2]>>,
    pub storage: Storage,
}

pub fn differences(n: usize) -> DMatrix<f64> {
    DMatrix::from_fn(n - 1, n, |i, j| f64::from(j == i + 1) - f64::from(j == i))
}

pub fn stored(a: &DMatrix<f64>, storage: Storage) -> Matrix<'static> {
    let (m, n) = a.shape();
    match storage {
        Storage::Columns => Matrix::column_major(m, n, a.as_slice().to_vec()),
        Storage::Rows => Matrix::row_major(m, n, a.transpose().as_slice().to_vec()),
        Storage::Csr => {
            let (offsets, indices, values) = CsrMatrix::from(a).disassemble();
            Matrix::csr(m, n, offsets, indices, values)
        }
        Storage::Padded => {
            let (offsets, indices): (Vec<usize>, Vec<usize>) =
                ((0..=m).map(|i| i * n).collect(), (0..m * n).map(|k| k % n).collect());
            Matrix::csr(m, n, offsets, indices, a.transpose().as_slice().to_vec())
        }
        Storage::Csc => {
            let (offsets, indices, values) = CscMatrix::from(a).disassemble();
            Matrix::csc(m, n, offsets, indices, values)
        }
    }
    .unwrap()
}

impl Case {
    /// Least squares with an intercept on well-behaved data: a sparse truth, noise, and a few outliers.
    pub fn gaussian(m: usize, n: usize, seed: u64) -> Self {
        let mut random = Random::new(seed);
        let (values, truth) = (random.correlated(m, n, 0.3), random.sparse(n, n.min(m).div_ceil(4)));
        let mut b = random.response(&values, &truth, 0.3);
        random.raise(&mut b, m / 10, 10.0);
        Case {
            a: DMatrix::from_row_slice(m, n, &values),
            b,
            weights: None,
            offset: None,
            loss: Loss::Squared,
            penalty: Penalty::None,
            lambda: 0.0,
            ridge: 0.0,
            intercept: true,
            nonnegative: false,
            bounds: None,
            storage: Storage::Columns,
        }
    }

    pub fn problem(&self) -> Problem<'_> {
        self.problem_of(stored(&self.a, self.storage))
    }

    /// With its A in another form.
    pub fn problem_of<'p>(&'p self, a: impl Into<Design<'p>>) -> Problem<'p> {
        let problem = self.problem_on(a, &self.b);
        let problem =
            self.offset.iter().fold(problem, |problem, offset| problem.with_offset(offset).unwrap());
        self.weights.iter().fold(problem, |problem, weights| problem.with_weights(weights).unwrap())
    }

    /// The loss, the penalties and the intercept, on other rows.
    pub fn problem_on<'p>(&'p self, a: impl Into<Design<'p>>, b: &'p [f64]) -> Problem<'p> {
        let lambda = self.lambda;
        let problem = match &self.penalty {
            Penalty::None => Problem::least_squares(a, b),
            Penalty::Lasso => Problem::lasso(a, b, lambda),
            Penalty::Weighted(factors) => Problem::lasso(a, b, lambda).unwrap().with_penalty_weights(factors),
            Penalty::Groups(labels) => Problem::lasso(a, b, lambda).unwrap().with_groups(labels),
            Penalty::Fusion => Problem::fusion(a, b, lambda),
            Penalty::Fused(fusion) => Problem::fused_lasso(a, b, lambda, *fusion),
            Penalty::General(f) => Problem::generalized_lasso(a, b, stored(f, self.storage), lambda),
            Penalty::Trend { order, positions } => Problem::trend(b, Some(positions), *order, lambda),
            Penalty::GroupsOf(f, labels) => {
                Problem::generalized_lasso(a, b, stored(f, self.storage), lambda).unwrap().with_groups(labels)
            }
            Penalty::Pursuit(sigma) => Problem::basis_pursuit(a, b).unwrap().with_sigma(*sigma),
        };
        let mut problem = problem.unwrap().with_nonnegative(self.nonnegative).unwrap();
        if let Some(bounds) = &self.bounds {
            let [low, high] = [0, 1].map(|side| Vec::from_iter(bounds.iter().map(|bounds| bounds[side])));
            problem = problem.with_bounds(low, high).unwrap();
        }
        if matches!(self.penalty, Penalty::Pursuit(_)) {
            return problem;
        }
        problem
            .with_loss(self.loss)
            .unwrap()
            .with_ridge(self.ridge)
            .unwrap()
            .with_intercept(self.intercept)
            .unwrap()
    }

    /// The values that a coefficient may take.
    pub fn interval(&self, column: usize) -> [f64; 2] {
        let [low, high] =
            self.bounds.as_ref().map_or([f64::NEG_INFINITY, f64::INFINITY], |bounds| bounds[column]);
        if self.is_removed(column) {
            [0.0; 2]
        } else {
            [if self.nonnegative { low.max(0.0) } else { low }, high]
        }
    }

    pub fn is_likelihood(&self) -> bool {
        matches!(self.loss, Loss::Logistic | Loss::Poisson)
    }

    /// What Ax + c is taken from, to give the residual; or under a likelihood, −η.
    pub fn target(&self, row: usize) -> f64 {
        if self.is_likelihood() {
            self.offset.as_ref().map_or(0.0, |offset| -offset[row])
        } else {
            self.b[row]
        }
    }

    pub fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    /// The F, multipliers included, for which the penalty is ‖Fx‖₁. Removed coefficients have no row.
    pub fn operator(&self) -> DMatrix<f64> {
        let n = self.a.ncols();
        match &self.penalty {
            Penalty::None | Penalty::Groups(_) | Penalty::GroupsOf(..) => DMatrix::zeros(0, n),
            Penalty::Lasso => DMatrix::identity(n, n) * self.lambda,
            Penalty::Pursuit(_) => DMatrix::identity(n, n),
            Penalty::Weighted(factors) => DMatrix::from_fn(n, n, |i, j| {
                if i == j && factors[i].is_finite() { self.lambda * factors[i] } else { 0.0 }
            }),
            Penalty::Fusion => differences(n) * self.lambda,
            Penalty::Fused(fusion) => {
                let steps = differences(n);
                DMatrix::from_fn(2 * n - 1, n, |i, j| {
                    if i < n { self.lambda * f64::from(i == j) } else { fusion * steps[(i - n, j)] }
                })
            }
            Penalty::General(f) => f * self.lambda,
            Penalty::Trend { order, positions: t } => {
                (1..=*order).fold(differences(n) * self.lambda, |f, k| {
                    let slope = |i: usize, j: usize| f[(i, j)] * k as f64 / (t[i + k] - t[i]);
                    DMatrix::from_fn(n - 1 - k, n, |i, j| slope(i + 1, j) - slope(i, j))
                })
            }
        }
    }

    /// The rows of each group, whose product with x has its norm penalised.
    pub fn groups(&self) -> Vec<DMatrix<f64>> {
        let (f, labels) = match &self.penalty {
            Penalty::Groups(labels) => (&DMatrix::identity(labels.len(), labels.len()), labels),
            Penalty::GroupsOf(f, labels) => (f, labels),
            _ => return Vec::new(),
        };
        let members = |label| (0..labels.len()).filter(|&j| labels[j] == label).collect::<Vec<_>>();
        let groups = (0..=*labels.iter().max().unwrap()).map(members).filter(|group| !group.is_empty());
        groups.map(|group| f.select_rows(&group)).collect()
    }

    pub fn is_removed(&self, column: usize) -> bool {
        matches!(&self.penalty, Penalty::Weighted(factors) if factors[column].is_infinite())
    }

    pub fn loss_at(&self, r: f64) -> f64 {
        match self.loss {
            _ if matches!(self.penalty, Penalty::Pursuit(_)) => 0.0,
            Loss::Squared => r * r / 2.0,
            Loss::Huber { delta } if r.abs() <= delta => r * r / 2.0,
            Loss::Huber { delta } => delta * (r.abs() - delta / 2.0),
            Loss::Absolute => r.abs(),
            Loss::Quantile { tau } => r * (tau - f64::from(r < 0.0)),
            other => panic!("{other:?} has no fixed value"),
        }
    }

    pub fn residual(&self, x: &[f64], intercept: f64) -> DVector<f64> {
        DVector::from_fn(self.b.len(), |i, _| self.target(i) - intercept)
            - &self.a * DVector::from_row_slice(x)
    }

    /// How much the objective can change when x and the intercept are rounded.
    pub fn rounding(&self, x: &[f64], intercept: f64) -> f64 {
        let (r, sizes) = (self.residual(x, intercept), DVector::from_row_slice(x).abs());
        let terms = self.a.abs() * &sizes;
        let row = |i: usize| {
            let error = 16.0 * f64::EPSILON * (self.target(i).abs() + terms[i] + intercept.abs());
            if self.is_likelihood() {
                let mean =
                    if self.loss == Loss::Poisson { (-r[i]).exp() } else { (1.0 + r[i].exp()).recip() };
                let error = error + 16.0 * f64::EPSILON;
                return if self.weight(i) > 0.0 {
                    self.weight(i) * error * ((mean - self.b[i]).abs() + error * mean)
                } else {
                    0.0
                };
            }
            self.weight(i) * (self.loss_at(r[i] + error).max(self.loss_at(r[i] - error)) - self.loss_at(r[i]))
        };
        let of_group = |rows: &DMatrix<f64>| (rows.nrows() as f64).sqrt() * (rows.abs() * &sizes).norm();
        let of_groups = if let Penalty::GroupsOf(..) = self.penalty {
            self.lambda * self.groups().iter().map(of_group).sum::<f64>()
        } else {
            0.0
        };
        (0..r.len()).map(row).sum::<f64>()
            + 16.0 * f64::EPSILON * ((self.operator().abs() * sizes).sum() + of_groups)
    }
}

//! The same problems as cone programs, solved by the `clarabel` crate.

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, SolverStatus, SupportedConeT};
use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::{Fit, Loss};

use crate::support::{Case, Penalty};

pub type Row = (Vec<(usize, f64)>, f64);

/// minimise Σ (quadratic·v²/2 + linear·v) with bound − row·v in each cone
#[derive(Default)]
pub struct Program {
    quadratic: Vec<f64>,
    linear: Vec<f64>,
    rows: Vec<Row>,
    cones: Vec<SupportedConeT<f64>>,
}

impl Program {
    pub fn variable(&mut self, quadratic: f64, linear: f64) -> usize {
        self.quadratic.push(quadratic);
        self.linear.push(linear);
        self.linear.len() - 1
    }

    fn nonnegative(&mut self, linear: f64) -> usize {
        let v = self.variable(0.0, linear);
        self.constrain(vec![(vec![(v, -1.0)], 0.0)], SupportedConeT::NonnegativeConeT);
        v
    }

    pub fn constrain(&mut self, rows: Vec<Row>, cone: fn(usize) -> SupportedConeT<f64>) {
        self.cones.push(cone(rows.len()));
        self.rows.extend(rows);
    }

    /// Charges `above` for each unit by which bound − row·v is positive, and `below` for each unit negative.
    /// With a `curvature`, any part of it may be charged quadratically instead.
    pub fn charge(&mut self, (mut row, bound): Row, curvature: Option<f64>, slopes: Option<(f64, f64)>) {
        row.extend(curvature.map(|curvature| (self.variable(curvature, 0.0), 1.0)));
        if let Some((above, below)) = slopes {
            row.extend([(self.nonnegative(above), 1.0), (self.nonnegative(below), -1.0)]);
        }
        self.constrain(vec![(row, bound)], SupportedConeT::ZeroConeT);
    }

    /// A new variable of this cost, which is at least e^(bound − row·v).
    fn exponential(&mut self, argument: Row, linear: f64) -> usize {
        let v = self.variable(0.0, linear);
        self.constrain(vec![argument, (vec![], 1.0), (vec![(v, -1.0)], 0.0)], |_| {
            SupportedConeT::ExponentialConeT()
        });
        v
    }

    /// Charges w times a likelihood of the outcome b, where bound − row·v is −η.
    fn likelihood(&mut self, loss: Loss, (row, bound): Row, b: f64, w: f64) {
        let times = |factor: f64| Vec::from_iter(row.iter().map(|&(j, a)| (j, factor * a)));
        if loss == Loss::Poisson {
            row.iter().for_each(|&(j, a)| self.linear[j] -= w * b * a);
            self.exponential((times(-1.0), -bound - b.max(1.0).ln()), w * b.max(1.0));
            return;
        }
        // t ≥ log(1 + e^u) where e^−t + e^(u − t) ≤ 1.
        let (t, sign) = (self.variable(0.0, w), 2.0 * b - 1.0);
        let terms = [(vec![(t, 1.0)], 0.0), ([times(sign), vec![(t, 1.0)]].concat(), sign * bound)];
        let terms = terms.map(|argument| (self.exponential(argument, 0.0), 1.0));
        self.constrain(vec![(terms.into(), 1.0)], SupportedConeT::NonnegativeConeT);
    }

    /// Clarabel often stalls on exponential cones, at a point that depends on its settings, so those get several tries.
    pub fn solutions(self, tolerance: f64) -> Vec<Vec<f64>> {
        let n = self.linear.len();
        let entries = self
            .rows
            .iter()
            .enumerate()
            .flat_map(|(i, row)| row.0.iter().map(move |&(j, value)| (i, (j, value))));
        let (i, (j, values)): (Vec<_>, (Vec<_>, Vec<_>)) = entries.filter(|entry| entry.1.1 != 0.0).unzip();
        let a = CscMatrix::new_from_triplets(self.rows.len(), n, i, j, values);
        let p = CscMatrix::new_from_triplets(n, n, (0..n).collect(), (0..n).collect(), self.quadratic);
        let bounds: Vec<f64> = self.rows.iter().map(|row| row.1).collect();
        let attempt = |max_step_fraction: f64, static_regularization_constant: f64| {
            let settings = DefaultSettings {
                verbose: false,
                tol_gap_abs: 0.01 * tolerance,
                tol_gap_rel: tolerance,
                tol_feas: tolerance,
                max_step_fraction,
                static_regularization_constant,
                ..Default::default()
            };
            let mut solver =
                DefaultSolver::new(&p, &self.linear, &a, &bounds, &self.cones, settings).unwrap();
            solver.solve();
            (solver.solution.status == SolverStatus::Solved, solver.solution.x)
        };
        if !self.cones.contains(&SupportedConeT::ExponentialConeT()) {
            return vec![attempt(0.99, 1e-8).1];
        }
        let mut found = Vec::new();
        for (fraction, regularization) in
            [(0.8, 1e-8), (0.8, 1e-12), (0.5, 1e-10), (0.95, 1e-12), (0.99, 1e-8)]
        {
            let (is_solved, x) = attempt(fraction, regularization);
            found.push(x);
            if is_solved {
                break;
            }
        }
        found
    }
}

fn or_one(value: f64) -> f64 {
    if value > 0.0 { value } else { 1.0 }
}

/// Clarabel's coefficients and intercept. It is given the problem centred and in natural units, to be fair to it.
pub fn solve(case: &Case) -> (Vec<f64>, f64) {
    solve_to(case, 1e-11)
}

pub fn solve_to(case: &Case, tolerance: f64) -> (Vec<f64>, f64) {
    let (m, n) = case.a.shape();
    let centre = |values: DVector<f64>| if case.intercept { values.mean() } else { 0.0 };
    let means: Vec<f64> = case.a.column_iter().map(|column| centre(column.into())).collect();
    let b = DVector::from_fn(m, |i, _| case.target(i));
    let offset = centre(b.clone());
    let size =
        if case.is_likelihood() { 1.0 } else { or_one(b.add_scalar(-offset).norm() / (m as f64).sqrt()) };
    // x = unit·v
    let spread = |j: usize| case.a.column(j).add_scalar(-means[j]).norm() / (m as f64).sqrt();
    let units: Vec<f64> = (0..n)
        .map(|j| size / if spread(j) > 1e-14 * means[j].abs() { spread(j) } else { or_one(means[j].abs()) })
        .collect();
    let per_objective = match case.penalty {
        Penalty::Pursuit(_) => units.iter().copied().fold(f64::INFINITY, f64::min).recip(),
        _ if case.is_likelihood() => 1.0,
        _ => or_one(case.loss_at(size)).recip(),
    };

    let mut program = Program::default();
    for unit in &units {
        program.variable(per_objective * case.ridge * unit * unit, 0.0);
    }
    let intercept = case.intercept.then(|| program.variable(0.0, 0.0));
    let residual = |i: usize| -> Row {
        let row = (0..n)
            .map(|j| (j, (case.a[(i, j)] - means[j]) * units[j] / size))
            .chain(intercept.map(|c| (c, 1.0)));
        (row.collect(), (b[i] - offset) / size)
    };
    match case.penalty {
        Penalty::Pursuit(0.0) => program.constrain((0..m).map(residual).collect(), SupportedConeT::ZeroConeT),
        Penalty::Pursuit(sigma) => {
            program.constrain(
                [(vec![], sigma / size)].into_iter().chain((0..m).map(residual)).collect(),
                SupportedConeT::SecondOrderConeT,
            );
        }
        _ => {
            for i in (0..m).filter(|&i| case.weight(i) > 0.0) {
                let w = per_objective * case.weight(i) * size;
                if case.is_likelihood() {
                    program.likelihood(case.loss, residual(i), case.b[i], w);
                    continue;
                }
                let (curvature, slopes) = match case.loss {
                    Loss::Squared => (Some(w * size), None),
                    Loss::Huber { delta } => (Some(w * size), Some((w * delta, w * delta))),
                    Loss::Quantile { tau } => (None, Some((w * tau, w * (1.0 - tau)))),
                    _ => (None, Some((w, w))),
                };
                program.charge(residual(i), curvature, slopes);
            }
        }
    }
    for row in case.operator().row_iter() {
        let length = (0..n).map(|j| (row[j] * units[j]).powi(2)).sum::<f64>().sqrt();
        if length > 0.0 {
            let price = per_objective * length;
            program.charge(
                ((0..n).map(|j| (j, row[j] * units[j] / length)).collect(), 0.0),
                None,
                Some((price, price)),
            );
        }
    }
    for group in case.groups() {
        let rows = DMatrix::from_fn(group.nrows(), n, |i, j| group[(i, j)] * units[j]);
        let unit = or_one(rows.amax());
        let length = program.variable(0.0, per_objective * case.lambda * (rows.nrows() as f64).sqrt() * unit);
        let member = |i: usize| ((0..n).map(|j| (j, -rows[(i, j)] / unit)).collect(), 0.0);
        program.constrain(
            [(vec![(length, -1.0)], 0.0)].into_iter().chain((0..rows.nrows()).map(member)).collect(),
            SupportedConeT::SecondOrderConeT,
        );
    }
    for (j, unit) in units.iter().enumerate() {
        let [low, high] = case.interval(j).map(|bound| bound / unit);
        if low == high {
            program.constrain(vec![(vec![(j, 1.0)], high)], SupportedConeT::ZeroConeT);
            continue;
        }
        // A bound that is this far off would only upset Clarabel. Its point is cut off there all the same.
        for (sign, bound) in [(-1.0, -low), (1.0, high)].into_iter().filter(|&(_, bound)| bound < 1e7) {
            program.constrain(vec![(vec![(j, sign)], bound)], SupportedConeT::NonnegativeConeT);
        }
    }

    let witness = |v: Vec<f64>| {
        let x = Vec::from_iter(
            (0..n).map(|j| (v[j] * units[j]).max(case.interval(j)[0]).min(case.interval(j)[1])),
        );
        let shift: f64 = x.iter().zip(&means).map(|(x, mean)| x * mean).sum();
        (x, intercept.map_or(0.0, |c| offset + size * v[c] - shift))
    };
    let objective = |(x, intercept): &(Vec<f64>, f64)| case.objective(x, *intercept).abs();
    program
        .solutions(tolerance)
        .into_iter()
        .map(witness)
        .min_by(|a, b| objective(a).total_cmp(&objective(b)))
        .unwrap()
}

/// The fit's objective is what its coefficients give, and is Clarabel's to within 1e-7.
#[track_caller]
pub fn assert_agrees(case: &Case, fit: &Fit) {
    let (x, intercept) = solve(case);
    let (own, reference) = (case.objective(&fit.coefficients, fit.intercept), case.objective(&x, intercept));
    let label = format!(
        "{:?} with {:.40}, {:?}, on {:?}",
        case.loss,
        format!("{:?}", case.penalty),
        case.storage,
        fit.device
    );
    assert!(
        (fit.objective - own).abs() <= 1e-10 * own,
        "{label}: reports {}, but its coefficients give {own}",
        fit.objective
    );
    assert!((own - reference).abs() <= 1e-7 * reference, "{label}: {own} against Clarabel's {reference}");
}

/// Whether a likelihood has no finite optimum, by a linear program for the direction; `None` if that is in doubt.
pub fn is_separable(case: &Case) -> Option<bool> {
    let ((m, n), mut program) = (case.a.shape(), Program::default());
    let is_trend = matches!(case.penalty, Penalty::Trend { .. });
    let centres: Vec<f64> =
        case.a.column_iter().map(|column| if case.intercept { column.mean() } else { 0.0 }).collect();
    let spread = |j: usize| {
        Some(case.a.column(j).add_scalar(-centres[j]).amax())
            .filter(|&spread| spread > 1e-14 * centres[j].abs())
    };
    let units: Vec<f64> = (0..n).map(|j| spread(j).map_or(0.0, f64::recip)).collect();
    let units: Vec<f64> = units
        .iter()
        .map(|&unit| if unit > 0.0 { unit } else { or_one(units.iter().copied().fold(0.0, f64::max)) })
        .collect();
    let entry = |i: usize, j: usize| spread(j).map_or(0.0, |_| (case.a[(i, j)] - centres[j]) * units[j]);
    // A weak curvature keeps the direction bounded, so that the solver's tolerance cannot pass for a margin.
    (0..=n).for_each(|_| _ = program.variable(1e-6, 0.0));
    let unit_row = |row: Vec<(usize, f64)>| {
        let length = or_one(row.iter().map(|entry| entry.1 * entry.1).sum::<f64>().sqrt());
        Vec::from_iter(row.into_iter().map(|(j, a)| (j, a / length)))
    };
    let mut margins = Vec::new();
    let mut fixed: Vec<Vec<(usize, f64)>> =
        case.operator().row_iter().map(|row| (0..n).map(|j| (j, row[j] * units[j])).collect()).collect();
    let is_held =
        |j: usize| case.ridge > 0.0 || case.is_removed(j) || (case.lambda > 0.0 && !case.groups().is_empty());
    fixed.extend((0..n).filter(|&j| is_held(j)).map(|j| vec![(j, 1.0)]));
    for i in (0..m).filter(|&i| case.weight(i) > 0.0) {
        let row = |sign: f64| {
            (0..n).map(|j| (j, sign * entry(i, j))).chain(case.intercept.then_some((n, sign))).collect()
        };
        match (case.loss, case.b[i]) {
            (_, 0.0) => margins.push(unit_row(row(-1.0))),
            (Loss::Logistic, _) => margins.push(unit_row(row(1.0))),
            _ => fixed.push(row(1.0)),
        }
    }
    let fixed: Vec<_> = fixed.into_iter().map(unit_row).collect();
    fixed.iter().for_each(|row| program.constrain(vec![(row.clone(), 0.0)], SupportedConeT::ZeroConeT));
    for row in &margins {
        // Each row gains its margin, up to 1.
        let gain = program.nonnegative(-1.0);
        let within = row.iter().map(|&(j, a)| (j, -a)).chain([(gain, 1.0)]).collect();
        program.constrain(vec![(within, 0.0), (vec![(gain, 1.0)], 1.0)], SupportedConeT::NonnegativeConeT);
    }
    for j in (0..n).filter(|_| case.nonnegative) {
        program.constrain(vec![(vec![(j, -1.0)], 0.0)], SupportedConeT::NonnegativeConeT);
    }
    let v = program.solutions(1e-11).remove(0);
    let moved = |row: &Vec<(usize, f64)>| row.iter().map(|&(j, a)| a * v[j]).sum::<f64>();
    let most = margins.iter().map(moved).fold(0.0, f64::max);
    let worst = margins
        .iter()
        .map(|row| -moved(row))
        .chain(fixed.iter().map(|row| moved(row).abs()))
        .fold(0.0, f64::max);
    // Differences of a high order can all be within the tolerance, and yet bend a trend.
    let is_exact = worst < 1e-10 * most && !(is_trend && n > 20);
    if most < 1e-7 { Some(false) } else { (most > 0.5 && is_exact).then_some(true) }
}

//! The same problems as cone programs, solved by the `clarabel` crate.

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, SupportedConeT};
use splitfit::nalgebra::DVector;
use splitfit::{Fit, Loss};

use crate::support::{Case, Penalty};

type Row = (Vec<(usize, f64)>, f64);

/// minimise Σ (quadratic·v²/2 + linear·v) with bound − row·v in each cone
#[derive(Default)]
struct Program {
    quadratic: Vec<f64>,
    linear: Vec<f64>,
    rows: Vec<Row>,
    cones: Vec<SupportedConeT<f64>>,
}

impl Program {
    fn variable(&mut self, quadratic: f64, linear: f64) -> usize {
        self.quadratic.push(quadratic);
        self.linear.push(linear);
        self.linear.len() - 1
    }

    fn nonnegative(&mut self, linear: f64) -> usize {
        let v = self.variable(0.0, linear);
        self.constrain(vec![(vec![(v, -1.0)], 0.0)], SupportedConeT::NonnegativeConeT);
        v
    }

    fn constrain(&mut self, rows: Vec<Row>, cone: fn(usize) -> SupportedConeT<f64>) {
        self.cones.push(cone(rows.len()));
        self.rows.extend(rows);
    }

    /// Charges `above` for each unit by which bound − row·v is positive, and `below` for each unit negative.
    /// With a `curvature`, any part of it may be charged quadratically instead.
    fn charge(&mut self, (mut row, bound): Row, curvature: Option<f64>, slopes: Option<(f64, f64)>) {
        row.extend(curvature.map(|curvature| (self.variable(curvature, 0.0), 1.0)));
        if let Some((above, below)) = slopes {
            row.extend([(self.nonnegative(above), 1.0), (self.nonnegative(below), -1.0)]);
        }
        self.constrain(vec![(row, bound)], SupportedConeT::ZeroConeT);
    }

    fn solve(self, tolerance: f64) -> Vec<f64> {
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
        let settings = DefaultSettings {
            verbose: false,
            tol_gap_abs: 0.01 * tolerance,
            tol_gap_rel: tolerance,
            tol_feas: tolerance,
            ..Default::default()
        };
        let mut solver = DefaultSolver::new(&p, &self.linear, &a, &bounds, &self.cones, settings).unwrap();
        solver.solve();
        solver.solution.x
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
    let b = DVector::from_row_slice(&case.b);
    let offset = centre(b.clone());
    let size = or_one(b.add_scalar(-offset).norm() / (m as f64).sqrt());
    // x = unit·v
    let spread = |j: usize| case.a.column(j).add_scalar(-means[j]).norm() / (m as f64).sqrt();
    let units: Vec<f64> = (0..n)
        .map(|j| size / if spread(j) > 1e-14 * means[j].abs() { spread(j) } else { or_one(means[j].abs()) })
        .collect();
    let per_objective = match case.penalty {
        Penalty::Pursuit(_) => units.iter().copied().fold(f64::INFINITY, f64::min).recip(),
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
        (row.collect(), (case.b[i] - offset) / size)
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
        let unit = group.iter().map(|&j| units[j]).fold(0.0, f64::max);
        let length = program.variable(0.0, per_objective * case.lambda * (group.len() as f64).sqrt() * unit);
        let members = group.iter().map(|&j| (vec![(j, -units[j] / unit)], 0.0));
        program.constrain(
            [(vec![(length, -1.0)], 0.0)].into_iter().chain(members).collect(),
            SupportedConeT::SecondOrderConeT,
        );
    }
    for j in (0..n).filter(|&j| case.nonnegative || case.is_removed(j)) {
        let cone =
            if case.is_removed(j) { SupportedConeT::ZeroConeT } else { SupportedConeT::NonnegativeConeT };
        program.constrain(vec![(vec![(j, -1.0)], 0.0)], cone);
    }

    let v = program.solve(tolerance);
    let x: Vec<f64> = (0..n)
        .map(|j| if case.is_removed(j) || (case.nonnegative && v[j] < 0.0) { 0.0 } else { v[j] * units[j] })
        .collect();
    let shift: f64 = x.iter().zip(&means).map(|(x, mean)| x * mean).sum();
    (x, intercept.map_or(0.0, |c| offset + size * v[c] - shift))
}

/// The fit's objective is what its coefficients give, and is Clarabel's to within 1e-7.
#[track_caller]
pub fn assert_agrees(case: &Case, fit: &Fit) {
    let (x, intercept) = solve(case);
    let (own, reference) = (case.objective(&fit.coefficients, fit.intercept), case.objective(&x, intercept));
    let label = format!("{:?} with {:?}, {:?}, on {:?}", case.loss, case.penalty, case.storage, fit.device);
    assert!(
        (fit.objective - own).abs() <= 1e-10 * own,
        "{label}: reports {}, but its coefficients give {own}",
        fit.objective
    );
    assert!((own - reference).abs() <= 1e-7 * reference, "{label}: {own} against Clarabel's {reference}");
}

//! The proof, at points that are wrong by a known amount.

use super::{TargetObjective, TargetPass, TargetProver};
use crate::certificate::Proof;
use crate::matrix::panel::{Panel, padded_zeros};
use crate::matrix::{Matrix, Pick};
use crate::problem::targets::{LoadedTargets, SharedDesign, Targets};
use crate::problem::{Loss, Problem};
use crate::watch::Watch;
use crate::{Settings, Solver};

/// By the rows, and by the Gram matrix if there is one; with a tolerance of 0, so that every argument is tried.
fn proofs(problem: &Problem, targets: &Targets, x: &[f64], multiplier: f64) -> Vec<Proof> {
    let design = SharedDesign::new(problem, targets, &Watch::default()).unwrap();
    let prover = TargetProver::new(&design, 0.0, &Watch::default()).unwrap();
    let mut loaded = LoadedTargets::new(&design, problem.loss.likelihood(), targets, 1);
    loaded.load(&Pick::all(1));
    let target = loaded.target(0);
    let mut point = padded_zeros(design.columns());
    point[..design.features].copy_from_slice(&x[..design.features]);
    if design.has_intercept() {
        let taken_up: f64 = design.shift.iter().zip(x).map(|(shift, x)| shift * x).sum();
        point[design.features] = x[design.features] + taken_up - target.tally.shift;
    }
    let objective = TargetObjective {
        loss: problem.loss.fidelity(),
        strength: targets.strength(problem, 0),
        joint: None,
    };
    let mut pass = TargetPass::new(&design);
    pass.by_rows(&target, objective.loss, &point);
    let mut proofs = vec![pass.prove(&prover, &target, objective, multiplier)];
    if let Some(gram) = &design.gram {
        let mut products = Panel::zeros(design.columns(), 1);
        TargetPass::products(&design, loaded.responses(), 1, &mut Panel::zeros(0, 0), &mut products);
        pass.by_gram(gram, &target, products.column(0), &point);
        proofs.push(pass.prove(&prover, &target, objective, multiplier));
    }
    proofs
}

#[test]
fn a_point_that_is_off_has_at_least_that_gap() {
    let mut random = fastrand::Rng::with_seed(0);
    let mut informative = 0;
    for round in 0..600 {
        let [m, n] = [[40, 4], [12, 20], [30, 9]][round % 3];
        let a = Matrix::row_major(m, n, Vec::from_iter((0..m * n).map(|_| random.f64() + 0.2))).unwrap();
        let loss = [Loss::Squared, Loss::Huber { delta: 0.3 }, Loss::Logistic, Loss::Poisson][round / 3 % 4];
        let b = Vec::from_iter(
            (0..m)
                .map(|_| if loss == Loss::Logistic { f64::from(random.bool()) } else { 3.0 * random.f64() }),
        );
        let lambda = if m > n && random.bool() { 0.0 } else { 0.3 * random.f64() + 0.02 };
        let mut problem = Problem::lasso(&a, &b, lambda).unwrap().with_loss(loss).unwrap();
        problem = problem
            .with_intercept(random.bool())
            .unwrap()
            .with_ridge(f64::from(random.u8(..4) == 0))
            .unwrap();
        if random.bool() {
            problem = problem.with_bounds(&[0.0], &[[0.6, f64::INFINITY][random.usize(..2)]]).unwrap();
        }
        let mut targets = Targets::new(Matrix::column_major(m, 1, &b).unwrap()).unwrap();
        if random.bool() {
            let weights = Vec::from_iter((0..m).map(|i| (i % 5) as f64 * 3.0));
            targets = targets.with_weights(Matrix::column_major(m, 1, weights).unwrap()).unwrap();
        }
        let targets = targets.with_sum_to_one(random.u8(..4) == 0);
        let best = Solver::cpu().solve_targets(&problem, &targets, &Settings::default()).unwrap();
        let optimum = best.objectives[0];

        for size in [1e-1, 1e-3, 1e-5] {
            let mut x = Vec::from_iter(best.coefficients.iter().copied().chain([best.intercepts[0]]));
            // One coefficient gives to another, which keeps any sum.
            let giver = (0..n).max_by(|&i, &j| x[i].total_cmp(&x[j])).unwrap();
            x[giver] -= size;
            x[random.usize(..n)] += size;
            x[n] += size * f64::from(random.bool());
            for proof in proofs(&problem, &targets, &x, random.f64() - 0.5) {
                let excess = proof.objective() - optimum;
                assert!(
                    excess <= (proof.gap() + 1e-13) * proof.objective(),
                    "round {round}: {excess:e}, {proof:?}"
                );
                informative += usize::from(proof.gap() < 1.0 && excess > 1e-11 * optimum);
            }
        }
    }
    assert!(informative > 500, "{informative}");
}

#[test]
fn a_point_that_breaks_a_constraint_has_no_proof() {
    let b = [0.2, 0.3, 0.6];
    let problem = Problem::least_squares(Matrix::identity(3).unwrap(), &b).unwrap();
    let targets = Targets::new(Matrix::column_major(3, 1, &b).unwrap()).unwrap();
    let gaps = |problem: &Problem, targets: &Targets| {
        Vec::from_iter(proofs(problem, targets, &b, 0.0).iter().map(Proof::gap))
    };
    assert_eq!(gaps(&problem, &targets)[0], 0.0);
    assert_eq!(gaps(&problem, &targets.clone().with_sum_to_one(true)), [1.0, 1.0]);
    assert_eq!(gaps(&problem.clone().with_bounds(&[0.0], &[0.5]).unwrap(), &targets), [1.0, 1.0]);
}

#[cfg(feature = "gpu")]
#[test]
fn a_report_with_a_wrong_gradient_or_loss_or_without_a_column_is_not_confirmed() {
    use super::Evidence;
    use crate::problem::targets::Entry;

    let b = [2.0, 0.0, 5.0];
    let problem = Problem::lasso(Matrix::identity(3).unwrap(), &b, 1.0).unwrap();
    let targets = Targets::new(Matrix::column_major(3, 1, &b).unwrap()).unwrap();
    let design = SharedDesign::new(&problem, &targets, &Watch::default()).unwrap();
    let mut loaded = LoadedTargets::new(&design, None, &targets, 1);
    loaded.load(&Pick::all(1));
    let target = loaded.target(0);
    let loss = problem.loss.fidelity();
    let objective = TargetObjective { loss, strength: targets.strength(&problem, 0), joint: None };
    let confirms = |entries: &[Entry], misstated: f64| {
        let mut x = padded_zeros(3);
        entries.iter().for_each(|entry| x[entry.column] = entry.x);
        let mut pass = TargetPass::new(&design);
        pass.by_rows(&target, loss, &x);
        let mut sums = pass.sums;
        sums.rows.loss += misstated;
        let evidence = Evidence { objective, tally: target.tally, sums, entries, room: 0.5, multiplier: 0.0 };
        TargetPass::new(&design).confirms(&target, &evidence)
    };
    let first = Entry { column: 0, x: 1.0, gradient: -1.0 };
    let last = Entry { column: 2, x: 4.0, gradient: -1.0 };
    assert!(confirms(&[first, last], 0.0));
    assert!(!confirms(&[first, last], 1e-9));
    assert!(!confirms(&[first, Entry { gradient: -1.0 + 1e-9, ..last }], 0.0));
    assert!(!confirms(&[first], 0.0));
}

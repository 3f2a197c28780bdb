//! The certificate on points that are wrong by a known amount, which the `qd` crate measures in double-double.

use std::sync::Arc;

use qd::Quad;

use super::{Claim, Evaluation, Proof, Prover, VertexProver, prove_steps, status};
use crate::problem::{Matrices, Objective};
use crate::{Loss, Matrix, Problem, Scale, Status};

const TOLERANCE: f64 = 1e-8;
const COLUMNS: usize = 4;

/// A problem that is built around its solution. All of its numbers are short binary fractions, so that is exact.
struct Planted {
    a: Vec<[f64; COLUMNS]>,
    b: Vec<f64>,
    loss: Loss,
    lambda: f64,
    /// With the intercept last.
    x: [f64; COLUMNS + 1],
    y: Vec<f64>,
}

impl Planted {
    /// Rows come in equal pairs with opposite residuals, whose slopes cancel. Under a lasso, two more rows for each
    /// column balance its penalty. `offset` is added to the first column.
    fn new(loss: Loss, lambda: f64, offset: f64, seed: u64) -> Self {
        let (mut random, x) = (fastrand::Rng::with_seed(seed), [2.0, -1.5, 0.0, 0.25, 3.0]);
        let mut planted = Planted { a: Vec::new(), b: Vec::new(), loss, lambda, x, y: Vec::new() };
        let mut rows = Vec::new();
        for _ in 0..30 {
            let (row, t) = (
                [(); COLUMNS].map(|()| f64::from(random.i8(-20..20)) / 4.0),
                f64::from(random.u8(1..40)) / 8.0,
            );
            rows.extend([(row, t), (row, -t)]);
        }
        for j in (0..COLUMNS).filter(|&j| x[j] != 0.0) {
            let row = |sign: f64| {
                std::array::from_fn(|k| if k == j { -sign * lambda * x[j].signum() / 2.0 } else { 0.0 })
            };
            rows.extend([(row(1.0), 1.0), (row(-1.0), -1.0)]);
        }
        for (mut row, t) in rows {
            row[0] += offset;
            planted.push(row, t);
        }
        planted
    }

    /// Adds a row whose fitted value exceeds its response by t.
    fn push(&mut self, row: [f64; COLUMNS], t: f64) {
        self.b.push(row.iter().zip(self.x).map(|(a, x)| a * x).sum::<f64>() + self.x[COLUMNS] - t);
        self.y.push(self.loss.term().unwrap().slope(t, 0.0));
        self.a.push(row);
    }

    fn value(&self, x: &[f64]) -> Quad {
        let (quad, half) = (Quad::from_f64, Quad::from_f64(0.5));
        let loss = |(row, &b): (&[f64; COLUMNS], &f64)| {
            let terms = row.iter().zip(x).map(|(&a, &x)| quad(a) * quad(x));
            let r = terms.fold(quad(x[COLUMNS]).sub_accurate(quad(b)), Quad::add_accurate).abs();
            match self.loss {
                Loss::Absolute => r,
                Loss::Huber { delta } if r.0 > delta => quad(delta) * (r - half * quad(delta)),
                _ => half * r * r,
            }
        };
        let penalty = x[..COLUMNS].iter().map(|x| quad(self.lambda) * quad(x.abs()));
        self.a.iter().zip(&self.b).map(loss).chain(penalty).fold(Quad::ZERO, Quad::add_accurate)
    }

    fn excess(&self, x: &[f64]) -> f64 {
        self.value(x).sub_accurate(self.value(&self.x)).0
    }

    fn objective(&self) -> Objective<'_> {
        let a = Matrix::row_major(self.b.len(), COLUMNS, self.a.as_flattened()).unwrap();
        let problem = Problem::lasso(a, &self.b, self.lambda)
            .and_then(|lasso| lasso.with_loss(self.loss)?.with_intercept(true));
        objective(&problem.unwrap())
    }

    fn certify(&self, x: &[f64], y: Vec<f64>) -> Proof {
        certify(&self.objective(), x, y)
    }
}

fn objective<'a>(problem: &Problem<'a>) -> Objective<'a> {
    Objective::new(problem, &Arc::new(Matrices::new(problem, &Default::default()).unwrap()))
}

fn certify(objective: &Objective, x: &[f64], y: Vec<f64>) -> Proof {
    let evaluation = Evaluation::new(objective, x.iter().map(|&x| x.into()).collect(), y, Vec::new());
    Proof::by_duality(objective, &evaluation, TOLERANCE)
}

/// By rescaling and by curvature, for points that share a pass.
fn proofs(objective: &Objective, points: &[Vec<f64>]) -> Vec<[Proof; 2]> {
    let mut prover = Prover::new(objective).unwrap();
    let claims = points.iter().map(|x| Claim { objective, x: x.clone(), v: Vec::new() }).collect();
    let all = prover.measure_all(claims);
    all.iter().map(|one| [prover.by_rescaling(one), prover.by_curvature(one, &Default::default())]).collect()
}

fn planted() -> impl Iterator<Item = Planted> {
    let losses = [Loss::Squared, Loss::Huber { delta: 1.5 }, Loss::Absolute];
    let each = |loss| {
        [(0.0, 0.0), (6.0, 0.0), (0.0, 1e9), (6.0, 1e9)]
            .map(|(lambda, offset)| Planted::new(loss, lambda, offset, 0))
    };
    losses.into_iter().flat_map(each)
}

#[test]
fn the_solution_is_certified_with_its_exact_objective() {
    for planted in planted() {
        let certificate = planted.certify(&planted.x, planted.y.clone());
        assert!(certificate.gap <= 1e-12, "{certificate:?}");
        assert_eq!(certificate.objective, planted.value(&planted.x).0);
    }
}

#[test]
fn no_dual_point_makes_the_gap_smaller_than_the_error() {
    let mut random = fastrand::Rng::with_seed(1);
    let all: Vec<Planted> = planted().collect();
    for (planted, size) in all.iter().flat_map(|planted| (0..14).map(move |k| (planted, 10f64.powi(-k)))) {
        let mut x = planted.x.map(|x| x + size * (random.f64() - 0.5));
        // The intercept takes up what the offset would otherwise magnify.
        x[COLUMNS] -= (planted.a[0][0] / 1e9).round() * 1e9 * (x[0] - planted.x[0]);
        let (value, excess) = (planted.value(&x).0, planted.excess(&x));
        let mut noisy = |noise: f64| planted.y.iter().map(|y| y + noise * (random.f64() - 0.5)).collect();
        // The true multipliers give the true error. Then come the slopes at x, none at all, and spoilt ones.
        let exact = planted.certify(&x, planted.y.clone());
        assert!(exact.gap * value <= 1.001 * excess + 1e-12 * value, "{exact:?} for an excess of {excess:e}");
        for y in [
            planted.y.clone(),
            Vec::new(),
            vec![0.0; planted.b.len()],
            noisy(1e-15),
            noisy(size),
            noisy(1e3),
            noisy(f64::NAN),
        ] {
            let certificate = planted.certify(&x, y);
            assert!(
                certificate.gap * value >= excess * (1.0 - 1e-9) - 1e-15 * size * value,
                "{certificate:?} for an excess of {excess:e}"
            );
            assert!(certificate.lower_bound <= planted.value(&planted.x).0 * (1.0 + 1e-15));
            assert!((certificate.objective - value).abs() <= 1e-14 * value);
        }
    }
}

#[test]
fn a_shared_pass_bounds_the_error_of_each_claim() {
    let mut random = fastrand::Rng::with_seed(2);
    for planted in planted().filter(|planted| planted.loss.term().unwrap().is_smooth()) {
        let mut near =
            |size: f64| planted.x.map(|x| if x == 0.0 { x } else { x + size * (random.f64() - 0.5) });
        let points: Vec<_> =
            (0..16).map(|k| near(10f64.powi(-k))).chain([planted.x]).map(Vec::from).collect();
        let whole = planted.objective();
        let (together, alone) = (proofs(&whole, &points), points.chunks(1).flat_map(|x| proofs(&whole, x)));
        for (x, found) in points.iter().cycle().zip(together.iter().copied().chain(alone)) {
            let value = planted.value(x).0;
            for Proof { objective, gap, .. } in found {
                let is_bound = gap * value >= planted.excess(x).min(value);
                assert!((objective - value).abs() <= 1e-13 * value && is_bound, "{gap:e} at {x:?}");
            }
        }
        let [rescaled, curved] = together[16];
        assert!(curved.gap <= 1e-11, "{:?}", planted.loss);
        assert!(
            if planted.lambda > 0.0 { rescaled.gap <= 1e-10 } else { rescaled.gap == 1.0 },
            "{:e}",
            rescaled.gap
        );
    }
    let repeated =
        Problem::least_squares(Matrix::row_major(3, 2, &[1.0, 1.0, 2.0, 2.0, 3.0, 3.0]).unwrap(), &[1.0; 3])
            .unwrap();
    assert_eq!(proofs(&objective(&repeated), &[vec![3.0 / 14.0; 2]])[0][1].gap, 1.0);
}

#[test]
fn a_span_bounds_the_error_of_each_claim_and_gives_way_where_it_cancels() {
    let (mut random, watch) = (fastrand::Rng::with_seed(5), Default::default());
    for planted in planted().filter(|planted| planted.loss == Loss::Squared) {
        let whole = planted.objective();
        // The others are measured from the last, which may be far from them all.
        for far in [0.0, 1.0, 1e3, 1e7] {
            let mut near =
                |size: f64| planted.x.map(|x| if x == 0.0 { x } else { x + size * (random.f64() - 0.5) });
            let sizes = (0..16).map(|k| 10f64.powi(-k)).chain([0.0, far]);
            let claims = Vec::from_iter(sizes.map(|size| Claim {
                objective: &whole,
                x: near(size).into(),
                v: Vec::new(),
            }));
            let mut prover = Prover::new(&whole).unwrap();
            for (measured, Claim { x, .. }) in prover.measure_by_span(&claims).iter().zip(&claims) {
                let value = planted.value(x).0;
                for Proof { objective, gap, .. } in
                    [prover.by_rescaling(measured), prover.by_curvature(measured, &watch)]
                {
                    let is_bound = gap * objective >= planted.excess(x).max((objective - value).abs());
                    assert!(is_bound || gap == 1.0, "{gap:e} at {x:?}");
                }
            }
            let solution = prover.prove_all(&claims, TOLERANCE, &watch)[16].1;
            assert!(
                solution.gap <= TOLERANCE
                    && (solution.objective / planted.value(&planted.x).0 - 1.0).abs() <= 1e-12
            );
        }
    }
}

#[test]
fn a_pass_at_a_vertex_bounds_the_error_of_each_claim() {
    let mut random = fastrand::Rng::with_seed(3);
    for offset in [0.0, 1e3] {
        let mut planted = Planted::new(Loss::Absolute, 0.0, offset, 1);
        (0..=COLUMNS).for_each(|k| planted.push(planted.a[2 * k], 0.0));
        let (whole, loss) = (planted.objective(), planted.loss.term().unwrap());
        let prover = VertexProver::new(&whole).unwrap();
        let prove =
            |x: &[f64], y: &[f64]| prover.examine(&prover.claim(loss, x, y, &Default::default())).0.proof;
        assert!(prove(&planted.x, &planted.y).gap <= 1e-10);
        for size in (0..42).map(|k| 10f64.powi(-k / 3)) {
            let x = planted.x.map(|x| x + size * (random.f64() - 0.5));
            let (value, excess) = (planted.value(&x).0, planted.excess(&x));
            // These leave no Fenchel–Young terms, so only their imbalance shows that x is wrong.
            let mut slopes = planted.y.clone();
            for (y, (row, b)) in slopes.iter_mut().zip(planted.a.iter().zip(&planted.b)) {
                let t = row.iter().zip(x).map(|(a, x)| a * x).sum::<f64>() + x[COLUMNS] - b;
                *y = (1.0 - 1e-6) * t.signum();
            }
            let mut noisy =
                |noise: f64| Vec::from_iter(planted.y.iter().map(|y| y + noise * (random.f64() - 0.5)));
            for y in [planted.y.clone(), slopes, noisy(1e-3), noisy(0.3), noisy(1e3), noisy(f64::NAN)] {
                let Proof { objective, gap, .. } = prove(&x, &y);
                assert!(
                    (objective - value).abs() <= 1e-13 * value && gap * value >= excess,
                    "{gap:e} at {x:?}"
                );
            }
        }
    }
}

#[test]
fn a_step_function_is_certified_only_at_its_solution() {
    // Each of the two steps moves towards the other by lambda over its length.
    let (b, solution) = ([1.0, 0.5, 1.5, 1.0, 5.0, 4.0], [1.25, 1.25, 1.25, 1.25, 4.0, 4.0]);
    let best = prove_steps(&b, &solution, 1.0);
    assert!(best.gap <= 1e-12 && best.objective == 3.625);
    let mut random = fastrand::Rng::with_seed(4);
    for size in (0..60).map(|k| 10f64.powi(-k / 10)) {
        let (first, moved) = (random.usize(..6), random.usize(1..7));
        let mut x = solution;
        x.iter_mut().skip(first).take(moved).for_each(|x| *x += size);
        let Proof { objective, gap, .. } = prove_steps(&b, &x, 1.0);
        assert!(objective > best.objective && gap * objective >= objective - best.objective, "{x:?}");
    }
}

#[test]
fn curvature_that_ends_nearby_proves_nothing() {
    // Three rows are on the quadratic piece, but barely; the others pull them off it, and on for a long way.
    let (a, b) = ([1.0; 9], [0.0, 0.0, 0.0, 1e3, 1e3, 1e3, 1e3, 1e3, -1e3]);
    let problem = Problem::huber(Matrix::row_major(9, 1, &a).unwrap(), &b, 1.0).unwrap();
    let whole = objective(&problem);
    let value = |x: f64| b.iter().map(|b| problem.loss.term().unwrap().value(x - b)).sum::<f64>();
    let [_, proof] = proofs(&whole, &[vec![0.9]])[0];
    assert!(proof.gap * value(0.9) >= value(0.9) - value(999.2));
}

#[test]
fn huge_rows_do_not_hide_an_error_in_the_others() {
    for mut planted in planted().filter(|planted| planted.a[0][0].abs() < 1e3) {
        // The error leaves the sum of the coefficients alone, and so the row of sentinels.
        let mut x = planted.x;
        (x[0], x[1]) = (x[0] + 0.125, x[1] - 0.125);
        let share = planted.excess(&x) / planted.value(&x).0;
        let huge = 2f64.powi(48);
        planted.push([huge; COLUMNS], 0.0);
        if planted.loss != Loss::Squared {
            planted.push([1.0; COLUMNS], 1e20);
            planted.push([1.0; COLUMNS], -1e20);
        }
        for y in [planted.y.clone(), Vec::new()] {
            // Each of the two gross residuals counts as 1,000 typical ones.
            assert!(planted.certify(&x, y).gap >= share / 100.0);
        }
    }
}

#[test]
fn a_broken_constraint_is_never_certified() {
    let a = Matrix::row_major(2, 3, &[1e9, 0.0, 1e9, 0.0, 1.0, 0.5]).unwrap();
    let pursuit = objective(&Problem::basis_pursuit(&a, &[1e9, 0.25]).unwrap());
    assert!(certify(&pursuit, &[0.5, 0.0, 0.5], vec![-1e-9, 0.0]).gap <= TOLERANCE);
    // This has the same norm, and misses only the small row.
    assert!(certify(&pursuit, &[1.0, 0.0, 0.0], vec![-1e-9, 0.0]).gap > 1e-3);

    let signed = Problem::least_squares(Matrix::identity(2).unwrap(), &[1.0, -1.0])
        .unwrap()
        .with_nonnegative(true)
        .unwrap();
    assert!(certify(&objective(&signed), &[1.0, 0.0], Vec::new()).gap <= TOLERANCE);
    assert_eq!(certify(&objective(&signed), &[1.0, -1.0], Vec::new()).gap, 1.0);
}

#[test]
fn only_a_dual_point_proves_infeasibility() {
    let a = Matrix::row_major(2, 1, &[1.0, 1.0]).unwrap();
    let proves = |b: &[f64], x: f64, sigma: f64| {
        let objective = objective(&Problem::least_squares(&a, b).unwrap());
        certify(&objective, &[x], Vec::new()).of_infeasibility(&objective, sigma, TOLERANCE, x).is_some()
    };
    assert!(proves(&[1.0, 3.0], 2.0, 1.41) && !proves(&[1.0, 3.0], 2.0, 1.42));
    // A large residual at a poor x, and one that is only the rounding of b, prove nothing.
    assert!(
        !proves(&[1.0, 1.0], 50.0, 0.0) && !proves(&[1.0, 1.0 + 2.0 * f64::EPSILON], 1.0 + f64::EPSILON, 0.0)
    );
}

#[test]
fn a_joint_gap_covers_a_wrong_scale() {
    // About their centre these residuals are 1, 1, 3 and 3. With all of them within k·σ, the best σ is √5.
    let (a, b, k) = (Matrix::row_major(4, 1, &[1.0; 4]).unwrap(), [-3.0, -1.0, 1.0, 3.0], 2.0);
    let prove = |sigma: f64| {
        let fixed = objective(&Problem::huber(&a, &b, k * sigma).unwrap());
        certify(&fixed, &[0.0], Vec::new()).with_joint_scale(4.0, k, sigma)
    };
    let best = prove(5f64.sqrt());
    assert!(best.gap <= 1e-14 && (best.objective - 8.0 * 5f64.sqrt()).abs() <= 1e-14);
    for sigma in [0.1, 1.0, 2.2, 2.24, 3.0, 100.0] {
        let Proof { objective, gap, .. } = prove(sigma);
        assert!(objective > best.objective && gap * objective >= objective - best.objective, "{sigma}");
    }
    let limit = certify(&objective(&Problem::lad(&a, &b).unwrap()), &[0.0], Vec::new());
    let Proof { objective, gap, .. } = limit.with_joint_scale(4.0, k, 0.0);
    assert!(objective == 32.0 && gap * objective >= objective - best.objective);
}

#[test]
fn the_gate_accepts_only_a_proof_of_the_stated_objective() {
    let a = Matrix::row_major(2, 1, &[1.0; 2]).unwrap();
    let fixed = objective(&Problem::huber(&a, &[-1.0, 1.0], 2.0).unwrap());
    let [right, wrong] = [0.0, 0.5].map(|x| certify(&fixed, &[x], Vec::new()));
    let (huber, joint) = (Loss::Huber { delta: 2.0 }, Loss::ScaledHuber { scale: Scale::Joint, k: 2.0 });
    let judge = |proof: Proof, loss| status(&proof, loss, TOLERANCE, Status::TimeLimit);
    assert_eq!(judge(right, huber), Status::Optimal);
    assert_eq!(judge(wrong, huber), Status::TimeLimit);
    assert_eq!(judge(Proof::trivial(1.0), huber), Status::TimeLimit);
    assert_eq!(judge(right, joint), Status::TimeLimit);
    assert_eq!(judge(right.with_joint_scale(2.0, 2.0, 1.0), joint), Status::Optimal);
}

#[test]
fn the_proof_for_an_image_reports_a_known_excess() {
    use crate::imaging::{Operator, Reconstruction};
    use crate::problem::image::ImageObjective;

    // Two pixels, whose solution is [0.25, 0.75] with the objective 0.1875.
    let problem = Reconstruction::new(Operator::identity(&[2]).unwrap(), &[0.0, 1.0]).unwrap();
    let objective = ImageObjective::new(&problem, 0.25, &crate::watch::Watch::default()).unwrap();
    let prove = |x: [f64; 2], y: f64, flow: f64| {
        super::prove_image(&objective, &x, &[vec![y, -y], vec![flow, 0.0]]).unwrap().proof
    };
    assert!(prove([0.25, 0.75], 0.25, 0.25).gap() < 1e-13);
    let off = [0.25 + 1e-3, 0.75];
    // The best dual point; one that is beyond its limit; one that is not balanced; and none.
    for (y, flow) in [(0.25, 0.25), (0.3, 0.3), (0.251, 0.25), (f64::NAN, 0.25)] {
        let proof = prove(off, y, flow);
        assert!(proof.gap() * proof.objective() >= 0.5e-6 && proof.lower_bound() <= 0.1875, "{proof:?}");
        assert_eq!(proof.gap() < 3e-6, y == flow, "{proof:?}");
    }
}

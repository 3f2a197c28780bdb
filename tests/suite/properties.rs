//! Seeded random problems of every shape, rank and scale.
//!
//! SPLITFIT_SEEDS=first..end chooses the problems; CI runs the first few hundred.

use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::{Fit, Loss, Settings, Solver, Status};

use crate::reference;
use crate::support::{Case, Penalty, Storage, differences, solvers};
use crate::synthetic::Random;

impl Random {
    fn chance(&mut self, probability: f64) -> bool {
        self.0.f64() < probability
    }

    /// 10 to a uniform power.
    fn decades(&mut self, low: f64, high: f64) -> f64 {
        10f64.powf(low + (high - low) * self.0.f64())
    }

    fn matrix(&mut self, m: usize, n: usize) -> DMatrix<f64> {
        DMatrix::from_vec(m, n, self.normals(m * n, 1.0))
    }
}

fn design(random: &mut Random, m: usize, n: usize) -> (DMatrix<f64>, &'static str) {
    let mut a = random.matrix(m, n);
    let (j, k) = (random.0.usize(..n), random.0.usize(..n));
    let kind = [
        "gaussian",
        "gaussian",
        "low rank",
        "integers",
        "duplicate",
        "constant",
        "dummies",
        "collinear",
        "spectra",
        "powers",
        "sparse",
        "repeated rows",
    ];
    let kind = kind[random.0.usize(..kind.len())];
    match kind {
        "low rank" => a = random.matrix(m, k + 1) * random.matrix(k + 1, n),
        "integers" => a.apply(|entry| *entry = entry.round()),
        "duplicate" => a.set_column(j, &(a.column(k) * if random.chance(0.5) { 1.0 } else { -3.0 })),
        "constant" => {
            a.fill_column(j, 0.0);
            a.fill_column(k, 4.2);
        }
        "dummies" => {
            (0..m).for_each(|i| (0..=k).for_each(|level| a[(i, level)] = f64::from(i % (k + 1) == level)))
        }
        "collinear" => a.set_column(j, &(a.column(k) + a.column(j) * random.decades(-7.0, -2.0))),
        "spectra" => {
            let peaks =
                DMatrix::from_fn(5, n, |peak, j| (-(4.0 * j as f64 / n as f64 - peak as f64).powi(2)).exp());
            a = random.matrix(m, 5) * peaks + a * random.decades(-5.0, -2.0);
        }
        "powers" => {
            let t: Vec<f64> = (0..m).map(|_| 50.0 + 100.0 * random.0.f64()).collect();
            (0..n.min(4)).for_each(|j| (0..m).for_each(|i| a[(i, j)] = t[i].powi(j as i32 + 1)));
        }
        "sparse" => a.apply(|entry| *entry *= f64::from(random.chance(0.2))),
        "repeated rows" => (0..m / 2).for_each(|i| a.set_row(m - 1 - i, &a.row(i).clone_owned())),
        _ => {}
    }
    (a, kind)
}

fn operator(random: &mut Random, n: usize) -> DMatrix<f64> {
    let rows = random.0.usize(1..=2 * n);
    match random.0.usize(..3) {
        0 if n > 2 => differences(n - 1) * differences(n),
        1 => random.matrix(rows, n),
        // A graph, with cycles and repeated edges.
        _ => {
            let edges: Vec<_> = (0..rows).map(|_| (random.0.usize(..n), random.0.usize(..n))).collect();
            DMatrix::from_fn(rows, n, |i, j| f64::from(j == edges[i].0) - f64::from(j == edges[i].1))
        }
    }
}

fn generate(seed: u64) -> (Case, String) {
    let random = &mut Random::new(seed);
    let (m, n) = (random.decades(0.0, 2.2) as usize, random.decades(0.0, 1.8) as usize);
    let (mut a, kind) = design(random, m, n);
    let nonzeros = random.0.usize(1..=n);
    let truth = DVector::from_fn(n, |j, _| a.column(j).amax().max(1.0).recip())
        .component_mul(&DVector::from_vec(random.sparse(n, nonzeros)));
    let pursuit = random.chance(0.12);
    let noise = if pursuit || random.chance(0.1) { 0.0 } else { random.decades(-4.0, 1.0) };
    let mut b = &a * truth + DVector::from_vec(random.normals(m, noise));
    if !pursuit {
        let most = random.decades(0.0, 4.0);
        random.chance(0.4).then(|| random.raise(b.as_mut_slice(), m / 8, most));
        (kind == "integers").then(|| b.apply(|b| *b = b.round()));
    }
    let (mixed, everything) =
        (random.chance(0.2), if random.chance(0.2) { random.decades(-8.0, 8.0) } else { 1.0 });
    a.column_iter_mut()
        .for_each(|mut column| column *= everything * if mixed { random.decades(-9.0, 9.0) } else { 1.0 });
    b *= if random.chance(0.02) {
        0.0
    } else {
        everything * if random.chance(0.1) { random.decades(-40.0, 45.0) } else { 1.0 }
    };

    let size = if b.amax() > 0.0 { b.abs().mean() } else { 1.0 };
    let loss = match random.0.usize(..4) {
        0 => Loss::Squared,
        1 => Loss::Huber {
            delta: size
                * if random.chance(0.3) { random.decades(-7.0, 7.0) } else { random.decades(-2.0, 0.0) },
        },
        2 => Loss::Absolute,
        _ => Loss::Quantile { tau: 0.02 + 0.96 * random.0.f64() },
    };
    let (intercept, storage) = (
        !pursuit && random.chance(0.6),
        [Storage::Columns, Storage::Rows, Storage::Columns, Storage::Rows, Storage::Csr, Storage::Csc]
            [random.0.usize(..6)],
    );
    let weights = (!pursuit && random.chance(0.2))
        .then(|| (0..m).map(|i| f64::from(random.0.u8(..4) + u8::from(i == 0))).collect());
    let mut case = Case {
        a,
        b: b.as_slice().into(),
        weights,
        loss,
        penalty: Penalty::None,
        lambda: 0.0,
        ridge: 0.0,
        intercept,
        nonnegative: false,
        storage,
    };

    // Lambda is relative to the median column's largest useful one.
    let mut norms: Vec<f64> = case.a.column_iter().map(|column| column.norm()).collect();
    norms.retain(|&norm| norm > 0.0);
    norms.sort_by(f64::total_cmp);
    let norm = norms.get(norms.len() / 2).unwrap_or(&1.0);
    let useful = norm * case.loss_at(size) / size * (m as f64).sqrt();
    let lambda = |random: &mut Random| match random.0.usize(..10) {
        0 => 0.0,
        1 => useful * random.decades(1.0, 8.0),
        2 => useful * random.decades(-8.0, -3.0),
        _ => useful * random.decades(-3.0, 0.0),
    };
    case.lambda = lambda(random);
    case.penalty = match random.0.usize(..10) {
        _ if pursuit => {
            Penalty::Pursuit(if random.chance(0.6) { 0.0 } else { b.norm() * random.decades(-4.0, 0.1) })
        }
        0..3 => Penalty::None,
        3..5 => Penalty::Lasso,
        5 => Penalty::Weighted(
            (0..n).map(|_| [0.0, 0.5, 1.0, 3.0, f64::INFINITY][random.0.usize(..5)]).collect(),
        ),
        6 => Penalty::Groups((0..n).map(|_| random.0.usize(..n.div_ceil(3))).collect()),
        7 => Penalty::Fusion,
        8 => Penalty::Fused(lambda(random)),
        _ => Penalty::General(operator(random, n)),
    };
    if !pursuit {
        case.nonnegative = random.chance(0.08);
        case.ridge = f64::from(random.chance(0.12)) * useful * norm / size * random.decades(-6.0, 0.0);
    }
    let offsets = intercept && random.chance(0.15);
    if offsets {
        let (offset, spread) = (size * random.decades(3.0, 9.0), case.a.column(0).amax());
        case.b.iter_mut().for_each(|b| *b += offset);
        case.a.column_mut(0).add_scalar_mut(spread * random.decades(2.0, 6.0));
    }
    let penalty: String = format!("{:?}", case.penalty).chars().take(12).collect();
    let Case { ridge, nonnegative, lambda, .. } = case;
    let traits = format!(
        "{penalty} {:.0e}, mixed units {mixed}, offsets {offsets}, ridge {ridge:.0e}, nonnegative {nonnegative}",
        lambda / useful
    );
    (case, format!("seed {seed}: {m} x {n} {kind}, {storage:?}, noise {noise:.0e}, {loss:?}, {traits}"))
}

fn seeds(default: u64) -> std::ops::Range<u64> {
    let given = std::env::var("SPLITFIT_SEEDS").ok();
    given
        .as_ref()
        .and_then(|text| text.split_once(".."))
        .map_or(0..default, |(first, end)| first.parse().unwrap()..end.parse().unwrap())
}

/// Whether the fit claims more than is true: of its objective, or of its distance from a point with the objective `other`.
fn false_claim(case: &Case, fit: &Fit, other: f64, slack: f64) -> Option<String> {
    let own = case.objective(&fit.coefficients, fit.intercept);
    let slack = slack + case.rounding(&fit.coefficients, fit.intercept) + 1e-12 * fit.objective;
    if own.is_infinite() {
        return (fit.status == Status::Optimal).then(|| "breaks a constraint".into());
    }
    if (fit.objective - own).abs() > slack {
        return Some(format!("reports the objective {:e}, but its coefficients give {own:e}", fit.objective));
    }
    (own - other > fit.gap * own + slack).then(|| {
        format!("{} with the gap {:.1e}, but {:.1e} too high", fit.status, fit.gap, 1.0 - other / own)
    })
}

#[test]
fn fits_are_certified_and_the_gap_bounds_the_error() {
    let (mut solves, mut uncertified, mut false_claims, mut agreeing) = (0, 0, 0, 0);
    for seed in seeds(300) {
        let (case, description) = generate(seed);
        let (x, intercept) = reference::solve(&case);
        let reference = case.objective(&x, intercept);
        // Clarabel meets a constraint only to its tolerance, and may gain by that.
        let slack = case.rounding(&x, intercept)
            + if matches!(case.penalty, Penalty::Pursuit(_)) { 1e-7 * reference.min(f64::MAX) } else { 0.0 };
        for solver in solvers() {
            let fit = solver
                .solve(&case.problem(), &Settings::default())
                .unwrap_or_else(|error| panic!("{description}: {error}"));
            let place = if fit.device.is_some() { "gpu" } else { "cpu" };
            if let Some(claim) = false_claim(&case, &fit, reference, slack) {
                println!("FALSE {place} {description}: {claim}");
                false_claims += 1;
            }
            if fit.status != Status::Optimal {
                println!("{} {place} {description}: gap {:.1e}", fit.status, fit.gap);
                uncertified += 1;
            }
            let null = case.objective(&vec![0.0; x.len()], intercept).min(f64::MAX);
            agreeing +=
                usize::from((fit.objective - reference).abs() <= 1e-6 * reference + 1e-9 * null + slack);
            solves += 1;
        }
    }
    println!(
        "{solves} solves: {uncertified} without a certificate, {false_claims} false claims, {agreeing} agree with Clarabel"
    );
    assert_eq!(false_claims, 0);
    assert!(uncertified * 1000 <= solves);
    // Where the two differ, Clarabel is the higher, or that would have been a false claim. It must not be so often as to check nothing.
    assert!(agreeing * 5 >= solves * 4);
}

fn assert_same_optimum(solver: &Solver, (case, other): (&Case, &Case), factor: f64, description: &str) {
    let [one, two] = [case, other].map(|case| solver.solve(&case.problem(), &Settings::default()).unwrap());
    let rounding = factor * case.rounding(&one.coefficients, one.intercept)
        + other.rounding(&two.coefficients, two.intercept);
    assert_eq!((one.status, two.status), (Status::Optimal, Status::Optimal), "{description}");
    assert!(
        (factor * one.objective - two.objective).abs() <= 2e-8 * two.objective + rounding,
        "{description}: {one:?} and {two:?}"
    );
}

#[test]
fn the_order_of_the_rows_changes_nothing() {
    for (seed, solver) in seeds(100).zip(solvers().iter().cycle()) {
        let (case, description) = generate(seed);
        let mut order: Vec<usize> = (0..case.b.len()).collect();
        Random::new(seed).0.shuffle(&mut order);
        let pick = |values: &Vec<f64>| order.iter().map(|&i| values[i]).collect();
        let shuffled = Case {
            a: case.a.select_rows(&order),
            b: pick(&case.b),
            weights: case.weights.as_ref().map(pick),
            ..case.clone()
        };
        assert_same_optimum(solver, (&case, &shuffled), 1.0, &description);
    }
}

#[test]
fn units_change_the_answer_only_by_those_units() {
    for (seed, solver) in seeds(60).zip(solvers().iter().cycle()) {
        let random = &mut Random::new(seed);
        let (n, response) = (random.0.usize(2..12), random.decades(-30.0, 30.0));
        let units: Vec<f64> = (0..n).map(|_| random.decades(-9.0, 9.0)).collect();
        let (mut case, delta) = (Case::gaussian(40, n, seed), 0.5);
        // A dependent column makes the solution one of many, and the choice must not depend on the units either.
        let penalised = random.chance(0.5);
        (!penalised).then(|| case.a.set_column(0, &(case.a.column(n - 1) * 2.0)));
        let (loss, scaled_loss, per_lambda) = if random.chance(0.5) {
            (Loss::Absolute, Loss::Absolute, 1.0)
        } else {
            (Loss::Huber { delta }, Loss::Huber { delta: delta * response }, response)
        };
        let case = Case { loss, lambda: f64::from(penalised), penalty: Penalty::Lasso, ..case };
        let scaled = Case {
            a: &case.a * DMatrix::from_diagonal(&DVector::from_row_slice(&units)),
            b: case.b.iter().map(|b| b * response).collect(),
            loss: scaled_loss,
            lambda: case.lambda * per_lambda,
            penalty: Penalty::Weighted(units.clone()),
            ..case.clone()
        };
        let [plain, other] = [&case, &scaled].map(|case| crate::support::optimal(solver, &case.problem()));
        let back: Vec<f64> =
            other.coefficients.iter().zip(&units).map(|(x, unit)| x * unit / response).collect();
        crate::support::assert_close(&back, &plain.coefficients, 1e-7);
    }
}

#[test]
fn the_same_input_gives_the_same_bits() {
    let large = Case { loss: Loss::Huber { delta: 1.0 }, ..Case::gaussian(6000, 60, 0) };
    for case in seeds(20).map(|seed| generate(seed).0).chain([large]) {
        for solver in solvers() {
            let [one, two] = [(); 2].map(|()| solver.solve(&case.problem(), &Settings::default()).unwrap());
            assert_eq!(
                (one.coefficients, one.intercept, one.gap, one.iterations),
                (two.coefficients, two.intercept, two.gap, two.iterations)
            );
        }
    }
}

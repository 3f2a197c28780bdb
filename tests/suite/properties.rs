//! What must hold on every problem of `generator.rs` and `variants.rs`.
//!
//! SPLITFIT_SEEDS=first..end chooses the problems; the usual run has the first, and `scripts/sweep` more.

use std::collections::BTreeMap;

use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::{Fit, Grid, Loss, Scale, Settings, Solver, Status};

use crate::generator::{Sample, generate, plain};
use crate::reference;
use crate::routes::{DEVICE_METHODS, METHODS, PROOFS, proofs_seen};
use crate::support::{Case, Penalty, gpu, solvers};
use crate::synthetic::Random;
use crate::variants::{constrained, large};

pub fn seeds(default: u64) -> std::ops::Range<u64> {
    let given = std::env::var("SPLITFIT_SEEDS").ok();
    given
        .as_ref()
        .and_then(|text| text.split_once(".."))
        .map_or(0..default, |(first, end)| first.parse().unwrap()..end.parse().unwrap())
}

/// Coefficients and an intercept.
type Witness = (Vec<f64>, f64);

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// Of the rows that count and have a value; 0 if there are none.
fn upper_median(case: &Case, value: impl Fn(usize) -> Option<f64>) -> f64 {
    let mut values: Vec<f64> =
        (0..case.b.len()).filter(|&i| case.weight(i) > 0.0).filter_map(value).collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(0.0)
}

/// The usual distance of a response from the median one.
fn variation(case: &Case) -> f64 {
    let centre = upper_median(case, |i| Some(case.b[i]));
    upper_median(case, |i| Some((case.b[i] - centre).abs()).filter(|&distance| distance > 0.0))
}

/// Whether a fit with this objective claims more than is true: of that objective, or of its distance from a witness.
pub fn false_claim(case: &Case, fit: &Fit, objective: f64, witnesses: &[Witness]) -> Option<String> {
    let (x, intercept) = (&fit.coefficients, fit.intercept);
    let (own, rounding) = (case.exact_objective(x, intercept, f64::INFINITY), case.rounding(x, intercept));
    if fit.status == Status::Infeasible {
        let feasible = witnesses.iter().any(|(x, intercept)| case.objective(x, *intercept).is_finite());
        return feasible.then(|| "infeasible, but a witness meets the constraint".into());
    } else if own.0.is_infinite() {
        return (fit.status == Status::Optimal).then(|| "breaks a constraint".into());
    } else if (objective - own.0).abs()
        > 1e-11 * own.0 + if case.is_likelihood() { rounding } else { 1e-12 * rounding }
    {
        // A likelihood is a function of η in f64.
        return Some(format!("reports the objective {objective:e}, but its coefficients give {:e}", own.0));
    }
    // Only a fit that says so may be excused its rounding: by a note, or by the gap of 0 of an exact fit.
    let excused =
        fit.notes.iter().any(|note| note.contains("rounded")) || (fit.gap == 0.0 && own.0 <= rounding);
    // Witnesses meet a constraint only to a tolerance, and may gain by that.
    let gap = fit.gap + if matches!(case.penalty, Penalty::Pursuit(_)) { 1e-7 } else { 1e-14 };
    // A few gross residuals must not excuse the other rows, so the gap is relative to the objective with those cut short.
    let (residual, centre) = (case.exact_residual(x, intercept), upper_median(case, |i| Some(case.b[i])));
    let mostly_equal = centre != 0.0 && upper_median(case, |i| Some((case.b[i] - centre).abs())) == 0.0;
    let ordinary = if mostly_equal { centre.abs() } else { variation(case) };
    let usual = (1e3 * upper_median(case, |i| Some(residual[i].0.abs()))).max(ordinary);
    let cap = match case.loss {
        Loss::Squared | Loss::Logistic | Loss::Poisson => f64::INFINITY,
        Loss::Huber { delta } => 2.0 * usual.max(2.0 * delta),
        _ => 2.0 * usual,
    };
    // That is a condition of `optimal`. Any other fit claims only a gap relative to its whole objective.
    let is_capped = usual > 0.0 && fit.status == Status::Optimal;
    let size = if is_capped { case.exact_objective(x, intercept, cap).0 } else { own.0 };
    let excess =
        |(x, intercept): &Witness| own.sub_accurate(case.exact_objective(x, *intercept, f64::INFINITY)).0;
    let excess = witnesses.iter().map(excess).fold(0.0, f64::max);
    (excess > gap * size + 1e-29 * own.0 + if excused { rounding } else { 0.0 })
        .then(|| format!("{} with the gap {:.1e}, but {:.1e} too high", fit.status, fit.gap, excess / size))
}

/// The problem that a fit claims to solve, and the objective that it claims for that; or what is wrong with its scale.
pub fn at_fixed_parameters(case: &Case, fit: &Fit) -> Result<(Case, f64), String> {
    let mut fixed = Case { lambda: fit.lambda.unwrap_or(case.lambda), ..case.clone() };
    let (Loss::ScaledHuber { scale: kind, k }, Some(scale)) = (case.loss, fit.scale) else {
        return Ok((fixed, fit.objective));
    };
    let rows = (0..case.b.len()).flat_map(|i| std::iter::repeat_n(i, case.weight(i) as usize));
    let residual = case.exact_residual(&fit.coefficients, fit.intercept);
    let sizes: Vec<f64> = rows.map(|i| residual[i].0.abs()).collect();
    let (count, joint) = (sizes.len() as f64, kind == Scale::Joint);
    let found = match kind {
        Scale::Joint if scale > 0.0 => {
            (sizes.iter().map(|r| r.min(k * scale).powi(2)).sum::<f64>() / count).sqrt()
        }
        Scale::Joint => 0.0,
        _ => median(sizes) / 0.674_489_750_196_081_7,
    };
    let terms = case.a.abs() * DVector::from_row_slice(&fit.coefficients).abs();
    let rounding = 64.0
        * f64::EPSILON
        * (terms.amax()
            + fit.intercept.abs()
            + variation(case)
            + median(case.b.iter().map(|b| b.abs()).collect()));
    if fit.status == Status::Optimal && (found - scale).abs() > 2e-3 * scale + rounding {
        return Err(format!("optimal with the scale {scale:e}, but its residuals have {found:e}"));
    }
    let factor = if scale == 0.0 {
        k.recip()
    } else if joint {
        scale
    } else {
        1.0
    };
    fixed.loss = if scale == 0.0 { Loss::Absolute } else { Loss::Huber { delta: k * scale } };
    (fixed.lambda, fixed.ridge) = (factor * fixed.lambda, factor * fixed.ridge);
    if let Penalty::Fused(fusion) = &mut fixed.penalty {
        *fusion *= factor;
    }
    let own = fixed.objective(&fit.coefficients, fit.intercept);
    let expected = if scale == 0.0 { 2.0 * k * own } else { count * scale + 2.0 * own / scale };
    match joint {
        true if (fit.objective - expected).abs() > 1e-11 * expected => {
            Err(format!("reports {:e} for {expected:e}", fit.objective))
        }
        true => Ok((fixed, own)),
        false => Ok((fixed, fit.objective)),
    }
}

#[derive(Default)]
struct Tally {
    fits: usize,
    uncertified: usize,
    false_claims: usize,
    agreeing: usize,
    /// How many fits took each method, and each proof.
    routes: BTreeMap<&'static str, usize>,
}

impl Tally {
    /// Each backend's fit is judged against Clarabel's point, and against the other backend's.
    fn add(&mut self, sample: &Sample, fits: &[&Fit]) {
        let mut witnesses: Vec<Witness> =
            fits.iter().map(|fit| (fit.coefficients.clone(), fit.intercept)).collect();
        for fit in fits {
            let label =
                format!("{} {}", if fit.device.is_some() { "gpu" } else { "cpu" }, sample.description);
            let claim = at_fixed_parameters(&sample.case, fit).map(|(case, objective)| {
                if witnesses.len() == fits.len() {
                    witnesses
                        .push(reference::solve(&Case { b: sample.tame_response.clone(), ..case.clone() }));
                }
                let (x, intercept) = &witnesses[fits.len()];
                let (reference, null) =
                    (case.objective(x, *intercept), case.objective(&vec![0.0; x.len()], *intercept));
                let slack = 1e-6 * reference + 1e-9 * null.min(f64::MAX) + case.rounding(x, *intercept);
                self.agreeing += usize::from((objective - reference).abs() <= slack);
                // With no scale left and a fixed penalty, the absolute loss is not the limit.
                let is_limit =
                    fit.scale != Some(0.0) || fit.notes.iter().any(|note| note.contains("limit, the fit"));
                false_claim(&case, fit, objective, &witnesses).filter(|_| is_limit)
            });
            if let Some(claim) = claim.unwrap_or_else(Some) {
                println!("FALSE {label}: {claim}");
                self.false_claims += 1;
            }
            if !matches!(fit.status, Status::Optimal | Status::Infeasible) && fit.diverging.is_empty() {
                println!("{} {label}: gap {:.1e}", fit.status, fit.gap);
                self.uncertified += 1;
            }
            for method in METHODS.into_iter().filter(|method| fit.plan.contains(method)) {
                *self.routes.entry(method).or_default() += 1;
            }
            self.fits += 1;
        }
    }
}

/// Two noisy searches for a scale, and a response of zeros that takes the careful polish.
const HARD_SEEDS: [u64; 3] = [517, 3178, 2383];
/// The first basis pursuit that is infeasible.
const INFEASIBLE_SEED: u64 = 260;

#[test]
fn a_noisy_search_for_a_scale_and_a_response_of_zeros_are_certified() {
    for sample in HARD_SEEDS.map(generate) {
        for solver in solvers() {
            let fit = solver.solve(&sample.case.problem(), &Settings::default()).unwrap();
            assert_eq!(fit.status, Status::Optimal, "{}", sample.description);
        }
    }
}

/// Solves each problem on each backend, and holds all the fits to one standard.
fn judge(samples: impl Iterator<Item = Sample>) -> Tally {
    let (mut tally, settings) = (Tally::default(), Settings::default());
    for sample in samples {
        let solve = |solver: &Solver| match sample.path {
            Some((count, ratio)) => {
                solver.path(&sample.case.problem(), &Grid::Span { count, ratio }, &settings)
            }
            None => solver.solve(&sample.case.problem(), &settings).map(|fit| vec![fit]),
        };
        let paths: Result<Vec<Vec<Fit>>, _> = solvers().iter().map(solve).collect();
        let paths = paths.unwrap_or_else(|error| panic!("{}: {error}", sample.description));
        for k in 0..paths.iter().map(Vec::len).min().unwrap() {
            tally.add(&sample, &paths.iter().map(|path| &path[k]).collect::<Vec<_>>());
        }
    }
    tally.routes.extend(proofs_seen());
    let Tally { fits, uncertified, false_claims, agreeing, routes } = &tally;
    println!(
        "{fits} fits: {uncertified} without a certificate, {false_claims} false claims, {agreeing} agree with Clarabel; {routes:?}"
    );
    assert_eq!(*false_claims, 0);
    assert!(uncertified * 1000 <= *fits);
    // Where the two differ, Clarabel is the higher, or that would have been a false claim. It must not be so often as to check nothing.
    assert!(*fits < 200 || agreeing * 4 >= fits * 3);
    tally
}

#[test]
fn fits_are_certified_by_every_method_and_proof_and_the_gap_bounds_the_error() {
    let seeds = seeds(150);
    let large_seeds = seeds.start / 15..seeds.end / 15;
    let rare_seeds = HARD_SEEDS.into_iter().chain([INFEASIBLE_SEED]);
    let small_seeds = seeds.clone().chain(rare_seeds.filter(|seed| !seeds.contains(seed)));
    let tally = judge(small_seeds.map(generate).chain(large_seeds.map(large)));
    if seeds.start == 0 && seeds.end >= 150 {
        assert!(tally.agreeing * 5 >= tally.fits * 4);
        let on_a_device = |route: &&str| gpu().is_none() && DEVICE_METHODS.contains(route);
        let routes = METHODS.into_iter().chain(PROOFS).filter(|route| !on_a_device(route));
        let missed = Vec::from_iter(routes.filter(|route| !tally.routes.contains_key(route)));
        assert!(missed.is_empty(), "no problem took {missed:?}");
    }
}

#[test]
fn fits_under_bounds_and_groups_are_certified_and_the_gap_bounds_the_error() {
    judge(seeds(50).map(constrained));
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
        let (case, description) = plain(seed);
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
    for case in seeds(20).map(|seed| plain(seed).0).chain([large]) {
        for solver in solvers() {
            let [one, two] = [(); 2].map(|()| solver.solve(&case.problem(), &Settings::default()).unwrap());
            assert_eq!(
                (one.coefficients, one.intercept, one.gap, one.iterations),
                (two.coefficients, two.intercept, two.gap, two.iterations)
            );
        }
    }
}

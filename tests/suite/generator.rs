//! Seeded random problems of every shape, rank and scale, and of every kind that takes a route of its own.

use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::{Loss, Scale};

use crate::support::{Case, Penalty, Storage, differences};
use crate::synthetic::Random;

impl Random {
    pub fn chance(&mut self, probability: f64) -> bool {
        self.0.f64() < probability
    }

    /// 10 to a uniform power.
    pub fn decades(&mut self, low: f64, high: f64) -> f64 {
        10f64.powf(low + (high - low) * self.0.f64())
    }

    pub fn matrix(&mut self, m: usize, n: usize) -> DMatrix<f64> {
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

fn regression(random: &mut Random, (m, n): (usize, usize), pursuit: bool) -> (Case, String) {
    let (mut a, kind) = design(random, m, n);
    let nonzeros = random.0.usize(1..=n);
    let truth = DVector::from_fn(n, |j, _| a.column(j).amax().max(1.0).recip())
        .component_mul(&DVector::from_vec(random.sparse(n, nonzeros)));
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
        offset: None,
        loss,
        penalty: Penalty::None,
        lambda: 0.0,
        ridge: 0.0,
        intercept,
        nonnegative: false,
        bounds: None,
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
    (case, format!("{m} x {n} {kind}, {storage:?}, noise {noise:.0e}, {loss:?}, {traits}"))
}

pub struct Sample {
    pub case: Case,
    /// If this is set, the problem is solved along a path of so many lambdas that spans this ratio.
    pub path: Option<(usize, f64)>,
    /// The response with any sentinel brought within Clarabel's reach.
    pub tame_response: Vec<f64>,
    pub description: String,
}

/// A small problem with one of any loss and penalty.
pub fn plain(seed: u64) -> (Case, String) {
    let random = &mut Random::new(seed);
    let shape = (random.decades(0.0, 2.2) as usize, random.decades(0.0, 1.8) as usize);
    let pursuit = random.chance(0.12);
    let (case, description) = regression(random, shape, pursuit);
    (case, format!("seed {seed}: {description}"))
}

/// Draws regressions until one is of the kind that is wanted.
fn such_that(random: &mut Random, shape: (usize, usize), wanted: impl Fn(&Case) -> bool) -> (Case, String) {
    std::iter::repeat_with(|| regression(random, shape, false)).find(|(case, _)| wanted(case)).unwrap()
}

/// A lasso with a smooth loss and a small support among many columns.
fn wide_lasso(random: &mut Random) -> (Case, String) {
    let (m, n) = (random.0.usize(150..260), random.0.usize(700..1400));
    let case = Case::gaussian(m, n, random.0.u64(..));
    let loss =
        if random.chance(0.6) { Loss::Squared } else { Loss::Huber { delta: random.decades(-0.5, 1.0) } };
    let slopes = DVector::from_fn(m, |i, _| {
        if let Loss::Huber { delta } = loss { case.b[i].clamp(-delta, delta) } else { case.b[i] }
    });
    let lambda = case.a.tr_mul(&slopes).amax() * random.decades(-0.7, -0.1);
    let storage = if random.chance(0.5) { Storage::Rows } else { Storage::Columns };
    (
        Case { loss, lambda, storage, penalty: Penalty::Lasso, nonnegative: random.chance(0.2), ..case },
        format!("{m} x {n} wide lasso, {loss:?}"),
    )
}

/// Basis pursuit that is large enough for a recovery.
fn sparse_recovery(random: &mut Random) -> (Case, String) {
    let (m, n) = (random.0.usize(115..140), random.0.usize(400..500));
    let (a, nonzeros) = (random.matrix(m, n), random.0.usize(1..m / 3));
    let b = (&a * DVector::from_vec(random.sparse(n, nonzeros))).as_slice().into();
    let case = Case { a, b, penalty: Penalty::Pursuit(0.0), intercept: false, ..Case::gaussian(1, 1, 0) };
    (case, format!("{m} x {n} pursuit of {nonzeros} nonzeros"))
}

fn trend(random: &mut Random) -> (Case, String) {
    let (n, order, spacing) = (random.decades(0.8, 2.6) as usize, random.0.usize(..4), random.0.usize(..3));
    let (unit, mut place) = (random.decades(-3.0, 3.0), 0.0);
    let mut gap = || match spacing {
        0 => 1.0,
        1 => -unit * (1.0 - random.0.f64()).ln(),
        _ => unit * random.decades(-3.0, 0.0),
    };
    let positions: Vec<f64> = (0..n).map(|_| (place += gap(), place).1).collect();
    let (span, noise) = (positions[n - 1], random.decades(-3.0, 0.5));
    let mut b: Vec<f64> = random
        .normals(n, noise)
        .iter()
        .zip(&positions)
        .map(|(e, t)| e + 3.0 * (12.0 * t / span).sin())
        .collect();
    random.chance(0.3).then(|| random.raise(&mut b, n / 10, 30.0));
    let offset = if random.chance(0.2) { random.decades(2.0, 7.0) } else { 0.0 };
    b.iter_mut().for_each(|b| *b += offset);
    let loss = [
        Loss::Squared,
        Loss::Squared,
        Loss::Huber { delta: noise },
        Loss::Absolute,
        Loss::Quantile { tau: 0.8 },
    ][random.0.usize(..5)];
    let lambda = (span / n as f64).powi(order as i32) * random.decades(-2.0, 2.0 + 2.0 * order as f64);
    let penalty = Penalty::Trend { order, positions };
    let case = Case {
        a: DMatrix::identity(n, n),
        b,
        loss,
        lambda,
        penalty,
        intercept: false,
        ..Case::gaussian(1, 1, 0)
    };
    (
        case,
        format!(
            "trend of {n} points, order {order}, spacing {spacing}, offset {offset:.0e}, {loss:?}, lambda {lambda:.0e}"
        ),
    )
}

/// Spoils a problem as real data is spoilt, and says how.
pub fn spoil(random: &mut Random, case: &mut Case) -> &'static str {
    let (m, row) = (case.b.len(), random.0.usize(..case.b.len()));
    let has_features = !matches!(case.penalty, Penalty::Trend { .. });
    let takes_weights =
        !matches!(case.penalty, Penalty::Pursuit(_)) && !matches!(case.loss, Loss::ScaledHuber { .. });
    let is_robust = !matches!(case.penalty, Penalty::Pursuit(_)) && case.loss != Loss::Squared;
    match random.0.usize(..16) {
        0 if has_features => {
            let decades = 6.0 * random.0.f64();
            for (mut entries, b) in case.a.row_iter_mut().zip(&mut case.b) {
                let factor = random.decades(-decades, decades);
                entries *= factor;
                *b *= factor;
            }
            "badly scaled rows"
        }
        1 if is_robust && m > 4 * case.a.ncols().min(if has_features { m } else { 2 }) => {
            case.b[row] = case.b.iter().fold(0.0, |most, b| b.abs().max(most)) * random.decades(8.0, 20.0);
            "a sentinel response"
        }
        2 if has_features && m > 2 * case.a.ncols() => {
            // Much beyond this, rounding x to f64 moves the row's fitted value by more than the tolerance allows.
            let factor = random.decades(2.0, 7.0);
            case.a.column_iter_mut().for_each(|mut column| column[row] = factor * column.amax());
            "a sentinel row"
        }
        3 if takes_weights => {
            let decades = 10.0 * random.0.f64();
            case.weights = Some((0..m).map(|_| random.decades(-decades, decades)).collect());
            "extreme weights"
        }
        4 if takes_weights => {
            let rate = (random.decades(1.0, 2.9) / m as f64).min(1.0);
            case.weights = Some((0..m).map(|i| (-rate * (m - 1 - i) as f64).exp()).collect());
            "decaying weights"
        }
        5 if has_features => {
            case.storage = Storage::Padded;
            "stored zeros"
        }
        _ => "unspoilt",
    }
}

pub fn generate(seed: u64) -> Sample {
    let random = &mut Random::new(!seed);
    let (n, mut path) = (random.decades(0.0, 1.3) as usize, None);
    let tall = (2 * n + 4 + random.decades(0.0, 2.3) as usize, n);
    let (mut case, kind) = match random.0.usize(..100) {
        0..2 => wide_lasso(random),
        2..4 => sparse_recovery(random),
        4..6 => {
            let rows = random.decades(3.4, 4.3) as usize;
            regression(random, (rows, n.min(8)), false)
        }
        6..16 => trend(random),
        16..24 => {
            let (case, kind) = such_that(random, tall, |case| matches!(case.loss, Loss::Huber { .. }));
            let loss = Loss::ScaledHuber {
                scale: if random.chance(0.5) { Scale::Mad } else { Scale::Joint },
                k: 1.0 + random.0.f64(),
            };
            (Case { loss, ..case }, format!("{loss:?} in place of {kind}"))
        }
        24..30 => {
            let squared = random.chance(0.7);
            path = Some((3, random.decades(-8.0, -1.0)));
            let (case, kind) = such_that(random, tall, |case| {
                case.penalty != Penalty::None && (case.loss == Loss::Squared) == squared
            });
            (case, format!("path on {kind}"))
        }
        _ => {
            let shape = (random.decades(0.0, 2.2) as usize, random.decades(0.0, 1.8) as usize);
            let pursuit = random.chance(0.12);
            regression(random, shape, pursuit)
        }
    };
    let most = 1e3 * case.b.iter().fold(0.0, |most, b| b.abs().max(most));
    let spoilt = spoil(random, &mut case);
    let tame = |&b: &f64| if spoilt == "a sentinel response" { b.min(most) } else { b };
    Sample {
        tame_response: case.b.iter().map(tame).collect(),
        case,
        path,
        description: format!("seed {seed}: {kind}, {spoilt}"),
    }
}

/// A class or a count, at this linear predictor.
pub fn draw_outcome(random: &mut Random, loss: Loss, eta: f64) -> f64 {
    match (loss, eta.exp()) {
        (Loss::Logistic, odds) => f64::from(random.chance((1.0 + odds.recip()).recip())),
        (_, mean) if mean > 50.0 => (mean + mean.sqrt() * random.normal()).round().max(0.0),
        (_, mean) => {
            let mut time = 0.0;
            std::iter::repeat_with(|| (time -= (1.0 - random.0.f64()).ln(), time).1)
                .take_while(|&time| time < mean)
                .count() as f64
        }
    }
}

/// One of the same problems, with classes or counts drawn from its response: weakly, or so strongly that they separate.
pub fn likelihood(seed: u64) -> Sample {
    let random = &mut Random::new(seed);
    let is_usable = |sample: &Sample| {
        !matches!(sample.case.penalty, Penalty::Pursuit(_))
            && !matches!(sample.case.loss, Loss::ScaledHuber { .. })
    };
    let sample = std::iter::repeat_with(|| generate(random.0.u64(..1 << 32))).find(is_usable).unwrap();
    with_outcomes(random, seed, sample)
}

fn with_outcomes(
    random: &mut Random,
    seed: u64,
    Sample { case, path, tame_response, description }: Sample,
) -> Sample {
    let (m, b) = (case.b.len(), DVector::from_vec(tame_response));
    let b = b.add_scalar(-b.mean());
    let size = Some(b.abs().mean()).filter(|&size| size > 0.0).unwrap_or(1.0);
    let (loss, strength) = ([Loss::Logistic, Loss::Poisson][random.0.usize(..2)], random.decades(-1.0, 1.0));
    let level = if loss == Loss::Poisson && random.chance(0.2) {
        20.0 * random.0.f64()
    } else {
        1.5 * random.normal()
    };
    let spread = random.decades(-1.0, if loss == Loss::Poisson { 0.7 } else { 2.5 });
    let offset = random.chance(0.25).then(|| random.normals(m, spread));
    let eta = |i: usize| {
        (strength * b[i] / size).min(12.0) + level + offset.as_ref().map_or(0.0, |offset| offset[i])
    };
    let outcomes: Vec<f64> = (0..m).map(|i| draw_outcome(random, loss, eta(i))).collect();
    // The penalties keep their strength beside the loss's slopes.
    let factor = size / case.loss_at(size) * if loss == Loss::Poisson { (level / 2.0).exp() } else { 0.3 };
    let penalty = if let Penalty::Fused(fusion) = case.penalty {
        Penalty::Fused(factor * fusion)
    } else {
        case.penalty.clone()
    };
    let (lambda, ridge) = (factor * case.lambda, factor * size * case.ridge);
    let description = format!(
        "seed {seed}: {loss:?} of strength {strength:.1} at {level:.0}, offset {}, on {description}",
        offset.is_some()
    );
    Sample {
        tame_response: outcomes.clone(),
        case: Case { b: outcomes, loss, offset, penalty, lambda, ridge, ..case },
        path,
        description,
    }
}

/// A regression of any loss with thousands of rows.
pub fn tall(seed: u64) -> (Case, String) {
    let random = &mut Random::new(seed);
    let shape = (random.decades(3.3, 4.0) as usize, random.0.usize(1..14));
    let (mut case, kind) = regression(random, shape, false);
    let tame_response = case.b.clone();
    if matches!(case.loss, Loss::Huber { .. }) && random.chance(0.4) {
        case.loss = Loss::ScaledHuber { scale: [Scale::Mad, Scale::Joint][random.0.usize(..2)], k: 1.35 };
    } else if random.chance(0.25) {
        let sample =
            with_outcomes(random, seed, Sample { case, path: None, tame_response, description: kind });
        return (sample.case, sample.description);
    }
    let spoilt = spoil(random, &mut case);
    let description = format!("seed {seed}: {:?} on {kind}, {spoilt}", case.loss);
    (case, description)
}

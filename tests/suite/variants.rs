//! More seeded random problems: those of `generator.rs` under bounds or groups of F, and ones that are large enough
//! for the methods and proofs that small problems never take.

use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::{Loss, Scale, Settings, Solver};

use crate::generator::{Sample, draw_outcome, generate, likelihood, spoil};
use crate::support::{Case, Penalty, Storage};
use crate::synthetic::Random;

const INFINITY: f64 = f64::INFINITY;

/// Bounds of some kind, on the scale of the fit without them.
fn add_bounds(random: &mut Random, case: &mut Case) -> &'static str {
    let free = Solver::cpu().solve(&case.problem(), &Settings::default()).unwrap().coefficients;
    let some = free[random.0.usize(..free.len())].abs();
    let size = Some(some).filter(|size| size.is_normal()).unwrap_or(1.0) * random.decades(-1.0, 0.3);
    let kind = ["two sides", "from zero", "up to zero", "one side", "without zero", "far", "mixed", "mixed"];
    let kind = kind[random.0.usize(..kind.len())];
    let far = size * random.decades(6.0, 30.0);
    let mut interval = |x: f64| match kind {
        "two sides" => [-size, size],
        "from zero" => [0.0, size],
        "up to zero" => [-INFINITY, 0.0],
        "one side" => [-size, INFINITY],
        "without zero" => [0.25 * size, size],
        "far" => [-far, far],
        _ => {
            let (near, beyond) = (x * random.0.f64(), x * (1.0 + random.0.f64()));
            let choices =
                [[-INFINITY, INFINITY], [near, INFINITY], [-INFINITY, near], [near, near], [near, beyond]];
            let [one, other] = choices[random.0.usize(..choices.len())];
            [one.min(other), one.max(other)]
        }
    };
    let bounds =
        free.iter().enumerate().map(|(j, &x)| if case.is_removed(j) { [-size, 0.0] } else { interval(x) });
    case.bounds = Some(bounds.collect());
    case.nonnegative = false;
    kind
}

/// A problem with bounds, groups of F, or both.
pub fn constrained(seed: u64) -> Sample {
    let random = &mut Random::new(seed ^ 0xb0);
    let mut sample = if random.chance(0.15) { likelihood(seed) } else { generate(seed + (1 << 32)) };
    let case = &mut sample.case;
    let (mut groups, mut bounds) = (false, "no");
    if matches!(case.penalty, Penalty::General(_) | Penalty::Fusion)
        && case.a.ncols() > 1
        && random.chance(0.7)
    {
        let f = Case { lambda: 1.0, ..case.clone() }.operator();
        let labels = (0..f.nrows()).map(|_| random.0.usize(..f.nrows().div_ceil(2))).collect();
        (case.penalty, groups) = (Penalty::GroupsOf(f, labels), true);
    }
    if matches!(case.penalty, Penalty::Pursuit(_)) && random.chance(0.3) {
        case.nonnegative = true;
    } else if !groups || random.chance(0.3) {
        bounds = add_bounds(random, case);
    }
    sample.description =
        format!("seed {seed}: {bounds} bounds, groups of F {groups}, on {}", sample.description);
    sample
}

/// The differences between the neighbours of a square grid, each with its first pixel.
pub fn grid(side: usize) -> (DMatrix<f64>, Vec<usize>) {
    let pixels = 0..side * side;
    let right = pixels.clone().filter(|j| j % side + 1 < side).map(|j| (j, j + 1));
    let edges = Vec::from_iter(right.chain(pixels.filter(|j| j / side + 1 < side).map(|j| (j, j + side))));
    let f = DMatrix::from_fn(edges.len(), side * side, |e, j| {
        f64::from(j == edges[e].1) - f64::from(j == edges[e].0)
    });
    (f, edges.iter().map(|edge| edge.0).collect())
}

/// Runs of equal values.
fn steps(random: &mut Random, n: usize) -> DVector<f64> {
    let mut level = 0.0;
    DVector::from_fn(n, |_, _| {
        level += if random.chance(6.0 / n as f64) { 2.0 * random.normal() } else { 0.0 };
        level
    })
}

/// The data of a fit whose truth is x.
fn observing(random: &mut Random, a: DMatrix<f64>, x: &DVector<f64>, storage: Storage) -> Case {
    let b = &a * x + DVector::from_vec(random.normals(a.nrows(), 0.3));
    Case { a, b: b.as_slice().into(), storage, intercept: false, ..Case::gaussian(1, 1, 0) }
}

/// How many kinds of large problem there are. Seeds take them in turn.
const LARGE_KINDS: u64 = 10;

pub fn large(seed: u64) -> Sample {
    let random = &mut Random::new(seed ^ 0x1a);
    let huber = Loss::Huber { delta: random.decades(-0.3, 0.3) };
    let smooth = if random.chance(0.5) { Loss::Squared } else { huber };
    let (stretch, data_seed) = (1.0 + 0.3 * random.0.f64(), random.0.u64(..));
    let storage = if random.chance(0.5) { Storage::Rows } else { Storage::Columns };
    let gaussian =
        |m: usize, n: usize| Case { storage, ..Case::gaussian((stretch * m as f64) as usize, n, data_seed) };
    let mut path = None;
    let (mut case, kind) = match seed % LARGE_KINDS {
        0 => (Case { loss: smooth, ..gaussian(25_000, 14) }, "tall and smooth"),
        1 => (
            Case { loss: Loss::Quantile { tau: 0.1 + 0.8 * random.0.f64() }, ..gaussian(8000, 26) },
            "tall and kinked",
        ),
        2 => {
            let (a, x) = (random.matrix(200, 220), steps(random, 220));
            let case = observing(random, a, &x, storage);
            (
                Case { loss: smooth, penalty: Penalty::Fused(random.decades(0.5, 2.0)), lambda: 3.0, ..case },
                "fused",
            )
        }
        3 => {
            let x = DVector::from_fn(900, |j, _| f64::from(j % 30 > 9) + f64::from(j / 30 > 14));
            let a = DMatrix::from_fn(1300, 900, |i, j| f64::from(j == i % 900 || random.chance(0.002)));
            let case = observing(random, a, &x, Storage::Csr);
            (
                Case { penalty: Penalty::General(grid(30).0), lambda: random.decades(-0.5, 0.0), ..case },
                "blurred image",
            )
        }
        4 => {
            let x = steps(random, 144);
            let case = observing(random, DMatrix::identity(144, 144), &x, Storage::Csr);
            (
                Case { penalty: Penalty::General(grid(12).0), lambda: random.decades(-1.0, 0.5), ..case },
                "denoising",
            )
        }
        5 => {
            path = Some((8, random.decades(-2.0, -1.0)));
            (
                Case { loss: huber, penalty: Penalty::Lasso, ..gaussian(2200, 48) },
                "path of a tall robust lasso",
            )
        }
        6 => {
            path = Some((5, random.decades(-0.8, -0.4)));
            (Case { penalty: Penalty::Lasso, ..gaussian(90, 700) }, "path of a wide lasso")
        }
        7 => {
            let (case, loss) = (gaussian(5000, 32), [Loss::Logistic, Loss::Poisson][random.0.usize(..2)]);
            let b = case.b.iter().map(|b| draw_outcome(random, loss, (0.2 * b).min(3.0))).collect();
            (Case { b, loss, ..case }, "tall likelihood")
        }
        8 => {
            let scale = if random.chance(0.5) { Scale::Mad } else { Scale::Joint };
            (Case { loss: Loss::ScaledHuber { scale, k: 1.35 }, ..gaussian(9000, 24) }, "tall with a scale")
        }
        _ => {
            let (f, pixels) = grid(14);
            let (a, x) = (random.matrix(150, 196), steps(random, 196));
            let case = observing(random, a, &x, storage);
            let lambda = random.decades(0.0, 1.0);
            (
                Case { loss: smooth, penalty: Penalty::GroupsOf(f, pixels), lambda, ..case },
                "isotropic total variation",
            )
        }
    };
    // The first of each kind is left as it is, so that it takes the route that it is there for.
    let tame_response = case.b.clone();
    let spoilt =
        if seed < LARGE_KINDS || case.is_likelihood() { "unspoilt" } else { spoil(random, &mut case) };
    let tame_response = if spoilt == "a sentinel response" { tame_response } else { case.b.clone() };
    let description = format!("large seed {seed}: {kind}, {:?}, {:?}, {spoilt}", case.loss, case.a.shape());
    Sample { case, path, tame_response, description }
}

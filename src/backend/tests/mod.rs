//! The iteration written out in f64, as a trial that any engine can be put to.

mod engines;

use std::sync::Arc;

use nalgebra::{DMatrix, DVector};

use super::cpu::{Cpu, CpuEngine};
use super::{
    Backend, Centre, Controls, Engine, Family, FamilyMember, Layout, Limits, Metric, Norm, PackedCopy,
    RowTerm, Rule, SharedRow, Weighting,
};
use crate::matrix::{Matrix, Scaled};
use crate::problem::Likelihood;

const CONTROLS: Controls = Controls {
    rho: [0.7, 1.3, 2.0, 0.4],
    relaxation: 1.5,
    gradient_step: false,
    gain: 0.5,
    cg_tolerance: 1e-6,
    cg_steps: 5,
};
const ITERATIONS: usize = 3;

pub(super) fn backends() -> Vec<Arc<dyn Backend>> {
    let mut all: Vec<Arc<dyn Backend>> = vec![Arc::new(Cpu)];
    #[cfg(feature = "gpu")]
    all.extend(super::gpu::tests::shared().map(|gpu| gpu as Arc<dyn Backend>));
    all.reverse();
    all
}

type Entries = Vec<(usize, usize, f64)>;

struct Block {
    entries: Entries,
    matrix: Scaled<'static>,
    rule: Rule,
    terms: Vec<RowTerm>,
}

/// A step problem with random data, scaled so that a few iterations stay of order 1.
pub(super) struct Trial {
    random: fastrand::Rng,
    n: usize,
    lanes: usize,
    blocks: Vec<Block>,
    quadratic: Option<(DMatrix<f64>, Scaled<'static>)>,
    /// `None` for conjugate gradients.
    inverse: Option<DMatrix<f64>>,
    /// These three hold one lane or all, and the start may be empty.
    linear: Vec<f32>,
    diagonal: Vec<f32>,
    start: Vec<f32>,
    /// The first block also has its terms written out, for the reference.
    pub family: Option<Family>,
    pub limits: Limits,
    gradient_step: bool,
}

fn dense(matrix: &DMatrix<f64>) -> Scaled<'static> {
    Scaled::plain(Matrix::column_major(matrix.nrows(), matrix.ncols(), matrix.as_slice().to_vec()).unwrap())
}

impl Trial {
    pub fn new(n: usize, lanes: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(n as u64);
        let (linear, diagonal) = (
            (0..n * lanes).map(|_| random.f32() - 0.5).collect(),
            (0..n).map(|_| 0.2 + random.f32()).collect(),
        );
        Trial {
            random,
            n,
            lanes,
            blocks: Vec::new(),
            quadratic: None,
            inverse: None,
            linear,
            diagonal,
            start: Vec::new(),
            family: None,
            limits: Limits::default(),
            gradient_step: false,
        }
    }

    fn matrix(&mut self, rows: usize) -> DMatrix<f64> {
        DMatrix::from_fn(rows, self.n, |_, _| {
            (2.0 * self.random.f64() - 1.0) / ((rows + self.n) as f64).sqrt()
        })
    }

    fn add(mut self, entries: Entries, matrix: Scaled<'static>, rule: Rule) -> Self {
        let radius = self.random.f32();
        let term = |_| {
            let [a, b, c, d] = [(); 4].map(|()| self.random.f32());
            match rule {
                Rule::Clamp => [a - 0.5, b, -0.3 * c, 0.3 * d],
                Rule::Shrink => [a - 0.8, a - 0.8 + b, c - 0.5, d],
                // Every fourth row is hundreds from 0, and the weight of a count that high makes up for it.
                Rule::Likelihood(likelihood) if d < 0.25 => {
                    let eta = 1000.0 * (b - 0.5);
                    [
                        a - 0.5,
                        eta,
                        300.0 * c,
                        if likelihood == Likelihood::Poisson { -eta.max(0.0) } else { 0.0 },
                    ]
                }
                Rule::Likelihood(_) => [a - 0.5, 8.0 * (b - 0.5), 10f32.powf(4.0 * c - 2.0), d],
                Rule::Norm { .. } => [a - 0.5, b - 0.5, radius, 0.0],
            }
        };
        let terms = (0..matrix.rows() * self.lanes).map(term).collect();
        self.blocks.push(Block { entries, matrix, rule, terms });
        self
    }

    pub fn dense(mut self, rows: usize, rule: Rule) -> Self {
        let matrix = self.matrix(rows);
        let entries = (0..rows)
            .flat_map(|i| (0..self.n).map(move |j| (i, j)))
            .map(|(i, j)| (i, j, matrix[(i, j)]))
            .collect();
        self.add(entries, dense(&matrix), rule)
    }

    /// Short rows and empty ones; and if `long`, one full row and one full column too.
    pub fn sparse(mut self, rows: usize, long: bool, rule: Rule) -> Self {
        let (n, random) = (self.n, &mut self.random);
        let size = 0.5 * (n.min(rows) as f64 / rows as f64).sqrt();
        let mut entries: Entries = (0..2 * rows)
            .map(|_| (random.usize(..rows), random.usize(..n), size * (random.f64() - 0.5)))
            .collect();
        if long {
            entries.extend((0..n).map(|j| (rows / 2, j, random.f64() / (n as f64).sqrt())));
            entries.extend((0..rows).map(|i| (i, n / 2, random.f64() / (rows as f64).sqrt())));
        }
        let matrix = Scaled::plain(Matrix::from_triplets(rows, n, &entries).unwrap());
        self.add(entries, matrix, rule)
    }

    /// As many blocks as an engine takes, of both storages and three rules.
    pub fn four_blocks(self) -> Self {
        let pairs = Rule::Norm { offsets: Arc::new((0..=22).step_by(2).collect()), kind: Norm::Project };
        let n = self.n;
        self.dense(531, Rule::Clamp).sparse(22, true, pairs).dense(n, Rule::Clamp).sparse(
            n,
            false,
            Rule::Shrink,
        )
    }

    fn quadratic(mut self) -> Self {
        let root = self.matrix(7);
        let square = root.transpose() * root;
        Trial { quadratic: Some((square.clone(), dense(&square))), ..self }
    }

    /// The Gram matrix of a tall sparse matrix with one full column.
    fn sparse_quadratic(mut self) -> Self {
        let (n, rows, random) = (self.n, 3 * self.n, &mut self.random);
        let mut entries: Entries =
            (0..4 * n).map(|_| (random.usize(..rows), random.usize(..n), random.f64() - 0.5)).collect();
        entries.extend((0..rows).map(|i| (i, n / 2, random.f64() / (rows as f64).sqrt())));
        let mut root = DMatrix::<f64>::zeros(rows, n);
        entries.iter().for_each(|&(i, j, a)| root[(i, j)] += a);
        let square = root.transpose() * root;
        let (gram, diagonal) =
            Scaled::plain(Matrix::from_triplets(rows, n, &entries).unwrap()).sparse_gram().unwrap();
        assert!((square.diagonal() - DVector::from_vec(diagonal)).amax() < 1e-6);
        Trial { quadratic: Some((square, gram)), ..self }
    }

    pub fn inverse(mut self) -> Self {
        let n = self.n;
        Trial { inverse: Some(self.matrix(n) + DMatrix::identity(n, n)), ..self }
    }

    /// Makes the first block's terms those of a family with every kind of weighting.
    pub fn family(mut self) -> Self {
        let random = &mut self.random;
        let row = |_| SharedRow { product: random.f32() - 0.5, scale: random.f32(), key: random.u32(..) };
        let rows: Vec<SharedRow> = (0..self.blocks[0].matrix.rows()).map(row).collect();
        let member = |lane: usize| FamilyMember {
            gamma: 0.5 + random.f32(),
            lo: -random.f32(),
            hi: random.f32(),
            weighting: [Weighting::Even, Weighting::Mask(1 << (lane % 32)), Weighting::Drawn(random.u32(..))]
                [lane % 3],
        };
        let members: Vec<FamilyMember> = (0..self.lanes).map(member).collect();
        let term = |row: &SharedRow, own: &FamilyMember| {
            row.term(own.gamma, own.lo, own.hi, own.weighting.weight(row.key))
        };
        self.blocks[0].terms =
            rows.iter().flat_map(|row| members.iter().map(move |own| term(row, own))).collect();
        Trial { family: Some(Family { rows: Arc::new(rows), members }), ..self }
    }

    /// Gives the start, the linear term and the diagonal so many lanes each.
    fn vectors(mut self, lanes: [usize; 3]) -> Self {
        let [start, linear, diagonal] =
            lanes.map(|lanes| (0..lanes * self.n).map(|_| self.random.f32()).collect());
        Trial { start, linear, diagonal, ..self }
    }

    /// A vector over the columns, with a column for each lane.
    fn spread(&self, vector: &[f32]) -> DMatrix<f64> {
        let value = |at: usize| if vector.is_empty() { 0.0 } else { vector[at % vector.len()].into() };
        DMatrix::from_fn(self.n, self.lanes, |j, lane| value(lane * self.n + j))
    }

    pub fn limits(self, buffer: u64, memory: Option<u64>) -> Self {
        Trial { limits: Limits { buffer: Some(buffer), memory }, ..self }
    }

    pub fn layout(&self) -> Layout<'static> {
        Layout {
            family: self.family.is_some(),
            watch: Default::default(),
            blocks: self.blocks.iter().map(|block| (block.matrix.clone(), block.rule.clone())).collect(),
            quadratic: self.quadratic.as_ref().map(|quadratic| quadratic.1.clone()),
            columns: self.n,
            lanes: self.lanes,
            iterative: self.inverse.is_none(),
            limits: self.limits,
        }
    }

    fn jacobi(&self) -> Vec<f32> {
        self.diagonal.iter().map(|entry| (1.0 + entry).recip()).collect()
    }

    /// Σ Kᵀ·answer(block, Kx) − (Q + diagonal)·x, with a column for each lane.
    fn sum(
        &self,
        x: &DMatrix<f64>,
        mut answer: impl FnMut(usize, DMatrix<f64>) -> DMatrix<f64>,
    ) -> DMatrix<f64> {
        let mut sum = -self.spread(&self.diagonal).component_mul(x);
        self.quadratic.iter().for_each(|(quadratic, _)| sum -= quadratic * x);
        for (k, block) in self.blocks.iter().enumerate() {
            let mut s = DMatrix::zeros(block.matrix.rows(), self.lanes);
            block
                .entries
                .iter()
                .for_each(|&(i, j, a)| (0..self.lanes).for_each(|lane| s[(i, lane)] += a * x[(j, lane)]));
            let c = answer(k, s);
            block
                .entries
                .iter()
                .for_each(|&(i, j, a)| (0..self.lanes).for_each(|lane| sum[(j, lane)] += a * c[(i, lane)]));
        }
        sum
    }

    fn rule(&self, block: &Block, w: &DMatrix<f64>, rho: f64) -> DMatrix<f64> {
        let term = |i: usize, lane: usize| block.terms[i * self.lanes + lane].map(f64::from);
        let whole = |i: usize, lane: usize| term(i, lane)[1] + w[(i, lane)] + rho * term(i, lane)[0];
        let mut lengths = std::collections::HashMap::new();
        DMatrix::from_fn(w.nrows(), self.lanes, |i, lane| match (&block.rule, term(i, lane), w[(i, lane)]) {
            (Rule::Clamp, [p, gamma, lo, hi], w) => ((w + rho * p) / (1.0 + rho * gamma)).clamp(lo, hi),
            (Rule::Shrink, [p, q, zero, mu], w) => {
                zero.clamp((w + rho * p) / (1.0 + rho * mu), (w + rho * q) / (1.0 + rho * mu))
            }
            (Rule::Likelihood(likelihood), [slope, eta, unit, log_weight], w) => {
                let mean = |eta: f64| match likelihood {
                    Likelihood::Logistic => log_weight.exp() / (1.0 + (-eta).exp()),
                    Likelihood::Poisson => (log_weight + eta).exp(),
                };
                let halve = |(low, high): (f64, f64), _| {
                    let z = low.midpoint(high);
                    if rho * z + slope + mean(eta + unit * z) - mean(eta) > w { (low, z) } else { (z, high) }
                };
                w - rho * (0..80).fold((-1e4, 1e4), halve).0
            }
            (Rule::Norm { offsets, kind }, [_, centre, radius, _], _) => {
                let run = offsets.partition_point(|&offset| offset <= i);
                let length: f64 = *lengths.entry((run, lane)).or_insert_with(|| {
                    (offsets[run - 1]..offsets[run]).map(|i| whole(i, lane).powi(2)).sum::<f64>().sqrt()
                });
                let factor = if *kind == Norm::Shorten {
                    (1.0 - rho * radius / length).max(0.0)
                } else {
                    (radius / length).min(1.0)
                };
                factor * whole(i, lane) - centre
            }
        })
    }

    /// x, each block's y, and each block's last residuals.
    fn expected(&self) -> (DMatrix<f64>, Vec<DMatrix<f64>>, Vec<[f64; 2]>) {
        let (rho, alpha) = (CONTROLS.rho.map(f64::from), f64::from(CONTROLS.relaxation));
        let mut y: Vec<_> =
            self.blocks.iter().map(|block| DMatrix::zeros(block.matrix.rows(), self.lanes)).collect();
        let (mut x, mut d, mut residuals) = (self.spread(&self.start), y.clone(), vec![[0.0; 2]; y.len()]);
        for _ in 0..ITERATIONS {
            let mut gradient = self.sum(&x, |k, s| {
                let (next, moved) = if self.gradient_step && k == 0 {
                    // The prox at an enormous ρ gives the slope.
                    (self.rule(&self.blocks[k], &(&s * 1e20), 1e20), s.clone())
                } else {
                    let v = &s * alpha + &d[k] * (1.0 - alpha);
                    let next = self.rule(&self.blocks[k], &(&y[k] + &v * rho[k]), rho[k]);
                    (next.clone(), v + (&y[k] - next) / rho[k])
                };
                residuals[k] =
                    [(&next - &y[k]).norm_squared() / (rho[k] * rho[k]), (&moved - &d[k]).norm_squared()];
                (y[k], d[k]) = (next, moved);
                (&d[k] - s) * rho[k] - &y[k]
            }) - self.spread(&self.linear);
            if let Some(inverse) = &self.inverse {
                x += inverse * gradient * f64::from(CONTROLS.gain);
                continue;
            }
            let (mut direction, mut previous, jacobi) =
                (&x * 0.0, 1.0, DVector::from_vec(self.jacobi()).cast::<f64>());
            for _ in 0..CONTROLS.cg_steps {
                let z = DMatrix::from_fn(self.n, self.lanes, |j, lane| jacobi[j] * gradient[(j, lane)]);
                let size = z.dot(&gradient);
                direction = z + direction * (size / previous);
                let response = self.sum(&direction, |k, s| s * -rho[k]);
                let step = -size / direction.dot(&response).min(-1e-300);
                (x, gradient, previous) =
                    (x + &direction * step, gradient + response * step, size.max(1e-300));
            }
        }
        (x, y, residuals)
    }

    pub fn start(&self, engine: &mut dyn Engine) -> crate::Result<()> {
        pollster::block_on(
            engine.set_metric(
                self.inverse
                    .as_ref()
                    .map_or(Metric::Jacobi(self.jacobi()), |inverse| Metric::Inverse(dense(inverse))),
            ),
        )?;
        pollster::block_on(engine.centre(self.centre()))
    }

    pub fn centre(&self) -> Centre {
        let mut terms: Vec<_> = self.blocks.iter().map(|block| block.terms.clone()).collect();
        if self.family.is_some() {
            terms[0].clear();
        }
        Centre {
            terms,
            family: self.family.clone(),
            start: self.start.clone(),
            linear: self.linear.clone(),
            diagonal: self.diagonal.clone(),
        }
    }

    #[cfg(feature = "gpu")]
    pub fn iterate(engine: &mut dyn Engine, iterations: usize) -> crate::Result<super::Residuals> {
        pollster::block_on(engine.iterate(CONTROLS, iterations))
    }

    /// Runs the trial twice, which shows that a new centre leaves nothing of the last behind.
    pub fn check_engine(&self, engine: &mut dyn Engine, place: &str) {
        let (x, y, norms) = self.expected();
        let label = format!("{place}, {} x {} in {} lanes", self.blocks[0].matrix.rows(), self.n, self.lanes);
        let compare = |what: &str, found: &[f32], expected: &DMatrix<f64>| {
            assert_eq!(found.len(), expected.len());
            let allowed = 1e-4 * expected.amax().max(0.1);
            let error =
                found.iter().zip(expected).map(|(&found, expected)| (f64::from(found) - expected).abs());
            assert!(
                error.clone().all(|error| error <= allowed),
                "{label}: {what} is off by {:e}",
                error.fold(0.0, f64::max)
            );
        };
        for _ in 0..2 {
            self.start(engine).unwrap();
            let controls = Controls { gradient_step: self.gradient_step, ..CONTROLS };
            let [_, residuals] =
                [1, ITERATIONS - 1].map(|count| pollster::block_on(engine.iterate(controls, count)).unwrap());
            let step = pollster::block_on(engine.step(0)).unwrap();
            compare("x", &step.x, &x);
            let rest = pollster::block_on(engine.step(1)).unwrap();
            assert!(rest.y[0].is_empty() && rest.y[1..] == step.y[1..] && rest.x == step.x, "{label}");
            for k in 0..y.len() {
                compare("y", &step.y[k], &y[k].transpose());
                compare(
                    "a residual",
                    &residuals.last[k].map(|norm| norm as f32),
                    &DMatrix::from_row_slice(1, 2, &norms[k]),
                );
                assert!(residuals.total[k][1] > residuals.last[k][1], "{label}");
            }
        }
    }

    /// The second engine on a packed copy, whose first had so many lanes.
    pub fn after(&self, lanes: usize, backend: &dyn Backend) -> Box<dyn Engine> {
        let layout = self.layout();
        let packed_copy = &mut PackedCopy::default();
        let first = Layout { lanes, family: false, ..layout.clone() };
        pollster::block_on(backend.engine_async(first, packed_copy, true)).unwrap();
        pollster::block_on(backend.engine_async(layout, packed_copy, true)).unwrap()
    }

    /// Whether the engine forms the Gram matrix of some rows, each with a factor. If so, it must be right.
    #[cfg(feature = "gpu")]
    pub fn check_picked_gram(&self, engine: &mut dyn Engine, is_picked: impl Fn(usize) -> bool) -> bool {
        let Block { entries, matrix, .. } = &self.blocks[0];
        let factor = |i: usize| if is_picked(i) { 0.5 + (i % 3) as f32 } else { 0.0 };
        let picks = Vec::from_iter((0..matrix.rows()).filter(|&i| is_picked(i)).map(|i| (i, factor(i))));
        let Some(gram) = pollster::block_on(engine.picked_gram(&picks)).unwrap() else { return false };
        let mut rows = DMatrix::zeros(matrix.rows(), self.n);
        entries.iter().for_each(|&(i, j, a)| rows[(i, j)] = f64::from(factor(i)) * a);
        let expected = rows.tr_mul(&rows);
        assert!(
            (DMatrix::from_fn(self.n, self.n, |i, j| gram[(i, j)]) - &expected).amax()
                <= 5e-6 * expected.amax()
        );
        true
    }

    fn check(&self) {
        for backend in backends() {
            self.check_engine(
                &mut *backend.engine(self.layout()).unwrap(),
                backend.device().unwrap_or("cpu"),
            );
        }
    }
}

//! Every engine against the iteration written out in f64, at awkward sizes and through every kernel.

use std::sync::Arc;

use nalgebra::{DMatrix, DVector};

use super::cpu::{Cpu, CpuEngine};
use super::{
    Backend, Centre, Controls, Engine, Family, Layout, Limits, Member, Metric, Norm, RowTerm, Rule,
    SharedRow, Weighting,
};
use crate::matrix::{Matrix, Scaled};

const CONTROLS: Controls = Controls {
    rho: [0.7, 1.3, 2.0],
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
        let member = |lane: usize| Member {
            gamma: 0.5 + random.f32(),
            lo: -random.f32(),
            hi: random.f32(),
            weighting: [Weighting::Even, Weighting::Mask(1 << (lane % 32)), Weighting::Drawn(random.u32(..))]
                [lane % 3],
        };
        let members: Vec<Member> = (0..self.lanes).map(member).collect();
        let term = |row: &SharedRow, own: &Member| {
            row.term([own.gamma, own.lo, own.hi], own.weighting.weight(row.key))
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

    fn limits(self, buffer: u64, memory: Option<u64>) -> Self {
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
            (Rule::Norm { offsets, kind }, [_, centre, radius, _], _) => {
                let counted = |i: usize| {
                    if *kind == Norm::ProjectPositive { whole(i, lane).max(0.0) } else { whole(i, lane) }
                };
                let run = offsets.partition_point(|&offset| offset <= i);
                let length: f64 = *lengths.entry((run, lane)).or_insert_with(|| {
                    (offsets[run - 1]..offsets[run]).map(|i| counted(i).powi(2)).sum::<f64>().sqrt()
                });
                let factor = if *kind == Norm::Shorten {
                    (1.0 - rho * radius / length).max(0.0)
                } else {
                    (radius / length).min(1.0)
                };
                whole(i, lane) + (factor - 1.0) * counted(i) - centre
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
        engine.set_metric(
            self.inverse
                .as_ref()
                .map_or(Metric::Jacobi(self.jacobi()), |inverse| Metric::Inverse(dense(inverse))),
        )?;
        engine.centre(self.centre())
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
            let step = engine.step(0).unwrap();
            compare("x", &step.x, &x);
            let rest = engine.step(1).unwrap();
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

    fn check(&self) {
        for backend in backends() {
            self.check_engine(
                &mut *backend.engine(self.layout()).unwrap(),
                backend.device().unwrap_or("cpu"),
            );
        }
    }
}

fn norm(rows: usize, size: usize, kind: Norm) -> Rule {
    Rule::Norm { offsets: Arc::new((0..rows).step_by(size).chain([rows]).collect()), kind }
}

#[test]
fn dense_iterations_match_f64() {
    for (m, n) in [
        (1, 1),
        (2, 1),
        (1, 3),
        (1025, 1),
        (4099, 5),
        (513, 8),
        (97, 37),
        (13, 257),
        (5, 513),
        (9, 1025),
        (7, 2049),
    ] {
        Trial::new(n, 1).dense(m, Rule::Clamp).inverse().check();
    }
    Trial::new(31, 1).dense(101, Rule::Shrink).inverse().check();
}

#[test]
fn gradient_steps_match_f64() {
    for lanes in [2, 16] {
        let mut trial =
            Trial::new(37, lanes).dense(531, Rule::Clamp).sparse(97, false, Rule::Clamp).inverse();
        trial.blocks[0].terms.iter_mut().for_each(|term| term[1] += 0.5);
        // A row of weight 0.
        trial.blocks[0].terms[5] = [0.0; 4];
        // A row with a kink.
        trial.blocks[0].terms[7] = [0.4, 0.0, -0.1, 0.2];
        Trial { gradient_step: true, ..trial }.check();
    }
    let family =
        Trial::new(37, 24).dense(531, Rule::Clamp).sparse(37, false, Rule::Shrink).inverse().family();
    Trial { gradient_step: true, ..family }.check();
}

#[test]
fn many_lanes_match_f64() {
    for (lanes, m, n) in
        [(8, 1, 1), (24, 1031, 5), (40, 129, 67), (64, 127, 16), (72, 5, 131), (128, 259, 33)]
    {
        Trial::new(n, lanes).dense(m, Rule::Clamp).inverse().check();
        Trial::new(n, lanes)
            .dense(m, Rule::Shrink)
            .sparse(19, true, Rule::Clamp)
            .quadratic()
            .inverse()
            .check();
    }
}

#[test]
fn many_lanes_with_sparse_blocks_and_norms_match_f64() {
    Trial::new(263, 24).sparse(1009, true, Rule::Shrink).sparse_quadratic().inverse().check();
    // This column is cut twice.
    Trial::new(3, 8).sparse(70_001, true, Rule::Clamp).inverse().check();
    for (size, kind) in [(1, Norm::Project), (7, Norm::ProjectPositive), (331, Norm::Shorten)] {
        Trial::new(11, 40)
            .dense(331, norm(331, size, kind))
            .sparse(23, false, norm(23, 5, kind))
            .inverse()
            .check();
    }
}

#[test]
fn a_family_equals_its_terms_written_out() {
    for (lanes, m, n) in [(8, 1, 1), (24, 1031, 37), (56, 130, 65), (128, 257, 19)] {
        let trial = || Trial::new(n, lanes);
        for trial in [trial().dense(m, Rule::Clamp), trial().sparse(m, true, Rule::Clamp)] {
            let trial = trial.sparse(n, false, Rule::Shrink).inverse().family();
            trial.check();
            Trial { family: None, ..trial }.check();
        }
    }
}

#[test]
fn a_family_may_change_its_rows_or_only_its_members() {
    for backend in backends() {
        let first = Trial::new(13, 16).dense(211, Rule::Clamp).inverse().family();
        let mut engine = backend.engine(first.layout()).unwrap();
        first.check_engine(&mut *engine, "the first rows");
        let mut second = first.family();
        second.check_engine(&mut *engine, "other rows");
        second.family.iter_mut().for_each(|family| family.members.reverse());
        second.blocks[0].terms.chunks_mut(16).for_each(|row| row.reverse());
        second.check_engine(&mut *engine, "other members");
    }
}

#[test]
fn vectors_may_hold_one_lane_or_all() {
    for lanes in [3, 24] {
        for held in [[1, 1, lanes], [lanes, lanes, 1]] {
            Trial::new(37, lanes).dense(131, Rule::Clamp).inverse().vectors(held).check();
        }
    }
}

#[test]
fn many_lanes_split_and_streamed_match_f64() {
    // Tiles; then segments too; then with the matrices streamed; then with the row vectors streamed too.
    for (lanes, n, buffer, memory) in [
        (24, 37, 1 << 16, None),
        (128, 9, 4096, None),
        (8, 67, 4096, None),
        (8, 67, 4096, Some(70_000)),
        (8, 67, 4096, Some(40_000)),
    ] {
        let trial = Trial::new(n, lanes).dense(211, Rule::Clamp).sparse(41, true, norm(41, 2, Norm::Project));
        let trial = trial.quadratic().inverse().vectors([lanes; 3]).family().limits(buffer, memory);
        trial.check();
        Trial { family: None, ..trial }.check();
    }
}

#[test]
fn rows_too_long_to_sweep_match_f64() {
    Trial::new(3079, 1).dense(67, Rule::Clamp).check();
    Trial::new(50_021, 2).dense(3, Rule::Shrink).check();
}

#[test]
fn lanes_match_f64() {
    for (lanes, n) in [(2, 1), (3, 37), (4, 517)] {
        Trial::new(n, lanes)
            .dense(131, Rule::Clamp)
            .sparse(19, true, Rule::Shrink)
            .quadratic()
            .inverse()
            .check();
    }
}

#[test]
fn norms_match_f64() {
    for (size, kind) in
        [(1, Norm::Project), (7, Norm::ProjectPositive), (257, Norm::Project), (1031, Norm::Shorten)]
    {
        Trial::new(11, 2)
            .dense(1031, norm(1031, size, kind))
            .sparse(23, false, norm(23, 5, kind))
            .inverse()
            .check();
    }
}

#[test]
fn sparse_iterations_match_f64() {
    for (m, n) in [(1, 1), (257, 3), (5, 263), (1009, 211)] {
        Trial::new(n, 1).sparse(m, false, Rule::Clamp).inverse().check();
    }
}

#[test]
fn sparse_rows_of_every_length_match_f64() {
    let (m, n) = (331, 701);
    let length = |i: usize| if i.is_multiple_of(2) { i / 2 } else { 2 * i };
    let entries: Entries = (0..m)
        .flat_map(|i| (0..length(i)).map(move |k| (i, (i + 3 * k) % n, ((i * k) as f64).sin() / 40.0)))
        .collect();
    let matrix = Scaled::plain(Matrix::from_triplets(m, n, &entries).unwrap());
    for (lanes, buffer) in [(1, 1 << 24), (1, 16_384), (8, 1 << 24)] {
        Trial::new(n, lanes)
            .add(entries.clone(), matrix.clone(), Rule::Clamp)
            .inverse()
            .limits(buffer, None)
            .check();
    }
}

/// Beyond 65,535 entries, the software adapter would silently cut a thread's loop short.
#[test]
fn a_very_long_sparse_row_and_column_match_f64() {
    Trial::new(100_003, 1).sparse(100_019, true, Rule::Clamp).check();
}

#[test]
fn conjugate_gradients_match_f64() {
    for (lanes, n) in [(1, 1), (1, 61), (3, 1025)] {
        Trial::new(n, lanes).dense(73, Rule::Clamp).sparse(41, true, Rule::Clamp).quadratic().check();
    }
}

#[test]
fn a_sparse_gram_matrix_matches_f64() {
    for (lanes, n, buffer, memory) in
        [(1, 1, 4096, None), (2, 331, 1 << 20, None), (1, 331, 4096, None), (1, 331, 4096, Some(50_000))]
    {
        Trial::new(n, lanes).sparse(41, false, Rule::Clamp).sparse_quadratic().limits(buffer, memory).check();
    }
}

#[test]
fn split_and_streamed_iterations_match_f64() {
    // All resident; then with the matrices streamed; then with the row vectors streamed too.
    for (lanes, memory) in [(1, None), (2, None), (1, Some(60_000)), (1, Some(31_000))] {
        let trial = || {
            Trial::new(131, lanes)
                .dense(307, Rule::Clamp)
                .sparse(211, true, norm(211, 3, Norm::Project))
                .quadratic()
                .limits(4096, memory)
        };
        trial().inverse().check();
        trial().check();
    }
}

#[test]
fn the_cpu_streams_what_it_may_not_copy() {
    let trial = Trial::new(53, 2).dense(5003, Rule::Clamp).inverse();
    for share in [0, 1, 2] {
        trial.check_engine(&mut CpuEngine::new(trial.layout(), |bytes| bytes * share / 3).unwrap(), "cpu");
    }
}

#[test]
fn gram_matrices_match_f64() {
    for (m, n, buffer) in
        [(1, 1, None), (17, 33, None), (4099, 65, None), (1031, 131, Some(16_384)), (70_001, 32, None)]
    {
        let mut trial = Trial::new(n, 1);
        let (matrix, limits) = (trial.matrix(m), Limits { buffer, memory: None });
        let (expected, layout) = (
            matrix.transpose() * &matrix,
            Layout { blocks: vec![(dense(&matrix), Rule::Clamp)], limits, ..trial.layout() },
        );
        for backend in backends() {
            let streamed =
                backend.gram(&dense(&matrix), limits, &Default::default(), &mut Default::default()).unwrap();
            let arriving =
                pollster::block_on(backend.engine_async(layout.clone(), true)).unwrap().gram(0).unwrap();
            for gram in [backend.engine(layout.clone()).unwrap().gram(0).unwrap(), streamed, arriving] {
                let error = (DMatrix::from_fn(n, n, |i, j| gram[(i, j)]) - &expected).amax();
                assert!(error <= 5e-6 * expected.amax(), "{m} x {n} on {:?}: {error:e}", backend.device());
            }
        }
    }
}

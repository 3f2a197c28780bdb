//! Images: every operator, penalty and loss against Clarabel, on both backends.

use std::ops::ControlFlow;

use clarabel::solver::SupportedConeT::{NonnegativeConeT, SecondOrderConeT, ZeroConeT};
use splitfit::imaging::{Boundary, Direction, Fan, LinearMap, Operator, Penalty, Reconstruction};
use splitfit::{Callback, Error, Fit, Loss, Matrix, Settings, Solver, Status};

use crate::reference::{Program, Row};
use crate::support::{assert_close, gpu, settings, solvers, solvers_in_turn};
use crate::synthetic::Random;

const LOSSES: [Loss; 4] =
    [Loss::Squared, Loss::Huber { delta: 0.1 }, Loss::Absolute, Loss::Quantile { tau: 0.3 }];

/// Steps and a ramp, in each of so many planes.
fn scene(shape: &[usize], planes: usize) -> Vec<f64> {
    let (width, pixels) = (shape[shape.len() - 1], shape.iter().product::<usize>());
    let value = |k: usize| {
        f64::from(3 * (k % width) > width) * 0.6
            + 0.3 * ((k % pixels) as f64 / pixels as f64 + (k / pixels) as f64).sin()
    };
    (0..planes * pixels).map(value).collect()
}

fn blur(shape: &[usize], boundary: Boundary) -> Operator {
    let sides: Vec<usize> = (0..shape.len()).map(|axis| 3 - axis % 2).collect();
    let taps = sides.iter().product::<usize>();
    let kernel = Vec::from_iter((0..taps).map(|k| (1 + k % 3) as f64 / (2 * taps) as f64));
    Operator::convolution(&kernel, &sides, shape, boundary).unwrap()
}

fn some_of(shape: &[usize]) -> Vec<bool> {
    let mut random = fastrand::Rng::with_seed(2);
    (0..shape.iter().product()).map(|place| place == 0 || random.bool()).collect()
}

#[derive(Clone)]
struct Image {
    a: Operator,
    channels: usize,
    parts: usize,
    b: Vec<f64>,
    weights: Option<Vec<f64>>,
    loss: Loss,
    sigma: Option<f64>,
    penalty: Penalty,
    lambda: f64,
    bounds: [f64; 2],
}

/// The rows of an operator on so many numbers.
fn rows_of(operator: &Operator, len: usize) -> Vec<Vec<(usize, f64)>> {
    let mut rows = Vec::new();
    for j in 0..len {
        let column = operator.apply(&Vec::from_iter((0..len).map(|k| f64::from(k == j)))).unwrap();
        rows.resize(column.len(), Vec::new());
        rows.iter_mut()
            .zip(column)
            .filter(|(_, entry)| entry.abs() > 1e-14)
            .for_each(|(row, entry)| row.push((j, entry)));
    }
    rows
}

fn length(group: &[Row], x: &[f64]) -> f64 {
    let squares = group.iter().map(|row| residual(row, x).powi(2));
    squares.sum::<f64>().sqrt()
}

fn residual((row, b): &Row, x: &[f64]) -> f64 {
    b - row.iter().map(|&(j, entry)| entry * x[j]).sum::<f64>()
}

impl Image {
    fn new(a: Operator, channels: usize) -> Self {
        let parts = if a.is_complex() { 2 } else { 1 };
        Image::of_parts(a, channels, parts)
    }

    fn of_parts(a: Operator, channels: usize, parts: usize) -> Self {
        let mut b = a.apply(&scene(a.input_shape(), channels * parts)).unwrap();
        let noise = Random::new(1).normals(b.len(), 0.05);
        b.iter_mut().zip(noise).for_each(|(b, noise)| *b += noise);
        let bounds = [f64::NEG_INFINITY, f64::INFINITY];
        Image {
            a,
            channels,
            parts,
            b,
            weights: None,
            loss: Loss::Squared,
            sigma: None,
            penalty: Penalty::TotalVariation,
            lambda: 0.04,
            bounds,
        }
    }

    fn problem(&self) -> Reconstruction<'_> {
        let state = if self.parts == 2 { Reconstruction::complex } else { Reconstruction::new };
        let mut problem = state(self.a.clone(), &self.b).unwrap().with_penalty(self.penalty.clone()).unwrap();
        problem = problem.with_bounds(&self.bounds[..1], &self.bounds[1..]).unwrap();
        if let Some(weights) = &self.weights {
            problem = problem.with_weights(weights).unwrap();
        }
        match self.sigma {
            Some(sigma) => problem.with_sigma(sigma).unwrap(),
            None => problem.with_loss(self.loss).unwrap().with_lambda(self.lambda).unwrap(),
        }
    }

    fn len(&self) -> usize {
        self.channels * self.parts * self.a.input_shape().iter().product::<usize>()
    }

    /// The parts of each value of an operator's output.
    fn values_of(&self, operator: &Operator, b: &[f64]) -> Vec<Vec<Row>> {
        let rows = rows_of(operator, self.len());
        let len = rows.len() / (self.channels * self.parts);
        let row = |value: usize, part: usize| (value / len * self.parts + part) * len + value % len;
        let parts = |value| {
            (0..self.parts)
                .map(|part| row(value, part))
                .map(|i| (rows[i].clone(), *b.get(i).unwrap_or(&0.0)))
                .collect()
        };
        (0..self.channels * len).map(parts).collect()
    }

    /// Those that have any weight, after that.
    fn data(&self) -> Vec<(f64, Vec<Row>)> {
        let weight =
            |value: usize| self.weights.as_ref().map_or(1.0, |weights| weights[value % weights.len()]);
        let all = self.values_of(&self.a, &self.b).into_iter().enumerate();
        all.map(|(value, rows)| (weight(value), rows)).filter(|(weight, _)| *weight > 0.0).collect()
    }

    fn penalised(&self) -> Vec<Vec<Row>> {
        let shape = self.a.input_shape();
        let pixels = shape.iter().product();
        let differences = |pixel: usize, planes: std::ops::Range<usize>, axes: std::ops::Range<usize>| {
            let mut rows = Vec::new();
            for (plane, axis) in planes.flat_map(|plane| axes.clone().map(move |axis| (plane, axis))) {
                let (own, stride) = (plane * pixels + pixel, shape[axis + 1..].iter().product::<usize>());
                if pixel / stride % shape[axis] + 1 < shape[axis] {
                    rows.push((vec![(own, 1.0), (own + stride, -1.0)], 0.0));
                }
            }
            rows
        };
        let each = (0..pixels).flat_map(|pixel| {
            (0..self.channels * shape.len()).map(move |k| (pixel, k / shape.len(), k % shape.len()))
        });
        match &self.penalty {
            Penalty::L1 => self.values_of(&Operator::identity(shape).unwrap(), &[]),
            Penalty::Operator(f) => self.values_of(f, &[]),
            Penalty::Anisotropic => each
                .map(|(pixel, c, axis)| {
                    differences(pixel, c * self.parts..(c + 1) * self.parts, axis..axis + 1)
                })
                .collect(),
            _ => (0..pixels)
                .map(|pixel| differences(pixel, 0..self.channels * self.parts, 0..shape.len()))
                .collect(),
        }
    }

    fn objective(&self, x: &[f64]) -> f64 {
        let penalty: f64 = self.penalised().iter().map(|group| length(group, x)).sum();
        let loss = |group: &[Row]| match (self.loss, length(group, x)) {
            (Loss::Quantile { tau }, _) => {
                residual(&group[0], x) * (tau - f64::from(residual(&group[0], x) < 0.0))
            }
            (Loss::Absolute, r) => r,
            (Loss::Huber { delta }, r) if r > delta => delta * (r - delta / 2.0),
            (_, r) => r * r / 2.0,
        };
        if self.sigma.is_some() {
            penalty
        } else {
            self.lambda * penalty + self.data().iter().map(|(w, group)| w * loss(group)).sum::<f64>()
        }
    }

    fn optimum(&self) -> f64 {
        let mut program = Program::default();
        for _ in 0..self.len() {
            let j = program.variable(0.0, 0.0);
            let limits = [(-1.0, -self.bounds[0]), (1.0, self.bounds[1])]
                .into_iter()
                .filter(|limit| limit.1.is_finite());
            limits.for_each(|(sign, bound)| {
                program.constrain(vec![(vec![(j, sign)], bound)], NonnegativeConeT)
            });
        }
        let charge_length = |program: &mut Program, rows: Vec<Row>, cost: f64| {
            let length = program.variable(0.0, cost);
            program.constrain([vec![(vec![(length, -1.0)], 0.0)], rows].concat(), SecondOrderConeT);
        };
        for group in self.penalised().into_iter().filter(|group| !group.is_empty() && self.lambda > 0.0) {
            charge_length(&mut program, group, self.lambda);
        }
        let all_rows = || self.data().into_iter().flat_map(|(_, rows)| rows);
        match self.sigma {
            Some(0.0) => program.constrain(all_rows().collect(), ZeroConeT),
            Some(sigma) => {
                program.constrain([(vec![], sigma)].into_iter().chain(all_rows()).collect(), SecondOrderConeT)
            }
            None => {}
        }
        for (w, mut rows) in self.data().into_iter().filter(|_| self.sigma.is_none()) {
            match self.loss {
                Loss::Squared => rows.into_iter().for_each(|row| program.charge(row, Some(w), None)),
                Loss::Quantile { tau } => {
                    program.charge(rows.remove(0), None, Some((w * tau, w * (1.0 - tau))))
                }
                Loss::Huber { delta } => {
                    rows.iter_mut().for_each(|row| row.0.push((program.variable(w, 0.0), 1.0)));
                    charge_length(&mut program, rows, w * delta);
                }
                _ => charge_length(&mut program, rows, w),
            }
        }
        self.objective(&program.solutions(1e-10)[0])
    }

    #[track_caller]
    fn assert_agrees(&self, solvers: &[Solver], tolerance: f64) {
        let best = self.optimum();
        for solver in solvers {
            // A beam of five views under ‖x‖₁ and a kink is a hard linear program, and needs more than the default.
            let patient =
                settings(|settings| (settings.tolerance, settings.max_iterations) = (tolerance, 100_000));
            let fit = solver.reconstruct(&self.problem(), &patient).unwrap();
            let Image { a, loss, sigma, penalty, bounds, channels, .. } = self;
            let label = format!(
                "{a:?} x {channels}, {loss:?}, {sigma:?}, {penalty:?}, {bounds:?} on {solver:?}: {}, {:?}",
                fit.iterations, fit.notes
            );
            let value = self.objective(&fit.coefficients);
            assert_eq!(fit.status, Status::Optimal, "{label}");
            assert!((fit.objective / value - 1.0).abs() < 1e-10, "{label}");
            assert!(
                value - best <= (fit.gap + 1e-9) * value && best - value <= 30.0 * tolerance * value,
                "{label}: {value} for {best}"
            );
            assert!(fit.coefficients.iter().all(|x| (bounds[0]..=bounds[1]).contains(x)), "{label}");
            assert_eq!(fit.work.device_iterations > 0, fit.device.is_some(), "{label}");
        }
    }
}

fn operators() -> Vec<Operator> {
    let angles: Vec<f64> = (0..5).map(|view| 0.6 * f64::from(view)).collect();
    let fan = Fan { source_distance: 12.0, detector_distance: 5.0, spacing: 1.2 };
    let wide = Matrix::row_major(30, 48, Random::new(3).normals(1440, 0.2)).unwrap();
    let masked = Operator::mask(&some_of(&[7, 6]), &[7, 6]).unwrap();
    vec![
        Operator::identity(&[6, 8]).unwrap(),
        blur(&[41], Boundary::Periodic),
        blur(&[4, 3, 5], Boundary::Valid),
        masked.after(&blur(&[7, 6], Boundary::Periodic)).unwrap(),
        masked,
        Operator::fourier(&some_of(&[6, 5]), &[6, 5]).unwrap(),
        Operator::parallel_beam([7, 7], &angles, 9).unwrap(),
        Operator::fan_beam([6, 8], &angles, 11, fan).unwrap(),
        Operator::matrix(wide, &[6, 8]).unwrap(),
    ]
}

fn penalties(shape: &[usize]) -> [Penalty; 5] {
    let pixels = shape.iter().product();
    let differences = Vec::from_iter((1..pixels).flat_map(|j| [(j - 1, j - 1, -1.0), (j - 1, j, 1.0)]));
    let chain = Matrix::from_triplets(pixels - 1, pixels, &differences).unwrap();
    let chain = Operator::matrix(chain, shape).unwrap();
    let wavelet = Operator::wavelet(shape, "haar", Some(1)).unwrap();
    [
        Penalty::TotalVariation,
        Penalty::Anisotropic,
        Penalty::L1,
        Penalty::Operator(wavelet),
        Penalty::Operator(chain),
    ]
}

#[test]
fn every_operator_penalty_and_loss_agrees_with_clarabel() {
    for (i, a) in operators().into_iter().enumerate() {
        for (j, penalty) in penalties(a.input_shape()).into_iter().enumerate() {
            for (k, loss) in LOSSES.into_iter().enumerate().take(if a.is_complex() { 3 } else { 4 }) {
                let lambda = if k < 2 { 0.03 } else { 0.3 };
                let image = Image { penalty: penalty.clone(), loss, lambda, ..Image::new(a.clone(), 1) };
                // On the device, a sweep has each operator meet every penalty and every loss.
                let solvers = if (i + j) % 4 == k { solvers_in_turn(i + j) } else { vec![Solver::cpu()] };
                image.assert_agrees(&solvers, 1e-4);
            }
        }
    }
}

#[test]
fn bounds_weights_channels_and_complex_images_agree_with_clarabel() {
    for (i, a) in operators().into_iter().enumerate() {
        let penalty = penalties(a.input_shape())[i % 5].clone();
        let plain = Image { penalty, loss: LOSSES[i % 3], ..Image::new(a.clone(), 1) };
        if !a.is_complex() {
            let bounds = [[0.1, 0.7], [0.1, f64::INFINITY], [f64::NEG_INFINITY, 0.5]][i % 3];
            Image { bounds, ..plain.clone() }.assert_agrees(&solvers_in_turn(i + i / 3), 1e-4);
            Image { bounds: [0.1, 0.7], lambda: 0.0, ..plain.clone() }.assert_agrees(&[Solver::cpu()], 1e-4);
        }
        let coloured = Image::of_parts(a.clone(), 2, if a.is_complex() { 2 } else { 1 + i % 2 });
        let len: usize = a.output_shape().iter().product();
        let weights = Vec::from_iter((0..len).map(|value| (value % 4) as f64 * 3.0));
        let b = coloured
            .b
            .iter()
            .enumerate()
            .map(|(row, &b)| if weights[row % len] > 0.0 { b } else { f64::NAN })
            .collect();
        let penalty = penalties(a.input_shape())[i / 2 % 2].clone();
        Image { b, weights: Some(weights), penalty, loss: plain.loss, lambda: 0.2, ..coloured }
            .assert_agrees(&solvers_in_turn(i + 1), 1e-4);
    }
}

#[test]
fn basis_pursuit_agrees_with_clarabel() {
    for (i, a) in operators().into_iter().enumerate().skip(3) {
        let penalty = if i % 2 == 0 { Penalty::TotalVariation } else { Penalty::L1 };
        let noisy = Image { penalty, ..Image::new(a.clone(), 1) };
        let exact = Image {
            b: a.apply(&scene(a.input_shape(), noisy.parts)).unwrap(),
            sigma: Some(0.0),
            ..noisy.clone()
        };
        Image { sigma: Some(0.06 * (noisy.b.len() as f64).sqrt()), ..noisy }.assert_agrees(&solvers(), 1e-4);
        // A beam's rows are dependent, which Clarabel's equalities do not allow for.
        if a.output_shape().len() == 1 {
            exact.assert_agrees(&solvers(), 1e-4);
        }
    }
}

#[test]
fn a_tolerance_beyond_f32_is_reached_on_the_host_with_a_note() {
    let image = Image::new(blur(&[9, 8], Boundary::Valid), 1);
    image.assert_agrees(&solvers(), 1e-8);
    let Some(gpu) = gpu() else { return };
    let fit = gpu.reconstruct(&image.problem(), &Settings::default()).unwrap();
    assert!(
        fit.notes[0].starts_with("The host made the last")
            && fit.work.device_iterations < fit.iterations as u64
    );
}

#[test]
fn units_offsets_and_gross_pixels_change_nothing() {
    let plain = Image { loss: LOSSES[1], ..Image::new(Operator::identity(&[20, 24]).unwrap(), 1) };
    let tight = settings(|settings| settings.tolerance = 1e-5);
    for solver in solvers() {
        let solve = |image: Image| {
            let fit = solver.reconstruct(&image.problem(), &tight).unwrap();
            assert!(fit.status == Status::Optimal && fit.notes.is_empty(), "{:?}", fit.notes);
            fit.coefficients
        };
        let own = solve(plain.clone());
        for (unit, offset) in [(1e-40, 0.0), (1e40, 0.0), (1.0, 1e6)] {
            let b = plain.b.iter().map(|b| unit * b + offset).collect();
            let found = solve(Image {
                b,
                loss: Loss::Huber { delta: 0.1 * unit },
                lambda: unit * plain.lambda,
                ..plain.clone()
            });
            assert_close(&Vec::from_iter(found.iter().map(|x| (x - offset) / unit)), &own, 1e-2);
        }
        let with_pixel = |value: f64| {
            let mut image = plain.clone();
            image.b[77] = value;
            solve(image)
        };
        assert_close(&with_pixel(1e20), &with_pixel(5.0), 1e-2);
        let flat = solve(Image { lambda: 1e4, ..plain.clone() });
        assert!(flat.iter().all(|x| (x - flat[0]).abs() < 1e-9));
        for level in [0.0, 0.3] {
            assert_eq!(solve(Image { b: vec![level; 480], ..plain.clone() }), [level; 480]);
        }
    }
}

#[test]
fn a_blur_takes_few_dispatches_and_stays_on_the_device() {
    let Some(gpu) = gpu() else { return };
    for (shape, most) in [([16, 24], 12), ([131, 521], 24)] {
        let image = Image::new(blur(&shape, Boundary::Valid), 1);
        let work = |iterations| {
            gpu.reconstruct(&image.problem(), &settings(|settings| settings.max_iterations = iterations))
                .unwrap()
                .work
        };
        let [one, three] = [1, 3].map(work);
        assert!(
            three.dispatches - one.dispatches <= 2 * most,
            "{shape:?}: {}",
            three.dispatches - one.dispatches
        );
        assert_eq!((three.device_iterations, three.readbacks), (3, one.readbacks));
    }
}

#[test]
fn a_stopped_solve_has_a_true_gap() {
    let image = Image { lambda: 0.01, ..Image::new(blur(&[9, 8], Boundary::Periodic), 1) };
    let best = image.optimum();
    let cancel = Callback::new(|_| ControlFlow::Break(()));
    for solver in solvers() {
        let limits = [1, 7, 21, 40]
            .map(|most| (settings(|settings| settings.max_iterations = most), Status::IterationLimit));
        for (limited, status) in limits
            .into_iter()
            .chain([(settings(|settings| settings.callback = Some(cancel.clone())), Status::Cancelled)])
        {
            let fit = solver.reconstruct(&image.problem(), &limited).unwrap();
            assert_eq!((fit.status, fit.notes.len()), (status, 1));
            assert_close(&[fit.objective], &[image.objective(&fit.coefficients)], 1e-12);
            let is_true = fit.objective > best && fit.objective - best <= fit.gap * fit.objective;
            assert!(
                is_true && (fit.gap < 1.0 || fit.iterations <= 20),
                "{} after {}",
                fit.gap,
                fit.iterations
            );
        }
    }
}

/// Moves each value one place on, round the end.
struct Shift {
    has_f64: bool,
    is_wrong: bool,
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    records: bool,
}

const SHIFTED: usize = 30;

impl Shift {
    fn places(&self, direction: Direction) -> usize {
        if direction == Direction::Forward || self.is_wrong { 1 } else { SHIFTED - 1 }
    }

    fn shift<T: Copy>(&self, direction: Direction, input: &[T], output: &mut [T]) -> splitfit::Result<()> {
        output.copy_from_slice(input);
        output.rotate_right(self.places(direction));
        Ok(())
    }
}

impl LinearMap for Shift {
    fn name(&self) -> &str {
        "shift"
    }

    fn apply(&self, direction: Direction, input: &[f32], output: &mut [f32]) -> splitfit::Result<()> {
        self.shift(direction, input, output)
    }

    fn apply_f64(
        &self,
        direction: Direction,
        input: &[f64],
        output: &mut [f64],
    ) -> Option<splitfit::Result<()>> {
        self.has_f64.then(|| self.shift(direction, input, output))
    }

    #[cfg(feature = "gpu")]
    fn record(
        &self,
        direction: Direction,
        encoder: &mut wgpu::CommandEncoder,
        input: &wgpu::Buffer,
        output: &wgpu::Buffer,
    ) -> bool {
        let [moved, rest] =
            [self.places(direction), SHIFTED - self.places(direction)].map(|places| 4 * places as u64);
        encoder.copy_buffer_to_buffer(input, 0, output, moved, rest);
        encoder.copy_buffer_to_buffer(input, rest, output, 0, moved);
        self.records
    }
}

#[test]
fn the_callers_operator_is_tested_and_needs_f64_for_a_certificate() {
    let image = |has_f64, is_wrong, records| {
        Image::new(
            Operator::custom(Shift { has_f64, is_wrong, records }, &[5, 6], &[SHIFTED], false).unwrap(),
            2,
        )
    };
    let best = image(true, false, true).optimum();
    for solver in solvers() {
        let solve = |image: Image| solver.reconstruct(&image.problem(), &Settings::for_images());
        for records in [true, false] {
            let fit = solve(image(true, false, records)).unwrap();
            assert!(fit.status == Status::Optimal && fit.objective - best <= fit.gap * fit.objective);
            assert_eq!(fit.notes.len(), usize::from(fit.device.is_some() && !records), "{:?}", fit.notes);
        }
        let Fit { status, notes, objective, gap, .. } = solve(image(false, false, true)).unwrap();
        assert!(
            status == Status::Stalled && gap == 1.0 && notes[0].contains("shift lack the digits of f64"),
            "{notes:?}"
        );
        assert_close(&[objective], &[best], 2e-4);
        assert!(
            solve(image(true, true, true))
                .unwrap_err()
                .to_string()
                .contains("adjoint of the operator shift is wrong")
        );
    }
}

#[test]
fn lambda_follows_the_noise() {
    let shape = [48, 48];
    let truth = scene(&shape, 1);
    for a in [
        Operator::identity(&shape).unwrap(),
        blur(&shape, Boundary::Periodic),
        Operator::mask(&some_of(&shape), &shape).unwrap(),
    ] {
        let image = Image::new(a.clone(), 1);
        let solve = |problem: Reconstruction| {
            let fit = Solver::cpu().reconstruct(&problem, &Settings::for_images()).unwrap();
            (fit.coefficients.iter().zip(&truth).map(|(x, own)| (x - own).powi(2)).sum::<f64>(), fit)
        };
        let (error, fit) = solve(Reconstruction::new(a, &image.b).unwrap());
        assert_close(&[fit.scale.unwrap() / 0.05], &[1.0], 0.2);
        for factor in [0.2, 20.0] {
            assert!(
                error < solve(Image { lambda: factor * fit.lambda.unwrap(), ..image.clone() }.problem()).0,
                "{:?}",
                image.a
            );
        }
    }
}

#[test]
fn a_clean_image_is_not_taken_for_noise() {
    let b = Vec::from_iter((0..256).map(|k| f64::from(k % 16 > 5 && k / 16 > 7)));
    let problem = Reconstruction::new(Operator::identity(&[16, 16]).unwrap(), &b).unwrap();
    let fit = Solver::cpu().reconstruct(&problem, &Settings::for_images()).unwrap();
    assert!(fit.status == Status::Optimal && fit.lambda > Some(0.0));
    assert_close(&fit.coefficients, &b, 0.01);
}

#[test]
fn an_offset_does_not_excuse_a_broken_constraint() {
    let plain = Image::new(Operator::identity(&[12, 12]).unwrap(), 1);
    let raised = Image { b: plain.b.iter().map(|b| b + 1e4).collect(), sigma: Some(0.5), ..plain };
    let solve = |image: &Image, most| {
        let limited = settings(|settings| (settings.tolerance, settings.max_iterations) = (1e-4, most));
        Solver::cpu().reconstruct(&image.problem(), &limited).unwrap()
    };
    let fit = solve(&raised, 5000);
    let squares: f64 = fit.coefficients.iter().zip(&raised.b).map(|(x, b)| (x - b).powi(2)).sum();
    assert!(fit.status == Status::Optimal && squares.sqrt() <= 0.5 * (1.0 + 1e-4));
    assert_ne!(solve(&raised, 1).status, Status::Optimal);
    assert_ne!(solve(&Image { bounds: [1e4 + 0.2, 1e4 + 0.4], ..raised }, 500).status, Status::Optimal);
}

#[test]
fn bounds_hold_an_image_whose_penalty_is_slight() {
    for lambda in [1e-6, 1e-8] {
        let image = Image::new(blur(&[9, 8], Boundary::Periodic), 1);
        Image { lambda, bounds: [0.1, 0.7], ..image }.assert_agrees(&[Solver::cpu()], 1e-4);
    }
}

#[test]
fn bad_input_is_named() {
    let identity = || Operator::identity(&[2, 3]).unwrap();
    let stated = || Reconstruction::new(identity(), &[0.0; 6]).unwrap();
    let solved = |problem: splitfit::Result<Reconstruction>| {
        Solver::cpu().reconstruct(&problem.unwrap(), &Settings::for_images()).map(drop)
    };
    let zero = Operator::convolution(&[0.0], &[1], &[6], Boundary::Periodic).unwrap();
    let near = Fan { source_distance: 3.0, detector_distance: 1.0, spacing: 1.0 };
    let errors: [(Result<(), Error>, &str); 13] = [
        (Operator::convolution(&[1.0; 9], &[3, 3], &[2, 30], Boundary::Valid).map(drop), "no larger"),
        (Operator::identity(&[1 << 20, 1 << 20]).map(drop), "at most 268435456"),
        (Operator::identity(&[2, 0]).map(drop), "above 0"),
        (Operator::mask(&[false; 4], &[4]).map(drop), "keeps nothing"),
        (Operator::wavelet(&[8], "sym4", None).map(drop), "haar"),
        (Operator::fan_beam([9, 9], &[0.0], 5, near).map(drop), "outside the image"),
        (identity().after(&Operator::identity(&[3, 2]).unwrap()).map(drop), "[3, 2]"),
        (Reconstruction::new(identity(), &[0.0; 7]).map(drop), "found 7"),
        (stated().with_loss(Loss::Poisson).map(drop), "loss must be"),
        (stated().with_bounds(&[1.0], &[0.0]).map(drop), "in order"),
        (
            Reconstruction::complex(identity(), &[0.0; 12]).unwrap().with_bounds(&[0.0], &[1.0]).map(drop),
            "complex",
        ),
        (solved(Reconstruction::new(identity(), &[f64::NAN; 6])), "NaN"),
        (solved(Reconstruction::new(zero, &[1.0; 6])), "the norm of A"),
    ];
    for (outcome, words) in errors {
        let error = outcome.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    let Some(gpu) = gpu() else { return };
    let little = settings(|settings| settings.device_memory = Some(100));
    assert!(
        matches!(gpu.reconstruct(&stated(), &little), Err(Error::Device(words)) if words.contains("device memory"))
    );
}

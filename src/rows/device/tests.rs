//! The device against exact arithmetic and against the host, and a device that lies.

use num_bigint::BigInt;
use pollster::block_on;

use super::{DeviceData, DeviceRows, check, test_device};
use crate::backend::Limits;
use crate::backend::gpu::Gpu;
use crate::backend::gpu::exact::{Allocation, Format, Lending, Response, RowFunction};
use crate::backend::gpu::tests::{own, shared};
use crate::matrix::{Compressed, Double};
use crate::rows::{
    Arithmetic, Curvature, Frame, GramPrecision, GramRequest, HostRows, LossSums, Overview, Probe, Reader,
    RowBlock, RowLoss, Rows, SlopesRequest,
};
use crate::watch::Watch;
use crate::{Error, Loss, Matrix, Problem, Work};

/// Every f64 is a whole number of 2⁻¹⁰⁷⁴.
const UNIT_BITS: u32 = 1074;

/// The numerator of a value over 2¹⁰⁷⁴.
fn exact(value: f64) -> BigInt {
    let field = (value.to_bits() >> 52 & 0x7ff) as u32;
    let size =
        BigInt::from(value.to_bits() & ((1 << 52) - 1) | u64::from(field > 0) << 52) << (field.max(1) - 1);
    if value < 0.0 { -size } else { size }
}

/// Whether a sum of products of two is within `bound` of what was `found`.
fn is_within(sum: &BigInt, found: Double, bound: f64) -> bool {
    let apart = sum - ((exact(found.head) + exact(found.tail)) << UNIT_BITS);
    apart.magnitude() <= (exact(bound + f64::MIN_POSITIVE * f64::EPSILON) << UNIT_BITS).magnitude()
}

fn held(gpus: &[Gpu], a: &Matrix, buffer: Option<u64>) -> DeviceData {
    let limits = Limits { buffer, memory: None };
    let allocation = Allocation::new(gpus, a, limits).unwrap().unwrap();
    let matrices = block_on(allocation.fill(&Watch::default(), &mut Work::default())).unwrap().unwrap();
    DeviceData::new(matrices, "a test's")
}

/// Columns of unlike size, some subnormal, some in pairs that cancel, and one of zeros; with an x that gives each a share.
fn awkward(m: usize, n: usize, is_single: bool) -> (Vec<f64>, Vec<f64>) {
    let mut random = fastrand::Rng::with_seed(n as u64);
    let sizes = if is_single { [1.0, 1e30, 1e-30, 1e-42, 0.0] } else { [1.0, 1e100, 1e-100, 1e-310, 0.0] };
    let size = |j: usize| sizes[j / 2 % 5];
    let mut a = vec![0.0; m * n];
    for (k, j) in (0..m * n).map(|k| (k, k % n)) {
        let own = size(j) * (random.f64() - 0.5) * 0.5f64.powi(random.i32(0..40));
        a[k] = if j % 2 == 1 { a[k - 1] + 1e-6 * own } else { own };
        if is_single {
            a[k] = f64::from(a[k] as f32);
        }
    }
    let least_normal = if is_single { f32::MIN_POSITIVE.into() } else { f64::MIN_POSITIVE };
    let x = (0..n).map(|j| (0.7 - 1.4 * (j % 2) as f64) / size(j).max(least_normal)).collect();
    (a, x)
}

fn stored(m: usize, n: usize, a: &[f64], is_single: bool) -> Matrix<'static> {
    let single = || Matrix::row_major(m, n, Vec::from_iter(a.iter().map(|&entry| entry as f32)));
    if is_single { single() } else { Matrix::row_major(m, n, a.to_vec()) }.unwrap()
}

fn compressed(m: usize, n: usize, a: &[f64], is_single: bool) -> Matrix<'static> {
    let entries = |put: &mut dyn FnMut(usize, usize, f64)| {
        (0..m * n).filter(|&k| a[k] != 0.0).for_each(|k| put(k / n, k % n, a[k]))
    };
    if is_single {
        Compressed::<f32>::scatter(m, n, entries).into_matrix()
    } else {
        Compressed::<f64>::scatter(m, n, entries).into_matrix()
    }
}

#[test]
fn products_are_within_their_bounds_of_the_exact_ones() {
    let Some(gpu) = shared() else { return };
    let shapes = [(1, 1, true), (700, 9, true), (700, 10, false), (5, 2000, true), (130, 300, false)];
    for ((m, n, is_single), is_sparse) in shapes.into_iter().flat_map(|shape| [(shape, false), (shape, true)])
    {
        let (mut a, x) = awkward(m, n, is_single);
        if is_sparse && m > 1 {
            a[..n].fill(0.0);
        }
        let matrix = if is_sparse { compressed(m, n, &a, is_single) } else { stored(m, n, &a, is_single) };
        let data = held(std::slice::from_ref(&gpu), &matrix, Some(1 << 18));
        let mut rows = DeviceRows::bare(&data, &Watch::default()).unwrap();
        let share = &mut rows.shares[0];
        let error = share.kernels.multiply(&x, 0.0).unwrap();
        assert!(error <= 1e-14 * n as f64, "{error:e}");
        for (row, product) in a.chunks(n).zip(block_on(share.kernels.products()).unwrap()) {
            let sum = row.iter().zip(&x).map(|(&a, &x)| exact(a) * exact(x)).sum();
            assert!(is_within(&sum, product, error), "{m} x {n}");
        }

        // At x = 0 the slopes of the squared loss are −b exactly.
        let mut random = fastrand::Rng::with_seed(1);
        let b: Vec<f64> =
            (0..m).map(|_| 1e8 * (random.f64() - 0.5) * 0.5f64.powi(random.i32(0..60))).collect();
        block_on(share.kernels.set_response(&b)).unwrap();
        block_on(share.set_weights(None)).unwrap();
        share.kernels.multiply(&vec![0.0; n], 0.0).unwrap();
        let totals = block_on(share.kernels.respond(&step(Loss::Squared))).unwrap();
        let centred = share.centred(&Frame::plain(n, false), &totals).unwrap();
        for j in 0..=n {
            let entry = |i: usize| if j < n { a[i * n + j] } else { 1.0 };
            let sum = (0..m).map(|i| exact(entry(i)) * exact(-b[i])).sum();
            assert!(is_within(&sum, centred.sums[j], centred.errors[j]), "{m} x {n}, column {j}");
            let largest = (0..m).map(|i| entry(i).abs()).fold(f32::MIN_POSITIVE.into(), f64::max);
            assert!(centred.errors[j] <= 1e-14 * m as f64 * 1e8 * largest, "{m} x {n}, column {j}");
        }
    }
}

fn step(loss: Loss) -> Response {
    Response {
        function: RowFunction::from(RowLoss::from(loss)),
        cap: f64::INFINITY,
        pivot: None,
        lending: Lending::Nothing,
        lends_least: false,
        wants_gradient: true,
    }
}

fn slopes(
    rows: impl Rows,
    frame: &Frame,
    probe: &Probe,
    gram: Option<GramRequest>,
) -> crate::Result<LossSums> {
    let request = SlopesRequest { probes: vec![probe.clone()], arithmetic: Arithmetic::Plain, gram };
    Ok(block_on(Reader::new(rows).slopes(frame, request))?.points.remove(0).sums)
}

#[test]
fn a_rows_loss_has_the_digits_of_f64() {
    let Some(gpu) = shared() else { return };
    let one = Matrix::row_major(1, 1, &[1.0]).unwrap();
    let data = held(std::slice::from_ref(&gpu), &one, None);
    let frame = Frame::plain(1, false);
    let arguments = [0.0, 1e-300, -3e-9, 0.3, -0.69, 1.0, 2.0f64.ln(), 1.3, -17.5, 36.0, 300.0, -700.0];
    let losses = [
        (Loss::Huber { delta: 0.7 }, 0.25),
        (Loss::Logistic, 0.0),
        (Loss::Logistic, 1.0),
        (Loss::Poisson, 0.0),
        (Loss::Poisson, 2.5),
        (Loss::Poisson, 1e-9),
    ];
    for ((loss, b), t) in losses.into_iter().flat_map(|loss| arguments.map(|t| (loss, t))) {
        let b = [b];
        let problem = Problem::least_squares(&one, &b).unwrap().with_loss(loss).unwrap();
        let probe = Probe { loss: loss.into(), x: vec![0.0], cap: f64::INFINITY, pivot: None };
        // As an intercept, t reaches the row whole.
        let mut rows = block_on(DeviceRows::new(&data, &problem, &Watch::default())).unwrap();
        let kernels = &mut rows.shares[0].kernels;
        kernels.multiply(&probe.x, t).unwrap();
        let found = block_on(kernels.respond(&step(loss))).unwrap().sums;
        let block = RowBlock { a: one.clone(), b: &b, weights: None, offset: None, first_row: 0 };
        let own = slopes(HostRows::on_cpu(&block), &frame, &Probe { x: vec![t], ..probe }, None).unwrap();
        // The host's own Poisson loss cancels by this much, and magnifies the rounding of log b.
        let cancelled = if loss == Loss::Poisson { 32.0 } else { 1.0 };
        for (found, own) in [
            (found.loss, own.loss),
            (found.slope.head, own.gradient[0]),
            (found.curvature, own.total_curvature),
        ] {
            assert!(
                (found - own).abs() <= 4.0 * cancelled * f64::EPSILON * own.abs(),
                "{loss:?} of {b:?} at {t}: {found}, {own}"
            );
        }
    }
}

#[test]
fn the_adapter_passes_its_trial() {
    let Some(gpu) = shared() else { return };
    for (words, is_sparse) in [(1, false), (2, false), (1, true), (2, true)] {
        block_on(test_device(&gpu, Format { words, is_sparse })).unwrap();
    }
}

struct Sample {
    a: Matrix<'static>,
    b: Vec<f64>,
    weights: Vec<f64>,
}

impl Sample {
    fn new(m: usize, n: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(3);
        let a = Matrix::column_major(m, n, Vec::from_iter((0..m * n).map(|_| 5.0 + random.f32()))).unwrap();
        let b = (0..m).map(|_| (3.0 * (random.f64() - 0.5)).tan()).collect();
        Sample { a, b, weights: (0..m).map(|i| (i % 3) as f64 * 1e-3).collect() }
    }

    fn problem(&self) -> Problem<'_> {
        let huber = Problem::huber(&self.a, &self.b, 1.0).unwrap();
        huber.with_intercept(true).unwrap().with_weights(&self.weights).unwrap()
    }
}

#[test]
fn tiles_and_devices_add_up_and_a_sample_stands_for_all() {
    let (Some(first), Some(second)) = (shared(), own()) else { return };
    let m = 9001;
    let sample = Sample::new(m, 5);
    let problem = sample.problem();
    let data = held(&[Gpu::clone(&first), second], &sample.a, Some(1 << 18));
    assert_eq!(data.matrices.len(), 2);
    let mut on_device = Reader::new(block_on(DeviceRows::new(&data, &problem, &Watch::default())).unwrap());
    let overview = block_on(Overview::new(&problem, m, &mut on_device)).unwrap();
    let block = RowBlock {
        a: sample.a.clone(),
        b: &sample.b,
        weights: Some(&sample.weights),
        offset: None,
        first_row: 0,
    };
    let mut on_host = Reader::new(HostRows::on_cpu(&block));

    let x = overview.frame.rounded(&[0.3, -0.2, 0.1, 0.0, 0.5, 0.2]);
    let probes = vec![Probe { loss: problem.loss.into(), x, cap: 3.0, pivot: Some(0.9) }];
    let own = Curvature::Own { margin: 0.0 };
    let ways = [
        (own, 1, 1e-9),
        (Curvature::Scores, 1, 1e-9),
        (Curvature::Damped, 1, 1e-4),
        (Curvature::Damped, 5, 0.1),
        (own, 5, 1.0),
    ];
    for (curvature, stride, tolerance) in ways {
        let precision =
            if curvature == Curvature::Damped { GramPrecision::Single } else { GramPrecision::Double };
        let gram = Some(GramRequest { precision, curvature, stride });
        let request = SlopesRequest { probes: probes.clone(), arithmetic: Arithmetic::Plain, gram };
        let found = block_on(on_device.slopes(&overview.frame, request.clone())).unwrap();
        let expected = block_on(on_host.slopes(&overview.frame, request)).unwrap();
        let (sums, host_sums) = (&found.points[0].sums, &expected.points[0].sums);
        assert!(
            (sums.capped_loss / host_sums.capped_loss - 1.0).abs() < 1e-13 && sums.capped_loss < sums.loss
        );
        assert!(
            sums.gradient.iter().zip(&host_sums.gradient).all(|(found, own)| (found - own).abs() < 1e-13)
        );
        let medians = [sums, host_sums].map(|sums| sums.histogram.as_ref().unwrap().median());
        assert!((medians[0] - medians[1]).abs() < 1e-10, "{medians:?}");

        let [gram, host_gram] = [found, expected].map(|slopes| slopes.gram.unwrap().sum.matrix());
        assert!(
            (&gram - &host_gram).norm_max() <= tolerance * host_gram.norm_max(),
            "{curvature:?}, {stride}"
        );
        if curvature == own && stride > 1 {
            let beneath = (&host_gram - &gram).self_adjoint_eigenvalues(faer::Side::Lower).unwrap();
            assert!(beneath[0] > 0.0 && gram[(5, 5)] > 0.2 * host_gram[(5, 5)]);
        }
    }
}

#[test]
fn a_sparse_matrix_in_many_tiles_has_the_hosts_survey_and_gram_matrix() {
    let (Some(first), Some(second)) = (shared(), own()) else { return };
    let (m, n) = (6000, 140);
    let mut random = fastrand::Rng::with_seed(5);
    // A constant column, one that is constant where there is weight, one of zeros, and a stretch of empty rows but for those.
    let entry = |k: usize| match k % n {
        0 => 0.1,
        1 => f64::from(!(k / n).is_multiple_of(3)),
        j if j > 2 && k / n < 5000 && random.u8(..20) == 0 => random.f64() - 0.4,
        _ => 0.0,
    };
    let a = compressed(m, n, &Vec::from_iter((0..m * n).map(entry)), false);
    let sample = Sample { a, ..Sample::new(m, 1) };
    let problem = sample.problem().with_standardize(true).unwrap();
    let data = held(&[Gpu::clone(&first), second], &sample.a, Some(150_000));
    let mut on_device = Reader::new(block_on(DeviceRows::new(&data, &problem, &Watch::default())).unwrap());
    let survey = block_on(on_device.rows.survey_columns()).unwrap();
    assert_eq!(survey.deviations[..3], [0.0; 3]);
    assert!((3..n).all(|j| (survey.deviations[j] / problem.survey.deviations[j] - 1.0).abs() < 1e-11));

    let frame = block_on(Overview::new(&problem, m, &mut on_device)).unwrap().frame;
    let block = RowBlock {
        a: sample.a.clone(),
        b: &sample.b,
        weights: Some(&sample.weights),
        offset: None,
        first_row: 0,
    };
    let probe = Probe::plain(problem.loss, vec![0.1; n + 1]);
    let gram = Some(GramRequest::of_all_rows(GramPrecision::Double, Curvature::Own { margin: 0.0 }));
    let [found, expected] = [
        block_on(on_device.slopes_at(&frame, probe.clone(), gram)),
        block_on(Reader::new(HostRows::on_cpu(&block)).slopes_at(&frame, probe, gram)),
    ]
    .map(|slopes| slopes.unwrap().1.unwrap().matrix());
    assert!((&found - &expected).norm_max() <= 1e-8 * expected.norm_max());
}

#[track_caller]
fn assert_caught<T>(outcome: crate::Result<T>, what: &str) {
    assert!(matches!(&outcome, Err(Error::Device(words)) if words.contains(what)), "{:?}", outcome.err());
}

#[test]
fn a_device_that_lies_is_caught() {
    let Some(gpu) = shared() else { return };
    let (m, n) = (1000, 4);
    let sample = Sample::new(m, n);
    let problem = sample.problem();
    let frame = Frame::plain(n, true);
    let probe =
        |x: f64| Probe { loss: problem.loss.into(), x: vec![x; n + 1], cap: f64::INFINITY, pivot: None };
    let fresh = || held(std::slice::from_ref(&gpu), &sample.a, None);
    let pass = |data: &DeviceData, x: f64| {
        slopes(block_on(DeviceRows::new(data, &problem, &Watch::default())).unwrap(), &frame, &probe(x), None)
    };

    // Its memory is wrong from the start.
    let data = fresh();
    data.matrices[0].corrupt(&vec![5.5f32.to_bits(); m * n]);
    assert_caught(pass(&data, 0.01), "a row's fitted value");
    assert_caught(block_on(data.fetch(&mut Work::default())), "the entries of the dataset");

    // One entry changes later, in a row that no witness has, and even at x = 0.
    let data = fresh();
    assert!(data.matrices[0].witnesses.iter().all(|witness| witness.row > 1) && pass(&data, 0.0).is_ok());
    let mut first_rows: Vec<u32> = bytemuck::pod_collect_to_vec(&sample.a.bytes_of_rows(0..2));
    first_rows[n] += 100;
    data.matrices[0].corrupt(&first_rows);
    assert_caught(pass(&data, 0.0), "the gradient");

    // It has another response than the host.
    let data = fresh();
    let mut rows = block_on(DeviceRows::new(&data, &problem, &Watch::default())).unwrap();
    block_on(rows.shares[0].kernels.set_response(&vec![0.0; m])).unwrap();
    assert_caught(slopes(rows, &frame, &probe(0.0), None), "a row's slope");

    // It overstates a Gram matrix.
    let mut reader = Reader::new(block_on(DeviceRows::new(&data, &problem, &Watch::default())).unwrap());
    let overview = block_on(Overview::new(&problem, m, &mut reader)).unwrap();
    let gram = Some(GramRequest::of_all_rows(GramPrecision::Double, Curvature::Own { margin: 0.0 }));
    let probes = vec![Probe { loss: Loss::Squared.into(), ..probe(0.0) }];
    let request = SlopesRequest { probes, arithmetic: Arithmetic::Plain, gram };
    let mut gram = block_on(reader.slopes(&overview.frame, request)).unwrap().gram.unwrap().sum;
    check::gram(&gram, &overview.frame, 1.0).unwrap();
    gram.packed[2] *= 1.1;
    assert_caught(check::gram(&gram, &overview.frame, 1.0), "a Gram matrix");
}

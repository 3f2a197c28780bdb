//! The host's rows and shards of them are one kind of thing: they give the same summaries, and the same fits.

use pollster::block_on;

use super::RowProblem;
use crate::model::shards::{RemoteRows, Shard, merge};
use crate::rows::{
    Arithmetic, BandRequest, Curvature, GramPrecision, GramRequest, HostRows, Overview, Probe, Reader,
    RowBlock, RowLoss, SlopesRequest,
};
use crate::watch::Watch;
use crate::{Loss, Matrix, Problem, Scale, Settings, Solver, Status};

const ROWS: usize = 5000;
const COLUMNS: usize = 6;
/// Where the shards begin and end. One is empty.
const CUTS: [usize; 5] = [0, 700, 700, 4999, ROWS];

struct Data {
    a: Vec<f64>,
    b: Vec<f64>,
    weights: Vec<f64>,
}

impl Data {
    fn new(loss: Loss) -> Self {
        let mut random = fastrand::Rng::with_seed(2);
        let a: Vec<f64> = (0..ROWS * COLUMNS).map(|_| 10.0 + 2.0 * random.f64()).collect();
        let mut b = Vec::new();
        for row in a.chunks(COLUMNS) {
            let response = row[0] - row[1] + (3.0 * (random.f64() - 0.5)).tan();
            b.push(if loss == Loss::Logistic { f64::from(response > 0.0) } else { response });
        }
        Data { a, b, weights: (0..ROWS).map(|i| (i % 4) as f64).collect() }
    }

    fn matrix(&self, first: usize, end: usize) -> Matrix<'_> {
        Matrix::row_major(end - first, COLUMNS, &self.a[first * COLUMNS..end * COLUMNS]).unwrap()
    }

    fn problem(&self, loss: Loss) -> Problem<'_> {
        let lasso = Problem::lasso(self.matrix(0, ROWS), &self.b, 20.0).unwrap().with_loss(loss).unwrap();
        lasso.with_intercept(true).unwrap().with_weights(&self.weights).unwrap()
    }

    fn block(&self) -> RowBlock<'_> {
        RowBlock {
            a: self.matrix(0, ROWS),
            b: &self.b,
            weights: Some(&self.weights),
            offset: None,
            first_row: 0,
        }
    }

    fn shards(&self) -> RemoteRows<'_> {
        RemoteRows::new(|question| {
            let mut answers = Vec::new();
            for (&first, &end) in CUTS.iter().zip(&CUTS[1..]) {
                let shard = Shard::new(self.matrix(first, end), &self.b[first..end], first);
                let shard = shard.with_weights(&self.weights[first..end]);
                answers.push(shard.answer(question, &Solver::cpu(), &Settings::default())?);
            }
            merge(&answers)
        })
    }
}

#[track_caller]
fn assert_close(one: &[f64], other: &[f64], tolerance: f64) {
    let size = one.iter().fold(0.0, |most, value| value.abs().max(most));
    assert_eq!(one.len(), other.len());
    assert!(one.iter().zip(other).all(|(a, b)| (a - b).abs() <= tolerance * size), "{one:?} and {other:?}");
}

#[test]
fn shards_give_the_summaries_of_the_hosts_rows() {
    let loss = Loss::Huber { delta: 0.5 };
    let data = Data::new(loss);
    let problem = data.problem(loss);
    let block = data.block();
    let mut host = Reader::new(HostRows::on_cpu(&block));
    let mut shards = Reader::new(data.shards());

    let overview = block_on(Overview::new(&problem, ROWS, &mut host)).unwrap();
    let of_shards = block_on(Overview::new(&problem, ROWS, &mut shards)).unwrap();
    assert_eq!((overview.rows, overview.total_weight), (of_shards.rows, of_shards.total_weight));
    assert_eq!(overview.sample.b[..], of_shards.sample.b[..]);
    assert_close(&overview.norms, &of_shards.norms, 1e-13);
    assert_close(&overview.frame.shift, &of_shards.frame.shift, 1e-14);

    let frame = &overview.frame;
    let points =
        [0.9, 1.1].map(|slope| frame.centred(&[slope, -1.0, 0.0, 0.0, 0.0, 0.0], 11.0 * (1.0 - slope)));
    let probe = |x| Probe { loss: RowLoss::from(loss), x, cap: 5.0, pivot: Some(1.0) };
    for (arithmetic, precision) in
        [(Arithmetic::Plain, GramPrecision::Double), (Arithmetic::Exact, GramPrecision::Triangular)]
    {
        let gram = Some(GramRequest::of_all_rows(precision, Curvature::Own { margin: 0.1 }));
        let request = SlopesRequest { probes: points.clone().map(probe).into(), arithmetic, gram };
        let one = block_on(host.slopes(frame, request.clone())).unwrap();
        let other = block_on(shards.slopes(frame, request)).unwrap();
        for (one, other) in one.points.iter().zip(&other.points) {
            let [one_scalars, other_scalars] = [&one.sums, &other.sums].map(|sums| {
                let median = sums.histogram.as_ref().unwrap().median();
                [
                    sums.loss,
                    sums.capped_loss,
                    sums.dual_energy,
                    sums.curved_rows,
                    sums.misfit.absolute,
                    median,
                ]
            });
            assert_close(&one_scalars, &other_scalars, 1e-13);
            assert_close(&one.sums.gradient, &other.sums.gradient, 1e-12);
        }
        // The rows of a triangular factor are only known up to their signs.
        let [one, other] = [one, other].map(|slopes| slopes.gram.unwrap().sum);
        let [one_sizes, other_sizes] =
            [&one, &other].map(|gram| Vec::from_iter(gram.packed.iter().map(|g| g.abs())));
        assert_close(&one_sizes, &other_sizes, 1e-12);
        assert_close(&[one.longest_row], &[other.longest_row], 1e-14);
    }

    let absolute = Loss::Absolute.term().unwrap();
    let request = BandRequest { loss: absolute, points: points.into(), width: 0.1, cap: 5.0, capacity: 2000 };
    let one = block_on(host.band(frame, request.clone())).unwrap().band;
    let other = block_on(shards.band(frame, request)).unwrap().band;
    assert_close(&[one.loss, one.nonlinear_loss], &[other.loss, other.nonlinear_loss], 1e-15);
    let [one_rows, other_rows] = [one, other].map(|band| {
        let means = band.near.into_iter().map(|rows| rows.mean).chain(band.far.map(|rows| rows.mean));
        Vec::from_iter(means.flat_map(|mean| [vec![mean.b, mean.weight.sqrt()], mean.entries].concat()))
    });
    assert_close(&one_rows, &other_rows, 1e-15);
    assert_eq!((host.work.round_trips, shards.work.round_trips), (0, 4));
}

#[test]
fn shards_give_the_fits_of_the_hosts_rows() {
    let scaled = [Scale::Mad, Scale::Joint].map(|scale| Loss::ScaledHuber { scale, k: 1.35 });
    let fixed = [Loss::Squared, Loss::Huber { delta: 0.5 }, Loss::Quantile { tau: 0.3 }, Loss::Logistic];
    let solver = Solver::cpu();
    let settings = Settings::default();
    for loss in fixed.into_iter().chain(scaled) {
        let data = Data::new(loss);
        let problem = data.problem(loss);
        let block = data.block();
        let mut host = block_on(RowProblem::new(
            &problem,
            HostRows::on_cpu(&block),
            ROWS,
            &solver,
            &settings,
            &Watch::default(),
        ))
        .unwrap();
        let mut shards =
            block_on(RowProblem::new(&problem, data.shards(), ROWS, &solver, &settings, &Watch::default()))
                .unwrap();
        let by_entries = solver.solve(&problem, &settings).unwrap();
        for fit in [block_on(host.solve()).unwrap(), block_on(shards.solve()).unwrap()] {
            assert_eq!(fit.status, Status::Optimal, "{loss:?}");
            assert_close(&fit.coefficients, &by_entries.coefficients, 1e-4);
            assert_close(
                &[fit.objective],
                &[by_entries.objective],
                if fit.scale.is_some() { 1e-5 } else { 1e-8 },
            );
        }
    }
}

/// So a device's rows can serve `solve_async`.
#[test]
fn a_fit_on_the_hosts_rows_can_move_between_threads() {
    fn sendable<T: Send>(future: T) -> T {
        future
    }
    let data = Data::new(Loss::Absolute);
    let problem = data.problem(Loss::Absolute);
    let block = data.block();
    let rows = HostRows::on_cpu(&block);
    let mut host = block_on(RowProblem::new(
        &problem,
        rows,
        ROWS,
        &Solver::cpu(),
        &Settings::default(),
        &Watch::default(),
    ))
    .unwrap();
    assert_eq!(block_on(sendable(host.solve())).unwrap().status, Status::Optimal);
}

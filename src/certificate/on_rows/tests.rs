//! Each proof on rows, at points that are wrong by a known amount: as much as they are above the host's own fit.

use pollster::block_on;

use super::{AtScale, AveragedRows, Obstacle, QuadraticModel, Solved, band_loss};
use crate::certificate::{Proof, status};
use crate::matrix::Double;
use crate::model::HostSolver;
use crate::problem::Term;
use crate::rows::{
    Arithmetic, BandRequest, Curvature, Evaluated, GramPrecision, GramRequest, HostRows, MeasuredBand,
    Overview, Probe, Reader, RowBlock, SlopesRequest,
};
use crate::solver::on_rows::SmallSolver;
use crate::watch::Watch;
use crate::{Fit, Loss, Matrix, Problem, Scale, Settings, Solver, Status, Work};

const ROWS: usize = 3000;
const COLUMNS: usize = 4;
const TOLERANCE: f64 = 1e-8;
const CAP: f64 = 30.0;
const K: f64 = 1.35;
const JOINT: Loss = Loss::ScaledHuber { scale: Scale::Joint, k: K };
const HUBER: Loss = Loss::Huber { delta: 1.0 };
/// The sizes of the errors that are put into a solution.
const STEPS: [f64; 6] = [0.0, 1e-6, 1e-4, 1e-3, 1e-2, 0.3];
const FOR_PROOF: GramRequest =
    GramRequest::of_all_rows(GramPrecision::Double, Curvature::Own { margin: 0.03 });

struct Data {
    a: Vec<f64>,
    b: Vec<f64>,
    loss: Loss,
    lambda: f64,
    ridge: f64,
}

/// Coefficients and then an intercept, with any joint scale.
#[derive(Clone)]
struct Candidate {
    x: Vec<f64>,
    scale: Option<f64>,
}

impl Candidate {
    fn of(fit: &Fit) -> Self {
        Candidate { x: [&fit.coefficients[..], &[fit.intercept]].concat(), scale: fit.scale }
    }

    fn moved(&self, step: f64) -> Self {
        let direction = [1.0, -0.7, 0.4, 0.2, -0.5];
        Candidate { x: self.x.iter().zip(direction).map(|(x, d)| x + step * d).collect(), ..*self }
    }
}

impl Data {
    fn new(loss: Loss, lambda: f64) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let a: Vec<f64> = (0..ROWS * COLUMNS).map(|_| 2.0 * random.f64() - 1.0).collect();
        let mut b = Vec::new();
        for row in a.chunks(COLUMNS) {
            let fitted = row[0] - 0.5 * row[1] + 0.3;
            b.push(match loss {
                Loss::Logistic => f64::from(random.f64() * (1.0 + (-fitted).exp()) < 1.0),
                Loss::Poisson => (2.0 * random.f64() * fitted.exp()).round(),
                _ => fitted + (3.0 * (random.f64() - 0.5)).tan(),
            });
        }
        Data { a, b, loss, lambda, ridge: 0.0 }
    }

    fn matrix(&self) -> Matrix<'_> {
        Matrix::row_major(ROWS, COLUMNS, &self.a[..]).unwrap()
    }

    fn problem(&self) -> Problem<'_> {
        let lasso = Problem::lasso(self.matrix(), &self.b, self.lambda).unwrap();
        lasso.with_loss(self.loss).unwrap().with_ridge(self.ridge).unwrap().with_intercept(true).unwrap()
    }

    fn block(&self) -> RowBlock<'_> {
        RowBlock { a: self.matrix(), b: &self.b, weights: None, offset: None, first_row: 0 }
    }

    fn objective(&self, point: &Candidate) -> Double {
        // Huber's loss over σ, so that no rounding of δ multiplies a gross residual.
        let over_scale = point.scale.map(|sigma| Term { lo: -K, hi: K, gamma: sigma });
        let mut total = Double::ZERO;
        for (row, &b) in self.a.chunks(COLUMNS).zip(&self.b) {
            let terms = row.iter().zip(&point.x).map(|(&a, &x)| Double::product(a, x));
            let fitted = terms.sum::<Double>() + point.x[COLUMNS];
            if let Some(term) = over_scale.or(self.loss.term()) {
                let t = fitted - b;
                let y = term.slope(t.head, 0.0);
                total += t * y - Double::product(0.5 * term.gamma * y, y);
            } else {
                total += self.loss.likelihood().unwrap().value(b, fitted.head);
            }
        }
        let penalty =
            point.x[..COLUMNS].iter().map(|x| self.lambda * x.abs() + 0.5 * self.ridge * x * x).sum::<f64>();
        match point.scale {
            Some(scale) => total * 2.0 + Double::product(ROWS as f64, scale) + 2.0 * penalty,
            None => total + penalty,
        }
    }

    /// The proof must not be below the point's excess over the witness. Returns that excess, as a gap.
    #[track_caller]
    fn assert_covers(&self, proof: &Proof, point: &Candidate, witness: &Candidate) -> f64 {
        let objective = self.objective(point);
        assert!((proof.objective() / objective.head - 1.0).abs() < 1e-12, "{:?}: {proof:?}", self.loss);
        let excess = (objective - self.objective(witness)).head / proof.capped_objective;
        assert!(proof.gap() >= excess.min(1.0) - 1e-15, "{:?}: {proof:?} is below {excess:e}", self.loss);
        excess
    }
}

fn optimum(problem: &Problem) -> Candidate {
    let settings = Settings { tolerance: 1e-13, ..Settings::default() };
    Candidate::of(&Solver::cpu().solve(problem, &settings).unwrap())
}

fn solve(problem: &Problem) -> Solved {
    block_on(HostSolver::new(&Watch::default()).solve(problem, 1e-12, &mut Work::default())).unwrap()
}

struct Passes<'r, 'a> {
    reader: Reader<HostRows<'r, 'a>>,
    overview: Overview<'a>,
}

impl<'r, 'a> Passes<'r, 'a> {
    fn new(block: &'r RowBlock<'a>, problem: &Problem<'a>) -> Self {
        let mut reader = Reader::new(HostRows::on_cpu(block));
        let overview = block_on(Overview::new(problem, ROWS, &mut reader)).unwrap();
        Passes { reader, overview }
    }

    fn centred(&self, point: &Candidate) -> Vec<f64> {
        self.overview.frame.centred(&point.x[..COLUMNS], point.x[COLUMNS])
    }

    fn read(
        &mut self,
        problem: &Problem<'a>,
        point: &Candidate,
        arithmetic: Arithmetic,
        gram: GramRequest,
    ) -> (Evaluated, QuadraticModel<'a>) {
        let probe = Probe { loss: problem.loss.into(), x: self.centred(point), cap: CAP, pivot: None };
        let request = SlopesRequest { probes: vec![probe], arithmetic, gram: Some(gram) };
        let mut slopes = block_on(self.reader.slopes(&self.overview.frame, request)).unwrap();
        let model = QuadraticModel::new(slopes.gram.unwrap(), problem, &self.overview, &Watch::default());
        (slopes.points.remove(0), model.unwrap().unwrap())
    }

    fn by_minorant(
        &self,
        problem: &Problem<'a>,
        point: &Evaluated,
        model: &QuadraticModel<'a>,
        stiffness: f64,
    ) -> Result<Proof, Obstacle> {
        let local = model.at(point, problem, stiffness).unwrap();
        let solved = local.solve_directly().is_none().then(|| solve(local.problem()));
        local.assess(solved.as_ref(), &self.overview, TOLERANCE).proof
    }

    fn band(&mut self, loss: Loss, scale: Option<f64>, points: Vec<Vec<f64>>, width: f64) -> MeasuredBand {
        let request = BandRequest { loss: band_loss(loss, scale), points, width, cap: CAP, capacity: 2000 };
        block_on(self.reader.band(&self.overview.frame, request)).unwrap()
    }
}

#[test]
fn a_minorant_reports_at_least_the_error() {
    let triangular = GramRequest { precision: GramPrecision::Triangular, ..FOR_PROOF };
    let ways = [(Arithmetic::Plain, FOR_PROOF, 1.0), (Arithmetic::Exact, triangular, 7.0)];
    for loss in [Loss::Squared, HUBER, Loss::Logistic, Loss::Poisson] {
        for (lambda, ridge) in [(0.0, 0.0), (40.0, 0.0), (0.0, 0.5), (0.0, 900.0)] {
            let data = Data { ridge, ..Data::new(loss, lambda) };
            let problem = data.problem();
            let block = data.block();
            let mut passes = Passes::new(&block, &problem);
            let best = optimum(&problem);
            for step in STEPS {
                for (arithmetic, gram, stiffness) in ways {
                    let point = best.moved(step);
                    let (evaluated, model) = passes.read(&problem, &point, arithmetic, gram);
                    let Ok(proof) = passes.by_minorant(&problem, &evaluated, &model, stiffness) else {
                        assert!(step > 1e-6, "{loss:?} has no proof at {step}");
                        continue;
                    };
                    let excess = data.assert_covers(&proof, &point, &best);
                    assert!(proof.gap() <= 50.0 * excess + 1e-11, "{loss:?}: {proof:?} for {excess:e}");
                }
            }
        }
    }
}

#[cfg(feature = "gpu")]
#[test]
fn a_stand_in_reports_at_least_the_error_of_its_gram_matrix() {
    let data = Data::new(Loss::Squared, 40.0);
    let problem = data.problem();
    let block = data.block();
    let mut passes = Passes::new(&block, &problem);
    let best = optimum(&problem);
    let probe = Probe {
        loss: problem.loss.into(),
        x: passes.centred(&best.moved(0.3)),
        cap: f64::INFINITY,
        pivot: None,
    };
    for error in [0.0, 1e-6, 1e-3, 1e-2] {
        let request = SlopesRequest {
            probes: vec![probe.clone()],
            arithmetic: Arithmetic::Plain,
            gram: Some(FOR_PROOF),
        };
        let slopes = block_on(passes.reader.slopes(&passes.overview.frame, request)).unwrap();
        // The first column has been rounded to a multiple of itself.
        let mut gram = slopes.gram.unwrap();
        gram.sum.column_errors = vec![error * gram.sum.packed[0].sqrt()];
        for j in [0].into_iter().chain(0..=COLUMNS) {
            gram.sum.packed[j * (j + 1) / 2] *= 1.0 + error;
        }
        let model =
            QuadraticModel::new(gram, &problem, &passes.overview, &Watch::default()).unwrap().unwrap();
        let stand_in = super::StandIn::new(&model, &slopes.points[0], &problem).unwrap().unwrap();
        let fit = Solver::cpu()
            .solve(stand_in.problem(), &Settings { tolerance: 1e-13, ..Settings::default() })
            .unwrap();
        let (x, proof) = stand_in.prove(&[fit], &passes.overview).remove(0);
        let point = Candidate { x: passes.overview.frame.uncentred(&x), scale: None };
        let excess = (data.objective(&point) - data.objective(&best)).head / data.objective(&point).head;
        assert!(
            excess <= proof.gap() && proof.gap() <= 1e3 * excess + 1e-12,
            "{error}: {excess:e}, {proof:?}"
        );
    }
}

#[cfg(feature = "gpu")]
#[test]
fn screening_clears_no_column_that_would_enter() {
    use crate::rows::{Frame, Pass, Rows, Sums, SurveyRequest};

    for loss in [Loss::Squared, HUBER, Loss::Logistic] {
        let data = Data::new(loss, 0.0);
        let block = data.block();
        let mut reader = Reader::new(HostRows::on_cpu(&block));
        let survey = Pass::Survey(SurveyRequest { likelihood: None, columns: COLUMNS, chance: 0.0 });
        let Sums::Survey(survey) = block_on(reader.rows.pass(&survey)).unwrap().sums else { panic!() };
        let screen = super::Screen::new(&data.problem(), survey);
        let first_column =
            Matrix::row_major(ROWS, 1, Vec::from_iter(data.a.iter().copied().step_by(COLUMNS))).unwrap();
        let mut cleared = 0;
        for lambda in (0..40).map(|k| 900.0 * 0.92f64.powi(k)) {
            let problem = data.problem().at_lambda(lambda);
            let solved = solve(&problem.with_entries(first_column.clone()).unwrap());
            let probe = Probe {
                loss: loss.into(),
                x: vec![solved.x[0], 0.0, 0.0, 0.0, solved.x[1]],
                cap: CAP,
                pivot: None,
            };
            let request = SlopesRequest { probes: vec![probe], arithmetic: Arithmetic::Plain, gram: None };
            let point =
                block_on(reader.slopes(&Frame::plain(COLUMNS, true), request)).unwrap().points.remove(0);
            let proof = screen.prove(&point, &solved, &[true, false, false, false], lambda);
            assert_eq!(
                proof.is_within(TOLERANCE),
                optimum(&problem).x[1..COLUMNS] == [0.0; 3],
                "{loss:?} at {lambda}"
            );
            cleared += usize::from(proof.is_within(TOLERANCE));
        }
        assert!((1..40).contains(&cleared), "{loss:?}");
    }
}

#[test]
fn a_minorant_needs_the_losss_own_gram_matrix_from_nearby() {
    let data = Data::new(HUBER, 0.0);
    let problem = data.problem();
    let block = data.block();
    let mut passes = Passes::new(&block, &problem);
    let best = optimum(&problem);
    let (evaluated, _) = passes.read(&problem, &best, Arithmetic::Plain, FOR_PROOF);

    let damped = GramRequest { curvature: Curvature::Damped, ..FOR_PROOF };
    let single = GramRequest { precision: GramPrecision::Single, ..FOR_PROOF };
    let other_loss = problem.clone().with_loss(Loss::Squared).unwrap();
    for (of, step, gram) in [
        (&problem, 0.0, damped),
        (&problem, 0.0, single),
        (&problem, 0.3, FOR_PROOF),
        (&other_loss, 0.0, FOR_PROOF),
    ] {
        let (_, model) = passes.read(of, &best.moved(step), Arithmetic::Plain, gram);
        assert_eq!(passes.by_minorant(&problem, &evaluated, &model, 1.0).err(), Some(Obstacle::StaleGram));
    }
}

#[test]
fn a_minorant_does_not_overlook_a_column_without_curvature() {
    // Only three rows have the last column, and all lie far beyond δ on one side.
    let mut data = Data::new(HUBER, 0.0);
    for (i, row) in data.a.chunks_mut(COLUMNS).enumerate() {
        row[COLUMNS - 1] = f64::from(i < 3);
    }
    let mut point = optimum(&data.problem());
    point.x[COLUMNS - 1] += 20.0;
    let problem = data.problem();
    let block = data.block();
    let mut passes = Passes::new(&block, &problem);
    for precision in [GramPrecision::Double, GramPrecision::Triangular] {
        let gram = GramRequest { precision, ..FOR_PROOF };
        let (evaluated, model) = passes.read(&problem, &point, Arithmetic::Plain, gram);
        assert_eq!(
            passes.by_minorant(&problem, &evaluated, &model, 1.0).err(),
            Some(Obstacle::FlatDirection)
        );
    }
}

#[test]
fn averaged_rows_report_at_least_the_error() {
    for loss in [Loss::Absolute, Loss::Quantile { tau: 0.2 }, HUBER, JOINT] {
        for (lambda, outlier) in [(0.0, 0.0), (40.0, 0.0), (40.0, 1e14)] {
            let mut data = Data::new(loss, lambda);
            data.b[7] += outlier;
            let problem = data.problem();
            let block = data.block();
            let mut passes = Passes::new(&block, &problem);
            let best = optimum(&problem);
            for step in STEPS {
                let point =
                    Candidate { scale: best.scale.map(|scale| scale * (1.0 + step)), ..best.moved(step) };
                let width = 1.2 * band_loss(loss, point.scale).linear_from() + 0.05;
                let band = passes.band(loss, point.scale, vec![passes.centred(&point)], width);
                let averaged = AveragedRows::new(&band, &problem, &passes.overview).unwrap();
                let solved = solve(averaged.problem());
                let proof =
                    averaged.prove(&band, point.scale, Some(&solved), &passes.overview, TOLERANCE).proof;
                let excess = data.assert_covers(&proof, &point, &best);
                assert!(
                    step > 1e-4 || proof.gap() <= 1.1 * excess + TOLERANCE,
                    "{loss:?}: {proof:?} for {excess:e}"
                );
            }
        }
    }
}

#[test]
fn averaged_rows_count_those_that_cross_the_kink() {
    let data = Data::new(Loss::Absolute, 0.0);
    let problem = data.problem();
    let block = data.block();
    let mut passes = Passes::new(&block, &problem);
    let best = optimum(&problem);
    for (step, is_found) in [(1e-3, true), (0.1, false), (0.3, false)] {
        let start = passes.centred(&best.moved(step));
        let band = passes.band(Loss::Absolute, None, vec![start.clone()], 0.05);
        let solved = solve(AveragedRows::new(&band, &problem, &passes.overview).unwrap().problem());
        let next = passes.overview.frame.rounded(&solved.x);
        let point = Candidate { x: passes.overview.frame.uncentred(&next), scale: None };
        let measured = passes.band(Loss::Absolute, None, vec![start, next.clone()], 0.05);
        let regrouped = passes.band(Loss::Absolute, None, vec![next], 0.05);

        let averaged = AveragedRows::new(&band, &problem, &passes.overview).unwrap();
        let prove = |band| averaged.prove(band, None, Some(&solved), &passes.overview, TOLERANCE).proof;
        data.assert_covers(&prove(&measured), &point, &best);
        assert_eq!(prove(&measured).is_within(TOLERANCE), is_found);
        // A pass with other groups says nothing about this band.
        assert_eq!(prove(&regrouped).gap(), 1.0);
    }
}

#[test]
fn only_an_exact_fit_is_excused_its_objective() {
    for loss in [Loss::Squared, Loss::Absolute] {
        let mut data = Data::new(loss, 0.0);
        data.b = data.a.chunks(COLUMNS).map(|row| 2.0 * row[0] + 1.0).collect();
        let exact = Candidate { x: vec![2.0, 0.0, 0.0, 0.0, 1.0], scale: None };
        let problem = data.problem();
        let block = data.block();
        let mut passes = Passes::new(&block, &problem);
        for (step, gap) in [(0.0, 0.0), (1e-13, 1.0), (1e-6, 1.0)] {
            let point = exact.moved(step);
            let proof = if loss == Loss::Squared {
                let (evaluated, model) = passes.read(&problem, &point, Arithmetic::Plain, FOR_PROOF);
                passes.by_minorant(&problem, &evaluated, &model, 1.0).unwrap()
            } else {
                let band = passes.band(loss, None, vec![passes.centred(&point)], 1e-3);
                let averaged = AveragedRows::new(&band, &problem, &passes.overview).unwrap();
                averaged.prove(&band, None, None, &passes.overview, TOLERANCE).proof
            };
            assert_eq!(proof.gap(), gap, "{loss:?} at {step}");
        }
    }
}

#[test]
fn a_bracket_reports_at_least_the_error_of_the_scale() {
    let data = Data::new(JOINT, 40.0);
    let problem = data.problem();
    let block = data.block();
    let mut passes = Passes::new(&block, &problem);
    let best = optimum(&problem);
    let mut at_scale = |sigma: f64| {
        let fixed = problem.reweighted(Loss::Huber { delta: K * sigma }, sigma);
        let point = Candidate { scale: Some(sigma), ..optimum(&fixed) };
        let (evaluated, model) = passes.read(&fixed, &point, Arithmetic::Plain, FOR_PROOF);
        let proof = passes.by_minorant(&fixed, &evaluated, &model, 1.0).unwrap();
        // A proof at one scale is none for the problem that was stated.
        assert_eq!(status(&proof, JOINT, TOLERANCE, Status::Stalled), Status::Stalled);
        (AtScale::new(&proof, &evaluated, K, sigma, &passes.overview), point)
    };
    // The last two do not have the best scale between their sides.
    for (error, reach) in [(0.0, 5e-5), (2e-5, 5e-5), (-4e-3, 1e-2), (1e-2, 5e-5), (-1e-2, 5e-5)] {
        let sigma = best.scale.unwrap() * (1.0 + error);
        let [below, middle, above] =
            [1.0 - reach, 1.0, 1.0 + 2.0 * reach].map(|factor| at_scale(factor * sigma));
        let proof = middle.0.between(&below.0, &above.0);
        data.assert_covers(&proof, &middle.1, &best);
        let is_optimal = status(&proof, JOINT, 3.0 * TOLERANCE, Status::Stalled) == Status::Optimal;
        assert_eq!(is_optimal, error.abs() < 1e-4, "{error}: {proof:?}");
    }
}

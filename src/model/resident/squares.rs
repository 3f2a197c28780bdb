//! A path under the squared loss, which one Gram matrix and one gradient determine. The host follows it on a [`StandIn`].
//!
//! A fold takes one more pass, over its test rows. If it trains on all the others, their sums are the difference.

use faer::Mat;

use super::call::{Call, Validated};
use super::scores::test_weights;
use crate::certificate::{QuadraticModel, StandIn};
use crate::error::Result;
use crate::fit::{Fit, Status};
use crate::matrix::vector::{add_scaled, dot};
use crate::model::answer::judged_fit;
use crate::model::grid::Grid;
use crate::model::held_out::{Fold, training_weights};
use crate::model::path::Sharing;
use crate::model::solver::Solver;
use crate::problem::{Loss, Problem};
use crate::rows::device::DeviceRows;
use crate::rows::{
    Curvature, Evaluated, GramPrecision, GramRequest, GramSum, MeasuredGram, Overview, Probe, Reader,
};
use crate::settings::Settings;

/// The stand-in is solved to this share of the tolerance.
const TOLERANCE_SHARE: f64 = 0.5;
/// Up to this ‖R⁻¹‖ over √columns, f32 has digits enough for a fold's scores.
const SINGLE_CONDITION: f64 = 10.0;
/// A fold whose own is this many times the whole's has nearly lost a column, which the difference cannot show.
const FOLD_CONDITION: f64 = 10.0;
/// The difference is taken only if it leaves each column this share of its squares, and so most of its digits.
const LEAST_LEFT: f64 = 0.1;
/// The share of a fold's Gram matrix that may be the rounding of its rows.
const FOLD_ROUNDING: f64 = 1e-3;

/// The squared loss over some rows, as its sums at the anchor.
#[derive(Clone)]
struct Quadratic {
    anchor: Evaluated,
    gram: GramSum,
}

impl Quadratic {
    /// Whether the other's rows leave enough of every column for [`without`](Self::without).
    fn outweighs(&self, other: &Quadratic) -> bool {
        let leaves_enough = |own: f64, taken: f64| own - taken >= LEAST_LEFT * own;
        leaves_enough(self.gram.total_weight, other.gram.total_weight)
            && (0..self.anchor.x.len()).all(|j| leaves_enough(self.gram.diagonal(j), other.gram.diagonal(j)))
    }

    /// Of the rows that are not the other's.
    fn without(mut self, other: &Quadratic) -> Self {
        self.anchor.sums.loss -= other.anchor.sums.loss;
        add_scaled(&mut self.anchor.sums.gradient, -1.0, &other.anchor.sums.gradient);
        add_scaled(&mut self.gram.packed, -1.0, &other.gram.packed);
        self.gram.total_weight -= other.gram.total_weight;
        self
    }

    fn values(&self, points: &[Vec<f64>]) -> Vec<f64> {
        let Evaluated { x, sums, .. } = &self.anchor;
        let steps = Mat::from_fn(x.len(), points.len(), |j, k| points[k][j] - x[j]);
        let curved = self.gram.matrix() * &steps;
        let value = |k: usize| {
            let step = steps.col_as_slice(k);
            sums.loss + dot(&sums.gradient, step) + 0.5 * dot(curved.col_as_slice(k), step)
        };
        (0..points.len()).map(value).collect()
    }
}

struct Squares<'s, 'a> {
    call: &'s Call<'s>,
    problem: &'s Problem<'a>,
    overview: Overview<'a>,
}

fn request(precision: GramPrecision) -> GramRequest {
    GramRequest::of_all_rows(precision, Curvature::Own { margin: 0.0 })
}

fn probe(x: &[f64]) -> Probe {
    Probe::plain(Loss::Squared, x.to_vec())
}

impl<'a> Squares<'_, 'a> {
    /// `None` after a stop.
    async fn quadratic(
        &self,
        reader: &mut Reader<DeviceRows<'_>>,
        x: &[f64],
        precision: GramPrecision,
    ) -> Result<Option<Quadratic>> {
        let (anchor, gram) =
            reader.slopes_at(&self.overview.frame, probe(x), Some(request(precision))).await?;
        Ok(gram.map(|gram| Quadratic { anchor, gram }))
    }

    /// Its Gram matrix is taken as it is, whatever its precision.
    fn model(&self, quadratic: &Quadratic) -> Result<Option<QuadraticModel<'a>>> {
        let probes = vec![probe(&quadratic.anchor.x)];
        let gram =
            MeasuredGram { sum: quadratic.gram.clone(), request: request(GramPrecision::Double), probes };
        QuadraticModel::new(gram, self.problem, &self.overview, self.call.watch)
    }

    async fn path(&self, stand_in: &StandIn<'_, 'a>, grid: &Grid) -> Result<Vec<Fit>> {
        let own = self.call.settings;
        let settings =
            Settings { tolerance: TOLERANCE_SHARE * own.tolerance, std_errors: false, ..own.clone() };
        Ok(Solver::cpu()
            .watched_path(stand_in.problem(), grid, Sharing::default(), &settings, self.call.watch)
            .await?
            .fits)
    }

    /// `None` if some fit that was not stopped has no certificate.
    async fn certified_path(&self, stand_in: &StandIn<'_, 'a>, grid: &Grid) -> Result<Option<Vec<Fit>>> {
        let path = self.path(stand_in, grid).await?;
        let mut fits = Vec::new();
        for ((x, proof), small) in stand_in.prove(&path, &self.overview).into_iter().zip(path) {
            let problem = self.problem.at_lambda(small.lambda.unwrap_or(0.0));
            let x = self.overview.frame.uncentred(&x);
            let fit = judged_fit(&problem, x, &proof, self.call.settings.tolerance, Status::Stalled);
            let status = if matches!(small.status, Status::Optimal | Status::Stalled) {
                fit.status
            } else {
                small.status
            };
            if status == Status::Stalled || (self.call.settings.std_errors && problem.is_unpenalised()) {
                return Ok(None);
            }
            let notes = if status == Status::Optimal { Vec::new() } else { small.notes };
            fits.push(Fit {
                status,
                notes,
                plan: format!("the device's Gram matrix; then {}", small.plan),
                ..fit
            });
        }
        Ok(Some(fits))
    }

    /// The scores of a fold with these quadratics. `None` if it has to be solved on its own rows.
    async fn scores(
        &self,
        train: &Quadratic,
        test: &Quadratic,
        condition: f64,
        lambdas: &[f64],
    ) -> Result<Option<Vec<f64>>> {
        let Some(model) = self.model(train)? else { return Ok(None) };
        if !(model.factor().condition() <= FOLD_CONDITION * condition
            && model.factor().rounding() <= FOLD_ROUNDING)
        {
            return Ok(None);
        }
        let share = train.gram.total_weight / self.overview.total_weight;
        let training = self.problem.reweighted(Loss::Squared, share);
        let Some(stand_in) = StandIn::new(&model, &train.anchor, &training)? else { return Ok(None) };
        let path = self
            .path(&stand_in, &Grid::Values(lambdas.iter().map(|lambda| share * lambda).collect()))
            .await?;
        if path.len() < lambdas.len() || path.iter().any(|fit| fit.status != Status::Optimal) {
            return Ok(None);
        }
        let points: Vec<Vec<f64>> = path.iter().map(|fit| stand_in.completed(&fit.coefficients)).collect();
        Ok(Some(test.values(&points).iter().map(|loss| loss / test.gram.total_weight).collect()))
    }

    async fn validate(
        &self,
        reader: &mut Reader<DeviceRows<'_>>,
        grid: &Grid,
        splits: &[Fold],
    ) -> Result<Option<Validated>> {
        let origin = vec![0.0; self.overview.norms.len()];
        let Some(mut whole) = self.quadratic(reader, &origin, GramPrecision::Double).await? else {
            return Ok(None);
        };
        let Some(model) = self.model(&whole)? else { return Ok(None) };
        // At the fit of least squares, no fit on the path is further away than its own loss.
        let anchor = self.overview.frame.rounded(&model.factor().newton_step(&whole.anchor.sums.gradient));
        (whole.anchor, _) = reader.slopes_at(&self.overview.frame, probe(&anchor), None).await?;
        if !whole.anchor.sums.loss.is_finite() {
            return Ok(None);
        }
        let Some(stand_in) = StandIn::new(&model, &whole.anchor, self.problem)? else { return Ok(None) };
        let Some(fits) = self.certified_path(&stand_in, grid).await? else { return Ok(None) };
        let lambdas: Vec<f64> = fits.iter().filter_map(|fit| fit.lambda).collect();
        let mut found = Validated::of_path(fits);

        let condition = model.factor().condition();
        let suits_f32 = condition <= SINGLE_CONDITION * (origin.len() as f64).sqrt();
        let precision = if suits_f32 { GramPrecision::Single } else { GramPrecision::Double };
        // A fold's standard deviations are its own.
        for fold in
            splits.iter().take_while(|_| !self.problem.standardize && self.call.watch.stop().is_none())
        {
            let train_weights = training_weights(self.problem, &fold.0);
            let test_weights = test_weights(self.problem, fold);
            let is_the_rest =
                (0..test_weights.len()).all(|i| train_weights[i] + test_weights[i] == self.problem.weight(i));
            reader.rows.set_weights(Some(test_weights.into())).await?;
            let Some(test) = self.quadratic(reader, &anchor, precision).await? else { break };
            let train = if is_the_rest && whole.outweighs(&test) {
                whole.clone().without(&test)
            } else {
                reader.rows.set_weights(Some(train_weights.into())).await?;
                let Some(train) = self.quadratic(reader, &anchor, precision).await? else { break };
                train
            };
            let Some(scores) = self.scores(&train, &test, condition, &lambdas).await? else { break };
            found.scores.push(scores);
        }
        Ok(Some(found))
    }
}

/// The path, and the scores of as many of the first folds as it serves. `None` if the path has to go another way.
pub(super) async fn validate(
    call: &mut Call<'_>,
    problem: &Problem<'_>,
    rows: usize,
    grid: &Grid,
    splits: &[Fold],
) -> Result<Option<Validated>> {
    let mut reader = Reader::new(call.rows(problem).await?);
    let overview = Overview::new(problem, rows, &mut reader).await?;
    let found = Squares { call, problem, overview }.validate(&mut reader, grid, splits).await;
    call.charge(&mut reader);
    found
}

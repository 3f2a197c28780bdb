//! Standard errors from Gram matrices that the device forms: of the loss's curvature, and of the rows' scores.
//!
//! The formulas are those of [`inference`](crate::model::inference) and [`sandwich`](crate::model::sandwich).

use super::call::unserved;
use crate::error::Result;
use crate::fit::Fit;
use crate::model::covariance::{Errors, InformationFactor, SINGLE_EIGENVALUE, errors_of_columns};
use crate::model::inference::huber_variance;
use crate::problem::Loss;
use crate::rows::device::DeviceRows;
use crate::rows::{
    Arithmetic, Curvature, GramPrecision, GramRequest, LossSums, Probe, RowLoss, SlopesRequest,
};
use crate::settings::Covariance;
use crate::solver::on_rows::RowSolver;
use crate::watch::Stopped;

/// Rows of 30 bits leave a standard error four digits above this eigenvalue.
const ROUNDED_EIGENVALUE: f64 = 1e-8;
const OWN: Curvature = Curvature::Own { margin: 0.0 };

type Solver<'a, 'd> = RowSolver<'a, DeviceRows<'d>>;

pub(super) fn require_served(loss: Loss, covariance: &Covariance) -> Result<()> {
    if covariance.labels().is_some() || loss.term().is_some_and(|loss| !loss.is_smooth()) {
        return Err(unserved("the device's passes give no standard errors for clusters or quantiles"));
    }
    Ok(())
}

/// The sums at a probe.
async fn read(
    solver: &mut Solver<'_, '_>,
    probe: &Probe,
    gram: Option<GramRequest>,
) -> Result<(LossSums, Option<faer::Mat<f64>>)> {
    let request = SlopesRequest { probes: vec![probe.clone()], arithmetic: Arithmetic::Plain, gram };
    let mut slopes = solver.reader.slopes(&solver.overview.frame, request).await?;
    Ok((slopes.points.remove(0).sums, slopes.gram.map(|gram| gram.sum.matrix())))
}

/// Of a Gram matrix at the probe, in the least precision that will do. `None` after a stop.
async fn factor(
    solver: &mut Solver<'_, '_>,
    probe: &Probe,
    curvature: Curvature,
) -> Result<Option<InformationFactor>> {
    for (precision, least) in
        [(GramPrecision::Single, SINGLE_EIGENVALUE), (GramPrecision::Double, ROUNDED_EIGENVALUE)]
    {
        let (_, gram) = read(solver, probe, Some(GramRequest::of_all_rows(precision, curvature))).await?;
        let Some(gram) = gram else { return Ok(None) };
        match InformationFactor::of_gram(gram, least, &solver.watch) {
            Ok(None) => {}
            found => return Ok(found.ok().flatten()),
        }
    }
    Err(unserved("the columns are too nearly dependent for the device's standard errors"))
}

/// `None` after a stop.
async fn standard_errors(solver: &mut Solver<'_, '_>, probe: &Probe) -> Result<Option<Errors>> {
    let m = solver.overview.total_weight;
    let p = probe.x.len() as f64;
    if m <= p {
        return Err(unserved("the rows have too little weight for standard errors"));
    }
    let is_classical = solver.settings.covariance == Covariance::Classical;
    let mut variance = 1.0;
    let mut of_curvature = probe.clone();
    if is_classical && matches!(probe.loss, RowLoss::Term(_)) {
        let (sums, _) = read(solver, probe, None).await?;
        if sums.total_curvature == 0.0 {
            return Err(unserved("no row is within delta, which standard errors need"));
        }
        variance = huber_variance(m, p, sums.dual_energy, sums.total_curvature.min(m));
        of_curvature.loss = Loss::Squared.into();
    }
    let Some(curvature) = factor(solver, &of_curvature, OWN).await? else { return Ok(None) };
    let scores = if is_classical { None } else { Some(factor(solver, probe, Curvature::Scores).await?) };

    let frame = &solver.overview.frame;
    let root = |v| match &scores {
        None => Ok(curvature.inverse_root(v)),
        Some(Some(scores)) => Ok(scores.root(curvature.inverse(v))),
        Some(None) => Err(Stopped),
    };
    let deviation = if is_classical { variance } else { m / (m - p) }.sqrt();
    Ok(errors_of_columns(&frame.shift, frame.features(), frame.intercept, deviation, root, &solver.watch)
        .ok())
}

/// For an unpenalised fit under this loss.
pub(super) async fn add_to(fit: &mut Fit, loss: Loss, solver: &mut Solver<'_, '_>) -> Result<()> {
    let loss = fit.scale.map_or(loss, |scale| Loss::Huber { delta: loss.delta() * scale });
    let x = solver.overview.frame.centred(&fit.coefficients, fit.intercept);
    let probe = Probe { loss: loss.into(), x, cap: f64::INFINITY, pivot: None };
    let errors = if solver.watch.stop().is_none() { standard_errors(solver, &probe).await? } else { None };
    match errors {
        Some(errors) => {
            fit.std_errors = Some(errors.coefficients);
            fit.intercept_std_error = errors.intercept;
        }
        None => fit.notes.push("There are no standard errors: the solve was stopped first.".into()),
    }
    Ok(())
}

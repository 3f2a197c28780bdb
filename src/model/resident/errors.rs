//! Standard errors from Gram matrices that the device forms: of the loss's curvature, and of the rows' scores.
//!
//! The formulas are those of [`inference`](crate::model::inference), [`kernel_errors`](crate::model::kernel_errors) and [`sandwich`](crate::model::sandwich).

use super::call::unserved;
use crate::error::Result;
use crate::fit::Fit;
use crate::model::covariance::{Errors, InformationFactor, SINGLE_EIGENVALUE, errors_of_columns};
use crate::model::inference::huber_variance;
use crate::model::kernel_errors::Kernel;
use crate::problem::{Loss, Problem};
use crate::rows::device::DeviceRows;
use crate::rows::{Curvature, GramPrecision, GramRequest, Probe, RowLoss};
use crate::settings::{Covariance, Settings};
use crate::solver::on_rows::RowSolver;
use crate::watch::Stopped;

/// Rows of 30 bits leave a standard error four digits above this eigenvalue.
const ROUNDED_EIGENVALUE: f64 = 1e-8;
const OWN: Curvature = Curvature::Own { margin: 0.0 };

type Solver<'a, 'd> = RowSolver<'a, DeviceRows<'d>>;

/// Of a Gram matrix at the probe, in the least precision that will do. `None` after a stop.
async fn factor(
    solver: &mut Solver<'_, '_>,
    probe: &Probe,
    curvature: Curvature,
) -> Result<Option<InformationFactor>> {
    for (precision, least) in
        [(GramPrecision::Single, SINGLE_EIGENVALUE), (GramPrecision::Double, ROUNDED_EIGENVALUE)]
    {
        let request = GramRequest::of_all_rows(precision, curvature);
        let (_, gram) = solver.reader.slopes_at(&solver.overview.frame, probe.clone(), Some(request)).await?;
        let Some(gram) = gram else { return Ok(None) };
        match InformationFactor::of_gram(gram.matrix(), least, &solver.watch) {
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
    let is_classical = solver.settings.covariance == Covariance::Classical;
    let mut variance = 1.0;
    let mut of_curvature = probe.clone();
    if is_classical && matches!(probe.loss, RowLoss::Term(_)) {
        let (point, _) = solver.reader.slopes_at(&solver.overview.frame, probe.clone(), None).await?;
        let sums = point.sums;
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

/// Powell's sandwich for the quantile τ. The host takes the residuals, and sends the kernel's values as weights.
async fn kernel_errors(
    solver: &mut Solver<'_, '_>,
    problem: &Problem<'_>,
    fit: &Fit,
    tau: f64,
) -> Result<Option<Errors>> {
    let mut residuals = solver.reader.rows.multiply(&fit.coefficients).await?;
    for (residual, b) in residuals.iter_mut().zip(problem.b.iter()) {
        *residual += fit.intercept - b;
    }
    let frame = solver.overview.frame.clone();
    let weights = problem.weights.as_deref();
    let kernel = Kernel::new(tau, &residuals, weights, frame.variation, frame.centre).map_err(unserved)?;
    let nearness = |i: usize| problem.weight(i) * kernel.nearness(residuals[i]);

    let origin = Probe::plain(Loss::Squared, vec![0.0; frame.scale.len()]);
    solver.reader.rows.set_weights(Some(Vec::from_iter((0..residuals.len()).map(nearness)).into())).await?;
    let near = factor(solver, &origin, OWN).await?;
    solver.reader.rows.set_weights(weights.map(|weights| weights.to_vec().into())).await?;
    let (Some(near), Some(all)) = (near, factor(solver, &origin, OWN).await?) else { return Ok(None) };
    let root = |v| Ok(all.root(near.inverse(v)));
    Ok(errors_of_columns(
        &frame.shift,
        frame.features(),
        frame.intercept,
        kernel.deviation(),
        root,
        &solver.watch,
    )
    .ok())
}

pub(super) fn require_served(problem: &Problem, settings: &Settings) -> Result<()> {
    if settings.covariance.labels().is_some() || (settings.relative_weights && problem.weights.is_some()) {
        return Err(unserved("the device's passes give no standard errors for clusters or relative weights"));
    }
    Ok(())
}

/// For an unpenalised fit.
pub(super) async fn add_to(fit: &mut Fit, problem: &Problem<'_>, solver: &mut Solver<'_, '_>) -> Result<()> {
    let x = solver.overview.frame.centred(&fit.coefficients, fit.intercept);
    if solver.overview.total_weight <= x.len() as f64 {
        return Err(unserved("the rows have too little weight for standard errors"));
    }
    require_served(problem, &solver.settings)?;
    let loss = fit.scale.map_or(problem.loss, |scale| Loss::Huber { delta: problem.loss.delta() * scale });
    let errors = match loss {
        _ if solver.watch.stop().is_some() => None,
        Loss::Absolute => kernel_errors(solver, problem, fit, 0.5).await?,
        Loss::Quantile { tau } => kernel_errors(solver, problem, fit, tau).await?,
        _ => standard_errors(solver, &Probe::plain(loss, x)).await?,
    };
    match errors {
        Some(errors) => errors.add_to(fit),
        None => fit.notes.push("There are no standard errors: the solve was stopped first.".into()),
    }
    Ok(())
}

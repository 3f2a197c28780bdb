//! What the JSON says of a fit, beside the model itself. docs/results.md describes the keys.

use serde_json::{Map, Value, json};
use splitfit::nalgebra::DMatrix;
use splitfit::{Fit, Loss, Stages, Work};

use super::account::Account;
use super::bounds;
use super::goodness::Goodness;
use super::outcome::{LEVEL, Outcome, delta, loss_name, nonzeros, worst};
use super::pieces::{self, Knot, Segment};
use super::wald::{self, TermTest};
use crate::args::{Model, WeightKind};

/// A path's coefficients are left out beyond this many numbers.
const PATH_ENTRIES: usize = 4_000_000;

pub fn named_stages(stages: &Stages) -> [(&'static str, f64); 6] {
    let Stages { prepare, upload, gram, iterate, polish, certify, .. } = *stages;
    [
        ("prepare", prepare),
        ("upload", upload),
        ("gram", gram),
        ("iterate", iterate),
        ("polish", polish),
        ("certify", certify),
    ]
}

pub fn work_json(work: &Work) -> Value {
    json!({
        "device_iterations": work.device_iterations,
        "dispatches": work.dispatches,
        "readbacks": work.readbacks,
        "waits": work.waits,
        "bytes_uploaded": work.bytes_uploaded,
        "bytes_read_back": work.bytes_read_back,
        "host_passes": work.host_passes,
        "polish_steps": work.polish_steps,
    })
}

fn path_json(path: &[Fit]) -> Value {
    let small = path.len() * path[0].coefficients.len() <= PATH_ENTRIES;
    let point = |fit: &Fit| {
        json!({
            "lambda": fit.lambda,
            "status": fit.status.to_string(),
            "objective": fit.objective,
            "gap": fit.gap,
            "nonzeros": nonzeros(fit),
            "intercept": fit.intercept,
            "coefficients": small.then_some(&fit.coefficients),
        })
    };
    path.iter().map(point).collect()
}

/// An object's entries, without the nulls. Those of the contract are always there, if only as null.
pub fn entries(object: Value) -> Map<String, Value> {
    let Value::Object(mut entries) = object else { unreachable!("every caller passes an object") };
    entries.retain(|key, value| {
        !value.is_null() || ["scale", "std_errors", "gap", "objective"].contains(&key.as_str())
    });
    entries
}

/// Each row of an upper triangle, from the diagonal on.
fn triangle_json(root: &DMatrix<f64>) -> Value {
    (0..root.nrows()).map(|i| Value::from_iter((i..root.ncols()).map(|j| root[(i, j)]))).collect()
}

fn tests_json(account: &Account, fit: &Fit) -> Option<Value> {
    let test = |TermTest { name, degrees, statistic, p_value }: &TermTest| json!({ "term": name, "degrees_of_freedom": degrees, "statistic": statistic, "p_value": p_value });
    let tests = wald::tests(account, fit);
    (!tests.is_empty()).then(|| tests.iter().map(test).collect())
}

/// What is said of a fit, whether it is alone or one of several quantiles.
pub fn fit_entries(account: &Account, outcome: &Outcome) -> Map<String, Value> {
    let (fit, inference, data) = (&outcome.fit, &account.inference, account.data);
    let (x, intercept) = (&fit.coefficients, inference.estimate(outcome, fit.coefficients.len()));
    let estimates = || (0..x.len()).map(|j| inference.estimate(outcome, j));
    let tests: Option<(Vec<f64>, Vec<f64>)> = estimates().map(|estimate| estimate.test).collect();
    let (statistics, p_values) = tests.unzip();
    let knot = |Knot { row, change }| json!({ "row": data.row_number(row), "position": data.position(row), "value": x[row], "change": change });
    let segment = |Segment { ends, size, value }| json!({ "first": account.name(ends[0]), "last": account.name(ends[1]), "size": size, "value": value });
    entries(json!({
        "objective": fit.objective,
        "gap": fit.gap,
        "std_errors": fit.std_errors,
        "statistics": statistics,
        "p_values": p_values,
        "intervals": estimates().map(|estimate| estimate.interval).collect::<Option<Vec<_>>>(),
        "intercept_std_error": fit.intercept_std_error,
        "intercept_statistic": intercept.test.map(|test| test.0),
        "intercept_p_value": intercept.test.map(|test| test.1),
        "intercept_interval": intercept.interval,
        "covariance_root": fit.covariance_root.as_ref().map(triangle_json),
        "tests": tests_json(account, fit),
        "on_bounds": bounds::on_bounds_json(account, x),
        "knots": pieces::knots(account, x).map(|knots| Value::from_iter(knots.into_iter().map(knot))),
        "segments": pieces::segments(account, x).map(|segments| Value::from_iter(segments.into_iter().map(segment))),
    }))
}

/// What is said only of a fit that is alone.
pub fn lone_entries(account: &Account, outcome: &Outcome) -> Map<String, Value> {
    let Account { statement, data, .. } = account;
    let Outcome { fit, path, validation, .. } = outcome;
    let delta = delta(statement.loss, fit);
    let (rows, weights): (Vec<_>, Vec<_>) =
        fit.downweighted.iter().map(|&(row, weight)| (data.row_number(row), weight)).unzip();
    let goodness = Goodness::new(account, outcome);
    let deviance = outcome.deviance.as_ref();
    let has_ratios = statement.link().is_some() && data.stored.is_some();
    let ratio_interval = |j: usize| Some(account.inference.estimate(outcome, j).interval?.map(f64::exp));
    let ratio_intervals = || (0..fit.coefficients.len()).map(ratio_interval).collect::<Option<Vec<_>>>();
    entries(json!({
        "delta": delta,
        "diverging": (!fit.diverging.is_empty()).then(|| Value::from_iter(fit.diverging.iter().map(|&j| account.name(j)))),
        "deviance": deviance.map(|deviance| deviance.residual),
        "null_deviance": deviance.map(|deviance| deviance.null),
        "dispersion": deviance.and_then(|deviance| deviance.dispersion),
        "aic": deviance.and_then(|deviance| deviance.aic).or(goodness.as_ref().and_then(|found| found.aic)),
        "ratios": has_ratios.then(|| Value::from_iter(fit.coefficients.iter().map(|x| x.exp()))),
        "ratio_intervals": has_ratios.then(ratio_intervals),
        "tau": if let Some(Loss::Quantile { tau }) = statement.loss { Some(tau) } else { None },
        "downweighted": delta.map(|_| json!({ "rows": rows, "weights": weights })),
        "goodness": goodness.map(|found| json!({
            "r_squared": found.r_squared,
            "adjusted_r_squared": found.adjusted,
            "residual_std_error": found.residual_error,
            "f_statistic": found.f_test.map(|test| test.0),
            "f_p_value": found.f_test.map(|test| test.1),
        })),
        "path": (!path.is_empty()).then(|| path_json(path)),
        "cv": validation.as_ref().map(|found| json!({
            "folds": found.scores.len(),
            "mean": found.mean,
            "std_error": found.standard_error,
            "best_lambda": path[found.best].lambda,
            "one_se_lambda": path[found.one_standard_error].lambda,
            "auc": outcome.held_out_auc,
        })),
    }))
}

fn bootstrap_json(Account { statement, data, findings, .. }: &Account) -> Option<Value> {
    let (asked, each) =
        (statement.draws()?, findings.outcomes.iter().filter_map(|outcome| outcome.bootstrap.as_ref()));
    Some(json!({
        "status": worst(each.clone().map(|bootstrap| bootstrap.status)).to_string(),
        "draws": each.map(|bootstrap| bootstrap.draws).min(),
        "requested": asked.count,
        "seed": asked.seed,
        "level": LEVEL,
        "clusters": data.cluster_count(),
    }))
}

/// What is said of the whole call. The objective of several quantiles is their sum, and the gap their largest.
pub fn call_entries(account: &Account) -> Map<String, Value> {
    let (Account { statement, data, findings, notes, .. }, inference) = (account, &account.inference);
    let (fits, first) = (findings.outcomes.iter().map(|outcome| &outcome.fit), &findings.outcomes[0].fit);
    let bases =
        data.effects.iter().filter_map(|effect| Some((effect.name.clone(), effect.base.clone()?.into())));
    let weight_kind = match statement.weight_kind() {
        _ if data.has_trials => "trials",
        WeightKind::Frequency => "frequency",
        WeightKind::Precision => "precision",
        WeightKind::Sampling => "sampling",
    };
    entries(json!({
        "command": statement.command,
        "bases": Some(Map::from_iter(bases)).filter(|bases| !bases.is_empty()),
        "aliased": (!first.aliased.is_empty()).then(|| Value::from_iter(first.aliased.iter().map(|&j| account.name(j)))),
        "weight_kind": data.weights.as_ref().map(|_| weight_kind),
        "target": data.target,
        "rows": data.b.len(),
        "loss": statement.loss.map(loss_name),
        "lambda": first.lambda,
        "fusion": if let Model::FusedLasso { fusion, .. } = statement.model { Some(fusion) } else { None },
        "ridge": Some(statement.ridge()).filter(|&ridge| ridge > 0.0),
        "bounds": bounds::interval_json(account),
        "objective": fits.clone().map(|fit| fit.objective).sum::<f64>(),
        "gap": fits.clone().map(|fit| fit.gap).reduce(f64::max),
        "scale": first.scale,
        "std_errors": null,
        "inference": fits.clone().any(|fit| fit.std_errors.is_some()).then(|| json!({
            "covariance": inference.covariance,
            "statistic": inference.letter(),
            "degrees_of_freedom": inference.degrees,
            "level": LEVEL,
        })),
        "bootstrap": bootstrap_json(account),
        "rank": first.rank,
        "notes": notes,
        "backend": if findings.device.is_some() { "gpu" } else { "cpu" },
        "device": findings.device.as_deref().unwrap_or("cpu"),
        "iterations": findings.iterations,
        "seconds": findings.seconds,
        "work": work_json(&findings.work),
        "stages": Value::from_iter(named_stages(&findings.stages)),
        "plan": findings.plan,
    }))
}

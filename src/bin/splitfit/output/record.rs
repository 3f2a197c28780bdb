//! The JSON object that --json prints and --save writes. docs/results.md describes its keys.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use splitfit::{Fit, Loss, Stages, Status, Work};

use super::account::Account;
use super::bounds;
use super::goodness::Goodness;
use super::outcome::{LEVEL, Outcome, delta, deviance, loss_name, nonzeros, worst};
use super::pieces::{self, Knot, Segment};
use crate::args::Model;
use crate::failure::{Failure, Result, refuse};
use crate::input::dataset::Dataset;
use crate::input::decoding::plain_text;
use crate::input::outcomes::Link;
use crate::input::schema::Column;
use crate::input::source::Source;
use crate::input::statement::Statement;

/// A model with a link has the second, so that a reader that knows of no links refuses it.
const FORMAT: u64 = 1;
const LINKED_FORMAT: u64 = 2;
/// That of several targets, with or without a link.
const TARGETS_FORMAT: u64 = 3;
/// A path's coefficients are left out beyond this many numbers.
const PATH_ENTRIES: usize = 4_000_000;

/// The fields are what `predict` needs; the rest is kept as it is.
#[derive(Serialize, Deserialize)]
pub struct Record {
    format: u64,
    pub status: String,
    /// Null for several quantiles, so that a reader that does not know `fits` fails.
    coefficients: Option<Vec<f64>>,
    pub features: Vec<String>,
    intercept: Option<f64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    fits: Vec<Quantile>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    targets: Vec<TargetFit>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub columns: Option<Vec<Column>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_index: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trend: Option<Trend>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub link: Option<Link>,
    /// The labels of class 0 and class 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub classes: Option<[String; 2]>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<Offset>,
    /// The marks that `--missing` gave.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<String>,
    #[serde(flatten)]
    account: Map<String, Value>,
}

#[derive(Serialize, Deserialize)]
pub struct Offset {
    /// `None` if it came from a file of its own.
    pub column: Option<Column>,
}

/// One of several quantiles.
#[derive(Serialize, Deserialize)]
pub struct Quantile {
    pub tau: f64,
    coefficients: Vec<f64>,
    intercept: f64,
    #[serde(flatten)]
    account: Map<String, Value>,
}

/// One of several targets. A number is null where the target has none.
#[derive(Serialize, Deserialize)]
pub struct TargetFit {
    pub target: String,
    pub status: String,
    pub coefficients: Option<Vec<f64>>,
    pub intercept: Option<f64>,
    pub objective: Option<f64>,
    pub gap: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lambda: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scale: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Trend {
    pub order: usize,
    /// One for each coefficient.
    pub positions: Vec<f64>,
}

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

/// What is said of a fit, whether it is alone or one of several quantiles.
fn fit_entries(account: &Account, outcome: &Outcome) -> Map<String, Value> {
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
        "on_bounds": bounds::on_bounds_json(account, x),
        "knots": pieces::knots(account, x).map(|knots| Value::from_iter(knots.into_iter().map(knot))),
        "segments": pieces::segments(account, x).map(|segments| Value::from_iter(segments.into_iter().map(segment))),
    }))
}

/// What is said only of a fit that is alone.
fn lone_entries(account: &Account, outcome: &Outcome) -> Map<String, Value> {
    let Account { statement, data, .. } = account;
    let Outcome { fit, path, validation, .. } = outcome;
    let delta = delta(statement.loss, fit);
    let (rows, weights): (Vec<_>, Vec<_>) =
        fit.downweighted.iter().map(|&(row, weight)| (data.row_number(row), weight)).unzip();
    entries(json!({
        "delta": delta,
        "diverging": (!fit.diverging.is_empty()).then(|| Value::from_iter(fit.diverging.iter().map(|&j| account.name(j)))),
        "deviance": deviance(statement, fit),
        "tau": if let Some(Loss::Quantile { tau }) = statement.loss { Some(tau) } else { None },
        "downweighted": delta.map(|_| json!({ "rows": rows, "weights": weights })),
        "goodness": Goodness::new(account, outcome).map(|found| json!({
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
fn call_entries(account: &Account) -> Map<String, Value> {
    let (Account { statement, data, findings, notes, .. }, inference) = (account, &account.inference);
    let (fits, first) = (findings.outcomes.iter().map(|outcome| &outcome.fit), &findings.outcomes[0].fit);
    entries(json!({
        "command": statement.command,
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

impl Quantile {
    fn new(whole: &Account, tau: f64, outcome: &Outcome) -> Self {
        let mut account = fit_entries(whole, outcome);
        account.insert("status".into(), outcome.status().to_string().into());
        Quantile {
            tau,
            coefficients: outcome.fit.coefficients.clone(),
            intercept: outcome.fit.intercept,
            account,
        }
    }
}

impl Record {
    /// With no model yet.
    pub fn of_data(
        statement: &Statement,
        data: &Dataset,
        features: Vec<String>,
        status: Status,
        account: Map<String, Value>,
    ) -> Self {
        let positions = || (0..data.b.len()).map(|row| data.position(row)).collect();
        Record {
            format: if statement.link().is_some() { LINKED_FORMAT } else { FORMAT },
            link: statement.link(),
            classes: data.classes.clone(),
            offset: data.offset.as_ref().map(|_| Offset { column: data.offset_column.clone() }),
            status: status.to_string(),
            coefficients: None,
            features,
            intercept: None,
            fits: Vec::new(),
            targets: Vec::new(),
            columns: data.columns.clone(),
            first_index: data.first_index,
            missing: statement.common.format.missing.clone(),
            trend: if let Model::Trend { order, .. } = *statement.model {
                Some(Trend { order, positions: positions() })
            } else {
                None
            },
            account,
        }
    }

    pub fn with_model(self, coefficients: &[f64], intercept: f64) -> Self {
        Record { coefficients: Some(coefficients.to_vec()), intercept: Some(intercept), ..self }
    }

    pub fn with_targets(self, targets: Vec<TargetFit>) -> Self {
        Record { format: TARGETS_FORMAT, targets, ..self }
    }

    pub fn new(whole: &Account) -> Self {
        let Account { statement, data, findings, names, .. } = whole;
        let mut record =
            Record::of_data(statement, data, names.clone(), findings.status, call_entries(whole));
        if let [only] = &findings.outcomes[..] {
            record.account.extend(fit_entries(whole, only).into_iter().chain(lone_entries(whole, only)));
            return record.with_model(&only.fit.coefficients, only.fit.intercept);
        }
        let quantiles = statement.taus.iter().zip(&findings.outcomes);
        Record {
            fits: quantiles.map(|(&tau, outcome)| Quantile::new(whole, tau, outcome)).collect(),
            ..record
        }
    }

    /// The coefficients and the intercept: of the one fit, or of each quantile or target. An opened record has at least one.
    pub fn models(&self) -> Vec<(&[f64], f64)> {
        let lone = self.coefficients.as_deref().zip(self.intercept).filter(|_| self.fits.is_empty());
        let of_quantiles = self.fits.iter().map(|fit| (&fit.coefficients[..], fit.intercept));
        let of_targets = self
            .targets
            .iter()
            .map(|fit| (fit.coefficients.as_deref().unwrap_or_default(), fit.intercept.unwrap_or(f64::NAN)));
        lone.into_iter().chain(of_quantiles).chain(of_targets).collect()
    }

    /// What tells one of its models from the others, if there are several.
    pub fn label(&self, model: usize) -> Option<String> {
        let of_target = self.targets.get(model).map(|fit| fit.target.clone());
        of_target.or(self.fits.get(model).map(|fit| fit.tau.to_string()))
    }

    pub fn open(path: &Path) -> Result<Self> {
        let read = || {
            let invalid = |error: serde_json::Error| {
                Failure::Input(format!("this is not a saved model, or it is truncated: {error}"))
            };
            let value: Value =
                serde_json::from_reader(std::io::BufReader::new(plain_text(&Source::open(path)?)?))
                    .map_err(invalid)?;
            match value.get("format").and_then(Value::as_u64) {
                Some(FORMAT..=TARGETS_FORMAT) => {}
                Some(newer @ 1..) => refuse!(
                    "the model has format {newer}, which is newer than this splitfit's format {TARGETS_FORMAT}; upgrade splitfit"
                ),
                _ => refuse!("this is not a saved model: it has no valid \"format\""),
            }
            let mut record: Record = serde_json::from_value(value).map_err(invalid)?;
            if (record.format == TARGETS_FORMAT) == record.targets.is_empty() {
                refuse!("the model is damaged: format {TARGETS_FORMAT}, and no other, has \"targets\"");
            }
            if (record.format != TARGETS_FORMAT && (record.format == LINKED_FORMAT) != record.link.is_some())
                || (record.link.is_none() && record.offset.is_some())
            {
                refuse!(
                    "the model is damaged: format {LINKED_FORMAT} has a \"link\", and format {FORMAT} has none"
                );
            }
            let expected = match (&record.trend, &record.columns) {
                (Some(trend), _) => trend.positions.len(),
                (_, Some(columns)) => columns.iter().map(|column| column.features().len()).sum(),
                _ => record.features.len(),
            };
            for fit in record.targets.iter_mut().filter(|fit| fit.intercept.is_none()) {
                fit.coefficients = Some(vec![f64::NAN; expected]);
            }
            let counts: Vec<usize> = record.models().iter().map(|(x, _)| x.len()).collect();
            if counts.is_empty() {
                refuse!("the model is damaged: it lacks its coefficients or its intercept");
            }
            if let Some(count) = counts.iter().find(|&&count| count != expected || count == 0) {
                refuse!("the model is damaged: it has {count} coefficients for {expected} features");
            }
            Ok(record)
        };
        read().map_err(|failure| failure.about(path))
    }
}

//! The JSON object that --json prints and --save writes. docs/files.md describes its keys.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use splitfit::{Fit, Loss, Stages, Work};

use super::outcome::{Outcome, delta, loss_name, nonzeros};
use crate::args::Model;
use crate::failure::{Failure, Result, refuse};
use crate::input::columns::Column;
use crate::input::dataset::Dataset;
use crate::input::source::Source;
use crate::input::statement::Statement;
use crate::input::text::plain_text;

const FORMAT: u64 = 1;
/// A path's coefficients are left out beyond this many numbers.
const PATH_ENTRIES: usize = 1_000_000;

/// The fields are what `predict` needs; the rest is kept as it is.
#[derive(Serialize, Deserialize)]
pub struct Record {
    format: u64,
    pub status: String,
    pub coefficients: Vec<f64>,
    pub features: Vec<String>,
    pub intercept: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub columns: Option<Vec<Column>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_index: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trend: Option<Trend>,
    #[serde(flatten)]
    account: serde_json::Map<String, Value>,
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

fn work_json(work: &Work) -> Value {
    json!({
        "device_iterations": work.device_iterations,
        "dispatches": work.dispatches,
        "readbacks": work.readbacks,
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

impl Record {
    pub fn new(statement: &Statement, data: &Dataset, outcome: &Outcome) -> Self {
        let Outcome { fit, path, validation, .. } = outcome;
        let delta = delta(statement.loss, fit);
        let downweighted = || {
            fit.downweighted
                .iter()
                .map(|&(row, weight)| (data.row_number(row), weight))
                .unzip::<_, _, Vec<_>, Vec<_>>()
        };
        let Value::Object(mut account) = json!({
            "command": statement.command,
            "target": data.target,
            "rows": data.b.len(),
            "loss": statement.loss.map(loss_name),
            "delta": delta,
            "tau": if let Some(Loss::Quantile { tau }) = statement.loss { Some(tau) } else { None },
            "lambda": fit.lambda,
            "fusion": if let Model::FusedLasso { fusion, .. } = statement.model { Some(fusion) } else { None },
            "ridge": Some(statement.ridge()).filter(|&ridge| ridge > 0.0),
            "objective": fit.objective,
            "gap": fit.gap,
            "scale": fit.scale,
            "std_errors": fit.std_errors,
            "intercept_std_error": fit.intercept_std_error,
            "downweighted": delta.map(|_| downweighted()).map(|(rows, weights)| json!({ "rows": rows, "weights": weights })),
            "rank": fit.rank,
            "notes": fit.notes,
            "backend": if fit.device.is_some() { "gpu" } else { "cpu" },
            "device": fit.device.as_deref().unwrap_or("cpu"),
            "iterations": fit.iterations,
            "seconds": fit.seconds,
            "work": work_json(&fit.work),
            "stages": Value::from_iter(named_stages(&fit.stages)),
            "plan": fit.plan,
            "path": (!path.is_empty()).then(|| path_json(path)),
            "cv": validation.as_ref().map(|found| json!({
                "folds": found.scores.len(),
                "mean": found.mean,
                "std_error": found.standard_error,
                "best_lambda": path[found.best].lambda,
                "one_se_lambda": path[found.one_standard_error].lambda,
            })),
        }) else {
            unreachable!("the literal is an object")
        };
        // The keys of the contract are always there, if only as null.
        account.retain(|key, value| {
            !value.is_null() || ["scale", "std_errors", "gap", "objective"].contains(&key.as_str())
        });
        let positions = || (0..data.b.len()).map(|row| data.position(row)).collect();
        Record {
            format: FORMAT,
            status: fit.status.to_string(),
            coefficients: fit.coefficients.clone(),
            features: data.feature_names(fit.coefficients.len()),
            intercept: fit.intercept,
            columns: data.columns.clone(),
            first_index: data.first_index,
            trend: if let Model::Trend { order, .. } = *statement.model {
                Some(Trend { order, positions: positions() })
            } else {
                None
            },
            account,
        }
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
                Some(FORMAT) => {}
                Some(newer @ 2..) => refuse!(
                    "the model has format {newer}, which is newer than this splitfit's format {FORMAT}; upgrade splitfit"
                ),
                _ => refuse!("this is not a saved model: it has no valid \"format\""),
            }
            let record: Record = serde_json::from_value(value).map_err(invalid)?;
            let expected = match (&record.trend, &record.columns) {
                (Some(trend), _) => trend.positions.len(),
                (_, Some(columns)) => columns.iter().map(|column| column.features().len()).sum(),
                _ => record.features.len(),
            };
            if expected != record.coefficients.len() || expected == 0 {
                refuse!(
                    "the model is damaged: it has {} coefficients for {expected} features",
                    record.coefficients.len()
                );
            }
            Ok(record)
        };
        read().map_err(|failure| failure.about(path))
    }
}

//! The JSON object that --json prints and --save writes. docs/results.md describes its keys.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use splitfit::Status;

use super::account::Account;
use super::outcome::Outcome;
use super::particulars::{call_entries, fit_entries, lone_entries};
use crate::args::Model;
use crate::failure::{Failure, Result, refuse};
use crate::formula::Design;
use crate::input::dataset::Dataset;
use crate::input::decoding::plain_text;
use crate::input::outcomes::Link;
use crate::input::schema::{self, Column, Offset};
use crate::input::source::Source;
use crate::input::statement::Statement;

/// The newest that this release reads.
const FORMAT: u64 = 4;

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
    /// As it was written, and as it is applied to the `columns`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    formula: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub design: Option<Design>,
    /// The marks that `--missing` gave.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<String>,
    #[serde(flatten)]
    account: Map<String, Value>,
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
    /// The oldest format whose readers would not misread it.
    fn least_format(&self) -> u64 {
        let has_exposure = self.offset.as_ref().is_some_and(|offset| offset.is_exposure);
        if self.design.is_some() || has_exposure {
            4
        } else if !self.targets.is_empty() {
            3
        } else if self.link.is_some() {
            2
        } else {
            1
        }
    }

    fn with_format(self) -> Self {
        Record { format: self.least_format(), ..self }
    }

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
            format: FORMAT,
            formula: statement.request().formula().map(|formula| formula.text.clone()),
            design: data.design.clone(),
            link: statement.link(),
            classes: data.classes.clone(),
            offset: data.offset_source.clone(),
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
        .with_format()
    }

    pub fn with_model(self, coefficients: &[f64], intercept: f64) -> Self {
        Record { coefficients: Some(coefficients.to_vec()), intercept: Some(intercept), ..self }
    }

    pub fn with_targets(self, targets: Vec<TargetFit>) -> Self {
        Record { targets, ..self }.with_format()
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

    /// One of the particulars of a model, or else of the whole call.
    pub fn particular(&self, model: usize, key: &str) -> &Value {
        let own = self.fits.get(model).and_then(|fit| fit.account.get(key));
        own.or(self.account.get(key)).unwrap_or(&Value::Null)
    }

    /// The number of coefficients that each of its models must have.
    fn width(&self) -> Result<usize> {
        match (&self.trend, &self.columns, &self.design) {
            (Some(trend), _, None) => Ok(trend.positions.len()),
            (None, Some(columns), None) => schema::plain_design(columns).width(&schema::levels(columns)),
            (None, None, None) => Ok(self.features.len()),
            (None, Some(columns), Some(design)) if design.is_sound(&schema::levels(columns)) => {
                design.width(&schema::levels(columns))
            }
            _ => refuse!("the model is damaged: its \"design\" does not fit its \"columns\""),
        }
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
                Some(1..=FORMAT) => {}
                Some(newer @ 1..) => refuse!(
                    "the model has format {newer}, which is newer than this splitfit's format {FORMAT}; upgrade splitfit"
                ),
                _ => refuse!("this is not a saved model: it has no valid \"format\""),
            }
            let mut record: Record = serde_json::from_value(value).map_err(invalid)?;
            if record.format != record.least_format() || (record.link.is_none() && record.offset.is_some()) {
                refuse!(
                    "the model is damaged: a \"link\" goes with format 2, \"targets\" with 3, and a \"design\" or an exposure with 4"
                );
            }
            let expected = record.width()?;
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

//! The summary, the record and the fitted values of several targets.

use serde_json::{Value, json};
use splitfit::{Fits, Status};

use super::blocks::Block;
use super::outcome::loss_name;
use super::particulars::{entries, named_stages, work_json};
use super::record::{Record, TargetFit};
use super::summary::{model_name, place};
use crate::console::{number, rough};
use crate::failure::Result;
use crate::input::dataset::Dataset;
use crate::input::statement::Statement;

/// The summary has a line for so many targets; and if there are no more than the second, the first so many of their coefficients.
const LISTED: usize = 12;
const ABREAST: usize = 6;
const COEFFICIENTS: usize = 25;

pub struct Account<'a> {
    pub statement: &'a Statement<'a>,
    pub data: &'a Dataset,
    pub fits: &'a Fits,
    /// What was said while the files were read, and then the fits' own notes.
    pub notes: Vec<String>,
}

impl Account<'_> {
    fn count(&self) -> usize {
        self.fits.statuses.len()
    }

    /// That of its column; or else its number from 0, as the notes have it.
    fn name(&self, target: usize) -> String {
        let names = self.data.responses.as_ref().and_then(|responses| responses.names.as_ref());
        let own = names.map(|names| names[target].clone()).or(self.data.target.clone());
        own.unwrap_or_else(|| target.to_string())
    }

    fn features(&self) -> Vec<String> {
        self.data.feature_names(self.fits.coefficients.nrows())
    }

    /// Each target's coefficients and intercept.
    pub fn models(&self) -> Vec<(&[f64], f64)> {
        let coefficients = self.fits.coefficients.as_slice().chunks(self.fits.coefficients.nrows());
        coefficients.zip(self.fits.intercepts.iter().copied()).collect()
    }

    /// A named column for each target.
    pub fn fitted(&self) -> Result<Vec<(String, Vec<f64>)>> {
        let a = self.data.stored.as_ref().map(|stored| stored.matrix()).transpose()?;
        let mut columns = Vec::new();
        for (target, (x, intercept)) in self.models().into_iter().enumerate() {
            let products = a.as_ref().map_or(Ok(x.to_vec()), |a| a.multiply(x))?;
            let mut values = Vec::from_iter(products.iter().map(|value| value + intercept));
            if let Some(link) = self.statement.link() {
                link.to_means(&mut values, self.data.offset.as_deref());
            }
            columns.push((format!("fitted_{}", self.name(target)), values));
        }
        Ok(columns)
    }

    /// The objective is the sum of the targets', and the gap their largest. A lone target's model is an ordinary one.
    pub fn record(&self) -> Record {
        let Account { statement, data, fits, notes } = self;
        let known = |values: &[f64]| Vec::from_iter(values.iter().copied().filter(|value| !value.is_nan()));
        let of_target =
            |values: &Option<Vec<f64>>, target: usize| values.as_ref().map(|values| values[target]);
        let of_lone = |values: &Option<Vec<f64>>| of_target(values, 0).filter(|_| self.count() == 1);
        let account = entries(json!({
            "command": statement.command,
            "target": data.target,
            "rows": data.b.len(),
            "loss": statement.loss.map(loss_name),
            "lambda": of_lone(&fits.lambdas),
            "ridge": Some(statement.ridge()).filter(|&ridge| ridge > 0.0),
            "sum_to_one": statement.common.sum_to_one.then_some(true),
            "objective": known(&fits.objectives).iter().sum::<f64>(),
            "gap": known(&fits.gaps).into_iter().reduce(f64::max),
            "scale": of_lone(&fits.scales),
            "std_errors": null,
            "notes": notes,
            "backend": if fits.device.is_some() { "gpu" } else { "cpu" },
            "device": fits.device.as_deref().unwrap_or("cpu"),
            "iterations": fits.iterations.iter().sum::<usize>(),
            "seconds": fits.seconds,
            "work": work_json(&fits.work),
            "stages": Value::from_iter(named_stages(&fits.stages)),
            "plan": fits.plan,
        }));
        let record = Record::of_data(statement, data, self.features(), fits.status, account);
        let models = self.models();
        if let [(coefficients, intercept)] = models[..] {
            return record.with_model(coefficients, intercept);
        }
        let fit = |(target, (coefficients, intercept)): (usize, (&[f64], f64))| TargetFit {
            target: self.name(target),
            status: fits.statuses[target].to_string(),
            coefficients: (!intercept.is_nan()).then(|| coefficients.to_vec()),
            intercept: Some(intercept),
            objective: Some(fits.objectives[target]),
            gap: Some(fits.gaps[target]),
            lambda: of_target(&fits.lambdas, target),
            scale: of_target(&fits.scales, target),
        };
        record.with_targets(models.into_iter().enumerate().map(fit).collect())
    }

    fn coefficient_table(&self) -> Vec<Block> {
        let fits = self.fits;
        let names = Vec::from_iter((0..self.count()).map(|target| self.name(target)));
        let row = |name: &str, values: &mut dyn Iterator<Item = &f64>| {
            [name.into()].into_iter().chain(values.copied().map(number)).collect()
        };
        let mut rows = Vec::new();
        if self.statement.intercept {
            rows.push(row("(intercept)", &mut fits.intercepts.iter()));
        }
        let features = self.features();
        for (j, feature) in features.iter().enumerate().take(COEFFICIENTS) {
            rows.push(row(feature, &mut fits.coefficients.row(j).iter()));
        }
        let mut blocks = vec![Block::table([""].into_iter().chain(names.iter().map(String::as_str)), rows)];
        if features.len() > COEFFICIENTS {
            blocks.push(Block::Remark(format!(
                "These are the first {COEFFICIENTS}; --coefficients writes them all."
            )));
        }
        blocks
    }

    /// Those without a certificate come first.
    fn target_table(&self) -> Vec<Block> {
        let fits = self.fits;
        let mut shown: Vec<usize> = (0..self.count()).collect();
        shown.sort_by_key(|&target| fits.statuses[target] == Status::Optimal);
        let optional = [("lambda", &fits.lambdas), ("scale", &fits.scales)];
        let optional = || optional.iter().filter_map(|(head, values)| Some((*head, values.as_ref()?)));
        let heads = ["target", "status", "objective", "gap", "nonzero"]
            .into_iter()
            .chain(optional().map(|(head, _)| head));
        let row = |&target: &usize| {
            let nonzeros = fits.coefficients.column(target).iter().filter(|x| x.abs() > 0.0).count();
            let status = fits.statuses[target].to_string();
            let own = [
                self.name(target),
                status,
                number(fits.objectives[target]),
                rough(fits.gaps[target]),
                nonzeros.to_string(),
            ];
            own.into_iter().chain(optional().map(|(_, values)| number(values[target]))).collect()
        };
        let mut blocks = vec![Block::table(heads, shown.iter().take(LISTED).map(row))];
        if self.count() > ABREAST {
            let lead = if self.count() > LISTED {
                format!("These are {LISTED} of the {} targets. ", self.count())
            } else {
                String::new()
            };
            blocks.push(Block::Remark(format!("{lead}--coefficients or --json gives every coefficient.")));
        }
        blocks
    }

    pub fn blocks(&self) -> Vec<Block> {
        let fits = self.fits;
        let count = self.count();
        let targets = match &self.data.target {
            _ if count > 1 => format!("{count} targets"),
            Some(name) => name.clone(),
            None => "one target".into(),
        };
        let title = format!("{} for {targets}: {} rows", model_name(self.statement.model), self.data.b.len());
        let verdict = match fits.statuses.iter().filter(|&&status| status != Status::Optimal).count() {
            0 => "optimal: each fit is certified to within its relative gap".into(),
            short => format!("not certified for {short} of the {count} targets"),
        };
        let time = format!("{} s on {}", rough(fits.seconds), place(fits.device.as_deref()));
        let mut blocks = vec![Block::Title(title)];
        if count <= ABREAST {
            blocks.extend(self.coefficient_table());
        }
        blocks.extend(self.target_table());
        blocks.push(Block::Facts(vec![("status", verdict), ("time", time)]));
        blocks
    }
}

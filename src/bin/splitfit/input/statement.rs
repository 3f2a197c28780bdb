//! From a command's options to the problem that it states.

use std::collections::HashMap;
use std::time::Duration;

use splitfit::{Loss, Problem, Scale, Settings, XUpdate};

use super::dataset::{Dataset, Request};
use super::matrix::Stored;
use super::side;
use crate::args::{
    Common, Features, Huber, LossName, Method, Model, Penalised, ScaleName, UpdateName, Weights,
};
use crate::failure::{Result, refuse};

/// What the fitting commands have in common, whichever of them it is.
pub struct Statement<'m> {
    pub model: &'m Model,
    pub command: &'static str,
    pub common: &'m Common,
    pub penalised: Option<&'m Penalised>,
    /// `None` for basis pursuit.
    pub loss: Option<Loss>,
    pub intercept: bool,
    features: Option<&'m Features>,
    weights: Option<&'m Weights>,
}

fn huber_loss(huber: &Huber) -> Loss {
    let scale = if huber.scale == Some(ScaleName::Joint) { Scale::Joint } else { Scale::Mad };
    huber.delta.map_or(Loss::ScaledHuber { scale, k: huber.k.unwrap_or(Loss::HUBER_K) }, |delta| {
        Loss::Huber { delta }
    })
}

fn chosen_loss(Penalised { loss, huber, tau, .. }: &Penalised) -> Result<Loss> {
    let given =
        [("--delta", huber.delta.is_some()), ("--scale", huber.scale.is_some()), ("--k", huber.k.is_some())];
    if let Some((option, _)) = given.iter().find(|(_, given)| *given && *loss != LossName::Huber) {
        refuse!("{option} applies only with --loss huber");
    }
    Ok(match loss {
        LossName::Quantile => Loss::Quantile { tau: tau.unwrap_or(0.5) },
        _ if tau.is_some() => refuse!("--tau applies only with --loss quantile"),
        LossName::Squared => Loss::Squared,
        LossName::Absolute => Loss::Absolute,
        LossName::Huber => huber_loss(huber),
    })
}

impl<'m> Statement<'m> {
    pub fn new(model: &'m Model) -> Result<Self> {
        let (command, regression, penalised, loss) = match model {
            Model::Huber { huber, regression } => ("huber", regression, None, huber_loss(huber)),
            Model::Lad(regression) => ("lad", regression, None, Loss::Absolute),
            Model::LeastSquares(regression) => ("least-squares", regression, None, Loss::Squared),
            Model::Quantile { tau, regression } => {
                ("quantile", regression, None, Loss::Quantile { tau: *tau })
            }
            Model::Lasso { penalised, regression, .. } => {
                ("lasso", regression, Some(penalised), chosen_loss(penalised)?)
            }
            Model::Fusion { penalised, regression } => {
                ("fusion", regression, Some(penalised), chosen_loss(penalised)?)
            }
            Model::FusedLasso { penalised, regression, .. } => {
                ("fused-lasso", regression, Some(penalised), chosen_loss(penalised)?)
            }
            Model::GeneralizedLasso { penalised, regression, .. } => {
                ("generalized-lasso", regression, Some(penalised), chosen_loss(penalised)?)
            }
            Model::Trend { penalised, weights, common, .. } => {
                let (loss, penalised, weights) =
                    (Some(chosen_loss(penalised)?), Some(penalised), Some(weights));
                return Ok(Statement {
                    model,
                    command: "trend",
                    common,
                    penalised,
                    loss,
                    intercept: false,
                    features: None,
                    weights,
                });
            }
            Model::BasisPursuit { features, common, .. } => {
                let (command, features) = ("basis-pursuit", Some(features));
                return Ok(Statement {
                    model,
                    command,
                    common,
                    penalised: None,
                    loss: None,
                    intercept: false,
                    features,
                    weights: None,
                });
            }
        };
        let (features, weights) = (Some(&regression.features), Some(&regression.weights));
        Ok(Statement {
            model,
            command,
            common: &regression.common,
            penalised,
            loss: Some(loss),
            intercept: !regression.no_intercept,
            features,
            weights,
        })
    }

    pub fn request(&self) -> Request<'m> {
        let position =
            if let Model::Trend { position, .. } = self.model { position.as_deref() } else { None };
        Request {
            common: self.common,
            features: self.features,
            weights: self.weights.and_then(|weights| weights.column.as_deref()),
            position,
        }
    }

    /// The matrix F, if the command names a file for it.
    pub fn operator(&self) -> Result<Option<Stored>> {
        let Model::GeneralizedLasso { operator, .. } = self.model else { return Ok(None) };
        side::matrix(operator, &self.common.format).map(Some)
    }

    pub fn problem<'a>(&self, data: &'a Dataset, operator: Option<&'a Stored>) -> Result<Problem<'a>> {
        let (b, lambda) = (&data.b, self.penalised.and_then(|penalised| penalised.lambda).unwrap_or(1.0));
        let a = data.stored.as_ref().map(Stored::matrix).transpose()?;
        let mut problem = match (self.model, a, operator) {
            (Model::Trend { order, .. }, _, _) => {
                Problem::trend(b, data.positions.as_deref(), *order, lambda)?
            }
            (Model::BasisPursuit { sigma, .. }, Some(a), _) => {
                Problem::basis_pursuit(a, b)?.with_sigma(*sigma)?
            }
            (Model::Fusion { .. }, Some(a), _) => Problem::fusion(a, b, lambda)?,
            (Model::FusedLasso { fusion, .. }, Some(a), _) => Problem::fused_lasso(a, b, lambda, *fusion)?,
            (_, Some(a), Some(f)) => Problem::generalized_lasso(a, b, f.matrix()?, lambda)?,
            (Model::Lasso { penalty_weights, groups, nonnegative, .. }, Some(a), _) => {
                let words = |path| side::words(path, &self.common.format, a.columns());
                let mut problem = Problem::lasso(&a, b, lambda)?.with_nonnegative(*nonnegative)?;
                if let Some(path) = penalty_weights {
                    problem = problem.with_penalty_weights(
                        factors(&words(path)?).map_err(|failure| failure.about(path))?,
                    )?;
                }
                if let Some(path) = groups { problem.with_groups(&numbered(&words(path)?))? } else { problem }
            }
            (_, Some(a), _) => Problem::least_squares(a, b)?,
            (_, None, _) => unreachable!("only a trend is loaded without features"),
        };
        if let Some(loss) = self.loss {
            problem = problem.with_loss(loss)?;
        }
        if let Some(weights) = &data.weights {
            problem = problem.with_weights(weights)?;
        }
        let standardize = self.features.is_some_and(|features| features.standardize);
        Ok(problem.with_ridge(self.ridge())?.with_standardize(standardize)?.with_intercept(self.intercept)?)
    }

    pub fn ridge(&self) -> f64 {
        self.weights.map_or(0.0, |weights| weights.ridge)
    }
}

fn factors(words: &[String]) -> Result<Vec<f64>> {
    let parse = |(k, word): (usize, &String)| match word.parse() {
        Ok(factor) => Ok(factor),
        Err(_) => refuse!("penalty weight {} is \"{word}\", which is not a number", k + 1),
    };
    words.iter().enumerate().map(parse).collect()
}

/// A number for each distinct label. Labels that are numbers are compared by value.
fn numbered(labels: &[String]) -> Vec<usize> {
    let mut numbers = HashMap::new();
    let number = |label: &String| {
        let next = numbers.len();
        *numbers.entry(label.parse::<f64>().map_or(label.clone(), |value| value.to_string())).or_insert(next)
    };
    labels.iter().map(number).collect()
}

pub fn settings(method: &Method) -> Result<Settings> {
    let mut settings = Settings::default();
    settings.tolerance = method.tol.unwrap_or(settings.tolerance);
    settings.max_iterations = method.max_iter.unwrap_or(settings.max_iterations);
    settings.relaxation = method.relaxation.unwrap_or(settings.relaxation);
    settings.time_limit = match method.time_limit {
        Some(seconds) if seconds.is_nan() || seconds < 0.0 => {
            refuse!("the time limit is {seconds}, but must be at least 0")
        }
        seconds => seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()),
    };
    settings.x_update = match method.x_update {
        UpdateName::Auto => XUpdate::Auto,
        UpdateName::Factor => XUpdate::Factor,
        UpdateName::Cg => XUpdate::ConjugateGradients,
    };
    (settings.rho, settings.polish) = (method.rho, !method.no_polish);
    (settings.max_buffer_bytes, settings.device_memory) = (method.max_buffer_bytes, method.device_memory);
    Ok(settings)
}

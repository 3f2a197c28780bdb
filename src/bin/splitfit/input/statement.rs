//! From a command's options to the problem that it states.

use std::path::Path;
use std::time::Duration;

use splitfit::{Covariance, Draws, Loss, Matrix, Problem, Scale, Settings, XUpdate};

use super::dataset::{Dataset, Request};
use super::keyed;
use super::matrix::Stored;
use super::names::Names;
use super::neighbours::{self, Edges};
use super::outcomes::Link;
use super::side;
use crate::args::{
    Common, Features, Huber, Inference, Interval, LossName, Method, Model, Neighbours, Penalised, Regression,
    ScaleName, Unpenalised, UpdateName, WeightKind, Weights,
};
use crate::failure::{Result, refuse};
use crate::formula::Formula;

/// What the fitting commands have in common, whichever of them it is.
pub struct Statement<'m> {
    pub model: &'m Model,
    pub command: &'static str,
    pub common: &'m Common,
    pub penalised: Option<&'m Penalised>,
    pub inference: Option<&'m Inference>,
    /// `None` for basis pursuit. Of several quantiles, it is the first.
    pub loss: Option<Loss>,
    /// As `--tau` lists them.
    pub taus: &'m [f64],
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

fn chosen_loss(Penalised { loss, huber, tau, offset, .. }: &Penalised) -> Result<Loss> {
    let given =
        [("--delta", huber.delta.is_some()), ("--scale", huber.scale.is_some()), ("--k", huber.k.is_some())];
    if let Some((option, _)) = given.iter().find(|(_, given)| *given && *loss != LossName::Huber) {
        refuse!("{option} applies only with --loss huber");
    }
    if offset.offset.is_some() && !matches!(loss, LossName::Logistic | LossName::Poisson) {
        refuse!("--offset applies only with --loss logistic or --loss poisson");
    }
    Ok(match loss {
        LossName::Quantile => Loss::Quantile { tau: *tau.first().unwrap_or(&0.5) },
        _ if !tau.is_empty() => refuse!("--tau applies only with --loss quantile"),
        LossName::Squared => Loss::Squared,
        LossName::Absolute => Loss::Absolute,
        LossName::Logistic => Loss::Logistic,
        LossName::Poisson => Loss::Poisson,
        LossName::Huber => huber_loss(huber),
    })
}

impl<'m> Statement<'m> {
    pub fn new(model: &'m Model) -> Result<Self> {
        let plain = |command, Unpenalised { regression, inference }: &'m Unpenalised, loss| Statement {
            inference: Some(inference),
            ..Self::of_regression(model, command, regression, loss)
        };
        let with_penalty = |command, penalised: &'m Penalised, regression| -> Result<Self> {
            let statement = Self::of_regression(model, command, regression, chosen_loss(penalised)?);
            Ok(Statement { penalised: Some(penalised), taus: &penalised.tau, ..statement })
        };
        let statement = match model {
            Model::Huber { huber, unpenalised } => plain("huber", unpenalised, huber_loss(huber)),
            Model::Logistic { unpenalised, .. } => plain("logistic", unpenalised, Loss::Logistic),
            Model::Poisson { unpenalised, .. } => plain("poisson", unpenalised, Loss::Poisson),
            Model::Lad(unpenalised) => plain("lad", unpenalised, Loss::Absolute),
            Model::LeastSquares(unpenalised) => plain("least-squares", unpenalised, Loss::Squared),
            Model::Quantile { tau, unpenalised } => {
                Statement { taus: tau, ..plain("quantile", unpenalised, Loss::Quantile { tau: tau[0] }) }
            }
            Model::Lasso { penalised, regression, .. } => with_penalty("lasso", penalised, regression)?,
            Model::Fusion { penalised, regression, .. } => with_penalty("fusion", penalised, regression)?,
            Model::FusedLasso { penalised, regression, .. } => {
                with_penalty("fused-lasso", penalised, regression)?
            }
            Model::GeneralizedLasso { penalised, regression, .. } => {
                with_penalty("generalized-lasso", penalised, regression)?
            }
            Model::Trend { penalised, weights, common, .. } => Statement {
                penalised: Some(penalised),
                loss: Some(chosen_loss(penalised)?),
                taus: &penalised.tau,
                weights: Some(weights),
                ..Self::bare(model, "trend", common)
            },
            Model::BasisPursuit { features, common, .. } => {
                Statement { features: Some(features), ..Self::bare(model, "basis-pursuit", common) }
            }
        };
        statement.check().map(|()| statement)
    }

    fn bare(model: &'m Model, command: &'static str, common: &'m Common) -> Self {
        Statement {
            model,
            command,
            common,
            penalised: None,
            inference: None,
            loss: None,
            taus: &[],
            intercept: false,
            features: None,
            weights: None,
        }
    }

    fn of_regression(
        model: &'m Model,
        command: &'static str,
        regression: &'m Regression,
        loss: Loss,
    ) -> Self {
        Statement {
            loss: Some(loss),
            intercept: !regression.no_intercept
                && regression.features.formula.as_ref().is_none_or(Formula::has_intercept),
            features: Some(&regression.features),
            weights: Some(&regression.weights),
            ..Self::bare(model, command, &regression.common)
        }
    }

    /// Refuses options that cannot go together, before any file is read.
    fn check(&self) -> Result<()> {
        if let Some(k) = (1..self.taus.len()).find(|&k| self.taus[..k].contains(&self.taus[k])) {
            refuse!("--tau lists {} twice", self.taus[k]);
        }
        if self.taus.len() > 1 && self.path().is_some() {
            refuse!(
                "several quantiles need one fixed --lambda; for a path or cross-validation, fit each tau on its own"
            );
        }
        if let (Model::Trend { order, position, .. }, Some(_)) = (self.model, self.neighbours())
            && (*order != 0 || position.is_some())
        {
            refuse!("a trend on a --grid or a --graph needs --order 0, and has no --position");
        }
        if let Some(Interval { low, high }) = self.bounds()
            && low > high
        {
            refuse!("--nonnegative cannot go with --bounds whose HIGH, {high}, is below 0");
        }
        if self.request().is_exposure && self.loss != Some(Loss::Poisson) {
            refuse!("--exposure applies only to a Poisson fit");
        }
        self.inference.map_or(Ok(()), |inference| self.check_inference(inference))
    }

    fn check_inference(&self, inference: &Inference) -> Result<()> {
        let Inference { bootstrap, std_errors, robust, cluster, .. } = inference;
        let asked = [
            ("--std-errors", *std_errors),
            ("--bootstrap", bootstrap.is_some()),
            ("--robust", *robust),
            ("--cluster", cluster.is_some()),
        ];
        if let Some((option, _)) = asked.iter().find(|(_, given)| *given) {
            if self.ridge() > 0.0 {
                refuse!("{option} is not valid under a penalty, so it cannot go with --ridge");
            }
            if self.bounds().is_some() {
                let other = self.common.bounds.option();
                refuse!("{option} is not valid under bounds, so it cannot go with {other}");
            }
        }
        if let Some(count @ 0..2) = bootstrap {
            refuse!("--bootstrap is {count}, but needs at least 2 draws; 200 or more are usual");
        }
        Ok(())
    }

    /// The values that every coefficient is kept to, if any are ruled out.
    pub fn bounds(&self) -> Option<Interval> {
        self.common.bounds.interval()
    }

    /// Whether the objective is the loss alone.
    pub fn is_unpenalised(&self) -> bool {
        self.inference.is_some() && self.ridge() == 0.0
    }

    /// Whether standard errors, tests and degrees of freedom mean anything.
    pub fn allows_inference(&self) -> bool {
        self.is_unpenalised() && self.bounds().is_none()
    }

    /// Whether the coefficients of aliased columns are held at 0, as R does. A matrix keeps the solution of least norm.
    pub fn holds_aliased(&self, data: &Dataset) -> bool {
        self.allows_inference() && data.columns.is_some()
    }

    /// The penalty's options, if they ask for a path of lambdas.
    pub fn path(&self) -> Option<&'m Penalised> {
        self.penalised.filter(|penalised| penalised.lambda.is_none() || penalised.path.is_some())
    }

    /// The options that replace the chain of neighbours, if any is given.
    pub fn neighbours(&self) -> Option<&'m Neighbours> {
        let (Model::Fusion { neighbours, .. }
        | Model::FusedLasso { neighbours, .. }
        | Model::Trend { neighbours, .. }) = self.model
        else {
            return None;
        };
        Some(neighbours).filter(|given| !given.grid.is_empty() || given.graph.is_some())
    }

    pub fn link(&self) -> Option<Link> {
        Link::of(self.loss)
    }

    pub fn request(&self) -> Request<'m> {
        let position =
            if let Model::Trend { position, .. } = self.model { position.as_deref() } else { None };
        let offset = match self.model {
            Model::Logistic { offset, .. } | Model::Poisson { offset, .. } => Some(offset),
            _ => self.penalised.map(|penalised| &penalised.offset),
        };
        let cluster = self.inference.and_then(|inference| inference.cluster.as_deref());
        Request {
            common: self.common,
            link: self.link(),
            intercept: self.intercept,
            offset: offset.and_then(|given| given.offset.as_deref().or(given.exposure.as_deref())),
            is_exposure: offset.is_some_and(|given| given.exposure.is_some()),
            features: self.features,
            weights: self.weights.and_then(|weights| weights.column.as_deref()),
            position,
            cluster: cluster.or(self.penalised.and_then(|penalised| penalised.fold_by.as_deref())),
            grid: self.neighbours().map_or(&[], |neighbours| &neighbours.grid),
        }
    }

    /// Those of `--bootstrap`, as yet without clusters.
    pub fn draws(&self) -> Option<Draws> {
        let Inference { bootstrap, seed, .. } = *self.inference?;
        Some(Draws::new(bootstrap?, seed.unwrap_or(0)))
    }

    /// That of the formula's standard errors.
    pub fn covariance(&self, data: &Dataset) -> Covariance {
        match &data.clusters {
            Some(labels) => Covariance::Clustered(labels[..].into()),
            None if self.is_robust() => Covariance::Robust,
            None => Covariance::Classical,
        }
    }

    pub fn weight_kind(&self) -> WeightKind {
        self.inference.and_then(|inference| inference.weight_kind).unwrap_or(WeightKind::Frequency)
    }

    /// Whether its standard errors allow for unequal variances. Huber's own formula has no place for precision weights.
    pub fn is_robust(&self) -> bool {
        let is_huber = matches!(self.loss, Some(Loss::Huber { .. } | Loss::ScaledHuber { .. }));
        match self.weight_kind() {
            WeightKind::Sampling => true,
            WeightKind::Precision if is_huber => true,
            _ => self.inference.is_some_and(|inference| inference.robust),
        }
    }

    /// How many observations the rows stand for.
    pub fn observations(&self, data: &Dataset) -> f64 {
        if self.weight_kind() == WeightKind::Frequency && !data.has_trials {
            (0..data.b.len()).map(|row| data.weight(row)).sum()
        } else {
            data.counted_rows() as f64
        }
    }

    /// The offset, as a formula would have it.
    pub fn offset_name(&self, data: &Dataset) -> Option<String> {
        let request = self.request();
        let of_option = data.offset_source.as_ref().and_then(|source| {
            let name = source.column.as_ref().map(|column| column.name.as_str()).or(request.offset)?;
            Some(if source.is_exposure { format!("log({name})") } else { name.into() })
        });
        let of_formula =
            data.design.iter().flat_map(|design| &design.offsets).map(|offset| offset.name.clone());
        of_option.into_iter().chain(of_formula).reduce(|first, second| format!("{first} + {second}"))
    }

    /// Every file that the command may read. A column's name counts too, since with a matrix it is a file's.
    pub fn inputs(&self) -> Vec<&'m Path> {
        let Request { common, weights, offset, position, cluster, .. } = self.request();
        let own = match self.model {
            Model::Lasso { penalty_weights, groups, .. } => [penalty_weights.as_ref(), groups.as_ref()],
            Model::GeneralizedLasso { operator, groups, .. } => [Some(operator), groups.as_ref()],
            _ => [self.neighbours().and_then(|neighbours| neighbours.graph.as_ref()), None],
        };
        let files = [Some(&common.data), common.response.as_ref()].into_iter().chain(own).flatten();
        let columns = [weights, offset, position, cluster, common.id.as_deref()].into_iter().flatten();
        files.map(AsRef::as_ref).chain(columns.map(Path::new)).collect()
    }

    /// The pairs of neighbours, if the options replace the chain.
    pub fn edges(&self, data: &Dataset) -> Result<Option<Edges>> {
        let Some(options) = self.neighbours() else { return Ok(None) };
        if data.stored.is_none() && data.positions.is_some() {
            refuse!("a trend on a --grid or a --graph needs a value at every node; a weight of 0 hides one");
        }
        let count = data.coefficients()?;
        neighbours::edges(options, &self.common.format, count, || data.feature_names(count)).map(Some)
    }

    /// The matrix F, if the options give one.
    pub fn operator(&self, data: &Dataset, edges: Option<&Edges>) -> Result<Option<Stored>> {
        let count = data.coefficients()?;
        if let Model::GeneralizedLasso { operator, .. } = self.model {
            let names = data.columns.as_ref().map_or(Vec::new(), |_| data.feature_names(count));
            return side::operator(operator, &self.common.format, &Names::new(data, &names)).map(Some);
        }
        Ok(edges.map(|edges| Matrix::graph(count, edges)).transpose()?.map(Stored::Owned))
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
            (Model::GeneralizedLasso { groups, .. }, Some(a), Some(f)) => {
                let f = f.matrix()?;
                let rows = f.rows();
                let problem = Problem::generalized_lasso(a, b, f, lambda)?;
                match groups {
                    Some(path) => {
                        problem.with_groups(&side::operator_groups(path, &self.common.format, rows)?)?
                    }
                    None => problem,
                }
            }
            (Model::Lasso { penalty_weights, groups, .. }, Some(a), _) => {
                let (format, names) = (&self.common.format, || data.feature_names(a.columns()));
                let mut problem = Problem::lasso(&a, b, lambda)?;
                if let Some(path) = penalty_weights {
                    problem = problem.with_penalty_weights(keyed::factors(path, format, data, &names())?)?;
                }
                if let Some(path) = groups {
                    problem.with_groups(&side::numbered(&keyed::words(path, format, data, &names())?))?
                } else {
                    problem
                }
            }
            (_, Some(a), _) => Problem::least_squares(a, b)?,
            (_, None, _) => unreachable!("only a trend is loaded without features"),
        };
        if let Some(f) = operator.filter(|_| self.neighbours().is_some()) {
            problem = problem.with_neighbours(f.matrix()?)?;
        }
        if let Some(loss) = self.loss {
            problem = problem.with_loss(loss)?;
        }
        if let Some(offset) = &data.offset {
            problem = problem.with_offset(offset)?;
        }
        if let Some(weights) = &data.weights {
            problem = problem.with_weights(weights)?;
        }
        if let Some(Interval { low, high }) = self.common.bounds.given {
            problem = problem.with_bounds(&[low], &[high])?;
        }
        problem = problem.with_nonnegative(self.common.bounds.nonnegative)?;
        let standardize = self.features.is_some_and(|features| features.standardize);
        Ok(problem.with_ridge(self.ridge())?.with_standardize(standardize)?.with_intercept(self.intercept)?)
    }

    pub fn ridge(&self) -> f64 {
        self.weights.map_or(0.0, |weights| weights.ridge)
    }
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

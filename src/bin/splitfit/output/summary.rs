//! The readable account of a fit.

use splitfit::{Fit, Loss, Status};

use super::account::Account;
use super::blocks::Block;
use super::deviance::Deviance;
use super::goodness::Goodness;
use super::inference::p_value;
use super::outcome::{Findings, Outcome, delta, loss_name, worst};
use super::{bounds, quantiles, tables};
use crate::args::{Model, WeightKind};
use crate::console::{listing, number, rough};

pub fn model_name(model: &Model) -> String {
    match model {
        Model::Huber { .. } => "Huber regression".into(),
        Model::Logistic { .. } => "Logistic regression".into(),
        Model::Poisson { .. } => "Poisson regression".into(),
        Model::Lad(_) => "Median regression".into(),
        Model::LeastSquares(_) => "Least squares".into(),
        Model::Quantile { .. } => "Quantile regression".into(),
        Model::Lasso { groups: Some(_), .. } => "Group lasso".into(),
        Model::Lasso { .. } => "Lasso".into(),
        Model::Fusion { .. } => "Variable fusion".into(),
        Model::FusedLasso { .. } => "Fused lasso".into(),
        Model::GeneralizedLasso { groups: Some(_), .. } => "Generalized group lasso".into(),
        Model::GeneralizedLasso { .. } => "Generalized lasso".into(),
        Model::Trend { order, .. } => format!("Trend filter of order {order}"),
        Model::BasisPursuit { .. } => "Basis pursuit".into(),
    }
}

pub fn title(Account { statement, data, names, .. }: &Account) -> String {
    let name = model_name(statement.model);
    let target = data.target.as_ref().map_or(String::new(), |target| format!(" for {target}"));
    let features = data.stored.as_ref().map_or(String::new(), |_| {
        format!(", {} feature{}", names.len(), if names.len() == 1 { "" } else { "s" })
    });
    format!("{name}{target}: {} rows{features}", data.b.len())
}

/// Where a fit was made, in words.
pub fn place(device: Option<&str>) -> String {
    device.map_or("the CPU".into(), |name| format!("the GPU, {name}"))
}

fn verdict(fit: &Fit) -> String {
    let unproven = |cause: &str| {
        format!(
            "not certified, because {cause}; the objective may be up to {} of itself too high",
            rough(fit.gap)
        )
    };
    match fit.status {
        _ if !fit.diverging.is_empty() => {
            "no finite optimum: some of these coefficients grow without bound".into()
        }
        Status::Optimal if fit.gap < f64::EPSILON => "optimal: certified to the limit of rounding".into(),
        Status::Optimal => format!(
            "optimal: the objective is certified to within {:.1e} of the best possible (relative gap)",
            fit.gap
        ),
        Status::Infeasible => "infeasible: no solution meets the constraint; this is the nearest".into(),
        Status::IterationLimit => unproven("the iteration limit was reached"),
        Status::TimeLimit => unproven("the time limit was reached"),
        Status::Cancelled => unproven("the fit was cancelled"),
        _ => unproven("progress stalled"),
    }
}

/// Of several quantiles.
fn joint_verdict(outcomes: &[Outcome]) -> String {
    match outcomes.iter().filter(|outcome| outcome.fit.status != Status::Optimal).count() {
        0 => format!("optimal: each of the {} fits is certified to within its relative gap", outcomes.len()),
        count => format!("not certified for {count} of the {} quantiles", outcomes.len()),
    }
}

fn bootstrap_fact(Account { statement, data, findings, .. }: &Account) -> Option<String> {
    let (asked, each) =
        (statement.draws()?, findings.outcomes.iter().filter_map(|outcome| outcome.bootstrap.as_ref()));
    let made = each.clone().map(|bootstrap| bootstrap.draws).min()?;
    let count = if made < asked.count { format!("{made} of {}", asked.count) } else { made.to_string() };
    let unit = data.cluster_count().map_or("by row".into(), |count| format!("over {count} clusters"));
    let remark = match worst(each.map(|bootstrap| bootstrap.status)) {
        Status::Optimal if made == 0 => String::new(),
        Status::Optimal => "; 95% percentile intervals".into(),
        status @ (Status::Cancelled | Status::TimeLimit) => format!("; cut short ({status})"),
        status => format!("; some did not converge ({status})"),
    };
    Some(format!("{count} draws {unit}, seed {}{remark}", asked.seed))
}

/// How the standard errors were had, or how to have them.
fn errors_fact(account: &Account) -> Option<String> {
    let (Account { statement, data, findings, .. }, inference) = (account, &account.inference);
    if statement.is_unpenalised() && statement.bounds().is_some() {
        return Some("none, since standard errors are not valid under bounds".into());
    }
    if findings.outcomes.iter().all(|outcome| outcome.fit.std_errors.is_none()) {
        let could = statement.allows_inference() && findings.notes.is_empty() && !account.wants_errors;
        return could.then(|| "left out, since they would take long; --std-errors computes them".into());
    }
    let kind = match (inference.covariance, statement.loss) {
        ("bootstrap", _) => return None,
        ("clustered", _) => format!("clustered, over {} clusters", data.cluster_count()?),
        ("robust", _) => "robust to unequal variances (HC1)".into(),
        ("kernel", _) => "Powell's kernel sandwich".into(),
        (_, Some(Loss::Squared | Loss::Logistic | Loss::Poisson)) => "classical".into(),
        _ => String::from("Huber's H1"),
    };
    let law = inference
        .degrees
        .map_or(String::new(), |degrees| format!("; t with {} degrees of freedom", count(degrees)));
    let weights = match statement.weight_kind() {
        _ if data.weights.is_none() => "",
        _ if data.has_trials => "; weights are trials",
        WeightKind::Frequency => "; weights count as repeated rows",
        WeightKind::Precision => "; precision weights",
        WeightKind::Sampling => "; sampling weights",
    };
    Some(format!("{kind}{law}{weights}"))
}

/// A count of rows, which weights can make a fraction.
fn count(value: f64) -> String {
    if value.fract() == 0.0 && value < 1e15 { value.to_string() } else { number(value) }
}

fn goodness_facts(
    Goodness { r_squared, adjusted, residual_error, degrees, f_test, aic }: Goodness,
) -> Vec<(&'static str, String)> {
    let [model, spare] = degrees.map(count);
    let test = |(f, p): (f64, f64)| {
        ("F-test", format!("{} on {model} and {spare} degrees of freedom, p-value {}", number(f), p_value(p)))
    };
    let own = [
        ("Residuals", format!("standard error {} on {spare} degrees of freedom", number(residual_error))),
        ("R-squared", format!("{r_squared:.4}, adjusted {adjusted:.4}")),
    ];
    own.into_iter().chain(f_test.map(test)).chain(aic.map(|aic| ("AIC", number(aic)))).collect()
}

fn deviance_facts(deviance: &Deviance) -> Vec<(&'static str, String)> {
    let [null, spare] = deviance.degrees.map(count);
    let both = format!(
        "{} on {spare} degrees of freedom; the null model has {} on {null}",
        number(deviance.residual),
        number(deviance.null)
    );
    let others = [("AIC", deviance.aic), ("Dispersion", deviance.dispersion)];
    let others = others.into_iter().filter_map(|(name, value)| Some((name, number(value?))));
    [("Deviance", both)].into_iter().chain(others).collect()
}

/// What the coefficients must be read with.
fn model_facts(Account { statement, data, .. }: &Account) -> Vec<(&'static str, String)> {
    /// Base levels in a summary.
    const LISTED: usize = 60;
    let bases =
        data.effects.iter().filter_map(|effect| Some(format!("{}={}", effect.name, effect.base.as_ref()?)));
    let facts = [
        ("Formula", statement.request().formula().map(|formula| formula.text.clone())),
        ("Base", Some(listing(bases, LISTED)).filter(|bases| !bases.is_empty())),
        ("Offset", statement.offset_name(data)),
    ];
    facts.into_iter().filter_map(|(name, fact)| Some((name, fact?))).collect()
}

/// The parts of a summary, in the order in which a terminal shows them.
pub struct Summary {
    /// The coefficients or the trend, and any knots or segments.
    pub result: Vec<Block>,
    /// The path, the largest residuals, or each quantile's certificate.
    pub details: Vec<Block>,
    pub facts: Block,
}

impl Summary {
    pub fn new(account: &Account) -> Self {
        let Account { statement, data, findings, .. } = account;
        let outcomes = &findings.outcomes[..];
        let mut result = match outcomes {
            _ if data.stored.is_none() => tables::trend(account),
            [only] => [tables::coefficients, tables::ratios, tables::term_tests]
                .iter()
                .flat_map(|table| table(account, only))
                .collect(),
            _ => quantiles::coefficients(account),
        };
        for (k, Outcome { fit, .. }) in outcomes.iter().enumerate() {
            let of =
                if outcomes.len() > 1 { format!(" at tau {}", statement.taus[k]) } else { String::new() };
            result.extend(
                [tables::knots, tables::segments]
                    .iter()
                    .flat_map(|pieces| pieces(account, &fit.coefficients, &of)),
            );
        }
        let (details, mut facts) = if let [only] = outcomes {
            (
                tables::path(only).into_iter().chain(tables::outliers(account, only)).collect(),
                facts(account, only),
            )
        } else {
            let lambda = outcomes[0].fit.lambda.map(|lambda| ("Lambda", number(lambda)));
            let facts =
                [("Status", joint_verdict(outcomes)), ("Loss", "quantile".into())].into_iter().chain(lambda);
            (vec![quantiles::certificates(statement.taus, outcomes)], facts.collect())
        };
        facts.splice(1..1, model_facts(account));
        facts.extend(bounds::fact(account).map(|fact| ("Bounds", fact)));
        facts.extend(errors_fact(account).map(|fact| ("Errors", fact)));
        facts.extend(bootstrap_fact(account).map(|fact| ("Bootstrap", fact)));
        let Findings { device, iterations, work, seconds, .. } = findings;
        let (place, steps) = (place(device.as_deref()), work.polish_steps);
        facts.push((
            "Solved on",
            format!("{place}: {iterations} iterations and {steps} polish steps in {seconds:.3} s"),
        ));
        Summary { result, details, facts: Block::Facts(facts) }
    }
}

pub fn blocks(account: &Account) -> Vec<Block> {
    let Summary { result, details, facts } = Summary::new(account);
    [Block::Title(title(account))].into_iter().chain(result).chain(details).chain([facts]).collect()
}

fn facts(account: &Account, outcome: &Outcome) -> Vec<(&'static str, String)> {
    let statement = account.statement;
    let fit = &outcome.fit;
    let mut facts = vec![("Status", verdict(fit)), ("Objective", number(fit.objective))];
    let parameter = match statement.loss {
        Some(Loss::Quantile { tau }) => format!(", tau {tau}"),
        loss => delta(loss, fit).map_or(String::new(), |delta| format!(", delta {}", number(delta))),
    };
    facts.extend(statement.loss.map(|loss| ("Loss", format!("{}{parameter}", loss_name(loss)))));
    facts.extend(
        account
            .data
            .classes
            .iter()
            .map(|[zero, one]| ("Classes", format!("\"{one}\" is 1, and \"{zero}\" is 0"))),
    );
    facts.extend(outcome.deviance.iter().flat_map(deviance_facts));
    facts.extend(fit.scale.map(|scale| ("Scale", format!("{} (estimated)", number(scale)))));
    let how = outcome.validation.as_ref().filter(|found| !found.mean[found.best].is_nan()).map_or(
        String::new(),
        |found| {
            let [best, simple] = [found.best, found.one_standard_error]
                .map(|k| number(outcome.path[k].lambda.unwrap_or_default()));
            format!(
                ", by {}-fold cross-validation (best {best}; within one standard error {simple})",
                found.scores.len()
            )
        },
    );
    facts.extend(fit.lambda.map(|lambda| ("Lambda", format!("{}{how}", number(lambda)))));
    facts.extend(
        outcome.held_out_auc.map(|auc| ("AUC", format!("{auc:.4} on held-out rows, at this lambda"))),
    );
    facts.extend(Goodness::new(account, outcome).into_iter().flat_map(goodness_facts));
    facts
}

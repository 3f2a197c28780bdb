//! How well a logistic or a Poisson model fits: the figures under R's summary of a `glm`.

use splitfit::Fit;
use statrs::distribution::{ChiSquared, ContinuousCDF};
use statrs::function::gamma::ln_gamma;

use crate::args::WeightKind;
use crate::input::dataset::Dataset;
use crate::input::outcomes::Link;
use crate::input::statement::Statement;

/// A dispersion is large above this, if chance would give it less often than the second.
const LARGE_DISPERSION: f64 = 1.5;
const RARELY: f64 = 0.01;
/// For the intercept of the null model. They end sooner, at a step of the second.
const NEWTON_STEPS: usize = 200;
const SETTLED: f64 = 1e-10;

pub struct Deviance {
    pub residual: f64,
    /// That of the offset and any intercept alone.
    pub null: f64,
    /// Those of the null model, and of the residuals.
    pub degrees: [f64; 2],
    /// Counts that are not whole have no likelihood, and nor have sampling weights.
    pub aic: Option<f64>,
    /// Pearson's statistic over its degrees of freedom. Outcomes of 0 and 1 show none.
    pub dispersion: Option<f64>,
}

fn softplus(u: f64) -> f64 {
    u.max(0.0) + (-u.abs()).exp().ln_1p()
}

fn x_log_x(x: f64) -> f64 {
    if x > 0.0 { x * x.ln() } else { 0.0 }
}

/// Of one row of weight 1, or of one trial.
fn unit_deviance(link: Link, b: f64, eta: f64) -> f64 {
    2.0 * match link {
        Link::Logit => b * softplus(-eta) + (1.0 - b) * softplus(eta) + x_log_x(b) + x_log_x(1.0 - b),
        Link::Log if b == 0.0 => eta.exp(),
        Link::Log => b * ((eta - b.ln()).exp_m1() - (eta - b.ln())),
    }
}

fn variance(link: Link, eta: f64) -> f64 {
    if link == Link::Logit { link.mean(eta) * link.mean(-eta) } else { eta.exp() }
}

fn is_whole(value: f64) -> bool {
    (value - value.round()).abs() < 0.01
}

struct Rows<'r> {
    link: Link,
    data: &'r Dataset,
}

impl Rows<'_> {
    fn counted(&self) -> impl Iterator<Item = usize> {
        (0..self.data.b.len()).filter(|&i| self.data.weight(i) > 0.0)
    }

    fn total(&self, term: impl Fn(usize) -> f64) -> f64 {
        self.counted().map(|i| self.data.weight(i) * term(i)).sum()
    }

    fn offset(&self, row: usize) -> f64 {
        self.data.offset.as_ref().map_or(0.0, |offset| offset[row])
    }

    fn deviance(&self, eta: impl Fn(usize) -> f64) -> f64 {
        self.total(|i| unit_deviance(self.link, self.data.b[i], eta(i)))
    }

    /// The intercept at which the means add up to the outcomes.
    fn null_intercept(&self) -> f64 {
        let outcomes = self.total(|i| self.data.b[i]);
        let highest = self.counted().map(|i| self.offset(i)).fold(f64::MIN, f64::max);
        if self.link == Link::Log {
            return (outcomes / self.total(|i| (self.offset(i) - highest).exp())).ln() - highest;
        }
        let mut intercept = (outcomes / self.total(|i| 1.0 - self.data.b[i])).ln() - highest;
        for _ in 0..NEWTON_STEPS {
            let slope = self.total(|i| self.link.mean(intercept + self.offset(i))) - outcomes;
            let step = slope / self.total(|i| variance(self.link, intercept + self.offset(i)));
            // This much of Newton's step never overshoots.
            intercept -= step.abs().min(f64::MAX).ln_1p().copysign(step);
            if step.abs() < SETTLED {
                break;
            }
        }
        intercept
    }

    /// The log-likelihood of a model that meets every outcome.
    fn saturated(&self) -> Option<f64> {
        let of_row = |i: usize| {
            let (b, weight) = (self.data.b[i], self.data.weight(i));
            if self.link == Link::Log {
                return is_whole(b).then(|| weight * (x_log_x(b) - b - ln_gamma(b + 1.0)));
            } else if !self.data.has_trials {
                return Some(0.0);
            }
            let orders =
                ln_gamma(weight + 1.0) - ln_gamma(b * weight + 1.0) - ln_gamma((1.0 - b) * weight + 1.0);
            (is_whole(weight) && is_whole(b * weight))
                .then(|| orders + weight * (x_log_x(b) + x_log_x(1.0 - b)))
        };
        self.counted().map(of_row).sum()
    }
}

impl Deviance {
    /// For a likelihood without a penalty. `products` are each row's Ax + c.
    pub fn new(statement: &Statement, data: &Dataset, fit: &Fit, products: &[f64]) -> Option<Self> {
        let rows = Rows { link: statement.link().filter(|_| statement.is_unpenalised())?, data };
        let eta = |i: usize| products[i] + rows.offset(i);
        let intercept = if statement.intercept { rows.null_intercept() } else { 0.0 };
        let constants = f64::from(statement.intercept);
        let rank = fit.rank.map_or(fit.coefficients.len() as f64 + constants, |rank| rank as f64);
        let degrees = [constants, rank].map(|used| statement.observations(data) - used);
        let residual = if data.has_trials { rows.deviance(eta).max(0.0) } else { 2.0 * fit.objective };

        let is_likelihood = statement.weight_kind() != WeightKind::Sampling && statement.bounds().is_none();
        let pearson = rows.total(|i| {
            (data.b[i] - rows.link.mean(eta(i))).powi(2) / variance(rows.link, eta(i)).max(f64::MIN_POSITIVE)
        });
        let has_dispersion = is_likelihood && degrees[1] > 0.0 && (rows.link == Link::Log || data.has_trials);
        Some(Deviance {
            residual,
            null: if intercept.is_finite() { rows.deviance(|i| intercept + rows.offset(i)) } else { 0.0 },
            degrees,
            aic: rows.saturated().filter(|_| is_likelihood).map(|best| residual - 2.0 * best + 2.0 * rank),
            dispersion: has_dispersion.then(|| pearson / degrees[1]),
        })
    }

    pub fn large_dispersion(&self) -> Option<f64> {
        let law = ChiSquared::new(self.degrees[1]).ok()?;
        let is_rare =
            |dispersion: f64| dispersion.is_infinite() || law.sf(dispersion * self.degrees[1]) < RARELY;
        self.dispersion.filter(|&dispersion| dispersion > LARGE_DISPERSION && is_rare(dispersion))
    }
}

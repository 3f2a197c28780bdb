//! Fits of a smooth loss, certified from a pass in plain f64 that many of them can share.
//!
//! The pass takes y to be the loss's slopes at x. Two bounds then make a feasible dual point of it, one by
//! [rescaling](super::rescaling) and one by [curvature](super::curvature). Both add the pass's worst-case errors, and
//! make no allowance.

use std::ops::Range;

use faer::Mat;

use super::allowance::ROUNDING;
use super::centred::{Centred, sum_error};
use super::curvature::Curvature;
use super::proof::Proof;
use super::rescaling;
use super::span::span;
use crate::matrix::vector::{add_scaled, dot, scaled, within, zip};
use crate::matrix::{MANY_BLOCK, Pick};
use crate::problem::{Objective, Smooth, clamp};
use crate::watch::{Stoppable, Watch};

/// The rounding of a [span](super::span) seldom leaves a gap below this.
const FINEST_BY_SPAN: f64 = 1e-10;

/// Coefficients, and then any intercept; with the multipliers of F.
#[derive(Clone)]
pub(crate) struct Claim<'c, 'a> {
    /// It may differ from the prover's own only in its penalties and its δ.
    pub objective: &'c Objective<'a>,
    pub x: Vec<f64>,
    pub v: Vec<f64>,
}

/// A claim with what a pass has found for it. Only a [`Prover`] can make one.
pub(crate) struct Measured<'c, 'a> {
    pub(super) claim: Claim<'c, 'a>,
    pub(super) loss: f64,
    /// Σ y²/w
    pub(super) energy: f64,
    pub(super) residuals: Vec<f64>,
    pub(super) gradient: Vec<f64>,
    /// Sums over the rows are off by at most this share of their terms' sizes.
    pub(super) sum_error: f64,
    /// A bound on the weighted norm of the residuals' errors.
    pub(super) residual_error: f64,
}

/// The ridge, F and the bounds at a claim.
pub(super) struct Coupled {
    pub value: f64,
    /// The Fenchel–Young terms of F.
    pub gap: f64,
    /// Aᵀy + Fᵀv + ridge·x, less what the bounds bear; and a bound on the error in each entry.
    pub gradient: Vec<f64>,
    pub errors: Vec<f64>,
}

/// What a pass gathers for one of many claims.
#[derive(Default)]
struct Gathered {
    totals: [f64; 2],
    residuals: Vec<f64>,
}

pub(crate) struct Prover<'a> {
    pub(super) data: Centred<'a>,
    curvature: Curvature,
    is_squared: bool,
}

impl<'a> Prover<'a> {
    /// `None` unless the loss is smooth.
    pub fn new(objective: &Objective<'a>) -> Option<Self> {
        objective.smooth_loss()?.term().is_none_or(|loss| loss.gamma == 1.0).then_some(())?;
        Some(Prover {
            data: Centred::new(objective),
            is_squared: loss_of(objective).is_squared(),
            curvature: Curvature::new(objective.matrices.a.shape()),
        })
    }

    /// Makes every row the anchor, as a squared loss allows. Returns their centred Gram matrix, if it is safely definite.
    pub fn anchor_everywhere(&mut self, objective: &Objective, watch: &Watch) -> Stoppable<Option<Mat<f64>>> {
        self.curvature.anchor_everywhere(objective, (&self.data.a, &self.data.norms), watch)
    }

    pub fn curvature(&self) -> &Curvature {
        &self.curvature
    }

    /// Turns some rows' products into residuals, and sets their y. Returns their loss and their energy.
    #[inline(always)]
    pub(super) fn respond(
        &self,
        objective: &Objective,
        rows: Range<usize>,
        t: &mut [f64],
        y: &mut [f64],
    ) -> [f64; 2] {
        self.data.subtract(t, &objective.b[rows.clone()]);
        loss_of(objective).respond(
            rows.clone(),
            t,
            objective.weights.as_ref().map(|weights| &weights[rows]),
            y,
        )
    }

    fn measured<'c>(
        &self,
        claim: Claim<'c, 'a>,
        x: &[f64],
        (Gathered { totals: [loss, energy], residuals }, gradient): (Gathered, Vec<f64>),
        depth: usize,
    ) -> Measured<'c, 'a> {
        // A likelihood rounds its slope and its value as a change of a few ε in η would.
        let own = if loss_of(claim.objective).term().is_some() {
            0.0
        } else {
            claim.objective.matrices.survey.total_weight.sqrt() * (1.0 + self.data.centre.abs())
        };
        let (residual_error, sum_error) = (self.data.residual_error(x, own), sum_error(depth));
        Measured { claim, loss, energy, residuals, gradient, sum_error, residual_error }
    }

    /// The pass, for one claim.
    pub fn measure<'c>(&self, claim: Claim<'c, 'a>) -> Measured<'c, 'a> {
        let (x, objective) = (self.data.x(&claim.x), claim.objective);
        let found = self.data.a.sweep(
            &x,
            #[inline(always)]
            |rows, t, y| self.respond(objective, rows, t, y),
        );
        let gathered = Gathered { totals: found.totals, residuals: found.products };
        self.measured(claim, &x, (gathered, found.gradient), found.depth)
    }

    /// The same for many. Their residuals are kept unless the loss is squared.
    pub fn measure_all<'c>(&self, claims: Vec<Claim<'c, 'a>>) -> Vec<Measured<'c, 'a>> {
        if claims.len() <= 1 || self.data.a.is_sparse() {
            return claims.into_iter().map(|claim| self.measure(claim)).collect();
        }
        let centred: Vec<Vec<f64>> = claims.iter().map(|claim| self.data.x(&claim.x)).collect();
        let (m, x) =
            (self.data.a.rows(), Mat::from_fn(self.data.a.columns(), claims.len(), |j, k| centred[k][j]));
        let found = self.data.a.many_products(
            &Pick::all(m),
            x.as_ref(),
            true,
            #[inline(always)]
            |k, rows, y, gathered: &mut Gathered| {
                let (t, first) = (&mut [0.0; MANY_BLOCK][..y.len()], rows.start);
                t.copy_from_slice(y);
                add_scaled(&mut gathered.totals, 1.0, &self.respond(claims[k].objective, rows, t, y));
                if !loss_of(claims[k].objective).is_squared() {
                    gathered.residuals.reserve(m - first);
                    gathered.residuals.extend_from_slice(t);
                }
            },
        );
        let join = |mut sums: Vec<Gathered>, share: Vec<Gathered>| {
            for (sum, mut more) in sums.iter_mut().zip(share) {
                add_scaled(&mut sum.totals, 1.0, &more.totals);
                sum.residuals.append(&mut more.residuals);
            }
            sums
        };
        let gathered = found.shares.into_iter().reduce(join).unwrap_or_default();
        let measured = |(k, (claim, gathered))| {
            let gradient = found.gradients.col_as_slice(k).to_vec();
            self.measured(claim, &centred[k], (gathered, gradient), found.depth)
        };
        claims.into_iter().zip(gathered).enumerate().map(measured).collect()
    }

    pub fn by_rescaling(&self, measured: &Measured) -> Proof {
        rescaling::prove(measured, measured.coupled(&self.data.norms), &self.data.norms)
    }

    pub fn by_curvature(&mut self, measured: &Measured, watch: &Watch) -> Proof {
        self.curvature.prove(
            measured,
            measured.coupled(&self.data.norms),
            (&self.data.a, &self.data.norms),
            watch,
        )
    }

    /// Whether a claim on this objective could be certified.
    pub fn has_hope(&self, objective: &Objective) -> bool {
        self.curvature.has_hope() || rescaling::applies(objective)
    }

    /// Whether claims may cost a pass no more than the columns in which they differ.
    pub fn takes_spans(&self, tolerance: f64) -> bool {
        self.is_squared && !self.data.a.is_sparse() && tolerance >= FINEST_BY_SPAN
    }

    /// Measures and proves many claims: by their span if that is narrower, and by themselves where it falls short.
    pub fn prove_all<'c>(
        &mut self,
        claims: &[Claim<'c, 'a>],
        tolerance: f64,
        watch: &Watch,
    ) -> Vec<(Measured<'c, 'a>, Proof)> {
        let mut proven = Vec::from_iter(claims.iter().map(|_| None));
        if self.takes_spans(tolerance)
            && claims.iter().all(|claim| loss_of(claim.objective).is_squared())
            && span(claims.iter().map(|claim| &claim.x[..])).len() + 2 < claims.len()
        {
            for (proven, measured) in proven.iter_mut().zip(self.measure_by_span(claims)) {
                let proof = self.prove(&measured, tolerance, watch);
                *proven = (proof.gap <= tolerance).then_some((measured, proof));
            }
        }
        let open = claims.iter().zip(&proven).filter(|(_, proven)| proven.is_none());
        let alone = self.measure_all(open.map(|(claim, _)| claim.clone()).collect());
        for (proven, measured) in proven.iter_mut().filter(|proven| proven.is_none()).zip(alone) {
            let proof = self.prove(&measured, tolerance, watch);
            *proven = Some((measured, proof));
        }
        proven.into_iter().flatten().collect()
    }

    /// By the cheaper bound if that is within the tolerance, and otherwise by the better one.
    pub fn prove(&mut self, measured: &Measured, tolerance: f64, watch: &Watch) -> Proof {
        match rescaling::applies(measured.claim.objective).then(|| self.by_rescaling(measured)) {
            Some(cheap) if cheap.gap <= tolerance => cheap,
            cheap => {
                let other = self.by_curvature(measured, watch);
                cheap.filter(|cheap| cheap.gap < other.gap).unwrap_or(other)
            }
        }
    }
}

#[inline(always)]
pub(super) fn loss_of<'o>(objective: &'o Objective) -> Smooth<'o> {
    objective.smooth_loss().expect("a prover is made only for a smooth loss")
}

impl Measured<'_, '_> {
    pub fn loss(&self) -> f64 {
        self.loss
    }

    /// Ax + c − b
    pub fn residuals(&self) -> &[f64] {
        &self.residuals
    }

    /// Aᵀy, for the centred columns.
    pub fn gradient(&self) -> &[f64] {
        &self.gradient
    }

    /// Those two.
    pub fn into_products(self) -> (Vec<f64>, Vec<f64>) {
        (self.residuals, self.gradient)
    }

    /// The loss with gross residuals capped.
    pub fn capped_loss(&self) -> f64 {
        let (objective, t) = (self.claim.objective, &self.residuals);
        let (loss, gross) = (loss_of(objective), objective.gross_residual(|i| t[i]));
        let row = |(i, &t): (usize, &f64)| objective.weight(i) * loss.value(i, clamp(t, -gross, gross));
        if gross.is_infinite() || within(t, gross) { self.loss } else { t.iter().enumerate().map(row).sum() }
    }

    /// A bound on the loss's curvature in any row that counts, within the residuals' errors.
    fn most_curvature(&self) -> f64 {
        let (objective, t) = (self.claim.objective, &self.residuals);
        let Smooth::Likelihood(likelihood, _) = loss_of(objective) else { return 1.0 };
        let (mut low, mut high, mut lightest) = (f64::INFINITY, f64::NEG_INFINITY, f64::INFINITY);
        for (t, weight) in
            t.iter().enumerate().map(|(i, &t)| (t, objective.weight(i))).filter(|row| row.1 > 0.0)
        {
            (low, high, lightest) = (low.min(t), high.max(t), lightest.min(weight));
        }
        (likelihood.log_rate(low, high) + self.residual_error / lightest.sqrt()).exp()
    }

    /// For an absolute `gap` that takes the pass to be exact. The loss has been capped as given.
    pub(super) fn proof(&self, gap: f64, capped: f64, penalties: f64) -> Proof {
        let of_residuals =
            self.residual_error * (self.energy.sqrt() + self.most_curvature() * self.residual_error);
        let gap = (gap + of_residuals + self.sum_error * self.loss) / (capped + penalties);
        Proof::new(self.loss + penalties, capped + penalties, gap)
    }

    fn coupled(&self, norms: &[f64]) -> Coupled {
        let Claim { objective, x, v } = &self.claim;
        let ridge = zip(&objective.ridge, x, |ridge, x| ridge * x);
        let per_norm = self.sum_error * self.energy.sqrt();
        let mut found = Coupled {
            value: 0.5 * dot(&ridge, x),
            gap: 0.0,
            gradient: self.gradient.clone(),
            errors: zip(&ridge, norms, |ridge, norm| ROUNDING * ridge.abs() + per_norm * norm),
        };
        if let Some((f, function)) = objective.operator() {
            let mut v = v.clone();
            v.resize(f.head.rows(), 0.0);
            function.project(&mut v);
            let v = scaled(function.feasible_scale(&v), &v);
            let (differences, sums) = f.exact_products(&Vec::from_iter(x.iter().map(|&x| x.into())), &v);
            let t = Vec::from_iter(differences.iter().map(|sum| sum.value.head));
            let errors = Vec::from_iter(differences.iter().map(|sum| sum.error(x.len())));
            found.value += function.value(&t);
            found.gap += function.gap(&t, &v) + 2.0 * function.value(&errors);
            for (j, sum) in sums.iter().enumerate() {
                found.gradient[j] += sum.value.head;
                found.errors[j] += ROUNDING * sum.size;
            }
        }
        // A bound takes up what it is taken to, so the error in that column stays as it is.
        found.value += objective.balance_by_bounds(x, &mut found.gradient);
        add_scaled(&mut found.gradient, 1.0, &ridge);
        found
    }
}

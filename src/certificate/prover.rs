//! Fits of a smooth loss, certified from a pass in plain f64 that many of them can share.
//!
//! The pass takes y to be the loss's slopes at x. Two bounds then make a feasible dual point of it, one by
//! [rescaling](super::rescaling) and one by [curvature](super::curvature). Both add the pass's worst-case errors, and
//! make no allowance.

use faer::Mat;

use super::centred::{Centred, sum_error};
use super::claim::{Claim, Measured, loss_of};
use super::curvature::CurvatureProver;
use super::proof::Proof;
use super::{rescaling, span};
use crate::matrix::{MANY_BLOCK, Pick};
use crate::problem::Objective;
use crate::watch::{Stoppable, Watch};

/// The rounding of a [`span`] seldom leaves a gap below this.
const FINEST_BY_SPAN: f64 = 1e-10;

/// What a pass gathers from some rows for one claim.
#[derive(Default)]
struct Gathered {
    loss: f64,
    /// Σ y²/w
    energy: f64,
    residuals: Vec<f64>,
}

impl Gathered {
    /// Adds the rows that come next.
    fn append(&mut self, mut next: Gathered) {
        self.loss += next.loss;
        self.energy += next.energy;
        self.residuals.append(&mut next.residuals);
    }
}

pub(crate) struct Prover<'a> {
    data: Centred<'a>,
    curvature: CurvatureProver,
    is_squared: bool,
}

impl<'a> Prover<'a> {
    /// `None` unless the loss is smooth.
    pub fn new(objective: &Objective<'a>) -> Option<Self> {
        let loss = objective.smooth_loss()?;
        if loss.term().is_some_and(|term| term.gamma != 1.0) {
            return None;
        }
        Some(Prover {
            data: Centred::new(objective),
            is_squared: loss.is_squared(),
            curvature: CurvatureProver::new(objective.matrices.a.shape()),
        })
    }

    /// Makes every row the anchor, as a squared loss allows. Returns their centred Gram matrix, if it is safely definite.
    pub fn anchor_everywhere(&mut self, objective: &Objective, watch: &Watch) -> Stoppable<Option<Mat<f64>>> {
        self.curvature.anchor_everywhere(objective, &self.data, watch)
    }

    pub fn curvature(&self) -> &CurvatureProver {
        &self.curvature
    }

    /// `x` is the claim's point for the centred columns, and the pass's sums went through `depth` additions.
    fn measured<'c>(
        &self,
        claim: Claim<'c, 'a>,
        x: &[f64],
        gathered: Gathered,
        gradient: Vec<f64>,
        depth: usize,
    ) -> Measured<'c, 'a> {
        // A likelihood rounds its slope and its value as a change of a few ε in η would.
        let loss_rounding = if loss_of(claim.objective).term().is_some() {
            0.0
        } else {
            claim.objective.matrices.survey.total_weight.sqrt() * (1.0 + self.data.centre.abs())
        };
        Measured {
            claim,
            loss: gathered.loss,
            energy: gathered.energy,
            residuals: gathered.residuals,
            gradient,
            sum_error: sum_error(depth),
            residual_error: self.data.residual_error(x, loss_rounding),
        }
    }

    /// The pass, for one claim.
    pub fn measure<'c>(&self, claim: Claim<'c, 'a>) -> Measured<'c, 'a> {
        let objective = claim.objective;
        let x = self.data.x(&claim.x);
        let found = self.data.a.sweep(
            &x,
            #[inline(always)]
            |rows, t, y| self.data.respond(objective, rows, t, y),
        );
        let [loss, energy] = found.totals;
        let gathered = Gathered { loss, energy, residuals: found.products };
        self.measured(claim, &x, gathered, found.gradient, found.depth)
    }

    /// The same for many. Their residuals are kept unless the loss is squared.
    pub fn measure_all<'c>(&self, claims: Vec<Claim<'c, 'a>>) -> Vec<Measured<'c, 'a>> {
        if claims.len() <= 1 || self.data.a.is_sparse() {
            return claims.into_iter().map(|claim| self.measure(claim)).collect();
        }
        let centred: Vec<Vec<f64>> = claims.iter().map(|claim| self.data.x(&claim.x)).collect();
        let m = self.data.a.rows();
        let x = Mat::from_fn(self.data.a.columns(), claims.len(), |j, k| centred[k][j]);
        let found = self.data.a.many_products(
            &Pick::all(m),
            x.as_ref(),
            true,
            #[inline(always)]
            |k, rows, y, gathered: &mut Gathered| {
                let objective = claims[k].objective;
                let rows_left = m - rows.start;
                let t = &mut [0.0; MANY_BLOCK][..y.len()];
                t.copy_from_slice(y);
                let [loss, energy] = self.data.respond(objective, rows, t, y);
                gathered.loss += loss;
                gathered.energy += energy;
                if !loss_of(objective).is_squared() {
                    gathered.residuals.reserve(rows_left);
                    gathered.residuals.extend_from_slice(t);
                }
            },
        );

        let mut shares = found.shares.into_iter();
        let mut totals = shares.next().unwrap_or_default();
        for share in shares {
            for (total, next) in totals.iter_mut().zip(share) {
                total.append(next);
            }
        }
        let mut measured = Vec::with_capacity(claims.len());
        for (k, (claim, gathered)) in claims.into_iter().zip(totals).enumerate() {
            let gradient = found.gradients.col_as_slice(k).to_vec();
            measured.push(self.measured(claim, &centred[k], gathered, gradient, found.depth));
        }
        measured
    }

    /// The same for a squared loss on a dense A, by the claims' [`span`]. The last claim should fit best.
    pub(super) fn measure_by_span<'c>(&self, claims: &[Claim<'c, 'a>]) -> Vec<Measured<'c, 'a>> {
        span::measure(&self.data, claims)
    }

    pub fn by_rescaling(&self, measured: &Measured) -> Proof {
        rescaling::prove(measured, measured.coupled(&self.data.norms), &self.data.norms).by("by rescaling")
    }

    pub fn by_curvature(&mut self, measured: &Measured, watch: &Watch) -> Proof {
        self.curvature.prove(measured, measured.coupled(&self.data.norms), &self.data, watch)
    }

    /// Whether a claim on this objective could be certified.
    pub fn has_hope(&self, objective: &Objective) -> bool {
        self.curvature.has_hope() || rescaling::applies(objective)
    }

    /// Whether claims may cost a pass no more than the columns in which they differ.
    pub fn takes_spans(&self, tolerance: f64) -> bool {
        self.is_squared && !self.data.a.is_sparse() && tolerance >= FINEST_BY_SPAN
    }

    /// Whether a pass for the claims' span is possible, and narrower than a pass for the claims.
    fn prefers_span(&self, claims: &[Claim], tolerance: f64) -> bool {
        self.takes_spans(tolerance)
            && claims.iter().all(|claim| loss_of(claim.objective).is_squared())
            && span::columns(claims.iter().map(|claim| &claim.x[..])).len() + 2 < claims.len()
    }

    /// Measures and proves many claims: by their span if that is narrower, and by themselves where it falls short.
    pub fn prove_all<'c>(
        &mut self,
        claims: &[Claim<'c, 'a>],
        tolerance: f64,
        watch: &Watch,
    ) -> Vec<(Measured<'c, 'a>, Proof)> {
        let mut proven = Vec::from_iter(claims.iter().map(|_| None));
        if self.prefers_span(claims, tolerance) {
            for (k, measured) in self.measure_by_span(claims).into_iter().enumerate() {
                let proof = self.prove(&measured, tolerance, watch);
                if proof.gap <= tolerance {
                    proven[k] = Some((measured, proof));
                }
            }
        }
        let unproven: Vec<usize> = (0..claims.len()).filter(|&k| proven[k].is_none()).collect();
        let measured = self.measure_all(unproven.iter().map(|&k| claims[k].clone()).collect());
        for (k, measured) in unproven.into_iter().zip(measured) {
            let proof = self.prove(&measured, tolerance, watch);
            proven[k] = Some((measured, proof));
        }
        proven.into_iter().flatten().collect()
    }

    /// By the cheaper bound if that is within the tolerance, and otherwise by the better one.
    pub fn prove(&mut self, measured: &Measured, tolerance: f64, watch: &Watch) -> Proof {
        if !rescaling::applies(measured.claim.objective) {
            return self.by_curvature(measured, watch);
        }
        let rescaled = self.by_rescaling(measured);
        if rescaled.gap <= tolerance {
            return rescaled;
        }
        let curved = self.by_curvature(measured, watch);
        if rescaled.gap < curved.gap { rescaled } else { curved }
    }
}

//! What the certificate has shown of a point, and the one gate through which that becomes a status.

use crate::fit::Status;
use crate::problem::{Loss, Scale};

/// Below this, the terms of an objective or of its gap may have underflowed, so only an exact fit is proved.
pub(super) const SMALLEST_OBJECTIVE: f64 = 1e-290;

/// A bound on how far some coefficients are from optimal. Only `certificate/` can make or change one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Proof {
    pub(super) subject: Subject,
    /// How it was proved, in a few words, for the log.
    pub(super) argument: &'static str,
    pub(super) objective: f64,
    pub(super) gap: f64,
    pub(super) lower_bound: f64,
    pub(super) rounding_cost: Option<f64>,
    /// The objective with gross residuals capped, and its absolute gap.
    pub(super) capped_objective: f64,
    pub(super) capped_gap: f64,
    /// Bounds on the dual point's Σ y²/w over the data.
    pub(super) dual_energy: [f64; 2],
}

/// What a proof is about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Subject {
    /// The minimum over the coefficients, with any scale held fixed.
    Coefficients,
    /// The minimum over the coefficients and a joint scale together.
    JointScale,
    /// No coefficients meet the constraints.
    Infeasibility,
}

/// The only place where a fit is called optimal or infeasible. It is `unproved` if the proof does not show either.
///
/// `loss` is the one that the caller stated, so a proof at a fixed scale cannot stand for one over the scale too.
pub(crate) fn status(proof: &Proof, loss: Loss, tolerance: f64, unproved: Status) -> Status {
    let stated = match loss {
        Loss::ScaledHuber { scale: Scale::Joint, .. } => Subject::JointScale,
        _ => Subject::Coefficients,
    };
    if proof.subject == Subject::Infeasibility {
        log::debug!("infeasible");
        Status::Infeasible
    } else if proof.subject == stated && proof.is_within(tolerance) {
        let scope = if stated == Subject::JointScale { ", over the scale too" } else { "" };
        log::debug!("optimal {}{scope}, with a gap of {:.1e}", proof.argument, proof.gap);
        Status::Optimal
    } else {
        unproved
    }
}

impl Proof {
    /// From a `gap` that is relative to the `capped` objective. One that is not between 0 and 1 proves nothing.
    pub(super) fn new(objective: f64, capped: f64, gap: f64) -> Self {
        let is_bound = objective.is_finite() && capped >= SMALLEST_OBJECTIVE && (0.0..=1.0).contains(&gap);
        let gap = if is_bound { gap } else { 1.0 };
        Proof {
            subject: Subject::Coefficients,
            argument: "by its objective alone",
            objective,
            gap,
            lower_bound: objective * (1.0 - gap),
            rounding_cost: None,
            capped_objective: capped,
            capped_gap: gap * capped,
            dual_energy: [0.0, f64::INFINITY],
        }
    }

    pub(super) fn by(self, argument: &'static str) -> Self {
        Proof { argument, ..self }
    }

    /// For a point of which only the objective is known. No objective is negative, so its gap is 1.
    pub fn trivial(objective: f64) -> Self {
        Proof::new(objective, objective, 1.0)
    }

    /// For an objective that is all rounding.
    pub(super) fn of_exact_fit(objective: f64) -> Self {
        let gap = if objective.is_finite() { 0.0 } else { 1.0 };
        Proof { gap, lower_bound: 0.0, capped_gap: 0.0, ..Proof::trivial(objective) }.by("as an exact fit")
    }

    /// At the coefficients returned.
    pub fn objective(&self) -> f64 {
        self.objective
    }

    /// Relative to the objective, and at most 1 unless a constraint is violated.
    pub fn gap(&self) -> f64 {
        self.gap
    }

    pub fn is_within(&self, tolerance: f64) -> bool {
        self.gap <= tolerance
    }

    /// No point has a lower objective.
    pub fn lower_bound(&self) -> f64 {
        self.lower_bound
    }

    /// If the gap is that of the coefficients before they were rounded, what the rounding adds to the objective.
    pub fn rounding_cost(&self) -> Option<f64> {
        self.rounding_cost
    }

    /// Of two proofs for the same point, the one with the smaller gap.
    #[must_use]
    pub fn or_better(self, other: Proof) -> Proof {
        if other.gap < self.gap { other } else { self }
    }
}

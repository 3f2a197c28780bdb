//! The descent for one small fit after another, on a design that stays in the cache. It allocates next to nothing.
//!
//! A squared loss under shared weights is its own model, and needs only AᵀWb. Any other takes [Newton's steps](crate::solver::newton).

mod model;

use std::convert::Infallible;

use model::{Minimiser, Model};

use crate::certificate::targets::{TargetObjective, TargetPass, TargetProver};
use crate::certificate::{Proof, ROUNDING};
use crate::matrix::panel::{PanelGram, fill, padded_zeros};
use crate::problem::targets::Target;
use crate::problem::{Fidelity, Smooth, Term};
use crate::solver::newton::{Models, Trial, take_steps_at_hand};

/// A fit that needs more of Newton's steps is one for the sturdier methods of a separate fit.
const MOST_STEPS: usize = 60;
/// A model gets so many rounds for each column that could be in it, and a few more.
const ROUNDS_PER_COLUMN: usize = 8;
const SPARE_ROUNDS: usize = 32;
/// Further steps are tried from so many points that seem optimal but have no proof.
const MOST_PROOFS: usize = 3;
/// A row beyond δ lends the model this share of δ/|t|, at least, after a step that was cut. At 1 no step is too long.
const FIRST_DAMPING: f64 = 0.125;
/// The factor by which that share rises after a cut, and falls otherwise. Until a cut, only the first step is damped.
const DAMPING_FACTOR: f64 = 4.0;

pub(crate) struct TargetDescent<'d> {
    prover: &'d TargetProver<'d>,
    minimiser: Minimiser<'d>,
    current: TargetPass<'d>,
    trial: TargetPass<'d>,
    /// Each row's weight in the model, and room for its products.
    curvatures: Vec<f64>,
    scratch: Vec<f64>,
    /// A point on the way to the model's minimum.
    between: Vec<f64>,
    most_iterations: usize,
    /// Whether this target has had no fit yet.
    is_cold: bool,
    /// Since then.
    pub iterations: usize,
}

/// One fit's steps.
struct Steps<'s, 'd> {
    descent: &'s mut TargetDescent<'d>,
    target: &'s Target<'s>,
    objective: TargetObjective,
    damping: f64,
    has_been_cut: bool,
    /// The count of iterations at which it must end.
    last_iteration: usize,
    taken: usize,
    proofs: usize,
    /// At the current point, once the steps have ended.
    proof: Option<Proof>,
}

impl<'d> TargetDescent<'d> {
    pub fn new(prover: &'d TargetProver<'d>, most_iterations: usize) -> Self {
        let design = prover.design;
        TargetDescent {
            prover,
            minimiser: Minimiser::new(design),
            current: TargetPass::new(design),
            trial: TargetPass::new(design),
            curvatures: padded_zeros(design.rows),
            scratch: padded_zeros(design.a.height() + design.columns()),
            between: design.start.clone(),
            most_iterations,
            is_cold: true,
            iterations: 0,
        }
    }

    /// Before another target. Until then, each fit starts from the last.
    pub fn restart(&mut self) {
        self.is_cold = true;
        self.iterations = 0;
        self.minimiser.multiplier = 0.0;
    }

    /// At the last fit.
    pub fn pass(&self) -> &TargetPass<'d> {
        &self.current
    }

    /// `products` is AᵀWb, if the design has a Gram matrix.
    pub fn solve(&mut self, target: &Target, products: &[f64], objective: TargetObjective) -> Proof {
        let design = self.prover.design;
        let is_cold = std::mem::replace(&mut self.is_cold, false);
        self.between.copy_from_slice(if is_cold { &design.start } else { self.current.x() });
        let last_iteration = self.iterations + self.most_iterations;
        if let Some(gram) = &design.gram {
            self.current.by_gram(gram, target, products, &self.between);
            self.minimise(objective, last_iteration);
            self.between.copy_from_slice(&self.minimiser.x);
            self.current.by_gram(gram, target, products, &self.between);
            let proof = self.prove(target, objective);
            if proof.is_within(self.prover.tolerance) {
                return proof;
            }
        }
        self.current.by_rows(target, objective.loss, &self.between);
        let mut damping = 0.0;
        if is_cold && matches!(objective.loss, Fidelity::Loss(term) if term.is_robust()) {
            self.start_from_least_squares(target, objective, last_iteration);
            damping = 1.0;
        }
        let mut steps = Steps {
            descent: self,
            target,
            objective,
            damping,
            has_been_cut: false,
            last_iteration,
            taken: 0,
            proofs: 0,
            proof: None,
        };
        let Ok(()) = take_steps_at_hand(&mut steps);
        steps.proof.unwrap_or_else(|| self.prove(target, objective))
    }

    /// Moves to least squares, unless gross residuals make that worse than the start.
    fn start_from_least_squares(
        &mut self,
        target: &Target,
        objective: TargetObjective,
        last_iteration: usize,
    ) {
        let loss_at_the_start = self.current.sums().rows.loss;
        self.current.respond(target, Fidelity::Loss(Term::SQUARED));
        self.curvatures.copy_from_slice(target.weights);
        self.minimise(objective, last_iteration);
        self.current.by_rows(target, objective.loss, &self.minimiser.x);
        if !self.current.sums().rows.loss.le(&loss_at_the_start) {
            self.current.by_rows(target, objective.loss, &self.between);
        }
    }

    /// The model about the current point, with the rows' `curvatures` unless the design has a Gram matrix.
    fn minimise(&mut self, objective: TargetObjective, last_iteration: usize) {
        let design = self.prover.design;
        let hessian = match &design.gram {
            Some(gram) => PanelGram::Formed(gram),
            None => PanelGram::OfRows { a: &design.a, weights: &self.curvatures, scratch: &mut self.scratch },
        };
        let sums = self.current.sums();
        let mut model =
            Model { hessian, stiffness: sums.stiffness, strength: objective.strength, noise: sums.noise() };
        self.minimiser.x.copy_from_slice(self.current.x());
        self.minimiser.gradient.copy_from_slice(self.current.gradient());
        let enough = ROUNDS_PER_COLUMN * design.columns() + SPARE_ROUNDS;
        let most_rounds = enough.min(last_iteration.saturating_sub(self.iterations));
        self.iterations += self.minimiser.minimise(&mut model, most_rounds.max(1));
    }

    fn prove(&mut self, target: &Target, objective: TargetObjective) -> Proof {
        self.current.prove(self.prover, target, objective, self.minimiser.multiplier)
    }
}

impl Steps<'_, '_> {
    fn weigh_rows(&mut self) {
        let TargetDescent { current, curvatures, .. } = &mut *self.descent;
        let t = current.residuals();
        let weights = self.target.weights;
        let damping = self.damping;
        match self.objective.loss {
            Fidelity::Likelihood(likelihood) => {
                let loss = Smooth::Likelihood(likelihood, self.target.b);
                for (i, curvature) in curvatures.iter_mut().enumerate() {
                    *curvature =
                        if weights[i] > 0.0 { weights[i] * loss.damped(i, t[i], damping).1 } else { 0.0 };
                }
            }
            Fidelity::Loss(Term { hi: delta, .. }) if damping > 0.0 => {
                let lent = move |size: f64| if size <= delta { 1.0 } else { damping * delta / size };
                fill(curvatures, t, weights, move |t, weight| weight * lent(t.abs()));
            }
            Fidelity::Loss(Term { hi: delta, .. }) => {
                fill(curvatures, t, weights, move |t, weight| if t.abs() <= delta { weight } else { 0.0 });
            }
            Fidelity::Equality | Fidelity::Ball(_) => unreachable!("a shared design has a loss"),
        }
    }
}

impl Models for Steps<'_, '_> {
    type Halt = Infallible;

    async fn minimise(&mut self, _: usize) -> Result<bool, Infallible> {
        let descent = &mut *self.descent;
        let current = &descent.current;
        let worst =
            descent.minimiser.worst_violation(self.objective.strength, current.x(), current.gradient());
        if worst <= current.sums().noise() {
            let proof = descent.prove(self.target, self.objective);
            self.proofs += 1;
            // A joint scale's gap is not for these steps to close.
            if proof.is_within(descent.prover.tolerance)
                || self.objective.joint.is_some()
                || self.proofs == MOST_PROOFS
            {
                self.proof = Some(proof);
                return Ok(false);
            }
        }
        if self.taken >= MOST_STEPS || descent.iterations >= self.last_iteration {
            return Ok(false);
        }
        self.taken += 1;
        self.weigh_rows();
        self.descent.minimise(self.objective, self.last_iteration);
        Ok(true)
    }

    async fn read(&mut self, trials: &[Trial]) -> Result<Option<Vec<f64>>, Infallible> {
        let TargetDescent { prover, minimiser, current, trial, between, .. } = &mut *self.descent;
        let design = prover.design;
        let share = trials[0].share;
        let strength = self.objective.strength;
        // The fall that the loss's tangent promises for the whole step, and the rise in the penalties at the trial.
        let mut promised = 0.0;
        let mut rise = 0.0;
        for (j, between) in between.iter_mut().enumerate() {
            let from = current.x()[j];
            let to = minimiser.x[j];
            *between = if share == 1.0 { to } else { design.interval(j).clamp(from + share * (to - from)) };
            let penalty = design.penalty(strength, j, from);
            promised += current.gradient()[j] * (from - to) + penalty - design.penalty(strength, j, to);
            rise += design.penalty(strength, j, *between) - penalty * (1.0 + ROUNDING);
        }
        trial.by_rows(self.target, self.objective.loss, between);
        // A slope levels off beyond δ, so the curvature is read from the values, less their rounding.
        rise += trial.sums().rows.loss - current.sums().rows.loss - 2.0 * current.sums().loss_error;
        let ratio = 2.0 + 2.0 * rise / (share * promised).max(f64::MIN_POSITIVE);
        Ok(Some(vec![if ratio.is_nan() { f64::INFINITY } else { ratio }]))
    }

    fn advance(&mut self, trial: Trial, _: f64) -> Result<(), Infallible> {
        let descent = &mut *self.descent;
        std::mem::swap(&mut descent.current, &mut descent.trial);
        self.has_been_cut |= trial.share < 1.0;
        self.damping = if trial.share < 1.0 {
            (DAMPING_FACTOR * self.damping).clamp(FIRST_DAMPING, 1.0)
        } else if self.has_been_cut && self.damping >= FIRST_DAMPING {
            self.damping / DAMPING_FACTOR
        } else {
            0.0
        };
        Ok(())
    }
}

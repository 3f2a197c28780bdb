//! The progress of one problem: where to go on from, and the best answer so far.

use std::sync::Arc;

use super::form::Form;
use super::null::Null;
use super::plan::Planner;
use super::repair::{Effort, certify};
use super::run::Run;
use super::separation::is_separated_by;
use super::state::{Point, State};
use crate::certificate::{Proof, Prover};

#[derive(Clone)]
pub(super) struct Incumbent<'a> {
    pub form: Form<'a>,
    /// The form's null space, once it has been looked for.
    pub null: Option<Arc<Null>>,
    /// ADMM and the finish go on from here. It may be worse than the best, since ADMM does not descend.
    pub current: Arc<State>,
    pub best: Arc<State>,
    /// Of the best, if that has been certified.
    pub proof: Option<Proof>,
    pub tolerance: f64,
    /// An objective this low will do, whatever its gap.
    pub low_enough: Option<f64>,
    /// Whether the next point is first offered to the certificate by curvature.
    pub tries_curvature: bool,
    /// Whether a certificate counts only if it comes with a dual point.
    pub needs_dual: bool,
}

impl<'a> Incumbent<'a> {
    pub fn new(form: Form<'a>, start: State, tolerance: f64) -> Self {
        let current = Arc::new(start);
        Incumbent {
            form,
            null: None,
            best: current.clone(),
            current,
            proof: None,
            tolerance,
            low_enough: None,
            tries_curvature: false,
            needs_dual: false,
        }
    }

    pub fn gap(&self) -> f64 {
        self.proof.map_or(f64::INFINITY, |proof| proof.gap())
    }

    pub fn is_at_origin(&self) -> bool {
        self.best.point.x.iter().all(|&x| x == 0.0)
    }

    pub fn is_done(&self) -> bool {
        let is_low = self.low_enough.is_some_and(|low| self.best.objective <= low);
        self.gap() <= self.tolerance || (self.proof.is_some() && is_low)
    }

    /// Takes the start as the answer if its gap is at most `good`, as that of the null fit on a path is.
    pub fn accept_start(&mut self, good: f64, run: &mut Run) {
        let (form, start) = (&self.form, &self.current);
        if start.evaluation.is_some()
            || (good > 0.0 && start.estimated_gap(form).max(start.first_order_gap(form)) <= good)
        {
            let state = match start.evaluation {
                Some(_) => start.clone(),
                None => Arc::new(State::evaluated(form, start.point.clone())),
            };
            let proof = certify(form, &state, None, Effort::IfPromising(good), &run.watch);
            (self.current, self.best) = (state.clone(), state);
            self.proof = Some(proof).filter(|proof| proof.is_within(good));
            run.lap(|stages| &mut stages.certify);
        }
    }

    /// Goes on from a state without certifying it, unless it is garbage.
    pub fn follow(&mut self, state: State) {
        if state.objective.is_finite() {
            self.current = Arc::new(state);
            if !self.is_done() && self.current.is_no_worse(&self.best, &self.form) {
                (self.best, self.proof) = (self.current.clone(), None);
            }
        }
    }

    /// Goes on from a state, which is the answer if its proof is within the tolerance.
    pub fn offer(&mut self, state: State, proof: Option<Proof>, run: &mut Run) {
        let Some(proof) = proof.filter(|proof| proof.is_within(self.tolerance) && !self.needs_dual) else {
            return self.follow(state);
        };
        self.current = Arc::new(state);
        (self.best, self.proof, run.gap) = (self.current.clone(), Some(proof), proof.gap());
    }

    /// Offers a point to the certificate at a vertex, if that could accept it. Returns its state and its gap.
    pub fn offer_vertex(&mut self, point: &Point, run: &mut Run) -> Option<(Arc<State>, f64)> {
        let applies = Planner::is_tall_and_kinked(&self.form) && self.null.is_none() && !self.needs_dual;
        let allowed = applies.then_some(self.tolerance * self.current.size)?;
        let (state, proof) = State::at_vertex(&self.form, point, allowed, &run.watch)?;
        let is_finite = state.objective.is_finite();
        self.offer(state, Some(proof), run);
        run.lap(|stages| &mut stages.certify);
        is_finite.then(|| (self.current.clone(), proof.gap()))
    }

    /// Certifies a point, and keeps it if it is the best. Returns its state and its gap.
    pub fn keep_if_better(&mut self, point: Point, run: &mut Run) -> (Arc<State>, f64) {
        let proven = std::mem::take(&mut self.tries_curvature).then(|| {
            State::proven(
                &self.form,
                &point.x,
                (Prover::new(&self.form.objective)?, self.tolerance),
                &run.watch,
            )
        });
        let (state, proof) = proven.flatten().unwrap_or_else(|| {
            let (state, effort) = (State::evaluated(&self.form, point), Effort::IfPromising(self.tolerance));
            let proof = certify(&self.form, &state, self.null.as_deref(), effort, &run.watch);
            (state, proof)
        });
        let state = Arc::new(state);
        self.keep(state.clone(), proof, run);
        (state, proof.gap())
    }

    /// Keeps a state that has been certified, if it is the best.
    pub fn keep(&mut self, state: Arc<State>, proof: Proof, run: &mut Run) {
        run.lap(|stages| &mut stages.certify);
        if proof.gap() <= self.tolerance.min(self.gap())
            || (!self.is_done() && state.is_no_worse(&self.best, &self.form))
        {
            (self.current, self.best, self.proof) = (state.clone(), state, Some(proof));
            run.gap = proof.gap();
        }
    }

    /// Certifies a point, and goes on from it even if it is not the best.
    pub fn certify_and_follow(&mut self, point: Point, run: &mut Run) {
        let (state, _) = self.keep_if_better(point, run);
        if state.objective.is_finite() {
            self.current = state;
        }
    }

    /// The best state and its certificate, on which no effort is spared if it is not yet within the tolerance.
    pub fn conclude(mut self, run: &mut Run) -> (Form<'a>, Arc<State>, Proof) {
        // With nothing to explain the origin is exact, but other points tie with it and may have taken its place.
        if !self.is_done() && self.form.b.iter().all(|&b| b == 0.0) {
            self.keep_if_better(Point::origin(&self.form), run);
        }
        if self.best.evaluation.is_none() && !self.is_done() {
            self.best = Arc::new(State::evaluated(&self.form, self.best.point.clone()));
        }
        let proof = self.proof.filter(|_| self.is_done()).unwrap_or_else(|| {
            // Classes that are separated have no dual point to find.
            let effort = if is_separated_by(&self.form, &self.best.t.data) {
                Effort::IfPromising
            } else {
                Effort::Thorough
            };
            certify(&self.form, &self.best, self.null.as_deref(), effort(self.tolerance), &run.watch)
        });
        run.lap(|stages| &mut stages.certify);
        (self.form, self.best, proof)
    }
}

//! The progress of one problem: where to go on from, and the best answer so far.

use std::sync::Arc;

use super::form::Form;
use super::null::Null;
use super::point::Point;
use super::repair::{Effort, certify};
use super::request::{Request, Solution};
use super::run::Run;
use super::separation::is_diverging;
use super::state::State;
use crate::certificate::Proof;

#[derive(Clone)]
pub(crate) struct Incumbent<'a> {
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
    pub negligible_objective: Option<f64>,
    /// Whether the next point is first offered to the proof by curvature.
    pub tries_curvature: bool,
    /// Whether a proof counts only if it comes with a dual point.
    pub needs_dual: bool,
}

impl<'a> Incumbent<'a> {
    pub fn new(form: Form<'a>, start: State, request: Request) -> Self {
        let current = Arc::new(start);
        Incumbent {
            null: None,
            best: current.clone(),
            current,
            proof: None,
            tolerance: request.tolerance,
            negligible_objective: request.negligible_objective,
            tries_curvature: !request.with_dual && form.is_tall_and_smooth(),
            needs_dual: request.with_dual,
            form,
        }
    }

    pub fn gap(&self) -> f64 {
        self.proof.map_or(f64::INFINITY, |proof| proof.gap())
    }

    /// Whether the best point is 0, or the nearest to that within the bounds.
    pub fn is_at_origin(&self) -> bool {
        let mut origin = Point::new(vec![0.0; self.form.columns()], Default::default());
        origin.enter_domain(&self.form);
        self.best.point.x == origin.x
    }

    pub fn is_done(&self) -> bool {
        let is_low = self.negligible_objective.is_some_and(|low| self.best.objective <= low);
        self.proof.is_some_and(|proof| proof.is_within(self.tolerance) || is_low)
    }

    fn set_best(&mut self, state: Arc<State>, proof: Option<Proof>) {
        self.current = state.clone();
        self.best = state;
        self.proof = proof;
    }

    /// Takes the start as the answer if its gap is at most `good`, as that of the null fit on a path is.
    pub fn accept_start(&mut self, good: f64, run: &mut Run) {
        let form = &self.form;
        let mut start = self.current.clone();
        if start.evaluation.is_none() {
            let is_promising =
                good > 0.0 && start.estimated_gap(form).max(start.first_order_gap(form)) <= good;
            if !is_promising {
                return;
            }
            start = Arc::new(State::evaluated(form, start.point.clone()));
        }
        let proof = certify(form, &start, None, Effort::IfPromising(good), &run.watch);
        self.set_best(start, Some(proof).filter(|proof| proof.is_within(good)));
        run.lap(|stages| &mut stages.certify);
    }

    /// Goes on from a state without certifying it, unless it is garbage.
    pub fn follow(&mut self, state: State) {
        if !state.objective.is_finite() {
            return;
        }
        self.current = Arc::new(state);
        if !self.is_done() && self.current.is_no_worse(&self.best, &self.form) {
            self.set_best(self.current.clone(), None);
        }
    }

    /// Goes on from a state, which is the answer if its proof is within the tolerance.
    pub fn offer(&mut self, state: State, proof: Option<Proof>, run: &mut Run) {
        match proof {
            Some(proof) if proof.is_within(self.tolerance) && !self.needs_dual => {
                self.set_best(Arc::new(state), Some(proof));
                run.gap = proof.gap();
            }
            _ => self.follow(state),
        }
    }

    /// Offers a point to the proof at a vertex, if that could accept it. Returns its state and its gap.
    pub fn offer_vertex(&mut self, point: &Point, run: &mut Run) -> Option<(Arc<State>, f64)> {
        if !self.form.is_tall_and_kinked() || self.null.is_some() || self.needs_dual {
            return None;
        }
        let allowed = self.tolerance * self.current.size;
        let (state, proof) = State::at_vertex(&self.form, point, allowed, &run.watch)?;
        let is_finite = state.objective.is_finite();
        self.offer(state, Some(proof), run);
        run.lap(|stages| &mut stages.certify);
        if is_finite { Some((self.current.clone(), proof.gap())) } else { None }
    }

    /// Certifies a point, and keeps it if it is the best. Returns its state and its gap.
    pub fn keep_if_better(&mut self, point: Point, run: &mut Run) -> (Arc<State>, f64) {
        let (state, proof) = self.prove(point, run);
        let state = Arc::new(state);
        self.keep(state.clone(), proof, run);
        (state, proof.gap())
    }

    /// By curvature if that has not been tried and is enough, and otherwise by duality.
    fn prove(&mut self, point: Point, run: &Run) -> (State, Proof) {
        if self.tries_curvature {
            self.tries_curvature = false;
            if let Some(proved) = State::by_curvature(&self.form, &point.x, self.tolerance, &run.watch) {
                return proved;
            }
        }
        let state = State::evaluated(&self.form, point);
        let effort = Effort::IfPromising(self.tolerance);
        let proof = certify(&self.form, &state, self.null.as_deref(), effort, &run.watch);
        (state, proof)
    }

    /// Keeps a state that has been certified, if it is the best.
    pub fn keep(&mut self, state: Arc<State>, proof: Proof, run: &mut Run) {
        run.lap(|stages| &mut stages.certify);
        let is_best_proved = proof.is_within(self.tolerance.min(self.gap()));
        if is_best_proved || (!self.is_done() && state.is_no_worse(&self.best, &self.form)) {
            self.set_best(state, Some(proof));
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

    /// The best state and its proof, on which no effort is spared if it is not yet within the tolerance.
    pub fn conclude(mut self, run: &mut Run) -> Solution<'a> {
        // With nothing to explain the origin is exact, but other points tie with it and may have taken its place.
        if !self.is_done() && self.form.b.iter().all(|&b| b == 0.0) {
            self.keep_if_better(Point::origin(&self.form), run);
        }
        let proof = match self.proof {
            Some(proof) if self.is_done() => proof,
            _ => self.prove_best(run),
        };
        run.lap(|stages| &mut stages.certify);
        Solution { form: self.form, state: self.best, proof, plan: run.plans() }
    }

    fn prove_best(&mut self, run: &Run) -> Proof {
        // A large solve that was stopped before its first step has nothing to gain from a certificate's passes.
        let has_not_started = run.watch.stop().is_some() && self.best.point.x.iter().all(|&x| x == 0.0);
        if has_not_started && !self.form.is_small() {
            return Proof::trivial(self.best.objective);
        }
        if self.best.evaluation.is_none() {
            self.best = Arc::new(State::evaluated(&self.form, self.best.point.clone()));
        }
        // Classes that are separated have no dual point to find.
        let is_hopeless = is_diverging(&self.form, &self.best.t.data);
        let effort =
            if is_hopeless { Effort::IfPromising(self.tolerance) } else { Effort::Thorough(self.tolerance) };
        certify(&self.form, &self.best, self.null.as_deref(), effort, &run.watch)
    }
}

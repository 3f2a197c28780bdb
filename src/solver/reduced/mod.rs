//! The problem on a working set, and the three ways in which it is solved exactly in f64: Newton's method where the
//! active set is nearly known, the simplex method on a band of rows, and otherwise the interior-point method.

pub(super) mod central_path;
mod envelope;
mod interior;
mod newton;
mod problem;
mod simplex;

pub(super) use problem::{MET, Reduced};
pub(super) use simplex::widest_band;

use central_path::Steps;
use interior::interior;
use newton::{NewtonEffort, newton};
use problem::Position;
use simplex::simplex;

use super::run::Run;
use crate::linear::{Accuracy, NormalMethod};

/// Newton steps before turning to the interior-point method, which needs about as many factors.
const QUICK_STEPS: usize = 16;
/// The same from a guess at the knots of F, which is either right or far off.
const STEPS_WITH_KNOTS: usize = 6;
/// Newton steps where there is no other method.
const PATIENT_STEPS: usize = 150;
/// The stiffness of kinks for an active set that comes from ADMM.
const GUESSED: f64 = 1e2;
/// The same for one that an exact solve found.
const TRUSTED: f64 = 1e5;
/// With a dense factor the interior-point method goes on to this share of the tolerance, so that Newton's can end it.
const DENSE_SHARE: f64 = 1e-4;
/// It does so however loose the tolerance is beyond this.
const LOOSEST: f64 = 1e-8;
/// With any other factor, its point is the answer, at this share.
const SPARSE_SHARE: f64 = 0.1;

impl Reduced<'_> {
    /// Also says whether it was solved. The start `is_trusted` if its active set came from an exact solve.
    pub fn solve(&mut self, is_trusted: bool, tolerance: f64, run: &mut Run) -> (Position, bool) {
        if let Some(vertex) = self.by_simplex(run) {
            return (vertex, true);
        }
        let patient = NewtonEffort { steps: PATIENT_STEPS, stiffness: GUESSED };
        if !self.normal.is_direct() {
            let (at, is_solved) = self.by_newton(self.start.clone(), patient, run);
            // Conjugate gradients that are too slow give way to a factor, which opens the other ways.
            if is_solved || !self.normal.is_direct() {
                return (at, is_solved);
            }
        }
        if self.has_norms() {
            return self.by_newton(self.start.clone(), patient, run);
        }

        // Newton's method moves a knot, an edge or a kinked loss's rows only a few at a time.
        let is_dense = self.normal.method() == NormalMethod::Dense;
        let is_careful = self.accuracy == Accuracy::Careful;
        let stiffness = if is_trusted { TRUSTED } else { GUESSED };
        let mut improved = self.start.clone();
        if is_dense && (is_trusted || is_careful || !self.has_kinked_loss()) {
            let steps = if self.has_operator() && !(is_trusted || is_careful) {
                STEPS_WITH_KNOTS
            } else {
                QUICK_STEPS
            };
            let is_exact = newton(self, &mut improved, NewtonEffort { steps, stiffness }, run);
            if is_exact {
                return (improved, true);
            }
        }
        let (inside, is_solved) = self.by_interior_point(is_trusted, tolerance, run);
        if is_dense && (is_solved || is_careful) {
            let (at, is_exact) = if is_solved {
                self.by_newton(inside.clone(), NewtonEffort { steps: QUICK_STEPS, stiffness: TRUSTED }, run)
            } else {
                self.by_newton(improved.clone(), NewtonEffort { steps: PATIENT_STEPS, stiffness }, run)
            };
            if is_exact {
                return (at, true);
            }
        }
        let is_finite = inside.step.iter().all(|step| step.is_finite());
        (if is_finite { inside } else { improved }, is_solved)
    }

    fn by_newton(&mut self, mut at: Position, effort: NewtonEffort, run: &mut Run) -> (Position, bool) {
        let is_solved = newton(self, &mut at, effort, run);
        (at, is_solved)
    }

    fn by_interior_point(&mut self, is_trusted: bool, tolerance: f64, run: &mut Run) -> (Position, bool) {
        let is_dense = self.normal.method() == NormalMethod::Dense;
        let accuracy = if is_dense { DENSE_SHARE * tolerance.min(LOOSEST) } else { SPARSE_SHARE * tolerance };
        // Long steps are for a first try, and never with a kinked loss on a band, whose factor is too inexact.
        let is_first_try = self.accuracy == Accuracy::Quick && !is_trusted;
        if is_first_try && (is_dense || !self.has_kinked_loss()) {
            let (at, is_solved) = interior(self, accuracy, Steps::Long, run);
            if is_solved || run.stop().is_some() {
                return (at, is_solved);
            }
        }
        interior(self, accuracy, Steps::Plain, run)
    }

    /// The solution of a band of rows with a kink, if the simplex method finds it.
    fn by_simplex(&self, run: &mut Run) -> Option<Position> {
        let (block, linear) = self.as_band()?;
        if !run.polish_step() {
            return None;
        }
        let mut at = self.start.clone();
        let (step, y) = simplex(block, &at.t[0], linear, &self.column_scale, &run.watch).ok()??;
        at.advance(1.0, &step, &self.products(&step));
        Some(Position { y: vec![y], ..at })
    }
}

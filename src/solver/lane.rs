//! The progress of one problem: where to go on from, and the best answer so far.

use std::sync::Arc;

use super::certify::{Certificate, certify};
use super::run::Run;
use super::state::State;
use crate::problem::Form;

pub(crate) struct Lane {
    /// ADMM and the polish go on from here. It may be worse than the best, since ADMM does not descend.
    pub(super) current: Arc<State>,
    pub best: Arc<State>,
    pub certificate: Certificate,
    pub(super) tolerance: f64,
}

impl Lane {
    /// A `warm` start is the answer already if it is optimal to rounding, as the null fit on a path is.
    pub(super) fn new(form: &Form, start: State, tolerance: f64, warm: bool) -> Self {
        // Under F the multipliers are less exact, and solving again could trade the null fit for an equal one.
        let exact = if form.operator().is_some() { tolerance } else { tolerance.min(1e-14) };
        let certificate =
            warm.then(|| certify(form, &start, exact, false)).filter(|certificate| certificate.gap <= exact);
        let current = Arc::new(start);
        Lane {
            best: current.clone(),
            current,
            certificate: certificate.unwrap_or(Certificate::NONE),
            tolerance,
        }
    }

    pub fn is_done(&self) -> bool {
        self.certificate.gap <= self.tolerance
    }

    /// Goes on from a state, unless it is garbage.
    pub(super) fn follow(&mut self, form: &Form, state: State) {
        if state.objective.is_finite() {
            self.current = Arc::new(state);
            if !self.is_done() && self.current.is_no_worse(&self.best, form) {
                (self.best, self.certificate) = (self.current.clone(), Certificate::NONE);
            }
        }
    }

    /// Certifies a state, keeps it if it is the best, and returns its gap.
    pub(super) fn offer(&mut self, form: &Form, state: Arc<State>, run: &mut Run) -> f64 {
        let certificate = certify(form, &state, self.tolerance, false);
        run.lap(|stages| &mut stages.certify);
        if certificate.gap <= self.tolerance.min(self.certificate.gap)
            || (!self.is_done() && state.is_no_worse(&self.best, form))
        {
            (self.current, self.best, self.certificate) = (state.clone(), state, certificate);
            run.gap = certificate.gap;
        }
        certificate.gap
    }

    /// Spares no effort on the certificate of the best state.
    pub(super) fn conclude(&mut self, form: &Form, run: &mut Run) {
        if !self.is_done() {
            self.certificate = certify(form, &self.best, self.tolerance, true);
            run.lap(|stages| &mut stages.certify);
        }
    }
}

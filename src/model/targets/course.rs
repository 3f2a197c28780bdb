//! What is asked of one target: some fits in turn, each of which starts from the last.

use crate::certificate::Proof;
use crate::fit::Status;
use crate::problem::targets::{Entry, Strength, Tally};

/// The rows of a fit that lie beyond Huber's δ.
pub(super) trait Outliers {
    fn mark(&self, marks: &mut [bool]);
}

/// One fit. It is uncertified only if the descent has nothing more to try.
pub(super) struct Found<'f> {
    pub status: Status,
    pub proof: Proof,
    /// They include every nonzero coefficient, and any intercept of the centred columns.
    pub entries: &'f [Entry],
    /// The caller's.
    pub intercept: f64,
    pub scale: Option<f64>,
    /// Of the target's fits so far.
    pub iterations: usize,
    pub tally: Tally,
    pub outliers: &'f dyn Outliers,
    /// Of the loss, in every column. A device does not send it.
    pub gradient: Option<&'f [f64]>,
}

pub(super) trait Course: Send {
    fn target(&self) -> usize;

    /// That of the next fit, unless there is none to make.
    fn next(&self) -> Option<Strength>;

    /// Takes the fit at that strength. A course goes on only if it was optimal.
    fn take(&mut self, found: Found);
}

//! How a fit of a dataset comes to be solved from the host's copy, and what the user is told of that.

use crate::error::Result;
use crate::fit::Fit;
use crate::problem::Problem;

pub(super) struct Handover {
    /// Why the device's passes do not serve.
    pub reason: String,
    /// Has the work and the time that they have spent.
    pub account: Fit,
    has_fetched: bool,
}

impl Default for Handover {
    fn default() -> Self {
        Handover::because("they do not serve this call")
    }
}

impl Handover {
    pub fn because(reason: &str) -> Self {
        Handover { reason: reason.into(), account: Fit::blank(), has_fetched: false }
    }

    /// The problem with its entries at hand, which it is already unless they are a device's.
    pub fn fetch<'a>(&mut self, problem: &Problem<'a>) -> Result<Problem<'a>> {
        let Some(holder) = problem.a.holder() else { return Ok(problem.clone()) };
        let start = std::time::Instant::now();
        let fetched = problem.with_entries(holder.fetch(&mut self.account.work)?)?;
        self.account.charge(start, |stages| &mut stages.upload);
        self.has_fetched = true;
        Ok(fetched)
    }

    /// Gives each fit the note, and the first what has been spent.
    pub fn explain(&mut self, fits: &mut [Fit]) {
        if !self.has_fetched {
            return;
        }
        let spent = std::mem::replace(&mut self.account, Fit::blank());
        if let Some(first) = fits.first_mut() {
            first.add_work(spent.work, spent.stages);
            first.seconds += spent.seconds;
        }
        for fit in fits {
            fit.notes.push(format!(
                "The host certified this fit, from its own copy of the dataset: {}.",
                self.reason
            ));
        }
    }
}

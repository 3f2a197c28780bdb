//! How a fit that a device's passes do not finish comes to be solved on the host's entries, and what the user is told of that.

use crate::error::Result;
use crate::fit::Fit;
use crate::problem::Problem;

pub(super) struct Handover {
    /// Why the device's passes do not serve, if they were to.
    pub reason: Option<String>,
    /// Has the work and the time that they have spent.
    pub account: Fit,
    has_fetched: bool,
}

impl Default for Handover {
    fn default() -> Self {
        Handover { reason: None, account: Fit::blank(), has_fetched: false }
    }
}

impl Handover {
    /// The problem with its entries at hand, which it is already unless they are a device's.
    pub async fn fetch<'a>(&mut self, problem: &Problem<'a>) -> Result<Problem<'a>> {
        let Some(holder) = problem.a.holder() else { return Ok(problem.clone()) };
        let start = std::time::Instant::now();
        let fetched = problem.with_entries(holder.fetch(&mut self.account.work).await?)?;
        self.account.charge(start, |stages| &mut stages.upload);
        self.has_fetched = true;
        Ok(fetched)
    }

    /// Gives each fit the note, and the first what has been spent.
    pub fn explain(&mut self, fits: &mut [Fit]) {
        let spent = std::mem::replace(&mut self.account, Fit::blank());
        if let Some(first) = fits.first_mut() {
            first.add_work(spent.work, spent.stages);
            first.seconds += spent.seconds;
        }
        let Some(reason) = &self.reason else { return };
        let source = if self.has_fetched { ", from its own copy of the dataset" } else { "" };
        for fit in fits {
            fit.notes.push(format!("The host certified this fit{source}: {reason}."));
        }
    }
}

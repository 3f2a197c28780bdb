//! What the ways to fit a device's dataset share.

use std::any::Any;
use std::time::Instant;

use crate::error::{Error, Result};
use crate::fit::{Fit, Status};
use crate::model::grid::Grid;
use crate::problem::{Entries, Loss, Problem};
use crate::rows::Reader;
use crate::rows::device::{DeviceData, DeviceRows};
use crate::settings::Settings;
use crate::watch::Watch;

pub(super) struct Call<'c> {
    pub data: &'c DeviceData,
    pub settings: &'c Settings,
    pub watch: &'c Watch,
    /// Has the passes, as iterations, and the work of all its fits.
    pub account: Fit,
    pub start: Instant,
}

/// The lambdas to solve at.
#[derive(Clone, Copy)]
pub(super) enum Lambdas<'l> {
    /// The problem's, if it has one.
    Own,
    Path(&'l Grid),
    /// Of fits that are only scored.
    Fold(&'l [f64]),
}

/// A path, and the scores of its first folds.
pub(in crate::model) struct Validated {
    pub fits: Vec<Fit>,
    pub scores: Vec<Vec<f64>>,
    /// That of the last fit to fall short.
    pub status: Status,
}

impl Validated {
    pub(super) fn of_path(fits: Vec<Fit>) -> Self {
        let mut found = Validated { fits: Vec::new(), scores: Vec::new(), status: Status::Optimal };
        found.note_statuses(&fits);
        Validated { fits, ..found }
    }

    pub(super) fn note_statuses(&mut self, fits: &[Fit]) {
        self.status = Status::of_all(self.status, fits);
    }
}

pub(in crate::model) fn data_of<'e>(entries: &'e Entries) -> Option<&'e DeviceData> {
    (entries.holder()? as &dyn Any).downcast_ref()
}

/// Has the host take over, for this reason.
pub(super) fn unserved(reason: &str) -> Error {
    Error::Unsupported(reason.into())
}

impl<'c> Call<'c> {
    pub fn new(data: &'c DeviceData, settings: &'c Settings, watch: &'c Watch) -> Self {
        Call { data, settings, watch, account: Fit::blank(), start: Instant::now() }
    }

    /// Sends the problem's vectors to the device.
    pub async fn rows<'r>(&mut self, problem: &'r Problem<'_>) -> Result<DeviceRows<'r>>
    where
        'c: 'r,
    {
        let start = Instant::now();
        let rows = DeviceRows::new(self.data, problem, self.watch).await?;
        self.account.charge(start, |stages| &mut stages.upload);
        Ok(rows)
    }

    /// Takes account of all that a reader's rows have done.
    pub fn charge(&mut self, reader: &mut Reader<DeviceRows>) {
        self.account.iterations += std::mem::take(&mut reader.passes);
        self.account.add_work(std::mem::take(&mut reader.work), std::mem::take(&mut reader.stages));
        self.account.work += reader.rows.take_work();
    }

    /// Gives a fit under Huber's loss its rows beyond δ.
    pub async fn list_downweighted(
        &mut self,
        rows: &mut DeviceRows<'_>,
        loss: Loss,
        fit: &mut Fit,
    ) -> Result<()> {
        let delta = loss.delta() * fit.scale.unwrap_or(1.0);
        if delta == 0.0 {
            return Err(unserved("the scale is zero"));
        }
        if delta.is_finite() && fit.objective.is_finite() {
            let start = Instant::now();
            fit.downweighted = rows.downweighted(&fit.coefficients, fit.intercept, delta).await?;
            self.account.charge(start, |stages| &mut stages.iterate);
        }
        Ok(())
    }
}

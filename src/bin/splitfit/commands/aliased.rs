//! Fits a table again without its aliased columns, so that the others have standard errors.

use splitfit::nalgebra::DMatrix;
use splitfit::{Fit, Status};

use crate::failure::Result;
use crate::input::dataset::Dataset;
use crate::output::outcome::Outcome;

/// Values for the `kept` columns and perhaps an intercept, spread over all `width` columns and that.
fn spread<T: Copy>(values: &[T], kept: &[usize], width: usize, absent: T) -> Vec<T> {
    let mut all = vec![absent; width];
    for (&j, &value) in kept.iter().zip(values) {
        all[j] = value;
    }
    all.extend(values.get(kept.len()));
    all
}

/// Makes an outcome on the `kept` columns one on all those of the `whole` fit, which it is charged for too.
fn widen(outcome: &mut Outcome, whole: &Fit, kept: &[usize]) {
    let width = whole.coefficients.len();
    let fit = &mut outcome.fit;
    let place = |k: usize| kept.get(k).copied().unwrap_or(width);
    fit.coefficients = spread(&fit.coefficients, kept, width, 0.0);
    fit.std_errors = fit.std_errors.take().map(|errors| spread(&errors, kept, width, f64::NAN));
    fit.covariance_root = fit.covariance_root.take().map(|root| {
        let size = root.ncols() + width - kept.len();
        let mut wide = DMatrix::zeros(size, size);
        for j in 0..root.ncols() {
            for i in 0..=j {
                wide[(place(i), place(j))] = root[(i, j)];
            }
        }
        wide
    });
    fit.diverging = fit.diverging.iter().map(|&k| place(k)).collect();
    fit.rank = whole.rank;
    fit.work += whole.work;
    fit.stages += whole.stages;
    fit.iterations += whole.iterations;
    if let Some(bootstrap) = outcome.bootstrap.as_mut().filter(|bootstrap| !bootstrap.intervals.is_empty()) {
        bootstrap.intervals = spread(&bootstrap.intervals, kept, width, [f64::NAN; 2]);
    }
}

/// `refit` solves the same statement on other data. Where that cannot improve on them, the outcomes stay, and name no aliased columns.
pub fn hold_at_zero(
    outcomes: &mut [Outcome],
    data: &Dataset,
    refit: &dyn Fn(&Dataset) -> Result<Vec<Outcome>>,
) -> Result<()> {
    let first = &outcomes[0].fit;
    let kept =
        Vec::from_iter((0..first.coefficients.len()).filter(|j| first.aliased.binary_search(j).is_err()));
    let is_tall = first.coefficients.len() <= data.b.len();
    let mut narrow = Vec::new();
    if is_tall && !first.aliased.is_empty() && !kept.is_empty() {
        narrow = refit(&data.select(&Vec::from_iter(0..data.b.len()), &kept)?)?;
    }
    let is_no_worse = |(new, old): (&Outcome, &Outcome)| {
        new.fit.status == Status::Optimal || new.fit.status == old.fit.status
    };
    if narrow.is_empty() || !narrow.iter().zip(&*outcomes).all(is_no_worse) {
        outcomes.iter_mut().for_each(|outcome| outcome.fit.aliased.clear());
        return Ok(());
    }
    let aliased = first.aliased.clone();
    for (outcome, mut narrow) in outcomes.iter_mut().zip(narrow) {
        widen(&mut narrow, &outcome.fit, &kept);
        narrow.fit.aliased = aliased.clone();
        *outcome = narrow;
    }
    Ok(())
}

//! The sums of a band's pass: a few rows, each of which is the weighted mean of a group of the problem's.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::frame::Misfit;
use crate::matrix::Double;
use crate::matrix::vector::add_scaled;

/// A row, or the weighted mean of several.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Row {
    pub weight: f64,
    pub b: f64,
    /// What a likelihood adds to its η.
    pub offset: f64,
    /// Without the intercept's.
    pub entries: Vec<f64>,
}

impl Row {
    /// One near row, whose rounding is added to the errors.
    pub(super) fn rounded(
        weight: f64,
        b: Double,
        exact: impl Iterator<Item = Double>,
        errors: &mut MeanErrors,
    ) -> Self {
        errors.b += weight * b.tail.abs();
        let mut entries = Vec::with_capacity(errors.entries.len());
        for (entry, error) in exact.zip(&mut errors.entries) {
            entries.push(entry.head);
            *error += weight * entry.tail.abs();
        }
        Row { weight, b: b.head, offset: 0.0, entries }
    }
}

/// A row near the kink, or the mean of several with like residuals.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct NearRows {
    pub place: Place,
    pub mean: Row,
}

/// Where a near row lies. A mean has as much loss as its rows wherever they are all on one side of the kink.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Place {
    /// A bit for each of the pass's points but the first, which is set if the row is above the kink there.
    pub(super) sides: u32,
    /// At the first.
    pub(super) residual: f64,
}

impl Place {
    pub(super) fn order(self, other: Place) -> Ordering {
        self.sides.cmp(&other.sides).then(self.residual.total_cmp(&other.residual))
    }
}

/// The mean of the rows that stay on one linear piece of the loss.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct FarRows {
    /// Whether that is the piece where t is positive.
    pub is_above: bool,
    pub mean: Row,
}

/// What it has cost to round the means to f64: for each column, Σ |w·mean − the group's exact sum| over the groups.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct MeanErrors {
    pub entries: Vec<f64>,
    pub ones: f64,
    /// Of the near rows only. A far row's response adds a constant to the loss.
    pub b: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Band {
    /// In the order of their places.
    pub near: Vec<NearRows>,
    /// Below and above the kink, and then the same for gross residuals. Some may have no weight.
    pub far: [FarRows; 4],
    pub errors: MeanErrors,
    pub capacity: usize,
    /// At the pass's last point, as is all that follows.
    pub loss: f64,
    /// The same with gross residuals capped.
    pub capped_loss: f64,
    /// The loss of the rows that the earlier points made near, and how far that of the others is above their linear piece.
    pub nonlinear_loss: f64,
    pub misfit: Misfit,
    /// What arithmetic other than double-double may add to the error in the first two losses.
    pub loss_error: f64,
}

/// The weighted sum of some rows. It is in double-double, so that columns which are dependent in the rows stay so.
#[derive(Clone)]
pub(super) struct RowSum {
    pub weight: Double,
    pub b: Double,
    pub entries: Vec<Double>,
}

impl RowSum {
    pub fn new(columns: usize) -> Self {
        RowSum { weight: Double::ZERO, b: Double::ZERO, entries: vec![Double::ZERO; columns] }
    }

    pub fn add(&mut self, weight: f64, b: Double, entries: impl Iterator<Item = Double>) {
        self.weight += weight;
        self.b += b * weight;
        for (sum, entry) in self.entries.iter_mut().zip(entries) {
            *sum += entry * weight;
        }
    }

    fn add_row(&mut self, row: &Row) {
        self.add(row.weight, row.b.into(), row.entries.iter().map(|&entry| entry.into()));
    }

    /// The mean of one column, and its error.
    fn mean_of(&self, sum: Double) -> (f64, f64) {
        let weight = self.weight.head;
        let mean = if weight > 0.0 { (sum / weight).head } else { 0.0 };
        (mean, (sum - Double::product(weight, mean)).head.abs())
    }

    /// Adds its rounding to the errors, but for that of the response.
    pub fn mean(&self, errors: &mut MeanErrors) -> Row {
        let mut entries = Vec::with_capacity(self.entries.len());
        for (&sum, total_error) in self.entries.iter().zip(&mut errors.entries) {
            let (mean, error) = self.mean_of(sum);
            entries.push(mean);
            *total_error += error;
        }
        errors.ones += self.weight.tail.abs();
        Row { weight: self.weight.head, b: self.mean_of(self.b).0, offset: 0.0, entries }
    }

    /// Adds all of its rounding to the errors.
    pub fn near_mean(&self, place: Place, errors: &mut MeanErrors) -> NearRows {
        errors.b += self.mean_of(self.b).1;
        NearRows { place, mean: self.mean(errors) }
    }
}

impl Band {
    /// Of no rows.
    pub(super) fn empty(columns: usize, capacity: usize) -> Self {
        let mean = Row { weight: 0.0, b: 0.0, offset: 0.0, entries: vec![0.0; columns] };
        Band {
            near: Vec::new(),
            far: [false, true, false, true].map(|is_above| FarRows { is_above, mean: mean.clone() }),
            errors: MeanErrors { entries: vec![0.0; columns], ones: 0.0, b: 0.0 },
            capacity,
            loss: 0.0,
            capped_loss: 0.0,
            nonlinear_loss: 0.0,
            misfit: Misfit::default(),
            loss_error: 0.0,
        }
    }

    /// The place in `far` of a row with this residual.
    pub(super) fn far_group(residual: f64, cap: f64) -> usize {
        usize::from(residual > 0.0) + 2 * usize::from(residual.abs() > cap)
    }

    pub(super) fn columns(&self) -> usize {
        self.errors.entries.len()
    }

    pub(super) fn join(&mut self, other: Band) {
        self.loss += other.loss;
        self.capped_loss += other.capped_loss;
        self.nonlinear_loss += other.nonlinear_loss;
        self.misfit.join(other.misfit);
        self.loss_error += other.loss_error;
        add_scaled(&mut self.errors.entries, 1.0, &other.errors.entries);
        self.errors.ones += other.errors.ones;
        self.errors.b += other.errors.b;

        let columns = self.columns();
        for (own, more) in self.far.iter_mut().zip(&other.far) {
            let mut sum = RowSum::new(columns);
            sum.add_row(&own.mean);
            sum.add_row(&more.mean);
            own.mean = sum.mean(&mut self.errors);
        }

        let mut near = other.near;
        near.append(&mut self.near);
        near.sort_by(|a, b| a.place.order(b.place));
        for group in groups(&near, |rows| rows.place, self.capacity) {
            if let [only] = group {
                self.near.push(only.clone());
                continue;
            }
            let mut sum = RowSum::new(columns);
            for rows in group {
                sum.add_row(&rows.mean);
            }
            self.near.push(sum.near_mean(group[group.len() / 2].place, &mut self.errors));
        }
    }
}

/// Cuts rows that are in the order of their places into at most `capacity` groups.
///
/// Where they are too many to have one each, as with ties, a group has the same sides and one cell of the finest grid of
/// residuals that will do. So each solution splits the groups that it shows to be unlike (Park and Klabjan, 2016).
pub(super) fn groups<T>(rows: &[T], place: impl Fn(&T) -> Place, capacity: usize) -> Vec<&[T]> {
    /// The finest cells are this many powers of 2 below a typical residual, which is beyond its last digit.
    const FINEST: i32 = 60;
    /// Cells of this power of 2 take in any residual.
    const COARSEST: i32 = 1000;
    if rows.len() <= capacity {
        return rows.chunks(1).collect();
    }
    let on_grid = |power: i32| -> Vec<&[T]> {
        let cells_per_unit = 2f64.powi(-power);
        let cell = |row: &T| (place(row).sides, (place(row).residual * cells_per_unit).floor());
        rows.chunk_by(|a, b| cell(a) == cell(b)).collect()
    };
    let typical = place(&rows[rows.len() / 2]).residual.abs().max(1e-200);
    let powers: Vec<i32> = ((typical.log2() as i32 - FINEST).min(COARSEST)..=COARSEST).collect();
    let too_fine = powers.partition_point(|&power| on_grid(power).len() > capacity);
    on_grid(powers[too_fine.min(powers.len() - 1)])
}

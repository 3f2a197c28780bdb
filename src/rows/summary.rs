//! What a pass returns, and how the summaries of two sets of rows add up.

use faer::{Mat, RowRef};
use serde::{Deserialize, Serialize};

use super::band::{Band, Row};
use super::frame::Misfit;
use super::histogram::Histogram;
use crate::error::{Error, Result};
use crate::matrix::fold_triangle;
use crate::matrix::vector::add_scaled;
use crate::watch::Watch;
use crate::work::Work;

#[derive(Serialize, Deserialize)]
pub(crate) struct Summary {
    pub sums: Sums,
    /// No sum over the rows went through more additions in f64 than this.
    pub depth: usize,
    #[serde(with = "WorkFields")]
    pub work: Work,
    /// One of the GPUs that worked.
    pub device: Option<String>,
    /// Why one had to give way to the CPU.
    pub fallback: Option<String>,
}

/// Lets a summary carry a [`Work`], which is public and has no format of its own.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Work")]
struct WorkFields {
    device_iterations: u64,
    dispatches: u64,
    readbacks: u64,
    waits: u64,
    bytes_uploaded: u64,
    bytes_read_back: u64,
    host_passes: u64,
    polish_steps: u64,
    round_trips: u64,
    bytes_asked: u64,
    bytes_answered: u64,
}

/// One kind for each kind of [`Pass`](super::Pass).
#[derive(Serialize, Deserialize)]
pub(crate) enum Sums {
    Survey(SurveySums),
    Slopes(Vec<LossSums>, Option<GramSum>),
    Band(Box<Band>),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SurveySums {
    /// Those with any weight.
    pub rows: usize,
    pub weight: f64,
    pub means: Vec<f64>,
    /// Σ w·(a − mean)²
    pub deviations: Vec<f64>,
    pub is_sparse: bool,
    /// Whether the caller asked for a GPU where some of the rows are.
    pub prefers_device: bool,
    pub sample: Vec<Row>,
}

/// Weighted sums over the rows at one probe.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct LossSums {
    pub loss: f64,
    /// The same with gross residuals capped.
    pub capped_loss: f64,
    /// Kᵀy, for the weighted slopes y.
    pub gradient: Vec<f64>,
    /// Σ y²/w
    pub dual_energy: f64,
    pub total_curvature: f64,
    /// The number of rows that have any curvature.
    pub curved_rows: f64,
    /// The largest curvature at weight 1.
    pub most_curvature: f64,
    pub misfit: Misfit,
    pub histogram: Option<Histogram>,
    /// What arithmetic other than f64 may add: to the weighted norm of the errors in t, and to the error in each entry of
    /// the gradient. The second is empty if it adds nothing.
    pub argument_error: f64,
    pub gradient_errors: Vec<f64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct GramSum {
    pub is_triangular: bool,
    /// The upper triangle of the Gram matrix or of its factor, column by column.
    pub packed: Vec<f64>,
    /// The sum of the rows' weights in it.
    pub total_weight: f64,
    /// The least of those that is not 0.
    pub least_weight: f64,
    /// The largest norm of a row that has any, in the frame's scale.
    pub longest_row: f64,
    /// No entry went through more additions than this.
    pub depth: usize,
    /// If it is the matrix of rounded rows, a bound on the norm of each weighted column's rounding.
    pub column_errors: Vec<f64>,
}

pub(super) fn mismatch() -> Error {
    Error::Shards("an answer is to another question".into())
}

impl Summary {
    /// Of a host that has read its rows so many times.
    pub(super) fn of_host(sums: Sums, depth: usize, host_passes: usize) -> Self {
        let work = Work { host_passes: host_passes as u64, ..Work::default() };
        Summary { sums, depth, work, device: None, fallback: None }
    }

    /// Of sums in integers, which the host has rounded to f64. It leaves the work to be filled in.
    #[cfg(feature = "gpu")]
    pub(super) fn of_device(sums: Sums) -> Self {
        Summary::of_host(sums, 1, 0)
    }

    /// The summary of both sets of rows, for the same pass.
    pub fn join(mut self, other: Summary) -> Result<Summary> {
        self.sums.join(other.sums)?;
        // Passes are counted as a multiple of the rows' size, so they do not add.
        let host_passes = self.work.host_passes.max(other.work.host_passes);
        self.work += other.work;
        Ok(Summary {
            sums: self.sums,
            depth: self.depth.max(other.depth) + 1,
            work: Work { host_passes, ..self.work },
            device: self.device.or(other.device),
            fallback: self.fallback.or(other.fallback),
        })
    }
}

impl Sums {
    fn join(&mut self, other: Sums) -> Result<()> {
        match (self, other) {
            (Sums::Survey(sums), Sums::Survey(more)) if sums.means.len() == more.means.len() => {
                sums.join(more)
            }
            (Sums::Slopes(losses, gram), Sums::Slopes(more, other_gram)) if losses.len() == more.len() => {
                for (sums, more) in losses.iter_mut().zip(more) {
                    sums.join(more);
                }
                // If some rows have given none, as after a stop, there is none.
                match (gram.as_mut(), other_gram) {
                    (Some(own), Some(more)) => own.join(more)?,
                    _ => *gram = None,
                }
            }
            (Sums::Band(band), Sums::Band(more)) if band.columns() == more.columns() => band.join(*more),
            _ => return Err(mismatch()),
        }
        Ok(())
    }
}

/// Combines two lists of errors, either of which may be empty for zeros.
fn join_errors(errors: &mut Vec<f64>, others: &[f64], combine: fn(f64, f64) -> f64) {
    errors.resize(errors.len().max(others.len()), 0.0);
    for (error, &other) in errors.iter_mut().zip(others) {
        *error = combine(*error, other);
    }
}

impl SurveySums {
    /// Of no dense rows.
    pub(super) fn empty(columns: usize) -> Self {
        SurveySums {
            rows: 0,
            weight: 0.0,
            means: vec![0.0; columns],
            deviations: vec![0.0; columns],
            is_sparse: false,
            prefers_device: false,
            sample: Vec::new(),
        }
    }

    /// Chan, Golub and LeVeque's update, in which a large mean does not cancel.
    pub(super) fn join(&mut self, mut other: SurveySums) {
        let share = if other.weight > 0.0 { other.weight / (self.weight + other.weight) } else { 0.0 };
        for j in 0..self.means.len() {
            let apart = other.means[j] - self.means[j];
            self.deviations[j] += other.deviations[j] + apart * apart * share * self.weight;
            self.means[j] += share * apart;
        }
        self.rows += other.rows;
        self.weight += other.weight;
        self.is_sparse |= other.is_sparse;
        self.prefers_device |= other.prefers_device;
        self.sample.append(&mut other.sample);
    }
}

impl LossSums {
    /// At a point of so many entries, which is too far out to be evaluated.
    #[cfg(feature = "gpu")]
    pub(super) fn overflowed(len: usize) -> Self {
        LossSums {
            loss: f64::INFINITY,
            capped_loss: f64::INFINITY,
            gradient: vec![f64::NAN; len],
            dual_energy: f64::INFINITY,
            misfit: Misfit::UNKNOWN,
            ..LossSums::default()
        }
    }

    pub(super) fn join(&mut self, other: LossSums) {
        self.loss += other.loss;
        self.capped_loss += other.capped_loss;
        add_scaled(&mut self.gradient, 1.0, &other.gradient);
        self.dual_energy += other.dual_energy;
        self.total_curvature += other.total_curvature;
        self.curved_rows += other.curved_rows;
        self.most_curvature = self.most_curvature.max(other.most_curvature);
        self.misfit.join(other.misfit);
        if other.argument_error != 0.0 {
            self.argument_error = self.argument_error.hypot(other.argument_error);
        }
        join_errors(&mut self.gradient_errors, &other.gradient_errors, |own, other| own + other);
        match (&mut self.histogram, other.histogram) {
            (Some(histogram), Some(more)) => histogram.join(more),
            (None, more) => self.histogram = more,
            (Some(_), None) => {}
        }
    }
}

impl GramSum {
    pub(super) fn pack(matrix: &Mat<f64>) -> Vec<f64> {
        Vec::from_iter((0..matrix.ncols()).map(|j| &matrix.col_as_slice(j)[..=j])).concat()
    }

    #[cfg(feature = "gpu")]
    pub fn diagonal(&self, j: usize) -> f64 {
        self.packed[j * (j + 3) / 2]
    }

    /// The Gram matrix, or its factor.
    pub fn matrix(&self) -> Mat<f64> {
        let n = (2 * self.packed.len()).isqrt();
        let mut matrix = Mat::zeros(n, n);
        for j in 0..n {
            let column = &self.packed[j * (j + 1) / 2..][..=j];
            matrix.col_as_slice_mut(j)[..=j].copy_from_slice(column);
            if !self.is_triangular {
                matrix.row_mut(j).subcols_mut(0, j).copy_from(RowRef::from_slice(&column[..j]));
            }
        }
        matrix
    }

    fn join(&mut self, other: GramSum) -> Result<()> {
        if self.is_triangular != other.is_triangular || self.packed.len() != other.packed.len() {
            return Err(mismatch());
        }
        if self.is_triangular {
            let mut triangle = self.matrix();
            fold_triangle(&mut triangle, other.matrix().as_ref(), &Watch::default())
                .map_err(|_| mismatch())?;
            self.packed = Self::pack(&triangle);
        } else {
            add_scaled(&mut self.packed, 1.0, &other.packed);
        }
        join_errors(&mut self.column_errors, &other.column_errors, f64::hypot);
        self.total_weight += other.total_weight;
        self.least_weight = self.least_weight.min(other.least_weight);
        self.longest_row = self.longest_row.max(other.longest_row);
        self.depth = self.depth.max(other.depth) + 1;
        Ok(())
    }
}

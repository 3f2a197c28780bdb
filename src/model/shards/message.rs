//! What is asked of the shards, and their answers: summaries that add up over rows.

use faer::Mat;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::sizes::Sizes;
use crate::error::{Error, Result};
use crate::matrix::vector::add_scaled;
use crate::matrix::{fold_triangle, mirror};
use crate::problem::{Likelihood, Term};
use crate::watch::Watch;
use crate::work::Work;

/// The columns K = [A − 1·shiftᵀ, 1], and what the intercept has taken out of the response.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Frame {
    pub shift: Vec<f64>,
    pub intercept: bool,
    pub centre: f64,
    /// The reciprocals of the weighted columns' norms.
    pub scale: Vec<f64>,
    /// Those of the objective, for the rounding of a residual.
    pub signal: f64,
    pub variation: f64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum RowLoss {
    /// Any γ rounds the kink off evenly on both sides, which never raises the loss.
    Term(Term),
    Likelihood(Likelihood),
}

/// A point at which to read the loss.
#[derive(Serialize, Deserialize)]
pub(super) struct Probe {
    pub loss: RowLoss,
    pub x: Vec<f64>,
    /// Residuals beyond this are gross.
    pub cap: f64,
    /// About which to count the [`Sizes`] of the residuals.
    pub pivot: Option<f64>,
}

/// How a Gram matrix is formed, from the cheapest way to the most exact.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(super) enum Means {
    /// In f32, on each worker's backend.
    Backend,
    Double,
    /// Its triangular factor, by QR.
    Triangle,
}

/// A Gram matrix to form, with each row weighted by its least curvature at any of the probes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Weighing {
    pub means: Means,
    /// Whether nearly flat rows are given enough curvature for a safe step. Such a matrix proves nothing.
    pub damped: bool,
}

/// The rows of a loss with a kink that lie near it, and the others in a few sums.
#[derive(Serialize, Deserialize)]
pub(super) struct BandQuestion {
    pub loss: Term,
    /// A row is near if it is within `width` at the first of these, or on another side of the kink at any later one.
    pub points: Vec<Vec<f64>>,
    pub width: f64,
    pub cap: f64,
    /// The most rows to return.
    pub capacity: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Question {
    /// Checks the rows, and returns each with this chance.
    Survey {
        likelihood: Option<Likelihood>,
        columns: usize,
        chance: f64,
    },
    Slopes(Frame, Vec<Probe>, Option<Weighing>),
    Band(Frame, BandQuestion),
}

/// A row, or the weighted mean of several.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Row {
    pub weight: f64,
    pub b: f64,
    /// In a sample its offset, and in a band its residual.
    pub t: f64,
    pub entries: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Census {
    /// Whether a shard was told to use its GPU.
    pub prefers_backend: bool,
    /// Those with any weight.
    pub rows: usize,
    pub weight: f64,
    pub means: Vec<f64>,
    /// Σ w·(a − mean)²
    pub deviations: Vec<f64>,
    pub is_sparse: bool,
    pub sample: Vec<Row>,
}

/// Weighted sums over the rows at one probe.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Reading {
    pub loss: f64,
    /// With gross residuals capped.
    pub capped: f64,
    /// Σ y²/w
    pub energy: f64,
    /// Of the curvatures.
    pub mass: f64,
    /// The rows that have any.
    pub curved: f64,
    pub gradient: Vec<f64>,
    /// Not sums: the largest curvature, and the largest residual as a multiple of its own rounding.
    pub most_curvature: f64,
    pub inexactness: f64,
    pub sizes: Option<Sizes>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Curvature {
    pub is_triangle: bool,
    /// The upper triangle of the Gram matrix or of its factor, column by column.
    pub packed: Vec<f64>,
    /// Of the rows' weights in it: the sum, and the least that is not 0.
    pub mass: f64,
    pub lightest: f64,
    /// The largest norm of such a row, in the frame's scale.
    pub longest: f64,
    /// No entry is a sum of more terms in a row than this.
    pub depth: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Band {
    pub near: Vec<Row>,
    /// The others: below and above the kink, and then those of them that are gross.
    pub far: [Row; 4],
    /// At the last point: the loss, that with gross residuals capped, and the largest residual over its rounding.
    pub loss: f64,
    pub capped: f64,
    pub inexactness: f64,
    /// Also there: the loss of the rows that the earlier points made near, and what crossing the kink adds for the rest.
    pub unsummed: f64,
    pub capacity: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Findings {
    Census(Census),
    Slopes(Vec<Reading>, Option<Curvature>),
    Band(Box<Band>),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Summary {
    pub findings: Findings,
    /// No sum over the rows went through more additions than this.
    pub depth: usize,
    /// The GPUs' dispatches, readbacks, waits, and bytes each way.
    pub work: [u64; 5],
    /// One of the GPUs that worked, and why one had to give way to the CPU.
    pub device: Option<String>,
    pub fallback: Option<String>,
}

pub(super) fn encode(message: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_allocvec(&(env!("CARGO_PKG_VERSION"), message))
        .map_err(|error| Error::Shards(error.to_string()))
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let damaged = |error: postcard::Error| Error::Shards(format!("a message is damaged ({error})"));
    match postcard::take_from_bytes::<&str>(bytes).map_err(damaged)? {
        (env!("CARGO_PKG_VERSION"), rest) => postcard::from_bytes(rest).map_err(damaged),
        (other, _) => Err(Error::Shards(format!(
            "this is splitfit {}, but a message is from {other}",
            env!("CARGO_PKG_VERSION")
        ))),
    }
}

pub(super) fn mismatch() -> Error {
    Error::Shards("an answer is to another question".into())
}

/// Joins the answers that some shards have given to one question. They can be joined in any order and grouping.
pub fn merge(answers: &[impl AsRef<[u8]>]) -> Result<Vec<u8>> {
    let mut summaries = answers.iter().map(|answer| decode::<Summary>(answer.as_ref()));
    let first = summaries.next().ok_or(Error::Empty("there are no shards"))??;
    encode(&summaries.try_fold(first, |sum, more| sum.join(more?))?)
}

impl Summary {
    fn join(mut self, other: Summary) -> Result<Summary> {
        match (&mut self.findings, other.findings) {
            (Findings::Census(sum), Findings::Census(more)) if sum.means.len() == more.means.len() => {
                sum.join(more)
            }
            (Findings::Slopes(readings, curvature), Findings::Slopes(more, other))
                if readings.len() == more.len() =>
            {
                readings.iter_mut().zip(more).for_each(|(sum, more)| sum.join(more));
                curvature.iter_mut().zip(other).try_for_each(|(sum, more)| sum.join(more))?;
            }
            (Findings::Band(sum), Findings::Band(more)) => sum.join(*more),
            _ => return Err(mismatch()),
        }
        self.work.iter_mut().zip(other.work).for_each(|(sum, more)| *sum += more);
        let (device, fallback) = (self.device.or(other.device), self.fallback.or(other.fallback));
        Ok(Summary { depth: self.depth.max(other.depth) + 1, device, fallback, ..self })
    }

    pub fn device_work(&self) -> Work {
        let [dispatches, readbacks, waits, bytes_uploaded, bytes_read_back] = self.work;
        Work { dispatches, readbacks, waits, bytes_uploaded, bytes_read_back, ..Work::default() }
    }
}

impl Census {
    /// Chan, Golub and LeVeque's update, in which a large mean does not cancel.
    fn join(&mut self, mut other: Census) {
        let share = if other.weight > 0.0 { other.weight / (self.weight + other.weight) } else { 0.0 };
        for j in 0..self.means.len() {
            let apart = other.means[j] - self.means[j];
            self.deviations[j] += other.deviations[j] + apart * apart * share * self.weight;
            self.means[j] += share * apart;
        }
        (self.rows, self.weight) = (self.rows + other.rows, self.weight + other.weight);
        self.is_sparse |= other.is_sparse;
        self.prefers_backend |= other.prefers_backend;
        self.sample.append(&mut other.sample);
    }
}

impl Reading {
    pub fn join(&mut self, other: Reading) {
        let sums = [&mut self.loss, &mut self.capped, &mut self.energy, &mut self.mass, &mut self.curved];
        sums.into_iter()
            .zip([other.loss, other.capped, other.energy, other.mass, other.curved])
            .for_each(|(sum, more)| *sum += more);
        add_scaled(&mut self.gradient, 1.0, &other.gradient);
        self.most_curvature = self.most_curvature.max(other.most_curvature);
        self.inexactness = self.inexactness.max(other.inexactness);
        self.sizes = self.sizes.take().into_iter().chain(other.sizes).reduce(Sizes::join);
    }
}

impl Curvature {
    pub fn pack(matrix: &Mat<f64>) -> Vec<f64> {
        (0..matrix.ncols()).flat_map(|j| &matrix.col_as_slice(j)[..=j]).copied().collect()
    }

    pub fn matrix(&self) -> Mat<f64> {
        let n = (2 * self.packed.len()).isqrt();
        let upper = Mat::from_fn(n, n, |i, j| if i <= j { self.packed[j * (j + 1) / 2 + i] } else { 0.0 });
        if self.is_triangle {
            return upper;
        }
        let mut gram = upper.transpose().to_owned();
        mirror(&mut gram);
        gram
    }

    fn join(&mut self, other: Curvature) -> Result<()> {
        if (self.is_triangle, self.packed.len()) != (other.is_triangle, other.packed.len()) {
            return Err(mismatch());
        } else if self.is_triangle {
            let mut triangle = self.matrix();
            fold_triangle(&mut triangle, other.matrix().as_ref(), &Watch::default())
                .map_err(|_| mismatch())?;
            self.packed = Self::pack(&triangle);
        } else {
            add_scaled(&mut self.packed, 1.0, &other.packed);
        }
        (self.mass, self.depth) = (self.mass + other.mass, self.depth.max(other.depth) + 1);
        (self.lightest, self.longest) = (self.lightest.min(other.lightest), self.longest.max(other.longest));
        Ok(())
    }
}

impl Row {
    pub fn zero(columns: usize) -> Row {
        Row { weight: 0.0, b: 0.0, t: 0.0, entries: vec![0.0; columns] }
    }

    /// Becomes the weighted mean of the two.
    pub fn absorb(&mut self, other: &Row) {
        if other.weight > 0.0 {
            self.weight += other.weight;
            let share = other.weight / self.weight;
            let own = [&mut self.b, &mut self.t].into_iter().chain(&mut self.entries);
            own.zip([&other.b, &other.t].into_iter().chain(&other.entries))
                .for_each(|(own, other)| *own += share * (other - *own));
        }
    }
}

/// For residuals in increasing order: each one's group, out of at most `capacity`. Where they are too many to have one
/// each, as with ties, a group is a cell of the finest grid that will do.
pub(super) fn groups(residuals: &[f64], capacity: usize) -> Vec<usize> {
    if residuals.len() <= capacity {
        return (0..residuals.len()).collect();
    }
    let on_grid = |power: i32| {
        let (per_cell, mut group) = (2f64.powi(-power), 0);
        let next = |two: &[f64]| {
            (group += usize::from((two[0] * per_cell).floor() != (two[1] * per_cell).floor()), group).1
        };
        Vec::from_iter([0].into_iter().chain(residuals.windows(2).map(next)))
    };
    let finest = (residuals[residuals.len() / 2].abs().max(1e-200).log2() as i32) - 60;
    let powers: Vec<i32> = (finest..1000).collect();
    on_grid(
        powers[powers
            .partition_point(|&power| on_grid(power)[residuals.len() - 1] >= capacity)
            .min(powers.len() - 1)],
    )
}

impl Band {
    fn join(&mut self, mut other: Band) {
        self.far.iter_mut().zip(&other.far).for_each(|(sum, more)| sum.absorb(more));
        (self.loss, self.capped) = (self.loss + other.loss, self.capped + other.capped);
        (self.unsummed, self.inexactness) =
            (self.unsummed + other.unsummed, self.inexactness.max(other.inexactness));
        other.near.append(&mut self.near);
        other.near.sort_by(|a, b| a.t.total_cmp(&b.t));
        let groups = groups(&Vec::from_iter(other.near.iter().map(|row| row.t)), self.capacity);
        for (row, group) in other.near.into_iter().zip(groups) {
            match self.near.get_mut(group) {
                Some(sum) => sum.absorb(&row),
                None => self.near.push(row),
            }
        }
    }
}

//! The client's side of a round trip, with what it has learnt of the rows and what that cost.

use std::sync::Arc;
use std::time::Instant;

use super::message::{Census, Findings, Frame, Question, Row, Summary, decode, encode, mismatch};
use crate::error::{Error, Result, size};
use crate::host::require_memory;
use crate::matrix::vector::magnitude;
use crate::matrix::{Double, Matrix, Reads};
use crate::problem::{Matrices, Objective, Problem};
use crate::work::{Stages, Work};

/// Every shard returns a Gram matrix, which at this order takes 256 MiB.
const WIDEST: usize = 8192;
/// Copies of that matrix that the client may hold at once.
const COPIES: f64 = 16.0;
/// The client holds so many rows for each column: as a sample, and near a kink. They are at least the second in number,
/// but never have more entries than the third.
const ROWS_PER_COLUMN: [usize; 2] = [10, 24];
const FEWEST_ROWS: [usize; 2] = [500, 2000];
const MOST_ENTRIES: usize = 1 << 26;

pub(super) type Ask<'s> = Box<dyn FnMut(&[u8]) -> Result<Vec<u8>> + 's>;

pub(super) struct Link<'s> {
    ask: Ask<'s>,
    pub work: Work,
    pub stages: Stages,
    pub device: Option<String>,
    pub fallback: Option<String>,
}

impl<'s> Link<'s> {
    pub fn new(ask: Ask<'s>) -> Self {
        Link { ask, work: Work::default(), stages: Stages::default(), device: None, fallback: None }
    }

    /// Also returns the share of its terms by which a sum over the rows may be off.
    pub fn ask(&mut self, question: &Question) -> Result<(Findings, f64)> {
        let (start, bytes) = (Instant::now(), encode(question)?);
        let answer = (self.ask)(&bytes)?;
        let summary: Summary = decode(&answer)?;
        let (stage, passes) = match question {
            Question::Survey { .. } => (&mut self.stages.prepare, 1),
            Question::Slopes(_, _, Some(_)) => (&mut self.stages.gram, 2),
            Question::Slopes(..) => (&mut self.stages.certify, 1),
            Question::Band(_, band) => (&mut self.stages.polish, band.points.len() as u64 + 1),
        };
        *stage += start.elapsed().as_secs_f64();
        let (bytes_asked, bytes_answered) = (bytes.len() as u64, answer.len() as u64);
        self.work += Work {
            round_trips: 1,
            bytes_asked,
            bytes_answered,
            host_passes: passes,
            ..summary.device_work()
        };
        (self.device, self.fallback) =
            (self.device.take().or(summary.device), self.fallback.take().or(summary.fallback));
        Ok((summary.findings, (summary.depth + 8) as f64 * f64::EPSILON))
    }
}

fn rows_held(columns: usize, purpose: usize) -> usize {
    (ROWS_PER_COLUMN[purpose] * columns).max(FEWEST_ROWS[purpose]).min(MOST_ENTRIES / columns)
}

/// What the first round trip shows.
pub(super) struct Overview<'a> {
    pub frame: Frame,
    /// Those with any weight, and their total.
    pub rows: usize,
    pub weight: f64,
    /// Of the weighted columns of the frame, from above.
    pub norms: Vec<f64>,
    pub penalty_scale: Arc<Vec<f64>>,
    /// The problem on a random sample of the rows, with the penalties as they are. It may have them all.
    pub sample: Problem<'a>,
    /// Whether a shard was told to use its GPU, which then forms the first Gram matrix even where the host's alone would do.
    pub prefers_backend: bool,
}

/// The problem's penalties and intercept, on some rows.
pub(super) fn on_rows<'a>(
    problem: &Problem<'a>,
    rows: &[Row],
    penalty_scale: &Arc<Vec<f64>>,
) -> Result<Problem<'a>> {
    let entries: Vec<f64> = rows.iter().flat_map(|row| &row.entries).copied().collect();
    let (a, column) =
        (Matrix::row_major(rows.len(), penalty_scale.len(), entries)?, |of: fn(&Row) -> f64| {
            Vec::from_iter(rows.iter().map(of))
        });
    let on_rows =
        problem.on_rows(a, column(|row| row.b), penalty_scale)?.with_weights(column(|row| row.weight))?;
    let on_rows = on_rows.with_intercept(problem.intercept)?;
    if problem.loss.likelihood().is_some() { on_rows.with_offset(column(|row| row.t)) } else { Ok(on_rows) }
}

impl<'a> Overview<'a> {
    /// There are about so many `rows`.
    pub fn new(problem: &Problem<'a>, mut rows: usize, link: &mut Link) -> Result<Self> {
        let n = problem.a.columns();
        if n > WIDEST {
            return Err(Error::Unsupported(format!(
                "the data is too wide to be sharded: each shard would return a matrix of {} for its {n} columns, and the most is {WIDEST}. Fit it on one machine",
                size(4 * (n as u64).saturating_mul(n as u64))
            )));
        }
        require_memory(
            "a sharded fit this wide",
            8.0 * (COPIES * (n * n) as f64 + 3.0 * (n * rows_held(n, 1).min(rows)) as f64),
        )?;
        let census = loop {
            let chance = rows_held(n, 0) as f64 / rows as f64;
            let question = Question::Survey { likelihood: problem.loss.likelihood(), columns: n, chance };
            let (Findings::Census(census), _) = link.ask(&question)? else { return Err(mismatch()) };
            // If most rows have no weight, the sample is drawn again from those that do.
            if chance >= 1.0 || 4 * census.rows >= rows {
                break census;
            }
            rows = census.rows;
        };
        let Census { rows, weight, means, deviations, is_sparse, prefers_backend, sample } = census;
        if sample.is_empty() || means.len() != n {
            return Err(Error::Empty("there are no rows, or every row has weight 0"));
        }
        let deviation = |j: usize| magnitude((deviations[j] / weight).sqrt()).filter(|_| problem.standardize);
        let penalty_scale = Arc::new((0..n).map(|j| deviation(j).unwrap_or(1.0)).collect());
        let sample = on_rows(problem, &sample, &penalty_scale)?;
        let objective = Objective::new(&sample, &Arc::new(Matrices::new(&sample, &Reads::default())?));
        let centred = problem.intercept && !is_sparse;
        let square = |j: usize| match (centred, deviations[j]) {
            (true, 0.0) => 0.0,
            (_, deviations) => {
                deviations + weight * (means[j] * if centred { 64.0 * f64::EPSILON } else { 1.0 }).powi(2)
            }
        };
        let norms: Vec<f64> = (0..n)
            .map(square)
            .chain(problem.intercept.then_some(weight))
            .map(|sum| 1.01 * sum.sqrt())
            .collect();
        let frame = Frame {
            shift: if centred { means.clone() } else { Vec::new() },
            intercept: problem.intercept,
            centre: if problem.intercept { objective.spread.median } else { 0.0 },
            scale: norms.iter().map(|&norm| magnitude(norm).map_or(1.0, f64::recip)).collect(),
            signal: objective.spread.signal.min(objective.spread.finest),
            variation: objective.spread.variation.min(objective.spread.finest),
        };
        Ok(Overview { frame, rows, weight, norms, penalty_scale, sample, prefers_backend })
    }

    pub fn has_every_row(&self) -> bool {
        self.sample.b.len() == self.rows
    }

    /// The most rows near a kink that the client takes.
    pub fn capacity(&self) -> usize {
        rows_held(self.penalty_scale.len(), 1)
    }

    /// What the shifts and the centre add to the frame's intercept.
    fn taken_up(&self, x: &[f64]) -> Double {
        self.frame.shift.iter().zip(x).map(|(&shift, &x)| Double::product(shift, x)).sum::<Double>()
            - self.frame.centre
    }

    /// The caller's intercept for an x of the frame.
    pub fn intercept(&self, x: &[f64]) -> f64 {
        x.get(self.penalty_scale.len()).map_or(0.0, |&own| (-self.taken_up(x) + own).head + 0.0)
    }

    /// The frame's x for the caller's coefficients and intercept.
    pub fn centred(&self, coefficients: &[f64], intercept: f64) -> Vec<f64> {
        let own = self.frame.intercept.then(|| (self.taken_up(coefficients) + intercept).head);
        coefficients.iter().copied().chain(own).collect()
    }

    /// The point that is left when the caller's intercept is rounded, which is the one to certify.
    pub fn rounded(&self, x: &[f64]) -> Vec<f64> {
        self.centred(&x[..self.penalty_scale.len()], self.intercept(x))
    }
}

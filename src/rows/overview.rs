//! What the survey shows of the rows: their frame, and a sample that the host can hold.

use std::sync::Arc;

use super::Rows;
use super::band::Row;
use super::frame::Frame;
use super::pass::{Bottleneck, SurveyRequest};
use super::reader::Reader;
use super::summary::SurveySums;
use crate::error::{Error, Result, size};
use crate::host::require_memory;
use crate::matrix::vector::magnitude;
use crate::matrix::{Matrix, Reads};
use crate::problem::{Matrices, Objective, Problem};

/// Passes return a Gram matrix, which at this order takes 256 MiB.
const WIDEST: usize = 8192;
/// Copies of that matrix that the host may hold at once.
const GRAM_COPIES: f64 = 16.0;
/// Copies of a band's rows that it may hold at once.
const BAND_COPIES: f64 = 3.0;
/// No rows that the host holds have more entries than this.
const MOST_ENTRIES: usize = 1 << 26;
/// Raises the columns' norms above the rounding in their sums.
const NORM_SAFETY: f64 = 1.01;
/// A mean may be off by this share of itself, which centring leaves in its column.
const MEAN_ERROR: f64 = 64.0 * f64::EPSILON;

impl Bottleneck {
    /// Enough rows for a rough fit, which spares passes; or else just enough to tell the sizes of the residuals.
    fn sample_rows(self, columns: usize) -> usize {
        match self {
            Bottleneck::Passes => (10 * columns).max(500).min(MOST_ENTRIES / columns),
            Bottleneck::Arithmetic => 128,
        }
    }

    /// Enough rows that a band which is found roughly still has all those on the kink. More of them spare passes.
    fn band_rows(self, columns: usize) -> usize {
        let for_each_column = match self {
            Bottleneck::Passes => 24,
            Bottleneck::Arithmetic => 10,
        };
        (for_each_column * columns).max(2000).min(MOST_ENTRIES / columns)
    }
}

pub(crate) struct Overview<'a> {
    pub bottleneck: Bottleneck,
    pub frame: Frame,
    /// Those with any weight.
    pub rows: usize,
    pub total_weight: f64,
    /// Upper bounds on the norms of the frame's weighted columns.
    pub norms: Vec<f64>,
    pub penalty_scale: Arc<Vec<f64>>,
    /// The problem on a random sample of the rows, with the penalties as they are. It may have them all.
    pub sample: Problem<'a>,
    /// Whether the caller asked for a GPU, which then forms the first Gram matrix even where f64 alone would be quicker.
    pub prefers_device: bool,
}

/// The problem's loss, penalties and intercept, on some rows.
pub(crate) fn problem_on_rows<'a>(
    problem: &Problem<'a>,
    rows: &[&Row],
    penalty_scale: &Arc<Vec<f64>>,
) -> Result<Problem<'a>> {
    let column = |entry: fn(&Row) -> f64| -> Vec<f64> { rows.iter().map(|row| entry(row)).collect() };
    let entries: Vec<f64> = rows.iter().flat_map(|row| &row.entries).copied().collect();
    let a = Matrix::row_major(rows.len(), penalty_scale.len(), entries)?;
    let small = problem
        .on_rows(a, column(|row| row.b), penalty_scale)?
        .with_weights(column(|row| row.weight))?
        .with_intercept(problem.intercept)?;
    if problem.loss.likelihood().is_some() { small.with_offset(column(|row| row.offset)) } else { Ok(small) }
}

fn require_room(columns: usize, band_rows: usize) -> Result<()> {
    if columns > WIDEST {
        return Err(Error::Unsupported(format!(
            "the data is too wide to be sharded: each shard would return a matrix of {} for its {columns} columns, and the most is {WIDEST}. Fit it on one machine",
            size(4 * (columns as u64).saturating_mul(columns as u64))
        )));
    }
    let of_grams = GRAM_COPIES * (columns * columns) as f64;
    let of_bands = BAND_COPIES * (columns * band_rows) as f64;
    require_memory("a sharded fit this wide", 8.0 * (of_grams + of_bands))
}

/// Upper bounds on the norms of the frame's weighted columns.
pub(crate) fn column_norms(survey: &SurveySums, is_centred: bool, intercept: bool) -> Vec<f64> {
    let mut squares = Vec::new();
    for (&mean, &deviations) in survey.means.iter().zip(&survey.deviations) {
        let mean_left = if is_centred { mean * MEAN_ERROR } else { mean };
        let vanishes = is_centred && deviations == 0.0;
        squares.push(if vanishes { 0.0 } else { deviations + survey.weight * mean_left.powi(2) });
    }
    if intercept {
        squares.push(survey.weight);
    }
    squares.iter().map(|sum| NORM_SAFETY * sum.sqrt()).collect()
}

impl<'a> Overview<'a> {
    /// Surveys about so many `rows`. The problem's own are not used.
    pub async fn new(problem: &Problem<'a>, mut rows: usize, reader: &mut Reader<impl Rows>) -> Result<Self> {
        let columns = problem.a.columns();
        let bottleneck = reader.rows.bottleneck();
        require_room(columns, bottleneck.band_rows(columns).min(rows))?;
        loop {
            let chance = bottleneck.sample_rows(columns) as f64 / rows as f64;
            let request = SurveyRequest { likelihood: problem.loss.likelihood(), columns, chance };
            let survey = reader.survey(request).await?;
            if chance >= 1.0 || 4 * survey.rows >= rows {
                return Self::of_survey(problem, survey, bottleneck);
            }
            // Most rows have no weight, so the sample is drawn again from those that do.
            rows = survey.rows;
        }
    }

    fn of_survey(problem: &Problem<'a>, survey: SurveySums, bottleneck: Bottleneck) -> Result<Self> {
        if survey.sample.is_empty() || survey.means.len() != problem.a.columns() {
            return Err(Error::Empty("there are no rows, or every row has weight 0"));
        }
        let scale_of = |deviations: &f64| match magnitude((deviations / survey.weight).sqrt()) {
            Some(deviation) if problem.standardize => deviation,
            _ => 1.0,
        };
        let penalty_scale = Arc::new(survey.deviations.iter().map(scale_of).collect());
        let sample = problem_on_rows(problem, &Vec::from_iter(&survey.sample), &penalty_scale)?;
        let objective = Objective::new(&sample, &Arc::new(Matrices::new(&sample, &Reads::default())?));

        let is_centred = problem.intercept && !survey.is_sparse;
        let norms = column_norms(&survey, is_centred, problem.intercept);
        let frame = Frame {
            shift: if is_centred { survey.means } else { Vec::new() },
            intercept: problem.intercept,
            centre: if problem.intercept { objective.spread.median } else { 0.0 },
            scale: norms.iter().map(|&norm| magnitude(norm).map_or(1.0, f64::recip)).collect(),
            signal: objective.spread.signal.min(objective.spread.finest),
            variation: objective.spread.variation.min(objective.spread.finest),
        };
        Ok(Overview {
            bottleneck,
            frame,
            rows: survey.rows,
            total_weight: survey.weight,
            norms,
            penalty_scale,
            sample,
            prefers_device: survey.prefers_device,
        })
    }

    /// The smallest positive outcome of a likelihood in the sample, but at most 1.
    pub fn least_outcome(&self) -> f64 {
        self.sample.b.iter().copied().filter(|&b| b > 0.0).fold(1.0, f64::min)
    }

    pub fn has_every_row(&self) -> bool {
        self.sample.b.len() == self.rows
    }

    pub fn mean_weight(&self) -> f64 {
        self.total_weight / self.rows as f64
    }

    /// The sample's share of the weight.
    pub fn sample_share(&self) -> f64 {
        self.sample.total_weight() / self.total_weight
    }

    /// The most rows near a kink that the host takes.
    pub fn band_capacity(&self) -> usize {
        self.bottleneck.band_rows(self.frame.features())
    }

    /// Whether the host can take so many rows in a band, and those that its reach adds.
    pub fn has_room_for_band(&self, rows: f64) -> bool {
        2.0 * rows <= self.band_capacity() as f64
    }
}

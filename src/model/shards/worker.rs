//! A shard's side: each question is a pass or two over its rows.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use faer::Mat;

use super::curvature::curvature;
use super::message::{
    Census, Findings, Frame, Probe, Question, Reading, Row, RowLoss, Summary, Weighing, decode, encode,
    mismatch,
};
use super::sizes::Sizes;
use crate::backend::scramble;
use crate::certificate::{MARGIN, plain_rounding};
use crate::error::{Error, Result, require, require_length};
use crate::host::ranges;
use crate::matrix::vector::{largest, scaled};
use crate::matrix::{Matrix, Operator, Pick};
use crate::model::solver::{Choice, Solver};
use crate::problem::{Likelihood, Smooth, Survey, Term, clamp};
use crate::settings::Settings;

/// Rows that are copied out at a time.
const COPIED: usize = 256;
/// The [damping](Smooth::damped) of a likelihood.
const DAMPING: f64 = 0.25;

/// Some consecutive rows of a problem. Nothing is copied, and nothing is checked until the first question.
#[derive(Clone, Debug)]
pub struct Shard<'a> {
    pub(super) a: Matrix<'a>,
    pub(super) b: &'a [f64],
    weights: Option<&'a [f64]>,
    offset: Option<&'a [f64]>,
    first_row: usize,
}

/// Where a term's curvature ends on either side of its kink.
pub(super) fn half_width(term: Term) -> f64 {
    term.gamma * (term.hi - term.lo) / 2.0
}

impl RowLoss {
    /// The loss of a row of weight 1, its slope, and its curvature.
    #[inline(always)]
    fn at(self, b: f64, t: f64) -> [f64; 3] {
        match self {
            RowLoss::Term(term) if term.is_smooth() => {
                let middle = if term.is_robust() { term.lo.midpoint(term.hi) } else { 0.0 };
                let y = term.project(middle + t / term.gamma);
                [y * t - 0.5 * term.gamma * (y - middle).powi(2), y, f64::from(term.contains(y)) / term.gamma]
            }
            RowLoss::Term(term) => [term.value(t), term.slope(t, 0.0), 0.0],
            RowLoss::Likelihood(likelihood) => {
                let (slope, curvature) = likelihood.derivatives(b, t);
                [likelihood.value(b, t), slope, curvature]
            }
        }
    }

    /// The curvature that a row lends to a Gram matrix.
    #[inline(always)]
    fn weighed(self, b: f64, t: f64, damped: bool) -> f64 {
        match self {
            RowLoss::Term(term) if damped => (half_width(term) / t.abs()).min(1.0) / term.gamma,
            RowLoss::Term(term) => f64::from(t.abs() <= (1.0 - MARGIN) * half_width(term)) / term.gamma,
            RowLoss::Likelihood(likelihood) => {
                Smooth::Likelihood(likelihood, &[b]).damped(0, t, DAMPING * f64::from(damped)).1
            }
        }
    }
}

impl<'a> Shard<'a> {
    /// `first_row` is the number of its first among all the rows, from 0.
    pub fn new(a: impl Into<Matrix<'a>>, b: &'a [f64], first_row: usize) -> Self {
        Shard { a: a.into(), b, weights: None, offset: None, first_row }
    }

    /// As [`Problem::with_weights`](crate::Problem::with_weights).
    #[must_use]
    pub fn with_weights(self, weights: &'a [f64]) -> Self {
        Shard { weights: Some(weights), ..self }
    }

    /// As [`Problem::with_offset`](crate::Problem::with_offset).
    #[must_use]
    pub fn with_offset(self, offset: &'a [f64]) -> Self {
        Shard { offset: Some(offset), ..self }
    }

    /// Answers a question. Gram matrices that only steer the fit are formed on the solver's backend, within the settings'
    /// limits on device memory. All that the certificate rests on is summed in f64 on the host.
    pub fn answer(&self, question: &[u8], solver: &Solver, settings: &Settings) -> Result<Vec<u8>> {
        for vector in [Some(self.b), self.weights, self.offset].into_iter().flatten() {
            require_length(
                "number of responses, weights or offsets in a shard",
                self.a.rows(),
                vector.len(),
            )?;
        }
        let summary =
            |findings, depth| Summary { findings, depth, work: [0; 5], device: None, fallback: None };
        encode(&match decode(question)? {
            Question::Survey { likelihood, columns, chance } => {
                let prefers_backend =
                    solver.choice == Choice::Always && solver.backend_that(|_| true).device().is_some();
                summary(
                    Findings::Census(Census { prefers_backend, ..self.census(likelihood, columns, chance)? }),
                    0,
                )
            }
            Question::Band(frame, band) => summary(Findings::Band(self.band(&frame, &band)?.into()), 0),
            Question::Slopes(frame, probes, weighing) => {
                let k = self.columns(&frame, probes.iter().map(|probe| &probe.x))?;
                let (readings, weights, depth) = self.read(&k, &frame, &probes, weighing);
                let mut found = summary(Findings::Slopes(Vec::new(), None), depth);
                let curvature =
                    weighing.map(|how| curvature((&k, &frame), weights, how, (solver, settings), &mut found));
                Summary { findings: Findings::Slopes(readings, curvature.transpose()?), ..found }
            }
        })
    }

    #[inline(always)]
    pub(super) fn weight(&self, row: usize) -> f64 {
        self.weights.map_or(1.0, |weights| weights[row])
    }

    pub(super) fn columns<'x>(
        &self,
        frame: &Frame,
        mut points: impl Iterator<Item = &'x Vec<f64>>,
    ) -> Result<Operator<'a>> {
        let shift = (!frame.shift.is_empty()).then(|| frame.shift.clone());
        let k = Operator::new(self.a.clone(), shift, frame.intercept);
        let fits = frame.scale.len() == k.columns() && points.all(|x| x.len() == k.columns());
        if fits && (frame.shift.is_empty() || frame.shift == k.shift()) { Ok(k) } else { Err(mismatch()) }
    }

    fn check(&self, likelihood: Option<Likelihood>) -> Result<()> {
        for (what, values) in
            [("the response b", Some(self.b)), ("the weights", self.weights), ("the offset", self.offset)]
        {
            if let Some((row, &value)) =
                values.unwrap_or_default().iter().enumerate().find(|(_, value)| !value.is_finite())
            {
                return Err(Error::NotFinite { what, row: self.first_row + row, column: None, value });
            }
        }
        for (i, &b) in self.b.iter().enumerate() {
            let fault = likelihood.and_then(|likelihood| likelihood.refuses(b)).map(|fault| (fault, b));
            if let Some(((name, expected), value)) =
                fault.or((self.weight(i) < 0.0).then(|| (("a weight", "at least 0"), self.weight(i))))
            {
                require(false, name, format!("{value} (row {}, from 0)", self.first_row + i), expected)?;
            }
        }
        Ok(())
    }

    fn census(&self, likelihood: Option<Likelihood>, n: usize, chance: f64) -> Result<Census> {
        require_length("number of columns in a shard", n, self.a.columns())?;
        self.check(likelihood)?;
        let counted = || (0..self.b.len()).filter(|&i| self.weight(i) > 0.0);
        // One shard's weights may all be tiny beside the others'.
        let unit = self.weights.map_or(1.0, |weights| largest(weights.iter().copied()));
        let relative = self.weights.map(|weights| Vec::from_iter(weights.iter().map(|weight| weight / unit)));
        let survey = match counted().next() {
            Some(_) => Survey::new(&self.a, relative.as_deref()).map(Some),
            None => self.a.require_finite("the matrix A").map(|()| None),
        };
        let survey = survey.map_err(|error| match error {
            Error::NotFinite { what, row, column, value } => {
                Error::NotFinite { what, row: self.first_row + row, column, value }
            }
            other => other,
        })?;
        // By the row's own number, so that the sample does not depend on how the rows are cut.
        let drawn = |row: u64| {
            f64::from(scramble(scramble(row as u32) ^ (row >> 32) as u32 ^ 0x9e37_79b9)) / 2f64.powi(32)
        };
        let sample: Vec<usize> = counted().filter(|&i| drawn((self.first_row + i) as u64) < chance).collect();
        let mut rows = Vec::new();
        self.copy(&Operator::from(self.a.clone()), &sample, |i, entries| {
            let (weight, t) = (self.weight(i), self.offset.map_or(0.0, |offset| offset[i]));
            rows.push(Row { weight, b: self.b[i], t, entries: entries.to_vec() });
        });
        let (weight, means, deviations) = survey.map_or((0.0, vec![0.0; n], vec![0.0; n]), |found| {
            (unit * found.total_weight, found.means, scaled(unit, &found.deviations))
        });
        Ok(Census {
            prefers_backend: false,
            rows: counted().count(),
            weight,
            means,
            deviations,
            is_sparse: self.a.is_sparse(),
            sample: rows,
        })
    }

    /// Visits some rows of K, without any column of ones.
    pub(super) fn copy(&self, k: &Operator, rows: &[usize], mut visit: impl FnMut(usize, &[f64])) {
        let (n, picked) = (self.a.columns(), k.select(&Pick::List(rows), &Pick::Range(0..self.a.columns())));
        for part in ranges(rows.len(), COPIED) {
            let mut entries = vec![0.0; part.len() * n];
            picked.fill(
                (&Pick::Range(part.clone()), &Pick::all(n)),
                (|_| 1.0, |_| 1.0),
                (n, 1),
                &mut entries,
            );
            rows[part].iter().zip(entries.chunks(n)).for_each(|(&i, entries)| visit(i, entries));
        }
    }

    /// Turns some rows' products into their weighted slopes, and adds them to a reading. `weights` are those rows' in a
    /// Gram matrix, and are lowered to what this probe allows.
    #[inline(always)]
    fn respond(
        &self,
        (frame, probe): (&Frame, &Probe),
        rows: Range<usize>,
        products: &mut [f64],
        sum: &mut Reading,
        mut weights: Option<(&mut [f64], bool)>,
    ) {
        let mut sizes = sum.sizes.take().or_else(|| probe.pivot.map(Sizes::new));
        let mut own = Reading::default();
        for (k, (i, product)) in rows.zip(products).enumerate() {
            let (b, weight) = (self.b[i], self.weight(i));
            let (t, exact) = match probe.loss {
                RowLoss::Term(_) => (*product - (b - frame.centre), b),
                RowLoss::Likelihood(_) => {
                    (*product + frame.centre + self.offset.map_or(0.0, |offset| offset[i]), 0.0)
                }
            };
            let [value, slope, curvature] = if weight > 0.0 { probe.loss.at(b, t) } else { [0.0; 3] };
            *product = weight * slope;
            if let Some((weights, damped)) = &mut weights {
                weights[k] = weights[k].min(if weight > 0.0 {
                    weight * probe.loss.weighed(b, t, *damped)
                } else {
                    0.0
                });
            }
            if weight > 0.0 {
                own.loss += weight * value;
                own.capped += weight
                    * if t.abs() > probe.cap {
                        probe.loss.at(b, clamp(t, -probe.cap, probe.cap))[0]
                    } else {
                        value
                    };
                (own.energy, own.mass) = (own.energy + *product * slope, own.mass + weight * curvature);
                (own.curved, own.most_curvature) =
                    (own.curved + f64::from(curvature > 0.0), own.most_curvature.max(curvature));
                let residual =
                    if let RowLoss::Term(_) = probe.loss { t } else { slope / curvature.min(b).min(1.0) };
                own.inexactness = own
                    .inexactness
                    .max(residual.abs() / plain_rounding(exact, frame.signal, frame.variation));
                sizes.iter_mut().for_each(|sizes| sizes.add(t.abs(), weight));
            }
        }
        sum.join(Reading { sizes, ..own });
    }

    /// The readings, the rows' weights in any Gram matrix, and the depth of the sums.
    fn read(
        &self,
        k: &Operator,
        frame: &Frame,
        probes: &[Probe],
        weighing: Option<Weighing>,
    ) -> (Vec<Reading>, Vec<f64>, usize) {
        let m = self.b.len();
        let weights = Mutex::new(vec![f64::INFINITY; if weighing.is_some() { m } else { 0 }]);
        let respond = |probe: &Probe, rows: Range<usize>, products: &mut [f64], sum: &mut Reading| {
            let mut own = vec![f64::INFINITY; if weighing.is_some() { rows.len() } else { 0 }];
            self.respond(
                (frame, probe),
                rows.clone(),
                products,
                sum,
                weighing.map(|how| (&mut own[..], how.damped)),
            );
            let mut all = weights.lock().unwrap_or_else(PoisonError::into_inner);
            all.iter_mut().skip(rows.start).zip(own).for_each(|(least, own)| *least = least.min(own));
        };
        let (readings, depth) = if m == 0 {
            (vec![Reading { gradient: vec![0.0; k.columns()], ..Reading::default() }; probes.len()], 0)
        } else if k.is_sparse() || probes.len() == 1 {
            let read = |probe: &Probe| {
                let sum = Mutex::new(Reading::default());
                let found = k.sweep(&probe.x, |rows, products, y| {
                    y.copy_from_slice(products);
                    respond(probe, rows, y, &mut sum.lock().unwrap_or_else(PoisonError::into_inner));
                    [0.0; 2]
                });
                (
                    Reading {
                        gradient: found.gradient,
                        ..sum.into_inner().unwrap_or_else(PoisonError::into_inner)
                    },
                    found.depth,
                )
            };
            let (readings, depths): (_, Vec<usize>) = probes.iter().map(read).unzip();
            (readings, depths.into_iter().max().unwrap_or(0))
        } else {
            let x = Mat::from_fn(k.columns(), probes.len(), |j, probe| probes[probe].x[j]);
            let found = k.many_products(&Pick::all(m), x.as_ref(), true, |probe, rows, y, sum| {
                respond(&probes[probe], rows, y, sum)
            });
            let mut sums = vec![Reading::default(); probes.len()];
            found
                .shares
                .into_iter()
                .for_each(|share| sums.iter_mut().zip(share).for_each(|(sum, more)| sum.join(more)));
            sums.iter_mut()
                .enumerate()
                .for_each(|(probe, sum)| sum.gradient = found.gradients.col_as_slice(probe).to_vec());
            (sums, found.depth)
        };
        (readings, weights.into_inner().unwrap_or_else(PoisonError::into_inner), depth)
    }
}

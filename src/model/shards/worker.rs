//! A shard's side: each question is a pass or two over its rows.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use faer::Mat;

use super::message::{
    Band, BandQuestion, Census, Curvature, Findings, Frame, Means, Probe, Question, Reading, Row, RowLoss,
    Summary, Weighing, decode, encode, groups, mismatch,
};
use super::sizes::Sizes;
use crate::backend::cpu::Cpu;
use crate::backend::{Backend, Limits, scramble};
use crate::certificate::{MARGIN, plain_rounding};
use crate::cost;
use crate::error::{Error, Result, require, require_length};
use crate::host::ranges;
use crate::linear::dense::scale_both_sides;
use crate::matrix::vector::{dot, largest, zip};
use crate::matrix::{Matrix, Operator, Pick, Scaled};
use crate::model::solver::{Choice, Solver};
use crate::problem::{Likelihood, Smooth, Survey, Term, clamp};
use crate::settings::Settings;
use crate::watch::Watch;
use crate::work::Work;

/// Rows that are copied out at a time.
const COPIED: usize = 256;
/// The [damping](Smooth::damped) of a likelihood.
const DAMPING: f64 = 0.25;
/// A dense Gram matrix is summed in runs of at most so many rows.
const GRAM_RUN: usize = 1 << 14;

/// Some consecutive rows of a problem. Nothing is copied, and nothing is checked until the first question.
#[derive(Clone, Debug)]
pub struct Shard<'a> {
    a: Matrix<'a>,
    b: &'a [f64],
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
            |findings, depth| Summary { findings, depth, work: [0; 4], device: None, fallback: None };
        encode(&match decode(question)? {
            Question::Survey { likelihood, columns, chance } => {
                let prefers_backend =
                    solver.choice == Choice::Always && solver.backend_that(|_| true).device().is_some();
                summary(
                    Findings::Census(Census { prefers_backend, ..self.census(likelihood, columns, chance)? }),
                    0,
                )
            }
            Question::Band(frame, band) => {
                summary(Findings::Band(self.band(&frame, &band)?.into()), self.b.len())
            }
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
    fn weight(&self, row: usize) -> f64 {
        self.weights.map_or(1.0, |weights| weights[row])
    }

    fn columns<'x>(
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
        let survey = match counted().next() {
            Some(_) => Survey::new(&self.a, self.weights).map(Some),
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
            (found.total_weight, found.means, found.deviations)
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
    fn copy(&self, k: &Operator, rows: &[usize], mut visit: impl FnMut(usize, &[f64])) {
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

    fn band(
        &self,
        frame: &Frame,
        BandQuestion { loss, points, width, cap, capacity }: &BandQuestion,
    ) -> Result<Band> {
        let (k, m, n) = (self.columns(frame, points.iter())?, self.b.len(), self.a.columns());
        let b: Vec<f64> = self.b.iter().map(|b| b - frame.centre).collect();
        let residuals: Vec<Vec<f64>> =
            points.iter().filter(|_| m > 0).map(|x| zip(&k.apply(x), &b, |fitted, b| fitted - b)).collect();
        let far = std::array::from_fn(|_| Row::zero(n));
        let mut band = Band {
            near: Vec::new(),
            far,
            loss: 0.0,
            capped: 0.0,
            inexactness: 0.0,
            unsummed: 0.0,
            capacity: *capacity,
        };
        let Some((last, earlier)) = residuals.split_last() else { return Ok(band) };
        let (first, mut near, mut kinds) = (&residuals[0], Vec::new(), [(); 4].map(|()| vec![0.0; m]));
        for (i, weight) in (0..m).map(|i| (i, self.weight(i))).filter(|row| row.1 > 0.0) {
            let strays = |t: &Vec<f64>| t[i] * first[i].signum() <= loss.linear_from();
            let (t, was_near) = (last[i], first[i].abs() <= *width || earlier.iter().any(strays));
            band.loss += weight * loss.value(t);
            band.capped += weight * loss.value(clamp(t, -cap, *cap));
            band.inexactness =
                band.inexactness.max(t.abs() / plain_rounding(self.b[i], frame.signal, frame.variation));
            band.unsummed +=
                weight * if was_near { loss.value(t) } else { loss.gap(t, loss.slope(first[i], 0.0)) };
            if was_near || strays(last) {
                near.push(i);
            } else {
                kinds[usize::from(first[i] > 0.0) + 2 * usize::from(first[i].abs() > *cap)][i] = weight;
            }
        }
        for (row, weights) in
            band.far.iter_mut().zip(&kinds).filter(|(_, weights)| weights.iter().any(|&weight| weight > 0.0))
        {
            let weight: f64 = weights.iter().sum();
            let entries = k.apply_transposed(weights)[..n].iter().map(|sum| sum / weight).collect();
            *row = Row { weight, b: dot(weights, &b) / weight, t: 0.0, entries };
        }
        let mut sorted = near.clone();
        sorted.sort_by(|&i, &j| first[i].total_cmp(&first[j]));
        let (numbers, mut group_of) =
            (groups(&Vec::from_iter(sorted.iter().map(|&i| first[i])), *capacity), vec![0; m]);
        band.near = vec![Row::zero(n); numbers.last().map_or(0, |last| last + 1)];
        sorted.iter().zip(numbers).for_each(|(&i, number)| group_of[i] = number);
        self.copy(&k, &near, |i, entries| {
            band.near[group_of[i]].absorb(&Row {
                weight: self.weight(i),
                b: b[i],
                t: first[i],
                entries: entries.to_vec(),
            });
        });
        Ok(band)
    }
}

/// The summary is told what the backend did.
fn curvature(
    (k, frame): (&Operator, &Frame),
    weights: Vec<f64>,
    Weighing { means, damped }: Weighing,
    (solver, settings): (&Solver, &Settings),
    summary: &mut Summary,
) -> Result<Curvature> {
    let (watch, (m, n)) = (Watch::default(), (k.rows(), k.columns()));
    let (mass, lightest) = (
        weights.iter().sum::<f64>(),
        weights.iter().copied().filter(|&weight| weight > 0.0).fold(f64::INFINITY, f64::min),
    );
    let matrix = match means {
        _ if mass == 0.0 => Ok(Mat::zeros(n, n)),
        Means::Backend if !k.is_sparse() => {
            Ok(backend_gram((k, frame), &weights, (solver, settings), summary)?)
        }
        Means::Triangle => k.triangle(&weights, &watch),
        _ => k.gram(&weights, &watch),
    };
    let squares = if damped || mass == 0.0 { Vec::new() } else { k.row_squares(&frame.scale) };
    let longest = largest(squares.iter().zip(&weights).filter(|row| *row.1 > 0.0).map(|row| *row.0)).sqrt();
    let (packed, depth) = (
        Curvature::pack(&matrix.map_err(|_| mismatch())?),
        if k.is_sparse() { m } else { m.min(GRAM_RUN) + m / GRAM_RUN },
    );
    Ok(Curvature { is_triangle: means == Means::Triangle, packed, mass, lightest, longest, depth })
}

fn backend_gram(
    (k, frame): (&Operator, &Frame),
    weights: &[f64],
    (solver, settings): (&Solver, &Settings),
    summary: &mut Summary,
) -> Result<Mat<f64>> {
    let (shape, heaviest) = (k.shape(), largest(weights.iter().copied()));

    let column_scale = frame.scale.clone();
    let row_scale = Arc::new(weights.iter().map(|weight| (weight / heaviest).sqrt()).collect());
    let matrix = Scaled {
        operator: k.clone(),
        transposed: false,
        row_scale,
        column_scale: column_scale.clone().into(),
        basis: None,
    };
    let backend = solver.backend_that(|kind| {
        kind.repays_work(cost::SINGLE * shape.gram(), shape, rayon::current_num_threads())
    });
    let (limits, watch, mut work) = (
        Limits { buffer: settings.max_buffer_bytes, memory: settings.device_memory },
        Watch::default(),
        Work::default(),
    );
    let mut gram = match backend.gram(&matrix, limits, &watch, &mut work) {
        Err(error @ Error::Device(_)) if solver.choice != Choice::Always => {
            summary.fallback = Some(format!("The GPU failed, so a worker went on with its CPU ({error})."));
            Cpu.gram(&matrix, limits, &watch, &mut work)?
        }
        gram => gram?,
    };
    summary.device = backend.device().filter(|_| work.dispatches > 0).map(String::from);
    summary.work = [work.dispatches, work.readbacks, work.bytes_uploaded, work.bytes_read_back];
    scale_both_sides(&mut gram, &Vec::from_iter(column_scale.iter().map(|scale| heaviest.sqrt() / scale)));
    Ok(gram)
}

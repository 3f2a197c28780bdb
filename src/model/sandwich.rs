//! Standard errors that allow for unequal variances, or for clusters: covariance = c·H⁻¹MH⁻¹.
//!
//! H is the loss's curvature. M sums the outer products of the scores ψ(rᵢ)·aᵢ, row by row or cluster by cluster.
//! It is never formed: vᵀH⁻¹MH⁻¹v comes from the product K·H⁻¹v, which does not square the conditioning.

use std::collections::HashMap;
use std::ops::Range;

use faer::{Mat, MatRef};

use super::covariance::{Errors, InformationFactor, MOST_JOINT, Reason, errors_from_root, observations};
use crate::cost;
use crate::host::ranges;
use crate::matrix::Pick;
use crate::matrix::vector::{add_scaled, dot};
use crate::solver::{Form, Run};
use crate::watch::{Stoppable, Watch};

/// The clusters' sums that are held at a time, which bounds their memory.
const MOST_SUMS: usize = 1 << 22;
/// The most coefficients that share a pass.
const WIDEST_PANEL: usize = 64;
/// The nominal seconds that a factor of M may cost.
const DEAREST_FACTOR: f64 = 0.5;

struct Clusters {
    /// The cluster of each row, numbered from 0.
    of_row: Vec<usize>,
    count: usize,
}

impl Clusters {
    /// Rows of weight 0 make no cluster of their own.
    fn new(labels: &[usize], weights: &[f64]) -> Self {
        let mut numbers = HashMap::new();
        let mut of_row = vec![0; labels.len()];
        for (i, (&label, &weight)) in labels.iter().zip(weights).enumerate() {
            if weight > 0.0 {
                let next = numbers.len();
                of_row[i] = *numbers.entry(label).or_insert(next);
            }
        }
        Clusters { of_row, count: numbers.len() }
    }
}

/// K sets of the rows' scores, and which of them are added before they are squared.
pub(super) struct RowScores<const K: usize> {
    values: Vec<[f64; K]>,
    clusters: Option<Clusters>,
}

impl<const K: usize> RowScores<K> {
    /// Only rows that have some of the `weights` count.
    pub fn new(values: Vec<[f64; K]>, labels: Option<&[usize]>, weights: &[f64]) -> Self {
        RowScores { values, clusters: labels.map(|labels| Clusters::new(labels, weights)) }
    }

    /// For m rows, p coefficients and G clusters, c is m/(m − p), or G/(G − 1)·(m − 1)/(m − p), as in Stata and statsmodels.
    pub fn correction(&self, m: f64, p: f64) -> Result<f64, Reason> {
        match self.clusters.as_ref().map(|clusters| clusters.count as f64) {
            None => Ok(m / (m - p)),
            Some(..2.0) => Err("all the rows are in one cluster"),
            Some(count) => Ok(count / (count - 1.0) * (m - 1.0) / (m - p)),
        }
    }

    /// How many sums [`gather`](Self::gather) keeps for a vector.
    fn sum_count(&self) -> usize {
        K * self.clusters.as_ref().map_or(1, |clusters| clusters.count)
    }

    /// Adds some rows' products with a vector to the sums of each cluster, or without clusters to sums of squares.
    fn gather(&self, rows: Range<usize>, products: &[f64], sums: &mut Vec<f64>) {
        sums.resize(self.sum_count(), 0.0);
        let (sums, _) = sums.as_chunks_mut::<K>();
        for (i, product) in rows.zip(products) {
            for (set, value) in self.values[i].iter().enumerate() {
                match &self.clusters {
                    Some(clusters) => sums[clusters.of_row[i]][set] += value * product,
                    None => sums[0][set] += (value * product).powi(2),
                }
            }
        }
    }

    /// Those sums over all the rows, for each column of u.
    fn sums(&self, form: &Form, u: MatRef<f64>) -> Vec<Vec<f64>> {
        let k = &form.data.k;
        let mut sums = vec![Vec::new(); u.ncols()];
        if k.is_sparse() {
            for (u, sums) in u.col_iter().zip(&mut sums) {
                self.gather(0..k.rows(), &k.apply(&Vec::from_iter(u.iter().copied())), sums);
            }
        } else {
            let respond =
                |_, rows, products: &mut [f64], sums: &mut Vec<f64>| self.gather(rows, products, sums);
            for share in k.many_products(&Pick::all(k.rows()), u, false, respond).shares {
                for (sums, more) in sums.iter_mut().zip(share) {
                    sums.resize(more.len(), 0.0);
                    add_scaled(sums, 1.0, &more);
                }
            }
        }
        sums
    }

    /// √(uᵀMu) for each column u, with the mean M of the sets.
    fn norms(&self, form: &Form, u: MatRef<f64>) -> Vec<f64> {
        let sums = self.sums(form, u);
        let square = |sums: &[f64]| if self.clusters.is_some() { dot(sums, sums) } else { sums.iter().sum() };
        sums.iter().map(|sums| (square(sums) / K as f64).sqrt()).collect()
    }

    /// Those of the covariance deviation²·H⁻¹MH⁻¹, where H is the Gram matrix of `curvature`.
    pub fn errors(
        &self,
        form: &Form,
        curvature: &InformationFactor,
        deviation: f64,
        watch: &Watch,
    ) -> Stoppable<Errors> {
        let panel_width = (MOST_SUMS / self.sum_count()).clamp(1, WIDEST_PANEL);
        let root = |v: Mat<f64>| {
            let u = curvature.inverse(v);
            let mut norms = Vec::new();
            for panel in ranges(u.ncols(), panel_width) {
                watch.spend(panel.len() as f64 * form.data.k.shape().pass())?;
                norms.extend(self.norms(form, u.get(.., panel)));
            }
            Ok(Mat::from_fn(1, norms.len(), |_, j| norms[j]))
        };
        Ok(Errors { root: None, ..errors_from_root(form, deviation, root, watch)? })
    }
}

impl RowScores<1> {
    /// The same with the whole covariance, unless that is dear.
    fn joint_errors(
        &self,
        form: &Form,
        curvature: &InformationFactor,
        deviation: f64,
        watch: &Watch,
    ) -> Stoppable<Errors> {
        let n = form.columns();
        let scores = self.clusters.as_ref().map_or(form.rows(), |clusters| clusters.count);
        let factor_cost = 2.0 * (scores * n * n) as f64 * cost::SLOW_FLOP;
        if n > MOST_JOINT || self.sum_count() * n > MOST_SUMS || factor_cost > DEAREST_FACTOR {
            return self.errors(form, curvature, deviation, watch);
        }
        let root = |v: Mat<f64>| {
            let u = curvature.inverse(v);
            if self.clusters.is_none() {
                let squares = Vec::from_iter(self.values.iter().map(|[score]| score * score));
                return Ok(form.data.k.triangle(&squares, watch)? * u);
            }
            let mut sums = Vec::new();
            for panel in ranges(n, WIDEST_PANEL) {
                watch.spend(panel.len() as f64 * form.data.k.shape().pass())?;
                sums.extend(self.sums(form, u.get(.., panel)));
            }
            Ok(Mat::from_fn(scores, n, |cluster, j| sums[j][cluster]))
        };
        errors_from_root(form, deviation, root, watch)
    }
}

/// H is the Gram matrix of `curvature` over `unit`, and `slopes` are the ψ(rᵢ).
pub(super) fn sandwich(
    form: &Form,
    curvature: &InformationFactor,
    unit: f64,
    slopes: &[f64],
    run: &Run,
) -> Result<Errors, Reason> {
    let labels = run.settings.covariance.labels();
    let weights = form.data.weights();
    // The repeats of a row are squared one by one, unless they share a cluster.
    let are_repeats = labels.is_none() && !run.settings.relative_weights;
    let score = |(slope, w): (&f64, &f64)| [slope * if are_repeats { w.sqrt() } else { *w }];
    let scores = RowScores::new(slopes.iter().zip(&weights).map(score).collect(), labels, &weights);
    let correction = scores.correction(observations(form, run.settings), form.columns() as f64)?;
    Ok(scores.joint_errors(form, curvature, unit * correction.sqrt(), &run.watch)?)
}

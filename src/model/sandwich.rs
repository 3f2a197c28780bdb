//! Standard errors that allow for unequal variances, or for clusters: covariance = c·H⁻¹MH⁻¹.
//!
//! H is the loss's curvature. M sums the outer products of the scores ψ(rᵢ)·aᵢ, row by row or cluster by cluster.
//! It is never formed: vᵀH⁻¹MH⁻¹v comes from the product K·H⁻¹v, which does not square the conditioning.

use std::collections::HashMap;
use std::ops::Range;

use faer::{Mat, MatRef};

use super::covariance::{Errors, InformationFactor, Reason, errors_from_root};
use crate::host::ranges;
use crate::matrix::Pick;
use crate::matrix::vector::{add_scaled, dot, zip};
use crate::solver::Form;
use crate::watch::Watch;

/// The clusters' sums that are held at a time, which bounds their memory.
const MOST_SUMS: usize = 1 << 22;
/// The most coefficients that share a pass.
const WIDEST_PANEL: usize = 64;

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

/// The rows' scores, and which of them are added before they are squared.
struct RowScores {
    values: Vec<f64>,
    clusters: Option<Clusters>,
}

impl RowScores {
    /// How many sums [`gather`](Self::gather) keeps for a vector.
    fn sum_count(&self) -> usize {
        self.clusters.as_ref().map_or(1, |clusters| clusters.count)
    }

    /// Adds some rows' products with a vector to the sum of each cluster, or without clusters to one sum of squares.
    fn gather(&self, rows: Range<usize>, products: &[f64], sums: &mut Vec<f64>) {
        sums.resize(self.sum_count(), 0.0);
        for (i, product) in rows.zip(products) {
            match &self.clusters {
                Some(clusters) => sums[clusters.of_row[i]] += self.values[i] * product,
                None => sums[0] += (self.values[i] * product).powi(2),
            }
        }
    }

    /// √(uᵀMu) for each column u.
    fn norms(&self, form: &Form, u: MatRef<f64>) -> Vec<f64> {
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
        let square = |sums: &[f64]| if self.clusters.is_some() { dot(sums, sums) } else { sums[0] };
        sums.iter().map(|sums| square(sums).sqrt()).collect()
    }
}

/// H is the Gram matrix of `curvature` over `unit`, and `slopes` are the ψ(rᵢ). Weights count as repeated rows.
///
/// For m rows, p coefficients and G clusters, c is m/(m − p), or G/(G − 1)·(m − 1)/(m − p), as in Stata and statsmodels.
pub(super) fn sandwich(
    form: &Form,
    curvature: &InformationFactor,
    unit: f64,
    slopes: &[f64],
    labels: Option<&[usize]>,
    watch: &Watch,
) -> Result<Errors, Reason> {
    let m = form.objective.matrices.survey.total_weight;
    let p = form.columns() as f64;
    let weights = form.data.weights();
    let clusters = labels.map(|labels| Clusters::new(labels, &weights));
    let correction = match &clusters {
        None => m / (m - p),
        Some(clusters) if clusters.count < 2 => return Err("all the rows are in one cluster"),
        Some(clusters) => {
            let count = clusters.count as f64;
            count / (count - 1.0) * (m - 1.0) / (m - p)
        }
    };
    // The repeats of a row are squared one by one, unless they share a cluster.
    let values = if clusters.is_some() {
        zip(slopes, &weights, |slope, w| w * slope)
    } else {
        zip(slopes, &weights, |slope, w| w.sqrt() * slope)
    };
    let scores = RowScores { values, clusters };

    let panel_width = (MOST_SUMS / scores.sum_count()).clamp(1, WIDEST_PANEL);
    let root = |v: Mat<f64>| {
        let u = curvature.inverse(v);
        let mut norms = Vec::new();
        for panel in ranges(u.ncols(), panel_width) {
            watch.spend(panel.len() as f64 * form.data.k.shape().pass())?;
            norms.extend(scores.norms(form, u.get(.., panel)));
        }
        Ok(Mat::from_fn(1, norms.len(), |_, j| norms[j]))
    };
    Ok(errors_from_root(form, unit * correction.sqrt(), root, watch)?)
}

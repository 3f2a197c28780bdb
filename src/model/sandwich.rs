//! Standard errors that allow for unequal variances, or for clusters: covariance = c·H⁻¹MH⁻¹.
//!
//! H is the loss's curvature. M sums the outer products of the scores ψ(rᵢ)·aᵢ, row by row or cluster by cluster.
//! It is never formed: vᵀH⁻¹MH⁻¹v comes from the product K·H⁻¹v, which does not square the conditioning.

use std::collections::HashMap;
use std::ops::Range;

use faer::{Mat, MatRef};

use super::covariance::{Errors, GramFactor, Reason, errors_from_root};
use crate::host::ranges;
use crate::matrix::Pick;
use crate::matrix::vector::{add_scaled, dot, zip};
use crate::solver::Form;
use crate::watch::Watch;

/// The clusters' sums that are held at a time, and the most coefficients that share a pass.
const SUMS: usize = 1 << 22;
const ABREAST: usize = 64;

/// The rows' scores, and which of them are added before they are squared.
struct Scores {
    values: Vec<f64>,
    /// Numbered from 0, with their count.
    clusters: Option<(Vec<usize>, usize)>,
}

impl Scores {
    /// Adds some rows' products with a vector to the sum of each cluster, or without clusters to one sum of squares.
    fn gather(&self, rows: Range<usize>, products: &[f64], sums: &mut Vec<f64>) {
        sums.resize(self.clusters.as_ref().map_or(1, |clusters| clusters.1), 0.0);
        for (i, product) in rows.zip(products) {
            match &self.clusters {
                Some((numbers, _)) => sums[numbers[i]] += self.values[i] * product,
                None => sums[0] += (self.values[i] * product).powi(2),
            }
        }
    }

    /// √(uᵀMu) for each column u.
    fn norms(&self, form: &Form, u: MatRef<f64>) -> Vec<f64> {
        let (k, mut sums) = (&form.data.k, vec![Vec::new(); u.ncols()]);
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
        sums.iter()
            .map(|sums| if self.clusters.is_some() { dot(sums, sums) } else { sums[0] }.sqrt())
            .collect()
    }
}

/// H is the Gram matrix of `curvature` over `unit`, and `slopes` are the ψ(rᵢ). Weights count as repeated rows.
///
/// For m rows, p coefficients and G clusters, c is m/(m − p), or G/(G − 1)·(m − 1)/(m − p), as in Stata and statsmodels.
pub(super) fn sandwich(
    form: &Form,
    (curvature, unit): (&GramFactor, f64),
    slopes: &[f64],
    labels: Option<&[usize]>,
    watch: &Watch,
) -> Result<Errors, Reason> {
    let (m, p, weights) =
        (form.objective.matrices.survey.total_weight, form.columns() as f64, form.data.weights());
    let (scores, correction) = match labels {
        None => (
            Scores { values: zip(slopes, &weights, |slope, w| w.sqrt() * slope), clusters: None },
            m / (m - p),
        ),
        Some(labels) => {
            let mut known = HashMap::new();
            let number = |(label, &weight): (&usize, &f64)| {
                let next = known.len();
                if weight > 0.0 { *known.entry(*label).or_insert(next) } else { 0 }
            };
            let numbers = labels.iter().zip(&weights).map(number).collect();
            let count = known.len() as f64;
            if count < 2.0 {
                return Err("all the rows are in one cluster");
            }
            let values = zip(slopes, &weights, |slope, w| w * slope);
            (
                Scores { values, clusters: Some((numbers, known.len())) },
                count / (count - 1.0) * (m - 1.0) / (m - p),
            )
        }
    };
    let abreast = (SUMS / scores.clusters.as_ref().map_or(1, |clusters| clusters.1)).clamp(1, ABREAST);
    let root = |v: Mat<f64>| {
        let (u, mut norms) = (curvature.inverse(v), Vec::new());
        for panel in ranges(u.ncols(), abreast) {
            watch.spend(panel.len() as f64 * form.data.k.shape().pass())?;
            norms.extend(scores.norms(form, u.get(.., panel)));
        }
        Ok(Mat::from_fn(1, norms.len(), |_, j| norms[j]))
    };
    Ok(errors_from_root(form, unit * correction.sqrt(), root, watch)?)
}

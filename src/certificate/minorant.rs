//! The bound for rows that are only known by their sums: the gradient g, and a Gram matrix G = RᵀR of their curvature.
//!
//! Near x the loss is at least its tangent plus c·‖RΔ‖²/2, for a c that allows for the rounding in G and for any change in
//! the curvature. With the penalty, that is a least-squares problem of n rows, which has a certificate of its own. If no
//! row leaves the piece that G counts on before that problem's minimum, then the minimum bounds the objective's.

use faer::{ColRef, Mat, MatRef};

use super::Proof;
use super::allowance::ROUNDING;
use crate::linear::dense::{cholesky, invert_lower};
use crate::linear::rank::NULL_LEVEL;
use crate::matrix::householder::reveal_rank;
use crate::matrix::vector::{dot, magnitude, norm, total};
use crate::problem::Objective;
use crate::watch::{Stoppable, Watch};

/// A row counts towards the Gram matrix of a term if it is this share of the way inside the curved piece.
pub(crate) const MARGIN: f64 = 0.03;
/// On a unit diagonal, a squared pivot below this is a dependent column of a Gram matrix.
const LEAST_PIVOT: f64 = 1e-10;
/// c, before any change in the curvature. The rounding in G may take half of what it leaves.
const SAFETY: f64 = 0.5;

/// R, without the rows of dependent columns. If there is an intercept, only the first row involves it.
pub(crate) struct Root {
    upper: Mat<f64>,
    /// The columns on which R is triangular, and the inverse of its transpose there.
    kept: Vec<usize>,
    inverse: Mat<f64>,
    norms: Vec<f64>,
    has_intercept: bool,
    /// The share of ‖RΔ‖² that may be rounding.
    rounding: f64,
    /// Whether the columns that were left out are dependent to within the rounding of their entries.
    is_exact: bool,
}

impl Root {
    /// The intercept's column is the last, and goes first.
    fn order(p: usize, has_intercept: bool) -> Vec<usize> {
        (0..p).map(|k| (k + p - usize::from(has_intercept)) % p).collect()
    }

    /// Its entries are sums of at most `depth` terms.
    pub fn of_gram(
        gram: Mat<f64>,
        has_intercept: bool,
        depth: usize,
        watch: &Watch,
    ) -> Stoppable<Option<Self>> {
        let (p, order) = (gram.ncols(), Self::order(gram.ncols(), has_intercept));
        let norms: Vec<f64> = (0..p).map(|j| gram[(j, j)].sqrt()).collect();
        let unit =
            |i: usize, j: usize| magnitude(norms[i] * norms[j]).map_or(0.0, |both| gram[(i, j)] / both);
        let mut lower = Mat::from_fn(p, p, |i, j| unit(order[i], order[j]));
        let (mut kept, mut columns) = (Vec::new(), vec![Vec::new(); p]);
        if cholesky(&mut lower, watch)? && (0..p).all(|k| lower[(k, k)].powi(2) > LEAST_PIVOT) {
            (0..p).for_each(|k| columns[order[k]] = (0..=k).map(|i| lower[(k, i)]).collect());
            kept = order;
        } else {
            let mut is_kept = vec![false; p];
            for &j in &order {
                watch.spend((p * kept.len()) as f64 * crate::cost::SLOW_FLOP)?;
                let (pivot, own) = (unit(j, j) - dot(&columns[j], &columns[j]), columns[j].clone());
                if pivot > LEAST_PIVOT {
                    let open = columns.iter_mut().enumerate().filter(|(k, _)| !is_kept[*k]);
                    open.for_each(|(k, column)| column.push((unit(k, j) - dot(column, &own)) / pivot.sqrt()));
                    kept.push(j);
                    is_kept[j] = true;
                }
            }
        }
        let root = Self::new(columns, kept, norms, (has_intercept, LEAST_PIVOT.sqrt()), watch)?;
        let rounding = (p * (depth + p + 8)) as f64 * f64::EPSILON;
        Ok(root.map(|root| Root { rounding: rounding * root.rounding.powi(2), ..root }))
    }

    /// From the R of QR. `shift` has been taken out of the columns, whose rows have this total weight.
    pub fn of_triangle(
        triangle: &Mat<f64>,
        has_intercept: bool,
        shift: &[f64],
        weight: f64,
        watch: &Watch,
    ) -> Stoppable<Option<Self>> {
        let p = triangle.ncols();
        let norms: Vec<f64> = (0..p).map(|j| triangle.col(j).norm_l2()).collect();
        let growth = (p as f64 / 16.0).sqrt().max(1.0);
        let level = |j: usize| match shift.get(j).unwrap_or(&0.0) {
            _ if has_intercept && j + 1 == p => NULL_LEVEL / 2.0,
            shift => {
                growth
                    * (NULL_LEVEL
                        + f64::EPSILON * shift.abs() * weight.sqrt() / norms[j].max(f64::MIN_POSITIVE))
            }
        };
        let in_levels =
            |i: usize, j: usize| magnitude(norms[j]).map_or(0.0, |norm| triangle[(i, j)] / norm / level(j));
        let ((rank, pivoted, order), mut columns) =
            (reveal_rank(&Mat::from_fn(p, p, in_levels), watch)?, vec![Vec::new(); p]);
        for (k, (column, &j)) in pivoted.iter().zip(&order).enumerate() {
            columns[j] = column[..rank.min(k + 1)].iter().map(|entry| entry * level(j).min(1.0)).collect();
        }
        let root =
            Self::new(columns, order[..rank].to_vec(), norms, (has_intercept, growth * NULL_LEVEL), watch)?;
        Ok(root.map(|root| Root {
            rounding: 4.0 * p as f64 * ROUNDING * root.rounding,
            is_exact: true,
            ..root
        }))
    }

    /// `columns` are those of R for unit columns. One that the intercept leaves less than `noise` of is made constant.
    /// The result has ‖R⁻¹‖ in place of its rounding.
    fn new(
        mut columns: Vec<Vec<f64>>,
        kept: Vec<usize>,
        norms: Vec<f64>,
        (has_intercept, noise): (bool, f64),
        watch: &Watch,
    ) -> Stoppable<Option<Self>> {
        let (p, rank) = (norms.len(), kept.len());
        if has_intercept && kept.first() != Some(&(p - 1)) {
            return Ok(None);
        }
        for column in columns
            .iter_mut()
            .filter(|column| has_intercept && column.len() > 1 && norm(&column[1..]) < noise)
        {
            column.truncate(1);
        }
        let entry = |i: usize, j: usize| *columns[j].get(i).unwrap_or(&0.0);
        let inverse = invert_lower(Mat::from_fn(rank, rank, |i, j| entry(j, kept[i])).as_ref(), watch)?;
        let (rounding, inverse) =
            (inverse.norm_l2(), Mat::from_fn(rank, rank, |i, j| inverse[(i, j)] / norms[kept[j]]));
        let upper = Mat::from_fn(rank, p, |i, j| entry(i, j) * norms[j]);
        Ok(rounding.is_finite().then_some(Root {
            upper,
            kept,
            inverse,
            norms,
            has_intercept,
            rounding,
            is_exact: false,
        }))
    }

    pub fn rank(&self) -> usize {
        self.kept.len()
    }

    /// RΔ
    pub fn apply(&self, step: &[f64]) -> Vec<f64> {
        (&self.upper * ColRef::from_slice(step)).iter().copied().collect()
    }

    /// The u with Rᵀu = g, in the columns that were kept.
    pub fn solve(&self, gradient: &[f64]) -> Vec<f64> {
        let own: Vec<f64> = self.kept.iter().map(|&j| gradient[j]).collect();
        (&self.inverse * ColRef::from_slice(&own)).iter().copied().collect()
    }

    /// R without the intercept's row and column.
    pub fn rows_of_coefficients(&self) -> MatRef<'_, f64> {
        let first = usize::from(self.has_intercept);
        self.upper.get(first.., ..self.norms.len() - first)
    }

    /// The intercept's own entry.
    pub fn of_intercept(&self) -> f64 {
        self.upper[(0, self.norms.len() - 1)]
    }

    /// A bound on ‖(R·diag(scale))⁻¹‖.
    pub fn inverse_norm(&self, scale: &[f64]) -> f64 {
        norm(&Vec::from_iter(
            self.kept.iter().enumerate().map(|(k, &j)| self.inverse.col(k).norm_l2() / scale[j]),
        ))
    }

    /// The same on unit columns.
    pub fn conditioning(&self) -> f64 {
        self.inverse_norm(&Vec::from_iter(self.norms.iter().map(|norm| norm.recip())))
    }
}

/// What the certificate of a model with the curvature stiffness·G has shown.
pub(crate) struct Decrement {
    /// The model is nowhere lower than it is at x by more than this.
    pub decrease: f64,
    pub stiffness: f64,
    /// Their value at x.
    pub penalties: f64,
    /// The gradient that the model has is Rᵀu.
    pub u: Vec<f64>,
    /// For each column: where the penalties are at most P, its coefficient is within the first times P, and the second times √P.
    pub reach: Vec<[f64; 2]>,
}

impl Decrement {
    /// `objective` has the penalties over the stiffness.
    pub fn reach(objective: &Objective, stiffness: f64) -> Vec<[f64; 2]> {
        let mut reach = Vec::from_iter(
            objective.ridge.iter().map(|ridge| [f64::INFINITY, (2.0 / (stiffness * ridge)).sqrt()]),
        );
        if let Some((penalty, function)) = objective.coefficient_penalty() {
            let gauges = function.gauge(&penalty.multipliers(|_| stiffness.recip()));
            penalty.columns.iter().zip(gauges).for_each(|(&j, gauge)| reach[j][0] = gauge);
        }
        reach
    }
}

/// What the pass at x has found, and how far it can be trusted.
pub(crate) struct Sums<'s> {
    pub x: &'s [f64],
    pub gradient: &'s [f64],
    pub loss: f64,
    /// With gross residuals capped.
    pub capped: f64,
    /// Σ y²/w
    pub energy: f64,
    pub most_curvature: f64,
    /// A sum over the rows is off by at most this share of its terms.
    pub sum_error: f64,
    /// Bounds on the norms of the weighted columns.
    pub norms: &'s [f64],
    /// The norm that the columns have to explain.
    pub signal: f64,
}

/// How the curvature in G holds up as a row's t moves.
#[derive(Clone, Copy)]
pub(crate) enum Holding {
    /// Wholly, up to this distance.
    Within(f64),
    /// It falls by no more than a factor of e for each unit.
    Decaying,
}

/// Why there is no proof.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Doubt {
    /// G has too few digits to tell.
    Rounding,
    /// The gradient has a part in which G has no curvature.
    Unbalanced,
    /// Some rows may have moved too far from where G was formed.
    Drift,
}

/// G was formed at the distance `drift` from x, in its own metric. No t moves by more than `leverage` times such a distance.
pub(crate) fn prove(
    (root, leverage, drift): (&Root, f64, f64),
    holding: Holding,
    sums: &Sums,
    decrement: &Decrement,
    tolerance: f64,
) -> Result<Proof, Doubt> {
    let Sums { x, gradient, energy, norms, .. } = *sums;
    if !root.rounding.lt(&(0.5 * SAFETY)) {
        return Err(Doubt::Rounding);
    }
    let (objective, capped) = (sums.loss + decrement.penalties, sums.capped + decrement.penalties);
    let modelled = root.upper.transpose() * ColRef::from_slice(&decrement.u);
    let missed =
        Vec::from_iter(gradient.iter().zip(modelled.iter()).map(|(g, modelled)| (g - modelled).abs()));
    let errors = Vec::from_iter(norms.iter().map(|norm| sums.sum_error * energy.sqrt() * norm));
    let sizes =
        |norms: &[f64]| (x.len() + 6) as f64 * f64::EPSILON * total(norms, x, |norm, x| norm * x.abs());
    let of_kept =
        root.kept.iter().enumerate().map(|(k, &j)| root.inverse.col(k).norm_l2() * (missed[j] + errors[j]));
    // In the root's coordinates: the errors of the gradient, and of the model's response.
    let error = of_kept.sum::<f64>() + decrement.stiffness * sizes(&root.norms);

    // What is missed in a dependent column is charged at the distance that its coefficient can move.
    let (mut charge, mut is_kept) = (0.0, vec![false; x.len()]);
    root.kept.iter().for_each(|&j| is_kept[j] = true);
    for j in (0..x.len()).filter(|&j| !is_kept[j] && norms[j] > 0.0) {
        let (possible, [linear, quadratic]) = (errors[j] + root.norms[j] * error, decrement.reach[j]);
        let by_penalty =
            (missed[j] + possible) * (x[j].abs() + (linear * objective).min(quadratic * objective.sqrt()));
        let is_rounding =
            missed[j] <= possible + 4.0 * x.len() as f64 * ROUNDING * root.norms[j] * norm(&decrement.u);
        let by_rounding =
            (root.is_exact && is_rounding).then(|| missed[j] * (x[j].abs() + sums.signal / norms[j]));
        charge += by_penalty.min(by_rounding.unwrap_or(f64::INFINITY));
        if !charge.le(&(0.5 * tolerance * capped)) {
            let is_gross = missed[j] > LEAST_PIVOT.sqrt() * norms[j] * energy.sqrt();
            return Err(if is_gross || root.is_exact { Doubt::Unbalanced } else { Doubt::Rounding });
        }
    }

    // A model that curves less can fall further, but only in proportion.
    let fall = |c: f64| {
        ((decrement.decrease * (decrement.stiffness / c).max(1.0)).sqrt() + error / (2.0 * c).sqrt()).powi(2)
            + charge
    };
    let moved = |c: f64| 2.0 * leverage * (drift + (2.0 * fall(c) / c).sqrt());
    let c = match holding {
        Holding::Within(room) if room.is_infinite() || moved(SAFETY) <= room => SAFETY,
        Holding::Decaying if moved(SAFETY / 2.0) <= 2f64.ln() => SAFETY / 2.0,
        _ => return Err(Doubt::Drift),
    };
    // The residuals are those of a slightly different response.
    let of_residuals = (0.5 * sums.most_curvature).sqrt() * sizes(norms);
    let gap = (fall(c).sqrt() + 2.0 * of_residuals).powi(2);
    let (slopes, change) = (energy.sqrt(), (2.0 * gap).sqrt() + sums.sum_error * energy.sqrt());
    let energy = [(slopes - change).max(0.0).powi(2), (slopes + change).powi(2)];
    Ok(Proof { dual_energy: energy, ..Proof::new(objective, capped, gap / capped) })
}

//! Fits of a smooth loss, certified by the objective's curvature. Many can share one pass over the caller's rows.
//!
//! Let y be the loss's slopes at x, and l the subgradient that they leave. Take some rows on the loss's quadratic
//! piece, with the Gram matrix G. Changing y on them alone can cancel l, and adds d²/2 to the gap, where d² = lᵀG⁻¹l. No
//! row's slope moves by more than d/√w, so the new y is feasible if each of those rows has that much room.
//!
//! The bound is of the second order, so the pass can be in plain f64, with its worst-case errors added. There is no
//! allowance.

use faer::Mat;

use super::anchor::Anchor;
use crate::cost;
use crate::matrix::vector::{add_scaled, dot, smallest, total, within, zip};
use crate::matrix::{Double, Operator, Pick};
use crate::problem::{Objective, Term, clamp};
use crate::watch::{Stoppable, Watch};

/// An anchor first has this many rows for each column, and this many times as many after each that fails.
const ROWS_PER_COLUMN: usize = 6;
const GROWTH: usize = 8;
/// The bound grows with the rows that are left out, so it has at least one in this many.
const SPARSEST: usize = 256;
/// They are those with the most room, out of this many times as many.
const CANDIDATES: usize = 8;
/// An anchor that will not last may cost this many passes.
const DEAREST: f64 = 6.0;

/// Coefficients, and then any intercept; with the multipliers of F.
pub(crate) struct Claim<'c, 'a> {
    /// It may differ from the curvature's own only in its penalties and its δ.
    pub objective: &'c Objective<'a>,
    pub x: &'c [f64],
    pub v: &'c [f64],
}

pub(crate) struct Proof {
    pub objective: f64,
    /// A bound on how far that is above the optimum, relatively.
    pub gap: f64,
    /// Ax + c − b, for a robust loss or a lone claim.
    pub residuals: Vec<f64>,
    /// Aᵀy, for the centred columns.
    pub gradient: Vec<f64>,
}

/// What a pass gathers for a claim.
#[derive(Default)]
struct Gathered {
    loss: f64,
    /// Σ y²/w
    energy: f64,
    residuals: Vec<f64>,
}

pub(crate) struct Curvature<'a> {
    /// A, centred if there is an intercept; and what is then taken from b.
    a: Operator<'a>,
    centre: f64,
    /// Bounds on the weighted norms of those columns, and of that b.
    norms: Vec<f64>,
    b_norm: f64,
    anchor: Option<Anchor>,
    /// Rows to ask of the next anchor, or `None` once there is no hope of one.
    wanted: Option<usize>,
}

impl<'a> Curvature<'a> {
    /// `None` unless A is dense and tall, and the loss smooth.
    pub fn new(objective: &Objective<'a>) -> Option<Self> {
        let (a, survey) = (&objective.matrices.a, &objective.matrices.survey);
        objective.loss().filter(|loss| loss.gamma == 1.0 && !a.is_sparse() && a.rows() > a.columns())?;
        let centred = a.has_ones();
        let centre = if centred { objective.median } else { 0.0 };
        let about_mean =
            |j: usize| survey.deviations[j] + survey.total_weight * (f64::EPSILON * survey.means[j]).powi(2);
        let squares = (0..survey.means.len()).map(|j| match (centred, survey.deviations[j]) {
            (true, 0.0) => 0.0,
            (true, _) => about_mean(j),
            (false, _) => survey.squares(j),
        });
        let b_square = match &objective.weights {
            Some(weights) => total(&objective.b, weights, |b, w| (w.sqrt() * (b - centre)).powi(2)),
            None => total(&objective.b, &objective.b, |b, _| (b - centre).powi(2)),
        };
        Some(Curvature {
            a: a.shifted(centred.then(|| survey.means.clone())),
            centre,
            norms: squares
                .chain(centred.then_some(survey.total_weight))
                .map(|sum| 1.01 * sum.sqrt())
                .collect(),
            b_norm: b_square.sqrt(),
            anchor: None,
            wanted: Some((ROWS_PER_COLUMN * a.columns().max(64)).max(a.rows() / SPARSEST)),
        })
    }

    /// Makes every row the anchor, as a squared loss allows. Returns their centred Gram matrix, if it is safely definite.
    pub fn anchor_everywhere(&mut self, objective: &Objective, watch: &Watch) -> Stoppable<Option<Mat<f64>>> {
        let rows: Vec<usize> = (0..self.a.rows()).filter(|&i| objective.weight(i) > 0.0).collect();
        let gram = Anchor::gram(objective, &self.a, &rows, watch)?;
        (self.anchor, self.wanted) = (Anchor::new(rows, gram.clone(), &self.norms, watch)?, None);
        Ok(self.anchor.is_some().then_some(gram))
    }

    /// Whether further claims could be certified.
    pub fn has_hope(&self) -> bool {
        self.anchor.is_some() || self.wanted.is_some()
    }

    /// The claim's x for the centred columns.
    fn centred(&self, Claim { x, .. }: &Claim) -> Vec<f64> {
        let shift = self.a.shift();
        let taken_up: Double = shift.iter().zip(*x).map(|(&shift, &x)| Double::product(shift, x)).sum();
        let intercept = x.get(shift.len()).map(|&intercept| (taken_up + intercept - self.centre).head);
        x[..shift.len()].iter().copied().chain(intercept).collect()
    }

    pub fn certify(&mut self, claims: &[Claim], watch: &Watch) -> Vec<Proof> {
        let centred: Vec<Vec<f64>> = claims.iter().map(|claim| self.centred(claim)).collect();
        let (m, n, centre) = (self.a.rows(), self.a.columns(), self.centre);
        let x = Mat::from_fn(n, claims.len(), |j, k| centred[k][j]);
        let found = self.a.many_products(
            &Pick::all(m),
            x.as_ref(),
            true,
            #[inline(always)]
            |k, rows, t, gathered: &mut Gathered| {
                let (objective, loss) = (claims[k].objective, loss_of(claims[k].objective));
                t.iter_mut().zip(&objective.b[rows.clone()]).for_each(|(t, b)| *t -= b - centre);
                if loss.is_robust() || claims.len() == 1 {
                    gathered.residuals.reserve(m - rows.start);
                    gathered.residuals.extend_from_slice(t);
                }
                let ones = [1.0; crate::matrix::MANY_BLOCK];
                let weights = objective.weights.as_ref().map_or(&ones[..t.len()], |weights| &weights[rows]);
                gathered.loss += total(t, weights, |t, w| w * loss.project(t) * (t - 0.5 * loss.project(t)));
                gathered.energy += total(t, weights, |t, w| w * loss.project(t) * loss.project(t));
                t.iter_mut().zip(weights).for_each(|(t, w)| *t = w * loss.project(*t));
            },
        );
        let sum_error = (found.depth + 8) as f64 * f64::EPSILON;
        let mut gathered: Vec<Gathered> = Vec::new();
        for share in found.shares {
            if gathered.is_empty() {
                gathered = share;
                continue;
            }
            for (sum, mut more) in gathered.iter_mut().zip(share) {
                (sum.loss, sum.energy) = (sum.loss + more.loss, sum.energy + more.energy);
                sum.residuals.append(&mut more.residuals);
            }
        }
        let prove = |(k, gathered): (usize, Gathered)| {
            let gradient = found.gradients.col_as_slice(k).to_vec();
            let (objective, gap) =
                self.bound(&claims[k], &centred[k], &gathered, &gradient, sum_error, watch);
            Proof { objective, gap, residuals: gathered.residuals, gradient }
        };
        gathered.into_iter().enumerate().map(prove).collect()
    }

    /// The objective, and its relative gap. Sums over the rows are off by at most `sum_error` of their terms' sizes.
    fn bound(
        &mut self,
        claim: &Claim,
        x: &[f64],
        Gathered { loss, energy, residuals }: &Gathered,
        gradient: &[f64],
        sum_error: f64,
        watch: &Watch,
    ) -> (f64, f64) {
        let (objective, slopes, mut gradient) = (claim.objective, energy.sqrt(), gradient.to_vec());
        let sizes = self.b_norm + total(&self.norms, x, |norm, x| norm * x.abs());
        let residual_error = (x.len() + 6) as f64 * f64::EPSILON * sizes;
        let (penalty, penalty_gap, terms) = add_penalties(claim, &mut gradient);
        let errors =
            zip(&terms, &self.norms, |terms, norm| 8.0 * f64::EPSILON * terms + sum_error * norm * slopes);

        let delta = loss_of(objective).hi;
        let room =
            |i: usize| objective.weight(i).sqrt() * (delta - residuals.get(i).map_or(0.0, |t| t.abs()));
        let with_room = |anchor: &Anchor| {
            let distance = anchor.distance(&gradient, &errors) + residual_error;
            (delta.is_infinite() || anchor.rows.iter().all(|&i| room(i) >= distance)).then_some(distance)
        };
        let distance = self.anchor.as_ref().and_then(with_room).or_else(|| {
            self.move_anchor(objective, &room, watch).ok()?;
            self.anchor.as_ref().and_then(with_room)
        });
        let value_error = residual_error * (slopes + residual_error) + sum_error * loss;
        let gap = penalty_gap + 0.5 * distance.unwrap_or(f64::INFINITY).powi(2) + value_error;
        let capped = capped_loss(objective, residuals).unwrap_or(*loss);
        (loss + penalty, Some(gap / (capped + penalty)).filter(|gap| *gap <= 1.0).unwrap_or(1.0))
    }

    /// Looks for an anchor among the rows that have the most room.
    fn move_anchor(
        &mut self,
        objective: &Objective,
        room: &dyn Fn(usize) -> f64,
        watch: &Watch,
    ) -> Stoppable<()> {
        let (shape, lasts) = (self.a.shape(), !loss_of(objective).is_robust());
        while let Some(wanted) = self.wanted {
            let (mut random, run) =
                (fastrand::Rng::with_seed(0), (shape.rows / (CANDIDATES * wanted)).max(1));
            let drawn = (0..shape.rows / run).map(|k| k * run + random.usize(..run));
            let candidates: Vec<usize> = drawn.filter(|&i| room(i) > 0.0).collect();
            // Where all have room without end, any will do.
            let key = |&i: &usize| (if lasts { random.f64() } else { -room(i) }, i);
            let is_last = wanted >= if lasts { shape.rows } else { candidates.len() / 2 };
            let count = if lasts { wanted } else { wanted.min(candidates.len() * 3 / 4) };
            let mut rows: Vec<usize> = smallest(candidates.iter().map(key).collect(), count).collect();
            rows.sort_unstable();
            let cost = shape.gram() * rows.len() as f64 / shape.rows as f64 + cost::cholesky(shape.columns);
            self.anchor = None;
            if !lasts && cost > DEAREST * shape.pass() + cost::NEGLIGIBLE {
                self.wanted = None;
                break;
            }
            if rows.len() > shape.columns {
                let gram = Anchor::gram(objective, &self.a, &rows, watch)?;
                self.anchor = Anchor::new(rows, gram, &self.norms, watch)?;
            } else if !lasts {
                // Another claim may have more rows on the quadratic piece.
                break;
            }
            if self.anchor.is_some() {
                break;
            }
            self.wanted = (!is_last).then_some(GROWTH * wanted);
        }
        Ok(())
    }
}

#[inline(always)]
fn loss_of(objective: &Objective) -> Term {
    objective.loss().expect("a curvature is made only for a loss")
}

/// The loss with gross residuals capped, if there are any.
fn capped_loss(objective: &Objective, residuals: &[f64]) -> Option<f64> {
    let (loss, gross) = (loss_of(objective), objective.gross_residual(|i| residuals[i]));
    let row = |(i, &t): (usize, &f64)| objective.weight(i) * loss.value(clamp(t, -gross, gross));
    (!within(residuals, gross)).then(|| residuals.iter().enumerate().map(row).sum())
}

/// Adds the penalties' multipliers to a gradient. Returns their value, their Fenchel–Young terms, and for each column
/// the size of what was added.
fn add_penalties(Claim { objective, x, v }: &Claim, gradient: &mut [f64]) -> (f64, f64, Vec<f64>) {
    let ridge = zip(&objective.ridge, x, |ridge, x| ridge * x);
    add_scaled(gradient, 1.0, &ridge);
    let (mut value, mut gap, mut sizes) =
        (0.5 * dot(&ridge, x), 0.0, ridge.iter().map(|term| term.abs()).collect::<Vec<_>>());
    if let Some(f) = objective.operator() {
        let term = Term::absolute(objective.operator_weight);
        let v: Vec<f64> = (0..f.head.rows()).map(|i| term.project(*v.get(i).unwrap_or(&0.0))).collect();
        let (differences, sums) = f.exact_products(&x.iter().map(|&x| x.into()).collect::<Vec<_>>(), &v);
        for (t, &v) in differences.iter().zip(&v) {
            value += term.value(t.value.head);
            gap += term.gap(t.value.head, v) + 2.0 * term.hi * t.error(x.len());
        }
        for (j, sum) in sums.iter().enumerate() {
            (gradient[j], sizes[j]) = (gradient[j] + sum.value.head, sizes[j] + sum.size);
        }
    }
    if let Some(penalty) = &objective.penalty {
        let (t, mut y) = (penalty.products(|j| x[j]), penalty.multipliers(|j| -gradient[j]));
        penalty.function.move_to_subgradient(&t, &mut y);
        (value, gap) = (value + penalty.value(&t), gap + penalty.function.gap(&t, &y));
        for ((&j, entry), y) in penalty.columns.iter().zip(&penalty.entries).zip(y) {
            (gradient[j], sizes[j]) = (gradient[j] + entry * y, sizes[j] + (entry * y).abs());
        }
    }
    (value, if value.is_finite() { gap } else { f64::INFINITY }, sizes)
}

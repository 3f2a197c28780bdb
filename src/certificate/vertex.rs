//! Unpenalised fits of a loss with a kink, certified from one pass in plain f64.
//!
//! At a solution about n rows lie on the kink, and their multipliers have room to move. Let G be their Gram matrix,
//! with each row scaled by its room, and l = Aᵀy. Changing y on those rows alone can cancel l, and moves none by more
//! than d times its room, where d² = lᵀG⁻¹l. So if d < 1 the new y is feasible, and no row's Fenchel–Young term has
//! grown by more than a factor of 1 + d. The bound adds the pass's worst-case errors, and makes no allowance.

use std::ops::Range;

use super::Proof;
use super::anchor::Anchor;
use super::centred::{Centred, sum_error};
use crate::host::{ranges, vectorized};
use crate::matrix::vector::{add_scaled, dot, norm, scaled, total};
use crate::matrix::{MANY_BLOCK, Pick};
use crate::problem::{Objective, Term, clamp};
use crate::watch::Watch;

/// A row's room counts from this share of its interval, where the rounding of its bounds is far less.
const LEAST_ROOM: f64 = 1e-9;
/// The largest d that is accepted, which leaves the rest for that rounding.
const FURTHEST: f64 = 0.99;
/// The errors in l may make up about this much of d.
const OF_ERRORS: f64 = 0.25;
/// Where ties put more rows on the kink, an anchor takes this many for each column.
const ROWS_PER_COLUMN: usize = 8;

/// A claim. Only a [`VertexProver`] can make one.
pub(crate) struct Vertex<'v> {
    loss: Term,
    /// For the centred columns.
    x: Vec<f64>,
    /// The weighted multipliers of the rows.
    y: &'v [f64],
    anchor: Option<Anchor>,
}

impl Vertex<'_> {
    /// Whether enough rows have room for there to be a proof.
    pub fn is_anchored(&self) -> bool {
        self.anchor.is_some()
    }
}

/// What a pass has found for a claim.
pub(crate) struct Verdict {
    pub proof: Proof,
    /// Aᵀy, for the centred columns.
    pub gradient: Vec<f64>,
}

/// Sums over some rows.
#[derive(Default)]
struct Totals {
    loss: f64,
    /// The same with gross residuals capped.
    capped_loss: f64,
    fenchel_young: f64,
}

pub(crate) struct VertexProver<'p, 'a> {
    objective: &'p Objective<'a>,
    data: Centred<'a>,
}

impl<'p, 'a> VertexProver<'p, 'a> {
    /// `None` unless the objective is a loss with a kink and nothing else, on a dense A.
    pub fn new(objective: &'p Objective<'a>) -> Option<Self> {
        let is_alone = objective.penalties.is_empty() && objective.ridge.iter().all(|&ridge| ridge == 0.0);
        let has_kink = objective.loss().is_some_and(is_kinked);
        if !has_kink || !is_alone || objective.matrices.a.is_sparse() {
            return None;
        }
        Some(VertexProver { objective, data: Centred::new(objective) })
    }

    /// A claim on the objective with any such `loss` in place of its own.
    pub fn claim<'v>(&self, loss: Term, coefficients: &[f64], y: &'v [f64], watch: &Watch) -> Vertex<'v> {
        let mut rooms = Vec::new();
        for (i, &y) in y.iter().enumerate() {
            let weight = self.objective.weight(i);
            let above = weight * loss.hi - y;
            let below = y - weight * loss.lo;
            let room = if above < below { above } else { below };
            if room > LEAST_ROOM * weight * (loss.hi - loss.lo) {
                rooms.push((i, room));
            }
        }
        let anchor = if is_kinked(loss) { self.anchor(loss, &rooms, watch) } else { None };
        Vertex { loss, x: self.data.x(coefficients), y, anchor }
    }

    /// `rooms` lists each row whose multiplier can move, with how far.
    fn anchor(&self, loss: Term, rooms: &[(usize, f64)], watch: &Watch) -> Option<Anchor> {
        let a = &self.data.a;
        let n = a.columns();
        if rooms.len() < n {
            return None;
        }
        let stride = rooms.len().div_ceil(ROWS_PER_COLUMN * n);
        let (rows, weights): (Vec<usize>, Vec<f64>) =
            rooms.iter().step_by(stride).map(|&(i, room)| (i, room * room)).unzip();
        let gram = a.select(&Pick::List(&rows), &Pick::all(n)).gram(&weights, watch).ok()?;
        // The eigenvalue to ask for is the least that keeps the errors of a usual pass within their share.
        let errors = self.gradient_errors(loss, a.usual_depth());
        let errors = Vec::from_iter(errors.iter().enumerate().map(|(j, error)| error / gram[(j, j)].sqrt()));
        let least = (norm(&errors) / OF_ERRORS).powi(2);
        if least < 1.0 { Anchor::new(rows, gram, &self.data.norms, least, watch).ok()? } else { None }
    }

    fn root_of_weight(&self) -> f64 {
        self.objective.matrices.survey.total_weight.sqrt()
    }

    fn gradient_errors(&self, loss: Term, depth: usize) -> Vec<f64> {
        scaled(sum_error(depth) * loss.hi.max(-loss.lo) * self.root_of_weight(), &self.data.norms)
    }

    /// What the errors in the residuals add to a claim's absolute gap. It is known before the pass.
    pub fn least_gap(&self, Vertex { loss, x, .. }: &Vertex) -> f64 {
        (loss.hi - loss.lo) * self.root_of_weight() * self.data.residual_error(x, 0.0)
    }

    #[inline(always)]
    fn set_slopes(&self, loss: Term, rows: Range<usize>, t: &[f64], y: &mut [f64]) {
        for (y, &t) in y.iter_mut().zip(t) {
            *y = if t > 0.0 { loss.hi } else { loss.lo };
        }
        if let Some(weights) = &self.objective.weights {
            for (y, weight) in y.iter_mut().zip(&weights[rows]) {
                *y *= weight;
            }
        }
    }

    /// Sets some rows' y as claimed, but within its bounds.
    #[inline(always)]
    fn set_multipliers(&self, claim: &Vertex, rows: Range<usize>, y: &mut [f64]) {
        for (y, i) in y.iter_mut().zip(rows) {
            let weight = self.objective.weight(i);
            *y = clamp(claim.y[i], weight * claim.loss.lo, weight * claim.loss.hi);
        }
    }

    /// Adds up to [`MANY_BLOCK`] rows to the totals.
    #[inline(always)]
    fn add_rows(
        &self,
        totals: &mut Totals,
        loss: Term,
        rows: Range<usize>,
        t: &[f64],
        y: &[f64],
        gross: f64,
    ) {
        let slopes = &mut [0.0; MANY_BLOCK][..t.len()];
        self.set_slopes(loss, rows, t, slopes);
        totals.loss += dot(slopes, t);
        totals.capped_loss += total(slopes, t, |slope, t| slope * clamp(t, -gross, gross));
        // A row's term is (slope − y)·t.
        add_scaled(slopes, -1.0, y);
        totals.fenchel_young += dot(slopes, t);
    }

    fn verdict(&self, claim: &Vertex, totals: Totals, gradient: Vec<f64>, depth: usize) -> Verdict {
        let errors = self.gradient_errors(claim.loss, depth);
        let distance = claim.anchor.as_ref().map(|anchor| anchor.distance(&gradient, &errors));
        let of_rows = match distance {
            Some(d) if d <= FURTHEST => (1.0 + d) * totals.fenchel_young,
            _ => f64::INFINITY,
        };
        let gap = of_rows + self.least_gap(claim) + sum_error(depth) * (totals.loss + of_rows);
        Verdict {
            proof: Proof::new(totals.loss, totals.capped_loss, gap / totals.capped_loss).by("at a vertex"),
            gradient,
        }
    }

    /// The pass. Also returns Ax + c − b.
    pub fn examine(&self, claim: &Vertex) -> (Verdict, Vec<f64>) {
        let found = self.data.a.sweep(
            &claim.x,
            #[inline(always)]
            |rows, t, y| {
                self.data.subtract(t, &self.objective.b[rows.clone()]);
                self.set_multipliers(claim, rows, y);
                [0.0; 2]
            },
        );
        let t = found.products;
        let mut totals = Totals::default();
        let mut y = [0.0; MANY_BLOCK];
        let gross = self.objective.gross_residual(|i| t[i]);
        vectorized(
            #[inline(always)]
            || {
                for rows in ranges(t.len(), MANY_BLOCK) {
                    let t = &t[rows.clone()];
                    let y = &mut y[..rows.len()];
                    self.set_multipliers(claim, rows.clone(), y);
                    self.add_rows(&mut totals, claim.loss, rows, t, y, gross);
                }
            },
        );
        (self.verdict(claim, totals, found.gradient, found.depth), t)
    }
}

fn is_kinked(loss: Term) -> bool {
    !loss.is_smooth() && (loss.hi - loss.lo).is_finite()
}

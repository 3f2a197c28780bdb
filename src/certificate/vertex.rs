//! Unpenalised fits of a loss with a kink, certified from a pass in plain f64 that many of them can share.
//!
//! At a solution about n rows lie on the kink, and their multipliers have room to move. Let G be their Gram matrix,
//! with each row scaled by its room, and l = Aᵀy. Changing y on those rows alone can cancel l, and moves none by more
//! than d times its room, where d² = lᵀG⁻¹l. So if d < 1 the new y is feasible, and no row's Fenchel–Young term has
//! grown by more than a factor of 1 + d. The bound adds the pass's worst-case errors, and makes no allowance.

use std::ops::Range;

use faer::Mat;

use super::Proof;
use super::anchor::Anchor;
use super::centred::{Centred, sum_error};
use crate::host::{ranges, vectorized};
use crate::matrix::vector::{add_scaled, dot, norm, scaled, total, typical};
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
/// The sizes of many claims' residuals are judged from at least the first number of rows, and from one in the second.
const SAMPLE: usize = 1024;
const SPARSEST: usize = 64;

/// The weighted multipliers of the rows.
pub(crate) enum Multipliers<'v> {
    All(&'v [f64]),
    /// Those of some rows, in increasing order. The others are the loss's slopes.
    Few(Vec<(usize, f64)>),
}

/// A claim. Only a [`VertexProver`] can make one.
pub(crate) struct Vertex<'v> {
    loss: Term,
    /// For the centred columns.
    x: Vec<f64>,
    y: Multipliers<'v>,
    anchor: Option<Anchor>,
}

impl Vertex<'_> {
    /// Whether enough rows have room for there to be a proof.
    pub fn is_anchored(&self) -> bool {
        self.anchor.is_some()
    }
}

/// A row near the kink, with its residual and its multiplier.
#[derive(Clone, Copy)]
pub(crate) struct NearRow {
    pub row: usize,
    pub t: f64,
    pub y: f64,
}

/// What a pass has found for a claim.
pub(crate) struct Verdict {
    pub proof: Proof,
    /// Aᵀy, for the centred columns.
    pub gradient: Vec<f64>,
}

#[derive(Default)]
struct Gathered {
    /// The loss, the same with gross residuals capped, and the Fenchel–Young terms.
    totals: [f64; 3],
    near: Vec<NearRow>,
}

pub(crate) struct VertexProver<'p, 'a> {
    objective: &'p Objective<'a>,
    data: Centred<'a>,
}

impl<'p, 'a> VertexProver<'p, 'a> {
    /// `None` unless the objective is a loss with a kink and nothing else, on a dense A.
    pub fn new(objective: &'p Objective<'a>) -> Option<Self> {
        let is_alone = objective.penalty.is_none()
            && objective.operator().is_none()
            && objective.ridge.iter().all(|&ridge| ridge == 0.0);
        (objective.loss().is_some_and(is_kinked) && is_alone && !objective.matrices.a.is_sparse())
            .then(|| VertexProver { objective, data: Centred::new(objective) })
    }

    /// A claim on the objective with any such `loss` in place of its own.
    pub fn claim<'v>(
        &self,
        loss: Term,
        coefficients: &[f64],
        y: Multipliers<'v>,
        watch: &Watch,
    ) -> Vertex<'v> {
        let room = |(i, y): (usize, f64)| {
            let weight = self.objective.weight(i);
            let (above, below) = (weight * loss.hi - y, y - weight * loss.lo);
            let room = if above < below { above } else { below };
            (room > LEAST_ROOM * weight * (loss.hi - loss.lo)).then_some((i, room))
        };
        let (rooms, is_in_order): (Vec<(usize, f64)>, _) = match &y {
            Multipliers::All(y) => (y.iter().copied().enumerate().filter_map(room).collect(), true),
            Multipliers::Few(y) => {
                (y.iter().copied().filter_map(room).collect(), y.is_sorted_by(|a, b| a.0 < b.0))
            }
        };
        let anchor = (is_kinked(loss) && is_in_order).then(|| self.anchor(loss, &rooms, watch)).flatten();
        Vertex { loss, x: self.data.x(coefficients), y, anchor }
    }

    fn anchor(&self, loss: Term, rooms: &[(usize, f64)], watch: &Watch) -> Option<Anchor> {
        let (a, n) = (&self.data.a, self.data.a.columns());
        let stride = Some(rooms.len().div_ceil(ROWS_PER_COLUMN * n)).filter(|_| rooms.len() >= n)?;
        let (rows, weights): (Vec<usize>, Vec<f64>) =
            rooms.iter().step_by(stride).map(|&(i, room)| (i, room * room)).unzip();
        let gram = a.select(&Pick::List(&rows), &Pick::all(n)).gram(&weights, watch).ok()?;
        // The eigenvalue to ask for is the least that keeps the errors of a usual pass within their share.
        let errors = self.gradient_errors(loss, a.usual_depth());
        let errors = Vec::from_iter(errors.iter().enumerate().map(|(j, error)| error / gram[(j, j)].sqrt()));
        let least = Some((norm(&errors) / OF_ERRORS).powi(2)).filter(|&least| least < 1.0)?;
        Anchor::new(rows, gram, (&self.data.norms, least), watch).ok()?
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
        y.iter_mut().zip(t).for_each(|(y, &t)| *y = if t > 0.0 { loss.hi } else { loss.lo });
        if let Some(weights) = &self.objective.weights {
            y.iter_mut().zip(&weights[rows]).for_each(|(y, weight)| *y *= weight);
        }
    }

    /// Sets some rows' y from their residuals, within its bounds whatever was claimed.
    #[inline(always)]
    fn set_multipliers(
        &self,
        Vertex { loss, y: given, .. }: &Vertex,
        rows: Range<usize>,
        t: &[f64],
        y: &mut [f64],
    ) {
        let bounded = |i: usize, y: f64| {
            let weight = self.objective.weight(i);
            clamp(y, weight * loss.lo, weight * loss.hi)
        };
        match given {
            Multipliers::All(given) => y
                .iter_mut()
                .zip(rows.clone().zip(&given[rows]))
                .for_each(|(y, (i, &given))| *y = bounded(i, given)),
            Multipliers::Few(given) => {
                self.set_slopes(*loss, rows.clone(), t, y);
                let own = given[given.partition_point(|&(i, _)| i < rows.start)..].iter();
                own.take_while(|(i, _)| rows.contains(i))
                    .for_each(|&(i, given)| y[i - rows.start] = bounded(i, given));
            }
        }
    }

    /// [`Gathered::totals`] for up to [`MANY_BLOCK`] rows.
    #[inline(always)]
    fn totals(&self, loss: Term, rows: Range<usize>, (t, y): (&[f64], &[f64]), gross: f64) -> [f64; 3] {
        let slopes = &mut [0.0; MANY_BLOCK][..t.len()];
        self.set_slopes(loss, rows, t, slopes);
        let (value, capped) = (dot(slopes, t), total(slopes, t, |slope, t| slope * clamp(t, -gross, gross)));
        add_scaled(slopes, -1.0, y);
        [value, capped, dot(slopes, t)]
    }

    fn verdict(
        &self,
        claim: &Vertex,
        [value, capped, terms]: [f64; 3],
        gradient: Vec<f64>,
        depth: usize,
    ) -> Verdict {
        let errors = self.gradient_errors(claim.loss, depth);
        let distance = claim.anchor.as_ref().map(|anchor| anchor.distance(&gradient, &errors));
        let of_rows = distance.filter(|&d| d <= FURTHEST).map_or(f64::INFINITY, |d| (1.0 + d) * terms);
        let gap = of_rows + self.least_gap(claim) + sum_error(depth) * (value + of_rows);
        Verdict { proof: Proof::new(value, capped, gap / capped), gradient }
    }

    /// The pass for one claim. Also returns Ax + c − b.
    pub fn examine(&self, claim: &Vertex) -> (Verdict, Vec<f64>) {
        let found = self.data.a.sweep(
            &claim.x,
            #[inline(always)]
            |rows, t, y| {
                self.data.subtract(t, &self.objective.b[rows.clone()]);
                self.set_multipliers(claim, rows, t, y);
                [0.0; 2]
            },
        );
        let (t, mut totals, mut y) = (found.products, [0.0; 3], [0.0; MANY_BLOCK]);
        let gross = self.objective.gross_residual(|i| t[i]);
        vectorized(
            #[inline(always)]
            || {
                for rows in ranges(t.len(), MANY_BLOCK) {
                    let (t, y) = (&t[rows.clone()], &mut y[..rows.len()]);
                    self.set_multipliers(claim, rows.clone(), t, y);
                    add_scaled(&mut totals, 1.0, &self.totals(claim.loss, rows, (t, y), gross));
                }
            },
        );
        (self.verdict(claim, totals, found.gradient, found.depth), t)
    }

    /// For each column of x, from a sample of the rows: the size beyond which a residual is gross, and the size
    /// within which about so many `near` rows lie.
    fn sizes(&self, x: &Mat<f64>, near: usize) -> Vec<[f64; 2]> {
        let (objective, m, mut random) = (self.objective, self.data.a.rows(), fastrand::Rng::with_seed(0));
        let run = (m / SAMPLE).clamp(1, SPARSEST);
        let drawn = (0..m / run).map(|k| k * run + random.usize(..run));
        let rows: Vec<usize> = drawn.filter(|&i| objective.weight(i) > 0.0).collect();
        let b = Pick::List(&rows).gather(&objective.b);
        let gather = |_, picks: Range<usize>, t: &mut [f64], sizes: &mut Vec<f64>| {
            self.data.subtract(t, &b[picks]);
            sizes.extend(t.iter().map(|t| t.abs()));
        };
        let shares = self.data.a.many_products(&Pick::List(&rows), x.as_ref(), false, gather).shares;
        let of_claim = |k: usize| {
            let mut sizes: Vec<f64> = shares.iter().flat_map(|share| share[k].iter().copied()).collect();
            let gross = objective.gross_beyond(|| typical(sizes.len(), |i| Some(sizes[i])).unwrap_or(0.0));
            let reach = (near / run < sizes.len())
                .then(|| *sizes.select_nth_unstable_by(near / run, f64::total_cmp).1);
            [gross, reach.unwrap_or(f64::INFINITY)]
        };
        (0..x.ncols()).map(of_claim).collect()
    }

    /// The pass for many. It keeps, for each, only about so many `near` rows: those of positive weight nearest the kink.
    pub fn examine_all(&self, claims: &[Vertex], near: usize) -> Vec<(Verdict, Vec<NearRow>)> {
        let (a, b) = (&self.data.a, &self.objective.b);
        let x = Mat::from_fn(a.columns(), claims.len(), |j, k| claims[k].x[j]);
        let sizes = self.sizes(&x, near);
        let found = a.many_products(
            &Pick::all(a.rows()),
            x.as_ref(),
            true,
            #[inline(always)]
            |k, rows, y, gathered: &mut Gathered| {
                let (t, [gross, reach]) = (&mut [0.0; MANY_BLOCK][..y.len()], sizes[k]);
                t.copy_from_slice(y);
                self.data.subtract(t, &b[rows.clone()]);
                self.set_multipliers(&claims[k], rows.clone(), t, y);
                add_scaled(
                    &mut gathered.totals,
                    1.0,
                    &self.totals(claims[k].loss, rows.clone(), (t, y), gross),
                );
                // Ties can put any number of rows within the reach.
                for (i, &t) in t.iter().enumerate().filter(|(_, t)| t.abs() <= reach) {
                    if gathered.near.len() < 4 * near && self.objective.weight(rows.start + i) > 0.0 {
                        gathered.near.push(NearRow { row: rows.start + i, t, y: y[i] });
                    }
                }
            },
        );
        let of_claim = |(k, claim): (usize, &Vertex)| {
            let mut sum = Gathered::default();
            for share in &found.shares {
                add_scaled(&mut sum.totals, 1.0, &share[k].totals);
                sum.near.extend(&share[k].near);
            }
            (self.verdict(claim, sum.totals, found.gradients.col_as_slice(k).to_vec(), found.depth), sum.near)
        };
        claims.iter().enumerate().map(of_claim).collect()
    }
}

fn is_kinked(loss: Term) -> bool {
    !loss.is_smooth() && (loss.hi - loss.lo).is_finite()
}

//! Makes Σ Kᵀy vanish, by a change in the multipliers that have the most room for it.
//!
//! | objective | what changes |
//! |---|---|
//! | any | first, the multipliers of the bounds that are active |
//! | a squared loss on every pixel | the data's, at a cost that is the square of the change |
//! | total variation | the data's by a constant's product, and then the penalty's by the differences of a Poisson solve |
//! | any other, with both bounds on every pixel | the bounds' |
//! | any other | the penalty's if its operator has no null space, and otherwise the data's too, by conjugate gradients |

use nalgebra::{DMatrix, DVector};

use super::balance::{by_conjugate_gradients, imbalance, room};
use crate::certificate::largest_gauge;
use crate::error::Result;
use crate::matrix::vector::{add_scaled, dot, norm, tabulate, total, zip};
use crate::operator::{Differences, Poisson, share_lines};
use crate::problem::image::{ImageMap, ImageObjective, ImageSummand};
use crate::problem::{Role, Term};
use crate::watch::Watch;

/// Reflections into the penalty's limits, each of which is followed by a Poisson solve, at most.
const REFLECTIONS: usize = 6;
/// They take off no more than this factor, so they are not tried on a larger excess.
const REFLECTIONS_GAIN: f64 = 8.0;
/// A multiplier is moved this many times as far as its limit is. The solve that follows undoes about half of that.
const OVERSHOOT: f64 = 1.9;
/// A potential that is this much larger than the multipliers has left rounding that a second solve must take out.
const LARGE_POTENTIAL: f64 = 4.0;

pub(super) struct Repair<'o> {
    objective: &'o ImageObjective<'o>,
    poisson: Option<Poisson>,
    /// Once they are needed: for each plane of an image that A takes, the product with ones there.
    of_constants: Vec<Vec<f64>>,
}

impl<'o> Repair<'o> {
    pub fn new(objective: &'o ImageObjective<'o>) -> Self {
        Repair { objective, poisson: None, of_constants: Vec::new() }
    }

    /// The penalty's multipliers may exceed their limit by the `harmless` share, and were kept this `margin` within it.
    /// After a stop they may be left unbalanced.
    pub fn balance(&mut self, y: &mut [Vec<f64>], harmless: f64, margin: f64, watch: &Watch) -> Result<()> {
        let objective = self.objective;
        let data = objective.data();
        let bounds = objective.summands.iter().filter(|summand| summand.role == Role::Bounds);
        let is_boxed = bounds.filter(|summand| summand.weights.is_none()).count() == 2;
        let is_squared = data.term.is_smooth() && data.term.hi == Term::SQUARED.hi;
        let is_denoising =
            is_squared && data.map.is_identity() && data.weights.iter().flatten().all(|&weight| weight > 0.0);

        let mut sum = imbalance(objective, y)?;
        self.move_bounds(y, &mut sum, false);
        if is_denoising {
            add_scaled(&mut y[0], -1.0, &sum);
        } else if let Some(differences) = objective.differences() {
            self.remove_means(differences, &mut y[0], &mut sum)?;
            self.route(differences, &mut y[1], sum, harmless, margin, watch);
        } else if let Some(ImageSummand { map: ImageMap::Operator(f), .. }) = objective.penalty()
            && f.is_injective()
        {
            by_conjugate_gradients(objective, &[1], y, sum, watch)?;
        } else if is_boxed {
            self.move_bounds(y, &mut sum, true);
        } else {
            let blocks = if objective.penalty().is_some() { &[0, 1][..] } else { &[0] };
            by_conjugate_gradients(objective, blocks, y, sum, watch)?;
        }
        Ok(())
    }

    /// Has the bounds take up what their signs allow of the sum: those that are active, or else all.
    fn move_bounds(&self, y: &mut [Vec<f64>], sum: &mut [f64], moves_all: bool) {
        for (summand, y) in
            self.objective.summands.iter().zip(y).filter(|(summand, _)| summand.role == Role::Bounds)
        {
            for (row, (y, sum)) in y.iter_mut().zip(&mut *sum).enumerate() {
                if moves_all || *y != 0.0 {
                    let moved = summand.term_of(row).project(*y - *sum);
                    *sum += moved - *y;
                    *y = moved;
                }
            }
        }
    }

    /// No differences can balance the mean of a plane, so the data's multipliers do.
    fn remove_means(&mut self, differences: &Differences, y: &mut [f64], sum: &mut [f64]) -> Result<()> {
        let data = self.objective.data();
        let pixels = differences.pixels();
        let item_len = self.objective.parts * self.objective.operator().input_len();
        let planes = item_len / pixels;
        for plane in self.of_constants.len()..planes {
            let mut ones = vec![0.0; item_len];
            ones[plane * pixels..][..pixels].fill(1.0);
            // An entry this small is the rounding of 0, and so is the mean that it could balance.
            let negligible = data.depth * f64::EPSILON * data.norm * (pixels as f64).sqrt();
            let mut product: Vec<f64> = data.map.apply(&ones)?.into_owned();
            product.iter_mut().filter(|entry| entry.abs() <= negligible).for_each(|entry| *entry = 0.0);
            self.of_constants.push(product);
        }
        let rows = self.of_constants[0].len();
        let mut change = room(data, y);
        for (item, (change, sum)) in change.chunks_exact_mut(rows).zip(sum.chunks_exact(item_len)).enumerate()
        {
            let totals = sum.chunks_exact(pixels).map(|plane| total(plane, plane, |sum, _| sum));
            let totals = DVector::from_iterator(planes, totals);
            let (mut found, rank) = self.least_change(change, &totals);
            // Rows at their limits have to move too, if no others will do.
            if rank < planes {
                (found, _) =
                    self.least_change(&tabulate(rows, |row| data.weight(item * rows + row)), &totals);
            }
            change.copy_from_slice(&found);
        }
        add_scaled(y, 1.0, &change);
        add_scaled(sum, 1.0, &data.map.apply_adjoint(&change)?);
        Ok(())
    }

    /// The change in one item's multipliers that takes these totals from its planes, given how readily each moves; and the number of
    /// totals that it could take.
    fn least_change(&self, readiness: &[f64], totals: &DVector<f64>) -> (Vec<f64>, usize) {
        let planes = totals.len();
        let weighted: Vec<Vec<f64>> =
            self.of_constants.iter().map(|own| zip(own, readiness, |a, room| a * room)).collect();
        let gram = DMatrix::from_fn(planes, planes, |i, j| dot(&weighted[i], &self.of_constants[j]));
        let least = f64::EPSILON * gram.amax();
        let svd = gram.svd(true, true);
        let mut change = vec![0.0; readiness.len()];
        for (share, weighted) in svd.solve(totals, least).iter().flatten().zip(&weighted) {
            add_scaled(&mut change, -share, weighted);
        }
        (change, svd.rank(least))
    }

    /// Has the penalty's multipliers carry off a sum whose means are 0, and stay near their limit.
    fn route(
        &mut self,
        differences: &Differences,
        flows: &mut [f64],
        mut sum: Vec<f64>,
        harmless: f64,
        margin: f64,
        watch: &Watch,
    ) {
        let penalty = &self.objective.summands[1];
        let poisson = self.poisson.get_or_insert_with(|| Poisson::new(differences));
        let mut others = vec![0.0; sum.len()];
        differences.apply_adjoint(flows, &mut others);
        others.iter_mut().zip(&sum).for_each(|(own, sum)| *own = sum - *own);
        for reflections in 0..=REFLECTIONS {
            poisson.solve(&mut sum);
            differences.apply(&sum, flows, |flow, difference| *flow -= difference);
            let excess = largest_gauge(penalty, flows) - 1.0;
            log::trace!("after {reflections} reflections the flows exceed their limit by {excess:.1e}");
            let reach = REFLECTIONS_GAIN * (harmless + margin);
            let reflects =
                excess > harmless && excess < reach && reflections < REFLECTIONS && watch.look().is_ok();
            if reflects {
                reflect(penalty, flows, (1.0 - margin) * penalty.term.hi);
            } else if norm(&sum) <= LARGE_POTENTIAL * norm(flows) {
                return;
            }
            differences.apply_adjoint(flows, &mut sum);
            add_scaled(&mut sum, 1.0, &others);
        }
    }
}

/// Moves each group that is longer than the limit to about as far inside it.
fn reflect(summand: &ImageSummand, y: &mut [f64], limit: f64) {
    let grouping = summand.grouping;
    share_lines(y, grouping.block_len(), |_, y| {
        grouping.for_each(y.len(), |first| {
            let square = grouping.dot(y, y, first);
            if square > limit * limit {
                let factor = 1.0 + OVERSHOOT * (limit / square.sqrt() - 1.0);
                (0..grouping.members).for_each(|member| y[first + member * grouping.width] *= factor);
            }
        });
    });
}

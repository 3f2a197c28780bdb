//! Newton's steps on the nonzero coefficients of a quadratic model, with a factor that follows them as they come and go.

use super::quadratic::Quadratic;
use crate::cost;
use crate::host::vectorized;
use crate::linear::updated::UpdatedFactor;
use crate::problem::Interval;
use crate::watch::{Stoppable, Watch};

/// The diagonal is raised by this many times its error, so that dependent columns give a long step and not an infinite one.
const DAMPING: f64 = 20.0;
/// So many changes to the factor are made without weighing their cost.
const FREE_CHANGES: usize = 24;
/// A step's two triangular solves and its removal cost about as much as this many changes.
const CHANGES_PER_STEP: usize = 3;

/// For a model with a Gram matrix, in which each column is a block of its own.
#[derive(Default)]
pub(super) struct Support {
    /// In the factor's order.
    members: Vec<usize>,
    factor: UpdatedFactor,
}

/// Where a step is cut short.
#[derive(Clone, Copy)]
struct Kink {
    /// Of the step.
    share: f64,
    /// Of the member that reaches it, and that member's value there.
    place: usize,
    value: f64,
}

impl Support {
    /// The places of the members that should leave, and the columns that should join.
    fn changes(&self, model: &Quadratic) -> (Vec<usize>, Vec<usize>) {
        let mut wanted: Vec<bool> = (0..model.u.len()).map(|j| model.is_between_kinks(j)).collect();
        let mut leaving = Vec::new();
        for (place, &j) in self.members.iter().enumerate() {
            if !wanted[j] {
                leaving.push(place);
            }
            wanted[j] = false;
        }
        let joining = (0..wanted.len()).filter(|&j| wanted[j]).collect();
        (leaving, joining)
    }

    /// Of so many changes, made one by one, to a factor of this size.
    fn update_cost(changes: usize, size: usize) -> f64 {
        (changes * size * size) as f64 * 0.5 * cost::DENSE_ENTRY
    }

    /// Of bringing the factor up to date.
    pub fn cost(&self, model: &Quadratic) -> f64 {
        let (leaving, joining) = self.changes(model);
        let changes = (leaving.len() + joining.len()).saturating_sub(FREE_CHANGES);
        let size = self.members.len() + joining.len() - leaving.len();
        Self::update_cost(changes, size).min(cost::cholesky(size))
    }

    /// Brings the factor up to date with the model's nonzeros.
    fn follow(&mut self, model: &Quadratic, watch: &Watch) -> Stoppable<()> {
        let (gram, error) = model.columns.gram().expect("a support is kept only for a Gram matrix");
        let diagonal = |j: usize| gram[j][j] * (1.0 + DAMPING * error) + model.ridge[j];
        let (leaving, joining) = self.changes(model);
        let all: Vec<usize> = (0..model.u.len()).filter(|&j| model.is_between_kinks(j)).collect();
        let updates = Self::update_cost(leaving.len() + joining.len(), all.len());
        let entry = |i: usize, j: usize| if i == j { diagonal(all[j]) } else { gram[all[j]][all[i]] };
        if cost::cholesky(all.len()) < updates
            && let Some(factor) = UpdatedFactor::of(all.len(), entry, watch)?
        {
            *self = Support { members: all, factor };
            return Ok(());
        }
        let each = Self::update_cost(1, all.len());
        vectorized(
            #[inline(always)]
            || {
                for &place in leaving.iter().rev() {
                    watch.spend(each)?;
                    self.members.remove(place);
                    self.factor.remove(place);
                }
                for &j in &joining {
                    watch.spend(each)?;
                    let row = self.members.iter().map(|&i| gram[j][i]).collect();
                    self.factor.push(row, diagonal(j), DAMPING * error * diagonal(j));
                    self.members.push(j);
                }
                Ok(())
            },
        )
    }

    /// The first kink that a member reaches within a step, which is subtracted from u.
    #[inline(always)]
    fn first_kink(&self, model: &Quadratic, u: &[f64], step: &[f64]) -> Option<Kink> {
        let reach = |(place, &j): (usize, &usize)| {
            let mut piece = model.bounds[j];
            if model.blocks[j].radius > 0.0 {
                piece = piece.intersection(Interval { low: u[j], high: u[j] }.signs());
            }
            let value = if step[place] > 0.0 { piece.low } else { piece.high };
            let share = (u[j] - value) / step[place];
            (0.0..1.0).contains(&share).then_some(Kink { share, place, value })
        };
        self.members.iter().enumerate().filter_map(reach).min_by(|a, b| a.share.total_cmp(&b.share))
    }

    /// Minimises over the members with their signs held. One that reaches zero or a bound on the way stays there.
    pub fn descend(&mut self, model: &mut Quadratic, watch: &Watch) -> Stoppable<()> {
        self.follow(model, watch)?;
        let blocks = model.blocks;
        let mut u = model.u.clone();
        let slope = |&j: &usize| model.slope(j) + (model.factor * blocks[j].radius).copysign(u[j]);
        let mut slopes: Vec<f64> = self.members.iter().map(slope).collect();
        vectorized(
            #[inline(always)]
            || {
                loop {
                    watch.spend(Self::update_cost(CHANGES_PER_STEP, slopes.len()))?;
                    let mut step = slopes.clone();
                    self.factor.solve(&mut step);
                    let first = self.first_kink(model, &u, &step);
                    let share = first.map_or(1.0, |kink| kink.share);
                    for (&j, step) in self.members.iter().zip(&step) {
                        u[j] = (u[j] - share * step).clamp(model.bounds[j].low, model.bounds[j].high);
                    }
                    let Some(Kink { place, value, .. }) = first else { break };
                    let leaving = self.members.remove(place);
                    u[leaving] = value;
                    self.factor.remove(place);
                    slopes.remove(place);
                    for slope in &mut slopes {
                        *slope *= 1.0 - share;
                    }
                }
                model.set_all(&u);
                Ok(())
            },
        )
    }
}

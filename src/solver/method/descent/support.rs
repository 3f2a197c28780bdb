//! Newton's steps on the nonzero coefficients of a quadratic model, with a factor that follows them as they come and go.

use super::quadratic::Quadratic;
use crate::cost;
use crate::host::vectorized;
use crate::linear::updated::UpdatedFactor;
use crate::watch::{Stoppable, Watch};

/// The diagonal is raised by this many times its error, so that dependent columns give a long step and not an infinite one.
const DAMPING: f64 = 20.0;
/// So many changes to the factor are made without weighing their cost.
const FREE_CHANGES: usize = 24;

/// For a model with a Gram matrix, in which each column is a block of its own.
#[derive(Default)]
pub(super) struct Support {
    /// In the factor's order.
    members: Vec<usize>,
    factor: UpdatedFactor,
}

impl Support {
    /// The places of the members that should leave, and the columns that should join.
    fn changes(&self, model: &Quadratic) -> (Vec<usize>, Vec<usize>) {
        let mut wanted: Vec<bool> = model.u.iter().map(|&u| u != 0.0).collect();
        let leaving =
            (0..self.members.len()).filter(|&k| !std::mem::take(&mut wanted[self.members[k]])).collect();
        (leaving, (0..wanted.len()).filter(|&j| wanted[j]).collect())
    }

    /// What it costs to make so many changes one by one, and to start afresh; for so many members in the end.
    fn costs(changes: usize, size: usize) -> (f64, f64) {
        ((changes * size * size) as f64 * 0.5 * cost::DENSE_ENTRY, cost::cholesky(size))
    }

    /// Of bringing the factor up to date.
    pub fn cost(&self, model: &Quadratic) -> f64 {
        let (leaving, joining) = self.changes(model);
        let changes = (leaving.len() + joining.len()).saturating_sub(FREE_CHANGES);
        let (updates, afresh) = Self::costs(changes, self.members.len() + joining.len() - leaving.len());
        updates.min(afresh)
    }

    fn follow(&mut self, model: &Quadratic, watch: &Watch) -> Stoppable<()> {
        let (gram, error) = model.columns.gram().expect("a support is kept only for a Gram matrix");
        let diagonal = |j: usize| gram[j][j] * (1.0 + DAMPING * error) + model.ridge[j];
        let (leaving, joining) = self.changes(model);
        let all: Vec<usize> = (0..model.u.len()).filter(|&j| model.u[j] != 0.0).collect();
        let (updates, afresh) = Self::costs(leaving.len() + joining.len(), all.len());
        let entry = |i: usize, j: usize| if i == j { diagonal(all[j]) } else { gram[all[j]][all[i]] };
        if afresh < updates
            && let Some(factor) = UpdatedFactor::of(all.len(), entry, watch)?
        {
            *self = Support { members: all, factor };
            return Ok(());
        }
        let each = Self::costs(1, all.len()).0;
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

    /// Minimises over the nonzero coefficients with their signs held. One that reaches zero on the way stays there.
    pub fn descend(&mut self, model: &mut Quadratic, watch: &Watch) -> Stoppable<()> {
        self.follow(model, watch)?;
        let (blocks, mut u) = (model.blocks, model.u.clone());
        let slope = |&j: &usize| model.slope(j) + (model.factor * blocks[j].radius).copysign(u[j]);
        let mut slopes: Vec<f64> = self.members.iter().map(slope).collect();
        vectorized(
            #[inline(always)]
            || {
                loop {
                    watch.spend(Self::costs(3, slopes.len()).0)?;
                    let mut step = slopes.clone();
                    self.factor.solve(&mut step);
                    let reach = |(k, &j): (usize, &usize)| {
                        let has_kink = blocks[j].radius > 0.0 || blocks[j].nonnegative;
                        Some((u[j] / step[k], k)).filter(|(share, _)| has_kink && (0.0..1.0).contains(share))
                    };
                    let first =
                        self.members.iter().enumerate().filter_map(reach).min_by(|a, b| a.0.total_cmp(&b.0));
                    let share = first.map_or(1.0, |(share, _)| share);
                    self.members.iter().zip(&step).for_each(|(&j, step)| u[j] -= share * step);
                    let Some((_, place)) = first else { break };
                    u[self.members.remove(place)] = 0.0;
                    self.factor.remove(place);
                    slopes.remove(place);
                    slopes.iter_mut().for_each(|slope| *slope *= 1.0 - share);
                }
                for (j, &value) in u.iter().enumerate() {
                    model.set(j, value);
                }
                Ok(())
            },
        )
    }
}

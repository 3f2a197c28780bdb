//! Newton's steps on the nonzero coefficients of a quadratic model, with a factor that follows them as they come and go.

use super::quadratic::{Penalised, Quadratic};
use crate::cost;
use crate::host::vectorized;
use crate::linear::updated::UpdatedFactor;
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

impl Support {
    /// The places of the members that should leave, and the columns that should join.
    fn changes(&self, model: &Quadratic) -> (Vec<usize>, Vec<usize>) {
        let mut wanted: Vec<bool> = model.u.iter().map(|&u| u != 0.0).collect();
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
        let all: Vec<usize> = (0..model.u.len()).filter(|&j| model.u[j] != 0.0).collect();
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

    /// The share of a step at which a member first reaches a kink at zero, if any does; and that member's place.
    #[inline(always)]
    fn first_kink(&self, blocks: &[Penalised], u: &[f64], step: &[f64]) -> Option<(f64, usize)> {
        let reach = |(place, &j): (usize, &usize)| {
            let has_kink = blocks[j].radius > 0.0 || blocks[j].nonnegative;
            let share = u[j] / step[place];
            (has_kink && (0.0..1.0).contains(&share)).then_some((share, place))
        };
        self.members.iter().enumerate().filter_map(reach).min_by(|a, b| a.0.total_cmp(&b.0))
    }

    /// Minimises over the nonzero coefficients with their signs held. One that reaches zero on the way stays there.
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
                    let first = self.first_kink(blocks, &u, &step);
                    let share = first.map_or(1.0, |(share, _)| share);
                    for (&j, step) in self.members.iter().zip(&step) {
                        u[j] -= share * step;
                    }
                    let Some((_, place)) = first else { break };
                    let leaving = self.members.remove(place);
                    u[leaving] = 0.0;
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

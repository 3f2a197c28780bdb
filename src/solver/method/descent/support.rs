//! Newton's steps on the nonzero coefficients of a quadratic model, with a factor that follows them as they come and go.

use super::active::{ActiveSet, smooth_piece};
use super::quadratic::Quadratic;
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
pub(super) struct Support(ActiveSet);

impl Support {
    /// The places of the members that should leave, and the columns that should join.
    fn changes(&self, model: &Quadratic) -> (Vec<usize>, Vec<usize>) {
        let mut wanted: Vec<bool> = (0..model.u.len()).map(|j| model.is_between_kinks(j)).collect();
        let mut leaving = Vec::new();
        for (place, &j) in self.0.members.iter().enumerate() {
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
        let size = self.0.members.len() + joining.len() - leaving.len();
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
            self.0 = ActiveSet::with_factor(all, factor);
            return Ok(());
        }
        let each = Self::update_cost(1, all.len());
        vectorized(
            #[inline(always)]
            || {
                for &place in leaving.iter().rev() {
                    watch.spend(each)?;
                    self.0.leave(place);
                }
                for &j in &joining {
                    watch.spend(each)?;
                    let mut row: Vec<f64> = self.0.members.iter().map(|&i| gram[j][i]).collect();
                    self.0.join(j, &mut row, diagonal(j), DAMPING * error * diagonal(j));
                }
                Ok(())
            },
        )
    }

    /// Minimises over the members with their signs held. One that reaches zero or a bound on the way stays there.
    pub fn descend(&mut self, model: &mut Quadratic, watch: &Watch) -> Stoppable<()> {
        self.follow(model, watch)?;
        let active = &mut self.0;
        let mut u = model.u.clone();
        for (place, &j) in active.members.iter().enumerate() {
            let radius = model.blocks[j].radius;
            active.pieces[place] = smooth_piece(model.bounds[j], radius, u[j]);
            active.slopes[place] = model.slope(j) + (model.factor * radius).copysign(u[j]);
        }
        vectorized(
            #[inline(always)]
            || {
                loop {
                    watch.spend(Self::update_cost(CHANGES_PER_STEP, active.members.len()))?;
                    if !active.step(&mut u, None) {
                        break;
                    }
                }
                model.set_all(&u);
                Ok(())
            },
        )
    }
}

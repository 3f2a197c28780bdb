//! The coefficients that are free to move, with the factor of their Hessian, and Newton's step on them.

use crate::linear::updated::UpdatedFactor;
use crate::problem::Interval;

/// Its methods are inlined, so that a caller can compile them for its vector instructions.
#[derive(Default)]
pub(super) struct ActiveSet {
    /// In the factor's order, as the next two are.
    pub members: Vec<usize>,
    /// The values over which each member's penalty is smooth.
    pub pieces: Vec<Interval>,
    /// Of the model and its penalties.
    pub slopes: Vec<f64>,
    pub factor: UpdatedFactor,
    step: Vec<f64>,
    /// H⁻¹e, for a sum eᵀu that is held.
    pull: Vec<f64>,
}

/// A sum of the coefficients that every step leaves as it is.
pub(super) struct HeldSum<'s> {
    /// For each column, 1 if it is in the sum, and otherwise 0.
    pub tied: &'s [f64],
    /// Lagrange's, which the slopes include.
    pub multiplier: &'s mut f64,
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

/// The part of an interval on the side of 0 that a sign gives, if the penalty has a kink there.
#[inline(always)]
pub(super) fn smooth_piece(bounds: Interval, radius: f64, sign: f64) -> Interval {
    if radius > 0.0 { bounds.intersection(Interval { low: sign, high: sign }.signs()) } else { bounds }
}

impl ActiveSet {
    /// `row` has the Hessian's entries beside the other members. The squared pivot is raised to `least`.
    #[inline(always)]
    pub fn join(&mut self, column: usize, row: &mut [f64], diagonal: f64, least: f64) {
        self.factor.push(row, diagonal, least);
        self.members.push(column);
        self.pieces.push(Interval::ALL);
        self.slopes.push(0.0);
    }

    #[inline(always)]
    pub fn leave(&mut self, place: usize) {
        self.factor.remove(place);
        self.members.remove(place);
        self.pieces.remove(place);
        self.slopes.remove(place);
    }

    /// Keeps only the first so many members.
    pub fn truncate(&mut self, len: usize) {
        self.factor.truncate(len);
        self.members.truncate(len);
        self.pieces.truncate(len);
        self.slopes.truncate(len);
    }

    /// With these members, whose pieces and slopes are yet to be set.
    pub fn with_factor(members: Vec<usize>, factor: UpdatedFactor) -> Self {
        let len = members.len();
        ActiveSet {
            members,
            pieces: vec![Interval::ALL; len],
            slopes: vec![0.0; len],
            factor,
            ..Self::default()
        }
    }

    /// Steps towards the minimum over the members' pieces. The first to reach the end of its own stays there, and leaves.
    ///
    /// Returns whether one has.
    #[inline(always)]
    pub fn step(&mut self, u: &mut [f64], sum: Option<HeldSum>) -> bool {
        self.step.clone_from(&self.slopes);
        self.factor.solve(&mut self.step);
        if let Some(sum) = sum {
            self.hold(sum);
        }
        let first = self.first_kink(u);
        let share = first.map_or(1.0, |kink| kink.share);
        for ((&j, step), piece) in self.members.iter().zip(&self.step).zip(&self.pieces) {
            u[j] = (u[j] - share * step).clamp(piece.low, piece.high);
        }
        for slope in &mut self.slopes {
            *slope *= 1.0 - share;
        }
        if let Some(Kink { place, value, .. }) = first {
            u[self.members[place]] = value;
            self.leave(place);
        }
        first.is_some()
    }

    /// Moves the multiplier until the step adds up to 0.
    #[inline(always)]
    fn hold(&mut self, HeldSum { tied, multiplier }: HeldSum) {
        let members = &self.members;
        let Some(last) = members.iter().rposition(|&j| tied[j] != 0.0) else { return };
        let sum_of =
            |values: &[f64]| members.iter().zip(values).map(|(&j, value)| tied[j] * value).sum::<f64>();
        self.pull.clear();
        self.pull.extend(members.iter().map(|&j| tied[j]));
        self.factor.solve(&mut self.pull);
        let change = -sum_of(&self.step) / sum_of(&self.pull);
        *multiplier += change;
        for (place, &j) in members.iter().enumerate() {
            self.step[place] += change * self.pull[place];
            self.slopes[place] += change * tied[j];
        }
        // So a member that is alone in the sum stays exactly where it is, and never leaves.
        self.step[last] = -sum_of(&self.step[..last]);
    }

    /// The first kink that a member reaches within the step, which is subtracted from u.
    #[inline(always)]
    fn first_kink(&self, u: &[f64]) -> Option<Kink> {
        let mut first: Option<Kink> = None;
        for (place, ((&j, &step), piece)) in self.members.iter().zip(&self.step).zip(&self.pieces).enumerate()
        {
            let end = u[j] - step;
            if end < piece.low || end > piece.high {
                let value = if step > 0.0 { piece.low } else { piece.high };
                let share = ((u[j] - value) / step).clamp(0.0, 1.0);
                if first.is_none_or(|first| share < first.share) {
                    first = Some(Kink { share, place, value });
                }
            }
        }
        first
    }
}

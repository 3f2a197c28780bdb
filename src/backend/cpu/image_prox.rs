//! The rows' part of an [image's iteration](crate::backend::image), as in shaders/image_prox.wgsl.

use crate::backend::image::{ImageRows, ImageRule};
use crate::host::{self, vectorized};
use crate::operator::{ENTRY_WORK, Scalar};
use crate::problem::image::Grouping;

/// Groups whose lengths are found at a time, and whose rows then are still in the first cache.
const STRIP: usize = 256;
/// Stands for an infinite bound, and gives 0 at a weight of 0.
const HUGE: f64 = 1e30;

/// What all the rows of a block have in common.
#[derive(Clone, Copy)]
struct Update<T> {
    lo: T,
    hi: T,
    rho: T,
    rho_gamma: T,
    relaxation: T,
    /// What a constraint on the norm leaves of each row.
    share: T,
}

impl<T: Scalar> Update<T> {
    /// The argument of the prox.
    #[inline(always)]
    fn ahead(self, t: T, y: T, moved: T) -> T {
        y + self.rho * (t - moved - moved)
    }

    /// What a smooth term leaves of that, at this weight.
    #[inline(always)]
    fn shrink(self, weight: T) -> T {
        let sum = weight + self.rho_gamma;
        self.share * if sum > T::zero() { weight / sum } else { T::zero() }
    }

    #[inline(always)]
    fn advance(self, t: &mut T, y: &mut T, moved: T, next: T) {
        *t -= self.relaxation * moved;
        *y += self.relaxation * (next - *y);
    }

    #[inline(always)]
    fn single_rows(self, t: &mut [T], y: &mut [T], moved: &[T], weights: impl Iterator<Item = T>) {
        for (((t, y), &moved), weight) in t.iter_mut().zip(y).zip(moved).zip(weights) {
            let free = self.shrink(weight) * self.ahead(*t, *y, moved);
            let above = if free > weight * self.lo { free } else { weight * self.lo };
            let next = if above < weight * self.hi { above } else { weight * self.hi };
            self.advance(t, y, moved, next);
        }
    }

    /// One block of groups, whose lines have this width.
    #[inline(always)]
    fn groups(self, t: &mut [T], y: &mut [T], moved: &[T], weights: Option<&[T]>, width: usize) {
        let ones = [T::one(); STRIP];
        for strip in host::ranges(width, STRIP) {
            let mut factors = [T::zero(); STRIP];
            let factors = &mut factors[..strip.len()];
            for start in (strip.start..t.len()).step_by(width) {
                let rows = t[start..].iter().zip(&y[start..]).zip(&moved[start..]);
                for (square, ((&t, &y), &moved)) in factors.iter_mut().zip(rows) {
                    let ahead = self.ahead(t, y, moved);
                    *square += ahead * ahead;
                }
            }
            for (factor, &weight) in
                factors.iter_mut().zip(weights.map_or(&ones[..], |own| &own[strip.start..]))
            {
                let to_the_edge = weight * self.hi / (*factor + T::min_positive_value()).sqrt();
                let shrink = self.shrink(weight);
                *factor = if to_the_edge < shrink { to_the_edge } else { shrink };
            }
            for start in (strip.start..t.len()).step_by(width) {
                let rows = t[start..].iter_mut().zip(&mut y[start..]).zip(&moved[start..]);
                for (&factor, ((t, y), &moved)) in factors.iter().zip(rows) {
                    let next = factor * self.ahead(*t, *y, moved);
                    self.advance(t, y, moved, next);
                }
            }
        }
    }
}

/// `moved` is K times the move.
pub(super) fn update_rows<T: Scalar>(
    ImageRows { t, y }: &mut ImageRows<T>,
    moved: &[T],
    weights: Option<&[T]>,
    grouping: Grouping,
    rule: ImageRule,
    rho: f64,
    relaxation: f64,
) {
    let mut update = Update {
        lo: T::narrow(rule.term.lo.max(-HUGE)),
        hi: T::narrow(rule.term.hi.min(HUGE)),
        rho: T::narrow(rho),
        rho_gamma: T::narrow(rho * rule.term.gamma),
        relaxation: T::narrow(relaxation),
        share: T::one(),
    };
    if rule.radius > 0.0 {
        let squares: f64 =
            (0..t.len()).map(|row| update.ahead(t[row], y[row], moved[row]).widen().powi(2)).sum();
        update.share = T::narrow((1.0 - rho * rule.radius / squares.sqrt()).max(0.0));
    }
    let block_len = grouping.block_len();
    let step = block_len * host::task_len(t.len() / block_len, ENTRY_WORK * t.len());
    host::run(t.chunks_mut(step).zip(y.chunks_mut(step)).enumerate(), |(task, (t, y))| {
        let moved = &moved[task * step..];
        let weights = weights.map(|weights| &weights[task * step..]);
        vectorized(
            #[inline(always)]
            || match weights {
                None if grouping.members == 1 => {
                    update.single_rows(t, y, moved, (0..moved.len()).map(|_| T::one()))
                }
                Some(weights) if grouping.members == 1 => {
                    update.single_rows(t, y, moved, weights.iter().copied())
                }
                _ => {
                    for (block, (t, y)) in
                        t.chunks_exact_mut(block_len).zip(y.chunks_exact_mut(block_len)).enumerate()
                    {
                        let first = block * block_len;
                        update.groups(
                            t,
                            y,
                            &moved[first..],
                            weights.map(|own| &own[first..]),
                            grouping.width,
                        );
                    }
                }
            },
        );
    });
}

//! The row rules of the iteration. shaders/shared/prox.wgsl and shaders/norm_rows.wgsl are their twins.

use super::terms::{Terms, WAYS};
use crate::backend::{Controls, Norm, RowTerm};
use crate::host::{prefetch, vectorized};

/// Keeps a row of weight 0 from dividing by its γ.
const LEAST_GAMMA: f32 = 1e-12;

#[derive(Clone, Copy)]
pub(super) struct Step {
    rho: f32,
    relaxation: f32,
    gradient_step: bool,
}

#[inline(always)]
fn clamp(value: f32, lo: f32, hi: f32) -> f32 {
    let above = if value > lo { value } else { lo };
    if above < hi { above } else { hi }
}

impl Step {
    pub fn new(controls: &Controls, block: usize) -> Self {
        Step {
            rho: controls.rho[block],
            relaxation: controls.relaxation,
            gradient_step: controls.gradient_step && block == 0,
        }
    }

    #[inline(always)]
    fn relaxed(self, s: f32, [_, d]: [f32; 2]) -> f32 {
        d + self.relaxation * (s - d)
    }

    /// Moves a row to the multiplier `next`, and replaces its product by its weight in the gradient.
    #[inline(always)]
    fn finish(self, next: f32, s: &mut f32, state: &mut [f32; 2]) -> [f32; 2] {
        let primal = (next - state[0]) * self.rho.recip();
        let d = self.relaxed(*s, *state) - primal;
        let dual = d - state[1];
        (*s, *state) = (self.rho * (d - *s) - next, [next, d]);
        [primal * primal, dual * dual]
    }

    /// Moves a row to its slope, and replaces its product by its weight in the gradient.
    #[inline(always)]
    fn rest(self, [p, gamma, lo, hi]: RowTerm, s: &mut f32, state: &mut [f32; 2]) -> [f32; 2] {
        let next = clamp((*s + p) / gamma.max(LEAST_GAMMA), lo, hi);
        let (primal, dual) = ((next - state[0]) * self.rho.recip(), *s - state[1]);
        (*s, *state) = (-next, [next, *s]);
        [primal * primal, dual * dual]
    }

    /// y + ρv
    #[inline(always)]
    fn pushed(self, s: f32, state: [f32; 2]) -> f32 {
        state[0] + self.rho * self.relaxed(s, state)
    }

    /// Applies `Rule::Clamp` to each row. Returns the squared residuals.
    pub fn clamp(self, terms: impl Terms, s: &mut [f32], state: &mut [[f32; 2]]) -> [f64; 2] {
        if self.gradient_step {
            return Self::each(terms, s, state, |term, s, state| self.rest(term, s, state));
        }
        Self::each(terms, s, state, |[p, gamma, lo, hi], s, state| {
            let free = (self.pushed(*s, *state) + self.rho * p) / (1.0 + self.rho * gamma);
            self.finish(clamp(free, lo, hi), s, state)
        })
    }

    /// The same for `Rule::Shrink`.
    pub fn shrink(self, terms: &[RowTerm], s: &mut [f32], state: &mut [[f32; 2]]) -> [f64; 2] {
        let rho = self.rho;
        Self::each(terms, s, state, |[p, q, zero, mu], s, state| {
            let (w, damping) = (self.pushed(*s, *state), (1.0 + rho * mu).recip());
            self.finish(clamp(zero, (w + rho * p) * damping, (w + rho * q) * damping), s, state)
        })
    }

    fn each(
        mut terms: impl Terms,
        s: &mut [f32],
        state: &mut [[f32; 2]],
        update: impl Fn(RowTerm, &mut f32, &mut [f32; 2]) -> [f32; 2],
    ) -> [f64; 2] {
        vectorized(
            #[inline(always)]
            || {
                let (len, mut sums) = (s.len(), [[0.0; WAYS]; 2]);
                let (s, state) = (s.as_chunks_mut::<WAYS>(), state.as_chunks_mut::<WAYS>());
                for (s, state) in s.0.iter_mut().zip(state.0) {
                    // The rows that follow come too slowly for the processor to foresee them.
                    prefetch(state, len);
                    // On copies, which cannot overlap, the loop becomes vector instructions.
                    let (terms, mut own_s, mut own_state, mut squares) =
                        (terms.next_run(len), *s, *state, [[0.0; WAYS]; 2]);
                    for k in 0..WAYS {
                        [squares[0][k], squares[1][k]] = update(terms[k], &mut own_s[k], &mut own_state[k]);
                    }
                    (*s, *state) = (own_s, own_state);
                    sums.as_flattened_mut()
                        .iter_mut()
                        .zip(squares.as_flattened())
                        .for_each(|(sum, square)| *sum += square);
                }
                for ((term, s), state) in terms.rest().iter().zip(s.1).zip(state.1) {
                    let [primal, dual] = update(*term, s, state);
                    (sums[0][0], sums[1][0]) = (sums[0][0] + primal, sums[1][0] + dual);
                }
                sums.map(|sums| sums.iter().sum::<f32>().into())
            },
        )
    }

    /// Applies `Rule::Norm` to each group and lane. Returns the squared residuals.
    pub fn norms(
        self,
        kind: Norm,
        offsets: &[usize],
        terms: &[RowTerm],
        s: &mut [f32],
        state: &mut [[f32; 2]],
    ) -> [f64; 2] {
        let (lanes, mut sums) = (s.len() / offsets[offsets.len() - 1], [0.0; 2]);
        let whole = |i: usize, s: f32, state: [f32; 2]| {
            terms[i][1] + state[0] + self.rho * (self.relaxed(s, state) + terms[i][0])
        };
        let counts = |w: f32| w > 0.0 || kind != Norm::ProjectPositive;
        for (ends, lane) in offsets.windows(2).flat_map(|ends| (0..lanes).map(move |lane| (ends, lane))) {
            let members = (ends[0]..ends[1]).map(|row| row * lanes + lane);
            let counted = members.clone().map(|i| whole(i, s[i], state[i])).filter(|&w| counts(w));
            let length = (counted.map(|w| f64::from(w).powi(2)).sum::<f64>().sqrt() as f32).max(1e-18);
            let radius = terms[ends[0] * lanes + lane][2];
            let factor = match kind {
                Norm::Shorten => (1.0 - self.rho * radius / length).max(0.0),
                _ => (radius / length).min(1.0),
            };
            for i in members {
                let w = whole(i, s[i], state[i]);
                let next = if counts(w) { factor * w } else { w } - terms[i][1];
                let [primal, dual] = self.finish(next, &mut s[i], &mut state[i]);
                sums = [sums[0] + f64::from(primal), sums[1] + f64::from(dual)];
            }
        }
        sums
    }
}

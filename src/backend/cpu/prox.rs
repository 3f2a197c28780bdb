//! The row rules of the iteration. Their twins are prox.wgsl and likelihood.wgsl in shaders/shared, and norm_rows.wgsl.

use super::terms::{Terms, WAYS};
use crate::backend::{Controls, Norm, RowTerm};
use crate::host::{prefetch, vectorized};
use crate::problem::Likelihood;

/// Keeps a row of weight 0 from dividing by its γ.
const LEAST_GAMMA: f32 = 1e-12;
/// A likelihood's slope is cut off at this power of e.
const LARGEST_EXPONENT: f64 = 40.0;
/// Newton's steps are taken while they move η by less than the first, and end when it is less than the second.
const NEAR_ROOT: f64 = 0.5;
const AT_ROOT: f64 = 1e-3;
const ROOT_STEPS: usize = 40;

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

/// The z at which ρz and the row's slope add up to w, from a guess: Newton's method, with bisection far from the root.
fn likelihood_prox(likelihood: Likelihood, term: RowTerm, [w, guess, rho]: [f64; 3]) -> f64 {
    let [slope, centre, unit, log_weight] = term.map(f64::from);
    let rate =
        |low: f64, high: f64| (log_weight + likelihood.log_rate(low, high)).min(LARGEST_EXPONENT).exp();
    let wanted = w - slope;
    let (mut low, mut high) = (wanted.min(0.0) / rho, wanted.max(0.0) / rho);
    let mut z = guess.max(low).min(high);
    for _ in 0..ROOT_STEPS {
        let eta = centre + unit * z;
        let rise = -(-(unit * z).abs()).exp_m1() * rate(centre.min(eta), centre.max(eta));
        let excess = rho * z + rise.copysign(z) - wanted;
        let newton = excess / (rho + unit * rate(eta, eta));
        *(if excess > 0.0 { &mut high } else { &mut low }) = z;
        z = if unit * newton.abs() < NEAR_ROOT {
            (z - newton).max(low).min(high)
        } else {
            low.midpoint(high)
        };
        if unit * newton.abs() < AT_ROOT {
            break;
        }
    }
    z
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

    /// The same for `Rule::Likelihood`.
    pub fn likelihood(
        self,
        likelihood: Likelihood,
        terms: &[RowTerm],
        s: &mut [f32],
        state: &mut [[f32; 2]],
    ) -> [f64; 2] {
        Self::each(terms, s, state, |term, s, state| {
            let [w, guess, rho] = [self.pushed(*s, *state), state[1], self.rho].map(f64::from);
            self.finish((w - rho * likelihood_prox(likelihood, term, [w, guess, rho])) as f32, s, state)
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

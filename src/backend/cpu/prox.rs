//! The row rules of the iteration. Their twins are prox.wgsl and likelihood.wgsl in shaders/shared, and norm_rows.wgsl.

use super::terms::{Terms, WAYS};
use crate::backend::{Controls, Norm, RowTerm};
use crate::host::{prefetch, vectorized};
use crate::problem::Likelihood;

/// Keeps a row of weight 0 from dividing by its γ.
const LEAST_GAMMA: f32 = 1e-12;
/// A likelihood's slope is cut off at this power of e.
const LARGEST_EXPONENT: f64 = 40.0;
/// Newton's step is taken if it moves η by less than this. A longer one gives way to bisection.
const NEAR_ROOT: f64 = 0.5;
/// The search ends with a step that moves η by less than this, which leaves an error of about its square.
const AT_ROOT: f64 = 1e-3;
/// Bounds the search, bisections included.
const ROOT_STEPS: usize = 40;
/// Keeps a group of zeros from dividing by its length.
const LEAST_LENGTH: f32 = 1e-18;

/// The prox and the dual update of one block's rows.
///
/// A row has its product s, which is replaced by its weight in the gradient, and its state [y, d].
#[derive(Clone, Copy)]
pub(super) struct RowUpdate {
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
fn likelihood_prox(likelihood: Likelihood, term: RowTerm, w: f64, guess: f64, rho: f64) -> f64 {
    let [slope, centre, unit, log_weight] = term.map(f64::from);
    let rate =
        |low: f64, high: f64| (log_weight + likelihood.log_rate(low, high)).min(LARGEST_EXPONENT).exp();
    let wanted = w - slope;
    let mut low = wanted.min(0.0) / rho;
    let mut high = wanted.max(0.0) / rho;
    let mut z = guess.max(low).min(high);
    for _ in 0..ROOT_STEPS {
        let eta = centre + unit * z;
        let rise = -(-(unit * z).abs()).exp_m1() * rate(centre.min(eta), centre.max(eta));
        let excess = rho * z + rise.copysign(z) - wanted;
        let newton = excess / (rho + unit * rate(eta, eta));
        if excess > 0.0 {
            high = z;
        } else {
            low = z;
        }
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

impl RowUpdate {
    pub fn new(controls: &Controls, block: usize) -> Self {
        RowUpdate {
            rho: controls.rho[block],
            relaxation: controls.relaxation,
            gradient_step: controls.gradient_step && block == 0,
        }
    }

    /// v = αs + (1 − α)d
    #[inline(always)]
    fn relaxed(self, s: f32, state: [f32; 2]) -> f32 {
        let [_, d] = state;
        d + self.relaxation * (s - d)
    }

    /// Moves a row to the multiplier `next`, and replaces its product by its weight in the gradient.
    #[inline(always)]
    fn finish(self, next: f32, s: &mut f32, state: &mut [f32; 2]) -> [f32; 2] {
        let primal = (next - state[0]) * self.rho.recip();
        let d = self.relaxed(*s, *state) - primal;
        let dual = d - state[1];
        *s = self.rho * (d - *s) - next;
        *state = [next, d];
        [primal * primal, dual * dual]
    }

    /// Moves a row to its slope, and replaces its product by its weight in the gradient.
    #[inline(always)]
    fn linearize(self, term: RowTerm, s: &mut f32, state: &mut [f32; 2]) -> [f32; 2] {
        let [p, gamma, lo, hi] = term;
        let next = clamp((*s + p) / gamma.max(LEAST_GAMMA), lo, hi);
        let primal = (next - state[0]) * self.rho.recip();
        let dual = *s - state[1];
        *state = [next, *s];
        *s = -next;
        [primal * primal, dual * dual]
    }

    /// w = y + ρv
    #[inline(always)]
    fn prox_input(self, s: f32, state: [f32; 2]) -> f32 {
        state[0] + self.rho * self.relaxed(s, state)
    }

    /// Applies `Rule::Clamp` to each row. Returns the squared residuals.
    pub fn clamp(self, terms: impl Terms, s: &mut [f32], state: &mut [[f32; 2]]) -> [f64; 2] {
        if self.gradient_step {
            return Self::each(terms, s, state, |term, s, state| self.linearize(term, s, state));
        }
        Self::each(terms, s, state, |[p, gamma, lo, hi], s, state| {
            let free = (self.prox_input(*s, *state) + self.rho * p) / (1.0 + self.rho * gamma);
            self.finish(clamp(free, lo, hi), s, state)
        })
    }

    /// The same for `Rule::Shrink`.
    pub fn shrink(self, terms: &[RowTerm], s: &mut [f32], state: &mut [[f32; 2]]) -> [f64; 2] {
        let rho = self.rho;
        Self::each(terms, s, state, |[p, q, zero, mu], s, state| {
            let w = self.prox_input(*s, *state);
            let damping = (1.0 + rho * mu).recip();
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
            let w = f64::from(self.prox_input(*s, *state));
            let rho = f64::from(self.rho);
            let z = likelihood_prox(likelihood, term, w, state[1].into(), rho);
            self.finish((w - rho * z) as f32, s, state)
        })
    }

    /// Applies `update` to each row, [`WAYS`] at a time, and adds up the squared residuals that it returns.
    fn each(
        mut terms: impl Terms,
        s: &mut [f32],
        state: &mut [[f32; 2]],
        update: impl Fn(RowTerm, &mut f32, &mut [f32; 2]) -> [f32; 2],
    ) -> [f64; 2] {
        vectorized(
            #[inline(always)]
            || {
                let len = s.len();
                let mut sums = [[0.0; WAYS]; 2];
                let (s_runs, s_rest) = s.as_chunks_mut::<WAYS>();
                let (state_runs, state_rest) = state.as_chunks_mut::<WAYS>();
                for (s, state) in s_runs.iter_mut().zip(state_runs) {
                    // The rows that follow come too slowly for the processor to foresee them.
                    prefetch(state, len);
                    // On copies, which cannot overlap, the loop becomes vector instructions.
                    let terms = terms.next_run(len);
                    let mut own_s = *s;
                    let mut own_state = *state;
                    let mut squares = [[0.0; WAYS]; 2];
                    for k in 0..WAYS {
                        [squares[0][k], squares[1][k]] = update(terms[k], &mut own_s[k], &mut own_state[k]);
                    }
                    *s = own_s;
                    *state = own_state;
                    for (sum, square) in sums.as_flattened_mut().iter_mut().zip(squares.as_flattened()) {
                        *sum += square;
                    }
                }
                for ((term, s), state) in terms.rest().iter().zip(s_rest).zip(state_rest) {
                    let [primal, dual] = update(*term, s, state);
                    sums[0][0] += primal;
                    sums[1][0] += dual;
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
        let lanes = s.len() / offsets[offsets.len() - 1];
        // W = y₀ + w + ρt₀
        let whole = |i: usize, s: f32, state: [f32; 2]| {
            let [t0, y0, _, _] = terms[i];
            y0 + state[0] + self.rho * (self.relaxed(s, state) + t0)
        };
        let mut sums = [0.0; 2];
        for ends in offsets.windows(2) {
            for lane in 0..lanes {
                let group = (ends[0]..ends[1]).map(|row| row * lanes + lane);
                let pushed = group.clone().map(|i| whole(i, s[i], state[i]));
                let square: f64 = pushed.map(|w| f64::from(w).powi(2)).sum();
                let length = (square.sqrt() as f32).max(LEAST_LENGTH);
                let [_, _, radius, _] = terms[ends[0] * lanes + lane];
                let factor = match kind {
                    Norm::Shorten => (1.0 - self.rho * radius / length).max(0.0),
                    Norm::Project => (radius / length).min(1.0),
                };
                for i in group {
                    let [_, y0, _, _] = terms[i];
                    let w = whole(i, s[i], state[i]);
                    let [primal, dual] = self.finish(factor * w - y0, &mut s[i], &mut state[i]);
                    sums[0] += f64::from(primal);
                    sums[1] += f64::from(dual);
                }
            }
        }
        sums
    }
}

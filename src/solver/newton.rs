//! Proximal Newton steps (Lee, Sun and Saunders, arXiv 1206.1623): the one loop, and its line search.
//!
//! Each step minimises the penalties plus a quadratic model of the loss. What differs is how that model is held:
//!
//! | [`Models`] | the model is | a trial costs |
//! |---|---|---|
//! | `method/proximal_newton.rs` | weighted rows, solved by any plan for a squared loss | a vector over the rows |
//! | `method/descent/subset.rs` | the Gram matrix of some columns, solved by coordinate descent | the same |
//! | `method/on_rows/newton.rs` | the Gram matrix from a pass | a pass, which several fits share |

use futures::FutureExt;

/// A step is cut if the loss curves this many times as much along it as the model does. For a quadratic loss that is
/// Armijo's rule, with a fifth of the fall that the tangent promises.
pub(super) const OVERSHOOT: f64 = 1.6;
/// A cut divides the step by that ratio, but by at least this.
const LEAST_CUT: f64 = 2.0;
/// And by at most this, since the curvature may lie only at its far end.
const MOST_CUT: f64 = 10.0;
/// A step that has been cut to this share is lost in the rounding of x.
const SHORTEST: f64 = 1e-16;

/// Part of the step from a fit's point to the minimum of its model.
#[derive(Clone, Copy)]
pub(super) struct Trial {
    pub fit: usize,
    /// It is 0 if no part of the step was of any use.
    pub share: f64,
}

impl Trial {
    fn cut(self, ratio: f64) -> Trial {
        // Where the loss is exponential, the logarithm tells how far the step went.
        let ratio = ratio.min(f64::MAX);
        let share = self.share / ratio.clamp(LEAST_CUT, MOST_CUT).max(ratio.ln());
        Trial { share: if share < SHORTEST { 0.0 } else { share }, ..self }
    }
}

/// Some fits, each with a point and a model of its loss there.
pub(super) trait Models {
    type Halt;

    /// Minimises a fit's model, after bringing it up to date if that is due. False once the fit takes no more steps.
    async fn minimise(&mut self, fit: usize) -> Result<bool, Self::Halt>;

    /// For each trial of a step Δ, the rise in the loss's slope along Δ over the model's ΔᵀHΔ. `None` after a stop.
    async fn read(&mut self, trials: &[Trial]) -> Result<Option<Vec<f64>>, Self::Halt>;

    /// Moves a fit to the trial that was read last, which had this ratio.
    fn advance(&mut self, trial: Trial, ratio: f64) -> Result<(), Self::Halt>;
}

/// Steps until none of so many fits takes another.
pub(super) async fn take_steps<M: Models>(models: &mut M, fits: usize) -> Result<(), M::Halt> {
    let mut moved: Vec<usize> = (0..fits).collect();
    let mut trials = Vec::new();
    loop {
        for fit in moved.drain(..) {
            if models.minimise(fit).await? {
                trials.push(Trial { fit, share: 1.0 });
            }
        }
        if trials.is_empty() {
            return Ok(());
        }
        let Some(ratios) = models.read(&trials).await? else { return Ok(()) };
        for (trial, ratio) in std::mem::take(&mut trials).into_iter().zip(ratios) {
            if ratio <= OVERSHOOT || trial.share == 0.0 {
                models.advance(trial, ratio)?;
                moved.push(trial.fit);
            } else {
                trials.push(trial.cut(ratio));
            }
        }
    }
}

/// The same for one fit whose model is at hand.
pub(super) fn take_steps_at_hand<M: Models>(model: &mut M) -> Result<(), M::Halt> {
    take_steps(model, 1).now_or_never().expect("a model at hand never waits")
}

//! How to solve: accuracy, limits, and the few choices of method.

use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use crate::error::{Result, require};

/// The smallest device buffer that the kernels can work with.
pub(crate) const SMALLEST_BUFFER: u64 = 4096;

/// Settings for a solve. The defaults need no tuning.
///
/// ```
/// let mut settings = splitfit::Settings::default();
/// settings.time_limit = Some(std::time::Duration::from_secs(10));
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The relative duality gap at which a fit is optimal. The default is 1e-8.
    pub tolerance: f64,
    /// The most ADMM iterations and polish steps, together, in one solve. The default is 20,000.
    pub max_iterations: usize,
    /// Counted from the start of the call, and looked at in every stage, at least every half second.
    pub time_limit: Option<Duration>,
    /// Told of progress at the same moments. It can cancel the solve. Folds and many targets call it from other threads too.
    pub callback: Option<Callback>,
    /// Multiplies the first ρ, which comes from the scale of the data. ρ adapts from there.
    pub rho: Option<f64>,
    /// The over-relaxation α, between 0 and 2, where 1 is plain ADMM. The default is 1.6.
    pub relaxation: f64,
    /// How ADMM's linear system is solved.
    pub x_update: XUpdate,
    /// Whether to finish in f64 on the host. Without this, ADMM alone has to reach the tolerance.
    pub polish: bool,
    /// Whether to fill [`Fit::history`](crate::Fit::history). Each iteration then costs a readback and a pass over A.
    pub history: bool,
    /// Whether to fill [`Fit::std_errors`](crate::Fit::std_errors), which costs a Gram matrix, or two for a quantile.
    pub std_errors: bool,
    /// What those standard errors allow for.
    pub covariance: Covariance,
    /// Whether they take each row as one observation, as survey or precision weights need. By default, weights repeat rows.
    pub relative_weights: bool,
    /// The largest buffer to make on a GPU, if that is less than the device allows. At least 4,096.
    pub max_buffer_bytes: Option<u64>,
    /// The most GPU memory to use, in bytes. What does not fit is streamed.
    pub device_memory: Option<u64>,
}

impl Default for Settings {
    fn default() -> Self {
        Settings {
            tolerance: 1e-8,
            max_iterations: 20_000,
            time_limit: None,
            callback: None,
            rho: None,
            relaxation: 1.6,
            x_update: XUpdate::Auto,
            polish: true,
            history: false,
            std_errors: false,
            covariance: Covariance::Classical,
            relative_weights: false,
            max_buffer_bytes: None,
            device_memory: None,
        }
    }
}

impl Settings {
    /// For a fit that standard errors or a verdict on separation will rest on. A loose gap would hide a rare level.
    pub(crate) fn for_inference(&self) -> Settings {
        Settings { tolerance: self.tolerance.min(Settings::default().tolerance), ..self.clone() }
    }

    /// The defaults, with a tolerance of 1e-4: the gap that suits [an image](crate::imaging).
    pub fn for_images() -> Self {
        Settings { tolerance: 1e-4, ..Settings::default() }
    }

    pub(crate) fn asks_for_admm(&self) -> bool {
        let has_own_relaxation = self.relaxation != Settings::default().relaxation;
        let is_tuned = self.rho.is_some() || has_own_relaxation || self.x_update != XUpdate::Auto;
        is_tuned || self.history || !self.polish
    }

    pub(crate) fn validate(&self, on_device: bool) -> Result<()> {
        let Settings { tolerance, relaxation, max_iterations, .. } = *self;
        require(tolerance > 0.0 && tolerance < 1.0, "the tolerance", tolerance, "strictly between 0 and 1")?;
        require(
            relaxation > 0.0 && relaxation < 2.0,
            "the relaxation",
            relaxation,
            "strictly between 0 and 2",
        )?;
        require(max_iterations > 0, "the iteration limit", max_iterations, "at least 1")?;
        let rho = self.rho.unwrap_or(1.0);
        require((1e-8..=1e8).contains(&rho), "rho", rho, "between 1e-8 and 1e8")?;
        if on_device && let Some(bytes) = self.max_buffer_bytes {
            require(
                bytes >= SMALLEST_BUFFER,
                "the largest buffer",
                format!("{bytes} bytes"),
                "at least 4096",
            )?;
        }
        Ok(())
    }
}

/// How ADMM's linear system is solved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum XUpdate {
    /// Whichever is cheaper and fits in memory.
    Auto,
    /// The host factorizes, and the backend applies the inverse.
    Factor,
    /// Preconditioned conjugate gradients, which need no n x n matrix.
    ConjugateGradients,
}

/// What standard errors assume of the noise.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Covariance {
    /// It is independent, and of one size.
    Classical,
    /// It is independent, and of any sizes: White's sandwich, as HC1. A quantile's errors always allow for this.
    Robust,
    /// Rows with the same label may share it. There is one label for each row.
    Clustered(Arc<[usize]>),
}

impl Covariance {
    pub(crate) fn labels(&self) -> Option<&[usize]> {
        if let Covariance::Clustered(labels) = self { Some(labels) } else { None }
    }
}

/// How far a solve has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// ADMM iterations and polish steps in the current fit; or with many targets, how many have been fitted.
    pub iterations: usize,
    /// Since the start of the call.
    pub elapsed: Duration,
    /// The latest relative duality gap, or infinity before there is one.
    pub gap: f64,
}

/// A function that is told of progress. Returning `ControlFlow::Break` cancels the solve, which then
/// returns its best point with [`Status::Cancelled`](crate::Status::Cancelled).
#[derive(Clone)]
pub struct Callback(Arc<Listener>);

type Listener = dyn Fn(&Progress) -> ControlFlow<()> + Send + Sync;

impl Callback {
    /// Wraps a function.
    pub fn new(function: impl Fn(&Progress) -> ControlFlow<()> + Send + Sync + 'static) -> Self {
        Callback(Arc::new(function))
    }

    pub(crate) fn cancels(&self, progress: &Progress) -> bool {
        self.0(progress).is_break()
    }
}

impl fmt::Debug for Callback {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("Callback")
    }
}

//! An image's problem as users state it, and the checks on that.

use crate::error::{Error, Result, require, require_length, require_nonnegative};
use crate::host::require_memory;
use crate::matrix::{Store, Values};
use crate::operator::{MOST_VALUES, Operator};
use crate::problem::loss::{Fidelity, Loss};

/// What a solve holds at its peak for each value of the image or of its data, roughly.
const BYTES_PER_VALUE: f64 = 170.0;
/// Larger numbers would leave the range of f64 when they are squared and summed.
const LARGEST: f64 = 1e120;

/// What lambda multiplies.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Penalty {
    /// The sum over the pixels of the Euclidean length of the forward differences. Channels and complex parts share one length.
    TotalVariation,
    /// The sum of those differences' sizes.
    Anisotropic,
    /// ‖x‖₁
    L1,
    /// ‖Fx‖₁, for each channel.
    Operator(Operator),
}

/// An image to find: minimise Σ wᵢ·loss(b − Ax)ᵢ + lambda·penalty(x), within any bounds.
///
/// ```
/// use splitfit::imaging::{Operator, Reconstruction};
/// use splitfit::{Settings, Solver, Status};
///
/// let noisy = [0.1, -0.1, 1.1, 0.0, 0.9, 1.0];
/// let problem = Reconstruction::new(Operator::identity(&[2, 3])?, &noisy)?.with_lambda(0.2)?;
/// let fit = Solver::auto().reconstruct(&problem, &Settings::for_images())?;
/// assert_eq!((fit.status, fit.coefficients.len()), (Status::Optimal, 6));
/// # Ok::<(), splitfit::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Reconstruction<'a> {
    pub(crate) a: Operator,
    pub(crate) b: Store<'a, f64>,
    /// 2 if the image is complex.
    pub(crate) parts: usize,
    /// Whether the first axis of A's input is that of the channels.
    pub(crate) has_channel_axis: bool,
    /// For each value of b, with those of the real parts repeated for the imaginary ones.
    pub(crate) weights: Option<Vec<f64>>,
    pub(crate) loss: Loss,
    /// Of basis pursuit, which has this constraint in place of a loss.
    pub(crate) sigma: Option<f64>,
    pub(crate) penalty: Penalty,
    pub(crate) lambda: Option<f64>,
    pub(crate) noise: Option<f64>,
    /// The lower and the upper, for each value of the image, if any of them is finite.
    pub(crate) bounds: [Option<Vec<f64>>; 2],
}

impl<'a> Reconstruction<'a> {
    /// Under the squared loss and total variation. b has A's output for each channel in turn, and is complex if A is.
    ///
    /// A value of b may be NaN only if its weight will be 0.
    pub fn new(a: Operator, b: impl Into<Values<'a>>) -> Result<Self> {
        let parts = if a.is_complex() { 2 } else { 1 };
        Self::with_parts(a, b.into().into_f64(), parts)
    }

    /// The same for a complex image, whatever A is.
    pub fn complex(a: Operator, b: impl Into<Values<'a>>) -> Result<Self> {
        Self::with_parts(a, b.into().into_f64(), 2)
    }

    fn with_parts(a: Operator, b: Store<'a, f64>, parts: usize) -> Result<Self> {
        let channel_len = parts * a.output_len();
        let expected = b.len().max(1).next_multiple_of(channel_len);
        require_length("number of values in b (the operator's output, for each channel)", expected, b.len())?;
        let problem = Reconstruction {
            a,
            b,
            parts,
            has_channel_axis: false,
            weights: None,
            loss: Loss::Squared,
            sigma: None,
            penalty: Penalty::TotalVariation,
            lambda: None,
            noise: None,
            bounds: [None, None],
        };
        let values = problem.image_len().max(problem.b.len());
        require(
            values <= MOST_VALUES,
            "the number of values in the image",
            values,
            &format!("at most {MOST_VALUES}"),
        )?;
        require_memory("this image", BYTES_PER_VALUE * values as f64)?;
        Ok(problem)
    }

    /// Basis pursuit: the image of least penalty with ‖Ax − b‖₂ ≤ sigma, in place of a loss and a lambda.
    pub fn with_sigma(self, sigma: f64) -> Result<Self> {
        require_nonnegative("sigma", sigma)?;
        Ok(Reconstruction { sigma: Some(sigma), ..self })
    }

    /// Without this, lambda is chosen from the level of the noise.
    pub fn with_lambda(self, lambda: f64) -> Result<Self> {
        require_nonnegative("lambda", lambda)?;
        Ok(Reconstruction { lambda: Some(lambda), ..self })
    }

    /// The standard deviation of the noise in each part of a value of mean weight. Without this, it is estimated if lambda needs it.
    pub fn with_noise(self, noise: f64) -> Result<Self> {
        require_nonnegative("the noise", noise)?;
        Ok(Reconstruction { noise: Some(noise), ..self })
    }

    /// Replaces total variation.
    pub fn with_penalty(self, penalty: Penalty) -> Result<Self> {
        if let Penalty::Operator(f) = &penalty {
            require_length(
                "number of pixels that the penalty's operator takes",
                self.a.input_len(),
                f.input_len(),
            )?;
            if f.is_complex() && self.parts == 1 {
                return Err(Error::Unsupported(
                    "the penalty's operator is complex, but the image is real".into(),
                ));
            }
        }
        Ok(Reconstruction { penalty, ..self })
    }

    /// The squared, Huber, absolute or quantile loss. The first three take the modulus of a complex residual.
    pub fn with_loss(self, loss: Loss) -> Result<Self> {
        loss.validate()?;
        if loss.likelihood().is_some() || matches!(loss, Loss::ScaledHuber { .. }) {
            let why = "an image's loss must be squared, Huber's with a fixed delta, absolute or a quantile's";
            return Err(Error::Unsupported(why.into()));
        }
        if matches!(loss, Loss::Quantile { .. }) {
            self.require_real("a quantile")?;
        }
        Ok(Reconstruction { loss, ..self })
    }

    /// One for each value of A's output, which then serves every channel; or one for each value in each channel.
    pub fn with_weights<'w>(self, weights: impl Into<Values<'w>>) -> Result<Self> {
        let given = weights.into().into_f64();
        let len = self.a.output_len();
        if given.len() != len {
            require_length(
                "number of weights (one for each value of b)",
                self.b.len() / self.parts,
                given.len(),
            )?;
        }
        if let Some(place) = given.iter().position(|weight| !(0.0..LARGEST).contains(weight)) {
            require(
                false,
                "a weight",
                format!("{} (value {place}, from 0)", given[place]),
                "from 0 to 1e120",
            )?;
        }
        if given.iter().all(|&weight| weight < LARGEST.recip()) {
            return Err(Error::Empty("every value has weight 0"));
        }
        let weight = |place: usize| given[(place / (self.parts * len) * len + place % len) % given.len()];
        Ok(Reconstruction { weights: Some((0..self.b.len()).map(weight).collect()), ..self })
    }

    /// Each is one number, or one for each value of the image. They may be infinite.
    pub fn with_bounds<'b>(self, low: impl Into<Values<'b>>, high: impl Into<Values<'b>>) -> Result<Self> {
        let len = self.image_len();
        let [low, high] = [low.into().into_f64(), high.into().into_f64()];
        if low.iter().chain(high.iter()).any(|bound| bound.abs() < LARGEST) {
            self.require_real("bounds")?;
        }
        for given in [&low, &high].into_iter().filter(|given| given.len() != 1) {
            require_length("number of bounds (1, or one for each value of the image)", len, given.len())?;
        }
        for place in 0..low.len().max(high.len()) {
            let [low, high] = [&low, &high].map(|given| given[place % given.len()]);
            if !(low <= high && low < LARGEST && high > -LARGEST) {
                require(
                    false,
                    "a pair of bounds",
                    format!("{low}, {high}"),
                    "in order, with a finite number between them",
                )?;
            }
        }
        let in_full = |given: Store<f64>| {
            let is_needed = given.iter().any(|bound| bound.abs() < LARGEST);
            if is_needed { Some(given.iter().copied().cycle().take(len).collect()) } else { None }
        };
        Ok(Reconstruction { bounds: [low, high].map(in_full), ..self })
    }

    /// Says that A takes all the channels at once, along the first axis of its input. See [`Operator::channels_to_axis`].
    pub fn with_channel_axis(self) -> Result<Self> {
        self.require_real("an operator that takes all the channels at once")?;
        require_length("number of values in b", self.a.output_len(), self.b.len())?;
        let axes = self.a.input_shape().len();
        require(axes >= 2, "the number of axes of an image with channels", axes, "at least 2")?;
        Ok(Reconstruction { has_channel_axis: true, ..self })
    }

    fn require_real(&self, what: &str) -> Result<()> {
        if self.parts == 2 {
            return Err(Error::Unsupported(format!("a complex image does not go with {what}")));
        }
        Ok(())
    }

    /// The images that A is applied to.
    pub(crate) fn items(&self) -> usize {
        self.b.len() / (self.parts * self.a.output_len())
    }

    pub(crate) fn image_len(&self) -> usize {
        self.items() * self.parts * self.a.input_len()
    }

    pub(crate) fn weight(&self, place: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[place])
    }

    pub(crate) fn fidelity(&self) -> Fidelity {
        match self.sigma {
            Some(0.0) => Fidelity::Equality,
            Some(sigma) => Fidelity::Ball(sigma),
            None => self.loss.fidelity(),
        }
    }

    /// What can be checked only once every option is known.
    pub(crate) fn validate(&self) -> Result<()> {
        let has_a_loss = self.weights.is_some() || self.loss != Loss::Squared || self.lambda.is_some();
        if self.sigma.is_some() && has_a_loss {
            return Err(Error::Unsupported("basis pursuit has no loss, weights or lambda".into()));
        }
        let mut largest: f64 = 0.0;
        for (row, &value) in self.b.iter().enumerate().filter(|&(place, _)| self.weight(place) > 0.0) {
            if !value.is_finite() {
                return Err(Error::NotFinite { what: "the data b", row, column: None, value });
            }
            largest = largest.max(value.abs());
        }
        if largest > LARGEST || (largest > 0.0 && largest < LARGEST.recip()) {
            return Err(Error::Range("the data b".into()));
        }
        Ok(())
    }
}

//! The centred coordinates in which passes take their points and give their sums.

use serde::{Deserialize, Serialize};

use crate::matrix::Double;

/// The columns K = [A − 1·shiftᵀ, 1] and the response b − centre. A point x has an entry for each column of K.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Frame {
    /// Empty if the columns are not centred.
    pub shift: Vec<f64>,
    pub intercept: bool,
    pub centre: f64,
    /// The reciprocals of the weighted columns' norms.
    pub scale: Vec<f64>,
    /// The typical size of what the columns have to explain.
    pub signal: f64,
    /// The typical distance of a response from the median one.
    pub variation: f64,
}

impl Frame {
    /// The caller's own coordinates, for passes that form no Gram matrix.
    #[cfg(feature = "gpu")]
    pub fn plain(features: usize, intercept: bool) -> Self {
        let scale = vec![1.0; features + usize::from(intercept)];
        Frame { shift: Vec::new(), intercept, centre: 0.0, scale, signal: 1.0, variation: 1.0 }
    }

    /// The number of columns of A.
    pub fn features(&self) -> usize {
        self.scale.len() - usize::from(self.intercept)
    }

    /// What the shifts and the centre add to the caller's intercept.
    fn taken_up(&self, x: &[f64]) -> Double {
        let products = self.shift.iter().zip(x).map(|(&shift, &x)| Double::product(shift, x));
        products.sum::<Double>() - self.centre
    }

    /// The caller's intercept for a point, or 0 if there is none.
    fn caller_intercept(&self, x: &[f64]) -> f64 {
        x.get(self.features()).map_or(0.0, |&own| (-self.taken_up(x) + own).head + 0.0)
    }

    /// The caller's coefficients, and then any intercept. These are what a fit returns.
    pub fn uncentred(&self, x: &[f64]) -> Vec<f64> {
        let mut uncentred = x[..self.features()].to_vec();
        if self.intercept {
            uncentred.push(self.caller_intercept(x));
        }
        uncentred
    }

    /// The point for the caller's coefficients and intercept.
    pub fn centred(&self, coefficients: &[f64], intercept: f64) -> Vec<f64> {
        let mut x = coefficients.to_vec();
        if self.intercept {
            x.push((self.taken_up(coefficients) + intercept).head);
        }
        x
    }

    /// The intercept that a point has in the frame once the caller's has been rounded to f64.
    pub fn rounded_intercept(&self, x: &[f64]) -> Double {
        self.taken_up(x) + self.caller_intercept(x)
    }

    /// The point with that intercept, which is the one to certify.
    pub fn rounded(&self, x: &[f64]) -> Vec<f64> {
        self.centred(&x[..self.features()], self.caller_intercept(x))
    }
}

/// The largest residual, by the two measures that tell whether it could be rounding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Misfit {
    /// max |r|
    pub absolute: f64,
    /// max |r|/(|b| + signal)
    pub relative: f64,
}

impl Misfit {
    /// Of residuals whose errors are beyond those of f64, so that they cannot show a fit to be exact.
    #[cfg(feature = "gpu")]
    pub(super) const UNKNOWN: Misfit = Misfit { absolute: f64::INFINITY, relative: f64::INFINITY };

    #[inline(always)]
    pub(super) fn add(&mut self, residual: f64, b: f64, frame: &Frame) {
        self.join(Misfit { absolute: residual.abs(), relative: residual.abs() / (b.abs() + frame.signal) });
    }

    #[inline(always)]
    pub(super) fn join(&mut self, other: Misfit) {
        self.absolute = self.absolute.max(other.absolute);
        self.relative = self.relative.max(other.relative);
    }
}

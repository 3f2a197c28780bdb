//! The image in f64 from which a backend steps, and the units that keep its numbers near 1.

use crate::backend::image::{ImageRows, ImageRule, ImageState};
use crate::error::Result;
use crate::host::huge_zeros;
use crate::matrix::vector::{dot, magnitude, tabulate_in_parallel, typical};
use crate::operator::Scalar;
use crate::problem::image::{ImageObjective, ImageSummand};
use crate::problem::{Role, Term, clamp};

/// In the backend's units no t is larger, so that its square is finite in f32. Only a gross residual or a far bound would be.
const FARTHEST: f64 = 1e12;
/// Under a robust loss, a residual counts for the first units as at most this many times a typical one.
const CLIP: f64 = 10.0;

/// The backend's x and t are the caller's over `primal`, and its y is the caller's over `dual`.
#[derive(Clone, Copy)]
pub(super) struct Units {
    /// About the spread of the image's values.
    pub primal: f64,
    pub dual: f64,
}

impl Units {
    pub fn rule(self, summand: &ImageSummand) -> ImageRule {
        let Term { lo, hi, gamma } = summand.term;
        let term = Term { lo: lo / self.dual, hi: hi / self.dual, gamma: gamma * self.dual / self.primal };
        ImageRule { term, radius: summand.radius.unwrap_or(0.0) / self.primal }
    }
}

pub(super) struct Centre {
    pub x: Vec<f64>,
    pub units: Units,
}

impl Centre {
    /// Under total variation, about the constant that fits best; and otherwise 0.
    pub fn first(objective: &ImageObjective) -> Result<Self> {
        let data = objective.data();
        let mut x = huge_zeros(objective.len);
        if objective.differences().is_some() && objective.parts == 1 {
            x.fill(1.0);
            let of_ones = data.map.apply(&x)?;
            let b = data.offset.as_deref().unwrap_or_default();
            // Rows that hardly see a constant would only show their noise.
            let least = 0.5
                * (dot(&of_ones, &of_ones) / data.rows as f64)
                    .sqrt()
                    .max(1e-3 * data.norm / (data.rows as f64).sqrt());
            let is_telling = |row: usize| data.weight(row) > 0.0 && of_ones[row].abs() > least;
            let level =
                typical(data.rows, |row| if is_telling(row) { Some(b[row] / of_ones[row]) } else { None });
            x = vec![level.unwrap_or(0.0); objective.len];
        }
        objective.clamp(&mut x);

        let t = data.argument(&x)?;
        let counted = |row: usize| if data.weight(row) > 0.0 { magnitude(t[row]) } else { None };
        let cap = if data.term.is_robust() {
            CLIP * typical(t.len(), counted).unwrap_or(0.0)
        } else {
            f64::INFINITY
        };
        let squares: f64 = (0..t.len()).filter_map(counted).map(|size| size.abs().min(cap).powi(2)).sum();
        let primal = magnitude((squares / objective.len as f64).sqrt() / data.norm).unwrap_or(1.0);
        let of_data = data.norm * data.term.slope(data.norm * primal, 1.0).abs();
        let dual = objective
            .penalty()
            .map_or(of_data, |penalty| (penalty.norm * penalty.term.hi).min(of_data.max(1.0)));
        Ok(Centre { x, units: Units { primal, dual } })
    }

    /// At the centre, with these multipliers in the backend's units; or with none.
    pub fn state<T: Scalar>(
        &self,
        objective: &ImageObjective,
        y: Option<Vec<Vec<T>>>,
    ) -> Result<ImageState<T>> {
        let mut given = y.into_iter().flatten();
        let mut blocks = Vec::new();
        for summand in &objective.summands {
            let t = summand.argument(&self.x)?;
            let t = tabulate_in_parallel(t.len(), |row| {
                T::narrow(clamp(t[row] / self.units.primal, -FARTHEST, FARTHEST))
            });
            blocks.push(ImageRows { y: given.next().unwrap_or_else(|| huge_zeros(t.len())), t });
        }
        Ok(ImageState { step: huge_zeros(self.x.len()), blocks, is_new: true })
    }

    /// The image that a state stands for, within its bounds. Under ‖x‖₁ its zeros are those that the multipliers show.
    pub fn image<T: Scalar>(
        &self,
        objective: &ImageObjective,
        state: &ImageState<T>,
        rules: &[ImageRule],
    ) -> Vec<f64> {
        let mut x =
            tabulate_in_parallel(self.x.len(), |j| self.x[j] + self.units.primal * state.step[j].widen());
        if let Some(penalty) = objective.penalty().filter(|penalty| penalty.map.is_identity()) {
            let inside = rules[1].term.hi * (1.0 - saturation::<T>());
            for rows in (0..penalty.rows / penalty.grouping.members).map(|group| penalty.grouping.rows(group))
            {
                if rows.clone().map(|row| state.blocks[1].y[row].widen().powi(2)).sum::<f64>()
                    < inside * inside
                {
                    rows.for_each(|row| x[row] = 0.0);
                }
            }
        }
        objective.clamp(&mut x);
        x
    }

    /// The multipliers in the caller's units. One that is at the end of its interval but for rounding is put there.
    pub fn multipliers<T: Scalar>(&self, objective: &ImageObjective, state: &ImageState<T>) -> Vec<Vec<f64>> {
        let of_block = |(summand, rows): (&ImageSummand, &ImageRows<T>)| {
            let is_snapped =
                summand.grouping.members == 1 && summand.role == Role::Data && summand.term.is_robust();
            let factor = self.units.dual * if is_snapped { 1.0 + saturation::<T>() } else { 1.0 };
            tabulate_in_parallel(summand.rows, |row| {
                summand.term_of(row).project(factor * rows.y[row].widen())
            })
        };
        objective.summands.iter().zip(&state.blocks).map(of_block).collect()
    }
}

/// A multiplier that is within this share of its limit is at that limit.
fn saturation<T: Scalar>() -> f64 {
    8.0 * T::epsilon().widen()
}

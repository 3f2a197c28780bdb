//! The problems of an [ensemble](super::ensemble): what they share, and how each differs.

use super::splitting::StepCentre;
use crate::backend::Weighting;
use crate::matrix::vector::{add_scaled, norm, scaled, zip};
use crate::problem::{Role, Term};
use crate::solver::form::Form;
use crate::solver::null::Null;
use crate::solver::point::Point;
use crate::solver::state::State;

/// The square of a member's gradient may be this share of what the noise in the data gives.
const GRADIENT_NOISE_SHARE: f64 = 1e-3;

/// How one problem differs from the ensemble's form.
#[derive(Clone)]
pub(crate) struct Member {
    pub loss: Term,
    /// Multiplies the form's own weights.
    pub weighting: Weighting,
    /// A penalty, and the positive factor on it.
    pub penalty: Option<(Role, f64)>,
    /// With the penalties' multipliers. The default is the centre.
    pub start: Option<Point>,
}

/// What the members of a run share.
#[derive(Clone, Copy)]
pub(crate) struct Common<'s, 'a> {
    pub form: &'s Form<'a>,
    pub centre: &'s State,
    /// What each row's weights are made from; empty if all are even.
    pub keys: &'s [u32],
    pub null: Option<&'s Null>,
}

/// A member's penalties, as a form and a centre whose data has no terms and no vectors.
pub(super) struct Penalties<'a> {
    pub form: Form<'a>,
    pub state: State,
}

impl<'a> Penalties<'a> {
    pub fn centre(&self) -> StepCentre<'_, 'a> {
        StepCentre { form: &self.form, state: &self.state }
    }
}

impl<'a> Common<'_, 'a> {
    /// `hollow` is the common form without its loss.
    pub(super) fn penalties(&self, hollow: &Form<'a>, member: &Member) -> Penalties<'a> {
        let mut form = hollow.clone();
        let centre = self.centre;
        let from = &member.start.as_ref().unwrap_or(&centre.point).y;
        let mut y = from.of_penalties();
        if let Some((role, factor)) = member.penalty
            && let Some(block) = form.penalty_mut(role)
        {
            block.function = block.function.times(factor);
            y[role] = scaled(if member.start.is_some() { 1.0 } else { factor }, &y[role]);
            block.function.project(&mut y[role]);
        }
        let kt_y = form.operator().map(|block| block.k.apply_transposed(&y.operator));
        let state = State {
            point: Point::new(centre.point.x.clone(), y),
            t: centre.t.of_penalties(),
            kt_y: kt_y.unwrap_or_else(|| vec![0.0; form.columns()]),
            evaluation: None,
            ..*centre
        };
        Penalties { form, state }
    }

    /// Whether a smooth member's gradient at a point, found in f64, is small beside the noise. A faulty driver fails this.
    pub fn confirms(&self, member: &Member, point: &Point) -> bool {
        let form = self.form;
        let data = &form.data;
        let found = data.k.sweep(&point.x, |rows, products, y| {
            let mut noise = 0.0;
            for (i, (y, product)) in rows.zip(y.iter_mut().zip(&*products)) {
                let weight = f64::from(member.weighting.weight(*self.keys.get(i).unwrap_or(&0)));
                let slope = data.scale[i] * weight * member.loss.slope(product - form.b[i], 0.0);
                *y = data.scale[i] * slope;
                noise += slope * slope;
            }
            [noise, 0.0]
        });
        let noise = found.totals[0];
        let mut gradient = zip(&form.ridge, &point.x, |ridge, x| ridge * x);
        add_scaled(&mut gradient, 1.0, &found.gradient);
        for (role, block) in form.penalties() {
            add_scaled(&mut gradient, 1.0, &block.k.apply_transposed(&point.y[role]));
        }
        let share = form.columns() as f64 / form.rows() as f64;
        let scaled_gradient = zip(&gradient, &form.column_scale, |g, scale| g * scale);
        norm(&scaled_gradient).powi(2) <= GRADIENT_NOISE_SHARE * share * noise
    }
}

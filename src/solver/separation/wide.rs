//! With more free columns than rows, η can usually move in any way at all, and a factor over the rows finds the direction.

use crate::linear::{Accuracy, Needs, Normal, Part, System};
use crate::matrix::Pick;
use crate::matrix::vector::{norm, within, zip};
use crate::solver::form::Form;
use crate::watch::{Stoppable, Watch};

/// A row that should move by 1, or not at all, may be off by this.
const NEGLIGIBLE: f64 = 1e-8;
/// About what conjugate gradients would take, where there is no factor.
const CG_STEPS: f64 = 200.0;

pub(super) fn is_wide_and_free(form: &Form) -> bool {
    !form.has_penalty() && !form.has_ridge() && form.columns() > form.rows() && !form.is_small()
}

/// The shortest direction that moves each row by its side, if there is one.
pub(super) fn direction(
    form: &Form,
    side: impl Fn(usize) -> f64,
    watch: &Watch,
) -> Stoppable<Option<Vec<f64>>> {
    if !is_wide_and_free(form) {
        return Ok(None);
    }
    let rows = Vec::from_iter((0..form.rows()).filter(|&i| form.data.scale[i] > 0.0));
    let sides = Vec::from_iter(rows.iter().map(|&i| side(i)));
    if norm(&sides) == 0.0 {
        return Ok(None);
    }
    let rows = Pick::among(&rows, form.rows());
    let k = form.data.k.select(&rows, &Pick::all(form.columns()));
    let part = Part { k: k.transposed(), weights: zip(&form.column_scale, &form.column_scale, |a, b| a * b) };
    let needs = Needs { accuracy: Accuracy::Quick, cg_steps: CG_STEPS, factors: 1.0, extra_parts: false };
    let mut normal = Normal::new(System::of(vec![part.clone()]), needs, watch)?;
    normal.factor(vec![part.weights.clone()], Vec::new())?;
    let step = part.weighted_product(&normal.solve(&sides, NEGLIGIBLE * NEGLIGIBLE)?);
    let misses = zip(&k.apply(&step), &sides, |moved, side| moved - side);
    Ok(within(&misses, NEGLIGIBLE).then_some(step))
}

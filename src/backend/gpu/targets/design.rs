//! A shared design as a device holds it: `Design` in shaders/shared/targets.wgsl.

use super::layout::TargetLayout;
use crate::backend::gpu::exact::PRODUCT_ERROR;
use crate::backend::gpu::exact::wide::{BIAS, Wide, times_power_of_two};
use crate::matrix::vector::{largest, zip};
use crate::problem::targets::SharedDesign;

type Quad = [u32; 4];

#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Header {
    rows: u32,
    columns: u32,
    quads: u32,
    stride: u32,
    capacity: u32,
    pairs: u32,
    by_rows: u32,
    is_robust: u32,
    has_intercept: u32,
    weight_exponent: u32,
    sum_exponent: u32,
    weights_at: u32,
    entries_at: u32,
    digits_at: u32,
    singles_at: u32,
    summary_words: u32,
    pub listed_capacity: u32,
    padding: [u32; 3],
    pub given: [Quad; 2],
}

/// Bounds on the errors of products in fixed point, over their columns' norms.
#[derive(Clone, Copy)]
pub(super) struct ProductErrors {
    /// Of Aᵀy, over the power of 2 above the slopes.
    pub gradient: f64,
    /// Of a Gram matrix, over a target's heaviest weight.
    pub gram: f64,
}

pub(super) struct PackedDesign {
    pub header: Header,
    pub data: Vec<Quad>,
    pub errors: ProductErrors,
}

fn wide(value: f64) -> Quad {
    bytemuck::cast(Wide::from(value))
}

/// The e for which 2^e is just above a size; or 0 for 0.
fn exponent_above(size: f64) -> i32 {
    if size == 0.0 { 0 } else { Wide::from(size).exponent() }
}

fn biased(exponent: i32) -> u32 {
    (BIAS + exponent) as u32
}

/// Appends a column's exponent and its digits. Returns a bound on the error in its product with a vector whose entries are below 1.
fn push_digits(column: &[f64], data: &mut Vec<Quad>) -> f64 {
    let size = largest(column.iter().copied());
    let exponent = exponent_above(size);
    data.push([biased(exponent); 4]);
    data.extend(column.iter().map(|&entry| bytemuck::cast::<_, Quad>(Wide::from(entry).digits(exponent))));
    if size == 0.0 { 0.0 } else { times_power_of_two(PRODUCT_ERROR * column.len() as f64, exponent) }
}

/// Appends a line over the columns in f32, padded to whole quads.
fn push_singles(columns: usize, entry: impl Fn(usize) -> f64, data: &mut Vec<Quad>) {
    let bits = |j: usize| if j < columns { (entry(j) as f32).to_bits() } else { 0 };
    data.extend((0..columns).step_by(4).map(|first| [0, 1, 2, 3].map(|k| bits(first + k))));
}

impl PackedDesign {
    /// For blocks of up to `stride` targets.
    pub fn new(design: &SharedDesign, layout: &TargetLayout, stride: usize) -> Self {
        let m = design.rows;
        let p = design.columns();
        let column = |j: usize| &design.a.column(j)[..m];
        let weight_exponent = exponent_above(largest(design.weights.iter().copied()));
        // A target without weights of its own has its weights in this unit.
        let weight_unit = times_power_of_two(1.0, weight_exponent + 1);
        let exponents =
            Vec::from_iter(design.norms[..p].iter().map(|norm| exponent_above(norm / weight_unit.sqrt())));
        let factors = Vec::from_iter(exponents.iter().map(|&exponent| times_power_of_two(1.0, -exponent)));

        let mut data = Vec::new();
        for (j, &exponent) in exponents.iter().enumerate() {
            let record =
                [&design.lasso, &design.ridge, &design.low, &design.high, &design.norms, &design.start];
            data.extend(record.map(|values| wide(values[j])));
            let tie = times_power_of_two(design.tied[j], (exponents[0] - exponent).clamp(-100, 100)) as f32;
            data.push([biased(exponent), tie.to_bits(), 0, 0]);
        }
        let weights_at = data.len() as u32;
        data.extend(design.weights[..m].iter().map(|&weight| wide(weight)));
        let entries_at = data.len() as u32;
        data.extend((0..p).flat_map(column).map(|&entry| wide(entry)));

        let digits_at = data.len() as u32;
        let mut errors = ProductErrors { gradient: 0.0, gram: 0.0 };
        for j in 0..p {
            errors.gradient =
                errors.gradient.max(push_digits(column(j), &mut data) * design.inverse_norms[j]);
        }
        for (place, &j) in layout.anchored.iter().enumerate() {
            for &i in &layout.anchored[..=place] {
                let error = push_digits(&zip(column(i), column(j), |a, b| a * b), &mut data);
                errors.gram =
                    errors.gram.max(weight_unit * error * design.inverse_norms[i] * design.inverse_norms[j]);
            }
        }

        let singles_at = data.len() as u32;
        match &design.gram {
            Some(gram) => (0..p).for_each(|i| {
                push_singles(p, |j| gram.column(i)[j] * factors[i] * factors[j] / weight_unit, &mut data)
            }),
            None => (0..m).for_each(|i| push_singles(p, |j| column(j)[i] * factors[j], &mut data)),
        }
        let header = Header {
            rows: m as u32,
            columns: p as u32,
            quads: layout.quads() as u32,
            stride: stride as u32,
            capacity: layout.capacity as u32,
            pairs: layout.pairs() as u32,
            by_rows: layout.by_rows.into(),
            is_robust: layout.is_robust.into(),
            has_intercept: design.has_intercept().into(),
            weight_exponent: biased(weight_exponent),
            sum_exponent: biased(exponents[0]),
            weights_at,
            entries_at,
            digits_at,
            singles_at,
            summary_words: layout.summary_words() as u32,
            listed_capacity: (stride * layout.listed()) as u32,
            ..Header::default()
        };
        PackedDesign { header, data, errors }
    }
}

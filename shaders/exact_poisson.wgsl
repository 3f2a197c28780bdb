// Each row's value, slope and curvature under the Poisson loss: `Likelihood` in src/problem/likelihood.rs.
#include teams wide constants row_state series

struct Shape {
    rows: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;

// 400, as there.
const LARGEST_EXPONENT = Wide(0xc8000000u, 0u, BIAS + 9u, 0u);

// Of a positive number.
fn logarithm(a: Wide) -> Wide {
    let fraction = normalised(Wide(a.x & 0x7fffffffu, a.y, BIAS + 1u, 0u));
    return add(multiply(wide_of(i32(a.z) - i32(BIAS) - 1), LN_2), log_of_one_plus(fraction));
}

fn evaluate(row: u32) {
    let count = response(row);
    let eta = predictor(row);
    let mean = exponential(limited(eta, select(LARGEST_EXPONENT, scaled(ONE, 11), eta.w == 1u)));
    let slope = subtract(mean, count);

    // The loss is count·(e^u − 1 − u), which cancels near 0. There the series takes its place.
    let u = subtract(eta, logarithm(select(count, ONE, is_zero(count))));
    let tangent = multiply(count, u);
    var value = subtract(slope, tangent);
    if is_smaller(u, scaled(ONE, -1)) & !is_zero(count) {
        value = multiply(multiply(tangent, u), polynomial(2u, SERIES_TERMS, u));
    }
    keep_derivatives(row, value, slope, mean);
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let row = group_number(group, groups) * GROUP + thread;
    if row < shape.rows {
        evaluate(row);
    }
}

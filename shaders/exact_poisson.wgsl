// The rows' answer under the Poisson loss: `Likelihood` in src/problem/likelihood.rs.
#include wide totals constants row_state row_sums series

struct Shape {
    rows: u32,
    groups: u32,
    sums_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;

// 400, as there.
const LARGEST_EXPONENT = Wide(0xc8000000u, 0u, BIAS + 9u, 0u);

// Of a positive number.
fn logarithm(a: Wide) -> Wide {
    let fraction = normalised(Wide(a.x & 0x7fffffffu, a.y, BIAS + 1u, 0u));
    return add(multiply(wide_of(i32(a.z) - i32(BIAS) - 1), LN_2), log_of_one_plus(fraction));
}

fn derivatives(row: u32) -> Derivatives {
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
    return of_likelihood(value, slope, mean);
}

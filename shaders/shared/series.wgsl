// The exponential and the logarithm, by their series. The coefficients are f64, so each is good to 2⁻⁵³ of itself.

const LN_2 = Wide(0xb17217f7u, 0xd1cf79abu, BIAS, 0u);
const LOG2_E = Wide(0xb8aa3b29u, 0x5c17f0bbu, BIAS + 1u, 0u);

// With the coefficients from `first` up to `end`, by Horner's rule.
fn polynomial(first: u32, end: u32, z: Wide) -> Wide {
    var sum = ZERO;
    for (var k = end; k > first; k--) {
        sum = add(multiply(sum, z), constants.series[k - 1u]);
    }
    return sum;
}

fn wide_of(whole: i32) -> Wide {
    return normalised(Wide(u32(abs(whole)), 0u, BIAS + 32u, u32(whole < 0)));
}

// For |u| up to 2048.
fn exponential(u: Wide) -> Wide {
    let in_twos = multiply(u, LOG2_E);
    let power = i32(shift_right(in_twos.xy, BIAS + 64u - in_twos.z).y) * (1 - 2 * i32(u.w));
    return scaled(polynomial(0u, SERIES_TERMS, subtract(u, multiply(wide_of(power), LN_2))), power);
}

// log(1 + u) for u from 0 to 1, which is twice the inverse hyperbolic tangent of u/(2 + u).
fn log_of_one_plus(u: Wide) -> Wide {
    let z = multiply(u, reciprocal(add(scaled(ONE, 1), u)));
    return multiply(scaled(z, 1), polynomial(SERIES_TERMS, 2u * SERIES_TERMS, multiply(z, z)));
}

// No larger in size than `most`.
fn limited(u: Wide, most: Wide) -> Wide {
    return select(u, Wide(most.xyz, u.w), is_smaller(most, u));
}

// For exact_likelihood.wgsl.
fn keep_derivatives(row: u32, value: Wide, slope: Wide, curvature: Wide) {
    state[place(VALUES, row)] = value;
    state[place(SLOPES, row)] = slope;
    state[place(CURVATURES, row)] = curvature;
}

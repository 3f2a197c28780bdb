// Products in fixed point, and their sums in integers of 128 bits, which are exact and so have no order.
//
// A number below 2^e is cut to four digits of 13 bits, and a product keeps the ten leading products of digits. What the
// cuts and the other six leave out is below 5.1·2⁻⁵² of the two bounds' product.

// In two's complement, with the low word first.
alias Long = vec4u;

// The biased `exponent` is at least a's own. Each digit has its sign.
fn digits_of(a: Wide, exponent: u32) -> vec4i {
    let bits = shift_right(a.xy, exponent - a.z);
    let unsigned = vec4u(bits.x >> 19u, bits.x >> 6u, (bits.x << 7u) | (bits.y >> 25u), bits.y >> 12u);
    return vec4i(unsigned & vec4u(0x1fffu)) * (1 - 2 * i32(a.w));
}

// The products of digits, by their places. Eight of these can be added without overflow.
fn digit_products(a: vec4i, b: vec4i) -> vec4i {
    return a.x * b + a.y * vec4i(0, b.xyz) + a.z * vec4i(0, 0, b.xy) + vec4i(0, 0, 0, a.w * b.x);
}

// value·2^power, for a power below 64.
fn long_of(value: i32, power: u32) -> Long {
    let rest = power & 31u;
    let low = bitcast<u32>(value) << rest;
    let high = bitcast<u32>((value >> 1u) >> (31u - rest));
    let fill = bitcast<u32>(value >> 31u);
    return select(Long(low, high, fill, fill), Long(0u, low, high, fill), power >= 32u);
}

fn add_long(a: Long, b: Long) -> Long {
    let sum = a + b;
    let first = u32(sum.x < a.x);
    let second = u32((sum.y < a.y) | (sum.y + first < first));
    let third = u32((sum.z < a.z) | (sum.z + second < second));
    return sum + Long(0u, first, second, third);
}

fn negated_long(a: Long) -> Long {
    return add_long(~a, Long(1u, 0u, 0u, 0u));
}

// The size of a number below 1, rounded to units of 2⁻³⁰.
fn rounded_size(a: Wide) -> u32 {
    return (shift_right(a.xy, BIAS + 1u - a.z).x + 1u) >> 1u;
}

// Adds sums of digit products. The total's unit is 2⁻⁶⁵ of the two bounds' product.
fn add_places(total: Long, places: vec4i) -> Long {
    let upper = add_long(long_of(places.x, 39u), long_of(places.y, 26u));
    let lower = add_long(long_of(places.z, 13u), long_of(places.w, 0u));
    return add_long(total, add_long(upper, lower));
}

// For a sum whose unit has this biased exponent.
fn wide_of_long(sum: Long, exponent: u32) -> Wide {
    let sign = sum.w >> 31u;
    let size = select(sum, negated_long(sum), sign == 1u);
    return add(normalised(Wide(size.wz, exponent + 128u, sign)), normalised(Wide(size.yx, exponent + 64u, sign)));
}

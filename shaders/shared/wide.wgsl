// Floats with 64 significant bits, made of integers, so that every device and compiler gives the same bits.
//
// `Wide` in src/backend/gpu/exact/wide.rs. Its value is ±(x·2³² + y)·2^(z − BIAS − 64), where w is 1 for a negative one.
// Once it is normalised, x has its top bit set; or all four are 0. Nothing overflows or underflows in practice.
// Every result is cut towards 0, and no function branches.

alias Wide = vec4u;

const BIAS = 0x1000000u;
const ZERO = Wide(0u);
const ONE = Wide(0x80000000u, 0u, BIAS + 1u, 0u);

// Of 64 bits, with the high word first. WGSL shifts by the count modulo 32.
fn shift_right(bits: vec2u, count: u32) -> vec2u {
    let words = select(bits, vec2u(0u, bits.x), count >= 32u);
    let rest = count & 31u;
    let shifted = vec2u(words.x >> rest, (words.y >> rest) | ((words.x << 1u) << (31u - rest)));
    return select(shifted, vec2u(), count >= 64u);
}

// The count is below 64.
fn shift_left(bits: vec2u, count: u32) -> vec2u {
    let words = select(bits, vec2u(bits.y, 0u), count >= 32u);
    let rest = count & 31u;
    return vec2u((words.x << rest) | ((words.y >> 1u) >> (31u - rest)), words.y << rest);
}

fn add_bits(a: vec2u, b: vec2u) -> vec2u {
    let low = a.y + b.y;
    return vec2u(a.x + b.x + u32(low < a.y), low);
}

// All 64 bits of a product, from four of 32.
fn product_bits(a: u32, b: u32) -> vec2u {
    let parts = vec4u(a & 0xffffu, a >> 16u, b & 0xffffu, b >> 16u);
    let lower = parts.x * parts.w + ((parts.x * parts.z) >> 16u);
    let upper = parts.y * parts.z + (lower & 0xffffu);
    return vec2u(parts.y * parts.w + (lower >> 16u) + (upper >> 16u), a * b);
}

fn normalised(a: Wide) -> Wide {
    let leading = select(a.x, a.y, a.x == 0u);
    let zeros = 31u - firstLeadingBit(leading | 1u) + select(0u, 32u, a.x == 0u);
    return select(Wide(shift_left(a.xy, zeros), a.z - zeros, a.w), ZERO, leading == 0u);
}

// These two read a float from its bits, since a device may flush a subnormal one. They leave that unnormalised.
fn unpack_single(bits: u32) -> Wide {
    let exponent = (bits >> 23u) & 0xffu;
    let leading = select(0x80000000u, 0u, exponent == 0u);
    return Wide(leading | ((bits << 8u) & 0x7fffffffu), 0u, BIAS - 126u + max(exponent, 1u), bits >> 31u);
}

// As it lies in memory, with the low word first.
fn unpack_double(bits: vec2u) -> Wide {
    let exponent = (bits.y >> 20u) & 0x7ffu;
    let leading = select(0x80000000u, 0u, exponent == 0u);
    let fraction = ((bits.y << 11u) | (bits.x >> 21u)) & 0x7fffffffu;
    return Wide(leading | fraction, bits.x << 11u, BIAS - 1022u + max(exponent, 1u), bits.y >> 31u);
}

// The bits of an f32. Sizes beyond its range become its largest power of 2, or 0.
fn pack_single(a: Wide) -> u32 {
    let exponent = min(max(a.z, BIAS - 126u), BIAS + 128u) - (BIAS - 126u);
    return select((a.w << 31u) | (exponent << 23u) | ((a.x >> 8u) & 0x7fffffu), 0u, exponent == 0u);
}

fn is_zero(a: Wide) -> bool {
    return a.x == 0u;
}

// |a| < |b|
fn is_smaller(a: Wide, b: Wide) -> bool {
    return (a.z < b.z) | ((a.z == b.z) & ((a.x < b.x) | ((a.x == b.x) & (a.y < b.y))));
}

fn negated(a: Wide) -> Wide {
    return Wide(a.xyz, a.w ^ u32(a.x != 0u));
}

fn size_of(a: Wide) -> Wide {
    return Wide(a.xyz, 0u);
}

// a·2^power
fn scaled(a: Wide, power: i32) -> Wide {
    return select(Wide(a.xy, u32(i32(a.z) + power), a.w), ZERO, is_zero(a));
}

// It is off by less than 2⁻⁶¹ of the larger operand.
fn add(a: Wide, b: Wide) -> Wide {
    let swaps = is_smaller(a, b);
    let large = select(a, b, swaps);
    let small = select(b, a, swaps);
    let aligned = shift_right(small.xy, large.z - small.z + 1u);
    let opposite = vec2u(~aligned.x + u32(aligned.y == 0u), 0u - aligned.y);
    let sum = add_bits(shift_right(large.xy, 1u), select(aligned, opposite, large.w != small.w));
    return normalised(Wide(sum, large.z + 1u, large.w));
}

fn subtract(a: Wide, b: Wide) -> Wide {
    return add(a, negated(b));
}

// It is off by less than 2⁻⁶⁰ of itself.
fn multiply(a: Wide, b: Wide) -> Wide {
    let crossed = add_bits(vec2u(0u, product_bits(a.x, b.y).x), vec2u(0u, product_bits(a.y, b.x).x));
    return normalised(Wide(add_bits(product_bits(a.x, b.x), crossed), a.z + b.z - BIAS, a.w ^ b.w));
}

// Good to 2⁻¹⁴, and of no meaning for 0.
fn rough_reciprocal(a: Wide) -> Wide {
    return normalised(Wide(0xffffffffu / max(a.x >> 16u, 1u), 0u, 2u * BIAS + 16u - a.z, a.w));
}

// Good to 2⁻⁵⁷, by Newton's steps.
fn reciprocal(a: Wide) -> Wide {
    var inverse = rough_reciprocal(a);
    #loop turn 3
    {
        inverse = multiply(inverse, subtract(scaled(ONE, 1), multiply(a, inverse)));
    }
    return inverse;
}

// Grows with |a|, for atomicMax: 16 bits of its exponent, and 16 of its fraction. `Wide::above_key` reads it.
fn size_key(a: Wide) -> u32 {
    let exponent = min(max(a.z, BIAS - 0x7fffu), BIAS + 0x7fffu) - (BIAS - 0x8000u);
    return select((exponent << 16u) | (a.x >> 16u), 0u, is_zero(a));
}

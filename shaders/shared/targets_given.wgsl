// A block's responses and weights, in the caller's own bits.

@group(0) @binding(7) var<storage, read> given: array<u32>;

const RESPONSES = 0u;
const OWN_WEIGHTS = 1u;

// NaN and infinity are read as a number whose exponent is above this.
const LARGEST_EXPONENT = BIAS + 1024u;

fn given_entry(matrix: u32, row: u32) -> Wide {
    let lie = design.given[matrix];
    let first = lie.x + lie.y * (row * lie.z + own * lie.w);
    if lie.y == 2u {
        return normalised(unpack_double(vec2u(given[first], given[first + 1u])));
    }
    let entry = normalised(unpack_single(given[first]));
    return select(entry, Wide(entry.xy, LARGEST_EXPONENT + 1u, entry.w), entry.z > BIAS + 128u);
}

fn own_weight(row: u32) -> Wide {
    if design.given[OWN_WEIGHTS].y == 0u {
        return ONE;
    }
    return given_entry(OWN_WEIGHTS, row);
}

fn weight_of(row: u32) -> Wide {
    return multiply(own_weight(row), design.data[design.weights_at + row]);
}

// A tile's vectors over the rows. Each buffer holds several, one after another.

// The responses, the weights and the offsets, as the bits of f64.
@group(0) @binding(2) var<storage, read> given: array<vec2u>;
@group(0) @binding(3) var<storage, read_write> state: array<Wide>;

// The vectors of `state`. A band keeps each row's group in place of its weight in a Gram matrix.
const PRODUCTS = 0u;
const SLOPES = 1u;
const GRAM_WEIGHTS = 2u;
const CHECKSUMS = 3u;
const VALUES = 4u;
const CURVATURES = 5u;
const GROUPS = GRAM_WEIGHTS;

// A band's groups beside the four far ones, which count from 0.
const NEAR = 4u;
const UNCOUNTED = 5u;

fn place(vector: u32, row: u32) -> u32 {
    return vector * shape.rows + row;
}

fn response(row: u32) -> Wide {
    return normalised(unpack_double(given[row]));
}

fn weight_of(row: u32) -> Wide {
    return select(ONE, normalised(unpack_double(given[shape.rows + row])), constants.has_weights == 1u);
}

fn fitted(row: u32) -> Wide {
    return add(state[place(PRODUCTS, row)], constants.intercept);
}

// The t of a term.
fn residual(row: u32) -> Wide {
    return subtract(fitted(row), response(row));
}

// The η of a likelihood.
fn predictor(row: u32) -> Wide {
    let offset = normalised(unpack_double(given[2u * shape.rows + row]));
    return add(fitted(row), select(ZERO, offset, constants.has_offset == 1u));
}

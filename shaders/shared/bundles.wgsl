// A sparse matrix as src/backend/gpu/sparse.rs lays it out: bundles of rows of about one length, a workgroup each.

// In a row's destination, this bit marks a part of a row that was cut. A later dispatch adds up the parts.
const PART = 0x80000000u;

struct Bundle {
    entries_at: u32, // (index, value) pairs: `depth` layers, with one pair for each seat in a team
    destinations_at: u32,
    rows: u32,
    team: u32,
    depth: u32,
}

@group(0) @binding(2) var<storage, read> matrix: array<vec2u>;

// A workgroup beyond the last bundle gets no rows.
fn bundle_of(number: u32) -> Bundle {
    let at = shape.bundles_at + 2u * min(number, shape.bundles - 1u);
    let places = matrix[at];
    let sizes = matrix[at + 1u];
    return Bundle(places.x, places.y, select(0u, sizes.x, number < shape.bundles), sizes.y >> 16u, sizes.y & 0xffffu);
}

fn destination_of(bundle: Bundle, row: u32) -> u32 {
    let word = bundle.destinations_at + row;
    let pair = matrix[word / 2u];
    return select(pair.x, pair.y, word % 2u == 1u);
}

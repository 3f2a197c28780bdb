// What the kernels for many targets share. A thread works for one target, and its neighbours for the next ones; so each
// target's vectors are interleaved with the others'. src/backend/gpu/targets/layout.rs has the host's side of this.

struct Design {
    rows: u32,
    columns: u32, // with any intercept
    quads: u32,
    stride: u32, // the most targets in a block
    capacity: u32, // the most members of an active set
    pairs: u32, // products of two columns, which follow the columns
    by_rows: u32, // 0 if the targets share a Gram matrix
    is_robust: u32,
    has_intercept: u32,
    weight_exponent: u32, // biased, and above the shared weights
    sum_exponent: u32, // biased: the unit in which the columns are tied
    // Places in `data`.
    weights_at: u32,
    entries_at: u32, // Wide, by columns
    digits_at: u32, // by columns, each after its biased exponent
    singles_at: u32, // f32 on unit columns, by rows: A, or else the Gram matrix
    summary_words: u32,
    listed_capacity: u32,
    // The place, the words and the strides by row and by target of the responses, and then of any weights.
    given: array<vec4u, 2>,
    data: array<vec4u>,
}

// What is asked of one target in this round.
struct Request {
    own: u32,
    is_cold: u32,
    lambda: Wide,
    ridge: Wide,
    delta: Wide,
}

@group(0) @binding(2) var<storage, read> design: Design;
@group(0) @binding(3) var<storage, read> requests: array<Request>;
@group(0) @binding(4) var<storage, read_write> work: array<f32>;
@group(0) @binding(5) var<storage, read_write> state: array<Wide>;
// For each request, in f64.
@group(0) @binding(6) var<storage, read_write> summaries: array<vec2u>;

const THREADS = 64u;

// Each column's record, at the start of `data`.
const LASSO = 0u;
const RIDGE = 1u;
const LOW = 2u;
const HIGH = 3u;
const NORM = 4u;
const START = 5u;
// Its biased unit, and its entry of the sum in f32.
const UNITS = 6u;

// The first entries of `state`.
const SHIFT = 0u;
const MULTIPLIER = 1u;
const ENERGY = 2u;
// The biased exponents above the weights, the slopes, and the slopes of weight 1; and the number of nonzeros.
const FACTS = 3u;

var<private> slot: u32;
var<private> own: u32;

// Returns whether there is such a request. It names every buffer, so that all these kernels bind the same ones.
fn take_slot(number: u32, count: u32) -> bool {
    _ = &work;
    _ = &state;
    _ = &summaries;
    slot = min(number, count - 1u);
    own = min(requests[slot].own, design.stride - 1u);
    return number < count;
}

fn thread_number(thread: u32, group: vec3u, groups: vec3u) -> u32 {
    return (group.y * groups.x + group.x) * THREADS + thread;
}

fn record(column: u32, field: u32) -> vec4u {
    return design.data[7u * column + field];
}

fn unit_of(column: u32) -> i32 {
    return i32(record(column, UNITS).x) - i32(BIAS);
}

fn tie_of(column: u32) -> f32 {
    return bitcast<f32>(record(column, UNITS).y);
}

// The target's entry of a vector, in `state` or in `work`.
fn at(index: u32) -> u32 {
    return index * design.stride + own;
}

// After the first entries, `state` has x; its nonzeros, with their columns beside their signs; the products with the
// columns and their pairs; the residuals, which become the slopes' digits; and the digits of the weights that rows lend.
fn x_at(column: u32) -> u32 {
    return at(4u + column);
}

fn nonzero_at(place: u32) -> u32 {
    return at(4u + design.columns + place);
}

fn product_at(column: u32) -> u32 {
    return at(4u + 2u * design.columns + column);
}

fn row_at(vector: u32, row: u32) -> u32 {
    return at(4u + 3u * design.columns + design.pairs + vector * design.rows + row);
}

fn summarize(word: u32, bits: vec2u) {
    summaries[slot * design.summary_words + word] = bits;
}

fn is_less(a: Wide, b: Wide) -> bool {
    return subtract(a, b).w == 1u;
}

// The bits of an f64, with the low word first. Sizes beyond its range become infinite, or 0.
fn pack_double(a: Wide) -> vec2u {
    let exponent = min(max(a.z, BIAS - 1022u), BIAS + 1025u) - (BIAS - 1022u);
    let fraction = select(vec2u((a.x << 21u) | (a.y >> 11u), (a.x >> 11u) & 0xfffffu), vec2u(), exponent == 2047u);
    return select(fraction | vec2u(0u, (a.w << 31u) | (exponent << 20u)), vec2u(), exponent == 0u);
}

fn power_of_two(biased: u32) -> Wide {
    return Wide(ONE.xy, biased + 1u, 0u);
}

// a·2^−power in f32.
fn single_of(a: Wide, power: i32) -> f32 {
    return bitcast<f32>(pack_single(scaled(a, -power)));
}

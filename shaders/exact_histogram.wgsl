// Counts the sizes of a tile's residuals: `Histogram::add` in src/rows/histogram.rs. A thread has one row.
#include teams wide totals constants row_state

struct Shape {
    rows: u32,
    bins_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(5) var<storage, read_write> totals: array<atomic<u32>>;

const BINS_PER_SIDE = 640u;
// `Bin` in src/backend/gpu/exact/totals.rs.
const BIN_WORDS = 10u;
// The least distance from the pivot that has a bin of its own, and the largest.
const NEAREST = Wide(0x80000000u, 0u, BIAS - 39u, 0u);
const FURTHEST = Wide(0xffffffffu, 0xffffffffu, BIAS + 40u, 0u);
// A size counts in the squares as at most 2 to this power times the pivot.
const REACH_POWER = 6;

// For a number below 2 to the biased exponent, in units of 2⁻⁶⁴ of that.
fn fixed(a: Wide, exponent: u32) -> vec4u {
    return vec4u(shift_right(a.xy, exponent - a.z).yx, 0u, 0u);
}

fn count(size: Wide, weight: Wide) {
    let is_below = is_smaller(size, constants.pivot);
    let relative = multiply(subtract(size, constants.pivot), reciprocal(select(constants.pivot, size, is_below)));
    var distance = select(size_of(relative), NEAREST, is_smaller(relative, NEAREST));
    distance = select(distance, FURTHEST, is_smaller(FURTHEST, distance) | is_zero(size));
    let steps = 8u * (distance.z - NEAREST.z) + ((distance.x >> 28u) & 7u);
    let at = shape.bins_at + BIN_WORDS * select(BINS_PER_SIDE + steps, BINS_PER_SIDE - 1u - steps, is_below);

    let reach = scaled(constants.pivot, REACH_POWER);
    let counted = select(size, reach, is_smaller(reach, size));
    let square_exponent = constants.weight_exponent + 2u * reach.z - 2u * BIAS;
    accumulate(at, fixed(weight, constants.weight_exponent));
    accumulate(at + 4u, fixed(multiply(weight, multiply(counted, counted)), square_exponent));
    // The bits of the distance that follow those of its bin.
    let within = shift_left(distance.xy, 4u).x;
    atomicMax(&totals[at + 8u], within);
    atomicMax(&totals[at + 9u], ~within);
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let row = group_number(group, groups) * GROUP + thread;
    if row < shape.rows {
        let weight = weight_of(row);
        if !is_zero(weight) {
            count(size_of(residual(row)), weight);
        }
    }
}

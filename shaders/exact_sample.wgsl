// Draws one row for a Gram matrix from each run of `stride`, in proportion to the weights that the rows lend.
//
// A thread has one run. It writes the square root of a weight, good to 2⁻⁵⁶, with the row's place in the run for its sign.
// With the run's whole weight the sample stands for all the rows. With the row's own it is nowhere above them.
#include teams wide

struct Shape {
    rows: u32,
    stride: u32,
    weights_at: u32,
    drawn_at: u32,
    stands_for_all: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read_write> state: array<Wide>;

const THREE = Wide(0xc0000000u, 0u, BIAS + 2u, 0u);

// From 0 to 1: `scramble` in src/backend/family.rs.
fn random_share(row: u32) -> Wide {
    var bits = (row ^ (row >> 16u)) * 0x7feb352du;
    bits = (bits ^ (bits >> 15u)) * 0x846ca68bu;
    return normalised(Wide(bits ^ (bits >> 16u), 0u, BIAS, 0u));
}

fn square_root(a: Wide) -> Wide {
    // What this power of 4 leaves is from 1/4 to 1, where Newton's steps for the inverse root converge from 5/4.
    let power = i32((a.z + 1u) / 2u) - i32(BIAS / 2u);
    let reduced = scaled(a, -2 * power);
    var inverse = Wide(0xa0000000u, 0u, BIAS + 1u, 0u);
    #loop turn 7
    {
        inverse = multiply(scaled(inverse, -1), subtract(THREE, multiply(reduced, multiply(inverse, inverse))));
    }
    return scaled(multiply(reduced, inverse), power);
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let run = group_number(group, groups) * GROUP + thread;
    if run <= (shape.rows - 1u) / shape.stride {
        let first = run * shape.stride;
        var total = ZERO;
        var drawn = ZERO;
        for (var row = first; row < min(first + shape.stride, shape.rows); row++) {
            let weight = state[shape.weights_at + row];
            total = add(total, weight);
            drawn = select(drawn, Wide(weight.xyz, row - first), is_smaller(multiply(random_share(row), total), weight));
        }
        let weight = select(size_of(drawn), total, shape.stands_for_all == 1u);
        state[shape.drawn_at + run] = Wide(square_root(weight).xyz, drawn.w);
    }
}

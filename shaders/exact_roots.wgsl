// Replaces a tile's weights for a Gram matrix by their square roots, good to 2⁻⁵⁶. A thread has one row.
#include teams wide

struct Shape {
    rows: u32,
    weights_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read_write> state: array<Wide>;

const THREE = Wide(0xc0000000u, 0u, BIAS + 2u, 0u);

fn square_root(a: Wide) -> Wide {
    // What this power of 4 leaves is from 1/4 to 1, where Newton's steps for the inverse root converge from 5/4.
    let power = i32((a.z + 1u) / 2u) - i32(BIAS / 2u);
    let reduced = scaled(a, -2 * power);
    var inverse = Wide(0xa0000000u, 0u, BIAS + 1u, 0u);
    #loop turn 8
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
    let row = group_number(group, groups) * GROUP + thread;
    if row < shape.rows {
        state[shape.weights_at + row] = square_root(state[shape.weights_at + row]);
    }
}

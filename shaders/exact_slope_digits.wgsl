// Cuts a tile's slopes into digits, where they lie, once the largest of all tiles is known.
#include teams wide digits totals

struct Shape {
    rows: u32,
    slopes_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read_write> totals: array<atomic<u32>>;
@group(0) @binding(3) var<storage, read_write> state: array<Wide>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let row = group_number(group, groups) * GROUP + thread;
    let exponent = (atomicLoad(&totals[LARGEST_SLOPE]) >> 16u) + BIAS - 0x8000u;
    if row < shape.rows {
        state[shape.slopes_at + row] = bitcast<vec4u>(digits_of(state[shape.slopes_at + row], exponent));
    }
}

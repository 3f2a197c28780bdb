// Adds up the partial sums of frame_transposed.wgsl, less the ridge's gradient. A workgroup has one column.
#include teams

struct Shape {
    len: u32,
    slabs: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> partials: array<f32>;
@group(0) @binding(3) var<storage, read> columns: array<vec2f>;
@group(0) @binding(4) var<storage, read> x: array<f32>;
@group(0) @binding(5) var<storage, read_write> descent: array<f32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let own = group_number(group, groups);
    let column = min(own, shape.len - 1u);
    var part = 0.0;
    for (var slab = thread; slab < shape.slabs; slab += GROUP) {
        part += partials[slab * shape.len + column];
    }
    let total = sum_over_group(thread, vec4f(part)).x;
    if thread == 0u && own == column {
        descent[column] = total - columns[column].y * x[column];
    }
}

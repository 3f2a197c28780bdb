// Copies some rows of a matrix, each times its factor, to where gram.wgsl reads them. A thread has one vec4, so its
// neighbours read along the same row.
#include teams

struct Shape {
    rows: u32,
    width: u32, // in vec4s
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> matrix: array<vec4f>;
@group(0) @binding(3) var<storage, read> picks: array<vec2u>; // a row, and the bits of its factor
@group(0) @binding(4) var<storage, read_write> picked: array<vec4f>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let index = group_number(group, groups) * GROUP + thread;
    if index < shape.rows * shape.width {
        let pick = picks[index / shape.width];
        picked[index] = bitcast<f32>(pick.y) * matrix[pick.x * shape.width + index % shape.width];
    }
}

// x += M·descent, for an M that lies by columns. A thread has one entry.
#include teams

struct Shape {
    len: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> metric: array<f32>;
@group(0) @binding(3) var<storage, read> descent: array<f32>;
@group(0) @binding(4) var<storage, read_write> x: array<f32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let own = group_number(group, groups) * GROUP + thread;
    if own < shape.len {
        var change = 0.0;
        for (var column = 0u; column < shape.len; column++) {
            change += metric[column * shape.len + own] * descent[column];
        }
        x[own] += change;
    }
}

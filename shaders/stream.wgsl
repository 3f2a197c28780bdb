// Reads a buffer once and does nothing else of note: the bandwidth that the other kernels are measured against.
//
// Threads stride over the buffer, and each workgroup writes one sum so that the loads cannot be dropped.
#include teams

struct Shape {
    count: u32, // in vec4s
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> matrix: array<vec4f>;
@group(0) @binding(3) var<storage, read_write> result: array<vec4f>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    var sum = vec4f();
    for (var index = group.x * GROUP + thread; index < shape.count; index += groups.x * GROUP) {
        sum += matrix[index];
    }
    let total = sum_over_group(thread, sum);
    if thread == 0u {
        result[group.x] = total;
    }
}

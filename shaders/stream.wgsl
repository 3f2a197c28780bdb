// Reads a buffer once and does nothing else of note: the bandwidth that the other kernels are measured against.
//
// Threads stride over the buffer with four loads in flight, and each workgroup writes one sum so that the
// loads cannot be dropped.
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
    for (var first = 4u * group.x * GROUP + thread; first < shape.count; first += 4u * groups.x * GROUP) {
        let at = min(first + GROUP * vec4u(0u, 1u, 2u, 3u), vec4u(shape.count - 1u));
        sum += (matrix[at.x] + matrix[at.y]) + (matrix[at.z] + matrix[at.w]);
    }
    let total = sum_over_group(thread, sum);
    if thread == 0u {
        result[group.x] = total;
    }
}

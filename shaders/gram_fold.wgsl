// Adds up the slabs of gram.wgsl in groups, so that less is read back: each of the first `kept` vec4s takes all those
// that lie a multiple of `kept` behind it. A thread has one vec4.
#include teams

struct Shape {
    kept: u32,
    count: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read_write> result: array<vec4f>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let own = group_number(group, groups) * GROUP + thread;
    if own < shape.kept {
        var sum = vec4f();
        for (var index = own; index < shape.count; index += shape.kept) {
            sum += result[index];
        }
        result[own] = sum;
    }
}

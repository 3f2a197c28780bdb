// Partial sums of uᵀv, or of uᵀ·diag(v)·u, for conjugate gradients.
//
// Threads stride over the vector, and each workgroup writes one sum.
#include teams

struct Shape {
    width: u32, // in vec4s, over all lanes
    quadratic: u32,
    out_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read_write> dots: array<f32>;
@group(0) @binding(3) var<storage, read> u: array<vec4f>;
@group(0) @binding(4) var<storage, read> v: array<vec4f>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    var sum = vec4f();
    for (var column = group.x * GROUP + thread; column < shape.width; column += groups.x * GROUP) {
        sum += u[column] * v[column] * select(vec4f(1.0), u[column], shape.quadratic != 0u);
    }
    let total = sum_over_group(thread, sum);
    if thread == 0u {
        dots[shape.out_at + group.x] = dot(total, vec4f(1.0));
    }
}

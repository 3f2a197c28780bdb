// The next direction of conjugate gradients: p = Jacobi·r + β·p. On the first step the two slots are one, and β = 0.
//
// Threads stride over the vector.
#include teams dots

struct Shape {
    width: u32, // in vec4s, over all lanes
    parts: u32,
    size: u32, // the slot of rᵀ·Jacobi·r
    previous_size: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(3) var<storage, read> residual: array<vec4f>;
@group(0) @binding(4) var<storage, read> jacobi: array<vec4f>;
@group(0) @binding(5) var<storage, read_write> direction: array<vec4f>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let sizes = sum_slots(thread, vec3u(shape.size, shape.previous_size, 0u), shape.parts);
    for (var column = group.x * GROUP + thread; column < shape.width; column += groups.x * GROUP) {
        var next = jacobi[column] * residual[column];
        if shape.size != shape.previous_size && sizes.y > 0.0 {
            next += sizes.x / sizes.y * direction[column];
        }
        direction[column] = next;
    }
}

// A step of conjugate gradients: x += α·p and r += α·q, where q = −Mp.
//
// Once the residual is within the tolerance the remaining steps do nothing, so the host never has to look.
// Threads stride over the vector.
#include controls teams dots status

struct Shape {
    width: u32, // in vec4s, over all lanes
    parts: u32,
    size: u32,      // the slot of rᵀ·Jacobi·r; slot 0 has its first value
    curvature: u32, // the slot of pᵀq
    counts: u32,    // whether this dispatch counts the step
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(3) var<storage, read> direction: array<vec4f>;
@group(0) @binding(4) var<storage, read> response: array<vec4f>;
@group(0) @binding(5) var<storage, read_write> residual: array<vec4f>;
@group(0) @binding(6) var<storage, read_write> x: array<vec4f>;
@group(0) @binding(7) var<storage, read_write> status: Status;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let sums = sum_slots(thread, vec3u(0u, shape.size, shape.curvature), shape.parts);
    if sums.y > controls.cg_tolerance * controls.cg_tolerance * sums.x && sums.z < 0.0 {
        let alpha = -sums.y / sums.z;
        for (var column = group.x * GROUP + thread; column < shape.width; column += groups.x * GROUP) {
            x[column] += alpha * direction[column];
            residual[column] += alpha * response[column];
        }
        if group.x == 0u && thread == 0u {
            status.cg_steps += shape.counts;
        }
    }
}

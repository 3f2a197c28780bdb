// S = KX for a dense K and many lanes, with the prox and the dual update: S stays in registers, and only each row's
// weight in the gradient is written.
//
// Workgroups stride over the rectangles of shared/inner.wgsl, with strips of 32·VECS lanes.
#include controls teams prox quads inner

struct Shape {
    rows: u32,
    width: u32, // in vec4s
    quads: u32,
    rectangles: u32,
    block: u32,
    rule: u32,
    family: u32,
    residuals_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(6) var<storage, read_write> weights: array<vec4f>;
@group(0) @binding(7) var<storage, read> matrix: array<vec4f>;
@group(0) @binding(8) var<storage, read> x: array<vec4f>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    // Whatever bounds a loop around a barrier is read once, for FXC: see sweep.wgsl.
    let size = vec3u(shape.rows, shape.width, shape.quads);
    let rectangles = shape.rectangles;
    let rho = controls.rho[shape.block];
    for (var rectangle = group.x; rectangle < rectangles; rectangle += groups.x) {
        let corner = corner_of(rectangle, size.z);
        multiply(thread, corner, size);
        let quad = corner.y + thread % ACROSS;
        let own = members[min(quad, size.z - 1u)];
        for (var r = 0u; r < PATCH; r++) {
            let row = corner.x + thread / ACROSS + r * DOWN;
            if (row < size.x) & (quad < size.z) {
                weights[row * size.z + quad] = respond(row, quad, own, patch_sum(r), rho);
            }
        }
    }
    report_residuals(thread, shape.residuals_at + group.x);
}

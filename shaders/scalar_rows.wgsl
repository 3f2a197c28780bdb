// The prox and dual update of a block that is not swept: turns each product into its weight in the gradient.
//
// Threads stride over the rows and lanes.
#include controls teams prox rows

struct Shape {
    count: u32,
    block: u32,
    rule: u32,
    residuals_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(5) var<storage, read_write> products: array<f32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    for (var index = group.x * GROUP + thread; index < shape.count; index += groups.x * GROUP) {
        products[index] = respond(shape.rule, row_at(index), products[index], controls.rho[shape.block]);
    }
    report_residuals(thread, shape.residuals_at + group.x);
}

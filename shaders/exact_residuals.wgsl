// Writes a tile's residuals b − Ax − c in f32, each times the pivot. A row of weight 0 gets 0. A thread has one row.
#include teams wide constants row_state

struct Shape {
    rows: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(5) var<storage, read_write> residuals: array<u32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let row = group_number(group, groups) * GROUP + thread;
    if row < shape.rows {
        let own = multiply(negated(residual(row)), constants.pivot);
        residuals[row] = select(pack_single(own), 0u, is_zero(weight_of(row)));
    }
}

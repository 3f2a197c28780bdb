// For a constraint on a block's norm: each workgroup's sum of the squares of the prox's arguments. Threads stride over the rows.
#include controls
#include teams

struct Shape {
    moved_at: u32,
    rows: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> moved: array<f32>;
@group(0) @binding(3) var<storage, read> t: array<f32>;
@group(0) @binding(4) var<storage, read> y: array<f32>;
@group(0) @binding(5) var<storage, read_write> squares: array<f32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    var sum = 0.0;
    for (var row = group.x * GROUP + thread; row < shape.rows; row += groups.x * GROUP) {
        let ahead = y[row] + controls.rho.x * (t[row] - 2.0 * moved[shape.moved_at + row]);
        sum += ahead * ahead;
    }
    let total = sum_over_group(thread, vec4f(sum)).x;
    if thread == 0u {
        squares[group.x] = total;
    }
}

// out (+)= factor·Kx for a dense K: the x-update, the Gram matrix of a squared loss, and any block that
// sweep.wgsl cannot take.
//
// A team strides along one row and sums it by a tree, with the lanes side by side in one vec4.
#include controls teams

struct Shape {
    rows: u32,
    width: u32, // in vec4s
    team: u32,
    factor: u32, // 0 for 1, 1 for −1, 2 for the gain
    add: u32,
    out_at: u32,
    out_row_stride: u32,
    out_lane_stride: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> matrix: array<vec4f>;
@group(0) @binding(3) var<storage, read> x: array<vec4f>;
@group(0) @binding(4) var<storage, read_write> result: array<f32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let place = place_of(thread, shape.team);
    let row = group_number(group, groups) * place.teams + place.team;
    let working = !place.idle && row < shape.rows;
    var sums = vec4f();
    for (var column = place.member; working && column < shape.width; column += place.size) {
        let entries = matrix[row * shape.width + column];
        #unroll lane LANES
        {
            sums[lane] += dot(entries, x[lane * shape.width + column]);
        }
    }
    let total = vec3f(1.0, -1.0, controls.gain)[shape.factor] * sum_within_team(place, shape.team, sums);
    if working && place.member == 0u {
        #unroll lane LANES
        {
            let at = shape.out_at + row * shape.out_row_stride + lane * shape.out_lane_stride;
            result[at] = select(0.0, result[at], shape.add != 0u) + total[lane];
        }
    }
}

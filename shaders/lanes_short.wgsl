// As lanes_product.wgsl, for a K with too few rows to fill the device with rectangles: above all, the x-update.
//
// A workgroup takes four rows and a strip of quads. A team has a quad for each member, and the teams share out the columns.
#include controls teams

struct Shape {
    rows: u32,
    width: u32, // in vec4s
    quads: u32,
    team: u32,
    factor: u32, // 0 for 1, 1 for −1, 2 for the gain
    add: u32,
    out_at: u32, // in vec4s
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> matrix: array<vec4f>;
@group(0) @binding(3) var<storage, read> x: array<vec4f>;
@group(0) @binding(4) var<storage, read_write> result: array<vec4f>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    // Whatever bounds a loop around a barrier is read once, for FXC: see sweep.wgsl.
    let size = shape.team;
    let place = place_of(thread, size);
    let strips = (shape.quads + size - 1u) / size;
    let number = group_number(group, groups);
    let first = 4u * (number / strips);
    let quad = number % strips * size + place.member;
    let working = !place.idle && quad < shape.quads;
    let starts = min(first + vec4u(0u, 1u, 2u, 3u), vec4u(shape.rows - 1u)) * shape.width;
    var sums = mat4x4f();
    for (var column = place.team; working && column < shape.width; column += place.teams) {
        let at = (4u * column + vec4u(0u, 1u, 2u, 3u)) * shape.quads + quad;
        let factors = mat4x4f(x[at.x], x[at.y], x[at.z], x[at.w]);
        #unroll r 4
        {
            sums[r] += factors * matrix[starts[r] + column];
        }
    }
    let factor = vec3f(1.0, -1.0, controls.gain)[shape.factor];
    for (var r = 0u; r < 4u; r++) {
        let own = select(select(sums[0], sums[1], r == 1u), select(sums[2], sums[3], r == 3u), r >= 2u);
        let total = sum_across_teams(place, size, own);
        if working && place.team == 0u && first + r < shape.rows {
            let at = shape.out_at + (first + r) * shape.quads + quad;
            result[at] = select(vec4f(), result[at], shape.add != 0u) + factor * total;
        }
    }
}

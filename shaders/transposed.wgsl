// partials += Kᵀc for a dense K that sweep.wgsl cannot take.
//
// The grid is columns by slabs of rows. A team covers neighbouring columns of one row, and the teams of a
// workgroup take different rows, so a narrow matrix fills it too. Each slab has its own row of partials.
#include teams

struct Shape {
    rows: u32,
    width: u32, // in vec4s
    team: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> matrix: array<vec4f>;
@group(0) @binding(3) var<storage, read> weights: array<f32>;
@group(0) @binding(4) var<storage, read_write> partials: array<vec4f>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let place = place_of(thread, shape.team);
    let column = group.x * place.size + place.member;
    let working = !place.idle && column < shape.width;
    var sums: array<vec4f, LANES>;
    for (var row = group.y * place.teams + place.team; working && row < shape.rows; row += groups.y * place.teams) {
        let entries = matrix[row * shape.width + column];
        #unroll lane LANES
        {
            sums[lane] += weights[row * LANES + lane] * entries;
        }
    }
    #unroll lane LANES
    {
        let total = sum_across_teams(place, shape.team, sums[lane]);
        if working && place.team == 0u {
            partials[(group.y * LANES + lane) * shape.width + column] += total;
        }
    }
}

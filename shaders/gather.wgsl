// gradient = Σ partials − linear − diagonal·x. It also clears the partials, so every other kernel just adds.
//
// A team covers neighbouring columns of one row of partials, and the teams share out the rows.
#include teams

struct Shape {
    rows: u32,
    width: u32, // in vec4s, over all lanes
    team: u32,
    with_linear: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read_write> partials: array<vec4f>;
@group(0) @binding(3) var<storage, read> linear_term: array<vec4f>;
@group(0) @binding(4) var<storage, read> diagonal: array<vec4f>;
@group(0) @binding(5) var<storage, read> x: array<vec4f>;
@group(0) @binding(6) var<storage, read_write> gradient: array<vec4f>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let place = place_of(thread, shape.team);
    let column = group_number(group, groups) * place.size + place.member;
    let working = !place.idle && column < shape.width;
    var sum = vec4f();
    for (var row = place.team; working && row < shape.rows; row += place.teams) {
        sum += partials[row * shape.width + column];
        partials[row * shape.width + column] = vec4f();
    }
    let total = sum_across_teams(place, shape.team, sum);
    if working && place.team == 0u {
        gradient[column] = total - f32(shape.with_linear) * linear_term[column] - diagonal[column] * x[column];
    }
}

// As scalar_rows.wgsl, for many lanes.
//
// A team takes a row with a quad for each member, and the teams stride over the rows.
#include controls teams prox quads

struct Shape {
    rows: u32,
    quads: u32,
    block: u32,
    rule: u32,
    family: u32,
    residuals_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(6) var<storage, read_write> products: array<vec4f>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let place = place_of(thread, shape.quads);
    let own = members[place.member];
    for (var row = group.x * place.teams + place.team; !place.idle && row < shape.rows; row += groups.x * place.teams) {
        let at = row * shape.quads + place.member;
        products[at] = respond(row, place.member, own, products[at], controls.rho[shape.block]);
    }
    report_residuals(thread, shape.residuals_at + group.x);
}

// As sparse.wgsl, for many lanes.
//
// A workgroup takes a bundle. A team takes one of its rows with a quad for each member, so it loads each entry once,
// and then one unbroken run of x. No sum crosses threads.
#include teams bundles

struct Shape {
    bundles: u32,
    bundles_at: u32,
    quads: u32,
    add: u32,
    negate: u32,
    out_at: u32, // in vec4s
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(3) var<storage, read> x: array<vec4f>;
@group(0) @binding(4) var<storage, read_write> result: array<vec4f>;
@group(0) @binding(5) var<storage, read_write> parts: array<vec4f>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let bundle = bundle_of(group_number(group, groups));
    let place = place_of(thread, shape.quads);
    if place.team >= bundle.rows {
        return;
    }
    var sum = vec4f();
    for (var layer = 0u; layer < bundle.depth; layer++) {
        let entry = matrix[bundle.entries_at + layer * bundle.rows + place.team];
        sum += bitcast<f32>(entry.y) * x[entry.x * shape.quads + place.member];
    }
    let row = destination_of(bundle, place.team);
    if row >= PART {
        parts[(row - PART) * shape.quads + place.member] = sum;
    } else {
        let at = shape.out_at + row * shape.quads + place.member;
        result[at] = select(vec4f(), result[at], shape.add != 0u) + select(sum, -sum, shape.negate != 0u);
    }
}

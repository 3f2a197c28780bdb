// A sparse matrix along one axis of some planes, within a box at their origin. Whatever is outside the box is copied.
// A team of consecutive threads has one entry of the output.
#include teams

struct Shape {
    input_at: u32,
    output_at: u32,
    input_len: u32,
    output_len: u32,
    planes: u32,
    // Of the output's last two axes.
    height: u32,
    width: u32,
    box_depth: u32,
    box_height: u32,
    box_width: u32,
    axis: u32,
    team: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> input: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;
@group(0) @binding(4) var<storage, read> starts: array<u32>;
// Each is a column, and the bits of an f32.
@group(0) @binding(5) var<storage, read> entries: array<vec2u>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    // Read once, for FXC: see sweep.wgsl.
    let size = shape.team;
    let place = place_of(thread, size);
    let index = group_number(group, groups) * place.teams + place.team;
    let is_used = index < shape.planes * shape.output_len;
    let own = index % shape.output_len;
    let pixel = vec3u(own / shape.width / shape.height, own / shape.width % shape.height, own % shape.width);
    let is_inside = all(pixel < vec3u(shape.box_depth, shape.box_height, shape.box_width));
    let row = select(select(pixel.z, pixel.y, shape.axis == 1u), pixel.x, shape.axis == 0u);
    let stride = select(select(1u, shape.width, shape.axis == 1u), shape.width * shape.height, shape.axis == 0u);
    let plane_at = shape.input_at + index / shape.output_len * shape.input_len;
    var sum = 0.0;
    if is_used && is_inside {
        for (var k = starts[row] + place.member; k < starts[row + 1u]; k += size) {
            let entry = entries[k];
            sum += bitcast<f32>(entry.y) * input[plane_at + own - row * stride + entry.x * stride];
        }
    } else if is_used && place.member == 0u {
        sum = input[plane_at + own];
    }
    let total = sum_within_team(place, size, vec4f(sum)).x;
    if is_used && place.member == 0u {
        output[shape.output_at + index] = total;
    }
}

// A tile's residuals and weighted slopes in f32, for a fit in every frame. A team of consecutive threads shares each row.
#include teams

struct Shape {
    rows: u32,
    columns: u32,
    team: u32,
    first_row: u32,
    delta: u32, // the bits of an f32
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> matrix: array<f32>;
// The coefficients, and then the intercept.
@group(0) @binding(3) var<storage, read> x: array<f32>;
@group(0) @binding(4) var<storage, read> response: array<u32>;
// Each row's weight, and its weighted slope.
@group(0) @binding(5) var<storage, read_write> slopes: array<vec2f>;
@group(0) @binding(6) var<storage, read_write> residuals: array<u32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    // Read once, for FXC: see sweep.wgsl.
    let size = shape.team;
    let place = place_of(thread, size);
    let row = group_number(group, groups) * place.teams + place.team;
    let start = min(row, shape.rows - 1u) * shape.columns;
    var part = 0.0;
    for (var column = place.member; column < shape.columns; column += size) {
        part += matrix[start + column] * x[column];
    }
    let product = sum_within_team(place, size, vec4f(part)).x;
    if place.member == 0u && row < shape.rows {
        let own = shape.first_row + row;
        // A response that is not finite is missing. Only its bits can tell.
        let is_missing = (response[own] & 0x7f800000u) == 0x7f800000u;
        let residual = bitcast<f32>(select(response[own], 0u, is_missing)) - (product + x[shape.columns]);
        let delta = bitcast<f32>(shape.delta);
        slopes[own].y = select(slopes[own].x * min(max(residual, -delta), delta), 0.0, is_missing);
        residuals[own] = select(bitcast<u32>(residual), response[own], is_missing);
    }
}

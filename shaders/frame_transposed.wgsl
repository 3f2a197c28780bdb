// Partial sums of a tile's centred columns, and of a column of ones, against the slopes of frame_rows.wgsl. A thread has
// one column, and one row in every `slabs`.
#include teams

struct Shape {
    rows: u32,
    columns: u32,
    slabs: u32,
    first_row: u32,
    first_slab: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> matrix: array<f32>;
// Each column's shift, and its ridge.
@group(0) @binding(3) var<storage, read> columns: array<vec2f>;
@group(0) @binding(4) var<storage, read> slopes: array<vec2f>;
@group(0) @binding(5) var<storage, read_write> partials: array<f32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let index = group_number(group, groups) * GROUP + thread;
    let column = index % (shape.columns + 1u);
    let slab = index / (shape.columns + 1u);
    if slab < shape.slabs {
        let stored = min(column, shape.columns - 1u);
        let shift = columns[column].x;
        var sum = 0.0;
        for (var row = slab; row < shape.rows; row += shape.slabs) {
            let entry = select(1.0, matrix[row * shape.columns + stored] - shift, column == stored);
            sum += entry * slopes[shape.first_row + row].y;
        }
        partials[shape.first_slab * (shape.columns + 1u) + index] = sum;
    }
}

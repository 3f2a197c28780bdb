// Turns a chunk that arrived column by column into rows of a matrix, each padded with zeros to whole vec4s.
//
// A workgroup takes 32 rows of 8 vec4s through its memory, so that neighbours read down a column and write along a row.
#include teams

struct Shape {
    first_row: u32,
    rows: u32,
    columns: u32,
    width: u32, // in vec4s
}

const DOWN = 32u;
const ACROSS = 8u;

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> chunk: array<f32>;
@group(0) @binding(3) var<storage, read_write> matrix: array<vec4f>;

// The spare vec4 puts the rows in different banks.
var<workgroup> turning: array<array<vec4f, ACROSS + 1u>, DOWN>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let strips = (shape.width + ACROSS - 1u) / ACROSS;
    let number = group_number(group, groups);
    let corner = vec2u(number / strips * DOWN, number % strips * ACROSS);

    let columns = 4u * (corner.y + thread / DOWN) + vec4u(0u, 1u, 2u, 3u);
    let at = min(columns, vec4u(shape.columns - 1u)) * shape.rows + min(corner.x + thread % DOWN, shape.rows - 1u);
    let entries = vec4f(chunk[at.x], chunk[at.y], chunk[at.z], chunk[at.w]);
    turning[thread % DOWN][thread / DOWN] = select(vec4f(), entries, columns < vec4u(shape.columns));
    workgroupBarrier();

    let own = corner + vec2u(thread / ACROSS, thread % ACROSS);
    if own.x < shape.rows && own.y < shape.width {
        matrix[(shape.first_row + own.x) * shape.width + own.y] = turning[thread / ACROSS][thread % ACROSS];
    }
}

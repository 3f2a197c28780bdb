// result += KᵀK over a window of rows, in 64 x 64 squares of the lower triangle.
//
// The grid is squares by slabs of rows, and each pair has its own output, which the host adds in f64.
// A workgroup stages 16 rows of its two strips in workgroup memory, and each thread sums a 4 x 4 patch.

const SIDE = 16u;

struct Shape {
    first_row: u32,
    end_row: u32,
    width: u32, // in vec4s
    first_square: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> matrix: array<vec4f>;
@group(0) @binding(3) var<storage, read> squares: array<vec2u>; // the two strips of each square
@group(0) @binding(4) var<storage, read_write> result: array<vec4f>;

var<workgroup> left: array<vec4f, SIDE * SIDE>;
var<workgroup> right: array<vec4f, SIDE * SIDE>;

fn entries(row: u32, column: u32) -> vec4f {
    if row >= shape.end_row || column >= shape.width {
        return vec4f();
    }
    return matrix[row * shape.width + column];
}

@compute @workgroup_size(SIDE, SIDE)
fn main(
    @builtin(local_invocation_id) thread: vec3u,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let columns = squares[shape.first_square + group.x] * SIDE + thread.x;
    var sums: array<vec4f, 4>;
    for (var first = shape.first_row + group.y * SIDE; first < shape.end_row; first += groups.y * SIDE) {
        workgroupBarrier();
        left[thread.y * SIDE + thread.x] = entries(first + thread.y, columns.x);
        right[thread.y * SIDE + thread.x] = entries(first + thread.y, columns.y);
        workgroupBarrier();
        for (var row = 0u; row < SIDE; row++) {
            let u = left[row * SIDE + thread.y];
            let v = right[row * SIDE + thread.x];
            #unroll k 4
            {
                sums[k] += u[k] * v;
            }
        }
    }
    let square = (group.x * groups.y + group.y) * 4u * SIDE * SIDE;
    #unroll k 4
    {
        result[square + (4u * thread.y + k) * SIDE + thread.x] += sums[k];
    }
}

// result += KᵀK over a window of rows, in 64 x 64 squares of the lower triangle.
//
// The grid is squares by slabs of rows, and each pair has its own output: see gram_fold.wgsl. A square is a
// rectangle of shared/outer.wgsl with VECS = 2, so each thread sums an 8 x 8 patch.
#include outer

alias Number = f32;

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

fn left_entries(row: u32, column: u32) -> vec4f {
    return matrix[row * shape.width + min(column, shape.width - 1u)];
}

fn right_entries(row: u32, column: u32) -> vec4f {
    return left_entries(row, column);
}

// Where sums[k] goes, in a square that starts at row `top` of the result.
fn place_of(top: u32, thread: vec2u, k: u32) -> u32 {
    return ((top + patch_row(thread, k / VECS)) * VECS + k % VECS) * SIDE + thread.x;
}

@compute @workgroup_size(SIDE, SIDE)
fn main(
    @builtin(local_invocation_id) thread: vec3u,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let corner = squares[shape.first_square + group.x] * 2u * SIDE;
    sum_outer_products(thread.xy, corner, shape.first_row + group.y * SIDE, shape.end_row, groups.y * SIDE);
    let top = (group.y * groups.x + group.x) * 8u * SIDE;
    // All loads come before any store, so that they do not wait for one another.
    #unroll k 16
    {
        sums[k] += result[place_of(top, thread.xy, k)];
    }
    #unroll k 16
    {
        result[place_of(top, thread.xy, k)] = sums[k];
    }
}

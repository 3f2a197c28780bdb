// Adds the Gram matrix of some staged rows, exactly, in the squares of gram.wgsl.
//
// An entry has three digits, none above 2¹⁰. A workgroup takes one square, one of the nine pairs of digits, and a slab
// of so few rows that its sums fit an i32.
#include wide digits totals outer

alias Number = i32;

struct Shape {
    first_row: u32,
    end_row: u32,
    slab_rows: u32,
    width: u32, // in vec4s
    first_square: u32,
    squares: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(3) var<storage, read> staged: array<vec4i>;
@group(0) @binding(4) var<storage, read> squares: array<vec2u>; // the two strips of each square

const DIGIT_BITS = 10u;

// Of the left digit and the right one.
var<private> powers: vec2u;
// The patch is written out in a loop, which cannot index registers.
var<workgroup> handed: array<vec4i, 4u * SIDE * SIDE>;

// The highest keeps the sign.
fn digit(row: u32, column: u32, power: u32) -> vec4i {
    let entries = staged[row * shape.width + min(column, shape.width - 1u)];
    return (entries >> vec4u(power)) & vec4i(select(1023, -1, power == 2u * DIGIT_BITS));
}

fn left_entries(row: u32, column: u32) -> vec4i {
    return digit(row, column, powers.x);
}

fn right_entries(row: u32, column: u32) -> vec4i {
    return digit(row, column, powers.y);
}

@compute @workgroup_size(SIDE, SIDE)
fn main(
    @builtin(local_invocation_id) thread: vec3u,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let own = group.y * groups.x + group.x;
    powers = DIGIT_BITS * vec2u(own % 3u, own / 3u % 3u);
    let square = own / 9u % shape.squares;
    let start = shape.first_row + own / 9u / shape.squares * shape.slab_rows;
    let corner = squares[shape.first_square + square] * 2u * SIDE;
    sum_outer_products(thread.xy, corner, start, min(start + shape.slab_rows, shape.end_row), SIDE);

    let slots = 4u * (thread.y * SIDE + thread.x);
    for (var quarter = 0u; quarter < 4u; quarter++) {
        #unroll k 16
        {
            if k / 4u == quarter {
                handed[slots + k % 4u] = sums[k];
            }
        }
        for (var cell = 0u; cell < 16u; cell++) {
            let k = 4u * quarter + cell / 4u;
            let place = ((8u * SIDE * square + patch_row(thread.xy, k / VECS)) * VECS + k % VECS) * SIDE + thread.x;
            let sum = handed[slots + cell / 4u][cell % 4u];
            accumulate(16u * place + 4u * (cell % 4u), long_of(sum, powers.x + powers.y));
        }
    }
}

// Adds the Gram matrix of some staged rows, exactly, in the squares of gram.wgsl.
//
// An entry has three digits, none above 2¹⁰. A workgroup takes half of a square, which is a rectangle of
// shared/outer.wgsl; one of the nine pairs of digits; and a slab of so few rows that its sums fit an i32.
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
@group(0) @binding(2) var<storage, read_write> totals: array<atomic<u32>>;
@group(0) @binding(3) var<storage, read> staged: array<vec4i>;
@group(0) @binding(4) var<storage, read> squares: array<vec2u>; // the two strips of each square

const DIGIT_BITS = 10u;

// Of the left digit and the right one.
var<private> powers: vec2u;
// The patch is written out in a loop, which cannot index registers.
var<workgroup> handed: array<vec4i, 8u * SIDE * SIDE>;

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
    let side = own / 9u % 2u;
    let square = own / 18u % shape.squares;
    let start = shape.first_row + own / 18u / shape.squares * shape.slab_rows;
    let corner = (2u * squares[shape.first_square + square] + vec2u(0u, side)) * SIDE;
    sum_outer_products(thread.xy, corner, start, min(start + shape.slab_rows, shape.end_row), SIDE);

    let slots = 8u * (thread.y * SIDE + thread.x);
    #unroll r 8
    {
        handed[slots + r] = sums[r];
    }
    for (var cell = 0u; cell < 32u; cell++) {
        let place = (2u * (8u * SIDE * square + patch_row(thread.xy, cell / 4u)) + side) * SIDE + thread.x;
        accumulate(16u * place + 4u * (cell % 4u), long_of(handed[slots + cell / 4u][cell % 4u], powers.x + powers.y));
    }
}

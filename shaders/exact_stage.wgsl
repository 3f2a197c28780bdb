// Centres, weights and scales some rows of a tile for a Gram matrix, and gives them a column of ones. A thread has one
// entry, which comes out below 1 in size: as an f32 for gram.wgsl, or rounded to units of 2⁻³⁰ for exact_gram.wgsl.
#include teams wide digits entries

const WORDS = VECS;

struct Shape {
    columns: u32,
    width: u32, // of a staged row, with its padding
    stride: u32, // exact_sample.wgsl has drawn one row from each run of so many
    first_run: u32,
    runs: u32,
    drawn_at: u32,
    is_integer: u32,
}

struct Column {
    shift: Wide,
    // Its first is the power of 2 that scales the column.
    power: vec4i,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> columns: array<Column>;
@group(0) @binding(4) var<storage, read> state: array<Wide>;
@group(0) @binding(5) var<storage, read_write> staged: array<u32>;

fn rounded(a: Wide) -> u32 {
    let size = rounded_size(a);
    return select(size, 0u - size, a.w == 1u);
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let index = group_number(group, groups) * GROUP + thread;
    if index < shape.runs * shape.width {
        let run = shape.first_run + index / shape.width;
        let drawn = state[shape.drawn_at + run];
        let row = run * shape.stride + drawn.w;
        let j = index % shape.width;
        let column = columns[min(j, shape.columns)];

        let stored = normalised(entry(row * shape.columns + min(j, shape.columns - 1u)));
        let centred = subtract(select(ONE, stored, j < shape.columns), column.shift);
        let root = select(ZERO, size_of(drawn), j <= shape.columns);
        let own = scaled(multiply(centred, root), column.power.x);
        staged[index] = select(pack_single(own), rounded(own), shape.is_integer == 1u);
    }
}

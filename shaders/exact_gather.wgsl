// Copies some lines of a table to places that lie `out_stride` apart.
//
// Line `pick` starts at word pick·pick_stride, and its cells, of so many
// `words`, lie `cell_stride` apart. A thread has one word.
#include teams

struct Shape {
    picks: u32,
    cells: u32,
    words: u32,
    pick_stride: u32,
    cell_stride: u32,
    out_at: u32,
    out_stride: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> table: array<u32>;
@group(0) @binding(3) var<storage, read> picks: array<u32>;
@group(0) @binding(4) var<storage, read_write> lines: array<u32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let index = group_number(group, groups) * GROUP + thread;
    let cell = index / shape.words;
    if cell < shape.picks * shape.cells {
        let line = cell / shape.cells;
        let word = table[picks[line] * shape.pick_stride + cell % shape.cells * shape.cell_stride + index % shape.words];
        lines[shape.out_at + line * shape.out_stride + index % (shape.cells * shape.words)] = word;
    }
}

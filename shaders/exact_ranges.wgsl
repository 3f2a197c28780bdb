// The largest and the least entry of each column, by their first 32 bits. Threads lie as in exact_transposed.wgsl.
#include teams

struct Shape {
    rows: u32,
    columns: u32,
    slabs: u32,
    words: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> matrix: array<u32>;
// For each column, the largest key and the largest complement of one. Keys are in the order of their floats.
@group(0) @binding(3) var<storage, read_write> ranges: array<atomic<u32>>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let index = group_number(group, groups) * GROUP + thread;
    let column = index % shape.columns;
    let slab = index / shape.columns;
    if slab < shape.slabs {
        var largest = vec2u();
        for (var row = slab; row < shape.rows; row += shape.slabs) {
            let bits = matrix[shape.words * (row * shape.columns + column + 1u) - 1u];
            let key = select(bits | 0x80000000u, ~bits, bits >= 0x80000000u);
            largest = max(largest, vec2u(key, ~key));
        }
        atomicMax(&ranges[2u * column], largest.x);
        atomicMax(&ranges[2u * column + 1u], largest.y);
    }
}

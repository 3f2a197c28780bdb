// Σ w·d and Σ w·d² for each column and slab, where d is an entry less its column's origin. Threads lie as in
// exact_transposed.wgsl.
#include teams wide entries

const WORDS = VECS;

struct Shape {
    rows: u32,
    columns: u32,
    slabs: u32,
    has_weights: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
// As in shared/row_state.wgsl.
@group(0) @binding(2) var<storage, read> given: array<vec2u>;
@group(0) @binding(4) var<storage, read> origins: array<Wide>;
@group(0) @binding(5) var<storage, read_write> moments: array<Wide>;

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
        let origin = origins[column];
        var sum = ZERO;
        var squares = ZERO;
        for (var row = slab; row < shape.rows; row += shape.slabs) {
            let weight = select(ONE, normalised(unpack_double(given[shape.rows + row])), shape.has_weights == 1u);
            let deviation = subtract(normalised(entry(row * shape.columns + column)), origin);
            let weighted = multiply(weight, deviation);
            sum = add(sum, weighted);
            squares = add(squares, multiply(weighted, deviation));
        }
        moments[2u * index] = sum;
        moments[2u * index + 1u] = squares;
    }
}

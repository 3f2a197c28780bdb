// Adds a tile's share of Aᵀy, in integers. A thread has one column, and one row in every `slabs`; so its neighbours read
// the neighbouring entries, whatever the width.
#include teams wide digits totals entries

const WORDS = VECS;

struct Shape {
    rows: u32,
    columns: u32,
    slabs: u32,
    slopes_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read_write> totals: array<atomic<u32>>;
@group(0) @binding(4) var<storage, read> slopes: array<vec4i>;
@group(0) @binding(5) var<storage, read> exponents: array<u32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let index = group_number(group, groups) * GROUP + thread;
    let column = index % shape.columns;
    let slab = index / shape.columns;
    let exponent = exponents[column];
    let end = select(0u, shape.rows, slab < shape.slabs);
    var sum = Long(0u);
    for (var first = slab; first < end; first += 8u * shape.slabs) {
        var places = vec4i();
        #unroll k 8
        {
            let wanted = first + k * shape.slabs;
            let row = min(wanted, end - 1u);
            let y = select(vec4i(), slopes[shape.slopes_at + row], wanted == row);
            places += digit_products(digits_of(entry(row * shape.columns + column), exponent), y);
        }
        sum = add_places(sum, places);
    }
    accumulate(GRADIENT + 4u * column, sum);
}

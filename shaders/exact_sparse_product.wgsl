// A sparse tile's product with x, in integers. A team of consecutive threads shares each row.
#include teams wide digits entries lines constants row_products

const WORDS = VECS;

struct Shape {
    rows: u32,
    entries: u32,
    segments: u32,
    team: u32, // a power of 2
    products_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    // Read once, for FXC: see sweep.wgsl.
    let size = shape.team;
    let row = group_number(group, groups) * (GROUP / size) + thread / size;
    let end = line_start(min(row + 1u, shape.rows));
    var sum = Long(0u);
    for (var index = line_start(min(row, shape.rows)) + thread % size; index < end; index += size) {
        let column = partner(index);
        sum = add_places(sum, digit_products(digits_of(entry(index), exponents[column]), point[column]));
    }
    store_product(thread, size, row, sum);
}

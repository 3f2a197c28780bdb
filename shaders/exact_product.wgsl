// A tile's product with x, in integers. A team of consecutive threads shares each row.
#include teams wide digits entries constants row_products

const WORDS = VECS;

struct Shape {
    rows: u32,
    columns: u32,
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
    let member = thread % size;
    let row = group_number(group, groups) * (GROUP / size) + thread / size;
    let start = min(row, shape.rows - 1u) * shape.columns;
    var sum = Long(0u);
    for (var first = member; first < shape.columns; first += 8u * size) {
        var places = vec4i();
        #unroll k 8
        {
            let wanted = first + k * size;
            let column = min(wanted, shape.columns - 1u);
            let x = select(vec4i(), point[column], wanted == column);
            places += digit_products(digits_of(entry(start + column), exponents[column]), x);
        }
        sum = add_places(sum, places);
    }
    store_product(thread, size, row, sum);
}

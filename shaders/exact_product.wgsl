// A tile's product with x, in integers. A team of consecutive threads shares each row.
#include teams wide digits entries constants

const WORDS = VECS;

struct Shape {
    rows: u32,
    columns: u32,
    team: u32, // a power of 2
    products_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
// Biased, and each above its column's entries.
@group(0) @binding(2) var<storage, read> exponents: array<u32>;
@group(0) @binding(5) var<storage, read_write> state: array<Wide>;
// The digits of x, times 2 to those exponents.
@group(0) @binding(6) var<storage, read> point: array<vec4i>;

var<workgroup> parts: array<Long, GROUP>;

fn wide_of_sum(sum: Long) -> Wide {
    let sign = sum.w >> 31u;
    let size = select(sum, add_long(~sum, Long(1u, 0u, 0u, 0u)), sign == 1u);
    let high = normalised(Wide(size.wz, constants.product_exponent + 128u, sign));
    return add(high, normalised(Wide(size.yx, constants.product_exponent + 64u, sign)));
}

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
    parts[thread] = sum;
    for (var reach = size / 2u; reach > 0u; reach /= 2u) {
        workgroupBarrier();
        if member < reach {
            parts[thread] = add_long(parts[thread], parts[thread + reach]);
        }
    }
    if member == 0u && row < shape.rows {
        state[shape.products_at + row] = wide_of_sum(parts[thread]);
    }
}

// How the threads of a team add up their shares of a row's product with x.

// Biased, and each above its column's entries.
@group(0) @binding(2) var<storage, read> exponents: array<u32>;
@group(0) @binding(5) var<storage, read_write> state: array<Wide>;
// The digits of x, times 2 to those exponents.
@group(0) @binding(6) var<storage, read> point: array<vec4i>;

var<workgroup> parts: array<Long, GROUP>;

// Every thread must call it. The `size` of a team is a power of 2.
fn store_product(thread: u32, size: u32, row: u32, sum: Long) {
    let member = thread % size;
    parts[thread] = sum;
    for (var reach = size / 2u; reach > 0u; reach /= 2u) {
        workgroupBarrier();
        if member < reach {
            parts[thread] = add_long(parts[thread], parts[thread + reach]);
        }
    }
    if member == 0u && row < shape.rows {
        state[shape.products_at + row] = wide_of_long(parts[thread], constants.product_exponent);
    }
}

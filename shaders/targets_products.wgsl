// Aᵀy in integers, and the Gram matrix of some columns over the rows that lend their curvature. A thread has one column
// or one pair, for one target; so its neighbours read the same digits of A.
#include wide digits targets

struct Shape {
    count: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;

@compute @workgroup_size(THREADS)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let number = thread_number(thread, group, groups);
    let column = number / shape.count;
    if !take_slot(number % shape.count, shape.count) || column >= design.columns + design.pairs {
        return;
    }
    let is_pair = column >= design.columns;
    let start = design.digits_at + column * (design.rows + 1u);
    var sum = Long(0u);
    for (var first = 0u; first < design.rows; first += 8u) {
        var places = vec4i();
        #unroll k 8
        {
            let row = min(first + k, design.rows - 1u);
            let y = select(vec4i(), bitcast<vec4i>(state[row_at(u32(is_pair), row)]), row == first + k);
            places += digit_products(bitcast<vec4i>(design.data[start + 1u + row]), y);
        }
        sum = add_places(sum, places);
    }
    let facts = state[at(FACTS)];
    state[product_at(column)] = wide_of_long(sum, design.data[start].x + select(facts.y, facts.x, is_pair) - BIAS - 65u);
}

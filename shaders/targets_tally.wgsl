// Checks and measures each target's rows, and puts it at the start. A thread has one target.
#include wide targets targets_given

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
    if !take_slot(thread_number(thread, group, groups), shape.count) {
        return;
    }
    var total = ZERO;
    var heaviest = ZERO;
    var first = ZERO;
    var squares = ZERO;
    var is_constant = true;
    var is_valid = true;
    for (var row = 0u; row < design.rows; row++) {
        let multiple = own_weight(row);
        is_valid &= (multiple.w == 0u) & (multiple.z <= LARGEST_EXPONENT);
        heaviest = select(heaviest, multiple, is_smaller(heaviest, multiple));
        let weight = weight_of(row);
        if !is_zero(weight) {
            let b = given_entry(RESPONSES, row);
            first = select(first, b, is_zero(total));
            total = add(total, weight);
            is_valid &= b.z <= LARGEST_EXPONENT;
            is_constant &= all(b == first);
            let lowered = subtract(b, select(ZERO, first, design.has_intercept == 1u));
            squares = add(squares, multiply(weight, multiply(lowered, lowered)));
        }
    }
    let shift = select(ZERO, first, design.has_intercept == 1u);
    summarize(0u, pack_double(total));
    summarize(1u, pack_double(heaviest));
    summarize(2u, pack_double(shift));
    summarize(3u, pack_double(squares));
    summarize(4u, vec2u(u32(is_constant), u32(is_valid)));

    var nonzeros = 0u;
    for (var j = 0u; j < design.columns; j++) {
        let x = record(j, START);
        state[x_at(j)] = x;
        state[nonzero_at(nonzeros)] = x | vec4u(0u, 0u, 0u, j << 1u);
        nonzeros += u32(!is_zero(x));
    }
    state[at(SHIFT)] = shift;
    state[at(MULTIPLIER)] = ZERO;
    state[at(FACTS)] = vec4u(heaviest.z + design.weight_exponent - BIAS, 0u, 0u, nonzeros);
}

// Adds the descent's step to x, which keeps the digits of f64. A thread has one target.
#include wide targets targets_model

struct Shape {
    count: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;

fn wide_of_single(value: f32, power: i32) -> Wide {
    return scaled(normalised(unpack_single(bitcast<u32>(value))), power);
}

// An f64 within the column's bounds.
fn allowed(x: Wide, column: u32) -> Wide {
    let low = record(column, LOW);
    let high = record(column, HIGH);
    let is_in_range = (x.z > BIAS - 1000u) & (x.z < BIAS + 1000u);
    let rounded = select(ZERO, x & vec4u(~0u, ~0x7ffu, ~0u, 1u), is_in_range);
    return select(select(rounded, high, is_less(high, rounded)), low, is_less(rounded, low));
}

@compute @workgroup_size(THREADS)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    if !take_slot(thread_number(thread, group, groups), shape.count) {
        return;
    }
    let facts = state[at(FACTS)];
    let unit = i32(facts.z) - i32(BIAS);
    var missing = ONE;
    // The largest coefficient in the sum that is at no kink, and its column.
    var largest = ZERO;
    var loosest = design.columns;
    for (var j = 0u; j < design.columns; j++) {
        let step = work[of_column(STEP, j)];
        var x = state[x_at(j)];
        if step != 0.0 {
            x = allowed(add(x, wide_of_single(step, unit - unit_of(j))), j);
            x = select(x, ZERO, step == work[of_column(TO_ZERO, j)] && work[of_column(UP, j)] != work[of_column(DOWN, j)]);
            x = select(x, record(j, LOW), step == work[of_column(TO_LOW, j)]);
            x = select(x, record(j, HIGH), step == work[of_column(TO_HIGH, j)]);
            state[x_at(j)] = x;
        }
        if tie_of(j) != 0.0 {
            missing = subtract(missing, x);
            if is_smaller(largest, x) && any(x != record(j, LOW)) && any(x != record(j, HIGH)) {
                largest = x;
                loosest = j;
            }
        }
    }
    if loosest < design.columns {
        state[x_at(loosest)] = allowed(add(largest, missing), loosest);
    }
    let multiplier_unit = unit + i32(facts.x) + i32(design.sum_exponent) - 2 * i32(BIAS);
    let multiplier = add(state[at(MULTIPLIER)], wide_of_single(work[at(MULTIPLIER_STEP)], multiplier_unit));
    state[at(MULTIPLIER)] = multiplier & vec4u(~0u, ~0x7ffu, ~0u, 1u);

    var nonzeros = 0u;
    for (var j = 0u; j < design.columns; j++) {
        let x = state[x_at(j)];
        if !is_zero(x) {
            state[nonzero_at(nonzeros)] = x | vec4u(0u, 0u, 0u, j << 1u);
            nonzeros++;
        }
    }
    state[at(FACTS)] = vec4u(facts.xyz, nonzeros);
}

// The loss's sums in integers. Then the residuals give way to the digits of the slopes. A thread has one target.
#include wide digits targets targets_given targets_model

// A row lends its curvature if its residual is 2 to this power of δ inside. It is HUBER_ROOM in certificate/targets/prover.rs.
const ROOM = -6;
// Summaries end with a bit for each row that is beyond δ.
const FIRST_PAIR = 10u;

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
    let delta = requests[slot].delta;
    var loss = ZERO;
    var capped = ZERO;
    var energy = ZERO;
    var outer_weight = ZERO;
    var exponents = vec2u(1u);
    var outliers = vec2u();
    for (var row = 0u; row < design.rows; row++) {
        let t = size_of(state[row_at(0u, row)]);
        let weight = weight_of(row);
        let is_beyond = is_smaller(delta, t);
        let y = select(t, delta, is_beyond);
        let weighted = multiply(weight, y);
        let half = scaled(y, -1);
        loss = add(loss, multiply(weighted, subtract(t, half)));
        energy = add(energy, multiply(weighted, y));
        exponents = max(exponents, vec2u(weighted.z, y.z));
        if design.is_robust == 1u {
            let cap = scaled(delta, 1);
            capped = add(capped, multiply(weighted, subtract(select(t, cap, is_smaller(cap, t)), half)));
            outer_weight = add(outer_weight, select(ZERO, weight, is_beyond));
            let bit = u32(is_beyond) << (row % 32u);
            outliers |= select(vec2u(bit, 0u), vec2u(0u, bit), row % 64u >= 32u);
            if row % 64u == 63u || row + 1u == design.rows {
                summarize(FIRST_PAIR + design.pairs + row / 64u, outliers);
                outliers = vec2u();
            }
        }
    }
    exponents = select(exponents, vec2u(BIAS), exponents == vec2u(1u));
    let facts = state[at(FACTS)];
    state[at(FACTS)] = vec4u(facts.x, exponents, facts.w);
    state[at(ENERGY)] = energy;
    summarize(0u, pack_double(loss));
    summarize(1u, pack_double(select(loss, capped, design.is_robust == 1u)));
    summarize(2u, pack_double(energy));
    summarize(3u, pack_double(outer_weight));
    summarize(4u, pack_double(power_of_two(exponents.x)));

    let inside = subtract(delta, scaled(delta, ROOM));
    for (var row = 0u; row < design.rows; row++) {
        let t = state[row_at(0u, row)];
        let weight = weight_of(row);
        let y = select(t, Wide(delta.xyz, t.w), is_smaller(delta, t));
        state[row_at(0u, row)] = bitcast<vec4u>(digits_of(multiply(weight, y), exponents.x));
        if design.by_rows == 1u {
            state[row_at(1u, row)] = bitcast<vec4u>(digits_of(select(weight, ZERO, is_smaller(inside, t)), facts.x));
            work[of_row(RESIDUALS, row)] = single_of(t, i32(exponents.y) - i32(BIAS));
            work[of_row(WEIGHTS, row)] = single_of(weight, i32(facts.x) - i32(BIAS));
            work[of_row(MOVED, row)] = 0.0;
        }
    }
}

// Lists the columns that a proof needs, in integers, and poses the model for the next step. A thread has one target.
#include wide targets targets_model targets_listed

// A column is listed if its gradient is within 2 to this power of the slopes' norm of moving it.
const NEAR = -14;
// With this much more for rounding, beside its terms.
const ROUNDING = -48;
const FIRST_PAIR = 10u;

struct Shape {
    count: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;

// Returns whether the column is to be listed.
fn pose(j: u32, room: Wide, members: ptr<function, u32>) -> bool {
    let facts = state[at(FACTS)];
    let x = state[x_at(j)];
    let gradient = state[product_at(j)];
    let of_sum = select(ZERO, state[at(MULTIPLIER)], tie_of(j) != 0.0);
    let ridge = multiply(requests[slot].ridge, record(j, RIDGE));
    let radius = multiply(requests[slot].lambda, record(j, LASSO));
    let slope = add(add(gradient, of_sum), multiply(ridge, x));
    let up = add(slope, radius);
    let down = subtract(slope, radius);
    let to_low = subtract(record(j, LOW), x);
    let to_high = subtract(record(j, HIGH), x);

    let step_unit = i32(facts.z) - i32(BIAS) - unit_of(j);
    let hessian_unit = i32(facts.x) - i32(BIAS) + 2 * unit_of(j);
    work[of_column(UP, j)] = single_of(up, hessian_unit + step_unit);
    work[of_column(DOWN, j)] = single_of(down, hessian_unit + step_unit);
    work[of_column(TO_ZERO, j)] = single_of(negated(x), step_unit);
    work[of_column(TO_LOW, j)] = single_of(to_low, step_unit);
    work[of_column(TO_HIGH, j)] = single_of(to_high, step_unit);
    work[of_column(OWN_RIDGE, j)] = single_of(ridge, hessian_unit);
    work[of_column(STEP, j)] = 0.0;
    work[of_column(PULL, j)] = 0.0;
    rest(j);
    let is_at_a_kink = is_zero(to_low) | is_zero(to_high) | (is_zero(x) & !is_zero(radius));
    if !is_at_a_kink && !is_zero(record(j, NORM)) && *members < design.capacity {
        enter(*members, j, x.w == 0u);
        *members += 1u;
    }

    let rounding = scaled(add(size_of(gradient), size_of(of_sum)), ROUNDING);
    let needed = add(multiply(room, record(j, NORM)), rounding);
    let stays_left = is_zero(to_high) | is_less(needed, up);
    let stays_right = is_zero(to_low) | is_less(needed, negated(down));
    return !(is_zero(x) & is_zero(record(j, START)) & stays_left & stays_right);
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
    let square = max(state[at(ENERGY)].z, BIAS / 2u) + facts.x - design.weight_exponent;
    let room = scaled(power_of_two((square + BIAS) / 2u), NEAR);
    summarize(5u, pack_double(room));
    summarize(6u, pack_double(state[at(MULTIPLIER)]));
    summarize(9u, vec2u(u32(work[at(CYCLES)]), 0u));
    for (var pair = 0u; pair < design.pairs; pair++) {
        summarize(FIRST_PAIR + pair, pack_double(state[product_at(design.columns + pair)]));
    }

    // The columns are written over the nonzeros, which are among them. A coefficient of 0 adds nothing to a residual.
    var members = 0u;
    var count = 0u;
    for (var j = 0u; j < design.columns; j++) {
        if pose(j, room, &members) {
            state[nonzero_at(count)] = state[x_at(j)] | vec4u(0u, 0u, 0u, j << 1u);
            count++;
        }
    }
    state[at(FACTS)] = vec4u(facts.xyz, count);
    for (var scalar = 0u; scalar < SCALARS; scalar++) {
        work[at(scalar)] = 0.0;
    }
    work[at(MEMBERS)] = f32(members);
    work[at(DAMPING)] = f32(requests[slot].is_cold & design.is_robust);

    let first = atomicAdd(&listed.len, count);
    summarize(8u, vec2u(first, count));
    if first + count <= design.listed_capacity {
        for (var place = 0u; place < count; place++) {
            let j = state[nonzero_at(place)].w >> 1u;
            let word = 3u * (first + place);
            listed.words[word] = vec2u(j, 0u);
            listed.words[word + 1u] = pack_double(state[x_at(j)]);
            listed.words[word + 2u] = pack_double(state[product_at(j)]);
        }
    }
}

// The active-set descent of src/solver/method/descent/targets, in f32, for a step from x. A thread has one target, and
// takes it through so many cycles: factor, take Newton's step as far as the first kink, and let one more column enter.
// It goes on from there in the next dispatch. A tiny A is read from workgroup memory.
// wgpu does not bound these loops, so each must count up to a limit, or down to 0.
#include wide targets targets_model targets_factor targets_listed

const TINY_QUADS = 512u;
// A violation below this share of the steps so far may be rounding.
const NOISE = 2e-7;
// So may a promise below this share of theirs.
const LEAST_FALL = 1e-11;
// A step is cut by this factor, up to so many times, until the objective falls by this share of what it promises.
const CUT = 0.25;
const CUTS = 6u;
const ENOUGH = 0.2;
// The share of δ/|t| that a row beyond δ lends after a cut, and the factor by which that rises and falls.
const FIRST_DAMPING = 0.125;
const DAMPING_FACTOR = 4.0;

struct Shape {
    count: u32,
    cycles: u32,
    // Rows of the factor that a cycle may find.
    borders: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;

var<workgroup> tiny: array<vec4f, TINY_QUADS>;
var<private> delta: f32;

// Where a step ends.
struct Kink {
    share: f32,
    // The capacity, if no member reaches one.
    place: u32,
    value: f32,
}

fn quad_of_a(row: u32, quad: u32) -> vec4f {
    let index = row * design.quads + quad;
    if design.rows * design.quads <= TINY_QUADS {
        return tiny[index];
    }
    return bitcast<vec4f>(design.data[design.singles_at + index]);
}

fn entry_of_a(row: u32, column: u32) -> f32 {
    return quad_of_a(row, column / 4u)[column % 4u];
}

fn quad_of_gram(column: u32, quad: u32) -> vec4f {
    return bitcast<vec4f>(design.data[design.singles_at + column * design.quads + quad]);
}

fn residual(row: u32) -> f32 {
    return work[of_row(RESIDUALS, row)] + work[of_row(MOVED, row)];
}

// The change in a row's slope as its residual moves from t. Nothing cancels in a row that stays within δ.
fn slope_change(t: f32, change: f32) -> f32 {
    let slope = clamp(t, -delta, delta);
    return clamp((t - slope) + change, -delta - slope, delta - slope);
}

// Finds a member's row of the factor.
fn border(place: u32) {
    let column = member(place);
    if design.by_rows == 1u {
        let damping = work[at(DAMPING)];
        for (var row = 0u; row < design.rows; row++) {
            let size = abs(residual(row));
            let lent = select(damping * delta / max(size, delta), 1.0, size <= delta);
            work[of_row(CHANGES, row)] = lent * work[of_row(WEIGHTS, row)] * entry_of_a(row, column);
        }
    }
    for (var i = 0u; i <= place; i++) {
        let other = member(i);
        var entry = select(0.0, work[of_column(OWN_RIDGE, column)], i == place);
        if design.by_rows == 1u {
            for (var row = 0u; row < design.rows; row++) {
                entry += work[of_row(CHANGES, row)] * entry_of_a(row, other);
            }
        } else {
            entry += quad_of_gram(column, other / 4u)[other % 4u];
        }
        factor_entry(place, i, entry);
    }
}

fn slope_of_member(place: u32) -> f32 {
    let j = member(place);
    let of_sum = work[at(MULTIPLIER_STEP)] * tie_of(j);
    return slope_on_side(j, work[of_member(SIDE, place)] > 0.0) + work[of_column(PULL, j)] + of_sum;
}

// Finds Newton's step, which is to be subtracted. Under a sum, the multiplier moves until the step adds up to 0.
fn find_step(count: u32) {
    var last = count;
    for (var i = 0u; i < count; i++) {
        work[of_member(NEWTON, i)] = slope_of_member(i);
        work[of_member(TIES, i)] = tie_of(member(i));
        last = select(last, i, tie_of(member(i)) != 0.0);
    }
    for (var vector = NEWTON; vector <= select(NEWTON, TIES, last < count); vector++) {
        solve(vector, count);
    }
    if last < count {
        var sums = vec2f();
        for (var i = 0u; i < count; i++) {
            sums += tie_of(member(i)) * vec2f(work[of_member(NEWTON, i)], work[of_member(TIES, i)]);
        }
        let change = -sums.x / sums.y;
        work[at(MULTIPLIER_STEP)] += change;
        var of_others = 0.0;
        for (var i = 0u; i < count; i++) {
            work[of_member(NEWTON, i)] += change * work[of_member(TIES, i)];
            of_others += select(0.0, tie_of(member(i)) * work[of_member(NEWTON, i)], i != last);
        }
        work[of_member(NEWTON, last)] = -of_others / tie_of(member(last));
    }
}

// The steps between which a member's penalty is smooth.
fn piece_of(place: u32) -> vec2f {
    let j = member(place);
    let bounds = vec2f(work[of_column(TO_LOW, j)], work[of_column(TO_HIGH, j)]);
    let to_zero = work[of_column(TO_ZERO, j)];
    let is_positive = work[of_member(SIDE, place)] > 0.0;
    let side = select(vec2f(bounds.x, min(bounds.y, to_zero)), vec2f(max(bounds.x, to_zero), bounds.y), is_positive);
    return select(bounds, side, work[of_column(UP, j)] != work[of_column(DOWN, j)]);
}

fn first_kink(count: u32) -> Kink {
    var first = Kink(1.0, design.capacity, 0.0);
    for (var i = 0u; i < count; i++) {
        let step = work[of_member(NEWTON, i)];
        let start = work[of_column(STEP, member(i))];
        let piece = piece_of(i);
        if start - step < piece.x || start - step > piece.y {
            let value = select(piece.y, piece.x, step > 0.0);
            let share = clamp((start - value) / step, 0.0, 1.0);
            if share <= first.share {
                first = Kink(share, i, value);
            }
        }
    }
    return first;
}

// The longest share of the step, up to `most`, at which Huber's loss is not too far above its tangent.
fn searched(most: f32, promised: f32) -> f32 {
    var share = most;
    for (var cut = 0u; cut < CUTS; cut++) {
        var above = 0.0;
        for (var row = 0u; row < design.rows; row++) {
            let t = residual(row);
            let change = share * work[of_row(CHANGES, row)];
            let rise = slope_change(t, change);
            above += work[of_row(WEIGHTS, row)] * rise * ((t - clamp(t, -delta, delta)) + change - 0.5 * rise);
        }
        if above <= (1.0 - ENOUGH) * share * promised {
            return share;
        }
        share *= CUT;
    }
    return 0.0;
}

// Moves the residuals by a share of their changes, and finds the pull anew. Returns whether any has crossed δ.
fn move_rows(share: f32) -> bool {
    var has_crossed = false;
    for (var row = 0u; row < design.rows; row++) {
        let was_inside = abs(residual(row)) <= delta;
        work[of_row(MOVED, row)] += share * work[of_row(CHANGES, row)];
        let weight = work[of_row(WEIGHTS, row)];
        has_crossed |= (weight > 0.0) & (was_inside != (abs(residual(row)) <= delta));
        work[of_row(CHANGES, row)] = weight * slope_change(work[of_row(RESIDUALS, row)], work[of_row(MOVED, row)]);
    }
    return has_crossed;
}

// After `move_rows`, or else for a share of the members' step.
fn find_pull(share: f32, count: u32) {
    for (var quad = 0u; quad < design.quads; quad++) {
        var sum = vec4f();
        if design.by_rows == 1u {
            for (var row = 0u; row < design.rows; row++) {
                sum += work[of_row(CHANGES, row)] * quad_of_a(row, quad);
            }
        } else {
            for (var i = 0u; i < count; i++) {
                sum -= share * work[of_member(NEWTON, i)] * quad_of_gram(member(i), quad);
            }
        }
        #unroll k 4
        {
            let pull = of_column(PULL, 4u * quad + k);
            work[pull] = sum[k] + select(work[pull], 0.0, design.by_rows == 1u);
        }
    }
}

// Lets the column with the largest violation enter. Returns whether there is one, and room for it.
fn admit(count: u32) -> bool {
    let multiplier = work[at(MULTIPLIER_STEP)];
    var worst = NOISE * work[at(TRAVEL)];
    var column = design.columns;
    var goes_right = false;
    for (var j = 0u; j < design.columns; j++) {
        let pull = work[of_column(PULL, j)] + multiplier * tie_of(j);
        let falls = vec2f(work[of_column(LEFTWARDS, j)] + pull, work[of_column(RIGHTWARDS, j)] - pull);
        if max(falls.x, falls.y) > worst {
            worst = max(falls.x, falls.y);
            column = j;
            goes_right = falls.y > falls.x;
        }
    }
    if column == design.columns || count == design.capacity {
        return false;
    }
    let past_zero = work[of_column(STEP, column)] - work[of_column(TO_ZERO, column)];
    enter(count, column, select(past_zero > 0.0, past_zero >= 0.0, goes_right));
    work[at(MEMBERS)] = f32(count + 1u);
    return true;
}

// With the factor of all the members. Returns whether the descent has ended.
fn take_step(count: u32) -> bool {
    find_step(count);
    var kink = first_kink(count);
    var promised = 0.0;
    for (var i = 0u; i < count; i++) {
        promised += work[of_member(NEWTON, i)] * slope_of_member(i);
    }
    let is_slight = promised <= LEAST_FALL * work[at(FALL)];
    var is_exact = true;
    var is_cut = false;
    if design.by_rows == 1u {
        for (var row = 0u; row < design.rows; row++) {
            var change = 0.0;
            for (var i = 0u; i < count; i++) {
                change -= work[of_member(NEWTON, i)] * entry_of_a(row, member(i));
            }
            work[of_row(CHANGES, row)] = change;
        }
        if design.is_robust == 1u && !is_slight {
            let share = searched(kink.share, promised);
            is_cut = share < kink.share;
            kink = Kink(share, select(kink.place, design.capacity, is_cut), kink.value);
        }
        let damping = work[at(DAMPING)];
        is_exact = !move_rows(kink.share) & !is_cut & (damping == 0.0);
        let lowered = select(0.0, damping / DAMPING_FACTOR, damping >= FIRST_DAMPING);
        work[at(DAMPING)] = select(lowered, clamp(DAMPING_FACTOR * damping, FIRST_DAMPING, 1.0), is_cut);
    }
    find_pull(kink.share, count);
    for (var i = 0u; i < count; i++) {
        let piece = piece_of(i);
        let change = kink.share * work[of_member(NEWTON, i)];
        let step = of_column(STEP, member(i));
        work[step] = select(clamp(work[step] - change, piece.x, piece.y), kink.value, i == kink.place);
        work[at(TRAVEL)] += abs(change);
    }
    work[at(FALL)] += kink.share * max(promised, 0.0);

    let had_entered = work[at(HAS_ENTERED)] == 1.0;
    work[at(HAS_ENTERED)] = 0.0;
    if kink.place < count {
        rest(member(kink.place));
        take_out(kink.place, count);
        work[at(MEMBERS)] = f32(count - 1u);
        work[at(FACTORED)] = select(0.0, f32(count - 1u), is_exact);
        // A column that leaves as it enters had only rounding to gain.
        return had_entered & (kink.place + 1u == count) & (kink.share == 0.0);
    }
    work[at(FACTORED)] = select(0.0, f32(count), is_exact);
    if is_cut {
        return false;
    }
    let is_settled = is_exact | is_slight;
    let has_entered = admit(count);
    work[at(HAS_ENTERED)] = f32(has_entered & is_settled);
    return is_settled & !has_entered;
}

@compute @workgroup_size(THREADS)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let entries = design.rows * design.quads * design.by_rows;
    for (var index = thread; index < select(0u, entries, entries <= TINY_QUADS); index += THREADS) {
        tiny[index] = bitcast<vec4f>(design.data[design.singles_at + index]);
    }
    workgroupBarrier();
    if !take_slot(thread_number(thread, group, groups), shape.count) {
        return;
    }
    delta = min(single_of(requests[slot].delta, i32(state[at(FACTS)].z) - i32(BIAS)), 1e30);
    var is_done = work[at(IS_DONE)] == 1.0;
    for (var cycle = 0u; cycle < shape.cycles && !is_done; cycle++) {
        let count = min(u32(work[at(MEMBERS)]), design.capacity);
        let factored = u32(work[at(FACTORED)]);
        let end = min(count, factored + shape.borders);
        for (var place = factored; place < end; place++) {
            border(place);
        }
        work[at(FACTORED)] = f32(end);
        if end == count {
            is_done = take_step(count);
            work[at(CYCLES)] += 1.0;
        }
    }
    work[at(IS_DONE)] = f32(is_done);
    if !is_done {
        atomicAdd(&listed.unfinished, 1u);
    }
}

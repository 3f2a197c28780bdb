// Ax − b in integers, from the nonzeros of x. A thread has one row of one target.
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
    let number = thread_number(thread, group, groups);
    let row = number / shape.count;
    if !take_slot(number % shape.count, shape.count) || row >= design.rows {
        return;
    }
    var t = ZERO;
    if !is_zero(weight_of(row)) {
        t = subtract(state[at(SHIFT)], given_entry(RESPONSES, row));
        let nonzeros = min(state[at(FACTS)].w, design.columns);
        for (var place = 0u; place < nonzeros; place++) {
            let x = state[nonzero_at(place)];
            let entry = design.data[design.entries_at + (x.w >> 1u) * design.rows + row];
            t = add(t, multiply(entry, Wide(x.xyz, x.w & 1u)));
        }
    }
    state[row_at(0u, row)] = t;
}

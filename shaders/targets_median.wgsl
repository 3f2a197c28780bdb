// The weighted median of the residuals' sizes, by bisection on their bits in f32. A thread has one target.
#include wide targets targets_model

// Weights are at most 1, and are summed as whole numbers of this many parts, so that equal ones tie exactly.
const PARTS = 1048576.0;

struct Shape {
    count: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;

fn parts_of(row: u32) -> u32 {
    return u32(PARTS * work[of_row(WEIGHTS, row)]);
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
    var total = 0u;
    for (var row = 0u; row < design.rows; row++) {
        total += parts_of(row);
    }
    // The largest sizes that have under half of the weight below them, and no more than half.
    var bits = vec2u();
    for (var bit = 0x40000000u; bit > 0u; bit >>= 1u) {
        let tried = bits | vec2u(bit);
        var below = vec2u();
        for (var row = 0u; row < design.rows; row++) {
            let size = bitcast<u32>(work[of_row(RESIDUALS, row)]) & 0x7fffffffu;
            below += select(vec2u(), vec2u(parts_of(row)), vec2u(size) < tried);
        }
        bits = select(bits, tried, vec2<bool>(2u * below.x < total, 2u * below.y <= total));
    }
    let sum = add(normalised(unpack_single(bits.x)), normalised(unpack_single(bits.y)));
    summarize(7u, pack_double(scaled(sum, i32(state[at(FACTS)].z) - i32(BIAS) - 1)));
}

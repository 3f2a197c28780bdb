// Sorts a tile's rows for a band, at one of its points: `BandRequest` in src/rows/pass.rs. A thread has one row.
//
// A row is near from the first point at which it is within reach of the kink, or has crossed it. The last point lists
// the near rows, in no order, and marks the far groups that have any.
#include teams wide totals constants row_state

struct Shape {
    rows: u32,
    first_row: u32,
    list_at: u32,
    capacity: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(5) var<storage, read_write> totals: array<atomic<u32>>;

fn group_of(row: u32) -> u32 {
    let t = residual(row);
    let is_above = 1u - t.w;
    // `Band::far_group` in src/rows/band.rs.
    let far = is_above + 2u * u32(is_smaller(constants.cap, t));
    let before = select(state[place(GROUPS, row)].x, far, constants.is_first == 1u);
    let stays_far = is_smaller(constants.reach, t) & (before % 2u == is_above);
    return select(select(NEAR, before, stays_far), UNCOUNTED, is_zero(weight_of(row)));
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let row = group_number(group, groups) * GROUP + thread;
    if row < shape.rows {
        let own = group_of(row);
        state[place(GROUPS, row)] = Wide(own);
        if constants.is_last == 1u && own == NEAR {
            let slot = atomicAdd(&totals[NEAR_ROWS], 1u);
            if slot < shape.capacity {
                atomicStore(&totals[shape.list_at + slot], shape.first_row + row);
            }
        } else if constants.is_last == 1u && own < NEAR && atomicLoad(&totals[FAR_GROUPS + own % 4u]) == 0u {
            atomicStore(&totals[FAR_GROUPS + own], 1u);
        }
    }
}

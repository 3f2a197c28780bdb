// Gives one of a band's far groups the slope 1, and all other rows 0. Their sums are then the group's, and its loss is
// the sum of its responses.
#include wide totals constants row_state row_sums

struct Shape {
    rows: u32,
    groups: u32,
    sums_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(5) var<storage, read_write> totals: array<atomic<u32>>;

fn derivatives(row: u32) -> Derivatives {
    let belongs = state[place(GROUPS, row)].x == constants.far_group;
    return Derivatives(select(ZERO, response(row), belongs), ZERO, select(ZERO, ONE, belongs), ZERO, ZERO);
}

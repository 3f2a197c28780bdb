// The rows' answer under a loss of the residual: `RowLoss::at` in src/rows/pass.rs.
#include wide totals constants row_state row_sums

struct Shape {
    rows: u32,
    groups: u32,
    sums_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(5) var<storage, read_write> totals: array<atomic<u32>>;

fn free_slope(t: Wide) -> Wide {
    return add(constants.middle, multiply(t, constants.inverse_gamma));
}

fn bound_on(free: Wide) -> Wide {
    return select(constants.high, constants.low, free.w == 1u);
}

fn within_bounds(free: Wide) -> Wide {
    return select(bound_on(free), free, is_smaller(free, bound_on(free)));
}

fn value_at(t: Wide, slope: Wide) -> Wide {
    let apart = subtract(slope, constants.middle);
    return subtract(multiply(slope, t), multiply(constants.half_gamma, multiply(apart, apart)));
}

fn derivatives(row: u32) -> Derivatives {
    let t = residual(row);
    let free = free_slope(t);
    let slope = within_bounds(free);
    let value = value_at(t, slope);
    var capped = value;
    if is_smaller(constants.cap, t) {
        let at_cap = Wide(constants.cap.xyz, t.w);
        capped = value_at(at_cap, within_bounds(free_slope(at_cap)));
    }
    let curvature = select(ZERO, constants.inverse_gamma, is_smaller(free, bound_on(free)));
    let damped = multiply(subtract(constants.high, constants.middle), rough_reciprocal(size_of(t)));
    let beyond = select(ZERO, damped, constants.weighting == DAMPED);
    return Derivatives(value, capped, slope, curvature, select(constants.inverse_gamma, beyond, is_smaller(constants.reach, t)));
}

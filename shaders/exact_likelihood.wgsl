// The rows' answer under a likelihood, from what exact_logistic.wgsl or exact_poisson.wgsl has left. As one kernel, they
// would take FXC several seconds.
#include wide totals constants row_state row_sums

struct Shape {
    rows: u32,
    groups: u32,
    sums_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(5) var<storage, read_write> totals: array<atomic<u32>>;

// `DAMPING` in src/rows/pass.rs is 2 to this power.
const DAMPING_POWER = -2;

fn derivatives(row: u32) -> Derivatives {
    let value = state[place(VALUES, row)];
    let slope = state[place(SLOPES, row)];
    let curvature = state[place(CURVATURES, row)];
    // `Smooth::damped` in src/problem/likelihood.rs.
    let least = scaled(multiply(multiply(slope, slope), rough_reciprocal(value)), DAMPING_POWER - 1);
    let is_flat = is_smaller(curvature, scaled(slope, DAMPING_POWER)) & is_smaller(curvature, least) & !is_zero(value);
    return Derivatives(value, value, slope, curvature, select(curvature, least, is_flat & (constants.weighting == DAMPED)));
}

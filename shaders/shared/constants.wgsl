// What changes from one pass to the next. `Constants` in src/backend/gpu/exact/constants.rs.

struct Constants {
    intercept: Wide,
    // A term's slope is middle + t·inverse_gamma, between low and high.
    low: Wide,
    high: Wide,
    middle: Wide,
    half_gamma: Wide,
    inverse_gamma: Wide,
    // Residuals beyond this are gross.
    cap: Wide,
    // The size of residual up to which a row has its whole curvature in a Gram matrix, or is near a kink.
    reach: Wide,
    // That at which a histogram is finest.
    pivot: Wide,
    // These two are biased: of the unit of the products' sums, and of a bound on the weights.
    product_exponent: u32,
    weight_exponent: u32,
    has_weights: u32,
    has_offset: u32,
    // Which weights a Gram matrix gets: one of the four below.
    weighting: u32,
    // Whether this is the first of a pass's points, and the last.
    is_first: u32,
    is_last: u32,
    far_group: u32,
    // The coefficients 1/k! and then 1/(2k + 1), for k below SERIES_TERMS.
    series: array<Wide, 2u * SERIES_TERMS>,
}

const SERIES_TERMS = 20u;
const NO_GRAM = 0u;
const OWN = 1u;
const DAMPED = 2u;
const SCORES = 3u;

@group(0) @binding(4) var<storage, read> constants: Constants;

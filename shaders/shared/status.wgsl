// All that the host reads between batches: `Status` in src/backend/gpu/engine.rs.

struct Status {
    residuals: array<vec4f, 4>, // for each block: the last iteration's pair, then the batch's total
    iterations: u32,            // never reset, so that work which silently did not run is noticed
    cg_steps: u32,
}

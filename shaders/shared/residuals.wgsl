// The squared residuals that a workgroup's rows add up to.

@group(0) @binding(4) var<storage, read_write> residuals: array<vec2f>; // for each block and workgroup

// This thread's share.
var<private> own_residuals: vec2f;

fn report_residuals(thread: u32, slot: u32) {
    let total = sum_over_group(thread, vec4f(own_residuals, 0.0, 0.0));
    if thread == 0u {
        residuals[slot] += total.xy;
    }
}

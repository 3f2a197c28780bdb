// What may change between batches of iterations: `ControlWords` in src/backend/gpu/link.rs.

struct Controls {
    rho: vec4f, // for each block
    relaxation: f32,
    gain: f32,
    cg_tolerance: f32,
    gradient_step: f32, // 0 or 1
}

@group(0) @binding(1) var<uniform> controls: Controls;

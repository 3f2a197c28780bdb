// The prox and dual update of one row: `Rule` in src/backend/mod.rs. A row's state is (y, d).

const CLAMP = 0u;
const SHRINK = 1u;
// Not an update: the row answers with −ρs, so that the blocks sum to −Mx for conjugate gradients.
const NORMAL = 2u;
// Keeps a row of weight 0 from dividing by its γ.
const LEAST_GAMMA = 1e-12;

struct Answer {
    state: vec2f,
    weight: f32,      // the row's weight in the gradient
    residuals: vec2f, // squared: primal, dual
}

fn relaxed(s: f32, state: vec2f) -> f32 {
    return state.y + controls.relaxation * (s - state.y);
}

// Moves a row with product s to the multiplier `next`.
fn finish(next: f32, s: f32, state: vec2f, rho: f32) -> Answer {
    let primal = (next - state.x) / rho;
    let d = relaxed(s, state) - primal;
    let residuals = vec2f(primal, d - state.y);
    return Answer(vec2f(next, d), rho * (d - s) - next, residuals * residuals);
}

// Moves a row to its slope.
fn rest(term: vec4f, s: f32, state: vec2f, rho: f32) -> Answer {
    let next = min(max((s + term.x) / max(term.y, LEAST_GAMMA), term.z), term.w);
    let residuals = vec2f((next - state.x) / rho, s - state.y);
    return Answer(vec2f(next, s), -next, residuals * residuals);
}

fn advance(rule: u32, term: vec4f, s: f32, state: vec2f, rho: f32) -> Answer {
    if controls.gradient_step != 0.0 {
        return rest(term, s, state, rho);
    }
    let w = state.x + rho * relaxed(s, state);
    var next: f32;
    if rule == SHRINK {
        let edges = (w + rho * term.xy) / (1.0 + rho * term.w);
        next = min(max(term.z, edges.x), edges.y);
    } else {
        next = min(max((w + rho * term.x) / (1.0 + rho * term.y), term.z), term.w);
    }
    return finish(next, s, state, rho);
}

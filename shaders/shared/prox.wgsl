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
fn finish(next: f32, s: f32, state: vec2f, rho: f32, linearized: bool) -> Answer {
    let primal = (next - state.x) / rho;
    let d = select(relaxed(s, state) - primal, s, linearized);
    let residuals = vec2f(primal, d - state.y);
    return Answer(vec2f(next, d), rho * (d - s) - next, residuals * residuals);
}

// The three rules are one formula with different operands, so it needs no branch. A gradient step, which is for the
// first block only, moves a row to its slope.
fn advance(rule: u32, term: vec4f, s: f32, state: vec2f, rho: f32) -> Answer {
    let linearized = (controls.gradient_step != 0.0) & (shape.block == 0u);
    let shrinks = rule == SHRINK;
    let w = state.x + rho * relaxed(s, state);
    let above = select(w + rho * term.xy, vec2f(s + term.x), linearized);
    let edges = above / select(1.0 + rho * select(term.y, term.w, shrinks), max(term.y, LEAST_GAMMA), linearized);
    let next = min(max(edges.x, term.z), select(term.w, edges.y, shrinks));
    return finish(next, s, state, rho, linearized);
}

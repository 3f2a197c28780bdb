// The vectors over a tile's rows, with each row's lanes together, taken one lane at a time.
#include residuals likelihood

@group(0) @binding(2) var<storage, read> terms: array<vec4f>;
@group(0) @binding(3) var<storage, read_write> states: array<vec2f>;

fn keep(index: u32, answer: Answer) -> f32 {
    states[index] = answer.state;
    own_residuals += answer.residuals;
    return answer.weight;
}

// The weight in the gradient of the row and lane at `index`, whose product is s.
fn respond(rule: u32, index: u32, s: f32, rho: f32) -> f32 {
    if rule == NORMAL {
        return -rho * s;
    }
    let state = states[index];
    if rule >= LIKELIHOOD {
        let w = state.x + rho * relaxed(s, state);
        return keep(index, finish(w - rho * likelihood_prox(rule, terms[index], w, state.y, rho), s, state, rho, false));
    }
    return keep(index, advance(rule, terms[index], s, state, rho));
}

// The vectors over a tile's rows, with each row's lanes together, taken one lane at a time.
#include residuals likelihood

@group(0) @binding(2) var<storage, read> terms: array<vec4f>;
@group(0) @binding(3) var<storage, read_write> states: array<vec2f>;

fn keep(index: u32, answer: Answer) -> f32 {
    states[index] = answer.state;
    own_residuals += answer.residuals;
    return answer.weight;
}

struct Row {
    index: u32, // of the row and lane
    term: vec4f,
    state: vec2f,
}

fn row_at(index: u32) -> Row {
    return Row(index, terms[index], states[index]);
}

// The weight in the gradient of a row whose product is s.
fn respond(rule: u32, row: Row, s: f32, rho: f32) -> f32 {
    if rule == NORMAL {
        return -rho * s;
    }
    let state = row.state;
    if rule >= LIKELIHOOD {
        let w = state.x + rho * relaxed(s, state);
        return keep(row.index, finish(w - rho * likelihood_prox(rule, row.term, w, state.y, rho), s, state, rho, false));
    }
    return keep(row.index, advance(rule, row.term, s, state, rho));
}

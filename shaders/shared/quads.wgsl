// The vectors over a tile's rows, taken a quad at a time: four neighbouring lanes, in one vec4.
#include residuals family

// For each row and lane; or for each row, if there is a family. They are integers so that no key is taken for a NaN.
@group(0) @binding(2) var<storage, read> terms: array<vec4u>;
@group(0) @binding(3) var<storage, read_write> states: array<vec4f>; // two lanes in each
@group(0) @binding(5) var<uniform> members: array<MemberQuad, 32>;

// The weights in the gradient of a row's quad, whose products are s.
fn respond(row: u32, quad: u32, own: MemberQuad, s: vec4f, rho: f32) -> vec4f {
    let at = row * shape.quads + quad;
    var four: mat4x4f;
    if shape.family != 0u {
        four = derived_terms(terms[row], own);
    } else {
        #unroll lane 4
        {
            four[lane] = bitcast<vec4f>(terms[4u * at + lane]);
        }
    }
    var weights: vec4f;
    #unroll pair 2
    {
        let state = states[2u * at + pair];
        let even = advance(shape.rule, four[2u * pair], s[2u * pair], state.xy, rho);
        let odd = advance(shape.rule, four[2u * pair + 1u], s[2u * pair + 1u], state.zw, rho);
        states[2u * at + pair] = vec4f(even.state, odd.state);
        own_residuals += even.residuals + odd.residuals;
        weights[2u * pair] = even.weight;
        weights[2u * pair + 1u] = odd.weight;
    }
    return weights;
}

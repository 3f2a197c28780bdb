// Row terms that lanes derive for themselves: the twin of src/backend/family.rs, for four lanes at once.

const MASK = 1u;
const DRAWN = 2u;
const SPREAD = 3.5276684;

// `MemberQuad` in src/backend/gpu/rows.rs.
struct MemberQuad {
    gamma: vec4f,
    lo: vec4f,
    hi: vec4f,
    weighting: vec4u,
    bits: vec4u, // the mask or the seed
}

fn scramble(input: vec4u) -> vec4u {
    var bits = (input ^ (input >> vec4u(16u))) * 0x7feb352du;
    bits = (bits ^ (bits >> vec4u(15u))) * 0x846ca68bu;
    return bits ^ (bits >> vec4u(16u));
}

fn drawn_weight(key: vec4u, seed: vec4u) -> vec4f {
    let u = vec4f(scramble(key ^ seed) >> vec4u(8u)) * (1.0 / 16777216.0);
    return (1.0 - SPREAD / 4.0) + SPREAD * (u * u * u);
}

// A column for each lane. The row is a `SharedRow`: the bits of its product and its scale, and its key.
fn derived_terms(row: vec4u, own: MemberQuad) -> mat4x4f {
    let key = vec4u(row.z);
    let masked = select(vec4f(1.0), vec4f(), (key & own.bits) == vec4u());
    let plain = select(vec4f(1.0), masked, own.weighting == vec4u(MASK));
    let weight = select(plain, drawn_weight(key, own.bits), own.weighting == vec4u(DRAWN));
    let reach = bitcast<f32>(row.y) * weight;
    let gamma = own.gamma / select(vec4f(1.0), weight, weight > vec4f());
    return transpose(mat4x4f(vec4f(bitcast<f32>(row.x)), gamma, own.lo * reach, own.hi * reach));
}

// The prox of a likelihood's row: `Rule::Likelihood` in src/backend/mod.rs. No value here leaves the range of f32.

// `Likelihood` in src/problem/likelihood.rs, counted from `LIKELIHOOD`.
const LIKELIHOOD = 3u;
const LOGISTIC = 3u;

// A slope is cut off at this power of e.
const LARGEST_EXPONENT = 40.0;
// Newton's steps are taken while they move η by less than the first, and end when it is less than the second.
const NEAR_ROOT = 0.5;
const AT_ROOT = 1e-3;
const ROOT_STEPS = 40u;

// `log_rate` in src/problem/likelihood.rs, for two pairs of ends at once. This is all that tells the losses apart.
fn log_rate(rule: u32, low: vec2f, high: vec2f) -> vec2f {
    let tails = (1.0 + exp(-min(abs(low), vec2f(30.0)))) * (1.0 + exp(-min(abs(high), vec2f(30.0))));
    let logistic = min(high, vec2f()) - max(low, vec2f()) - log(tails);
    return select(high, logistic, rule == LOGISTIC);
}

// 1 − e^(−u) for u ≥ 0, which keeps its digits as u vanishes.
fn saturation(u: f32) -> f32 {
    let small = min(u, 0.125);
    let series = small * (1.0 - small * (0.5 - small * (1.0 / 6.0 - small * (1.0 / 24.0 - small / 120.0))));
    return select(1.0 - exp(-min(u, 30.0)), series, u < 0.125);
}

// The z at which ρz and the row's slope add up to w, from a guess: Newton's method, with bisection far from the root.
fn likelihood_prox(rule: u32, term: vec4f, w: f32, guess: f32, rho: f32) -> f32 {
    let wanted = w - term.x;
    var ends = vec2f(min(wanted, 0.0), max(wanted, 0.0)) / rho;
    var z = min(max(guess, ends.x), ends.y);
    for (var turn = 0u; turn < ROOT_STEPS; turn++) {
        let change = term.z * z;
        let eta = term.y + change;
        let logs = term.w + log_rate(rule, vec2f(min(term.y, eta), eta), vec2f(max(term.y, eta), eta));
        let rates = exp(min(max(logs, vec2f(-2.0 * LARGEST_EXPONENT)), vec2f(LARGEST_EXPONENT)));
        let excess = rho * z + sign(z) * saturation(abs(change)) * rates.x - wanted;
        let newton = excess / (rho + term.z * rates.y);
        let distance = term.z * abs(newton);
        ends = select(vec2f(z, ends.y), vec2f(ends.x, z), excess > 0.0);
        z = select(0.5 * (ends.x + ends.y), min(max(z - newton, ends.x), ends.y), distance < NEAR_ROOT);
        if distance < AT_ROOT {
            break;
        }
    }
    return z;
}

// As scalar_rows.wgsl, for Euclidean norms over runs of rows: `Rule::Norm` in src/backend/mod.rs.
//
// A team takes one run in one lane: it sums the squares by a tree, and then rescales the rows.
#include controls teams prox rows

const PROJECT_POSITIVE = 1u;
const SHORTEN = 2u;

struct Shape {
    runs: u32,
    lanes: u32,
    team: u32,
    block: u32,
    kind: u32,
    residuals_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(5) var<storage, read_write> products: array<f32>;
@group(0) @binding(6) var<storage, read> offsets: array<u32>;

fn whole(index: u32, rho: f32) -> f32 {
    let state = states[index];
    return terms[index].y + state.x + rho * (relaxed(products[index], state) + terms[index].x);
}

fn counts(w: f32) -> bool {
    return w > 0.0 || shape.kind != PROJECT_POSITIVE;
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    // Whatever bounds a loop around a barrier is read once, for FXC: see sweep.wgsl.
    let lanes = shape.lanes;
    let tasks = shape.runs * lanes;
    let team = shape.team;
    let place = place_of(thread, team);
    let teams = GROUP / team;
    let rho = controls.rho[shape.block];
    for (var first = group.x * teams; first < tasks; first += groups.x * teams) {
        let task = first + place.team;
        var start = 0u;
        var end = 0u;
        if !place.idle && task < tasks {
            start = (offsets[task / lanes] + place.member) * lanes + task % lanes;
            end = offsets[task / lanes + 1u] * lanes;
        }
        var squares = 0.0;
        for (var index = start; index < end; index += place.size * lanes) {
            let w = whole(index, rho);
            squares += select(0.0, w * w, counts(w));
        }
        sum_within_team(place, team, vec4f(squares));
        let size = max(sqrt(tree[thread - place.member].x), 1e-18);
        for (var index = start; index < end; index += place.size * lanes) {
            let share = terms[index].z / size;
            let factor = select(min(share, 1.0), max(1.0 - rho * share, 0.0), shape.kind == SHORTEN);
            let w = whole(index, rho);
            let next = select(w, factor * w, counts(w)) - terms[index].y;
            products[index] = keep(index, finish(next, products[index], states[index], rho, false));
        }
    }
    report_residuals(thread, shape.residuals_at + group.x);
}

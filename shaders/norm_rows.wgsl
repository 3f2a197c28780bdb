// As scalar_rows.wgsl, for Euclidean norms over runs of rows: `Rule::Norm` in src/backend/mod.rs.
//
// A team takes one run in one lane: it sums the squares by a tree, and then rescales the rows. Where a run is long, a
// team takes only a part of it, in two dispatches: the first sums the part, and the second adds up the parts and rescales.
#include controls teams prox rows

// `Norm::Shorten`; any other kind projects.
const SHORTEN = 1u;

const WHOLE = 0u;
const SUM = 1u;
const APPLY = 2u;

struct Shape {
    parts: u32,
    lanes: u32,
    team: u32,
    phase: u32,
    block: u32,
    kind: u32,
    residuals_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(5) var<storage, read_write> products: array<f32>;
@group(0) @binding(6) var<storage, read> offsets: array<u32>; // `Parts` in program/norms.rs
@group(0) @binding(7) var<storage, read_write> part_squares: array<f32>; // for each part and lane

fn whole(index: u32, rho: f32) -> f32 {
    let state = states[index];
    return terms[index].y + state.x + rho * (relaxed(products[index], state) + terms[index].x);
}

// A member's share of the squares of a part's whole run.
fn sum_of_parts(part: u32, lane: u32, place: Place) -> f32 {
    let siblings = shape.parts + 1u + 2u * part;
    var squares = 0.0;
    for (var sibling = offsets[siblings] + place.member; sibling < offsets[siblings + 1u]; sibling += place.size) {
        squares += part_squares[sibling * shape.lanes + lane];
    }
    return squares;
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    // Whatever bounds a loop around a barrier is read once, for FXC: see sweep.wgsl.
    let lanes = shape.lanes;
    let tasks = shape.parts * lanes;
    let team = shape.team;
    let place = place_of(thread, team);
    let teams = GROUP / team;
    let rho = controls.rho[shape.block];
    for (var first = group.x * teams; first < tasks; first += groups.x * teams) {
        let task = first + place.team;
        var start = 0u;
        var end = 0u;
        var squares = 0.0;
        let working = !place.idle && task < tasks;
        if working {
            start = (offsets[task / lanes] + place.member) * lanes + task % lanes;
            end = offsets[task / lanes + 1u] * lanes;
            if shape.phase == APPLY {
                squares = sum_of_parts(task / lanes, task % lanes, place);
            } else {
                for (var index = start; index < end; index += place.size * lanes) {
                    let w = whole(index, rho);
                    squares += w * w;
                }
            }
        }
        let total = sum_within_team(place, team, vec4f(squares));
        if shape.phase == SUM {
            if working && place.member == 0u {
                part_squares[task] = total.x;
            }
            end = start;
        }
        let size = max(sqrt(tree[thread - place.member].x), 1e-18);
        for (var index = start; index < end; index += place.size * lanes) {
            let share = terms[index].z / size;
            let factor = select(min(share, 1.0), max(1.0 - rho * share, 0.0), shape.kind == SHORTEN);
            let w = whole(index, rho);
            let next = factor * w - terms[index].y;
            products[index] = keep(index, finish(next, products[index], states[index], rho, false));
        }
    }
    report_residuals(thread, shape.residuals_at + group.x);
}

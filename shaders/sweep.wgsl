// A dense block's whole share of an iteration, with one read of its matrix: s = Kx, the prox and the
// dual update, and the partial sums of Kᵀc.
//
// A team shares a row, VECS vec4s to a member, so neighbouring threads load neighbouring addresses. Each
// team takes four rows at a time and holds them in registers while the products are summed and the rows
// answer. Narrow matrices get many small teams and wide ones a single team, so no shape leaves threads idle.
//
// Only the statements that index `held` and `sums` are unrolled, so that those stay in registers. Whatever has a
// barrier is in a real loop: FXC's time grows steeply with the copies of it.
#include controls teams prox rows

struct Shape {
    rows: u32,
    width: u32, // in vec4s
    team: u32,
    block: u32,
    rule: u32,
    residuals_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(5) var<storage, read> matrix: array<vec4f>;
@group(0) @binding(6) var<storage, read> x: array<vec4f>;
@group(0) @binding(7) var<storage, read_write> partials: array<vec4f>;

var<workgroup> weights: array<f32, 4u * GROUP>;

// Zero beyond the matrix, where the load is clamped to an entry that a neighbour loads too. It has no branch,
// not even that of `||`: a dozen in a row take SwiftShader's compiler minutes and gigabytes.
fn entries(place: Place, row: u32, column: u32) -> vec4f {
    let nearest = matrix[min(row, shape.rows - 1u) * shape.width + min(column, shape.width - 1u)];
    return select(nearest, vec4f(), place.idle | (row >= shape.rows) | (column >= shape.width));
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    // FXC takes `shape` to vary after a loop that differs between threads has read it, and then refuses the
    // barriers (X3663). So whatever bounds a loop around a barrier is read here, once.
    let end = shape.rows;
    let size = shape.team;
    let place = place_of(thread, size);
    let teams = GROUP / size;
    let rho = controls.rho[shape.block];
    var sums: array<vec4f, LANES * VECS>;

    for (var first = 4u * teams * group.x; first < end; first += 4u * teams * groups.x) {
        let slots = place.team + teams * vec4u(0u, 1u, 2u, 3u);
        let rows = first + slots;
        var held: array<mat4x4f, VECS>;
        #unroll v VECS
        {
            let column = place.member + v * size;
            held[v] = mat4x4f(
                entries(place, rows.x, column),
                entries(place, rows.y, column),
                entries(place, rows.z, column),
                entries(place, rows.w, column),
            );
        }
        #loop lane LANES
        {
            // Loaded beside the matrix, so that no trip to memory comes between the barriers.
            var row = row_at(min(first + min(thread, 4u * teams - 1u), end - 1u) * LANES + lane);
            var products = vec4f();
            #unroll v VECS
            {
                products += x[lane * shape.width + min(place.member + v * size, shape.width - 1u)] * held[v];
            }
            sum_within_team(place, size, products);
            for (var slot = thread; slot < 4u * teams; slot += GROUP) {
                var weight = 0.0;
                if first + slot < end {
                    if slot >= GROUP {
                        row = row_at((first + slot) * LANES + lane);
                    }
                    weight = respond(shape.rule, row, tree[slot % teams * size][slot / teams], rho);
                }
                weights[slot] = weight;
            }
            workgroupBarrier();
            let at = min(slots, vec4u(4u * teams - 1u));
            let c = vec4f(weights[at.x], weights[at.y], weights[at.z], weights[at.w]);
            #unroll l LANES
            {
                if l == lane {
                    #unroll v VECS
                    {
                        sums[l * VECS + v] += held[v] * c;
                    }
                }
            }
        }
    }

    for (var k = 0u; k < LANES * VECS; k++) {
        var sum = vec4f();
        #unroll l LANES
        {
            #unroll v VECS
            {
                sum = select(sum, sums[l * VECS + v], k == l * VECS + v);
            }
        }
        let total = sum_across_teams(place, size, sum);
        let column = place.member + k % VECS * size;
        if place.team == 0u && column < shape.width {
            partials[(group.x * LANES + k / VECS) * shape.width + column] += total;
        }
    }
    report_residuals(thread, shape.residuals_at + group.x);
}

// The body of a kernel that turns a tile's products into weighted slopes, and sums a loss over its rows. The kernel
// defines `derivatives`. A thread takes up to 32 rows, so no sum goes through more than 96 additions.

struct Derivatives {
    value: Wide,
    // The same, if a gross residual were at the cap.
    capped: Wide,
    slope: Wide,
    curvature: Wide,
    // The curvature that the row lends to a Gram matrix, unless that is of the scores.
    lent: Wide,
}

const THREADS = 64u;
// `RowSums` in src/backend/gpu/exact/totals.rs.
const SUMS = 6u;

var<workgroup> sums: array<Wide, SUMS * THREADS>;
var<private> terms: array<Wide, SUMS>;

@compute @workgroup_size(THREADS)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let own = group.y * groups.x + group.x;
    for (var k = 0u; k < SUMS; k++) {
        sums[k * THREADS + thread] = ZERO;
    }
    var largest = vec3u();
    var curved = 0u;
    let end = select(0u, shape.rows, own < shape.groups);
    for (var row = own * THREADS + thread; row < end; row += shape.groups * THREADS) {
        let weight = weight_of(row);
        let found = derivatives(row);
        let slope = multiply(weight, found.slope);
        let energy = multiply(slope, found.slope);
        let lent = select(multiply(weight, found.lent), energy, constants.weighting == SCORES);
        let before = state[place(GRAM_WEIGHTS, row)];
        state[place(SLOPES, row)] = slope;
        if constants.weighting != NO_GRAM {
            state[place(GRAM_WEIGHTS, row)] = select(before, lent, (constants.is_first == 1u) | is_smaller(lent, before));
        }

        let curvature = select(found.curvature, ZERO, is_zero(weight));
        largest = max(largest, vec3u(size_key(slope), size_key(curvature), size_key(lent)));
        curved += u32(!is_zero(curvature));
        terms = array(found.value, found.capped, curvature, found.slope, energy, state[place(CHECKSUMS, row)]);
        for (var k = 0u; k < SUMS; k++) {
            let factor = select(select(weight, ONE, k == 4u), slope, k == 5u);
            sums[k * THREADS + thread] = add(sums[k * THREADS + thread], multiply(factor, terms[k]));
        }
    }
    atomicMax(&totals[LARGEST_SLOPE], largest.x);
    atomicMax(&totals[LARGEST_CURVATURE], largest.y);
    atomicMax(&totals[LARGEST_GRAM_WEIGHT], largest.z);
    atomicAdd(&totals[CURVED_ROWS], curved);

    workgroupBarrier();
    if thread < SUMS && own < shape.groups {
        var total = ZERO;
        for (var other = 0u; other < THREADS; other++) {
            total = add(total, sums[thread * THREADS + other]);
        }
        #unroll word 4
        {
            atomicStore(&totals[shape.sums_at + 4u * (own * SUMS + thread) + word], total[word]);
        }
    }
}

// A workgroup's rectangle of K·X: 128 rows by 32·VECS lanes. The kernel declares `matrix` and `x`.
//
// Sixteen columns of K and as many rows of X are staged in workgroup memory, while the next sixteen are on their way
// to registers. Each thread sums a patch of 4·VECS rows by one quad, whose rows lie DOWN apart.

const TALL = 128u;
const ACROSS = 8u * VECS;
const DOWN = GROUP / ACROSS;
const PATCH = 4u * VECS;

// Four vec4s of each row. X is staged in `tree`, which is free between sums.
var<workgroup> staged: array<vec4f, 4u * TALL>;
var<private> sums: array<vec4f, PATCH>;

// The row and the quad at which a rectangle starts. Neighbours share their rows, and so find them in the cache.
fn corner_of(rectangle: u32, quads: u32) -> vec2u {
    let strips = (quads + ACROSS - 1u) / ACROSS;
    return vec2u(rectangle / strips * TALL, rectangle % strips * ACROSS);
}

// `size` is the rows of K, its width in vec4s, and the quads. Loads are clamped, so the sums beyond it mean nothing.
fn multiply(thread: u32, corner: vec2u, size: vec3u) {
    let rows = min(corner.x + thread / 4u + vec2u(0u, TALL / 2u), vec2u(size.x - 1u)) * size.y;
    let quad = min(corner.y + thread % ACROSS, size.z - 1u);
    let down = thread / ACROSS;
    var column = min(thread % 4u, size.y - 1u);
    var upper = matrix[rows.x + column];
    var lower = matrix[rows.y + column];
    var factor = x[min(down % 16u, 4u * size.y - 1u) * size.z + quad];
    #unroll r PATCH
    {
        sums[r] = vec4f();
    }
    for (var first = 0u; first < size.y; first += 4u) {
        workgroupBarrier();
        staged[thread] = upper;
        staged[thread + GROUP] = lower;
        tree[thread] = select(vec4f(), factor, first + down / 4u < size.y);
        workgroupBarrier();
        column = min(first + 4u + thread % 4u, size.y - 1u);
        upper = matrix[rows.x + column];
        lower = matrix[rows.y + column];
        factor = x[min(4u * first + 16u + down % 16u, 4u * size.y - 1u) * size.z + quad];
        // Unrolled for the reason in outer.wgsl. Nested arrays, as there, would take FXC too long.
        #unroll k 4
        {
            let at = 4u * k * ACROSS + thread % ACROSS;
            let v = mat4x4f(tree[at], tree[at + ACROSS], tree[at + 2u * ACROSS], tree[at + 3u * ACROSS]);
            #unroll r PATCH
            {
                let u = staged[4u * (down + r * DOWN) + k];
                sums[r] = sums[r] + u.x * v[0] + u.y * v[1] + u.z * v[2] + u.w * v[3];
            }
        }
    }
}

// sums[r]. An index that is not a constant would move them all out of their registers.
fn patch_sum(r: u32) -> vec4f {
    var sum = vec4f();
    #unroll k PATCH
    {
        sum = select(sum, sums[k], k == r);
    }
    return sum;
}

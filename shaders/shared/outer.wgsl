// A workgroup's rectangle of LᵀR: 64 columns of L by 32·VECS of R, summed over a slab of their rows. The kernel
// defines `Number`, and `left_entries` and `right_entries`, which clamp the column; sums beyond either matrix mean nothing.
//
// Eight rows of both are staged in workgroup memory, while the next eight are on their way to registers. Each of the
// 8 x 8 threads sums a patch of 8 x 4·VECS, whose vec4s lie eight apart so that neighbours use neighbouring banks.

const SIDE = 8u;

// Each index is clamped by itself. So nested arrays have one clamp for all the loads, and the rest is constant.
var<workgroup> left: array<array<vec4<Number>, SIDE>, SIDE * 2u>;
var<workgroup> right: array<array<vec4<Number>, SIDE>, SIDE * VECS>;
// sums[r·VECS + v] is vec4 thread.x + v·SIDE of the rectangle's row `patch_row(thread, r)`.
var<private> sums: array<vec4<Number>, 8u * VECS>;

fn patch_row(thread: vec2u, r: u32) -> u32 {
    return 4u * (thread.y + r / 4u * SIDE) + r % 4u;
}

// `corner` is the first vec4 in a row of L and of R. The slab takes eight rows in every `step`, from `start` on.
fn sum_outer_products(thread: vec2u, corner: vec2u, start: u32, end: u32, step: u32) {
    var next_left: array<vec4<Number>, 2>;
    var next_right: array<vec4<Number>, VECS>;
    #unroll h 2
    {
        next_left[h] = left_entries(min(start + thread.y, end - 1u), corner.x + h * SIDE + thread.x);
    }
    #unroll v VECS
    {
        next_right[v] = right_entries(min(start + thread.y, end - 1u), corner.y + v * SIDE + thread.x);
    }
    for (var first = start; first < end; first += step) {
        let coming = min(first + step + thread.y, end - 1u);
        workgroupBarrier();
        #unroll h 2
        {
            left[2u * thread.y + h][thread.x] = select(vec4<Number>(), next_left[h], first + thread.y < end);
        }
        #unroll v VECS
        {
            right[VECS * thread.y + v][thread.x] = next_right[v];
        }
        workgroupBarrier();
        #unroll h 2
        {
            next_left[h] = left_entries(coming, corner.x + h * SIDE + thread.x);
        }
        #unroll v VECS
        {
            next_right[v] = right_entries(coming, corner.y + v * SIDE + thread.x);
        }
        // Were this a loop, Mesa would move the loads above to after it, where nothing hides their latency.
        #unroll row 8
        {
            let u = array(left[2u * row][thread.y], left[2u * row + 1u][thread.y]);
            #unroll v VECS
            {
                let entries = right[VECS * row + v][thread.x];
                #unroll r 8
                {
                    sums[r * VECS + v] += u[r / 4u][r % 4u] * entries;
                }
            }
        }
    }
}

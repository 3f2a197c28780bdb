// out (+)= ±Kx for a sparse K. A transposed product uses a second copy, so it needs no atomics.
//
// A workgroup takes a bundle, and a team one of its rows. Every thread has the same number of entries, and at each
// turn the workgroup loads one unbroken run of them.
#include teams bundles

struct Shape {
    bundles: u32,
    bundles_at: u32,
    add: u32,
    negate: u32,
    in_row_stride: u32,
    in_lane_stride: u32,
    out_at: u32,
    out_row_stride: u32,
    out_lane_stride: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(3) var<storage, read> x: array<f32>;
@group(0) @binding(4) var<storage, read_write> result: array<f32>;
@group(0) @binding(5) var<storage, read_write> parts: array<f32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let bundle = bundle_of(group_number(group, groups));
    let place = place_of(thread, bundle.team);
    let seats = bundle.rows * bundle.team;
    var sums = vec4f();
    for (var at = thread; thread < seats && at < bundle.depth * seats; at += seats) {
        let entry = matrix[bundle.entries_at + at];
        #unroll lane LANES
        {
            sums[lane] += bitcast<f32>(entry.y) * x[entry.x * shape.in_row_stride + lane * shape.in_lane_stride];
        }
    }
    let total = sum_within_team(place, bundle.team, sums);
    if thread < seats && place.member == 0u {
        let row = destination_of(bundle, place.team);
        if row >= PART {
            #unroll lane LANES
            {
                parts[(row - PART) * LANES + lane] = total[lane];
            }
        } else {
            let sum = select(total, -total, shape.negate != 0u);
            #unroll lane LANES
            {
                let at = shape.out_at + row * shape.out_row_stride + lane * shape.out_lane_stride;
                result[at] = select(0.0, result[at], shape.add != 0u) + sum[lane];
            }
        }
    }
}

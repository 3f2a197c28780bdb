// out (+)= ±Kx for K in compressed rows. A transposed product uses a second copy, so it needs no atomics.
//
// A team strides along one row. The host cuts long rows into short ones, and adds their sums in a further
// dispatch whose matrix has only offsets: no thread's work depends on the longest row.
#include teams

struct Shape {
    rows: u32,
    team: u32,
    offsets_at: u32,
    entries_at: u32, // (index, value) pairs; 0 where entry k is (k, 1)
    add: u32,
    negate: u32,
    in_row_stride: u32,
    in_lane_stride: u32,
    out_at: u32,
    out_row_stride: u32,
    out_lane_stride: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> matrix: array<u32>;
@group(0) @binding(3) var<storage, read> x: array<f32>;
@group(0) @binding(4) var<storage, read_write> result: array<f32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let place = place_of(thread, shape.team);
    let row = group_number(group, groups) * place.teams + place.team;
    let working = !place.idle && row < shape.rows;
    var sums = vec4f();
    if working {
        let end = matrix[shape.offsets_at + row + 1u];
        for (var k = matrix[shape.offsets_at + row] + place.member; k < end; k += place.size) {
            var index = k;
            var value = 1.0;
            if shape.entries_at != 0u {
                index = matrix[shape.entries_at + 2u * k];
                value = bitcast<f32>(matrix[shape.entries_at + 2u * k + 1u]);
            }
            #unroll lane LANES
            {
                sums[lane] += value * x[index * shape.in_row_stride + lane * shape.in_lane_stride];
            }
        }
    }
    let total = sum_within_team(place, shape.team, sums);
    if working && place.member == 0u {
        #unroll lane LANES
        {
            let at = shape.out_at + row * shape.out_row_stride + lane * shape.out_lane_stride;
            result[at] = select(0.0, result[at], shape.add != 0u) + select(1.0, -1.0, shape.negate != 0u) * total[lane];
        }
    }
}

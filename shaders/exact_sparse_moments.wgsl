// For each segment of a sparse column: Σ w·d, Σ w·d², Σ w, and the number of rows that have any weight. d is a stored entry less
// its column's origin. A thread has one segment.
#include teams wide entries lines

const WORDS = VECS;

struct Shape {
    rows: u32,
    entries: u32,
    segments: u32,
    has_weights: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
// As in shared/row_state.wgsl.
@group(0) @binding(2) var<storage, read> given: array<vec2u>;
@group(0) @binding(4) var<storage, read> origins: array<Wide>;
@group(0) @binding(5) var<storage, read_write> moments: array<Wide>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let segment = group_number(group, groups) * GROUP + thread;
    if segment < shape.segments {
        let origin = origins[segment_column(segment)];
        let end = line_start(shape.rows + segment + 1u);
        var sum = ZERO;
        var squares = ZERO;
        var total_weight = ZERO;
        var counted = 0u;
        for (var index = line_start(shape.rows + segment); index < end; index++) {
            let given_weight = normalised(unpack_double(given[shape.rows + partner(index)]));
            let weight = select(ONE, given_weight, shape.has_weights == 1u);
            let deviation = subtract(normalised(entry(index)), origin);
            let weighted = multiply(weight, deviation);
            sum = add(sum, weighted);
            squares = add(squares, multiply(weighted, deviation));
            total_weight = add(total_weight, weight);
            counted += u32(!is_zero(weight));
        }
        moments[4u * segment] = sum;
        moments[4u * segment + 1u] = squares;
        moments[4u * segment + 2u] = total_weight;
        moments[4u * segment + 3u] = normalised(Wide(counted, 0u, BIAS + 32u, 0u));
    }
}

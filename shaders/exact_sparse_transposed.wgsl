// Adds a sparse tile's share of Aᵀy, in integers. A team of consecutive threads shares each segment of a column.
#include teams wide digits totals entries lines

const WORDS = VECS;

struct Shape {
    rows: u32,
    entries: u32,
    segments: u32,
    team: u32,
    slopes_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read_write> totals: array<atomic<u32>>;
@group(0) @binding(4) var<storage, read> slopes: array<vec4i>;
@group(0) @binding(5) var<storage, read> exponents: array<u32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let own = group_number(group, groups) * GROUP + thread;
    let segment = own / shape.team;
    if segment < shape.segments {
        let column = segment_column(segment);
        let exponent = exponents[column];
        let end = line_start(shape.rows + segment + 1u);
        var sum = Long(0u);
        for (var index = line_start(shape.rows + segment) + own % shape.team; index < end; index += shape.team) {
            let y = slopes[shape.slopes_at + partner(index)];
            sum = add_places(sum, digit_products(digits_of(entry(index), exponent), y));
        }
        accumulate(GRADIENT + 4u * column, sum);
    }
}

// Copies a vector, adds it to another, takes the relaxed move from the step, or turns a sum of snapshots into their mean.
#include controls
#include teams

const COPY = 0u;
const STEP = 2u;
const MEAN = 3u;
const SNAPSHOTS = 16.0;

struct Shape {
    input_at: u32,
    output_at: u32,
    len: u32,
    how: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> input: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let index = group_number(group, groups) * GROUP + thread;
    if index < shape.len {
        var value = input[shape.input_at + index] * select(1.0, -controls.relaxation, shape.how == STEP);
        if shape.how != COPY {
            value += output[shape.output_at + index];
        }
        output[shape.output_at + index] = select(value, value / SNAPSHOTS, shape.how == MEAN);
    }
}

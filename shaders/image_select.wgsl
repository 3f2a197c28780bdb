// Gives each entry of some planes the one that a table names, or 0. A thread has one entry.
#include teams

const NONE = 0xffffffffu;

struct Shape {
    input_at: u32,
    output_at: u32,
    input_len: u32,
    output_len: u32,
    planes: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> input: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;
@group(0) @binding(4) var<storage, read> sources: array<u32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let index = group_number(group, groups) * GROUP + thread;
    if index < shape.planes * shape.output_len {
        let source = sources[index % shape.output_len];
        var value = 0.0;
        if source != NONE {
            value = input[shape.input_at + index / shape.output_len * shape.input_len + source];
        }
        output[shape.output_at + index] = value;
    }
}

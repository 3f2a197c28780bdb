// The forward differences of an image. A thread has one pixel of one plane.
#include teams neighbours

struct Shape {
    input_at: u32,
    output_at: u32,
    depth: u32,
    height: u32,
    width: u32,
    axes: u32,
    channels: u32,
    parts: u32,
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
    let pixels = shape.depth * shape.height * shape.width;
    if index < shape.channels * shape.parts * pixels {
        let plane = index / pixels;
        let pixel = index % pixels;
        let own = input[shape.input_at + index];
        for (var number = 0u; number < shape.axes; number++) {
            let axis = axis_at(pixel, number);
            let next = input[shape.input_at + index + select(0u, axis.stride, axis.has_next)];
            output[shape.output_at + difference_at(plane, pixel, number)] = next - own;
        }
    }
}

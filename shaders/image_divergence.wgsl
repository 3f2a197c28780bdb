// The adjoint of image_differences.wgsl. A thread has one pixel of one plane.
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
        var sum = 0.0;
        for (var number = 0u; number < shape.axes; number++) {
            let axis = axis_at(pixel, number);
            if axis.has_next {
                sum -= input[shape.input_at + difference_at(plane, pixel, number)];
            }
            if axis.has_previous {
                sum += input[shape.input_at + difference_at(plane, pixel - axis.stride, number)];
            }
        }
        output[shape.output_at + index] = sum;
    }
}

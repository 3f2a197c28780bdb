// The line integrals of some planes. A thread has one ray, so its neighbours read the neighbouring pixels.
#include teams rays

struct Shape {
    input_at: u32,
    output_at: u32,
    height: u32,
    width: u32,
    views: u32,
    detectors: u32,
    planes: u32,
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
    let count = shape.views * shape.detectors;
    if index < shape.planes * count {
        let ray = rays[index % count];
        let is_by_rows = ray.by_rows == 1u;
        let len = select(shape.height, shape.width, is_by_rows);
        let lines_apart = select(1u, shape.width, is_by_rows);
        let pixels_apart = select(shape.width, 1u, is_by_rows);
        let plane_at = shape.input_at + index / count * shape.height * shape.width;
        var sum = 0.0;
        for (var steps = 0u; steps < ray.count; steps++) {
            let place = crossing(ray, steps);
            let line_at = plane_at + (ray.first + steps) * lines_apart;
            if place.pixel - 1u < len {
                sum += (1.0 - place.share) * input[line_at + (place.pixel - 1u) * pixels_apart];
            }
            if place.pixel < len {
                sum += place.share * input[line_at + place.pixel * pixels_apart];
            }
        }
        output[shape.output_at + index] = ray.length * sum;
    }
}

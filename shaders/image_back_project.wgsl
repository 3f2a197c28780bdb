// The adjoint of image_project.wgsl, with the same weights. A thread has one pixel, and in each view it looks at the rays that pass
// within a pixel of that.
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
// `Beam::projections` in src/operator/beam.rs.
@group(0) @binding(5) var<storage, read> projections: array<vec4f>;

// Beyond the rounding of a place on the detector.
const SLACK = 0.02;

fn on_detector(projection: vec4f, point: vec2f) -> f32 {
    return dot(projection.xy, point) / (1.0 + dot(projection.zw, point)) + 0.5 * f32(shape.detectors - 1u);
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let index = group_number(group, groups) * GROUP + thread;
    let pixels = shape.height * shape.width;
    if index < shape.planes * pixels {
        let row = index % pixels / shape.width;
        let column = index % shape.width;
        let point = vec2f(f32(column) - 0.5 * f32(shape.width - 1u), 0.5 * f32(shape.height - 1u) - f32(row));
        let plane_at = shape.input_at + index / pixels * shape.views * shape.detectors;
        var sum = 0.0;
        for (var view = 0u; view < shape.views; view++) {
            let projection = projections[view];
            let places = vec4f(
                on_detector(projection, point + vec2f(1.0, 0.0)),
                on_detector(projection, point - vec2f(1.0, 0.0)),
                on_detector(projection, point + vec2f(0.0, 1.0)),
                on_detector(projection, point - vec2f(0.0, 1.0)),
            );
            let lowest = ceil(min(min(places.x, places.y), min(places.z, places.w)) - SLACK);
            let highest = floor(max(max(places.x, places.y), max(places.z, places.w)) + SLACK);
            let ends = vec2u(clamp(vec2f(lowest, highest + 1.0), vec2f(), vec2f(f32(shape.detectors))));
            for (var number = view * shape.detectors + ends.x; number < view * shape.detectors + ends.y; number++) {
                let ray = rays[number];
                let steps = select(column, row, ray.by_rows == 1u) - ray.first;
                let own = select(row, column, ray.by_rows == 1u);
                let place = crossing(ray, steps);
                let weight = select(select(0.0, place.share, place.pixel == own), 1.0 - place.share, place.pixel == own + 1u);
                sum += select(0.0, weight * ray.length, steps < ray.count) * input[plane_at + number];
            }
        }
        output[shape.output_at + index] = sum;
    }
}

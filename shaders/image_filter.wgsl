// Multiplies some spectra by a kernel's, or by its conjugate. A thread has one frequency of one image.
#include teams complex

struct Shape {
    pixels: u32,
    images: u32,
    is_adjoint: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> response: array<f32>;
@group(0) @binding(3) var<storage, read_write> spectra: array<f32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let index = group_number(group, groups) * GROUP + thread;
    if index < shape.images * shape.pixels {
        let frequency = index % shape.pixels;
        let at = 2u * index - frequency;
        let own = vec2f(response[frequency], response[shape.pixels + frequency]);
        let value = times(vec2f(spectra[at], spectra[at + shape.pixels]), select(own, conjugate(own), shape.is_adjoint == 1u));
        spectra[at] = value.x;
        spectra[at + shape.pixels] = value.y;
    }
}

// From the spectrum of Σ Kᵀy to that of the move, and counts the iteration. A thread has one frequency of one image.
//
// If A begins with a convolution, a second set of spectra has what enters its adjoint, and leaves with the convolution of the move.
#include controls
#include teams complex

struct Shape {
    pixels: u32,
    images: u32,
    blocks: u32,
    has_filter: u32,
    least: u32, // of the data's symbol: the bits of an f32
}

@group(0) @binding(0) var<uniform> shape: Shape;
// The data's, and then the second block's. Any other block is the identity.
@group(0) @binding(2) var<storage, read> symbols: array<f32>;
@group(0) @binding(3) var<storage, read> response: array<f32>;
@group(0) @binding(4) var<storage, read_write> spectra: array<f32>;
@group(0) @binding(5) var<storage, read_write> iterations: array<u32>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let index = group_number(group, groups) * GROUP + thread;
    if index == 0u {
        iterations[0] += 1u;
    }
    if index < shape.images * shape.pixels {
        let frequency = index % shape.pixels;
        let at = 2u * index - frequency;
        let filtered_at = at + 2u * shape.images * shape.pixels;
        var sum = vec2f(spectra[at], spectra[at + shape.pixels]);
        var own = vec2f(1.0, 0.0);
        if shape.has_filter == 1u {
            own = vec2f(response[frequency], response[shape.pixels + frequency]);
            sum += times(conjugate(own), vec2f(spectra[filtered_at], spectra[filtered_at + shape.pixels]));
        }
        var eigenvalues = vec4f(symbols[frequency] * dot(own, own) + bitcast<f32>(shape.least), 0.0, 1.0, 1.0);
        if shape.blocks > 1u {
            eigenvalues.y = symbols[shape.pixels + frequency];
        }
        let value = sum / (controls.gain * dot(controls.rho, eigenvalues));
        spectra[at] = value.x;
        spectra[at + shape.pixels] = value.y;
        if shape.has_filter == 1u {
            let filtered = times(own, value);
            spectra[filtered_at] = filtered.x;
            spectra[filtered_at + shape.pixels] = filtered.y;
        }
    }
}

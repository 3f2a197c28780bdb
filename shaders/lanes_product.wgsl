// out (+)= factor·KX for a dense K and many lanes: a large x-update or Gram matrix of a squared loss, and any block
// that lanes_answer.wgsl cannot take.
//
// A workgroup takes one rectangle of shared/inner.wgsl, with a strip of 32·VECS lanes.
#include controls teams inner

struct Shape {
    rows: u32,
    width: u32, // in vec4s
    quads: u32,
    factor: u32, // 0 for 1, 1 for −1, 2 for the gain
    add: u32,
    out_at: u32, // in vec4s
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> matrix: array<vec4f>;
@group(0) @binding(3) var<storage, read> x: array<vec4f>;
@group(0) @binding(4) var<storage, read_write> result: array<vec4f>;

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let corner = corner_of(group_number(group, groups), shape.quads);
    multiply(thread, corner, vec3u(shape.rows, shape.width, shape.quads));
    let factor = vec3f(1.0, -1.0, controls.gain)[shape.factor];
    let quad = corner.y + thread % ACROSS;
    for (var r = 0u; r < PATCH; r++) {
        let row = corner.x + thread / ACROSS + r * DOWN;
        if (row < shape.rows) & (quad < shape.quads) {
            let at = shape.out_at + row * shape.quads + quad;
            result[at] = select(vec4f(), result[at], shape.add != 0u) + factor * patch_sum(r);
        }
    }
}

// partials += KᵀC for a dense K and many lanes.
//
// The grid is rectangles of shared/outer.wgsl by slabs of rows. Each slab has its own row of partials.
#include outer

alias Number = f32;

struct Shape {
    rows: u32,
    width: u32, // in vec4s
    quads: u32,
    first_rectangle: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> matrix: array<vec4f>;
@group(0) @binding(3) var<storage, read> weights: array<vec4f>;
@group(0) @binding(4) var<storage, read_write> partials: array<vec4f>;

fn left_entries(row: u32, column: u32) -> vec4f {
    return matrix[row * shape.width + min(column, shape.width - 1u)];
}

fn right_entries(row: u32, quad: u32) -> vec4f {
    return weights[row * shape.quads + min(quad, shape.quads - 1u)];
}

@compute @workgroup_size(SIDE, SIDE)
fn main(
    @builtin(local_invocation_id) thread: vec3u,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let rectangle = shape.first_rectangle + group.x;
    let strips = (shape.quads + SIDE * VECS - 1u) / (SIDE * VECS);
    let corner = vec2u(rectangle / strips * 2u, rectangle % strips * VECS) * SIDE;
    sum_outer_products(thread.xy, corner, group.y * SIDE, shape.rows, groups.y * SIDE);
    // Four columns are within the matrix or beyond it together, which keeps the branches few.
    #unroll h 2
    {
        let column = 4u * corner.x + patch_row(thread.xy, 4u * h);
        #unroll v VECS
        {
            let quad = corner.y + v * SIDE + thread.x;
            if (column < 4u * shape.width) & (quad < shape.quads) {
                let at = (4u * group.y * shape.width + column + vec4u(0u, 1u, 2u, 3u)) * shape.quads + quad;
                let before = mat4x4f(partials[at.x], partials[at.y], partials[at.z], partials[at.w]);
                #unroll k 4
                {
                    partials[at[k]] = before[k] + sums[(4u * h + k) * VECS + v];
                }
            }
        }
    }
}

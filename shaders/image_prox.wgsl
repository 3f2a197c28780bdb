// Updates a block's t and y, as src/backend/cpu/image_prox.rs does. A thread has one group of rows, which lie `width` apart.
#include controls
#include teams

struct Shape {
    moved_at: u32,
    groups: u32,
    members: u32,
    width: u32,
    block: u32,
    has_weights: u32,
    // The sums from image_norm.wgsl, if the block is a constraint on its norm.
    partial_sums: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> moved: array<f32>;
@group(0) @binding(3) var<storage, read_write> t: array<f32>;
@group(0) @binding(4) var<storage, read_write> y: array<f32>;
@group(0) @binding(5) var<storage, read> weights: array<f32>;
@group(0) @binding(6) var<storage, read> squares: array<f32>;
// For each block: lo, hi, γ, and the radius of a constraint.
@group(0) @binding(7) var<uniform> rules: array<vec4f, 4>;

fn ahead(row: u32, rho: f32) -> f32 {
    return y[row] + rho * (t[row] - 2.0 * moved[shape.moved_at + row]);
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let index = group_number(group, groups) * GROUP + thread;
    if index < shape.groups {
        let rule = rules[shape.block];
        let rho = dot(controls.rho, select(vec4f(), vec4f(1.0), vec4u(0u, 1u, 2u, 3u) == vec4u(shape.block)));
        let first = index / shape.width * shape.members * shape.width + index % shape.width;
        var weight = 1.0;
        if shape.has_weights == 1u {
            weight = weights[first];
        }
        var factor = weight / max(weight + rho * rule.z, 1e-37);
        if shape.partial_sums > 0u {
            var total = 1e-37;
            for (var k = 0u; k < shape.partial_sums; k++) {
                total += squares[k];
            }
            factor = max(1.0 - rho * rule.w / sqrt(total), 0.0);
        } else if shape.members > 1u {
            var square = 1e-37;
            for (var member = 0u; member < shape.members; member++) {
                let own = ahead(first + member * shape.width, rho);
                square += own * own;
            }
            let size = sqrt(square);
            if factor * size > weight * rule.y {
                factor = weight * rule.y / size;
            }
        }
        for (var member = 0u; member < shape.members; member++) {
            let row = first + member * shape.width;
            let next = clamp(factor * ahead(row, rho), weight * rule.x, weight * rule.y);
            t[row] -= controls.relaxation * moved[shape.moved_at + row];
            y[row] += controls.relaxation * (next - y[row]);
        }
    }
}

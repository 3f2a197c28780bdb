// Ends an iteration: adds up and clears the workgroups' residuals, and counts it. One workgroup does it all.
#include teams status

struct Shape {
    blocks: u32,
    slots: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read_write> residuals: array<vec2f>;
@group(0) @binding(3) var<storage, read_write> status: Status;

@compute @workgroup_size(GROUP)
fn main(@builtin(local_invocation_index) thread: u32) {
    for (var block = 0u; block < shape.blocks; block++) {
        var sum = vec2f();
        for (var slot = thread; slot < shape.slots; slot += GROUP) {
            sum += residuals[block * shape.slots + slot];
            residuals[block * shape.slots + slot] = vec2f();
        }
        let total = sum_over_group(thread, vec4f(sum, sum));
        if thread == 0u {
            status.residuals[block] = total + vec4f(0.0, 0.0, status.residuals[block].zw);
        }
    }
    if thread == 0u {
        status.iterations += 1u;
    }
}

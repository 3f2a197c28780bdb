// The scalars of conjugate gradients. They never leave the device: cg_dot.wgsl leaves one partial sum
// for each of its workgroups in a numbered slot, and each reader adds them up for itself.

@group(0) @binding(2) var<storage, read> dots: array<f32>;

fn sum_slots(thread: u32, slots: vec3u, parts: u32) -> vec3f {
    var sum = vec3f();
    for (var part = thread; part < parts; part += GROUP) {
        let at = slots * parts + part;
        sum += vec3f(dots[at.x], dots[at.y], dots[at.z]);
    }
    return sum_over_group(thread, vec4f(sum, 0.0)).xyz;
}

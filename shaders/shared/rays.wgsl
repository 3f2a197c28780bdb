// `Ray` in src/operator/beam.rs. Its places have 32 bits before the point and 32 after, in two's complement.

struct Ray {
    start: vec2u,
    slope: vec2u,
    first: u32,
    count: u32,
    by_rows: u32,
    length: f32,
}

// Where a ray crosses a line: the first of its two pixels, counting from one before the line, and the share of the second.
struct Crossing {
    pixel: u32,
    share: f32,
}

@group(0) @binding(4) var<storage, read> rays: array<Ray>;

// After so many steps, which are below 2¹⁶.
fn crossing(ray: Ray, steps: u32) -> Crossing {
    let carried = ((ray.slope.y >> 16u) * steps + (((ray.slope.y & 0xffffu) * steps) >> 16u)) >> 16u;
    let fraction = ray.start.y + ray.slope.y * steps;
    let pixel = ray.start.x + ray.slope.x * steps + carried + u32(fraction < ray.start.y);
    return Crossing(pixel, f32(fraction) / 4294967296.0);
}

// A pixel's neighbours along one of the axes that have differences, which are the last of three. See src/operator/differences.rs.

struct Axis {
    stride: u32,
    has_previous: bool,
    has_next: bool,
}

fn axis_at(pixel: u32, number: u32) -> Axis {
    let axis = 3u - shape.axes + number;
    let stride = select(select(1u, shape.width, axis == 1u), shape.width * shape.height, axis == 0u);
    let len = select(select(shape.width, shape.height, axis == 1u), shape.depth, axis == 0u);
    let place = pixel / stride % len;
    return Axis(stride, place > 0u, place + 1u < len);
}

// The place of the difference that begins at a pixel of a plane.
fn difference_at(plane: u32, pixel: u32, number: u32) -> u32 {
    let member = (plane / shape.parts * shape.axes + number) * shape.parts + plane % shape.parts;
    return (pixel / shape.width * shape.channels * shape.axes * shape.parts + member) * shape.width + pixel % shape.width;
}

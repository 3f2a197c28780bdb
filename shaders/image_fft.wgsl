// One pass of Stockham's FFT along one axis of some images: a transform of `radix` points for each group of entries that lie
// length/radix apart. Earlier passes have done transforms of `done` points.
//
// A workgroup takes as many groups as fit its memory, and transforms them there in stages of small radices. Each thread sums four
// outputs of a stage by Horner's rule. An image is a plane of real parts, and may have one of imaginary parts after that.
#include teams complex

const POINTS = 1024u;

struct Shape {
    input_at: u32,
    output_at: u32,
    // An image has so many lines before the axis, and so many entries after it.
    outer: u32,
    inner: u32,
    images: u32,
    length: u32,
    radix: u32,
    done: u32,
    stages: u32, // their radices, in five bits each
    // Lines may be stored shorter than they are transformed.
    input_length: u32,
    output_length: u32,
    input_parts: u32,
    output_parts: u32,
    // The places in `tables` of factors for the inputs and the outputs, or 0 if there are none.
    before_at: u32,
    after_at: u32,
    scale: u32, // the bits of an f32
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read> input: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;
// It begins with the powers of the root of unity.
@group(0) @binding(4) var<storage, read> tables: array<vec2f>;

var<workgroup> points: array<vec2f, POINTS>;

// A point of the workgroup, and where its line is in the images.
struct Point {
    slot: u32,
    image: u32,
    line: u32,
    across: u32,
    // Its group among those of its line, and its place in that.
    first: u32,
    member: u32,
}

// Neighbouring threads take neighbouring groups, unless a group is a whole line of neighbouring entries.
fn point_of(workgroup: u32, own: u32) -> Point {
    let batch = POINTS / shape.radix;
    let spacing = shape.length / shape.radix;
    let is_contiguous = spacing * shape.inner == 1u;
    let transform = select(own % batch, own / shape.radix, is_contiguous);
    let member = select(own / batch, own % shape.radix, is_contiguous);
    let number = workgroup * batch + transform;
    let line = number / shape.inner / spacing;
    let image = select(shape.images, line / shape.outer, own < batch * shape.radix);
    return Point(transform * shape.radix + member, image, line % shape.outer, number % shape.inner, number / shape.inner % spacing, member);
}

fn load(point: Point) -> vec2f {
    let place = point.first + point.member * (shape.length / shape.radix);
    if point.image >= shape.images || place >= shape.input_length {
        return vec2f();
    }
    let plane = shape.outer * shape.input_length * shape.inner;
    let at = shape.input_at + point.image * shape.input_parts * plane + (point.line * shape.input_length + place) * shape.inner + point.across;
    var value = vec2f(input[at], 0.0);
    if shape.input_parts == 2u {
        value.y = input[at + plane];
    }
    if shape.before_at != 0u {
        value = times(value, tables[shape.before_at + place]);
    }
    return times(value, tables[point.first % shape.done * point.member * (shape.length / (shape.done * shape.radix))]);
}

fn store(point: Point) {
    let place = (point.first / shape.done * shape.radix + point.member) * shape.done + point.first % shape.done;
    if point.image < shape.images && place < shape.output_length {
        var value = bitcast<f32>(shape.scale) * points[point.slot];
        if shape.after_at != 0u {
            value = times(value, tables[shape.after_at + place]);
        }
        let plane = shape.outer * shape.output_length * shape.inner;
        let at = shape.output_at + point.image * shape.output_parts * plane + (point.line * shape.output_length + place) * shape.inner + point.across;
        output[at] = value.x;
        if shape.output_parts == 2u {
            output[at + plane] = value.y;
        }
    }
}

// One output of a stage of this radix, after stages whose radices multiply to `done`.
fn stage_output(slot: u32, radix: u32, done: u32) -> vec2f {
    let member = slot % shape.radix;
    let span = done * radix;
    let first = slot - member + member / span * done + member % done;
    let root = tables[member % span * (shape.length / span)];
    var sum = vec2f();
    for (var term = radix; term > 0u; term--) {
        sum = times(sum, root) + points[min(first + (term - 1u) * (shape.radix / radix), POINTS - 1u)];
    }
    return sum;
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let workgroup = group_number(group, groups);
    #loop turn 4
    {
        let own = turn * GROUP + thread;
        let point = point_of(workgroup, own);
        points[select(own, point.slot, own < POINTS / shape.radix * shape.radix)] = load(point);
    }
    var done = 1u;
    for (var stages = shape.stages; stages != 0u; stages >>= 5u) {
        let radix = stages & 31u;
        var outputs: array<vec2f, 4>;
        workgroupBarrier();
        #unroll turn 4
        {
            outputs[turn] = stage_output(turn * GROUP + thread, radix, done);
        }
        workgroupBarrier();
        #unroll turn 4
        {
            points[turn * GROUP + thread] = outputs[turn];
        }
        done *= radix;
    }
    workgroupBarrier();
    #loop turn 4
    {
        store(point_of(workgroup, turn * GROUP + thread));
    }
}

// Adds the Gram matrix of a sparse tile's weighted rows, rounded to 30 bits, exactly. It is packed, column after column.
//
// A workgroup has one segment, or after those some rows of the column of ones. A thread multiplies one entry of that by itself and
// by the entries before it in its row.
#include teams wide digits totals entries lines

const WORDS = VECS;

struct Shape {
    rows: u32,
    entries: u32,
    segments: u32,
    columns: u32,
    roots_at: u32,
    first_column: u32,
    end_column: u32,
}

// As in exact_stage.wgsl.
struct Column {
    shift: Wide,
    power: vec4i,
}

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(2) var<storage, read_write> totals: array<atomic<u32>>;
@group(0) @binding(4) var<storage, read> state: array<Wide>;
@group(0) @binding(5) var<storage, read> columns: array<Column>;

// The size, in units of 2⁻³⁰, and the sign.
fn rounded(value: Wide, root: Wide, column: u32) -> vec2u {
    let own = scaled(multiply(value, root), columns[column].power.x);
    return vec2u(rounded_size(own), own.w);
}

fn add_product(cell: u32, a: vec2u, b: vec2u) {
    let size = Long(product_bits(a.x, b.x).yx, 0u, 0u);
    accumulate(4u * cell, select(size, negated_long(size), a.y != b.y));
}

fn first_cell(column: u32) -> u32 {
    return column * (column + 1u) / 2u;
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let segment = group_number(group, groups);
    var column = shape.columns;
    var row = (segment - shape.segments) * GROUP + thread;
    var value = ONE;
    if segment < shape.segments {
        let index = line_start(shape.rows + segment) + thread;
        column = segment_column(segment);
        row = shape.rows;
        if index < line_start(shape.rows + segment + 1u) {
            row = partner(index);
            value = normalised(entry(index));
        }
    }
    if row < shape.rows && shape.first_column <= column && column < shape.end_column {
        let root = size_of(state[shape.roots_at + row]);
        let own = rounded(value, root, column);
        let cells = first_cell(column) - first_cell(shape.first_column);
        add_product(cells + column, own, own);
        let end = select(line_start(row + 1u), 0u, own.x == 0u);
        for (var index = line_start(row); index < end; index++) {
            let other = partner(index);
            if other >= column {
                break;
            }
            add_product(cells + other, own, rounded(normalised(entry(index)), root, other));
        }
    }
}

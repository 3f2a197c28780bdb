// A sparse tile, as `lay_out` in src/backend/gpu/exact/sparse.rs writes it. Its entries come by rows, and then again by columns.
// A line is a row; or, counting on from the rows, a segment of a column.

// The column of an entry of a row, or the row of an entry of a segment.
fn partner(index: u32) -> u32 {
    return matrix[2u * WORDS * shape.entries + index];
}

// The index of a line's first entry. It ends where the next begins.
fn line_start(line: u32) -> u32 {
    return matrix[2u * (WORDS + 1u) * shape.entries + line];
}

fn segment_column(segment: u32) -> u32 {
    return line_start(shape.rows + shape.segments + 1u + segment);
}

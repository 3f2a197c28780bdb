// The columns that the host is told of, and two counts.

struct Listed {
    len: atomic<u32>,
    // Targets whose descent has more to do.
    unfinished: atomic<u32>,
    // A column, its coefficient and its gradient, for each.
    words: array<vec2u>,
}

@group(0) @binding(7) var<storage, read_write> listed: Listed;

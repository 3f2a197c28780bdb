// A tile of the caller's matrix, by rows and in its own bits. An entry has WORDS words: 1 in f32, and 2 in f64.

@group(0) @binding(3) var<storage, read> matrix: array<u32>;

// It is not normalised.
fn entry(index: u32) -> Wide {
    if WORDS == 1u {
        return unpack_single(matrix[index]);
    }
    return unpack_double(vec2u(matrix[WORDS * index], matrix[WORDS * index + WORDS - 1u]));
}

// What a pass hands to the host. `Totals` in src/backend/gpu/exact/totals.rs lays it out, and clears it beforehand.
// The kernel binds it as `totals`.

// The first three are keys of sizes.
const LARGEST_SLOPE = 0u;
const LARGEST_CURVATURE = 1u;
const LARGEST_GRAM_WEIGHT = 2u;
const CURVED_ROWS = 3u;
const NEAR_ROWS = 4u;
// Four words, each of which is 1 if its group of far rows has any.
const FAR_GROUPS = 8u;
// 128 bits for each column.
const GRADIENT = 12u;

// Adds to the 128 bits from word `at` on. Whoever overflows a word carries for it, so the total is exact.
fn accumulate(at: u32, value: vec4u) {
    var carry = 0u;
    var rest = value;
    #loop word 4
    {
        let part = rest.x + carry;
        carry = u32(part < carry);
        if part != 0u {
            carry = u32(atomicAdd(&totals[at + word], part) + part < part);
        }
        rest = rest.yzwx;
    }
}

// The active set's factor, as src/linear/updated.rs keeps it on the host.

// A squared pivot is at least this share of its diagonal entry, and at least the other.
const LEAST_PIVOT = 1e-6;
const LEAST_SQUARE = 1e-14;

fn member(place: u32) -> u32 {
    return min(u32(work[of_member(COLUMN, place)]), design.columns - 1u);
}

// Finds an entry of the factor from the Hessian's, once those before it are known.
fn factor_entry(row: u32, column: u32, of_hessian: f32) {
    var entry = of_hessian;
    for (var k = 0u; k < column; k++) {
        entry -= work[of_factor(row, k)] * work[of_factor(column, k)];
    }
    let pivot = sqrt(max(entry, max(LEAST_PIVOT * of_hessian, LEAST_SQUARE)));
    work[of_factor(row, column)] = select(entry / work[of_factor(column, column)], pivot, column == row);
}

// Multiplies a vector over so many members by the inverse of their Hessian.
fn solve(vector: u32, count: u32) {
    for (var i = 0u; i < count; i++) {
        var entry = work[of_member(vector, i)];
        for (var k = 0u; k < i; k++) {
            entry -= work[of_factor(i, k)] * work[of_member(vector, k)];
        }
        work[of_member(vector, i)] = entry / work[of_factor(i, i)];
    }
    for (var end = count; end > 0u; end--) {
        let i = end - 1u;
        var entry = work[of_member(vector, i)];
        for (var k = end; k < count; k++) {
            entry -= work[of_factor(k, i)] * work[of_member(vector, k)];
        }
        work[of_member(vector, i)] = entry / work[of_factor(i, i)];
    }
}

// Takes one of so many members out, by Givens rotations. The rows below it move up.
fn take_out(place: u32, count: u32) {
    for (var column = place; column + 1u < count; column++) {
        let pair = vec2f(work[of_factor(column + 1u, column)], work[of_factor(column + 1u, column + 1u)]);
        let turn = pair / length(pair);
        for (var row = column + 1u; row < count; row++) {
            let entries = vec2f(work[of_factor(row, column)], work[of_factor(row, column + 1u)]);
            work[of_factor(row, column)] = dot(turn, entries);
            work[of_factor(row, column + 1u)] = turn.x * entries.y - turn.y * entries.x;
        }
        // No later rotation reaches the first of those rows.
        for (var k = 0u; k <= column; k++) {
            work[of_factor(column, k)] = work[of_factor(column + 1u, k)];
        }
        work[of_member(COLUMN, column)] = work[of_member(COLUMN, column + 1u)];
        work[of_member(SIDE, column)] = work[of_member(SIDE, column + 1u)];
    }
}

// The active set's factor, as src/linear/updated.rs keeps it on the host.

// A squared pivot is at least this share of its diagonal entry, and at least the other.
const LEAST_PIVOT = 1e-6;
const LEAST_SQUARE = 1e-14;

fn member(place: u32) -> u32 {
    return min(u32(work[of_member(COLUMN, place)]), design.columns - 1u);
}

// Completes a row of the factor, which holds that of the Hessian.
fn factor_row(row: u32) {
    let diagonal = work[of_factor(row, row)];
    var squares = 0.0;
    for (var i = 0u; i < row; i++) {
        var entry = work[of_factor(row, i)];
        for (var k = 0u; k < i; k++) {
            entry -= work[of_factor(row, k)] * work[of_factor(i, k)];
        }
        entry /= work[of_factor(i, i)];
        work[of_factor(row, i)] = entry;
        squares += entry * entry;
    }
    work[of_factor(row, row)] = sqrt(max(diagonal - squares, max(LEAST_PIVOT * diagonal, LEAST_SQUARE)));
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
    }
    for (var row = place; row + 1u < count; row++) {
        for (var column = 0u; column <= row; column++) {
            work[of_factor(row, column)] = work[of_factor(row + 1u, column)];
        }
        work[of_member(COLUMN, row)] = work[of_member(COLUMN, row + 1u)];
        work[of_member(SIDE, row)] = work[of_member(SIDE, row + 1u)];
    }
}

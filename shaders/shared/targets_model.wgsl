// A target's model of its objective, in f32. It is for a step from x, on unit columns, and in units of the largest slope.

// The first entries of `work`.
const MEMBERS = 0u;
const FACTORED = 1u;
const IS_DONE = 2u;
// Whether the last member has just entered, at the minimum over the others.
const HAS_ENTERED = 3u;
const MULTIPLIER_STEP = 4u;
const DAMPING = 5u;
// The sums of the steps' lengths, and of the falls that they promised.
const TRAVEL = 6u;
const FALL = 7u;
const CYCLES = 8u;
const SCALARS = 9u;

// Vectors over the columns. First the objective's slopes at x, for a positive coefficient and for a negative one.
const UP = 0u;
const DOWN = 1u;
// The steps that take a coefficient to 0 and to its bounds.
const TO_ZERO = 2u;
const TO_LOW = 3u;
const TO_HIGH = 4u;
const OWN_RIDGE = 5u;
const STEP = 6u;
// What the step has added to the loss's gradient.
const PULL = 7u;
// Before that pull, how fast the objective falls as a coefficient moves to the left and to the right; or NEVER.
const LEFTWARDS = 8u;
const RIGHTWARDS = 9u;

// Vectors over the members. A side is 1 or −1.
const COLUMN = 0u;
const SIDE = 1u;
const NEWTON = 2u;
const TIES = 3u;

// Vectors over the rows, unless there is a Gram matrix: the residuals at x, and what the step has added to those.
const RESIDUALS = 0u;
const MOVED = 1u;
const WEIGHTS = 2u;
const CHANGES = 3u;

const NEVER = -1e37;

fn of_column(vector: u32, column: u32) -> u32 {
    return at(SCALARS + vector * 4u * design.quads + column);
}

fn of_member(vector: u32, place: u32) -> u32 {
    return at(SCALARS + 40u * design.quads + vector * design.capacity + place);
}

// Cholesky's factor of the members' Hessian, packed by rows.
fn of_factor(row: u32, column: u32) -> u32 {
    return of_member(4u, row * (row + 1u) / 2u + column);
}

fn of_row(vector: u32, row: u32) -> u32 {
    return of_factor(design.capacity, vector * design.rows + row);
}

fn slope_on_side(column: u32, is_positive: bool) -> f32 {
    let at_x = work[of_column(select(DOWN, UP, is_positive), column)];
    return at_x + work[of_column(OWN_RIDGE, column)] * work[of_column(STEP, column)];
}

// Leaves a coefficient where it is, until the pull on it is enough.
fn rest(column: u32) {
    let step = work[of_column(STEP, column)];
    let to_zero = work[of_column(TO_ZERO, column)];
    let leftwards = slope_on_side(column, step > to_zero);
    let rightwards = -slope_on_side(column, step >= to_zero);
    work[of_column(LEFTWARDS, column)] = select(NEVER, leftwards, step > work[of_column(TO_LOW, column)]);
    work[of_column(RIGHTWARDS, column)] = select(NEVER, rightwards, step < work[of_column(TO_HIGH, column)]);
}

fn enter(place: u32, column: u32, is_positive: bool) {
    work[of_member(COLUMN, place)] = f32(column);
    work[of_member(SIDE, place)] = select(-1.0, 1.0, is_positive);
    work[of_column(LEFTWARDS, column)] = NEVER;
    work[of_column(RIGHTWARDS, column)] = NEVER;
}

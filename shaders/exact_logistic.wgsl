// Each row's value, slope and curvature under the logistic loss: `Likelihood` in src/problem/likelihood.rs.
#include teams wide constants row_state series

struct Shape {
    rows: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;

fn evaluate(row: u32) {
    let is_first_class = is_zero(response(row));
    let eta = predictor(row);
    // The odds of the less likely class, and the probability of the other.
    let odds = exponential(negated(size_of(limited(eta, scaled(ONE, 11)))));
    let likelier = reciprocal(add(ONE, odds));
    let rarer = multiply(odds, likelier);

    let is_misclassified = is_first_class == (eta.w == 0u);
    let size = select(rarer, likelier, is_misclassified);
    let value = add(select(ZERO, size_of(eta), is_misclassified), log_of_one_plus(odds));
    keep_derivatives(row, value, select(negated(size), size, is_first_class), multiply(rarer, likelier));
}

@compute @workgroup_size(GROUP)
fn main(
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3u,
    @builtin(num_workgroups) groups: vec3u,
) {
    let row = group_number(group, groups) * GROUP + thread;
    if row < shape.rows {
        evaluate(row);
    }
}

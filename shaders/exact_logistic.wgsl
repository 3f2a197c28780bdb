// The rows' answer under the logistic loss: `Likelihood` in src/problem/likelihood.rs.
#include wide totals constants row_state row_sums series

struct Shape {
    rows: u32,
    groups: u32,
    sums_at: u32,
}

@group(0) @binding(0) var<uniform> shape: Shape;

fn derivatives(row: u32) -> Derivatives {
    let is_first_class = is_zero(response(row));
    let eta = predictor(row);
    // The odds of the less likely class, and the probability of the other.
    let odds = exponential(negated(size_of(limited(eta, scaled(ONE, 11)))));
    let likelier = reciprocal(add(ONE, odds));
    let rarer = multiply(odds, likelier);

    let is_misclassified = is_first_class == (eta.w == 0u);
    let size = select(rarer, likelier, is_misclassified);
    let value = add(select(ZERO, size_of(eta), is_misclassified), log_of_one_plus(odds));
    return of_likelihood(value, select(negated(size), size, is_first_class), multiply(rarer, likelier));
}

//! The plots of several quantiles.

use super::plot::{BLUE, GREY, Plot};
use crate::console::printable;
use crate::input::statement::Statement;
use crate::output::outcome::{Estimate, Outcome};
use crate::output::quantiles::sizes;

/// The largest coefficients get a plot each.
const PLOTS: usize = 11;
/// Φ⁻¹(0.975)
const GAUSSIAN_95: f64 = 1.96;

/// The bootstrap's, or else that of a Gaussian with the standard error.
fn interval(Estimate { value, std_error, interval }: Estimate) -> Option<[f64; 2]> {
    interval.or(std_error.map(|error| [value - GAUSSIAN_95 * error, value + GAUSSIAN_95 * error]))
}

/// Each coefficient against tau.
pub fn plots<'p>(statement: &Statement, outcomes: &[Outcome], names: &[String]) -> Vec<Plot<'p>> {
    let mut fits: Vec<(f64, &Outcome)> = statement.taus.iter().copied().zip(outcomes).collect();
    fits.sort_by(|a, b| a.0.total_cmp(&b.0));
    let sizes = sizes(outcomes);
    let mut shown: Vec<usize> = (0..sizes.len()).filter(|&j| sizes[j] > 0.0).collect();
    shown.sort_by(|&i, &j| sizes[j].total_cmp(&sizes[i]));
    shown.truncate(PLOTS);
    shown.sort_unstable();
    let plot = |j: usize| {
        let values = || fits.iter().map(move |(tau, outcome)| (*tau, outcome.estimate(j).value));
        let ends = |end: usize| {
            fits.iter().filter_map(move |(tau, outcome)| Some((*tau, interval(outcome.estimate(j))?[end])))
        };
        let name = names.get(j).map_or("The intercept".into(), |name| printable(name));
        Plot::new(&format!("{name}, by quantile"), "tau", "coefficient")
            .line("95% interval", GREY, ends(0))
            .line("", GREY, ends(1))
            .line("estimate", BLUE, values())
            .dots("", BLUE, values())
    };
    statement.intercept.then_some(names.len()).into_iter().chain(shown).map(plot).collect()
}

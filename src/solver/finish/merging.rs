//! For a squared loss on segments: Newton's step with every sign held, along which segments merge as they meet.
//!
//! A merge is one more equality, which costs one solve with the same factor. The objective falls all the way.

use crate::linear::{Accuracy, Needs, Normal, System};
use crate::matrix::Pick;
use crate::matrix::vector::{add_scaled, scaled, zip};
use crate::problem::Sets;
use crate::solver::form::Form;
use crate::solver::run::Run;
use crate::solver::state::{Point, State};
use crate::watch::Stoppable;

/// This share of the diagonal is added to it, so that dependent columns give a long step and not an infinite one.
const DAMPING: f64 = 1e-10;

/// The penalty has a kink where x[above] falls to x[below]. The place after the last coefficient holds 0.
#[derive(Clone, Copy)]
struct Kink {
    above: usize,
    below: usize,
}

impl Kink {
    fn room(self, x: &[f64]) -> f64 {
        x[self.above] - x[self.below]
    }
}

/// Puts the state's multipliers on the sides that x is on, or else that they lean to. Returns the kinks.
fn hold_signs(form: &Form, state: &mut State) -> Vec<Kink> {
    let (zero, mut kinks) = (form.columns(), Vec::new());
    for (role, block) in form.penalties() {
        let rows = block.k.to_rows();
        for (i, (&t, y)) in state.t[role].iter().zip(&mut state.point.y[role]).enumerate() {
            let term = block.term(i);
            let is_positive = if t == 0.0 { *y >= 0.0 || term.lo.is_infinite() } else { t > 0.0 };
            *y = if is_positive { term.hi } else { term.lo };
            let end = |up: bool| rows.row(i).find(|&(_, entry)| (entry > 0.0) == up).map_or(zero, |(j, _)| j);
            kinks.push(Kink { above: end(is_positive), below: end(!is_positive) });
        }
    }
    kinks
}

/// The penalties' rows must be differences of two coefficients, or single ones; and the data's y its slopes.
pub(super) fn descend(form: &Form, mut state: State, run: &mut Run) -> Stoppable<Point> {
    let (n, mut kinks) = (form.columns(), hold_signs(form, &mut state));
    let (mut x, y) = (state.point.x, state.point.y);
    let mut gradient = zip(&form.ridge, &x, |ridge, x| ridge * x);
    form.blocks()
        .for_each(|(role, block)| add_scaled(&mut gradient, 1.0, &block.k.apply_transposed(&y[role])));

    let ridge = zip(&form.ridge, &form.column_scale, |ridge, scale| ridge + DAMPING / (scale * scale));
    let system = System { parts: vec![form.data.part(&Pick::all(n))], quadratic: None, ridge };
    let needs = Needs { accuracy: Accuracy::Quick, cg_steps: 1e6, factors: 1.0, extra_parts: true };
    let mut normal = Normal::new(system, needs, &run.watch)?;
    normal.factor(vec![form.data.weights()], Vec::new())?;
    run.polish_step();
    let mut solve = |rhs: &[f64]| normal.solve(&rhs[..n], 1e-12).map(|solved| [solved, vec![0.0]].concat());
    let mut step = solve(&scaled(-1.0, &gradient))?;
    x.push(0.0);

    // For each merge so far, the direction that undoes it and keeps the earlier ones.
    let (mut sets, mut undoing) = (Sets::new(n + 1), Vec::<(Kink, Vec<f64>)>::new());
    loop {
        kinks.retain(|kink| sets.root(kink.above) != sets.root(kink.below));
        let closing = kinks.iter().filter(|kink| kink.room(&step) < 0.0);
        let reaches = closing.map(|&kink| (kink.room(&x).max(0.0) / -kink.room(&step), kink));
        let Some((share, kink)) =
            reaches.filter(|(share, _)| *share < 1.0).min_by(|a, b| a.0.total_cmp(&b.0))
        else {
            add_scaled(&mut x, 1.0, &step);
            break;
        };
        add_scaled(&mut x, share, &step);
        sets.join(kink.above, kink.below);
        let mut row = vec![0.0; n + 1];
        (row[kink.above], row[kink.below]) = (1.0, -1.0);
        let mut direction = solve(&row)?;
        run.watch.spend((n * undoing.len()) as f64 * crate::cost::DENSE_ENTRY)?;
        for (earlier, other) in &undoing {
            let excess = earlier.room(&direction) / earlier.room(other);
            add_scaled(&mut direction, -excess, other);
        }
        step = scaled(1.0 - share, &step);
        let excess = kink.room(&step) / kink.room(&direction);
        add_scaled(&mut step, -excess, &direction);
        undoing.push((kink, direction));
    }
    let zero = sets.root(n);
    x[zero] = 0.0;
    Ok(Point::new((0..n).map(|j| x[sets.root(j)]).collect(), y.of_penalties()))
}

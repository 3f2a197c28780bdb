//! For a squared loss on segments: Newton's step with every sign held, along which segments merge as they meet.
//!
//! A merge is one more equality, which costs one solve with the same factor. The objective falls all the way.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat};

use crate::cost;
use crate::host::{parallelism, ranges, vectorized};
use crate::linear::{Accuracy, Needs, Normal, System};
use crate::matrix::Pick;
use crate::matrix::vector::{add_scaled, scaled, zip};
use crate::problem::Sets;
use crate::solver::form::Form;
use crate::solver::point::Point;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::watch::{Stoppable, Watch, piece_len};

/// This share of the diagonal is added to it, so that dependent columns give a long step and not an infinite one.
const DAMPING: f64 = 1e-10;
/// Merges that wait to be taken out of an inverse, by one matrix product.
const DELAYED: usize = 96;
/// The relative residual of a solve. Merges build on one another, so their errors add up.
const SOLVE_TOLERANCE: f64 = 1e-12;
/// Each merge is a solve, so conjugate gradients would take so many steps that a factor is always worth having.
const CG_STEPS: f64 = 1e6;

/// The penalty has a kink where x[above] falls to x[below]. The place after the last coefficient holds 0.
#[derive(Clone, Copy)]
struct Tie {
    above: usize,
    below: usize,
}

impl Tie {
    fn room(self, x: &[f64]) -> f64 {
        x[self.above] - x[self.below]
    }
}

/// The equality at a kink, with the direction that undoes it and keeps the earlier ones.
struct Merge {
    kink: Tie,
    direction: Vec<f64>,
}

impl Merge {
    /// Takes from a vector the multiple of the direction that makes it keep the equality.
    #[inline(always)]
    fn enforce(&self, vector: &mut [f64]) {
        let excess = self.kink.room(vector) / self.kink.room(&self.direction);
        add_scaled(vector, -excess, &self.direction);
    }
}

/// Solves with the Hessian, under the equalities of the merges so far.
struct Merged<'a> {
    normal: Normal<'a>,
    /// It takes the factor's place once the solves have cost as much as it does.
    inverse: Option<Mat<f64>>,
    /// The merges that the inverse has not taken in.
    waiting: Vec<Merge>,
}

impl Merged<'_> {
    /// Both vectors have the place that holds 0.
    fn solve(&mut self, rhs: &[f64]) -> Stoppable<Vec<f64>> {
        let mut solved = self.normal.solve(&rhs[..rhs.len() - 1], SOLVE_TOLERANCE)?;
        solved.push(0.0);
        Ok(solved)
    }

    /// Takes the waiting merges out of the inverse, if there is one or it is time for one.
    fn absorb(&mut self, watch: &Watch) -> Stoppable<()> {
        let n = self.normal.system.order();
        let waiting = self.waiting.len();
        // The inverse is asked for once, when the solves have paid for it.
        let paid_after = (cost::cholesky(n) / (cost::DENSE_ENTRY * (n * n) as f64)) as usize;
        if self.inverse.is_none() && waiting == paid_after {
            self.inverse = self.normal.inverse()?;
        }
        if waiting < DELAYED {
            return Ok(());
        }
        let Some(inverse) = &mut self.inverse else { return Ok(()) };
        // H⁻¹ −= Σ d·dᵀ/room(d)
        let merges = std::mem::take(&mut self.waiting);
        let rooms: Vec<f64> = merges.iter().map(|merge| merge.kink.room(&merge.direction)).collect();
        let left = Mat::from_fn(n, waiting, |i, k| merges[k].direction[i]);
        let right = Mat::from_fn(waiting, n, |k, j| merges[k].direction[j] / rooms[k]);
        let column_cost = 2.0 * (n * waiting) as f64 * cost::FLOP;
        for panel in ranges(n, piece_len(column_cost, DELAYED)) {
            let own = inverse.get_mut(.., panel.clone());
            let threads = parallelism(2 * n * waiting * panel.len());
            matmul(own, Accum::Add, &left, right.get(.., panel.clone()), -1.0, threads);
            watch.spend(panel.len() as f64 * column_cost)?;
        }
        Ok(())
    }

    /// Adds the equality at a kink.
    fn merge(&mut self, kink: Tie, watch: &Watch) -> Stoppable<&Merge> {
        self.absorb(watch)?;
        let n = self.normal.system.order();
        let mut direction = vec![0.0; n + 1];
        let ends = [(kink.above, 1.0), (kink.below, -1.0)];
        for (j, sign) in ends.into_iter().filter(|&(j, _)| j < n) {
            match &self.inverse {
                Some(inverse) => add_scaled(&mut direction, sign, inverse.col_as_slice(j)),
                None => direction[j] = sign,
            }
        }
        if self.inverse.is_none() {
            direction = self.solve(&direction)?;
        }
        watch.spend((n * self.waiting.len()) as f64 * cost::DENSE_ENTRY)?;
        vectorized(
            #[inline(always)]
            || {
                for earlier in &self.waiting {
                    earlier.enforce(&mut direction);
                }
            },
        );
        self.waiting.push(Merge { kink, direction });
        Ok(&self.waiting[self.waiting.len() - 1])
    }
}

/// Puts the state's multipliers on the sides that x is on, or else that they lean to. Returns the kinks.
fn hold_signs(form: &Form, state: &mut State) -> Vec<Tie> {
    let zero = form.columns();
    let mut kinks = Vec::new();
    for (role, block) in form.penalties() {
        let rows = block.k.to_rows();
        for (i, (&t, y)) in state.t[role].iter().zip(&mut state.point.y[role]).enumerate() {
            let term = block.term(i);
            let is_positive = if t == 0.0 { *y >= 0.0 || term.lo.is_infinite() } else { t > 0.0 };
            *y = if is_positive { term.hi } else { term.lo };
            let end = |up: bool| rows.row(i).find(|&(_, entry)| (entry > 0.0) == up).map_or(zero, |(j, _)| j);
            kinks.push(Tie { above: end(is_positive), below: end(!is_positive) });
        }
    }
    kinks
}

/// The first kink that a step from x closes, if any; and the share of the step at which it does.
fn first_kink(kinks: &[Tie], x: &[f64], step: &[f64]) -> Option<(f64, Tie)> {
    let closing = kinks.iter().filter(|kink| kink.room(step) < 0.0);
    let reaches = closing.map(|&kink| (kink.room(x).max(0.0) / -kink.room(step), kink));
    reaches.filter(|(share, _)| *share < 1.0).min_by(|a, b| a.0.total_cmp(&b.0))
}

/// The penalties' rows must be differences of two coefficients, or single ones; and the data's y its slopes.
pub(super) fn descend(form: &Form, mut state: State, run: &mut Run) -> Stoppable<Point> {
    let n = form.columns();
    let mut kinks = hold_signs(form, &mut state);
    let Point { mut x, y, .. } = state.point;
    let mut gradient = zip(&form.ridge, &x, |ridge, x| ridge * x);
    for (role, block) in form.blocks() {
        add_scaled(&mut gradient, 1.0, &block.k.apply_transposed(&y[role]));
    }

    let ridge = zip(&form.ridge, &form.column_scale, |ridge, scale| ridge + DAMPING / (scale * scale));
    let system = System { parts: vec![form.data.part(&Pick::all(n))], quadratic: None, ridge };
    let needs = Needs { accuracy: Accuracy::Quick, cg_steps: CG_STEPS, factors: 1.0, extra_parts: true };
    let mut normal = Normal::new(system, needs, &run.watch)?;
    normal.factor(vec![form.data.weights()], Vec::new())?;
    run.polish_step();

    let mut merged = Merged { normal, inverse: None, waiting: Vec::new() };
    let mut sets = Sets::new(n + 1);
    gradient.push(0.0);
    x.push(0.0);
    let mut step = merged.solve(&scaled(-1.0, &gradient))?;
    loop {
        kinks.retain(|kink| sets.root(kink.above) != sets.root(kink.below));
        let Some((share, kink)) = first_kink(&kinks, &x, &step) else {
            add_scaled(&mut x, 1.0, &step);
            break;
        };
        add_scaled(&mut x, share, &step);
        sets.join(kink.above, kink.below);
        let merge = merged.merge(kink, &run.watch)?;
        step = scaled(1.0 - share, &step);
        merge.enforce(&mut step);
    }
    let zero = sets.root(n);
    x[zero] = 0.0;
    Ok(Point::new((0..n).map(|j| x[sets.root(j)]).collect(), y.of_penalties()))
}

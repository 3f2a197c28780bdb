//! The simplex method for a loss with a kink on a band of rows (Barrodale and Roberts, SIAM J. Numer. Anal. 10, 1973):
//!
//! minimise linearᵀ·step + Σ g(t₀ + K·step)
//!
//! A basis is n rows on the kink. A pivot lets one of them go, and follows that edge across other rows' kinks for as long
//! as the objective falls. Near a solution it takes about 3n pivots, which cost a few of the interior-point method's steps.

use faer::linalg::matmul::matmul;
use faer::linalg::solvers::Solve;
use faer::{Accum, Mat, MatRef, Par};

use crate::cost;
use crate::host::{self, ranges, require_memory, vectorized};
use crate::matrix::Pick;
use crate::matrix::vector::{add_scaled, dot, largest, total, zip};
use crate::problem::Term;
use crate::solver::form::Block;
use crate::watch::{Stoppable, Watch};

/// Pivots for each column: in a usual solve, and before it is given up, as ties can make it cycle.
const USUAL_PIVOTS: usize = 3;
const MOST_PIVOTS: usize = 10;
/// Pivots that wait to be taken into the tableau, by one matrix product.
const DELAYED: usize = 24;
/// Rows that a line search looks at together.
const RUN: usize = 32;
/// No pivot is below this share of its column's root mean square.
const LEAST_PIVOT: f64 = 1e-7;
/// A multiplier may be beyond its bound by this share of its interval.
const SLACK: f64 = 1e-10;
/// The result is exact if its Fenchel–Young terms are within this share of the band's loss.
const EXACT: f64 = 1e-9;

/// With more rows than this, for so many columns, the interior-point method is quicker.
pub(crate) fn widest_band(columns: usize) -> usize {
    (10 * columns).max(4096)
}

/// What a usual solve on so many rows and columns costs.
pub(super) fn simplex_cost(rows: usize, columns: usize) -> f64 {
    (USUAL_PIVOTS * columns) as f64 * pivot_cost(rows, columns)
}

fn pivot_cost(rows: usize, columns: usize) -> f64 {
    4.0 * (rows * (columns + DELAYED)) as f64 * cost::FLOP
}

/// How fast each row outside the basis moves along each edge. It is T₀ − UVᵀ, where U and V have a column for each
/// delayed pivot.
struct Tableau {
    /// T₀, of which only the first `rows` count.
    entries: Mat<f64>,
    rows: usize,
    u: Mat<f64>,
    v: Mat<f64>,
    delayed: usize,
}

impl Tableau {
    fn new(entries: Mat<f64>) -> Self {
        let (u, v) = (Mat::zeros(entries.nrows(), DELAYED), Mat::zeros(entries.ncols(), DELAYED));
        Tableau { rows: entries.nrows(), entries, u, v, delayed: 0 }
    }

    /// out = the column of an edge.
    #[inline(always)]
    fn column(&self, edge: usize, out: &mut Vec<f64>) {
        out.clear();
        out.extend_from_slice(&self.entries.col_as_slice(edge)[..self.rows]);
        for k in 0..self.delayed {
            add_scaled(out, -self.v[(edge, k)], self.u.col_as_slice(k));
        }
    }

    /// out += the sum of some rows, each times its factor.
    #[inline(always)]
    fn add_rows(&self, rows: &[(usize, f64)], out: &mut [f64]) {
        let sum = |column: &[f64]| rows.iter().map(|&(i, factor)| factor * column[i]).sum::<f64>();
        out.iter_mut().enumerate().for_each(|(j, out)| *out += sum(self.entries.col_as_slice(j)));
        for k in 0..self.delayed {
            add_scaled(out, -sum(self.u.col_as_slice(k)), self.v.col_as_slice(k));
        }
    }

    /// Makes row i that of the basis row which an edge moves.
    fn set_unit(&mut self, i: usize, edge: usize) {
        self.entries.row_mut(i).fill(0.0);
        self.entries[(i, edge)] = 1.0;
        self.u.row_mut(i).fill(0.0);
    }

    /// Puts the last row in place of row i.
    fn swap_remove(&mut self, i: usize) {
        self.rows -= 1;
        faer::perm::swap_rows_idx(self.entries.as_mut(), i, self.rows);
        faer::perm::swap_rows_idx(self.u.as_mut(), i, self.rows);
    }

    /// T −= uvᵀ
    fn subtract(&mut self, u: &[f64], v: &[f64], watch: &Watch) -> Stoppable<()> {
        let (m, n) = (u.len(), v.len());
        self.u.col_as_slice_mut(self.delayed)[..m].copy_from_slice(u);
        self.v.col_as_slice_mut(self.delayed).copy_from_slice(v);
        self.delayed = (self.delayed + 1) % DELAYED;
        if self.delayed > 0 {
            return Ok(());
        }
        let mut rest = Some(self.entries.get_mut(..m, ..));
        let shares = ranges(n, host::task_len(n, DELAYED * m * n / 8)).filter_map(|edges| {
            let (own, others) = rest.take()?.split_at_col_mut(edges.len());
            rest = Some(others);
            Some((edges, own))
        });
        host::run(shares, |(edges, own)| {
            matmul(own, Accum::Add, self.u.get(..m, ..), self.v.get(edges, ..).transpose(), -1.0, Par::Seq);
        });
        watch.spend(DELAYED as f64 * pivot_cost(m, n))
    }
}

struct Simplex {
    terms: Vec<Term>,
    tableau: Tableau,
    /// For each of the tableau's rows: its row of K, its residual, and 1 or −1 for its side of the kink.
    outside: Vec<usize>,
    t: Vec<f64>,
    sides: Vec<f64>,
    /// For each edge: the row that it moves off the kink. It starts as a column of K, and has none.
    basis: Vec<Option<usize>>,
    /// That row's bounds, and the slope along the edge of all the rest of the objective.
    bounds: Vec<Term>,
    slopes: Vec<f64>,
    /// How far the last line search had to look, in residuals.
    reach: f64,
}

/// The multiplier of a row on one side of its kink.
fn bound(term: Term, side: f64) -> f64 {
    if side > 0.0 { term.hi } else { term.lo }
}

impl Simplex {
    /// The edge to follow, its direction, and how fast the objective falls that way. The columns of K go first.
    #[inline(always)]
    fn steepest_edge(&self) -> Option<(usize, f64, f64)> {
        let is_complete = self.outside.len() + self.basis.len() == self.terms.len();
        let (mut steepest, mut most) = (None, if is_complete { 0.0 } else { -1.0 });
        for (j, (slope, term)) in self.slopes.iter().zip(&self.bounds).enumerate() {
            let fall = (-slope - term.hi).max(slope + term.lo);
            if fall > most
                && if is_complete { fall > SLACK * (term.hi - term.lo) } else { self.basis[j].is_none() }
            {
                (steepest, most) = (Some(j), fall);
            }
        }
        steepest.map(|j| (j, -self.slopes[j].signum(), most))
    }

    /// The rows that cross the kink along a direction, each after its distance, up to the one at which the objective stops
    /// falling. There are none if it never does.
    #[inline(always)]
    fn line_search(&mut self, column: &[f64], direction: f64, fall: f64) -> Vec<(f64, usize)> {
        let speed = (dot(column, column) / column.len() as f64).sqrt();
        let (t, sides, mut crossing) = (&self.t[..column.len()], &self.sides[..column.len()], Vec::new());
        for widening in [1.0, 4.0, 32.0, 1e3, 1e100] {
            let length = direction * widening * self.reach / speed;
            crossing.clear();
            // Few rows cross, so whole runs of them are ruled out in vector instructions.
            for run in ranges(column.len(), RUN) {
                let rows = || column[run.clone()].iter().zip(&t[run.clone()]).zip(&sides[run.clone()]);
                let ends_across =
                    |((entry, t), side): ((&f64, &f64), &f64)| side * (t + length * entry) < 0.0;
                if rows().fold(false, |any, row| any | ends_across(row)) {
                    for (i, row @ ((entry, t), side)) in run.clone().zip(rows()) {
                        if ends_across(row) && side * direction * entry < 0.0 {
                            crossing.push(((-t / (direction * entry)).max(0.0), i));
                        }
                    }
                }
            }
            crossing.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
            let mut left = fall;
            let stops = |&(_, i): &(f64, usize)| {
                let term = self.terms[self.outside[i]];
                left -= (term.hi - term.lo) * column[i].abs();
                left < 0.0 && term.hi > term.lo && column[i].abs() > LEAST_PIVOT * speed
            };
            if let Some(last) = crossing.iter().position(stops) {
                crossing.truncate(last + 1);
                self.reach = (0.7 * self.reach).max(1.5 * crossing[last].0 * speed);
                return crossing;
            }
        }
        Vec::new()
    }

    /// Follows an edge, and says whether it had an end.
    #[inline(always)]
    fn pivot(
        &mut self,
        (edge, direction, fall): (usize, f64, f64),
        column: &mut Vec<f64>,
        watch: &Watch,
    ) -> Stoppable<bool> {
        self.tableau.column(edge, column);
        let crossing = self.line_search(column, direction, fall);
        let Some(&(distance, last)) = crossing.last() else { return Ok(false) };
        add_scaled(&mut self.t, direction * distance, column);
        let cross = |&(_, i): &(f64, usize)| {
            let (term, side) = (self.terms[self.outside[i]], self.sides[i]);
            self.sides[i] = -side;
            (i, if i == last { 0.0 } else { bound(term, -side) } - bound(term, side))
        };
        let changes: Vec<(usize, f64)> = crossing.iter().map(cross).collect();
        self.tableau.add_rows(&changes, &mut self.slopes);

        // In the new basis, each edge is the old one less this multiple of the one that was followed.
        let (mut multiples, pivot) = (vec![0.0; self.slopes.len()], column[last]);
        self.tableau.add_rows(&[(last, pivot.recip())], &mut multiples);
        multiples[edge] = 1.0 - pivot.recip();
        let entering = self.outside[last];
        if let Some(leaving) = self.basis[edge].replace(entering) {
            self.slopes[edge] += bound(self.terms[leaving], direction);
            (self.outside[last], self.t[last], self.sides[last]) = (leaving, direction * distance, direction);
            self.tableau.set_unit(last, edge);
            column[last] = 1.0;
        } else {
            self.outside.swap_remove(last);
            for values in [&mut self.t, &mut self.sides, column] {
                values.swap_remove(last);
            }
            self.tableau.swap_remove(last);
        }
        self.bounds[edge] = self.terms[entering];
        let followed = self.slopes[edge];
        add_scaled(&mut self.slopes, -followed, &multiples);
        self.tableau.subtract(column, &multiples, watch).map(|()| true)
    }

    /// Pivots until no edge leads down, and says whether it came to that.
    fn descend(&mut self, watch: &Watch) -> Stoppable<bool> {
        let mut column = Vec::new();
        vectorized(
            #[inline(always)]
            || {
                for _ in 0..MOST_PIVOTS * (self.basis.len() + 4) {
                    let Some(edge) = self.steepest_edge() else { return Ok(true) };
                    if !self.pivot(edge, &mut column, watch)? {
                        break;
                    }
                }
                Ok(false)
            },
        )
    }
}

/// The step to a solution, and the multipliers there. `None` if the rows are too many, have too low a rank, leave the problem
/// unbounded, or are too degenerate or ill-conditioned for this method. K must be dense.
pub(super) fn simplex(
    block: &Block,
    (t, linear): (&[f64], &[f64]),
    column_scale: &[f64],
    watch: &Watch,
) -> Stoppable<Option<(Vec<f64>, Vec<f64>)>> {
    let (m, n) = (block.rows(), linear.len());
    if !(n..=widest_band(n)).contains(&m) || require_memory("", 16.0 * (n * (m + n)) as f64).is_err() {
        return Ok(None);
    }
    let scaled_rows = |rows: &Pick| {
        let mut entries = vec![0.0; rows.len() * n];
        block.k.fill((rows, &Pick::all(n)), (|_| 1.0, |j| column_scale[j]), (n, 1), &mut entries);
        entries
    };
    let gradient = |y: &[f64]| {
        zip(
            &zip(linear, &block.k.apply_transposed(y), |linear, rows| linear + rows),
            column_scale,
            |g, scale| g * scale,
        )
    };
    let terms: Vec<Term> = (0..m).map(|i| block.term(i)).collect();
    let sides: Vec<f64> = t.iter().map(|t| t.signum()).collect();
    let mut y: Vec<f64> = terms.iter().zip(&sides).map(|(&term, &side)| bound(term, side)).collect();
    let mut method = Simplex {
        terms,
        tableau: Tableau::new(MatRef::from_row_major_slice(&scaled_rows(&Pick::all(m)), m, n).to_owned()),
        outside: (0..m).collect(),
        t: t.to_vec(),
        sides,
        basis: vec![None; n],
        bounds: vec![Term::ZERO; n],
        slopes: gradient(&y),
        reach: (largest(t.iter().copied()) * 16.0 / m as f64).max(f64::MIN_POSITIVE),
    };
    let is_solved = method.descend(watch)?;
    let Simplex { terms, outside, sides, basis, .. } = method;
    let Some(mut basis) = basis.into_iter().collect::<Option<Vec<usize>>>().filter(|_| is_solved) else {
        return Ok(None);
    };

    // The tableau has gathered rounding, so only its basis and its sides are kept.
    basis.sort_unstable();
    y.fill(0.0);
    outside.iter().zip(sides).for_each(|(&i, side)| y[i] = bound(terms[i], side));
    watch.spend(2.0 * cost::cholesky(n))?;
    let factor = MatRef::from_column_major_slice(&scaled_rows(&Pick::List(&basis)), n, n).partial_piv_lu();
    let rest = gradient(&y);
    let balancing = factor.solve(Mat::from_fn(n, 1, |j, _| -rest[j]));
    let mut is_feasible = true;
    for (&i, &own) in basis.iter().zip(balancing.col_as_slice(0)) {
        y[i] = terms[i].project(own);
        is_feasible &= (own - y[i]).abs() <= 10.0 * SLACK * (terms[i].hi - terms[i].lo);
    }
    let step = factor.solve_transpose(Mat::from_fn(n, 1, |k, _| -t[basis[k]]));
    let step = zip(step.col_as_slice(0), column_scale, |step, scale| step * scale);
    let reached = zip(t, &block.k.apply(&step), |t, moved| t + moved);
    let size = total(&y, t, |y, t| (y * t).abs());
    Ok((is_feasible && block.function.gap(&reached, &y) <= EXACT * size).then_some((step, y)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::vector::scaled;
    use crate::matrix::{Matrix, Operator};
    use crate::problem::Function;

    /// Rows of uneven weights, whose first n are on the kink at the step that is returned with t₀ and the linear term.
    fn planted(m: usize, n: usize, seed: u64) -> (Block<'static>, [Vec<f64>; 3]) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut draw = |count: usize| Vec::from_iter((0..count).map(|_| random.f64() - 0.5));
        let k = Operator::from(Matrix::column_major(m, n, draw(m * n)).unwrap());
        let terms = Vec::from_iter((0..m).map(|i| Term::quantile(0.3).times((1 + i % 3) as f64)));
        let (step, mut t) = (scaled(0.3, &draw(n)), draw(m));
        let own = |i: usize| if i < n { 0.5 * t[i] } else { bound(terms[i], t[i]) };
        let linear = scaled(-1.0, &k.apply_transposed(&Vec::from_iter((0..m).map(own))));
        t[..n].fill(0.0);
        add_scaled(&mut t, -1.0, &k.apply(&step));
        let function = Function::Scalar(terms.into_iter().collect());
        (Block { k, function, scale: vec![1.0; m].into() }, [step, t, linear])
    }

    fn solve(block: &Block, t: &[f64], linear: &[f64]) -> Option<Vec<f64>> {
        simplex(block, (t, linear), &vec![0.5; linear.len()], &Watch::default()).unwrap().map(|found| found.0)
    }

    #[test]
    fn it_finds_a_planted_vertex() {
        for (m, n) in [(1, 1), (9, 1), (24, 24), (40, 7), (300, 60), (900, 130)] {
            let (block, [step, t, linear]) = planted(m, n, m as u64);
            let found = solve(&block, &t, &linear).unwrap();
            assert!(largest(zip(&found, &step, |found, step| found - step)) < 1e-10, "{m} x {n}");
        }
    }

    #[test]
    fn it_gives_up_on_a_band_that_has_no_vertex() {
        let (block, [_, t, linear]) = planted(40, 7, 0);
        assert!(solve(&block, &t, &scaled(1e3, &linear)).is_none());
        let twice = Matrix::row_major(40, 2, Vec::from_iter(t.iter().flat_map(|&t| [t + 2.0; 2]))).unwrap();
        assert!(solve(&Block { k: twice.into(), ..block }, &t, &[0.0; 2]).is_none());
    }
}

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

/// Pivots for each column before a solve is given up, as ties can make it cycle.
const MOST_PIVOTS: usize = 10;
/// Pivots that wait to be taken into the tableau, by one matrix product.
const DELAYED: usize = 24;
/// Rows that a line search looks at together.
const RUN: usize = 32;
/// The first line search looks as far as about so many rows lie from the kink.
const FIRST_REACH: f64 = 16.0;
/// A line search looks so many times its reach in turn, until it finds an end. The last takes in every row.
const WIDENINGS: [f64; 5] = [1.0, 4.0, 32.0, 1e3, 1e100];
/// The next one looks so many times as far as this one had to, so that it seldom has to widen.
const REACH_MARGIN: f64 = 1.5;
/// But it keeps this share of the reach, since one short step says little of the next.
const REACH_KEPT: f64 = 0.7;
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
        let u = Mat::zeros(entries.nrows(), DELAYED);
        let v = Mat::zeros(entries.ncols(), DELAYED);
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
        for (j, out) in out.iter_mut().enumerate() {
            *out += sum(self.entries.col_as_slice(j));
        }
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
        let m = u.len();
        let n = v.len();
        self.u.col_as_slice_mut(self.delayed)[..m].copy_from_slice(u);
        self.v.col_as_slice_mut(self.delayed).copy_from_slice(v);
        self.delayed = (self.delayed + 1) % DELAYED;
        if self.delayed > 0 {
            return Ok(());
        }
        let mut rest = self.entries.get_mut(..m, ..);
        let mut shares = Vec::new();
        for edges in ranges(n, host::task_len(n, DELAYED * m * n / 8)) {
            let (own, others) = rest.split_at_col_mut(edges.len());
            shares.push((edges, own));
            rest = others;
        }
        host::run(shares.into_iter(), |(edges, own)| {
            matmul(own, Accum::Add, self.u.get(..m, ..), self.v.get(edges, ..).transpose(), -1.0, Par::Seq);
        });
        watch.spend(DELAYED as f64 * pivot_cost(m, n))
    }
}

/// An edge along which the objective falls.
#[derive(Clone, Copy)]
struct DescentEdge {
    edge: usize,
    /// 1 or −1.
    direction: f64,
    /// How fast the objective falls that way.
    fall: f64,
}

/// Where a row of the tableau crosses the kink, along an edge.
#[derive(Clone, Copy)]
struct Crossing {
    distance: f64,
    row: usize,
}

struct Simplex {
    terms: Vec<Term>,
    tableau: Tableau,
    /// For each of the tableau's rows, its row of K.
    outside: Vec<usize>,
    /// Its residual.
    t: Vec<f64>,
    /// Its side of the kink, as 1 or −1.
    sides: Vec<f64>,
    /// For each edge, the row that it moves off the kink. It starts as a column of K, and has none.
    basis: Vec<Option<usize>>,
    /// That row's bounds.
    bounds: Vec<Term>,
    /// The slope along the edge of all the rest of the objective.
    slopes: Vec<f64>,
    /// How far the last line search had to look, in residuals.
    reach: f64,
}

/// The multiplier of a row on one side of its kink.
fn bound(term: Term, side: f64) -> f64 {
    if side > 0.0 { term.hi } else { term.lo }
}

impl Simplex {
    /// The edge to follow. The columns of K go first, even if they are level.
    #[inline(always)]
    fn steepest_edge(&self) -> Option<DescentEdge> {
        let is_complete = self.outside.len() + self.basis.len() == self.terms.len();
        let mut steepest = None;
        let mut most = if is_complete { 0.0 } else { -1.0 };
        for (j, (slope, term)) in self.slopes.iter().zip(&self.bounds).enumerate() {
            let fall = (-slope - term.hi).max(slope + term.lo);
            if fall > most {
                let is_eligible =
                    if is_complete { fall > SLACK * (term.hi - term.lo) } else { self.basis[j].is_none() };
                if is_eligible {
                    steepest = Some(j);
                    most = fall;
                }
            }
        }
        let edge = steepest?;
        Some(DescentEdge { edge, direction: -self.slopes[edge].signum(), fall: most })
    }

    /// Adds the rows that cross the kink within a step of this signed `length` along the edge that has this column.
    #[inline(always)]
    fn find_crossings(&self, column: &[f64], direction: f64, length: f64, crossings: &mut Vec<Crossing>) {
        let t = &self.t[..column.len()];
        let sides = &self.sides[..column.len()];
        let ends_across = |entry: f64, t: f64, side: f64| side * (t + length * entry) < 0.0;
        for run in ranges(column.len(), RUN) {
            let rows = || column[run.clone()].iter().zip(&t[run.clone()]).zip(&sides[run.clone()]);
            // Few rows cross, so whole runs of them are ruled out in vector instructions.
            let any_crosses =
                rows().fold(false, |any, ((&entry, &t), &side)| any | ends_across(entry, t, side));
            if !any_crosses {
                continue;
            }
            for (row, ((&entry, &t), &side)) in run.clone().zip(rows()) {
                if ends_across(entry, t, side) && side * direction * entry < 0.0 {
                    let distance = (-t / (direction * entry)).max(0.0);
                    crossings.push(Crossing { distance, row });
                }
            }
        }
    }

    /// The rows that cross the kink along an edge, nearest first, up to the one at which the objective stops falling.
    /// There are none if it never does.
    #[inline(always)]
    fn line_search(&mut self, column: &[f64], descent: DescentEdge) -> Vec<Crossing> {
        let speed = (dot(column, column) / column.len() as f64).sqrt();
        let mut crossings = Vec::new();
        for widening in WIDENINGS {
            let length = descent.direction * widening * self.reach / speed;
            crossings.clear();
            self.find_crossings(column, descent.direction, length, &mut crossings);
            crossings.sort_unstable_by(|a, b| a.distance.total_cmp(&b.distance));
            let mut fall = descent.fall;
            for (k, &Crossing { distance, row }) in crossings.iter().enumerate() {
                let term = self.terms[self.outside[row]];
                let entry = column[row].abs();
                fall -= (term.hi - term.lo) * entry;
                let can_pivot = term.hi > term.lo && entry > LEAST_PIVOT * speed;
                if fall < 0.0 && can_pivot {
                    self.reach = (REACH_KEPT * self.reach).max(REACH_MARGIN * distance * speed);
                    crossings.truncate(k + 1);
                    return crossings;
                }
            }
        }
        Vec::new()
    }

    /// Moves rows to the other side of the kink, and changes the slopes with them. The `last` stops on it, and drops out.
    #[inline(always)]
    fn cross(&mut self, crossings: &[Crossing], last: usize) {
        let mut changes = Vec::with_capacity(crossings.len());
        for &Crossing { row, .. } in crossings {
            let term = self.terms[self.outside[row]];
            let side = self.sides[row];
            self.sides[row] = -side;
            let multiplier = if row == last { 0.0 } else { bound(term, -side) };
            changes.push((row, multiplier - bound(term, side)));
        }
        self.tableau.add_rows(&changes, &mut self.slopes);
    }

    /// Follows an edge, and says whether it had an end.
    #[inline(always)]
    fn pivot(&mut self, descent: DescentEdge, column: &mut Vec<f64>, watch: &Watch) -> Stoppable<bool> {
        let DescentEdge { edge, direction, .. } = descent;
        self.tableau.column(edge, column);
        let crossings = self.line_search(column, descent);
        let Some(&Crossing { distance, row: last }) = crossings.last() else { return Ok(false) };
        add_scaled(&mut self.t, direction * distance, column);
        self.cross(&crossings, last);

        // In the new basis, each edge is the old one less this multiple of the one that was followed.
        let pivot = column[last];
        let mut multiples = vec![0.0; self.slopes.len()];
        self.tableau.add_rows(&[(last, pivot.recip())], &mut multiples);
        multiples[edge] = 1.0 - pivot.recip();
        let entering = self.outside[last];
        let leaving = self.basis[edge];
        self.basis[edge] = Some(entering);
        if let Some(leaving) = leaving {
            self.slopes[edge] += bound(self.terms[leaving], direction);
            self.outside[last] = leaving;
            self.t[last] = direction * distance;
            self.sides[last] = direction;
            self.tableau.set_unit(last, edge);
            column[last] = 1.0;
        } else {
            self.outside.swap_remove(last);
            self.t.swap_remove(last);
            self.sides.swap_remove(last);
            column.swap_remove(last);
            self.tableau.swap_remove(last);
        }
        self.bounds[edge] = self.terms[entering];
        let followed = self.slopes[edge];
        add_scaled(&mut self.slopes, -followed, &multiples);
        self.tableau.subtract(column, &multiples, watch)?;
        Ok(true)
    }

    /// Pivots until no edge leads down, and says whether it came to that.
    fn descend(&mut self, watch: &Watch) -> Stoppable<bool> {
        let mut column = Vec::new();
        vectorized(
            #[inline(always)]
            || {
                for _ in 0..MOST_PIVOTS * (self.basis.len() + 4) {
                    let Some(descent) = self.steepest_edge() else { return Ok(true) };
                    let has_end = self.pivot(descent, &mut column, watch)?;
                    if !has_end {
                        break;
                    }
                }
                Ok(false)
            },
        )
    }
}

/// The problem, whose columns the method sees scaled.
struct VertexProblem<'b> {
    block: &'b Block<'b>,
    t: &'b [f64],
    linear: &'b [f64],
    column_scale: &'b [f64],
}

impl VertexProblem<'_> {
    /// Some rows of K, one after another.
    fn scaled_rows(&self, rows: &Pick) -> Vec<f64> {
        let n = self.linear.len();
        let mut entries = vec![0.0; rows.len() * n];
        self.block.k.fill((rows, &Pick::all(n)), (|_| 1.0, |j| self.column_scale[j]), (n, 1), &mut entries);
        entries
    }

    /// linear + Kᵀy
    fn scaled_gradient(&self, y: &[f64]) -> Vec<f64> {
        let gradient = zip(self.linear, &self.block.k.apply_transposed(y), |linear, rows| linear + rows);
        zip(&gradient, self.column_scale, |g, scale| g * scale)
    }

    /// The method at a step of 0, with no row in its basis yet.
    fn start(&self) -> Simplex {
        let m = self.block.rows();
        let n = self.linear.len();
        let terms: Vec<Term> = (0..m).map(|i| self.block.term(i)).collect();
        let sides: Vec<f64> = self.t.iter().map(|t| t.signum()).collect();
        let y: Vec<f64> = terms.iter().zip(&sides).map(|(&term, &side)| bound(term, side)).collect();
        let entries = MatRef::from_row_major_slice(&self.scaled_rows(&Pick::all(m)), m, n).to_owned();
        Simplex {
            terms,
            tableau: Tableau::new(entries),
            outside: (0..m).collect(),
            t: self.t.to_vec(),
            sides,
            basis: vec![None; n],
            bounds: vec![Term::ZERO; n],
            slopes: self.scaled_gradient(&y),
            reach: (largest(self.t.iter().copied()) * FIRST_REACH / m as f64).max(f64::MIN_POSITIVE),
        }
    }

    /// The step to the vertex at which the method ended, and the multipliers there, if they prove it a solution.
    ///
    /// The tableau has gathered rounding, so only its basis and its sides are kept.
    fn solve_vertex(&self, method: &Simplex, watch: &Watch) -> Stoppable<Option<(Vec<f64>, Vec<f64>)>> {
        let Simplex { terms, outside, sides, basis, .. } = method;
        let n = basis.len();
        let Some(mut basis) = basis.iter().copied().collect::<Option<Vec<usize>>>() else { return Ok(None) };
        basis.sort_unstable();
        watch.spend(2.0 * cost::cholesky(n))?;
        let factor =
            MatRef::from_column_major_slice(&self.scaled_rows(&Pick::List(&basis)), n, n).partial_piv_lu();

        // The multipliers of the basis balance the gradient of all the rest.
        let mut y = vec![0.0; terms.len()];
        for (&i, &side) in outside.iter().zip(sides) {
            y[i] = bound(terms[i], side);
        }
        let rest = self.scaled_gradient(&y);
        let balancing = factor.solve(Mat::from_fn(n, 1, |j, _| -rest[j]));
        let mut is_feasible = true;
        for (&i, &own) in basis.iter().zip(balancing.col_as_slice(0)) {
            y[i] = terms[i].project(own);
            is_feasible &= (own - y[i]).abs() <= 10.0 * SLACK * (terms[i].hi - terms[i].lo);
        }

        // The step puts the basis on the kink.
        let scaled_step = factor.solve_transpose(Mat::from_fn(n, 1, |k, _| -self.t[basis[k]]));
        let step = zip(scaled_step.col_as_slice(0), self.column_scale, |step, scale| step * scale);
        let reached = zip(self.t, &self.block.k.apply(&step), |t, moved| t + moved);
        let size = total(&y, self.t, |y, t| (y * t).abs());
        let is_exact = is_feasible && self.block.function.gap(&reached, &y) <= EXACT * size;
        Ok(is_exact.then_some((step, y)))
    }
}

/// The step to a solution, and the multipliers there. `None` if the rows are too many, have too low a rank, leave the problem
/// unbounded, or are too degenerate or ill-conditioned for this method. K must be dense.
pub(super) fn simplex(
    block: &Block,
    t: &[f64],
    linear: &[f64],
    column_scale: &[f64],
    watch: &Watch,
) -> Stoppable<Option<(Vec<f64>, Vec<f64>)>> {
    let m = block.rows();
    let n = linear.len();
    if !(n..=widest_band(n)).contains(&m) || require_memory("", 16.0 * (n * (m + n)) as f64).is_err() {
        return Ok(None);
    }
    let band = VertexProblem { block, t, linear, column_scale };
    let mut method = band.start();
    let is_solved = method.descend(watch)?;
    if !is_solved {
        return Ok(None);
    }
    band.solve_vertex(&method, watch)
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
        (
            Block {
                role: crate::problem::Role::Data,
                selection: None,
                k,
                function,
                scale: vec![1.0; m].into(),
            },
            [step, t, linear],
        )
    }

    fn solve(block: &Block, t: &[f64], linear: &[f64]) -> Option<Vec<f64>> {
        simplex(block, t, linear, &vec![0.5; linear.len()], &Watch::default()).unwrap().map(|found| found.0)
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
        assert!(
            solve(
                &Block { role: crate::problem::Role::Data, selection: None, k: twice.into(), ..block },
                &t,
                &[0.0; 2]
            )
            .is_none()
        );
    }
}

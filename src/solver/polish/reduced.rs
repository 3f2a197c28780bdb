//! The problem for a step within a working set. Rows outside it are linear, and columns outside it stay at 0.

use super::recovery::MET;
use super::working_set::WorkingSet;
use crate::matrix::vector::{add_scaled, dot, magnitude, norm, zip};
use crate::matrix::{Pick, square};
use crate::problem::{Block, Form, Terms};
use crate::solver::admm::{objective_scale, rho};
use crate::solver::normal::{Gram, Normal, Options, Part, suits_dense};
use crate::solver::state::{Point, State};

/// ρ is at least this share of the smallest that ADMM would start from.
const COLLAPSED: f64 = 1e-6;

/// The part of a reduced problem that its solvers change.
///
/// The products t are updated by each step rather than recomputed, so their rounding shrinks with the steps.
#[derive(Clone)]
pub(super) struct Position {
    pub step: Vec<f64>,
    pub t: Vec<Vec<f64>>,
    pub y: Vec<Vec<f64>>,
}

/// minimise linearᵀ·step + stepᵀ·(Q + ridge)·step/2 + Σ g(t₀ + K·step)
pub(super) struct Reduced<'a> {
    pub blocks: Vec<Block<'a>>,
    /// For each block, its number in the whole problem and the rows that it has of that.
    origins: Vec<(usize, Vec<usize>)>,
    columns: Vec<usize>,
    linear: Vec<f64>,
    pub normal: Normal<'a>,
    /// Rows that make the normal equations definite.
    pub null: Option<Part<'a>>,
    pub column_scale: Vec<f64>,
    pub start: Position,
    /// The size of the whole objective, and the residual beyond which a row does not add to it.
    pub size: f64,
    pub cap: f64,
    /// The ratio of a typical multiplier to a typical product, in scaled units.
    pub rho: f64,
    /// The root mean square of the data's multipliers, in scaled units, and their number.
    pub usual_multiplier: f64,
    pub data_rows: usize,
}

impl<'a> Reduced<'a> {
    /// Unless `careful`, a Gram matrix stands in for a squared loss: `gram`, if there is one already.
    pub fn new(form: &Form<'a>, state: &State, set: &WorkingSet, gram: Option<&Gram>, careful: bool) -> Self {
        let (data, columns) = (form.data(), Pick::among(&set.columns, form.columns()));
        let (n, column_scale) = (columns.len(), columns.gather(&form.column_scale));
        let by_gram = form.is_squared() && !careful && form.blocks.len() > 1 && data.k.bandwidth(1).is_none();
        let quadratic = match gram {
            Some(gram) if by_gram => {
                let (picks, norms) = (
                    &set.columns,
                    columns.gather(&gram.scale).into_iter().map(f64::recip).collect::<Vec<_>>(),
                );
                Some(square(n, |j, column| {
                    let entries = gram.matrix.col_as_slice(picks[j]);
                    column
                        .iter_mut()
                        .zip(picks.iter().zip(&norms))
                        .for_each(|(entry, (&i, norm))| *entry = entries[i] * norm * norms[j]);
                }))
            }
            _ if by_gram && suits_dense(&data.k, n, false) => {
                Some(data.k.select(&Pick::all(form.rows()), &columns).gram(&data.weights()))
            }
            _ => None,
        };

        let mut gradient = state.gradient(form);
        let mut origins = vec![(0, set.rows.clone())];
        // With one entry in each row, as in a trend, the Gram matrix is diagonal, and joins the ridge.
        let diagonal = (form.is_squared()
            && !careful
            && form.blocks.len() > 1
            && quadratic.is_none()
            && data.k.bandwidth(1).is_some())
        .then(|| columns.gather(&data.k.column_squares(&data.weights())));
        let has_data = quadratic.is_none() && diagonal.is_none();
        if !has_data {
            origins.clear();
            let mut slopes = state.y[0].clone();
            data.terms.settle(&state.t[0], &mut slopes);
            if slopes != state.y[0] {
                add_scaled(
                    &mut gradient,
                    1.0,
                    &data.k.apply_transposed(&zip(&slopes, &state.y[0], |slope, y| slope - y)),
                );
            }
        }
        let mut inside = vec![0.0; form.columns()];
        set.columns.iter().for_each(|&j| inside[j] = 1.0);
        for (k, block) in form.blocks.iter().enumerate().skip(1) {
            let touched = block.k.apply_absolute(&inside);
            origins.push((k, (0..block.rows()).filter(|&i| touched[i] > 0.0).collect()));
        }
        origins.retain(|(_, rows)| !rows.is_empty());

        let pick = |values: &[Vec<f64>]| {
            origins.iter().map(|(k, rows)| Pick::List(rows).gather(&values[*k])).collect::<Vec<_>>()
        };
        let start = Position { step: vec![0.0; n], t: pick(&state.t), y: pick(&state.y) };
        let select = |(k, rows): &(usize, Vec<usize>)| {
            form.blocks[*k].select(&Pick::among(rows, form.blocks[*k].rows()), &columns)
        };
        let blocks: Vec<Block> = origins.iter().map(select).collect();
        let mut ridge = columns.gather(&form.ridge);
        // The linear term is what the gradient has beyond the rows that are kept. If all are, that is known exactly.
        let mut linear = zip(&ridge, &columns.gather(&state.x), |ridge, x| ridge * x);
        if !has_data || set.rows.len() < form.rows() {
            linear = columns.gather(&gradient);
            blocks
                .iter()
                .zip(&start.y)
                .for_each(|(block, y)| add_scaled(&mut linear, -1.0, &block.k.apply_transposed(y)));
        }

        add_scaled(&mut ridge, 1.0, &diagonal.unwrap_or_default());

        let size = objective_scale(form, state);
        // At a near-exact fit the multipliers may have collapsed, and then say nothing about the scale.
        let natural = rho::natural(form, state);
        let least = COLLAPSED * natural.iter().copied().fold(f64::INFINITY, f64::min);
        let rho = magnitude(data.dual_square(&state.y[0]) / size).map_or(natural[0], |rho| rho.max(least));
        let null = form.null.as_ref().and_then(|null| null.rows(&set.columns, &form.column_scale, rho));
        let options = Options {
            careful,
            extras: null.is_some() || blocks.iter().any(|block| block.terms.scalars().is_none()),
        };
        let normal =
            Normal::new(blocks.iter().map(|block| block.k.clone()).collect(), quadratic, ridge, options);
        let (usual_multiplier, data_rows) = ((rho * size / form.rows() as f64).sqrt(), form.rows());
        let (columns, cap) = (set.columns.clone(), state.cap);
        Reduced {
            blocks,
            origins,
            columns,
            linear,
            normal,
            null,
            column_scale,
            start,
            size,
            cap,
            rho,
            usual_multiplier,
            data_rows,
        }
    }

    pub fn has_data(&self, block: usize) -> bool {
        self.origins[block].0 == 0
    }

    /// The gradient of the Lagrangian at a step, for the multipliers y.
    pub fn gradient(&self, step: &[f64], y: &[Vec<f64>]) -> Vec<f64> {
        let mut gradient = self.normal.smooth(step);
        add_scaled(&mut gradient, 1.0, &self.linear);
        self.blocks
            .iter()
            .zip(y)
            .for_each(|(block, y)| add_scaled(&mut gradient, 1.0, &block.k.apply_transposed(y)));
        gradient
    }

    /// The change in the part of the objective that is not in the blocks.
    pub fn smooth_change(&self, step: &[f64]) -> f64 {
        dot(&self.linear, step) + 0.5 * dot(&self.normal.smooth(step), step)
    }

    pub fn products(&self, direction: &[f64]) -> Vec<Vec<f64>> {
        self.blocks.iter().map(|block| block.k.apply(direction)).collect()
    }

    /// If the data is a constraint that these columns cannot meet, a huge multiplier along the least residual.
    /// The columns that then press hardest are those that would reduce that residual most.
    ///
    /// If they can meet an equality, they do so in just one way, and the start moves there.
    pub fn obstruction(&mut self, form: &Form) -> Option<Position> {
        if form.loss.is_some() || self.columns.len() >= form.rows().min(form.columns()) {
            return None;
        }
        let (data, mut at) = (&self.blocks[0], self.start.clone());
        let weights = data.weights();
        let others = self.blocks[1..].iter().map(|block| vec![0.0; block.rows()]);
        self.normal.factor([weights.clone()].into_iter().chain(others).collect(), Vec::new());
        for _ in 0..2 {
            let step = self
                .normal
                .solve(data.k.apply_transposed(&zip(&at.t[0], &weights, |t, weight| t * weight)), 1e-8);
            at.advance(-1.0, &step, &self.products(&step));
        }
        let [least, b] =
            [&at.t[0], &*form.b].map(|values| norm(&zip(values, &data.scale, |value, scale| value * scale)));
        let radius = if let Terms::Ball(radius) = data.terms { radius } else { 0.0 };
        if least > radius + MET * b {
            at.y[0] =
                zip(&at.t[0], &weights, |t, weight| t * weight / least * 1e6 * (self.rho * self.size).sqrt());
            return Some(at);
        }
        if radius == 0.0
            && self.normal.is_direct()
            && norm(&zip(&at.step, &self.column_scale, |step, scale| step / scale)) < 0.1 * b
        {
            let block = &self.blocks[1];
            block.terms.settle(
                &zip(&at.t[1], &block.scale, |t, scale| if (t * scale).abs() > MET * b { t } else { 0.0 }),
                &mut at.y[1],
            );
            self.start = at;
        }
        None
    }

    /// The point of the whole problem that a position stands for. Snapping it to its kinks may cost the
    /// share `harmless` of the objective.
    pub fn lift(&self, form: &Form, state: &State, position: &Position, harmless: f64) -> Point {
        let mut point = state.point();
        self.columns.iter().zip(&position.step).for_each(|(&j, step)| point.x[j] += step);
        for ((k, rows), y) in self.origins.iter().zip(&position.y) {
            rows.iter().zip(y).for_each(|(&i, &y)| point.y[*k][i] = y);
        }
        if self.normal.quadratic.is_some() {
            point.y[0].clear();
        } else if self.origins.first().is_none_or(|origin| origin.0 > 0) {
            // The residual before snapping is the one that balances the other multipliers.
            form.data().terms.settle(
                &zip(&form.data().k.apply(&point.x), &form.b, |fitted, b| fitted - b),
                &mut point.y[0],
            );
        }
        let price = (self.rho * self.size).sqrt();
        point.snap(form, (harmless * self.size / price, price));
        if self.columns.len() < form.columns() {
            let x = std::mem::replace(&mut point.x, vec![0.0; form.columns()]);
            self.columns.iter().for_each(|&j| point.x[j] = x[j]);
        }
        point
    }
}

impl Position {
    /// Moves by `alpha` times a direction with the products `s`.
    pub fn advance(&mut self, alpha: f64, direction: &[f64], s: &[Vec<f64>]) {
        add_scaled(&mut self.step, alpha, direction);
        self.t.iter_mut().zip(s).for_each(|(t, s)| add_scaled(t, alpha, s));
    }
}

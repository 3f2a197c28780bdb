//! The problem for a step within a working set. Rows outside it are linear, and columns outside it stay at 0.

use faer::Mat;

use crate::cost;
use crate::linear::{Accuracy, Needs, Normal, Part, System, dense};
use crate::matrix::vector::{add_scaled, dot, magnitude, norm, scaled, zip};
use crate::matrix::{Double, Pick, square};
use crate::problem::{Function, Role};
use crate::solver::admm::Gram;
use crate::solver::form::{Block, Form};
use crate::solver::kinks::Latitude;
use crate::solver::null::Null;
use crate::solver::point::Point;
use crate::solver::state::State;
use crate::solver::working_set::WorkingSet;
use crate::watch::{Stoppable, Watch};

/// Least squares gets within this share of b of a residual that is really zero.
pub(crate) const MET: f64 = 1e-12;
/// Steps of conjugate gradients that do the work of one factor: under a smooth loss, with an F as well, under a loss with kinks,
/// and once a quick polish has failed.
const SMOOTH_CG_STEPS: f64 = 50.0;
const OPERATOR_CG_STEPS: f64 = 100.0;
const KINKED_CG_STEPS: f64 = 2e3;
const CAREFUL_CG_STEPS: f64 = 2e4;
/// About this many factors are needed, at least.
const FACTORS: f64 = 8.0;
/// ρ is at least this share of the smallest that ADMM would start from.
const COLLAPSED: f64 = 1e-6;

/// The part of a reduced problem that its solvers change.
///
/// The products t are updated by each step rather than recomputed, so their rounding shrinks with the steps.
#[derive(Clone)]
pub(crate) struct Position {
    pub step: Vec<f64>,
    pub t: Vec<Vec<f64>>,
    pub y: Vec<Vec<f64>>,
}

/// minimise linearᵀ·step + stepᵀ·(Q + ridge)·step/2 + Σ g(t₀ + K·step)
pub(crate) struct Reduced<'a> {
    pub blocks: Vec<Block<'a>>,
    /// For each block, its role in the whole problem and the rows that it has of that.
    origins: Vec<(Role, Vec<usize>)>,
    columns: Vec<usize>,
    linear: Vec<f64>,
    pub normal: Normal<'a>,
    pub accuracy: Accuracy,
    /// Rows that make the normal equations definite.
    null: Option<Part<'a>>,
    pub column_scale: Vec<f64>,
    pub start: Position,
    /// The size of the whole objective, and the residual beyond which a row does not add to it.
    pub size: f64,
    gross: f64,
    /// The ratio of a typical multiplier to a typical product, in scaled units.
    pub rho: f64,
    /// The root mean square of the data's multipliers, in scaled units, and their number.
    pub usual_multiplier: f64,
    data_rows: usize,
}

/// How the loss enters a reduced problem.
enum Loss {
    /// As a block, like the penalties.
    Rows,
    /// A squared loss as its Gram matrix.
    Gram(Mat<f64>),
    /// The same, where each row has one entry, as in a trend.
    Diagonal(Vec<f64>),
}

impl Loss {
    /// A Gram matrix saves the passes over the rows, at the price of half of the digits. `known` is ADMM's.
    fn new(
        form: &Form,
        columns: &Pick,
        known: Option<&Gram>,
        accuracy: Accuracy,
        watch: &Watch,
    ) -> Stoppable<Self> {
        let (data, n) = (&form.data, columns.len());
        if !form.is_squared() || !form.has_penalty() || accuracy == Accuracy::Careful {
            return Ok(Loss::Rows);
        } else if data.k.bandwidth(1).is_some() {
            return Ok(Loss::Diagonal(columns.gather(&data.k.column_squares(&data.weights()))));
        } else if let Some(Gram { matrix, scale }) = known {
            let norms: Vec<f64> = columns.gather(scale).into_iter().map(f64::recip).collect();
            return Ok(Loss::Gram(square(n, |j, column| {
                let entries = matrix.col_as_slice(columns.at(j));
                column
                    .iter_mut()
                    .enumerate()
                    .for_each(|(i, entry)| *entry = entries[columns.at(i)] * norms[i] * norms[j]);
            })));
        }
        // A Gram matrix commits the solve to dense factors, so those must be no dearer than conjugate gradients.
        let iterative = 2.0 * cg_steps(form, accuracy) * data.k.shape().with_columns(n).pass();
        if dense::factor_cost(std::iter::empty(), n) > iterative.max(cost::NEGLIGIBLE) {
            return Ok(Loss::Rows);
        }
        let Part { k, weights } = data.part(columns);
        k.gram(&weights, watch).map(Loss::Gram)
    }
}

fn cg_steps(form: &Form, accuracy: Accuracy) -> f64 {
    match accuracy {
        Accuracy::Careful => CAREFUL_CG_STEPS,
        Accuracy::Quick if !form.loss.is_some_and(|loss| loss.is_smooth()) => KINKED_CG_STEPS,
        Accuracy::Quick if form.operator().is_some() => OPERATOR_CG_STEPS,
        Accuracy::Quick => SMOOTH_CG_STEPS,
    }
}

/// The rows of each block that a working set keeps: its own of the data, and those of a penalty that its columns touch.
fn kept_rows(form: &Form, set: &WorkingSet, loss: &Loss) -> Vec<(Role, Vec<usize>)> {
    let mut inside = vec![0.0; form.columns()];
    set.columns.iter().for_each(|&j| inside[j] = 1.0);
    let touched = |(role, block): (Role, &Block)| {
        let sizes = block.k.apply_absolute(&inside);
        let mut marked = Vec::from_iter(sizes.iter().map(|&size| size > 0.0));
        block.function.complete(&mut marked);
        (role, (0..block.rows()).filter(|&i| marked[i]).collect())
    };
    let data = matches!(loss, Loss::Rows).then(|| (Role::Data, set.rows.clone()));
    data.into_iter().chain(form.penalties().map(touched)).filter(|(_, rows)| !rows.is_empty()).collect()
}

/// The gradient of the Lagrangian, in which a loss that has no rows of its own counts with its true slopes.
fn whole_gradient(form: &Form, state: &State, loss: &Loss) -> Vec<f64> {
    let (mut gradient, y) = (state.gradient(form), &state.point.y.data);
    if !matches!(loss, Loss::Rows) {
        let mut slopes = y.clone();
        form.data.function.move_to_subgradient(&state.t.data, &mut slopes);
        if slopes != *y {
            add_scaled(
                &mut gradient,
                1.0,
                &form.data.k.apply_transposed(&zip(&slopes, y, |slope, y| slope - y)),
            );
        }
    }
    gradient
}

/// The ratio of a typical multiplier to a typical product, where the objective has this size.
fn typical_rho(form: &Form, state: &State, size: f64) -> f64 {
    // At a near-exact fit the multipliers may have collapsed, and then say nothing about the scale.
    let natural = state.natural_rho(form);
    let least = COLLAPSED * natural.least();
    magnitude(form.data.dual_square(&state.point.y.data) / size).map_or(natural.data, |rho| rho.max(least))
}

impl<'a> Reduced<'a> {
    /// For the step from a state. `gram` is that of a squared loss, if there is one already.
    pub fn new(
        form: &Form<'a>,
        state: &State,
        set: &WorkingSet,
        gram: Option<&Gram>,
        null: Option<&Null>,
        accuracy: Accuracy,
        watch: &Watch,
    ) -> Stoppable<Self> {
        let columns = Pick::among(&set.columns, form.columns());
        let loss = Loss::new(form, &columns, gram, accuracy, watch)?;
        let origins = kept_rows(form, set, &loss);
        let mut start = Position { step: vec![0.0; columns.len()], t: Vec::new(), y: Vec::new() };
        let mut blocks = Vec::new();
        for (role, rows) in &origins {
            let rows = Pick::among(rows, state.t[*role].len());
            blocks.extend(form.block(*role).map(|block| block.select(&rows, &columns)));
            start.t.push(rows.gather(&state.t[*role]));
            start.y.push(rows.gather(&state.point.y[*role]));
            if let (Role::Data, true, [data]) = (role, state.is_rough, &blocks[..]) {
                start.t[0] =
                    zip(&data.k.apply(&state.point.x), &rows.gather(&form.b), |fitted, b| fitted - b);
            }
        }

        // The linear term is what the gradient has beyond the rows that are kept. If all are, that is known exactly.
        let mut ridge = columns.gather(&form.ridge);
        let mut linear = zip(&ridge, &columns.gather(&state.point.x), |ridge, x| ridge * x);
        if !matches!(loss, Loss::Rows) || set.rows.len() < form.rows() {
            linear = columns.gather(&whole_gradient(form, state, &loss));
            blocks
                .iter()
                .zip(&start.y)
                .for_each(|(block, y)| add_scaled(&mut linear, -1.0, &block.k.apply_transposed(y)));
        }
        if let Loss::Diagonal(squares) = &loss {
            add_scaled(&mut ridge, 1.0, squares);
        }
        let quadratic = if let Loss::Gram(gram) = loss { Some(gram) } else { None };

        let size = state.objective_scale(form);
        let rho = typical_rho(form, state, size);
        if let Some(null) = null.filter(|_| Null::is_pinned(form)) {
            add_scaled(&mut ridge, 1.0, &null.pins(&set.columns, &form.column_scale, rho));
        }
        let null = null
            .filter(|_| !Null::is_pinned(form))
            .and_then(|null| null.part(&set.columns, &form.column_scale, rho));
        let parts = blocks.iter().map(|block| Part { k: block.k.clone(), weights: Vec::new() }).collect();
        let extra_parts = null.is_some() || blocks.iter().any(|block| block.function.scalars().is_none());
        let needs = Needs { accuracy, cg_steps: cg_steps(form, accuracy), factors: FACTORS, extra_parts };
        Ok(Reduced {
            blocks,
            origins,
            columns: set.columns.clone(),
            linear,
            normal: Normal::new(System { parts, quadratic, ridge }, needs, watch)?,
            accuracy,
            null,
            column_scale: columns.gather(&form.column_scale),
            start,
            size,
            gross: state.gross,
            rho,
            usual_multiplier: (rho * size / form.rows() as f64).sqrt(),
            data_rows: form.rows(),
        })
    }

    fn data(&self) -> Option<&Block<'a>> {
        self.blocks.first().filter(|_| self.origins[0].0 == Role::Data)
    }

    /// The curvature of each column, ridge included, if the loss has become that.
    pub fn diagonal_loss(&self) -> Option<&[f64]> {
        (self.data().is_none() && self.normal.system.quadratic.is_none()).then_some(&self.normal.system.ridge)
    }

    pub fn has_all_data(&self) -> bool {
        self.data().is_some_and(|data| data.rows() == self.data_rows)
    }

    pub fn has_kinked_loss(&self) -> bool {
        let terms = self.data().and_then(|data| data.function.scalars());
        terms.is_some_and(|terms| terms.all(|term| !term.is_smooth() && term.is_robust()))
    }

    /// The block and the linear term, if the problem is only some dense rows of a loss with a kink, in a quick solve.
    pub fn as_band(&self) -> Option<(&Block<'a>, &[f64])> {
        let [block] = &self.blocks[..] else { return None };
        let is_plain = self.null.is_none() && self.normal.system.ridge.iter().all(|&ridge| ridge == 0.0);
        let is_band = self.has_kinked_loss() && !self.has_all_data() && !block.k.is_sparse();
        (is_plain && is_band && self.accuracy == Accuracy::Quick).then_some((block, &self.linear))
    }

    pub fn has_norms(&self) -> bool {
        self.blocks.iter().any(|block| block.function.scalars().is_none())
    }

    /// The product beyond which a row of a block does not add to the objective's size.
    pub fn gross(&self, block: usize) -> f64 {
        if self.origins[block].0 == Role::Data { self.gross } else { f64::INFINITY }
    }

    /// Factorizes the normal equations with these weights for the blocks, and any extra rows.
    pub fn factor(&mut self, weights: Vec<Vec<f64>>, mut extras: Vec<Part<'a>>) -> Stoppable<()> {
        extras.extend(self.null.clone());
        self.normal.factor(weights, extras)
    }

    /// The gradient of the Lagrangian at a step, for the multipliers y.
    pub fn gradient(&self, step: &[f64], y: &[Vec<f64>]) -> Vec<f64> {
        let mut gradient = self.normal.system.smooth_product(step);
        add_scaled(&mut gradient, 1.0, &self.linear);
        self.blocks
            .iter()
            .zip(y)
            .for_each(|(block, y)| add_scaled(&mut gradient, 1.0, &block.k.apply_transposed(y)));
        gradient
    }

    /// The change in the part of the objective that is not in the blocks.
    pub fn smooth_change(&self, step: &[f64]) -> f64 {
        dot(&self.linear, step) + 0.5 * dot(&self.normal.system.smooth_product(step), step)
    }

    pub fn products(&self, direction: &[f64]) -> Vec<Vec<f64>> {
        self.blocks.iter().map(|block| block.k.apply(direction)).collect()
    }

    /// If the data is a constraint that these columns cannot meet, a huge multiplier along the least residual.
    /// The columns that then press hardest are those that would reduce that residual most.
    ///
    /// If they can meet an equality, they do so in just one way, and the start moves there.
    pub fn obstruction(&mut self, form: &Form) -> Stoppable<Option<Position>> {
        let (None, [data, penalty]) = (form.loss, &self.blocks[..]) else { return Ok(None) };
        if self.columns.len() >= form.rows().min(form.columns()) {
            return Ok(None);
        }
        let (weights, mut at) = (data.weights(), self.start.clone());
        let weighted = |t: &[f64]| zip(t, &weights, |t, weight| t * weight);
        self.normal.factor(vec![weights.clone(), vec![0.0; penalty.rows()]], Vec::new())?;
        for _ in 0..2 {
            let step = self.normal.solve(&data.k.apply_transposed(&weighted(at.residual())), 1e-8)?;
            at.advance(-1.0, &step, &self.products(&step));
        }
        let ([residual, coefficients], [of_data, of_penalty]) = (&at.t[..], &mut at.y[..]) else {
            return Ok(None);
        };
        let (least, b) = (data.primal_square(residual).sqrt(), data.primal_square(&form.b).sqrt());
        let radius = if let Function::Ball(radius) = data.function { radius } else { 0.0 };
        if least > radius + MET * b {
            *of_data = scaled(1e6 * (self.rho * self.size).sqrt() / least, &weighted(residual));
            return Ok(Some(at));
        }
        let is_near = norm(&zip(&at.step, &self.column_scale, |step, scale| step / scale)) < 0.1 * b;
        if radius == 0.0 && self.normal.is_direct() && is_near {
            let beyond_rounding = |t: f64, scale: f64| if (t * scale).abs() > MET * b { t } else { 0.0 };
            let nonzeros = zip(coefficients, &penalty.scale, beyond_rounding);
            penalty.function.move_to_subgradient(&nonzeros, of_penalty);
            self.start = at;
        }
        Ok(None)
    }

    /// The point of the whole problem that a position stands for. Rounding it to its kinks may cost the
    /// share `harmless` of the objective.
    pub fn lift(
        &self,
        form: &Form,
        state: &State,
        null: Option<&Null>,
        position: &Position,
        harmless: f64,
    ) -> Point {
        let mut point = Point::new(state.point.x.clone(), state.point.y.clone());
        self.columns
            .iter()
            .zip(&position.step)
            .for_each(|(&j, &step)| point.set(j, state.point.at(j) + step));
        for ((role, rows), y) in self.origins.iter().zip(&position.y) {
            rows.iter().zip(y).for_each(|(&i, &y)| point.y[*role][i] = y);
        }
        if self.normal.system.quadratic.is_some() {
            point.y.data.clear();
        } else if self.data().is_none() {
            // The residual before the rounding is the one that balances the other multipliers.
            point.take_slopes(form);
        }
        let price = (self.rho * self.size).sqrt();
        point.round_to_kinks(form, null, Latitude { harmless: harmless * self.size / price, price });
        let mut inside = self.columns.iter().peekable();
        (0..form.columns())
            .filter(|j| inside.next_if_eq(&j).is_none())
            .for_each(|j| point.set(j, Double::ZERO));
        point
    }
}

impl Position {
    /// The data's products, in a problem that has its rows.
    fn residual(&self) -> &[f64] {
        &self.t[0]
    }

    /// Moves by `alpha` times a direction with the products `s`.
    pub fn advance(&mut self, alpha: f64, direction: &[f64], s: &[Vec<f64>]) {
        add_scaled(&mut self.step, alpha, direction);
        self.t.iter_mut().zip(s).for_each(|(t, s)| add_scaled(t, alpha, s));
    }
}

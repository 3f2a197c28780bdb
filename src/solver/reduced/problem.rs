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
/// Steps of conjugate gradients that do the work of one factor, under a smooth loss.
const SMOOTH_CG_STEPS: f64 = 50.0;
/// The same with an F as well, whose kinks worsen the conditioning.
const OPERATOR_CG_STEPS: f64 = 100.0;
/// The same under a loss with kinks, whose rows differ in weight by many orders.
const KINKED_CG_STEPS: f64 = 2e3;
/// The same once a quick polish has failed, which suggests that the problem is ill-conditioned.
const CAREFUL_CG_STEPS: f64 = 2e4;
/// About this many factors are needed, at least.
const FACTORS: f64 = 8.0;
/// ρ is at least this share of the smallest that ADMM would start from.
const COLLAPSED: f64 = 1e-6;
/// Each solve for the least residual leaves this share of its error: half of the digits.
const LEAST_SQUARES_TOLERANCE: f64 = 1e-8;
/// So a second solve gives the other half.
const LEAST_SQUARES_SOLVES: usize = 2;
/// The multiplier of a constraint that cannot be met is this many times the usual one, so that it outweighs the penalty.
const OBSTRUCTION_SIZE: f64 = 1e6;
/// The start moves to meet an equality only by a step below this share of b. A longer one puts the columns in doubt.
const NEAR: f64 = 0.1;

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
    /// One for each block.
    sources: Vec<Source>,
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

/// Where a block comes from: its role in the whole problem, and the rows that it has of that.
struct Source {
    role: Role,
    rows: Vec<usize>,
}

/// How the loss enters a reduced problem.
enum ReducedLoss {
    /// As a block, like the penalties.
    Rows,
    /// A squared loss as its Gram matrix.
    Gram(Mat<f64>),
    /// The same, where each row has one entry, as in a trend.
    Diagonal(Vec<f64>),
}

impl ReducedLoss {
    /// A Gram matrix saves the passes over the rows, at the price of half of the digits. `known` is ADMM's.
    fn new(
        form: &Form,
        columns: &Pick,
        known: Option<&Gram>,
        accuracy: Accuracy,
        watch: &Watch,
    ) -> Stoppable<Self> {
        let data = &form.data;
        let n = columns.len();
        if !form.is_squared() || !form.has_penalty() || accuracy == Accuracy::Careful {
            return Ok(ReducedLoss::Rows);
        }
        if data.k.bandwidth(1).is_some() {
            let squares = data.k.column_squares(&data.weights());
            return Ok(ReducedLoss::Diagonal(columns.gather(&squares)));
        }
        if let Some(gram) = known {
            return Ok(ReducedLoss::Gram(unscaled_gram(gram, columns)));
        }
        // A Gram matrix commits the solve to dense factors, so those must be no dearer than conjugate gradients.
        let iterative = 2.0 * cg_steps(form, accuracy) * data.k.shape().with_columns(n).pass();
        if dense::factor_cost(std::iter::empty(), n) > iterative.max(cost::NEGLIGIBLE) {
            return Ok(ReducedLoss::Rows);
        }
        let Part { k, weights } = data.part(columns);
        k.gram(&weights, watch).map(ReducedLoss::Gram)
    }

    fn has_rows(&self) -> bool {
        matches!(self, ReducedLoss::Rows)
    }
}

/// Some columns of ADMM's Gram matrix, in the form's units.
fn unscaled_gram(gram: &Gram, columns: &Pick) -> Mat<f64> {
    let Gram { matrix, scale } = gram;
    let norms: Vec<f64> = columns.gather(scale).into_iter().map(f64::recip).collect();
    square(columns.len(), |j, column| {
        let entries = matrix.col_as_slice(columns.at(j));
        for (i, entry) in column.iter_mut().enumerate() {
            *entry = entries[columns.at(i)] * norms[i] * norms[j];
        }
    })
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
fn kept_rows(form: &Form, set: &WorkingSet, loss: &ReducedLoss) -> Vec<Source> {
    let mut inside = vec![0.0; form.columns()];
    for &j in &set.columns {
        inside[j] = 1.0;
    }
    let mut sources = Vec::new();
    if loss.has_rows() {
        sources.push(Source { role: Role::Data, rows: set.rows.clone() });
    }
    for (role, block) in form.penalties() {
        let sizes = block.k.apply_absolute(&inside);
        let mut is_touched: Vec<bool> = sizes.iter().map(|&size| size > 0.0).collect();
        block.function.complete(&mut is_touched);
        let rows = (0..block.rows()).filter(|&i| is_touched[i]).collect();
        sources.push(Source { role, rows });
    }
    sources.retain(|source| !source.rows.is_empty());
    sources
}

/// The blocks on the kept rows and columns, and the position that the state gives them.
fn select_blocks<'a>(
    form: &Form<'a>,
    state: &State,
    sources: &[Source],
    columns: &Pick,
) -> (Vec<Block<'a>>, Position) {
    let mut blocks = Vec::new();
    let mut start = Position { step: vec![0.0; columns.len()], t: Vec::new(), y: Vec::new() };
    for source in sources {
        let role = source.role;
        let rows = Pick::among(&source.rows, state.t[role].len());
        if let Some(block) = form.block(role) {
            blocks.push(block.select(&rows, columns));
        }
        start.t.push(rows.gather(&state.t[role]));
        start.y.push(rows.gather(&state.point.y[role]));
    }
    (blocks, start)
}

/// The gradient of the Lagrangian, in which a loss that has no rows of its own counts with its true slopes.
fn whole_gradient(form: &Form, state: &State, loss: &ReducedLoss) -> Vec<f64> {
    let mut gradient = state.gradient(form);
    if loss.has_rows() {
        return gradient;
    }
    let y = &state.point.y.data;
    let mut slopes = y.clone();
    form.data.function.move_to_subgradient(&state.t.data, &mut slopes);
    if slopes != *y {
        let change = zip(&slopes, y, |slope, y| slope - y);
        add_scaled(&mut gradient, 1.0, &form.data.k.apply_transposed(&change));
    }
    gradient
}

/// Adds factor·Kᵀy for each block.
fn add_transposed(sum: &mut [f64], factor: f64, blocks: &[Block], y: &[Vec<f64>]) {
    for (block, y) in blocks.iter().zip(y) {
        add_scaled(sum, factor, &block.k.apply_transposed(y));
    }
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
        let loss = ReducedLoss::new(form, &columns, gram, accuracy, watch)?;
        let sources = kept_rows(form, set, &loss);
        let (blocks, start) = select_blocks(form, state, &sources, &columns);

        // The linear term is what the gradient has beyond the rows that are kept. If all are, that is known exactly.
        let mut ridge = columns.gather(&form.ridge);
        let mut linear = zip(&ridge, &columns.gather(&state.point.x), |ridge, x| ridge * x);
        if !loss.has_rows() || set.rows.len() < form.rows() {
            linear = columns.gather(&whole_gradient(form, state, &loss));
            add_transposed(&mut linear, -1.0, &blocks, &start.y);
        }
        if let ReducedLoss::Diagonal(squares) = &loss {
            add_scaled(&mut ridge, 1.0, squares);
        }
        let quadratic = if let ReducedLoss::Gram(gram) = loss { Some(gram) } else { None };

        let size = state.objective_scale(form);
        let rho = typical_rho(form, state, size);
        let mut null_rows = None;
        if let Some(null) = null {
            if Null::is_pinned(form) {
                add_scaled(&mut ridge, 1.0, &null.pins(&set.columns, &form.column_scale, rho));
            } else {
                null_rows = null.part(&set.columns, &form.column_scale, rho);
            }
        }

        let parts = blocks.iter().map(|block| Part { k: block.k.clone(), weights: Vec::new() }).collect();
        let extra_parts =
            null_rows.is_some() || blocks.iter().any(|block| block.function.scalars().is_none());
        let needs = Needs { accuracy, cg_steps: cg_steps(form, accuracy), factors: FACTORS, extra_parts };
        Ok(Reduced {
            blocks,
            sources,
            columns: set.columns.clone(),
            linear,
            normal: Normal::new(System { parts, quadratic, ridge }, needs, watch)?,
            accuracy,
            null: null_rows,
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
        let first = self.blocks.first()?;
        if self.sources[0].role == Role::Data { Some(first) } else { None }
    }

    /// The curvature of each column, ridge included, if the loss has become that.
    pub fn diagonal_loss(&self) -> Option<&[f64]> {
        let system = &self.normal.system;
        let is_diagonal = self.data().is_none() && system.quadratic.is_none();
        if is_diagonal { Some(&system.ridge) } else { None }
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
        if is_plain && is_band && self.accuracy == Accuracy::Quick {
            Some((block, &self.linear))
        } else {
            None
        }
    }

    pub fn has_operator(&self) -> bool {
        self.sources.iter().any(|source| source.role == Role::Operator)
    }

    pub fn has_norms(&self) -> bool {
        self.blocks.iter().any(|block| block.function.scalars().is_none())
    }

    /// The product beyond which a row of a block does not add to the objective's size.
    pub fn gross(&self, block: usize) -> f64 {
        if self.sources[block].role == Role::Data { self.gross } else { f64::INFINITY }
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
        add_transposed(&mut gradient, 1.0, &self.blocks, y);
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
        let [data, penalty] = &self.blocks[..] else { return Ok(None) };
        let is_constraint = form.loss.is_none();
        let has_few_columns = self.columns.len() < form.rows().min(form.columns());
        if !is_constraint || !has_few_columns {
            return Ok(None);
        }
        let weights = data.weights();
        let weighted = |t: &[f64]| zip(t, &weights, |t, weight| t * weight);
        let mut at = self.start.clone();
        self.normal.factor(vec![weights.clone(), vec![0.0; penalty.rows()]], Vec::new())?;
        for _ in 0..LEAST_SQUARES_SOLVES {
            let gradient = data.k.apply_transposed(&weighted(at.residual()));
            let step = self.normal.solve(&gradient, LEAST_SQUARES_TOLERANCE)?;
            at.advance(-1.0, &step, &self.products(&step));
        }

        let [residual, coefficients] = &at.t[..] else { return Ok(None) };
        let [of_data, of_penalty] = &mut at.y[..] else { return Ok(None) };
        let residual_norm = data.primal_square(residual).sqrt();
        let b_norm = data.primal_square(&form.b).sqrt();
        let radius = if let Function::Ball(radius) = data.function { radius } else { 0.0 };
        if residual_norm > radius + MET * b_norm {
            let factor = OBSTRUCTION_SIZE * (self.rho * self.size).sqrt() / residual_norm;
            *of_data = scaled(factor, &weighted(residual));
            return Ok(Some(at));
        }
        let distance = norm(&zip(&at.step, &self.column_scale, |step, scale| step / scale));
        if radius == 0.0 && self.normal.is_direct() && distance < NEAR * b_norm {
            let beyond_rounding = |t: f64, scale: f64| if (t * scale).abs() > MET * b_norm { t } else { 0.0 };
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
        for (&j, &step) in self.columns.iter().zip(&position.step) {
            point.set(j, state.point.at(j) + step);
        }
        for (source, y) in self.sources.iter().zip(&position.y) {
            for (&i, &y) in source.rows.iter().zip(y) {
                point.y[source.role][i] = y;
            }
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
        for j in 0..form.columns() {
            if inside.peek() == Some(&&j) {
                inside.next();
            } else {
                point.set(j, Double::ZERO);
            }
        }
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
        for (t, s) in self.t.iter_mut().zip(s) {
            add_scaled(t, alpha, s);
        }
    }
}

//! What many targets share: a centred copy of A, and a penalty that takes each coefficient alone.

use super::statement::{Strength, Targets};
use crate::error::{Error, Result};
use crate::host::{require_memory, vectorized};
use crate::matrix::panel::{Panel, padded_zeros};
use crate::matrix::vector::{largest, reciprocal, total};
use crate::matrix::{Matrix, Operator, Pick};
use crate::problem::matrices::default_penalty_scale;
use crate::problem::{Interval, Loss, Penalty, Problem};
use crate::watch::{Halt, Watch};

/// A coefficient that is not 0, or whose gradient comes near to moving it. All the others are held at 0 with room to spare.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub column: usize,
    pub x: f64,
    /// Of the loss.
    pub gradient: f64,
}

/// Vectors over the rows and over the columns are padded as a panel's columns are. Any intercept is the last column.
pub(crate) struct SharedDesign {
    /// Less its `shift`. A row of weight 0 is 0.
    pub a: Panel,
    pub rows: usize,
    pub features: usize,
    /// Each feature's mean, if there is an intercept, and otherwise 0.
    pub shift: Vec<f64>,
    /// The problem's, which a target's own multiply.
    pub weights: Vec<f64>,
    /// A likelihood's, and its largest size.
    pub offset: Vec<f64>,
    pub largest_offset: f64,
    /// A bound on each column's weighted norm, and 1 over that or else 0.
    pub norms: Vec<f64>,
    pub inverse_norms: Vec<f64>,
    /// A bound on the length of any row, when the columns are divided by their norms.
    pub longest_row: f64,
    /// Coefficient j costs lambda·lasso[j]·|x| + ridge·ridge[j]·x²/2, from low[j] to high[j].
    pub lasso: Vec<f64>,
    pub ridge: Vec<f64>,
    pub low: Vec<f64>,
    pub high: Vec<f64>,
    /// 1 for each coefficient that is in a sum which must be 1, and otherwise 0.
    pub tied: Vec<f64>,
    /// A point that meets the constraints, with few nonzeros.
    pub start: Vec<f64>,
    /// AᵀWA, if that is the Hessian of every target.
    pub gram: Option<Panel>,
}

impl SharedDesign {
    /// Why the targets cannot be stated so, if they cannot.
    pub fn obstacle(problem: &Problem, targets: &Targets) -> Option<&'static str> {
        if !matches!(problem.penalty, Penalty::None | Penalty::Lasso) || problem.groups.is_some() {
            Some("the penalty ties coefficients to one another")
        } else if problem.loss.term().is_some_and(|term| !term.is_smooth()) {
            Some("the loss has a kink")
        } else if problem.standardize && targets.weights.is_some() {
            Some("the columns are standardized under weights that differ by target")
        } else {
            None
        }
    }

    pub fn shares_a_hessian(problem: &Problem, targets: &Targets) -> bool {
        problem.loss == Loss::Squared && targets.weights.is_none()
    }

    /// For a problem whose entries are at hand, and that has no [obstacle](Self::obstacle).
    pub fn new(problem: &Problem, targets: &Targets, watch: &Watch) -> Result<Self, Halt> {
        let rows = problem.a.rows();
        let features = problem.a.columns();
        let p = features + usize::from(problem.intercept);
        let has_gram = Self::shares_a_hessian(problem, targets);
        let cells = p as f64 * (rows + if has_gram { 4 * p } else { 0 }) as f64;
        require_memory("the targets' copy of A", 8.0 * cells)?;

        let over_rows = |value: &dyn Fn(usize) -> f64| padded(rows, value);
        let weights = over_rows(&|i| problem.weight(i));
        let offset = over_rows(&|i| {
            problem.offset.as_ref().filter(|_| weights[i] > 0.0).map_or(0.0, |offset| offset[i])
        });
        let shift = if problem.intercept { problem.survey.means.clone() } else { vec![0.0; features] };
        let a = centred_copy(problem, &shift, &weights);
        let mut norms = padded(p, |j| weighted_norm(a.column(j), &weights));
        if targets.sums_to_one {
            // A column of zeros can take a share of the sum, and any bound on its norm will do.
            let longest = largest(norms.iter().copied()).max(f64::MIN_POSITIVE.sqrt());
            norms[..p].iter_mut().filter(|norm| **norm == 0.0).for_each(|norm| *norm = longest);
        }
        let inverse_norms = padded(p, |j| reciprocal(norms[j]));

        let scale = default_penalty_scale(problem);
        let factor = |j: usize| problem.penalty_weight(j);
        let over_features =
            |value: &dyn Fn(usize) -> f64| padded(p, |j| if j < features { value(j) } else { 0.0 });
        let interval = |j: usize| match j {
            j if j == features => Interval::ALL,
            j if factor(j).is_infinite() => Interval { low: 0.0, high: 0.0 },
            j => problem.bounds.at(j),
        };
        let mut design = SharedDesign {
            rows,
            features,
            largest_offset: largest(offset.iter().copied()),
            offset,
            longest_row: longest_row(&a, &inverse_norms),
            lasso: over_features(&|j| if factor(j).is_finite() { factor(j) * scale[j] } else { 0.0 }),
            ridge: over_features(&|j| scale[j] * scale[j]),
            low: padded(p, |j| interval(j).low),
            high: padded(p, |j| interval(j).high),
            tied: over_features(&|_| targets.sums_to_one.into()),
            start: padded(p, |j| interval(j).clamp(0.0)),
            gram: None,
            a,
            shift,
            weights,
            norms,
            inverse_norms,
        };
        design.start_on_the_sum()?;
        if has_gram {
            let entries = Matrix::column_major(design.a.height(), p, design.a.entries())?;
            design.gram = Some(Panel::of(Operator::from(entries).gram(&design.weights, watch)?.as_ref()));
        }
        Ok(design)
    }

    /// Moves the first coefficients as far as it takes.
    fn start_on_the_sum(&mut self) -> Result<()> {
        if !self.sums_to_one() {
            return Ok(());
        }
        let mut missing = 1.0 - self.start[..self.features].iter().sum::<f64>();
        for j in 0..self.features {
            let moved = self.interval(j).clamp(self.start[j] + missing);
            missing -= moved - self.start[j];
            self.start[j] = moved;
        }
        let size: f64 = self.start.iter().map(|x| x.abs()).sum();
        if missing.abs() > self.features as f64 * f64::EPSILON * size {
            return Err(Error::Unsupported("no coefficients within the bounds add up to 1".into()));
        }
        Ok(())
    }

    /// With any intercept.
    #[inline(always)]
    pub fn columns(&self) -> usize {
        self.a.columns()
    }

    pub fn has_intercept(&self) -> bool {
        self.columns() > self.features
    }

    pub fn sums_to_one(&self) -> bool {
        self.tied[0] != 0.0
    }

    #[inline(always)]
    pub fn interval(&self, column: usize) -> Interval {
        Interval { low: self.low[column], high: self.high[column] }
    }

    #[inline(always)]
    pub fn penalty(&self, strength: Strength, column: usize, x: f64) -> f64 {
        strength.lambda * self.lasso[column] * x.abs() + 0.5 * strength.ridge * self.ridge[column] * x * x
    }

    /// How far the gradient of all else is from being cancelled by the penalty at x. It is negative where it has room.
    #[inline(always)]
    pub fn violation(&self, strength: Strength, column: usize, x: f64, gradient: f64) -> f64 {
        let slope = gradient + strength.ridge * self.ridge[column] * x;
        violation(slope, strength.lambda * self.lasso[column], self.interval(column), x)
    }

    /// The same for every column, over its norm. `multiplier` is that of the sum.
    pub fn violations(
        &self,
        strength: Strength,
        x: &[f64],
        gradient: &[f64],
        multiplier: f64,
        out: &mut [f64],
    ) {
        vectorized(
            #[inline(always)]
            move || {
                // Cut to one length here, where the compiler sees it: the loop then has no checks.
                let len = out.len();
                let (x, gradient) = (&x[..len], &gradient[..len]);
                let (ridge, lasso) = (&self.ridge[..len], &self.lasso[..len]);
                let (low, high) = (&self.low[..len], &self.high[..len]);
                let (tied, inverse_norms) = (&self.tied[..len], &self.inverse_norms[..len]);
                for j in 0..len {
                    let slope = gradient[j] + multiplier * tied[j] + strength.ridge * ridge[j] * x[j];
                    let interval = Interval { low: low[j], high: high[j] };
                    out[j] = inverse_norms[j] * violation(slope, strength.lambda * lasso[j], interval, x[j]);
                }
            },
        );
    }

    /// The caller's intercept at a point, for a response that was lowered by `shift`; and the sum of its terms' sizes.
    pub fn intercept(&self, entries: &[Entry], shift: f64) -> (f64, f64) {
        let mut intercept = shift;
        let mut size = shift.abs();
        for &Entry { column, x, .. } in entries {
            let term = self.shift.get(column).map_or(x, |shift| -shift * x);
            intercept += term;
            size += term.abs();
        }
        (intercept, size)
    }
}

/// For the `slope` of the smooth terms, beside radius·|x| on an interval.
#[inline(always)]
fn violation(slope: f64, radius: f64, Interval { low, high }: Interval, x: f64) -> f64 {
    /// Stands for the slope of a bound. It is finite, so that a column of zeros gives no NaN.
    const WALL: f64 = 1e300;
    let leftwards = if x > 0.0 { slope + radius } else { slope - radius };
    let rightwards = if x < 0.0 { radius - slope } else { -slope - radius };
    let leftwards = if x <= low { -WALL } else { leftwards };
    let rightwards = if x >= high { -WALL } else { rightwards };
    if leftwards > rightwards { leftwards } else { rightwards }
}

fn padded(len: usize, value: impl Fn(usize) -> f64) -> Vec<f64> {
    let mut values = padded_zeros(len);
    for (i, slot) in values[..len].iter_mut().enumerate() {
        *slot = value(i);
    }
    values
}

/// Each entry is off by one rounding at most.
fn centred_copy(problem: &Problem, shift: &[f64], weights: &[f64]) -> Panel {
    let rows = problem.a.rows();
    let whole = Operator::new((*problem.a).clone(), None, problem.intercept);
    let mut a = Panel::zeros(rows, whole.columns());
    a.copy_from(&whole, &Pick::all(rows), &Pick::all(whole.columns()));
    for j in 0..whole.columns() {
        let shift = shift.get(j).unwrap_or(&0.0);
        for (entry, &weight) in a.column_mut(j).iter_mut().zip(weights) {
            *entry = if weight > 0.0 { *entry - shift } else { 0.0 };
        }
    }
    a
}

/// From above.
fn weighted_norm(column: &[f64], weights: &[f64]) -> f64 {
    let squares = total(column, weights, |entry, weight| weight * entry * entry);
    squares.sqrt() * (1.0 + (column.len() + 4) as f64 * f64::EPSILON)
}

fn longest_row(a: &Panel, inverse_norms: &[f64]) -> f64 {
    let mut squares = vec![0.0; a.height()];
    for (j, inverse_norm) in inverse_norms[..a.columns()].iter().enumerate() {
        for (square, entry) in squares.iter_mut().zip(a.column(j)) {
            *square += (entry * inverse_norm).powi(2);
        }
    }
    largest(squares).sqrt() * (1.0 + (a.columns() + 4) as f64 * f64::EPSILON)
}

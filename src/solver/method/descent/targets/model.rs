//! Minimises one target's quadratic model: the columns that are furthest from optimal join the active set, which then steps.

use crate::host::vectorized;
use crate::matrix::Double;
use crate::matrix::panel::{PanelGram, padded_zeros, short_max};
use crate::problem::Interval;
use crate::problem::targets::{SharedDesign, Strength};
use crate::solver::method::descent::active::{ActiveSet, HeldSum, smooth_piece};

/// A squared pivot is at least this share of its column's, so that dependent columns give a long step and not an infinite one.
const LEAST_PIVOT: f64 = 1e-14;
/// A column enters only if its violation is this share of the largest.
const WEAKEST: f64 = 0.25;

/// A loss's model about a point, with the penalties.
pub(super) struct Model<'m> {
    pub hessian: PanelGram<'m>,
    /// A bound on its diagonal, over the columns' squared norms.
    pub stiffness: f64,
    pub strength: Strength,
    /// A violation below this, over its column's norm, may be rounding.
    pub noise: f64,
}

pub(super) struct Minimiser<'d> {
    design: &'d SharedDesign,
    active: ActiveSet,
    /// The ridge in the factor, if the Hessian there is the one that all targets share.
    factored_ridge: Option<f64>,
    pub x: Vec<f64>,
    /// The model's at x, for as long as any column could still enter.
    pub gradient: Vec<f64>,
    /// That of the constraint on the sum.
    pub multiplier: f64,
    violations: Vec<f64>,
    entering: Vec<usize>,
    /// The members before a step, each with its value; and then with its change.
    changes: Vec<(usize, f64)>,
    row: Vec<f64>,
}

impl<'d> Minimiser<'d> {
    pub fn new(design: &'d SharedDesign) -> Self {
        Minimiser {
            design,
            active: ActiveSet::default(),
            factored_ridge: None,
            x: design.start.clone(),
            gradient: padded_zeros(design.columns()),
            multiplier: 0.0,
            violations: padded_zeros(design.columns()),
            entering: Vec::new(),
            changes: Vec::new(),
            row: Vec::new(),
        }
    }

    /// The largest violation at a point, over its column's norm.
    pub fn worst_violation(&mut self, strength: Strength, x: &[f64], gradient: &[f64]) -> f64 {
        self.design.violations(strength, x, gradient, self.multiplier, &mut self.violations);
        short_max(&self.violations)
    }

    /// Moves x, in at most so many rounds. Returns how many it took.
    pub fn minimise(&mut self, model: &mut Model, most_rounds: usize) -> usize {
        self.activate(model);
        // It doubles while all that enter stay, and halves otherwise: similar columns stand in for one another.
        let mut admitted = 1;
        for round in 1..most_rounds {
            let before = self.active.members.len();
            let has_moved = self.step(model);
            let have_all_stayed = self.active.members.len() == before;
            if round > 1 && !has_moved && !have_all_stayed && admitted == 1 {
                return round;
            }
            admitted = if round > 1 && have_all_stayed { 2 * admitted } else { (admitted / 2).max(1) };
            self.choose_entering(model, admitted);
            if self.entering.is_empty() {
                return round;
            }
            admitted = self.entering.len();
            for k in 0..admitted {
                self.join(model, self.entering[k]);
            }
        }
        self.step(model);
        most_rounds
    }

    /// Makes a member of every coefficient that is at no kink. A shared Hessian keeps what it can of the last factor.
    fn activate(&mut self, model: &mut Model) {
        let design = self.design;
        let strength = model.strength;
        let is_between_kinks = |j: usize, x: f64| {
            design.low[j] < x && x < design.high[j] && (x != 0.0 || strength.lambda * design.lasso[j] == 0.0)
        };
        let ridge = matches!(model.hessian, PanelGram::Formed(_)).then_some(strength.ridge);
        let is_same = ridge.is_some() && ridge == self.factored_ridge;
        let kept =
            self.active.members.iter().take_while(|&&j| is_same && is_between_kinks(j, self.x[j])).count();
        self.active.truncate(kept);
        self.factored_ridge = ridge;

        self.violations.fill(1.0);
        for place in 0..kept {
            let j = self.active.members[place];
            self.violations[j] = 0.0;
            self.active.pieces[place] =
                smooth_piece(design.interval(j), strength.lambda * design.lasso[j], self.x[j]);
        }
        for j in 0..design.columns() {
            if is_between_kinks(j, self.x[j]) && self.violations[j] != 0.0 && design.norms[j] > 0.0 {
                self.join(model, j);
            }
        }
    }

    fn join(&mut self, model: &mut Model, column: usize) {
        let design = self.design;
        let active = &mut self.active;
        let place = active.members.len();
        active.members.push(column);
        self.row.resize(place + 1, 0.0);
        model.hessian.entries(column, &active.members, &mut self.row);
        active.members.pop();
        let diagonal = self.row[place] + model.strength.ridge * design.ridge[column];
        let least = LEAST_PIVOT * model.stiffness * design.norms[column].powi(2);
        vectorized(
            #[inline(always)]
            || active.join(column, &mut self.row[..place], diagonal, least),
        );
        let x = self.x[column];
        let downhill = -self.gradient[column] - self.multiplier * design.tied[column];
        let radius = model.strength.lambda * design.lasso[column];
        active.pieces[place] =
            smooth_piece(design.interval(column), radius, if x == 0.0 { downhill } else { x });
    }

    /// To the minimum over the members that stay. Returns whether any has moved.
    fn step(&mut self, model: &mut Model) -> bool {
        let Minimiser { design, active, x, gradient, multiplier, changes, .. } = self;
        let strength = model.strength;
        changes.clear();
        for (place, &j) in active.members.iter().enumerate() {
            changes.push((j, x[j]));
            let radius = strength.lambda * design.lasso[j];
            let of_kink = if active.pieces[place].low >= 0.0 { radius } else { -radius };
            let of_sum = *multiplier * design.tied[j];
            active.slopes[place] = gradient[j] + of_kink + strength.ridge * design.ridge[j] * x[j] + of_sum;
        }
        vectorized(
            #[inline(always)]
            || {
                while active
                    .step(x, design.sums_to_one().then_some(HeldSum { tied: &design.tied, multiplier }))
                {
                }
            },
        );
        if design.sums_to_one() {
            restore_the_sum(design, active, x);
        }
        for (j, change) in changes.iter_mut() {
            *change = x[*j] - *change;
        }
        if active.members.len() < design.columns() {
            model.hessian.add_multiples(changes, gradient);
        }
        changes.iter().any(|&(_, change)| change != 0.0)
    }

    /// Up to so many of the columns with the largest violations.
    fn choose_entering(&mut self, model: &Model, most: usize) {
        let Minimiser { design, active, violations, entering, .. } = self;
        entering.clear();
        if active.members.len() == design.columns() {
            return;
        }
        design.violations(model.strength, &self.x, &self.gradient, self.multiplier, violations);
        for &j in &active.members {
            violations[j] = 0.0;
        }
        let worst = short_max(violations);
        // Steps in dependent columns can overflow. A separate fit then takes over.
        if !(worst > model.noise && worst.is_finite()) {
            return;
        }
        let violations = &violations[..design.columns()];
        if most == 1 {
            entering.extend(violations.iter().position(|&violation| violation == worst));
            return;
        }
        // Every column is written, and only those that pass are kept: a branch would often be mispredicted.
        let least = (WEAKEST * worst).max(model.noise);
        entering.resize(violations.len() + 1, 0);
        let places = &mut entering[..];
        let mut count = 0;
        for (j, &violation) in violations.iter().enumerate() {
            places[count] = j;
            count += usize::from(violation >= least);
        }
        entering.truncate(count);
        // More members than rows would only make the factor singular.
        let most = most.min(design.rows.saturating_sub(active.members.len()).max(1));
        if count > most {
            entering.select_nth_unstable_by(most, |&i, &j| violations[j].total_cmp(&violations[i]));
            entering.truncate(most);
        }
    }
}

/// Gives what rounding has taken from the sum to the member that has the most room.
fn restore_the_sum(design: &SharedDesign, active: &ActiveSet, x: &mut [f64]) {
    let room = |(&j, piece): (&usize, &Interval)| (j, (x[j] - piece.low).min(piece.high - x[j]));
    let rooms = active.members.iter().zip(&active.pieces).filter(|(j, _)| design.tied[**j] != 0.0).map(room);
    let sum: Double = x[..design.features].iter().map(|&x| x.into()).sum();
    let missing = -(sum - 1.0).head;
    if let Some((j, room)) = rooms.max_by(|a, b| a.1.total_cmp(&b.1))
        && room >= missing.abs()
    {
        x[j] += missing;
    }
}

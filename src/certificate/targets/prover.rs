//! From a pass's sums and its list of columns to a proof.

use super::curvature;
use super::sums::Sums;
use crate::certificate::allowance::{ROUNDING, sum_error};
use crate::certificate::proof::Proof;
use crate::matrix::Double;
use crate::problem::Fidelity;
use crate::problem::targets::{Entry, SharedDesign, Strength, Tally};
use crate::watch::{Stoppable, Watch};

/// A row of Huber's loss lends its curvature if its residual is this share of δ inside. shaders/targets_sums.wgsl has it too.
pub(super) const HUBER_ROOM: f64 = 1.0 / 64.0;
/// While η moves by no more than this, and is off by no more, a likelihood's curvature stays within a factor of 2.
const LIKELIHOOD_ROOM: f64 = 0.2;
/// So a move of y that has the norm D adds no more than this many times D² to the gap.
const COST_OF_A_MOVE: f64 = 2.0;
/// Products with an objective below this may have underflowed.
const SMALLEST_OBJECTIVE: f64 = 1e-200;

/// What one target minimises.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TargetObjective {
    pub loss: Fidelity,
    pub strength: Strength,
    /// k and σ, if this is a joint problem at that scale. The proof is then over the scale too.
    pub joint: Option<[f64; 2]>,
}

/// A point, and all that a pass has found there.
pub(crate) struct Evidence<'e> {
    pub objective: TargetObjective,
    pub tally: Tally,
    pub sums: Sums,
    /// In the order of their columns.
    pub entries: &'e [Entry],
    /// Every other coefficient is 0, and its gradient could move by this many times its column's norm before it would enter.
    pub room: f64,
    /// That of the constraint on the sum. Any number gives a bound.
    pub multiplier: f64,
}

/// One thread's vectors.
#[derive(Default)]
pub(crate) struct Scratch {
    /// For each entry, the largest violation that its errors allow.
    excesses: Vec<f64>,
    /// The columns S.
    balanced: Vec<usize>,
    packed: Vec<f64>,
}

/// The cost of cancelling the violations in some columns.
#[derive(Clone, Copy)]
struct Move {
    /// D
    norm: f64,
    /// What it can add to another column's gradient, over that column's norm.
    spill: f64,
}

pub(crate) struct TargetProver<'d> {
    pub design: &'d SharedDesign,
    /// μ for all the columns, if the targets share a Hessian that has one.
    least_curvature: Option<f64>,
    /// By how much a coefficient can exceed its lower bound, if all have one and their sum is 1.
    room_in_the_sum: f64,
    pub tolerance: f64,
}

impl<'d> TargetProver<'d> {
    pub fn new(design: &'d SharedDesign, tolerance: f64, watch: &Watch) -> Stoppable<Self> {
        let least_curvature = match &design.gram {
            Some(gram) => curvature::of_design(design, gram, watch)?,
            None => None,
        };
        let lows = &design.low[..design.features];
        let rounding = sum_error(lows.len()) * (1.0 + lows.iter().map(|low| low.abs()).sum::<f64>());
        let room = if design.sums_to_one() { 1.0 - lows.iter().sum::<f64>() } else { f64::INFINITY };
        Ok(TargetProver { design, least_curvature, room_in_the_sum: room + rounding, tolerance })
    }

    /// How far a coefficient can be from the optimum's, whose penalty is at most the `ceiling`. It leaves out the ridge.
    pub fn reach(&self, strength: Strength, column: usize, x: f64, ceiling: f64) -> f64 {
        let design = self.design;
        let mut interval = design.interval(column);
        if design.tied[column] != 0.0 && self.room_in_the_sum.is_finite() {
            interval.high = interval.high.min(interval.low + self.room_in_the_sum);
        }
        interval.reach_from(x).min(x.abs() + ceiling / (strength.lambda * design.lasso[column]))
    }

    /// `gram` gives the entries of one column in some rows, for the rows of A that [lend](HUBER_ROOM) their curvature; or says
    /// that it cannot.
    pub fn prove(
        &self,
        evidence: &Evidence,
        mut gram: impl FnMut(usize, &[usize], &mut [f64]) -> bool,
        scratch: &mut Scratch,
    ) -> Proof {
        let Evidence { objective, tally, sums, entries, .. } = evidence;
        let design = self.design;
        let penalties: f64 =
            entries.iter().map(|entry| design.penalty(objective.strength, entry.column, entry.x)).sum();
        let value = sums.rows.loss + penalties;
        let capped = (sums.rows.capped_loss + penalties) * (1.0 - sum_error(entries.len())) - sums.loss_error;
        let of_scale = objective.joint.map_or(0.0, |[_, sigma]| 0.5 * tally.total_weight * sigma * sigma);
        let ceiling = (value + of_scale) * (1.0 + sum_error(entries.len())) + sums.loss_error;
        let mut best = self.judged(evidence, value, capped, None);
        let Some(of_rounding) = self.cost_of_rounding(evidence).filter(|_| capped > SMALLEST_OBJECTIVE)
        else {
            return best;
        };
        self.find_excesses(evidence, &mut scratch.excesses);
        let Scratch { excesses, balanced, packed } = scratch;
        let violated = || entries.iter().zip(&*excesses).filter(|(_, excess)| !excess.le(&&0.0));
        let mut offer = |change: Move, of_columns: f64| {
            let of_rows = change.norm + sums.residual_error * sums.rows.most_curvature.sqrt();
            let gap = of_rounding + of_columns + COST_OF_A_MOVE * of_rows * of_rows;
            best = best.or_better(self.judged(evidence, value, capped, Some((gap, change))));
            best.is_within(self.tolerance)
        };

        // With every column in S, nothing is left over.
        if let Some(curvature) = self.least_curvature {
            let change = self.balance(evidence, violated(), curvature);
            if change.is_some_and(|change| offer(change, 0.0)) {
                return best;
            }
        }
        // First S has only the columns that nothing else holds, and then all that are violated.
        let is_loose = |entry: &Entry| {
            let has_ridge = objective.strength.ridge * design.ridge[entry.column] > 0.0;
            !has_ridge && self.reach(objective.strength, entry.column, entry.x, ceiling).is_infinite()
        };
        let mut last_len = usize::MAX;
        for takes_all in [false, true] {
            let in_s = || violated().filter(|(entry, _)| takes_all || is_loose(entry));
            balanced.clear();
            balanced.extend(in_s().map(|(entry, _)| entry.column));
            if std::mem::replace(&mut last_len, balanced.len()) == balanced.len() {
                break;
            }
            let curvature = self.curvature_on(balanced, sums, &mut gram, packed);
            let Some(change) = curvature.and_then(|curvature| self.balance(evidence, in_s(), curvature))
            else {
                continue;
            };
            if offer(change, self.left_over(evidence, excesses, balanced, change, ceiling)) {
                break;
            }
        }
        best
    }

    /// What the rounding of the caller's intercept, and of the coefficients' sum, can add. `None` if x is not feasible.
    fn cost_of_rounding(&self, evidence: &Evidence) -> Option<f64> {
        let Evidence { tally, sums, entries, .. } = evidence;
        let design = self.design;
        if !self.is_feasible(entries) {
            return None;
        }
        let mut cost = 0.0;
        if design.sums_to_one() {
            let (missing, rounding) = self.missing_from_the_sum(entries);
            cost += evidence.multiplier.abs() * (missing + ROUNDING * rounding);
        }
        if design.has_intercept() {
            let own = entries.last().filter(|entry| entry.column == design.features)?;
            let error = sum_error(entries.len()) * design.intercept(entries, tally.shift).1;
            let slope = own.gradient.abs() + sums.noise() * design.norms[design.features];
            cost += error * (slope + tally.total_weight * sums.rows.most_curvature * error);
            if matches!(evidence.objective.loss, Fidelity::Likelihood(_)) && error > LIKELIHOOD_ROOM {
                return None;
            }
        }
        Some(cost)
    }

    /// Whether a point is within its bounds, and any sum is 1 up to rounding.
    pub(super) fn is_feasible(&self, entries: &[Entry]) -> bool {
        let is_within_bounds =
            entries.iter().all(|entry| self.design.interval(entry.column).contains(entry.x));
        let meets_the_sum = || {
            let (missing, rounding) = self.missing_from_the_sum(entries);
            missing <= rounding
        };
        is_within_bounds && (!self.design.sums_to_one() || meets_the_sum())
    }

    /// Its distance from 1, found in double-double; and what rounding can leave of that in f64.
    fn missing_from_the_sum(&self, entries: &[Entry]) -> (f64, f64) {
        let terms = || entries.iter().map(|entry| self.design.tied[entry.column] * entry.x);
        let missing = terms().map(Double::from).sum::<Double>() - 1.0;
        (missing.head.abs(), sum_error(entries.len()) * terms().map(f64::abs).sum::<f64>())
    }

    fn find_excesses(&self, evidence: &Evidence, excesses: &mut Vec<f64>) {
        let design = self.design;
        let strength = evidence.objective.strength;
        excesses.clear();
        for &Entry { column, x, gradient } in evidence.entries {
            let of_sum = evidence.multiplier * design.tied[column];
            let of_penalty =
                strength.lambda * design.lasso[column] + strength.ridge * design.ridge[column] * x.abs();
            let rounding = ROUNDING * (gradient.abs() + of_sum.abs() + of_penalty);
            let error = rounding + evidence.sums.gradient_error * design.norms[column];
            excesses.push(design.violation(strength, column, x, gradient + of_sum) + error);
        }
    }

    /// μ for some columns.
    fn curvature_on(
        &self,
        columns: &[usize],
        sums: &Sums,
        gram: &mut impl FnMut(usize, &[usize], &mut [f64]) -> bool,
        packed: &mut Vec<f64>,
    ) -> Option<f64> {
        if columns.is_empty() {
            return Some(f64::INFINITY);
        }
        if columns.len() > self.design.rows {
            return None;
        }
        let inverse_norms = &self.design.inverse_norms;
        packed.clear();
        for (place, &j) in columns.iter().enumerate() {
            let first = packed.len();
            packed.resize(first + place + 1, 0.0);
            if !gram(j, &columns[..=place], &mut packed[first..]) {
                return None;
            }
            for (entry, &i) in packed[first..].iter_mut().zip(columns) {
                *entry *= inverse_norms[i] * inverse_norms[j];
            }
        }
        curvature::of_packed(packed, columns.len(), sums.stiffness, sums.gram_error)
    }

    /// The move that cancels these excesses, on columns that have this curvature. `None` if the rows have no room for it.
    fn balance<'e>(
        &self,
        evidence: &Evidence,
        excesses: impl Iterator<Item = (&'e Entry, &'e f64)>,
        curvature: f64,
    ) -> Option<Move> {
        let design = self.design;
        let sums = &evidence.sums;
        let squares: f64 =
            excesses.map(|(entry, excess)| (excess / design.norms[entry.column]).powi(2)).sum();
        let norm = (squares / curvature).sqrt();
        let largest_in_a_row = design.longest_row * squares.sqrt() / curvature;
        let has_room = match evidence.objective.loss {
            Fidelity::Loss(term) => largest_in_a_row <= HUBER_ROOM * term.hi * (1.0 - ROUNDING),
            _ => {
                let size_of_a_row = 1.0 + design.largest_offset + design.longest_row * sums.rows.size;
                largest_in_a_row.max(sum_error(sums.rows.nonzeros) * size_of_a_row) <= LIKELIHOOD_ROOM
            }
        };
        (has_room && norm.is_finite()).then_some(Move { norm, spill: norm * sums.stiffness.sqrt() })
    }

    /// Σ lⱼ·|xⱼ − xⱼ*| over the columns that are not `balanced`, after the move.
    fn left_over(
        &self,
        evidence: &Evidence,
        excesses: &[f64],
        balanced: &[usize],
        change: Move,
        ceiling: f64,
    ) -> f64 {
        let design = self.design;
        let strength = evidence.objective.strength;
        let are_all_listed = evidence.entries.len() == design.columns();
        if !are_all_listed && !(evidence.sums.gradient_error + change.spill).le(&evidence.room) {
            return f64::INFINITY;
        }
        let mut balanced = balanced.iter().peekable();
        let mut total = 0.0;
        for (&Entry { column, x, .. }, excess) in evidence.entries.iter().zip(excesses) {
            let left = excess + change.spill * design.norms[column];
            if balanced.next_if_eq(&&column).is_none() && !left.le(&0.0) {
                let by_ridge = 0.5 * left * left / (strength.ridge * design.ridge[column]);
                total += by_ridge.min(left * self.reach(strength, column, x, ceiling));
            }
        }
        total
    }

    /// The proof for the caller's problem, from an absolute gap and the move that it rests on, if there is one.
    fn judged(&self, evidence: &Evidence, value: f64, capped: f64, found: Option<(f64, Move)>) -> Proof {
        let Evidence { objective, tally, sums, .. } = evidence;
        let relative_to = |size: f64| {
            let Some((gap, change)) = found else { return Proof::trivial(value) };
            let slopes = sums.rows.energy.sqrt();
            let moved = change.norm + sum_error(self.design.rows) * slopes;
            let dual_energy = [(slopes - moved).max(0.0).powi(2), (slopes + moved).powi(2)];
            Proof { dual_energy, ..Proof::new(value, size, gap / size).by("as one of many targets") }
        };
        let Some([k, sigma]) = objective.joint else { return relative_to(capped) };
        // The joint gap need not grow as residuals are capped, so it is found both ways.
        let [whole, capped] = [value - sums.loss_error, capped].map(|size| {
            let proof = relative_to(size);
            Proof { capped_gap: proof.capped_gap + 2.0 * sums.loss_error, ..proof }.with_joint_scale(
                tally.total_weight,
                k,
                sigma,
            )
        });
        if whole.gap > capped.gap { whole } else { capped }
    }
}

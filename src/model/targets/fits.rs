//! What a call for many targets returns, and how each target's place in that is filled.

use std::collections::BTreeMap;
use std::ops::Range;

use nalgebra::DMatrix;

use super::course::{Course, Found};
use super::route::Call;
use crate::error::Result;
use crate::fit::{Fit, Status};
use crate::host::{huge_zeros, require_memory};
use crate::problem::targets::{Strength, Targets};
use crate::problem::{Loss, Problem};
use crate::work::{Stages, Work};

/// A note names at most so many targets, and there are at most so many notes from separate fits.
const MOST_NAMED: usize = 10;

/// The fits of many targets. Each vector has an entry for each target, and each matrix a column.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fits {
    /// `Optimal` only if every target is. Otherwise it is that of a stop, or of the first to fall short.
    pub status: Status,
    /// How each fit ended.
    pub statuses: Vec<Status>,
    /// x, in the data's units.
    pub coefficients: DMatrix<f64>,
    /// c, or 0 if there is none.
    pub intercepts: Vec<f64>,
    /// In f64, on the caller's data.
    pub objectives: Vec<f64>,
    /// Bounds on how far those are above the optimum, relative to the objective.
    pub gaps: Vec<f64>,
    /// If the problem has a lambda.
    pub lambdas: Option<Vec<f64>>,
    /// Under [`Loss::ScaledHuber`](crate::Loss::ScaledHuber).
    pub scales: Option<Vec<f64>>,
    /// Under Huber's loss, whether each row's residual exceeds δ.
    pub outliers: Option<DMatrix<bool>>,
    /// The sum of the weights of each target's rows.
    pub total_weights: Vec<f64>,
    /// The steps that each took.
    pub iterations: Vec<usize>,
    /// Warnings and explanations, in sentences. They name targets by their columns, from 0.
    pub notes: Vec<String>,
    /// The GPU that the iterations ran on, or `None` for the CPU backend.
    pub device: Option<String>,
    /// How they were solved, in a few words. They are for people, and may change.
    pub plan: String,
    /// The time that the call took.
    pub seconds: f64,
    /// The same, by stage.
    pub stages: Stages,
    /// Counts of the work done.
    pub work: Work,
}

/// One target's numbers.
#[derive(Clone, Copy)]
pub(super) struct Outcome {
    /// `None` until it has had a fit.
    pub status: Option<Status>,
    intercept: f64,
    objective: f64,
    gap: f64,
    lambda: f64,
    scale: f64,
    pub total_weight: f64,
    iterations: usize,
    pub is_constant: bool,
}

impl Outcome {
    const UNREACHED: Outcome = Outcome {
        status: None,
        intercept: 0.0,
        objective: f64::NAN,
        gap: 1.0,
        lambda: f64::NAN,
        scale: f64::NAN,
        total_weight: f64::NAN,
        iterations: 0,
        is_constant: false,
    };
}

/// The arrays, as they are being filled.
pub(super) struct Sheet {
    height: usize,
    coefficients: Vec<f64>,
    /// It is 0 unless the loss is Huber's.
    marked_rows: usize,
    outliers: Vec<bool>,
    outcomes: Vec<Outcome>,
}

/// One target's place in them. As a course, it asks for one fit.
pub(super) struct Slot<'s> {
    pub target: usize,
    pub strength: Strength,
    coefficients: &'s mut [f64],
    outliers: &'s mut [bool],
    pub outcome: &'s mut Outcome,
}

impl Course for Slot<'_> {
    fn target(&self) -> usize {
        self.target
    }

    fn next(&self) -> Option<Strength> {
        (self.outcome.status != Some(Status::Optimal)).then_some(self.strength)
    }

    fn take(&mut self, found: Found) {
        for entry in found.entries {
            if let Some(coefficient) = self.coefficients.get_mut(entry.column) {
                *coefficient = entry.x;
            }
        }
        found.outliers.mark(self.outliers);
        *self.outcome = Outcome {
            status: Some(found.status),
            intercept: found.intercept,
            objective: found.proof.objective(),
            gap: found.proof.gap(),
            lambda: self.strength.lambda,
            scale: found.scale.unwrap_or(f64::NAN),
            total_weight: found.tally.total_weight,
            iterations: found.iterations,
            is_constant: found.tally.is_constant,
        };
    }
}

impl Slot<'_> {
    /// It keeps the descent's point, if a stop has left the separate fit with a worse one.
    pub fn take_separate(&mut self, fit: &Fit) {
        if fit.status != Status::Optimal && self.outcome.objective < fit.objective && fit.diverging.is_empty()
        {
            self.outcome.status = Some(fit.status);
            return;
        }
        self.coefficients.copy_from_slice(&fit.coefficients);
        self.outliers.fill(false);
        for &(row, _) in &fit.downweighted {
            self.outliers[row] = true;
        }
        *self.outcome = Outcome {
            status: Some(fit.status),
            intercept: fit.intercept,
            objective: fit.objective,
            gap: fit.gap,
            lambda: self.strength.lambda,
            scale: fit.scale.unwrap_or(f64::NAN),
            iterations: fit.iterations + fit.work.polish_steps as usize,
            ..*self.outcome
        };
    }

    pub fn take_no_data(&mut self) {
        self.coefficients.fill(f64::NAN);
        let status = Some(Status::NoData);
        *self.outcome =
            Outcome { status, intercept: f64::NAN, gap: f64::NAN, total_weight: 0.0, ..Outcome::UNREACHED };
    }
}

impl Sheet {
    pub fn new(problem: &Problem, targets: &Targets) -> Result<Self> {
        let count = targets.count();
        let height = problem.coefficient_count();
        let marked_rows = if problem.loss.delta().is_finite() { problem.a.rows() } else { 0 };
        let bytes = 8 * height + marked_rows + 2 * size_of::<Outcome>();
        require_memory("the targets' coefficients", count as f64 * bytes as f64)?;
        Ok(Sheet {
            height,
            coefficients: huge_zeros(height * count),
            marked_rows,
            outliers: huge_zeros(marked_rows * count),
            outcomes: vec![Outcome::UNREACHED; count],
        })
    }

    pub fn slots(&mut self, block: Range<usize>, strength: impl Fn(usize) -> Strength) -> Vec<Slot<'_>> {
        let mut coefficients = self.coefficients[self.height * block.start..].chunks_mut(self.height);
        let mut outliers =
            self.outliers[self.marked_rows * block.start..].chunks_mut(self.marked_rows.max(1));
        let mut slots = Vec::with_capacity(block.len());
        for (target, outcome) in block.clone().zip(&mut self.outcomes[block]) {
            slots.push(Slot {
                target,
                strength: strength(target),
                coefficients: coefficients.next().expect("a column for each target"),
                outliers: outliers.next().unwrap_or_default(),
                outcome,
            });
        }
        slots
    }

    pub fn into_fits(self, call: Call) -> Fits {
        let Sheet { height, mut coefficients, marked_rows, outliers, outcomes } = self;
        for (x, _) in coefficients.chunks_mut(height).zip(&outcomes).filter(|(_, own)| own.objective.is_nan())
        {
            if !x[0].is_nan() {
                call.problem.clamp(x);
            }
        }
        let count = outcomes.len();
        let stop = call.watch.stop();
        let statuses =
            Vec::from_iter(outcomes.iter().map(|outcome| outcome.status.or(stop).unwrap_or(Status::Stalled)));
        let first_short = statuses.iter().copied().find(|&status| status != Status::Optimal);
        let of_each = |value: fn(&Outcome) -> f64| Vec::from_iter(outcomes.iter().map(value));
        let has_scale = matches!(call.problem.loss, Loss::ScaledHuber { .. });
        Fits {
            status: first_short.map_or(Status::Optimal, |status| stop.unwrap_or(status)),
            coefficients: DMatrix::from_vec(height, count, coefficients),
            intercepts: of_each(|outcome| outcome.intercept),
            objectives: of_each(|outcome| outcome.objective),
            gaps: of_each(|outcome| outcome.gap),
            lambdas: call.problem.require_lambda().is_ok().then(|| of_each(|outcome| outcome.lambda)),
            scales: has_scale.then(|| of_each(|outcome| outcome.scale)),
            outliers: (marked_rows > 0).then(|| DMatrix::from_vec(marked_rows, count, outliers)),
            total_weights: of_each(|outcome| outcome.total_weight),
            iterations: outcomes.iter().map(|outcome| outcome.iterations).collect(),
            notes: notes(&call, &statuses, &outcomes),
            statuses,
            plan: plan(&call),
            seconds: call.start.elapsed().as_secs_f64(),
            stages: call.account.stages,
            work: call.account.work,
            device: call.account.device,
        }
    }
}

fn plan(call: &Call) -> String {
    match call.separate {
        _ if call.backend.is_none() => call.account.plan.clone(),
        0 => "descent for many targets".into(),
        count => format!("descent for many targets; then separate fits of {count}"),
    }
}

/// As in "Targets 3, 8 and 2 more".
fn named(targets: &[usize]) -> String {
    let shown = Vec::from_iter(targets.iter().take(MOST_NAMED).map(usize::to_string)).join(", ");
    match targets.len() {
        1 => format!("Target {shown} (counting from 0)"),
        count if count <= MOST_NAMED => format!("Targets {shown} (counting from 0)"),
        count => format!("Targets {shown} (counting from 0) and {} more", count - MOST_NAMED),
    }
}

fn notes(call: &Call, statuses: &[Status], outcomes: &[Outcome]) -> Vec<String> {
    let mut notes = call.account.notes.clone();
    let mut groups: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
    for (target, (status, outcome)) in statuses.iter().zip(outcomes).enumerate() {
        let what = match status {
            Status::Optimal if outcome.is_constant => "The response is constant.",
            Status::Optimal => continue,
            Status::NoData => "No row has any weight, so the coefficients are NaN.",
            Status::Infeasible => "No solution meets the constraint.",
            Status::IterationLimit => "The limit of iterations was reached before a certificate.",
            Status::TimeLimit => "The time limit was reached before a certificate.",
            Status::Cancelled => "The solve was cancelled before a certificate.",
            Status::Stalled => "Progress stalled without a certificate.",
        };
        groups.entry(what).or_default().push(target);
    }
    let mut remarks: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
    for (target, remark) in &call.remarks {
        remarks.entry(remark).or_default().push(*target);
    }
    let mut remarks = Vec::from_iter(remarks);
    remarks.sort_by_key(|(_, targets)| targets[0]);
    let all = groups.into_iter().chain(remarks.into_iter().take(MOST_NAMED));
    notes.extend(all.map(|(what, targets)| format!("{}: {what}", named(&targets))));
    if call.handed_over > 0 && call.watch.stop().is_none() {
        notes.push(format!("The host took over {} fits that the device did not certify.", call.handed_over));
    }
    notes
}

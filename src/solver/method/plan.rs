//! A plan: how the backend iterates, and which method then takes over on the host.

use std::fmt;
use std::sync::Arc;

use crate::solver::admm::{Goal, Variant};
use crate::solver::batch::{Batch, Handover};
use crate::solver::form::Form;
use crate::solver::run::Run;
use crate::watch::Stoppable;

/// What the host does in a round of a plan.
pub(crate) trait Method: Send + Sync {
    /// In a few words, for people.
    fn name(&self) -> &'static str;

    /// Goes on from each lane's current point, and offers the lane whatever it finds.
    fn run(&self, batch: &mut Batch, run: &mut Run) -> Stoppable<()>;

    /// The work of its own that would go if a device ran ADMM first, in nominal seconds.
    fn in_place_of_admm(&self, _: &Form) -> f64 {
        0.0
    }
}

/// What comes before the method in each round.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Start {
    /// Nothing: it starts from the point as it is.
    Here,
    Admm(Variant, Handover),
    /// ADMM on a growing subset of the columns.
    Subsets,
}

/// When a plan is tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank {
    /// First, if it should cost no more than ADMM on the whole problem.
    Shortcut,
    Usual,
    /// If those have failed.
    Sturdy,
    LastResort,
}

/// How often a plan is repeated while it does not certify.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Rounds {
    AtMost(usize),
    /// At most so many, and only while ADMM meets each round's goal.
    WhileConverging(usize),
    /// Until so many in a row have improved neither the objective nor the gap.
    UntilIdle(usize),
}

impl Rounds {
    pub const UNTIL_STALLED: Rounds = Rounds::UntilIdle(4);
}

/// One way to solve.
#[derive(Clone)]
pub(crate) struct Plan {
    pub start: Start,
    /// Of ADMM in the first round.
    pub goal: Goal,
    pub method: Arc<dyn Method>,
    pub rounds: Rounds,
    pub rank: Rank,
    /// What the solve is expected to have cost when this plan certifies it, in nominal seconds.
    pub cost: f64,
    /// For a plan whose cost is hard to foresee: what it may spend before the next takes over.
    pub budget: Option<f64>,
}

/// In a few words, for people.
impl fmt::Display for Plan {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let start = match self.start {
            Start::Here => String::new(),
            Start::Admm(variant, _) => variant.to_string(),
            Start::Subsets => "ADMM on subsets of the columns".into(),
        };
        let name = self.method.name();
        let comma = if start.is_empty() || name.is_empty() { "" } else { ", " };
        write!(out, "{start}{comma}{name}")
    }
}

//! Turns a nearly right answer into an exact one, on the host.

mod bounds;
mod cone;
mod denoise;
mod envelope;
mod extended;
mod extended_rows;
mod interior;
mod merging;
mod models;
mod newton;
mod polish;
mod recovery;
mod reduced;
mod segments;
mod simplex;

pub(super) use denoise::is_denoising;
pub(super) use extended::extended_cost;
pub(super) use segments::has_segments;
pub(super) use simplex::widest_band;

use super::admm::Gram;
use super::incumbent::Incumbent;
use super::routing;
use super::run::Run;
use crate::linear::Accuracy;
use crate::watch::Stoppable;

/// What follows a run of ADMM.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Finish {
    None,
    /// Least squares on the support of a sparse solution of Ax = b.
    Recovery,
    /// The exact prox of total variation on a graph, which needs no start.
    Denoise,
    /// Nothing for x, and for the multipliers of a graph only their [routing](super::routing).
    Routing,
    /// Exact solves on the runs of equal neighbours, which that prox splits.
    Segments,
    /// Newton's or the interior-point method in f64, on a working set.
    Polish,
    /// The same for one tall fit of a loss with a kink, whose working set the backend's own products show.
    Band,
    /// The polish, for as long as its working set has at most so many rows.
    Narrow {
        rows: usize,
    },
    /// The polish without short cuts.
    Careful,
    /// The interior-point method in double-double, which needs no start.
    Extended,
    /// Proximal Newton steps on a likelihood, whose models the host solves as least squares.
    Models(Accuracy),
}

impl Finish {
    pub fn accuracy(self) -> Accuracy {
        match self {
            Finish::Careful | Finish::Extended => Accuracy::Careful,
            Finish::Models(accuracy) => accuracy,
            _ => Accuracy::Quick,
        }
    }
}

/// Offers the lane whatever the finish finds. `gram` is that of a squared loss, if ADMM has formed it.
pub(super) fn finish(
    finish: Finish,
    lane: &mut Incumbent,
    gram: Option<&Gram>,
    run: &mut Run,
) -> Stoppable<()> {
    match finish {
        Finish::None => Ok(()),
        Finish::Routing => routing::certify(lane, run),
        Finish::Recovery => recovery::recover(lane, run),
        Finish::Denoise => denoise::solve(lane, run),
        Finish::Segments => segments::solve(lane, run),
        Finish::Polish | Finish::Band => polish::polish(lane, gram, Accuracy::Quick, usize::MAX, run),
        Finish::Narrow { rows } => polish::polish(lane, gram, Accuracy::Quick, rows, run),
        Finish::Careful => polish::polish(lane, None, Accuracy::Careful, usize::MAX, run),
        Finish::Extended => extended::solve(lane, run),
        Finish::Models(accuracy) => models::solve(lane, accuracy, run),
    }
}

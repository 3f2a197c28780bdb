//! How far each row's multiplier may move in a repair.

use crate::matrix::vector::{dot, reciprocal, scaled};
use crate::problem::{Function, Groups, Term};
use crate::solver::form::{Block, Form};

/// How the room within a row's bounds is counted.
#[derive(Clone, Copy)]
pub(super) struct RoomRule {
    /// It counts for at most this in scaled units, or else `at_least`.
    pub usual: f64,
    pub at_least: f64,
    /// A row at its bound is given this share of the room of a free one.
    pub borrowed: f64,
}

impl RoomRule {
    /// The square of each row's room.
    pub fn freedom(self, block: &Block, y: &[f64]) -> Vec<f64> {
        let square = |row: usize, term: Term, y: f64| {
            let most = (self.usual * block.scale[row]).max(self.at_least);
            term.room(y).max(self.borrowed * most.min(term.hi - term.lo)).min(most).powi(2)
        };
        match &block.function {
            // Each row moves in proportion to its curvature, which near a bound is its room.
            Function::Likelihood(rows) => {
                let rooms =
                    Vec::from_iter(y.iter().enumerate().map(|(i, &y)| rows.bounds(i).room(y).max(0.0)));
                let unit = self.usual
                    * self.usual
                    * dot(&block.scale, &block.scale)
                    * reciprocal(rooms.iter().sum());
                scaled(unit, &rooms)
            }
            Function::Groups(groups) => groups.for_rows(|rows, radius| {
                square(rows.start, Term::absolute(radius), Groups::length(&y[rows]))
            }),
            Function::Scalar(_) | Function::Ball(_) => {
                y.iter().enumerate().map(|(i, &y)| square(i, block.term(i), y)).collect()
            }
        }
    }
}

/// For the data, whose rows at a bound stay there.
pub(super) fn data_freedom(form: &Form, y: &[f64]) -> Vec<f64> {
    let usual = (form.data.dual_square(y) / form.rows() as f64).sqrt();
    RoomRule { usual, at_least: 0.0, borrowed: 0.0 }.freedom(&form.data, y)
}

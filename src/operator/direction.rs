//! An operator's two products.

/// Which product of an operator is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Ax
    Forward,
    /// Aᵀy, which for a complex operator is the conjugate transpose.
    Adjoint,
}

impl Direction {
    pub(crate) fn reversed(self) -> Self {
        match self {
            Direction::Forward => Direction::Adjoint,
            Direction::Adjoint => Direction::Forward,
        }
    }
}

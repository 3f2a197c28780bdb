//! The variants of ADMM that a plan chooses from.

/// Which problem ADMM splits: see `splitting.rs`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Split {
    Primal,
    /// The primal problem, with a squared loss replaced by its Gram matrix.
    Gram,
    Dual,
}

/// How the x-update applies M⁻¹.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Update {
    Inverse,
    ConjugateGradients,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Method {
    pub split: Split,
    pub update: Update,
}

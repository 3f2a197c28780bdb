//! The variants of ADMM that a plan chooses from.

use std::fmt;

use crate::solver::form::Form;

/// Which problem ADMM splits: see `splitting.rs`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Split {
    Primal,
    /// The primal problem, with a squared loss replaced by its Gram matrix.
    Gram,
    Dual,
}

impl Split {
    pub const ALL: [Split; 3] = [Split::Primal, Split::Gram, Split::Dual];

    /// Whether it can express a form.
    pub fn applies(self, form: &Form) -> bool {
        match self {
            Split::Primal => true,
            Split::Gram => form.is_squared() && form.has_penalty(),
            Split::Dual => {
                let is_scalar =
                    form.coefficients().is_none_or(|(_, block)| block.function.scalars().is_some());
                is_scalar && form.penalises_only_coefficients() && form.outcomes().is_none()
            }
        }
    }
}

/// How the x-update applies M⁻¹.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Update {
    Inverse,
    ConjugateGradients,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Variant {
    pub split: Split,
    pub update: Update,
}

/// In a few words, for people.
impl fmt::Display for Variant {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let problem = match self.split {
            Split::Primal => "",
            Split::Gram => " on the Gram matrix",
            Split::Dual => " on the dual",
        };
        let update = match self.update {
            Update::Inverse => "a factor",
            Update::ConjugateGradients => "conjugate gradients",
        };
        write!(out, "ADMM{problem} with {update}")
    }
}

//! A problem's A: at hand, not yet written out, or held elsewhere.

use std::any::Any;
use std::fmt;
use std::ops::Deref;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::deferred::Deferred;
use super::survey::Survey;
use crate::error::Result;
use crate::matrix::Matrix;
use crate::work::Work;

/// The A of a problem: anything that converts to a [`Matrix`], or a [`Dataset`](crate::Dataset).
///
/// Functions take `impl Into<Design>`, so there is no need to name this type.
#[derive(Clone, Debug)]
pub struct Design<'a> {
    pub(super) entries: Entries<'a>,
    /// Of the rows at weight 1, if that has been made.
    pub(super) survey: Option<Arc<Deferred<Survey>>>,
}

/// What holds a matrix whose entries the host does not have.
pub(crate) trait Holder: Any + Send + Sync + RefUnwindSafe {
    /// Copies them to the host.
    fn fetch<'f>(&'f self, work: &'f mut Work) -> BoxFuture<'f, Result<Matrix<'static>>>;
}

impl fmt::Debug for dyn Holder {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("Holder")
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Entries<'a> {
    Given(Matrix<'a>),
    Identity(Arc<Deferred<Matrix<'static>>>),
    /// Zeros of the same shape stand in for them, and are never solved for.
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    Elsewhere {
        zeros: Matrix<'static>,
        holder: Arc<dyn Holder>,
    },
}

impl<'a> Deref for Entries<'a> {
    type Target = Matrix<'a>;

    fn deref(&self) -> &Matrix<'a> {
        match self {
            Entries::Given(matrix) => matrix,
            Entries::Identity(matrix) => matrix,
            Entries::Elsewhere { zeros, .. } => zeros,
        }
    }
}

impl<'a, T: Into<Matrix<'a>>> From<T> for Design<'a> {
    fn from(matrix: T) -> Self {
        Design { entries: Entries::Given(matrix.into()), survey: None }
    }
}

impl<'a> Design<'a> {
    /// Checks the matrix once for all the problems that will have it.
    pub(crate) fn surveyed(matrix: Matrix<'a>) -> Result<Self> {
        let survey = Survey { reads: 0, ..Survey::new(&matrix, None)? };
        Ok(Design { entries: Entries::Given(matrix), survey: Some(Deferred::ready(survey)) })
    }

    #[cfg(feature = "gpu")]
    pub(crate) fn elsewhere(rows: usize, columns: usize, holder: Arc<dyn Holder>) -> Result<Self> {
        let zeros =
            Matrix::csc(rows, columns, vec![0u32; columns + 1], Vec::<u32>::new(), Vec::<f32>::new())?;
        let survey = Design::surveyed(zeros.clone())?.survey;
        Ok(Design { entries: Entries::Elsewhere { zeros, holder }, survey })
    }

    pub(crate) fn entries(&self) -> &Entries<'a> {
        &self.entries
    }
}

impl Entries<'_> {
    pub fn holder(&self) -> Option<&dyn Holder> {
        if let Entries::Elsewhere { holder, .. } = self { Some(&**holder) } else { None }
    }
}

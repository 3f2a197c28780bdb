//! What is kept from one solve to the next on the same matrix, and how it becomes a warm start.

use std::sync::Arc;

use super::compress::Compression;
use crate::error::Result;
use crate::matrix::vector::{add_scaled, zip};
use crate::problem::{Design, Form, Problem, Terms};
use crate::solver::{Lane, Point, Run, Session, State};

const RETRY_SHRINKAGE: f64 = 1e-3;

/// A problem's form, and how far its solve came.
pub(super) struct Solved<'a> {
    pub form: Form<'a>,
    pub lane: Lane,
}

pub(super) struct Workspace<'a> {
    pub design: Design<'a>,
    pub session: Session<'a>,
    /// The last form, and where its solve ended.
    pub previous: Option<(Form<'a>, Arc<State>)>,
    /// Set while only the penalty changes, as along a path.
    pub compression: Option<Compression>,
    /// See [`Design::rescale`].
    shrinkage: f64,
}

/// Whether two forms can share an engine, and the one's solution can start the other.
fn alike(one: &Form, other: &Form) -> bool {
    let outline = |form: &Form| {
        let blocks: Vec<_> =
            form.blocks.iter().map(|block| (block.rows(), std::mem::discriminant(&block.terms))).collect();
        (blocks, form.is_squared(), form.coefficients.is_some())
    };
    outline(one) == outline(other)
}

/// Carries a solution over to another response, loss or penalty.
fn warm_start(before: &Form, state: &State, form: &Form) -> Point {
    let mut point = state.point();
    if let Some(intercept) = point.x.last_mut() {
        *intercept += before.centre - form.centre;
    }
    let mut residual: Vec<f64> = state.t[0].iter().map(|t| t + (before.centre - form.centre)).collect();
    add_scaled(&mut residual, 1.0, &zip(&before.b, &form.b, |old, new| old - new));
    if form.loss.is_some_and(|loss| loss.gamma > 0.0) || (form.loss.is_some() && before.b != form.b) {
        form.data().terms.settle(&residual, &mut point.y[0]);
    }
    if let [Some(Terms::Scalar(old)), Some(Terms::Scalar(new))] =
        [before, form].map(|form| form.operator().map(|block| &block.terms))
    {
        let (old, new) = (old.at(0), new.at(0));
        point.y[1].iter_mut().for_each(|y| *y = *y / old.hi * new.hi);
    }
    point
}

impl<'a> Workspace<'a> {
    pub fn new(problem: &Problem<'a>) -> Result<Self> {
        Ok(Workspace {
            design: Design::new(problem)?,
            session: Session::default(),
            previous: None,
            compression: None,
            shrinkage: 1.0,
        })
    }

    pub fn form(&mut self, problem: &Problem<'a>) -> Result<Form<'a>> {
        if self.design.rescale(problem, self.shrinkage) {
            self.session = Session::default();
        }
        let form = Form::new(problem, &self.design)?;
        Ok(match &self.compression {
            Some(compression) => compression.apply(form),
            None => form,
        })
    }

    /// Solves problems that differ only in their responses. A lone one starts from the last solution.
    pub async fn solve_together(
        &mut self,
        problems: &[Problem<'a>],
        tolerance: f64,
        run: &mut Run<'_>,
    ) -> Result<Vec<Solved<'a>>> {
        let first = self.form(&problems[0]);
        let mut forms: Vec<Form> = [first]
            .into_iter()
            .chain(problems[1..].iter().map(|problem| Form::new(problem, &self.design)))
            .collect::<Result<_>>()?;
        let mut starts = vec![None; forms.len()];
        match self.previous.take() {
            Some((before, _)) if !alike(&before, &forms[0]) => self.session = Session::default(),
            Some((before, state)) if forms.len() == 1 => {
                starts[0] = Some(warm_start(&before, &state, &forms[0]))
            }
            _ => {}
        }
        let gram = self.compression.as_ref().map(|compression| &compression.gram);
        run.renew();
        let lanes = self.session.solve(&mut forms, starts, gram, tolerance, run).await?;
        self.previous = Some((forms[0].clone(), lanes[0].best.clone()));
        Ok(forms.into_iter().zip(lanes).map(|(form, lane)| Solved { form, lane }).collect())
    }

    /// Solves one problem. If that stalls among columns in very different units, it may be because the fit
    /// nearly interpolates, and the scales were made for slopes far too large; so smaller ones are tried.
    pub async fn solve(
        &mut self,
        problem: &Problem<'a>,
        tolerance: f64,
        run: &mut Run<'_>,
    ) -> Result<Solved<'a>> {
        let mut best = self.solve_together(std::slice::from_ref(problem), tolerance, run).await?.remove(0);
        while !best.lane.is_done()
            && run.stop.is_none()
            && self.design.rescale(problem, self.shrinkage * RETRY_SHRINKAGE)
        {
            (self.shrinkage, self.session) = (self.shrinkage * RETRY_SHRINKAGE, Session::default());
            let next = self.solve_together(std::slice::from_ref(problem), tolerance, run).await?.remove(0);
            if next.lane.is_done() || next.lane.best.is_no_worse(&best.lane.best, &best.form) {
                best = next;
            }
        }
        Ok(best)
    }
}

//! Many fits on one matrix, which iterate together as an ensemble around a fit that is already known.

use std::sync::Arc;
use std::time::Instant;

use super::fitter::Fitter;
use crate::backend::Weighting;
use crate::error::Result;
use crate::fit::Fit;
use crate::problem::{Loss, Penalty, Role};
use crate::solver::{Common, Form, Member, PlanContext, Point, Purpose, Run, State, ensemble_lanes};

/// The point that an ensemble steps from.
pub(super) struct EnsembleCentre<'a> {
    pub form: Form<'a>,
    pub state: Arc<State>,
    lambda: f64,
    role: Role,
    pub lanes: usize,
}

impl EnsembleCentre<'_> {
    /// The centre's own problem, as a member.
    pub fn member(&self) -> Member {
        let loss = self.form.loss.expect("an ensemble is made only for a loss");
        Member { loss, weighting: Weighting::Even, penalty: None, start: None }
    }

    /// The same at another lambda, which must be positive.
    pub fn member_at(&self, lambda: f64, start: Option<Point>) -> Member {
        Member { penalty: Some((self.role, lambda / self.lambda)), start, ..self.member() }
    }
}

/// Solutions along a path, from its second lambda on. They may end early.
pub(super) struct PathEstimates<'a> {
    pub centre: EnsembleCentre<'a>,
    pub points: Vec<Point>,
}

impl<'a> Fitter<'a> {
    /// The last solution, if so many `fits` should iterate together around it. See [`ensemble_lanes`].
    pub(super) fn centre(&self, fits: usize, cold: bool) -> Option<EnsembleCentre<'a>> {
        let (form, state) = self.workspace.previous.clone()?;
        if form.loss.is_none() || self.watch.stop().is_some() {
            return None;
        }
        let context = PlanContext { settings: &self.settings, device: self.backend.rates() };
        let lanes = ensemble_lanes(&form, fits, cold, context)?;
        let role = match self.problem.penalty {
            Penalty::Operator(_) | Penalty::Trend { .. } => Role::Operator,
            _ => Role::Coefficients,
        };
        Some(EnsembleCentre { form, state, lambda: self.problem.lambda, role, lanes })
    }

    /// The solutions of as many members as converged, in order. The `account` is charged with the work.
    pub(super) async fn estimate(
        &mut self,
        centre: &EnsembleCentre<'a>,
        members: &[Member],
        keys: &[u32],
        purpose: Purpose,
        account: &mut Fit,
    ) -> Result<Vec<Point>> {
        loop {
            let start = Instant::now();
            let mut run = Run::new(&*self.backend, &self.settings, &self.watch);
            let session = &mut self.workspace.session;
            let common = Common { form: &centre.form, centre: &centre.state, keys, null: None };
            let found = session.estimate(common, members, centre.lanes, purpose, &mut run).await;
            run.lap(|stages| &mut stages.prepare);
            run.work.host_passes += self.take_passes();
            account.add_work(run.work, run.stages);
            account.iterations += run.iterations;
            account.seconds += start.elapsed().as_secs_f64();
            match found {
                Ok(points) => return Ok(points),
                Err(error) => self.fall_back(error)?,
            }
            account.notes.extend(self.fallback.clone());
        }
    }

    /// After a fit at the first of the lambdas, estimates the others, if they should iterate together.
    ///
    /// They start from `nearby` solutions if there is one for each, and otherwise from a survey.
    pub(super) async fn estimate_path(
        &mut self,
        lambdas: &[f64],
        nearby: Vec<Point>,
        purpose: Purpose,
        account: &mut Fit,
    ) -> Result<Option<PathEstimates<'a>>> {
        let has_fixed_loss = !matches!(self.problem.loss, Loss::ScaledHuber { .. });
        let are_multiples = lambdas.iter().all(|&lambda| (lambda / lambdas[0]).is_normal());
        if !has_fixed_loss || !are_multiples {
            return Ok(None);
        }
        let rest = &lambdas[1..];
        let Some(first) = self.centre(rest.len(), false) else { return Ok(None) };
        let rough = if nearby.len() == rest.len() {
            nearby
        } else {
            let members: Vec<Member> = rest.iter().map(|&lambda| first.member_at(lambda, None)).collect();
            self.estimate(&first, &members, &[], Purpose::Survey, account).await?
        };
        let Some(last) = (0..rough.len()).min_by(|&i, &j| rest[i].total_cmp(&rest[j])) else {
            return Ok(Some(PathEstimates { centre: first, points: rough }));
        };

        // The closest fit needs the most digits, and has the most curvature, so the centre moves there.
        let start = Instant::now();
        let form = self.workspace.form(&self.problem.at_lambda(rest[last]))?;
        let state = Arc::new(State::new(&form, rough[last].clone()));
        account.charge(start, |stages| &mut stages.prepare);
        let centre = EnsembleCentre { form, state, lambda: rest[last], ..first };
        let members: Vec<Member> =
            rest.iter().zip(rough).map(|(&lambda, point)| centre.member_at(lambda, Some(point))).collect();
        let points = self.estimate(&centre, &members, &[], purpose, account).await?;
        Ok(Some(PathEstimates { centre, points }))
    }
}

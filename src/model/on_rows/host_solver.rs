//! The host solves the small problems that stand for the rows like any others, on the CPU.

use futures::future::BoxFuture;

use crate::backend::cpu::Cpu;
use crate::certificate::Solved;
use crate::error::Result;
use crate::matrix::Reads;
use crate::model::dispatch::answer;
use crate::model::null_fit;
use crate::model::workspace::{Workspace, request};
use crate::problem::Problem;
use crate::settings::Settings;
use crate::solver::on_rows::SmallSolver;
use crate::solver::{Persistence, Request, Run};
use crate::watch::Watch;
use crate::work::Work;

pub(crate) struct HostSolver<'a> {
    watch: Watch,
    /// For the models of the last Gram matrix.
    workspace: Option<Workspace<'a>>,
}

impl<'a> HostSolver<'a> {
    pub fn new(watch: &Watch) -> Self {
        HostSolver { watch: watch.clone(), workspace: None }
    }

    fn workspace_for(&mut self, model: &Problem<'a>) -> Result<&mut Workspace<'a>> {
        let workspace = match self.workspace.take() {
            Some(workspace) => workspace,
            None => Workspace::new(model, &Reads::default())?,
        };
        Ok(self.workspace.insert(workspace))
    }
}

impl<'a> SmallSolver<'a> for HostSolver<'a> {
    fn solve<'f>(
        &'f mut self,
        problem: &'f Problem<'a>,
        tolerance: f64,
        work: &'f mut Work,
    ) -> BoxFuture<'f, Result<Solved>> {
        Box::pin(async move {
            let settings = Settings { tolerance, ..Settings::default() };
            let mut run = Run::new(&Cpu, &settings, &self.watch);
            let mut workspace = Workspace::new(problem, &Reads::default())?;
            let answer = answer(&mut workspace, std::slice::from_ref(problem), &mut run).await?.remove(0);
            work.polish_steps += run.work.polish_steps;
            Ok(Solved { x: answer.solution.coefficients(), scale: answer.scale, proof: answer.proof })
        })
    }

    fn solve_model<'f>(
        &'f mut self,
        model: &'f Problem<'a>,
        tolerance: f64,
        persistence: Persistence,
    ) -> BoxFuture<'f, Result<Solved>> {
        Box::pin(async move {
            let settings = Settings { tolerance, ..Settings::default() };
            let mut run = Run::new(&Cpu, &settings, &self.watch);
            let request = Request { persistence, good_start: 0.0, ..request(tolerance) };
            let solution = self.workspace_for(model)?.solve(model, request, &mut run).await?;
            Ok(Solved { x: solution.coefficients(), scale: None, proof: solution.proof })
        })
    }

    fn largest_lambda<'f>(&'f mut self, model: &'f Problem<'a>) -> BoxFuture<'f, Result<f64>> {
        Box::pin(async move {
            let settings = Settings::default();
            let mut run = Run::new(&Cpu, &settings, &self.watch);
            let workspace = self.workspace_for(model)?;
            let lambda = null_fit::largest_lambda(workspace, model, &mut run).await;
            // That null fit is no candidate for the next model.
            workspace.candidate = None;
            lambda
        })
    }

    fn forget_models(&mut self) {
        self.workspace = None;
    }
}

//! The host solves the small problems that stand for the rows like any others, on the CPU.

use crate::backend::cpu::Cpu;
use crate::certificate::Solved;
use crate::error::Result;
use crate::matrix::Reads;
use crate::model::dispatch::answer;
use crate::model::null_fit;
use crate::model::workspace::{Workspace, request};
use crate::problem::Problem;
use crate::settings::Settings;
use crate::solver::on_rows::Subsolver;
use crate::solver::{Persistence, Request, Run};
use crate::watch::Watch;
use crate::work::Work;

pub(crate) struct HostSubsolver<'a> {
    watch: Watch,
    /// For the models of the last Gram matrix.
    workspace: Option<Workspace<'a>>,
}

impl<'a> HostSubsolver<'a> {
    pub fn new(watch: &Watch) -> Self {
        HostSubsolver { watch: watch.clone(), workspace: None }
    }

    fn workspace_for(&mut self, model: &Problem<'a>) -> Result<&mut Workspace<'a>> {
        let workspace = match self.workspace.take() {
            Some(workspace) => workspace,
            None => Workspace::new(model, &Reads::default())?,
        };
        Ok(self.workspace.insert(workspace))
    }

    /// The least lambda at which a model has the null fit.
    pub async fn largest_lambda(&mut self, model: &Problem<'a>) -> Result<f64> {
        let settings = Settings::default();
        let mut run = Run::new(&Cpu, &settings, &self.watch);
        let workspace = self.workspace_for(model)?;
        let lambda = null_fit::largest_lambda(workspace, model, &mut run).await;
        // The next model is another problem.
        workspace.candidate = None;
        lambda
    }
}

impl<'a> Subsolver<'a> for HostSubsolver<'a> {
    async fn solve(&mut self, problem: &Problem<'a>, tolerance: f64, work: &mut Work) -> Result<Solved> {
        let settings = Settings { tolerance, ..Settings::default() };
        let mut run = Run::new(&Cpu, &settings, &self.watch);
        let mut workspace = Workspace::new(problem, &Reads::default())?;
        let answer = answer(&mut workspace, std::slice::from_ref(problem), &mut run).await?.remove(0);
        work.polish_steps += run.work.polish_steps;
        Ok(Solved { x: answer.solution.coefficients(), scale: answer.scale, proof: answer.proof })
    }

    fn forget_models(&mut self) {
        self.workspace = None;
    }

    async fn solve_model(&mut self, model: &Problem<'a>, tolerance: f64) -> Result<Solved> {
        let settings = Settings { tolerance, ..Settings::default() };
        let mut run = Run::new(&Cpu, &settings, &self.watch);
        let request = Request { persistence: Persistence::Quick, good_start: 0.0, ..request(tolerance) };
        let solution = self.workspace_for(model)?.solve(model, request, &mut run).await?;
        Ok(Solved { x: solution.coefficients(), scale: None, proof: solution.proof })
    }
}

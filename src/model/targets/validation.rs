//! A lambda for each of many targets, by cross-validation on folds that all of them share.

use std::ops::Range;

use nalgebra::DMatrix;

use super::course::{Course, Found};
use super::fits::{Fits, Sheet};
use super::route::Call;
use super::separate::{self, Ledger, Separate, of_target};
use super::together::Together;
use crate::error::{Error, Result};
use crate::fit::Status;
use crate::host::{self, ranges, require_memory};
use crate::matrix::Pick;
use crate::matrix::panel::{Panel, padded_zeros};
use crate::model::folds::Folds;
use crate::model::grid::Grid;
use crate::model::held_out::{Fold, training_problem};
use crate::model::path::require_path;
use crate::model::solver::Solver;
use crate::problem::targets::{SharedDesign, Strength, Targets};
use crate::problem::{Loss, Problem};
use crate::settings::Settings;

/// A block has about so many responses, and at most so many targets. It is finished before the next begins, so a time limit leaves
/// whole answers.
const BLOCK_ENTRIES: usize = 1 << 21;
const MOST_TARGETS: usize = 1 << 13;
/// At this lambda every penalised coefficient is 0.
const NULL_LAMBDA: f64 = 1e200;

/// The outcome of [`Solver::cross_validate_targets`]. Each matrix has a row for each point of the grid, and a column for each target.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CrossValidations {
    /// On all of the data, each at the lambda that has its lowest mean score.
    pub fits: Fits,
    /// Each target's grid.
    pub lambdas: DMatrix<f64>,
    /// For each fold, the weighted mean loss on its test rows.
    ///
    /// It is NaN, and left out of the mean, where the target has no weight to train or to test on, or no finite optimum.
    pub scores: Vec<DMatrix<f64>>,
}

const NO_FOLD: &str = "No fold has rows both to train and to test on, so the first lambda is taken.";

/// One target's search.
struct Search {
    target: usize,
    /// Its responses and weights.
    b: Vec<f64>,
    weights: Vec<f64>,
    ridge: f64,
    /// Empty until the first is known.
    lambdas: Vec<f64>,
    /// For each fold so far.
    scores: Vec<Vec<f64>>,
}

/// Asks for the null fit, whose gradient shows the first lambda.
struct NullCourse<'c> {
    search: &'c mut Search,
    design: &'c SharedDesign,
    grid: &'c Grid,
    is_tall: bool,
}

/// Asks for a fold's path, and scores it.
struct FoldCourse<'c> {
    search: &'c Search,
    problem: &'c Problem<'c>,
    test: &'c [usize],
    /// A on those rows.
    tested: &'c Panel,
    /// The training rows' share of the target's weight. It is 0 if the fold cannot be scored.
    share: f64,
    scores: Vec<f64>,
}

impl Course for NullCourse<'_> {
    fn target(&self) -> usize {
        self.search.target
    }

    fn next(&self) -> Option<Strength> {
        self.search.lambdas.is_empty().then_some(Strength { lambda: NULL_LAMBDA, ridge: self.search.ridge })
    }

    fn take(&mut self, found: Found) {
        let Some(gradient) = found.gradient.filter(|_| found.status == Status::Optimal) else { return };
        let design = self.design;
        let unpenalised = Strength { lambda: 0.0, ridge: 0.0 };
        let penalised = (0..design.features).filter(|&j| design.lasso[j] > 0.0);
        let needed = penalised.map(|j| design.violation(unpenalised, j, 0.0, gradient[j]) / design.lasso[j]);
        self.search.lambdas = self.grid.down_from(needed.fold(0.0, f64::max), self.is_tall);
    }
}

impl Course for FoldCourse<'_> {
    fn target(&self) -> usize {
        self.search.target
    }

    fn next(&self) -> Option<Strength> {
        let lambda = *self.search.lambdas.get(self.scores.len()).filter(|_| self.share > 0.0)?;
        Some(Strength { lambda, ridge: self.search.ridge }.times(self.share))
    }

    fn take(&mut self, found: Found) {
        if found.status != Status::Optimal {
            return;
        }
        let Search { b, weights, .. } = self.search;
        let features =
            found.entries.iter().filter(|entry| entry.column < self.tested.columns() && entry.x != 0.0);
        let mut fitted = padded_zeros(self.test.len());
        self.tested
            .add_multiples(&Vec::from_iter(features.map(|entry| (entry.column, entry.x))), &mut fitted);
        let loss = self.problem.loss.fidelity();
        let mut total = 0.0;
        let mut weight = 0.0;
        for (&i, fitted) in self.test.iter().zip(fitted).filter(|(i, _)| weights[**i] > 0.0) {
            total += weights[i] * self.problem.loss_of_response(loss, i, b[i], fitted + found.intercept);
            weight += weights[i];
        }
        self.scores.push(total / weight);
    }
}

impl Search {
    /// The training rows' share of its weight, or 0 unless both those and the test rows have some.
    fn share(&self, (train, test): &Fold) -> f64 {
        let weight_of = |rows: &[usize]| rows.iter().map(|&i| self.weights[i]).sum::<f64>();
        if weight_of(test) > 0.0 { weight_of(train) / self.weights.iter().sum::<f64>() } else { 0.0 }
    }

    /// The lambda of the lowest mean score, or the first if there are no scores.
    fn best(&self) -> f64 {
        let scored = || self.scores.iter().filter(|scores| !scores[0].is_nan());
        let totals = (0..self.lambdas.len()).map(|k| scored().map(|scores| scores[k]).sum::<f64>());
        let best =
            totals.zip(&self.lambdas).filter(|(total, _)| !total.is_nan()).min_by(|a, b| a.0.total_cmp(&b.0));
        best.map_or(0.0, |(_, &lambda)| lambda)
    }
}

/// What the blocks of one call share.
struct Validation<'v> {
    grid: &'v Grid,
    splits: &'v [Fold],
    count: usize,
    is_tall: bool,
}

impl Validation<'_> {
    fn searches(&self, block: Range<usize>, call: &Call) -> Result<Vec<Search>> {
        let Call { problem, targets, .. } = call;
        let search = |target: usize| {
            let (b, weights) = targets.rows_of(problem, target)?;
            let grid = self.grid.for_target(targets.multiple(target), self.is_tall);
            let lambdas = grid.given().unwrap_or_default().to_vec();
            Ok(Search {
                target,
                b,
                weights,
                ridge: targets.strength(problem, target).ridge,
                lambdas,
                scores: Vec::new(),
            })
        };
        let tasks =
            host::subranges(block.clone(), host::task_len(block.len(), 8 * block.len() * problem.b.len()));
        host::run(tasks, |targets| Vec::from_iter(targets.map(search))).into_iter().flatten().collect()
    }

    /// Scores every fold of the targets for which the descent certifies every fit.
    fn score_together(
        &self,
        searches: &mut [Search],
        whole: &Together,
        design: &SharedDesign,
        call: &mut Call,
    ) -> Result<()> {
        let null_course = |search| NullCourse { search, design, grid: self.grid, is_tall: self.is_tall };
        whole.follow_on_host(&mut Vec::from_iter(searches.iter_mut().map(null_course)), call);

        let problem = &call.problem.clone();
        for (fold, split) in self.splits.iter().enumerate() {
            let (training, _) = training_problem(problem, &split.0)?;
            let Some(design) = call.design_for(&training)? else { break };
            let mut test = split.1.clone();
            test.sort_unstable();
            let mut tested = Panel::zeros(test.len(), design.features);
            tested.copy_from(&(*problem.a).clone().into(), &Pick::List(&test), &Pick::all(design.features));
            let mut courses = Vec::new();
            for search in &*searches {
                let share = if search.scores.len() == fold { search.share(split) } else { 0.0 };
                courses.push(FoldCourse {
                    search,
                    problem,
                    test: &test,
                    tested: &tested,
                    share,
                    scores: Vec::new(),
                });
            }
            Together::new(Some(&design), call).follow(&mut courses, call)?;
            let found = Vec::from_iter(courses.into_iter().map(|course| (course.share, course.scores)));
            for (search, (share, scores)) in searches.iter_mut().zip(found) {
                if scores.len() == self.count {
                    search.scores.push(scores);
                } else if share == 0.0 && search.scores.len() == fold && !search.lambdas.is_empty() {
                    search.scores.push(vec![f64::NAN; self.count]);
                }
            }
        }
        Ok(())
    }

    fn score_separately(&self, separate: &Separate, search: &mut Search, ledger: &mut Ledger) -> Result<()> {
        let Some(problem) = separate.problem_of(search.target)? else { return Ok(()) };
        let grid = self.grid.for_target(separate.call.targets.multiple(search.target), self.is_tall);
        let usable: Vec<usize> =
            (0..self.splits.len()).filter(|&fold| search.share(&self.splits[fold]) > 0.0).collect();
        search.scores = vec![vec![f64::NAN; self.count]; self.splits.len()];
        let fits = if usable.is_empty() {
            separate.solver.path(&problem, &grid, &separate.settings)?
        } else {
            let folds = Folds::Given(usable.iter().map(|&fold| self.splits[fold].clone()).collect());
            let found = separate.solver.cross_validate(&problem, &grid, &folds, &separate.settings)?;
            for (&fold, scores) in usable.iter().zip(&found.scores) {
                search.scores[fold][..scores.len()].copy_from_slice(scores);
            }
            if found.status != Status::Optimal && separate.call.watch.stop().is_none() {
                ledger.remarks.push((
                    search.target,
                    format!("Some fits along its paths have no certificate ({}).", found.status),
                ));
            }
            found.fits
        };
        search.lambdas = fits.iter().filter_map(|fit| fit.lambda).collect();
        for fit in &fits {
            ledger.account.add_work(fit.work, fit.stages);
        }
        Ok(())
    }
}

impl Solver {
    /// As [`cross_validate`](Self::cross_validate) for each of many targets, which then gets one fit at its own best lambda.
    ///
    /// The folds split the problem's rows, and are the same for all. Unless the grid's values are given, each target's begin at
    /// its own null fit, and a [count](Grid::Count) of them spans a factor of 1,000, or 100 for wide data.
    pub fn cross_validate_targets(
        &self,
        problem: &Problem,
        targets: &Targets,
        grid: &Grid,
        folds: &Folds,
        settings: &Settings,
    ) -> Result<CrossValidations> {
        let count = require_path(problem, grid)?;
        let splits = folds.split(problem)?;
        let problem = &problem.at_lambda(1.0);
        if targets.sums_to_one {
            return Err(Error::Unsupported(
                "lambda cannot be cross-validated under a constraint on the sum".into(),
            ));
        }
        let mut call = Call::new(self, problem, targets, settings, count * splits.len())?;
        let mut sheet = Sheet::new(problem, targets)?;
        require_memory(
            "the scores",
            8.0 * count as f64 * targets.count() as f64 * (splits.len() + 1) as f64,
        )?;
        let mut lambdas = DMatrix::from_element(count, targets.count(), f64::NAN);
        let mut scores = vec![lambdas.clone(); splits.len()];

        let is_tall = problem.counted_rows() > problem.a.columns();
        let validation = Validation { grid, splits: &splits, count, is_tall };
        // A scale's fits are scored at the median scale of a path, and the null fit of other bounds is not 0.
        let goes_together = !matches!(problem.loss, Loss::ScaledHuber { .. }) && problem.bounds.allow_zero();
        let design = call.design_for(&call.problem.clone())?;
        let mut whole = Together::new(design.as_ref(), &call);
        for block in ranges(targets.count(), (BLOCK_ENTRIES / problem.b.len()).clamp(1, MOST_TARGETS)) {
            if call.watch.look().is_err() {
                break;
            }
            call.is_final = false;
            let mut searches = validation.searches(block.clone(), &call)?;
            if let Some(design) = design.as_ref().filter(|_| goes_together) {
                validation.score_together(&mut searches, &whole, design, &mut call)?;
            }
            let mut open: Vec<&mut Search> =
                searches.iter_mut().filter(|search| search.scores.len() < splits.len()).collect();
            Separate::run(&mut call, &mut open, |separate, searches, ledger| {
                for search in searches.iter_mut().take_while(|_| separate.call.watch.look().is_ok()) {
                    validation
                        .score_separately(separate, search, ledger)
                        .map_err(|error| of_target(error, search.target))?;
                }
                Ok(())
            })?;

            call.is_final = true;
            for search in &searches {
                let has_rows = search.weights.iter().any(|&weight| weight > 0.0);
                if has_rows && splits.iter().all(|split| search.share(split) == 0.0) {
                    call.remarks.push((search.target, NO_FOLD.into()));
                }
                lambdas.column_mut(search.target).as_mut_slice()[..search.lambdas.len()]
                    .copy_from_slice(&search.lambdas);
                for (all, own) in scores.iter_mut().zip(&search.scores) {
                    all.column_mut(search.target).copy_from_slice(own);
                }
            }
            let first = block.start;
            let chosen = |target: usize| Strength {
                lambda: searches[target - first].best(),
                ridge: searches[target - first].ridge,
            };
            let mut slots = sheet.slots(block, chosen);
            whole.follow(&mut slots, &mut call)?;
            separate::finish(&mut slots, &mut call)?;
        }
        Ok(CrossValidations { fits: sheet.into_fits(call), lambdas, scores })
    }
}

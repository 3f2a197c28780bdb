//! An adapter's answers against the CPU's.
//!
//! The certified fits must agree, but that alone says little: the host's polish can mend what a faulty device got
//! wrong. So ADMM's first iterations are compared too, with no polish.

use splitfit::{Fit, Iterate, Result, Settings, Solver, Status};

use super::measure::TOLERANCE;
use super::workloads::{Data, Workload};

/// Enough to run every kernel on its own output, and too few for rounding to grow.
const ITERATIONS: usize = 10;
/// How far the iterates may differ. The backends add in different orders, in f32.
const ROUNDING: f64 = 1e-3;

/// What one backend made of a workload.
#[derive(Clone)]
pub struct Answer {
    pub fit: Fit,
    pub iterates: Vec<Iterate>,
}

pub fn first_iterates(solver: &Solver, workload: &Workload, data: &Data) -> Result<Vec<Iterate>> {
    let mut settings = Settings::default();
    (settings.polish, settings.history, settings.max_iterations) = (false, true, ITERATIONS);
    Ok(solver.solve(&(workload.state)(data)?, &settings)?.history)
}

/// How an answer differs from the CPU's, if it does.
pub fn disagreement(own: &Answer, cpu: &Answer) -> Option<String> {
    if cpu.fit.status == Status::Optimal {
        let (found, expected) = (own.fit.objective, cpu.fit.objective);
        if own.fit.status != Status::Optimal {
            return Some(format!("the fit ended {}, but the CPU's is optimal", own.fit.status));
        }
        // Each lies above the optimum by at most its gap, which only an image's may have above the tolerance.
        let apart = TOLERANCE.max(own.fit.gap).max(cpu.fit.gap);
        if differ(found, expected, apart * found.max(expected)) {
            return Some(format!("the objective is {found:e}, but the CPU's is {expected:e}"));
        }
    }
    if own.iterates.is_empty() && !cpu.iterates.is_empty() {
        return Some("no iteration ran".into());
    }
    // The squares of the residuals have the units of the objective.
    let scale = cpu.iterates.iter().map(|iterate| iterate.objective).fold(0.0, f64::max);
    let mut was_off = false;
    for (k, (own, cpu)) in (1..).zip(own.iterates.iter().zip(&cpu.iterates)) {
        log::debug!("iteration {k}: {own:?}, and on the CPU {cpu:?}");
        let complaint = |what: &str, found: f64, expected: f64, scale: f64| {
            differ(found, expected, ROUNDING * scale.max(expected))
                .then(|| format!("the {what} of iteration {k} is {found:e}, but the CPU's is {expected:e}"))
        };
        // The objective is that of the iterate after rounding to its kinks. It jumps where one multiplier is on the
        // verge, which the next iteration undoes; a device's fault stays.
        let of_objective = complaint("objective", own.objective, cpu.objective, scale);
        let is_off = of_objective.is_some();
        let first = of_objective
            .filter(|_| was_off || !own.objective.is_finite())
            .or(complaint("primal residual", own.primal_residual, cpu.primal_residual, scale.sqrt()))
            .or(complaint("dual residual", own.dual_residual, cpu.dual_residual, scale.sqrt()));
        if first.is_some() {
            return first;
        }
        was_off = is_off;
    }
    None
}

fn differ(found: f64, expected: f64, allowed: f64) -> bool {
    !found.is_finite() || (found - expected).abs() > allowed
}

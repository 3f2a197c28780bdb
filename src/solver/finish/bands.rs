//! The finish for many unpenalised fits of one response, whose losses have a kink.
//!
//! One pass finds each fit's *band*: the rows nearest to its kink. The others keep their sides, and make a linear term.
//! The [simplex method](super::simplex) solves the bands side by side, and the next pass either certifies a fit or
//! finds its next band. Nothing is kept for each row and fit.

use super::simplex::{simplex, simplex_cost, widest_band};
use crate::certificate::{Multipliers, NearRow, Proof, Verdict, Vertex, VertexProver};
use crate::cost;
use crate::host;
use crate::matrix::Pick;
use crate::matrix::vector::{smallest, zip};
use crate::problem::{Function, Term};
use crate::solver::form::{Block, Form};
use crate::solver::run::Run;
use crate::solver::working_set::band_rows;
use crate::watch::{PIECE, Watch, piece_len};

/// Bands that are solved for a fit, before it is left to the polish.
const ROUNDS: usize = 3;

/// A fit on its way: its place among the others, its loss, and its coefficients with any intercept.
struct Lane {
    place: usize,
    loss: Term,
    coefficients: Vec<f64>,
}

/// The coefficients and multipliers that solve a lane's band, which widens if it is too narrow to have a solution.
fn solve_band(
    form: &Form,
    lane: &Lane,
    (Verdict { gradient, .. }, near): &(Verdict, Vec<NearRow>),
    watch: &Watch,
) -> Option<(Vec<f64>, Multipliers<'static>)> {
    let most = near.len().min(widest_band(form.columns()));
    let wanted = Some(band_rows(form, lane.loss, gradient)).filter(|&wanted| wanted <= 2 * most)?.min(most);
    let solve = |count: usize| {
        let keyed = near.iter().enumerate().map(|(k, near)| (near.t.abs(), k)).collect();
        let mut band: Vec<NearRow> = smallest(keyed, count).map(|k| near[k]).collect();
        band.sort_unstable_by_key(|near| near.row);
        let (rows, (t, y)): (Vec<usize>, (Vec<f64>, Vec<f64>)) =
            band.iter().map(|near| (near.row, (near.t, near.y))).unzip();
        let function =
            Function::Scalar(rows.iter().map(|&i| lane.loss.times(form.objective.weight(i))).collect());
        let block = Block { function, ..form.data.select(&Pick::List(&rows), &Pick::all(form.columns())) };
        let linear = zip(gradient, &block.k.apply_transposed(&y), |all, own| all - own);
        let (step, y) = simplex(&block, (&t, &linear), &form.column_scale, watch).ok()??;
        let x = zip(&form.centred(&lane.coefficients), &step, |x, step| x + step);
        Some((form.coefficients_of(&x), Multipliers::Few(rows.into_iter().zip(y).collect())))
    };
    solve(wanted).or_else(|| (wanted < most).then(|| solve(most))?)
}

/// From a start for each loss, the coefficients and any intercept of those fits that it can certify, with their proofs.
pub(crate) fn finish_together(
    form: &Form,
    starts: &[(Term, &[f64])],
    run: &mut Run,
) -> Vec<Option<(Vec<f64>, Proof)>> {
    let mut found = vec![None; starts.len()];
    let Some(prover) = VertexProver::new(&form.objective) else { return found };
    let (n, watch) = (form.columns(), run.watch.clone());
    let narrowest = band_rows(form, Term::absolute(1.0), &[]);
    let (near, band_cost) = (widest_band(n), simplex_cost(narrowest, n));
    let lane_cost = 4.0 * form.data.k.entries() as f64 * cost::FLOP;
    // Only this thread may look at the watch, so a long solve has it to itself.
    let (abreast, own_watch) = match band_cost < PIECE {
        true => (piece_len(band_cost, 1) * rayon::current_num_threads(), None),
        false => (1, Some(&watch)),
    };
    for group in host::ranges(starts.len(), piece_len(lane_cost, 8)) {
        let start = |place: usize| {
            let (loss, coefficients) = (starts[place].0, form.coefficients_of(starts[place].1));
            let claim = prover.claim(loss, &coefficients, Multipliers::Few(Vec::new()), &watch);
            (Lane { place, loss, coefficients }, claim)
        };
        let (mut lanes, mut claims): (Vec<Lane>, Vec<Vertex>) = group.map(start).unzip();
        for round in 0..=ROUNDS {
            if lanes.is_empty() || watch.spend(lanes.len() as f64 * lane_cost).is_err() {
                break;
            }
            let (examined, mut open) = (prover.examine_all(&std::mem::take(&mut claims), near), Vec::new());
            for (lane, examined) in lanes.drain(..).zip(examined) {
                match examined.0.proof {
                    proof if proof.gap <= run.settings.tolerance => {
                        found[lane.place] = Some((lane.coefficients, proof))
                    }
                    _ if round < ROUNDS => open.push((lane, examined)),
                    _ => {}
                }
            }
            log::debug!("bands: {} fits are open", open.len());
            run.lap(|stages| &mut stages.certify);
            for wave in open.chunks(abreast) {
                run.renew();
                if !run.proceeds() {
                    return found;
                }
                let solved = host::run(wave.iter(), |(lane, examined)| {
                    let watch = &own_watch.cloned().unwrap_or_default();
                    let (coefficients, y) = solve_band(form, lane, examined, watch)?;
                    let claim = prover.claim(lane.loss, &coefficients, y, watch);
                    let is_promising = claim.is_anchored()
                        && prover.least_gap(&claim) < run.settings.tolerance * examined.0.proof.objective;
                    is_promising.then_some((Lane { coefficients, ..*lane }, claim))
                });
                run.work.polish_steps += wave.len() as u64;
                solved
                    .into_iter()
                    .flatten()
                    .for_each(|(lane, claim)| (lanes.push(lane), claims.push(claim)).0);
                run.lap(|stages| &mut stages.polish);
            }
        }
    }
    found
}

//! The [iteration for an image](crate::backend::image) on the host's cores.

use std::borrow::Cow;

use num_complex::Complex;

use super::image_prox::update_rows;
use crate::backend::image::{Cycle, ImageEngine, ImageState, SNAPSHOTS, Snapshot, Stage, metric_floor};
use crate::error::Result;
use crate::host::{huge_zeros, vectorized};
use crate::operator::{Direction, Fft, Operator, Scalar, Spectrum, add, converted, share_lines};
use crate::problem::image::{ImageMap, ImageObjective};
use crate::watch::Watch;

pub(crate) struct CpuImageEngine<'o, T> {
    objective: &'o ImageObjective<'o>,
    fft: Fft<T>,
    /// The spectrum of the convolution that A begins with, if there is one.
    response: Option<Vec<Complex<T>>>,
    /// What follows that.
    rest: Operator,
    /// For each block, in the order of a spectrum.
    symbols: Vec<Vec<f32>>,
    weights: Vec<Option<Vec<T>>>,
}

/// What an iteration writes. It is freed between cycles, when the certificate needs the memory.
struct Scratch<T> {
    /// Σ Kᵀy, and then the move.
    image: Vec<T>,
    spectrum: Spectrum<T>,
    /// If A begins with a convolution: that of the move, and the spectrum on the way to it.
    filtered: Vec<T>,
    filtered_spectrum: Option<Spectrum<T>>,
    differences: Vec<T>,
    /// Of the metric, with the transforms' factor.
    inverse: Vec<T>,
}

impl<'o, T: Scalar> CpuImageEngine<'o, T> {
    pub fn new(objective: &'o ImageObjective<'o>) -> Self {
        let fft = Fft::<T>::new(&objective.shape, objective.parts == 2);
        let (filter, rest) = objective.operator().split_filter();
        let response = filter.map(|filter| filter.response(&fft, objective.parts));
        let mut symbols: Vec<Vec<f32>> =
            objective.symbols.iter().map(|symbol| fft.arranged(symbol)).collect();
        for (value, own) in symbols[0].iter_mut().zip(response.iter().flatten()) {
            *value *= own.norm_sqr().widen() as f32;
        }
        let floor = metric_floor(objective) as f32;
        symbols[0].iter_mut().for_each(|value| *value += floor);
        let weights =
            objective.summands.iter().map(|summand| summand.weights.as_deref().map(converted)).collect();
        CpuImageEngine { objective, fft, response, rest, symbols, weights }
    }

    fn scratch(&self) -> Scratch<T> {
        let len = self.objective.len;
        Scratch {
            image: huge_zeros(len),
            spectrum: self.fft.spectrum(),
            filtered: huge_zeros(if self.response.is_some() { len } else { 0 }),
            filtered_spectrum: self.response.as_ref().map(|_| self.fft.spectrum()),
            differences: huge_zeros(self.objective.differences().map_or(0, |own| own.output_len())),
            inverse: huge_zeros(self.symbols[0].len()),
        }
    }

    fn set_metric(&self, stage: &Stage, damping: f64, inverse: &mut [T]) {
        let factor = damping * self.objective.shape.iter().product::<usize>() as f64;
        share_lines(inverse, 1, |first, inverse| {
            inverse.fill(T::zero());
            for (symbol, rho) in self.symbols.iter().zip(stage.rho) {
                let rho = T::narrow(factor * rho);
                for (sum, &value) in inverse.iter_mut().zip(&symbol[first..]) {
                    *sum += rho * T::narrow(value.into());
                }
            }
            inverse.iter_mut().for_each(|sum| *sum = sum.recip());
        });
    }

    /// Leaves the move in the scratch image, and its convolution beside that.
    fn find_move(&self, state: &ImageState<T>, scratch: &mut Scratch<T>) -> Result<()> {
        let Scratch { image, spectrum, filtered, filtered_spectrum, inverse, .. } = scratch;
        let of_data = self.rest.product(Direction::Adjoint, &state.blocks[0].y)?;
        match self.objective.differences() {
            Some(differences) => differences.apply_adjoint(&state.blocks[1].y, image),
            None => image.fill(T::zero()),
        }
        for (summand, rows) in self.objective.summands.iter().zip(&state.blocks).skip(1) {
            if let ImageMap::Operator(operator) = &summand.map {
                add_in_parallel(image, T::one(), &operator.product(Direction::Adjoint, &rows.y)?);
            }
        }
        if self.response.is_none() {
            add_in_parallel(image, T::one(), &of_data);
        }

        let len = self.objective.parts * self.rest.input_len();
        for (item, image) in image.chunks_exact_mut(len).enumerate() {
            self.fft.forward(image, spectrum);
            if let (Some(response), Some(other)) = (&self.response, filtered_spectrum.as_mut()) {
                self.fft.forward(&of_data[item * len..][..len], other);
                solve_with_filter(&mut spectrum.values, &mut other.values, response, inverse);
                self.fft.inverse(other, &mut filtered[item * len..][..len]);
            } else {
                vectorized(|| {
                    spectrum.values.iter_mut().zip(&*inverse).for_each(|(value, &own)| *value *= own)
                });
            }
            self.fft.inverse(spectrum, image);
        }
        Ok(())
    }

    fn iterate(
        &self,
        state: &mut ImageState<T>,
        cycle: &Cycle,
        stage: &Stage,
        relaxation: f64,
        scratch: &mut Scratch<T>,
    ) -> Result<()> {
        self.find_move(state, scratch)?;
        add_in_parallel(&mut state.step, T::narrow(-relaxation), &scratch.image);
        for (block, (summand, rows)) in self.objective.summands.iter().zip(&mut state.blocks).enumerate() {
            let product = match &summand.map {
                _ if block == 0 && self.response.is_some() => {
                    self.rest.product(Direction::Forward, &scratch.filtered)?
                }
                ImageMap::Operator(operator) => operator.product(Direction::Forward, &scratch.image)?,
                ImageMap::Differences(differences) => {
                    differences
                        .apply(&scratch.image, &mut scratch.differences, |out, difference| *out = difference);
                    Cow::Borrowed(&scratch.differences[..])
                }
            };
            let weights = self.weights[block].as_deref();
            update_rows(
                rows,
                &product,
                weights,
                summand.grouping,
                cycle.rules[block],
                stage.rho[block],
                relaxation,
            );
        }
        Ok(())
    }
}

fn add_in_parallel<T: Scalar>(sum: &mut [T], factor: T, values: &[T]) {
    share_lines(sum, 1, |first, sum| add(sum, factor, &values[first..]));
}

fn take_snapshot<T: Scalar>(snapshot: Snapshot, state: &mut ImageState<T>, sums: &mut Vec<Vec<T>>) {
    if snapshot == Snapshot::First {
        *sums = state.vectors().map(|own| huge_zeros(own.len())).collect();
    }
    for (own, sum) in state.vectors().zip(sums) {
        add_in_parallel(sum, T::narrow(1.0 / SNAPSHOTS as f64), own);
        if snapshot == Snapshot::Last {
            *own = std::mem::take(sum);
        }
    }
}

/// From the spectra of the other blocks' Σ Kᵀy and of what enters the convolution's adjoint, to those of the move and of its convolution.
fn solve_with_filter<T: Scalar>(
    own: &mut [Complex<T>],
    filtered: &mut [Complex<T>],
    response: &[Complex<T>],
    inverse: &[T],
) {
    vectorized(|| {
        for ((own, filtered), (response, &inverse)) in
            own.iter_mut().zip(filtered).zip(response.iter().zip(inverse))
        {
            *own = (*own + response.conj() * *filtered) * inverse;
            *filtered = response * *own;
        }
    });
}

impl<T: Scalar> ImageEngine<T> for CpuImageEngine<'_, T> {
    async fn run(&mut self, state: &mut ImageState<T>, cycle: &Cycle, watch: &Watch) -> Result<usize> {
        let mut scratch = self.scratch();
        let mut sums = Vec::new();
        let mut done = 0;
        for stage in &cycle.stages {
            self.set_metric(stage, cycle.damping, &mut scratch.inverse);
            for iteration in 0..stage.iterations {
                if watch.look().is_err() {
                    return Ok(done);
                }
                if let Some(snapshot) = stage.snapshot_at(iteration) {
                    take_snapshot(snapshot, state, &mut sums);
                }
                self.iterate(state, cycle, stage, cycle.relaxation_at(stage, iteration), &mut scratch)?;
                done += 1;
            }
        }
        Ok(done)
    }
}

//! Runs `reconstruct` from its files to its outputs.

use std::path::Path;

use clap::ValueEnum;
use splitfit::imaging::{Operator, Penalty, Reconstruction};
use splitfit::{Loss, Settings, Status};

use super::backend;
use crate::args::{ImageLossName, PenaltyName, Reconstruct};
use crate::console::{self, Watch, tell};
use crate::failure::{Result, refuse};
use crate::files::Output;
use crate::input::acquisition::Observed;
use crate::input::picture::Picture;
use crate::input::statement;
use crate::output::reconstruction::Reconstructed;
use crate::output::{blocks, picture};

fn loss(options: &Reconstruct) -> Result<Loss> {
    Ok(match (options.loss, options.delta, options.tau) {
        (ImageLossName::Squared, None, None) => Loss::Squared,
        (ImageLossName::Absolute, None, None) => Loss::Absolute,
        (ImageLossName::Huber, Some(delta), None) => Loss::Huber { delta },
        (ImageLossName::Quantile, None, tau) => Loss::Quantile { tau: tau.unwrap_or(0.5) },
        _ => refuse!("--delta goes only with --loss huber, and --tau only with --loss quantile"),
    })
}

fn penalty(name: PenaltyName, shape: &[usize]) -> Result<Penalty> {
    Ok(match name {
        PenaltyName::Tv => Penalty::TotalVariation,
        PenaltyName::Anisotropic => Penalty::Anisotropic,
        PenaltyName::L1 => Penalty::L1,
        wavelet => {
            let value = wavelet.to_possible_value().unwrap_or_default();
            Penalty::Operator(Operator::wavelet(shape, value.get_name(), None)?)
        }
    })
}

fn problem<'o>(options: &Reconstruct, observed: &'o Observed) -> Result<Reconstruction<'o>> {
    let Observed { a, b, is_complex, weights, .. } = observed;
    let mut problem =
        if *is_complex { Reconstruction::complex(a.clone(), b) } else { Reconstruction::new(a.clone(), b) }?;
    problem = problem.with_loss(loss(options)?)?.with_penalty(penalty(options.penalty, a.input_shape())?)?;
    if let Some(interval) = options.bounds.interval() {
        problem = problem.with_bounds(&[interval.low], &[interval.high])?;
    }
    problem = weights.iter().try_fold(problem, Reconstruction::with_weights)?;
    problem = options.lambda.into_iter().try_fold(problem, Reconstruction::with_lambda)?;
    Ok(options.noise.into_iter().try_fold(problem, Reconstruction::with_noise)?)
}

/// Returns whether the result is certified.
pub fn run(options: &Reconstruct) -> Result<bool> {
    let acquisition = &options.acquisition;
    if options.output.is_none() && options.report.is_none() && !options.json {
        refuse!("say where the image is to go, by --output FILE, --report FILE.html or --json");
    }
    let inputs = [Some(&options.image), acquisition.kernel.as_ref(), acquisition.weights.as_ref()];
    let inputs: Vec<&Path> = inputs.into_iter().flatten().map(|path| &**path).collect();
    let files = Output::check([&options.output, &options.report].map(Option::as_deref), &inputs)?;
    let mut settings = statement::settings(&options.method)?;
    settings.tolerance = options.method.tol.unwrap_or(Settings::for_images().tolerance);
    let solver = backend::solver(&options.place)?;
    let mut data = Picture::open(&options.image, !acquisition.volume)?;
    let observed = Observed::new(acquisition, &data)?;
    let shape = observed.crop.output_shape().to_vec();
    let format = options.output.as_deref().map(|path| picture::Format::of(path, shape.len())).transpose()?;
    let problem = problem(options, &observed)?;

    let watch = Watch::start();
    settings.callback = Some(watch.callback(settings.tolerance));
    let mut fit = solver.reconstruct(&problem, &settings)?;
    drop(watch);
    fit.notes.iter().for_each(|note| tell("warning", note));

    let depth = options.depth.as_ref().and_then(|depth| depth.parse().ok()).or(data.depth).unwrap_or(16);
    let are_alike = acquisition.sinogram.is_none();
    let after = Picture {
        shape,
        values: observed.crop.apply(&std::mem::take(&mut fit.coefficients))?,
        depth: data.depth.filter(|_| are_alike),
        alpha: data.alpha.take().filter(|_| are_alike),
        ..data
    };
    if acquisition.k_space {
        data.values = observed.a.adjoint().apply(&observed.b)?;
    }
    // Each output is attempted, so that one failure does not lose the image.
    let is_cancelled = fit.status == Status::Cancelled;
    let [output, page] = files.map(|file| file.map(|file| if is_cancelled { file.sparing() } else { file }));
    let written = output
        .zip(format)
        .map_or(Ok(()), |(file, format)| file.write(|out| picture::write(out, &after, format, depth)));
    let account =
        Reconstructed { fit: &fit, before: &data, after: &after, are_alike, notes: console::told() };
    let printed = match options.json {
        true => console::print_json(&account.json(options.output.is_none())),
        false => console::print(|out| blocks::write(out, &account.blocks())),
    };
    let title = format!("Reconstruction of {}", options.image.file_name().unwrap_or_default().display());
    let drawn = page.map_or(Ok(()), |file| file.write(|out| account.write_report(out, &title)));
    written.and(printed).and(drawn).map(|()| fit.status == Status::Optimal)
}

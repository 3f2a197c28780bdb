//! A reconstructed image's summary, JSON and report.

use std::io::{Result, Write};

use serde_json::{Value, json};
use splitfit::Fit;

use super::blocks::Block;
use super::particulars::{named_stages, work_json};
use super::picture::array_shape;
use super::report::image::{figure, shades};
use super::report::page::{self, Figure, Section};
use super::report::plot::{BLUE, GREY, Plot};
use crate::console::{number, rough};
use crate::input::picture::{Picture, regrouped};

pub struct Reconstructed<'r> {
    /// Without its coefficients.
    pub fit: &'r Fit,
    /// The data, or what shows it best.
    pub before: &'r Picture,
    pub after: &'r Picture,
    /// Whether those two have the same pixels, in the same units.
    pub are_alike: bool,
    pub notes: Vec<String>,
}

impl Reconstructed<'_> {
    pub fn blocks(&self) -> Vec<Block> {
        let fit = self.fit;
        let sides: Vec<String> = array_shape(self.after).iter().map(usize::to_string).collect();
        let mut lambda = number(fit.lambda.unwrap_or(0.0));
        if let Some(noise) = fit.scale {
            lambda += &format!(", for noise of {}", rough(noise));
        }
        let place = fit.device.as_deref().unwrap_or("the CPU");
        vec![Block::Facts(vec![
            ("image", sides.join(" x ")),
            ("lambda", lambda),
            ("objective", number(fit.objective)),
            ("status", format!("{}, with a gap of {:.1e}", fit.status, fit.gap)),
            ("solved", format!("in {} s and {} iterations, on {place}", rough(fit.seconds), fit.iterations)),
        ])]
    }

    pub fn json(&self, has_pixels: bool) -> Value {
        let fit = self.fit;
        let mut record = json!({
            "status": fit.status.to_string(),
            "shape": array_shape(self.after),
            "complex": self.after.parts == 2,
            "lambda": fit.lambda,
            "scale": fit.scale,
            "objective": fit.objective,
            "gap": fit.gap,
            "backend": if fit.device.is_some() { "gpu" } else { "cpu" },
            "device": fit.device,
            "iterations": fit.iterations,
            "seconds": fit.seconds,
            "work": work_json(&fit.work),
            "stages": Value::from_iter(named_stages(&fit.stages)),
            "plan": fit.plan,
            "notes": self.notes,
        });
        if has_pixels {
            record["coefficients"] = regrouped(&self.after.values, self.after.pixels()).into();
        }
        record
    }

    fn figures(&self) -> Result<Vec<Figure>> {
        let before = self.before.sizes();
        let after = self.after.sizes();
        if self.after.shape.len() == 1 {
            let points = |values: &[f64]| {
                (0..)
                    .map(f64::from)
                    .zip(values.iter().copied())
                    .filter(|point| point.1.is_finite())
                    .collect::<Vec<_>>()
            };
            let plot = Plot::new("Before and after", "place", "value").line("before", GREY, points(&before));
            return page::figures([plot.line("after", BLUE, points(&after))]);
        }
        let range = if self.after.depth.is_some() { [0.0, 1.0] } else { shades(&after) };
        let mut figures = vec![
            figure(
                "Before",
                &before,
                &self.before.shape,
                if self.are_alike { range } else { shades(&before) },
            )?,
            figure("After", &after, &self.after.shape, range)?,
        ];
        if self.are_alike {
            let change: Vec<f64> = after.iter().zip(&before).map(|(after, before)| after - before).collect();
            figures.push(figure("The change", &change, &self.after.shape, shades(&change))?);
        }
        Ok(figures)
    }

    pub fn write_report(&self, out: &mut dyn Write, title: &str) -> Result<()> {
        let section = Section {
            blocks: self.blocks(),
            notes: self.notes.clone(),
            figures: self.figures()?,
            heading: "",
        };
        page::write(out, title, &[section])
    }
}

//! One self-contained HTML page: some text, and plots as inline SVG.

use std::io::{Error, Result, Write};

use super::plot::{self, BLUE, GREEN, GREY, Plot, RED};

const STYLE: &str = "body{font:15px/1.4 system-ui,sans-serif;color:#222;background:#fff;max-width:1180px;margin:2em auto;padding:0 1em}\
h1{font-size:1.5em}pre{background:#f6f6f6;padding:1em;overflow-x:auto;font-size:13px}\
main{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(100%,480px),1fr));gap:1.5em}\
figure{margin:0}figcaption{font-weight:600;margin-bottom:.3em}svg{width:100%;height:auto}";

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

pub fn write(out: &mut dyn Write, title: &str, text: &[u8], plots: &[Plot]) -> Result<()> {
    let title = escape(title);
    writeln!(out, "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">")?;
    writeln!(
        out,
        "<meta name=\"viewport\" content=\"width=device-width,initial-scale=1\">\n<title>{title}</title>"
    )?;
    writeln!(out, "<style>{STYLE}</style>\n<h1>{title}</h1>\n<main>")?;
    for plot in plots.iter().filter(|plot| !plot.is_empty()) {
        let svg = plot.svg().map_err(|error| Error::other(error.to_string()))?;
        writeln!(out, "<figure><figcaption>{}</figcaption>\n{svg}</figure>", escape(&plot.title))?;
    }
    writeln!(out, "</main>\n<pre>{}</pre>\n</html>", escape(&String::from_utf8_lossy(text)))
}

/// A loss beside the squared and the absolute loss, for residuals up to `reach`.
///
/// `slope` is that of the absolute loss, so that it runs beside Huber's whatever the units.
pub fn losses<'p>(name: &str, own: impl Fn(f64) -> f64, reach: f64, slope: f64) -> Plot<'p> {
    let curve = |loss: &dyn Fn(f64) -> f64| -> Vec<(f64, f64)> {
        (-100..=100)
            .map(|k| reach * f64::from(k) / 100.0)
            .map(|r| (r, loss(r)))
            .filter(|point| point.1 <= 1.3 * slope * reach)
            .collect()
    };
    let absolute = if slope == 1.0 { "absolute" } else { "absolute, scaled" };
    let plot = Plot::new("The loss beside squared and absolute loss", "residual", "loss");
    plot.line("squared", GREY, curve(&|r| r * r / 2.0))
        .line(absolute, GREEN, curve(&|r| slope * r.abs()))
        .line(name, BLUE, curve(&own))
}

pub fn huber(delta: f64) -> impl Fn(f64) -> f64 {
    move |r| r.abs().min(delta) * (r.abs() - r.abs().min(delta) / 2.0)
}

/// The objective and the residuals of ADMM, by iteration.
pub fn convergence<'p>(history: &[splitfit::Iterate]) -> [Plot<'p>; 2] {
    let objective = plot::trace(history, |iterate| iterate.objective);
    let residuals =
        Plot::new("Convergence of ADMM: residuals", "iteration", "residual").logarithmic(false, true);
    [
        Plot::new("Convergence of ADMM: objective", "iteration", "objective")
            .line("", BLUE, objective.clone())
            .dots("", BLUE, objective),
        residuals.line("primal", BLUE, plot::trace(history, |iterate| iterate.primal_residual)).line(
            "dual",
            RED,
            plot::trace(history, |iterate| iterate.dual_residual),
        ),
    ]
}

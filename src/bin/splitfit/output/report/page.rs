//! One self-contained HTML page: tables, and plots as inline SVG.

use std::io::{Error, Result, Write};

use super::plot::{self, BLUE, GREEN, GREY, Plot, RED};
use crate::console::printable;
use crate::output::blocks::Block;

const STYLE: &str = "body{font:15px/1.45 system-ui,sans-serif;color:#222;background:#fff;max-width:1180px;margin:1.5em auto;\
padding:0 1em;overflow-wrap:anywhere}h1{font-size:1.45em;line-height:1.25}h3{font-size:1em;margin:1.4em 0 .3em}\
h2{font-size:1.15em;margin-top:1.8em;border-bottom:1px solid #ddd}.wide{overflow-x:auto}\
table{border-collapse:collapse;font-variant-numeric:tabular-nums;white-space:pre;margin-bottom:.6em}\
th,td{padding:.25em .7em;text-align:right;border-bottom:1px solid #eee}th{border-color:#999}\
td:first-child,th:first-child{text-align:left;padding-left:0;position:sticky;left:0;background:#fff;max-width:45vw;overflow:hidden;text-overflow:ellipsis}\
dl{display:grid;grid-template-columns:max-content 1fr;gap:.15em 1em}dt{font-weight:600}dd{margin:0}p{color:#555;margin:.3em 0}\
ul{background:#fff7e0;border-left:4px solid #e69f00;padding:.6em 1em .6em 1.8em}\
.figures{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(100%,360px),1fr));gap:1.5em;margin-top:1.2em}\
figure{margin:0}figcaption{font-weight:600;margin-bottom:.3em}svg,img{width:100%;height:auto}\
img{image-rendering:pixelated;max-height:80vh;object-fit:contain;object-position:top}\
@media(max-width:500px){table{font-size:12px}th,td{padding:.25em .35em}}";

pub struct Figure {
    pub caption: String,
    pub html: String,
}

/// Those of the plots that have anything to show.
pub fn figures<'p>(plots: impl IntoIterator<Item = Plot<'p>>) -> Result<Vec<Figure>> {
    let figure = |plot: Plot| {
        Ok(Figure { html: plot.svg().map_err(|error| Error::other(error.to_string()))?, caption: plot.title })
    };
    plots.into_iter().filter(|plot| !plot.is_empty()).map(figure).collect()
}

/// It is left out if it has nothing to show. The first needs no heading.
#[derive(Default)]
pub struct Section {
    pub heading: &'static str,
    pub blocks: Vec<Block>,
    pub notes: Vec<String>,
    pub figures: Vec<Figure>,
}

fn escape(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn within(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escape(text))
}

fn html(block: &Block) -> String {
    match block {
        Block::Title(text) | Block::Heading(text) => within("h3", text),
        Block::Remark(text) => within("p", text),
        Block::Table(rows) => {
            let row = |(k, row): (usize, &Vec<String>)| {
                format!(
                    "<tr>{}</tr>\n",
                    String::from_iter(row.iter().map(|cell| within(if k == 0 { "th" } else { "td" }, cell)))
                )
            };
            format!(
                "<div class=\"wide\"><table>\n{}</table></div>",
                String::from_iter(rows.iter().enumerate().map(row))
            )
        }
        Block::Facts(facts) => format!(
            "<dl>{}</dl>",
            String::from_iter(facts.iter().map(|(name, fact)| within("dt", name) + &within("dd", fact)))
        ),
    }
}

pub fn write(out: &mut dyn Write, title: &str, sections: &[Section]) -> Result<()> {
    writeln!(out, "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">")?;
    writeln!(out, "<meta name=\"viewport\" content=\"width=device-width,initial-scale=1\">")?;
    writeln!(out, "{}\n<style>{STYLE}</style>\n{}", within("title", title), within("h1", title))?;
    for Section { heading, blocks, notes, figures } in sections {
        if !heading.is_empty() && blocks.len() + figures.len() > 0 {
            writeln!(out, "{}", within("h2", heading))?;
        }
        blocks.iter().try_for_each(|block| writeln!(out, "{}", html(block)))?;
        if !notes.is_empty() {
            writeln!(out, "<ul>{}</ul>", String::from_iter(notes.iter().map(|note| within("li", note))))?;
        }
        if !figures.is_empty() {
            let figure = |Figure { caption, html }: &Figure| {
                format!("<figure>{}\n{html}</figure>\n", within("figcaption", caption))
            };
            writeln!(
                out,
                "<div class=\"figures\">\n{}</div>",
                String::from_iter(figures.iter().map(figure))
            )?;
        }
    }
    writeln!(out, "</html>")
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

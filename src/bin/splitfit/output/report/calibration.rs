//! How well a fit's probabilities or means bear out, on the rows that it was fitted to.

use super::plot::{BLUE, GREY, Plot};
use crate::input::dataset::Dataset;
use crate::input::outcomes::Link;
use crate::output::ranking::{self, Row};

/// The rows are cut into at most so many groups of equal weight, with at least so many rows in each.
const GROUPS: usize = 10;
const GROUP_ROWS: usize = 5;

/// `rows` are in order of their fitted values. Those with equal ones stay together.
fn calibration<'p>(rows: &[Row], link: Link) -> Plot<'p> {
    let count = (rows.len() / GROUP_ROWS).clamp(1, GROUPS);
    let (total, mut before) = (rows.iter().map(|row| row.weight).sum::<f64>(), 0.0);
    let mut groups = vec![[0.0; 3]; count];
    for tied in rows.chunk_by(|a, b| a.fitted == b.fitted) {
        let group = &mut groups[((before / total * count as f64) as usize).min(count - 1)];
        for Row { fitted, observed, weight } in tied {
            *group = [group[0] + weight, group[1] + weight * fitted, group[2] + weight * observed];
            before += weight;
        }
    }
    let points: Vec<(f64, f64)> = groups
        .iter()
        .filter(|sums| sums[0] > 0.0)
        .map(|sums| (sums[1] / sums[0], sums[2] / sums[0]))
        .collect();
    let (end, axes) = match link {
        Link::Logit => (1.0, ["fitted probability", "share of class 1"]),
        Link::Log => (
            points.iter().fold(0.0f64, |end, point| end.max(point.0).max(point.1)),
            ["fitted mean", "mean count"],
        ),
    };
    Plot::new("Calibration, in groups of rows", axes[0], axes[1])
        .line("", GREY, [(0.0, 0.0), (end, end)])
        .dots("", BLUE, points)
}

fn roc<'p>(rows: &[Row]) -> Option<Plot<'p>> {
    let points = ranking::roc(rows);
    let title = format!("ROC curve, with an area of {:.3}", ranking::area(&points)?);
    let plot = Plot::new(&title, "false positive rate", "true positive rate");
    Some(plot.line("", GREY, [(0.0, 0.0), (1.0, 1.0)]).line("", BLUE, points))
}

pub fn plots<'p>(link: Link, data: &Dataset, fitted: &[f64]) -> Vec<Plot<'p>> {
    let row = |(i, &fitted): (usize, &f64)| Row { fitted, observed: data.b[i], weight: data.weight(i) };
    let mut rows: Vec<Row> = fitted.iter().enumerate().map(row).filter(|row| row.weight > 0.0).collect();
    rows.sort_unstable_by(|a, b| a.fitted.total_cmp(&b.fitted));
    let pearson = |row: &Row| (row.fitted, (row.observed - row.fitted) / row.fitted.sqrt());
    let second = match link {
        Link::Logit => roc(&rows),
        Link::Log => {
            Some(Plot::new("Residuals against fitted means", "fitted mean", "Pearson residual").dots(
                "",
                BLUE,
                rows.iter().map(pearson),
            ))
        }
    };
    [calibration(&rows, link)].into_iter().chain(second).collect()
}

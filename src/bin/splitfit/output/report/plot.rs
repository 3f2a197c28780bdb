//! One chart as SVG. Points and lines are thinned to what its pixels can show, so its size is bounded.

use std::collections::HashSet;
use std::ops::Range;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use splitfit::Iterate;
use unicode_width::UnicodeWidthStr;

/// Small enough for its text to be legible on a phone.
const SIZE: (u32, u32) = (400, 280);
/// The height of a named row, and the characters of a name.
const ROW: u32 = 20;
const NAME: usize = 22;
/// Dots are thinned to one in each cell of this grid.
const CELLS: (f64, f64) = (90.0, 50.0);
/// A line keeps its lowest and highest point in each of this many columns.
const COLUMNS: f64 = 500.0;

/// Okabe and Ito's palette, which stays distinct under colour blindness.
pub const BLUE: RGBColor = RGBColor(0, 114, 178);
pub const RED: RGBColor = RGBColor(213, 94, 0);
pub const GREEN: RGBColor = RGBColor(0, 158, 115);
pub const GREY: RGBColor = RGBColor(150, 150, 150);
pub const PALETTE: [RGBColor; 6] =
    [BLUE, RED, GREEN, RGBColor(204, 121, 167), RGBColor(230, 159, 0), RGBColor(86, 180, 233)];

type Point = (f64, f64);

struct Series {
    /// Empty for a series that the legend leaves out.
    name: String,
    colour: RGBColor,
    is_line: bool,
    points: Vec<Point>,
}

pub struct Plot<'p> {
    pub title: String,
    labels: [String; 2],
    logarithmic: [bool; 2],
    x_format: Option<&'p dyn Fn(f64) -> String>,
    /// The names of the rows at y = 0, −1, …, if it has those in place of a scale.
    rows: Vec<String>,
    series: Vec<Series>,
}

/// A long name keeps its end, where an indicator has its level.
fn shortened(name: &str) -> String {
    let mut letters: Vec<char> = crate::console::printable(name).chars().collect();
    if letters.len() > NAME {
        letters.splice(NAME / 2 - 1..letters.len() - NAME / 2, ['…']);
    }
    letters.into_iter().collect()
}

fn tick(value: f64, span: f64) -> String {
    let decimals = |size: f64| (1.5 - size.log10()).floor().clamp(0.0, 12.0) as usize;
    let trim = |text: String| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
    };
    match value.abs() {
        size if size < 1e-9 * span => "0".into(),
        size if (1e-3..1e6).contains(&size) => trim(format!("{value:.*}", decimals(span) + 1)),
        size => format!("{value:.*e}", decimals(span / size)),
    }
}

impl<'p> Plot<'p> {
    pub fn new(title: &str, x: &str, y: &str) -> Self {
        Plot {
            title: title.into(),
            labels: [x.into(), y.into()],
            logarithmic: [false; 2],
            x_format: None,
            rows: Vec::new(),
            series: Vec::new(),
        }
    }

    /// Set this before adding any series.
    pub fn logarithmic(self, x: bool, y: bool) -> Self {
        Plot { logarithmic: [x, y], ..self }
    }

    pub fn x_format(self, format: &'p dyn Fn(f64) -> String) -> Self {
        Plot { x_format: Some(format), ..self }
    }

    pub fn named_rows<'n>(self, names: impl Iterator<Item = &'n str>) -> Self {
        Plot { rows: names.map(shortened).collect(), ..self }
    }

    fn add(
        mut self,
        name: &str,
        colour: RGBColor,
        is_line: bool,
        points: impl IntoIterator<Item = Point>,
    ) -> Self {
        let place = |value: f64, axis: usize| if self.logarithmic[axis] { value.log10() } else { value };
        let points: Vec<Point> = points
            .into_iter()
            .map(|(x, y)| (place(x, 0), place(y, 1)))
            .filter(|(x, y)| x.abs() + y.abs() < 1e300)
            .collect();
        let name = shortened(name);
        self.series.extend((!points.is_empty()).then_some(Series { name, colour, is_line, points }));
        self
    }

    /// The points must be in order of x.
    pub fn line(self, name: &str, colour: RGBColor, points: impl IntoIterator<Item = Point>) -> Self {
        self.add(name, colour, true, points)
    }

    pub fn dots(self, name: &str, colour: RGBColor, points: impl IntoIterator<Item = Point>) -> Self {
        self.add(name, colour, false, points)
    }

    pub fn is_empty(&self) -> bool {
        self.series.is_empty()
    }

    fn range(&self, coordinate: fn(&Point) -> f64, headroom: f64) -> Range<f64> {
        let values = self.series.iter().flat_map(|series| &series.points).map(coordinate);
        let (low, high) = values
            .fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| (low.min(value), high.max(value)));
        let span = if high - low > 1e-9 * high.abs() + 1e-200 { high - low } else { high.abs().max(1.0) };
        low - 0.03 * span..high + headroom * span
    }

    pub fn svg(&self) -> Result<String, Box<dyn std::error::Error>> {
        let named = self.series.iter().filter(|series| !series.name.is_empty()).count();
        let (x, y) = (self.range(|point| point.0, 0.03), self.range(|point| point.1, 0.03));
        let label =
            |axis: usize, value: f64, range: &Range<f64>| match (self.logarithmic[axis], self.x_format) {
                (true, _) if value.abs() <= 3.0 => crate::console::rough(10f64.powf(value)),
                (true, _) if range.end - range.start > 4.0 && value.fract() == 0.0 => format!("1e{value}"),
                (true, _) => format!("{:.1e}", 10f64.powf(value)),
                (_, Some(format)) if axis == 0 => format(value),
                _ => tick(value, range.end - range.start),
            };
        let mut svg = String::new();
        let (height, left) = match self.rows.iter().map(|name| name.width() as u32).max() {
            Some(letters) => (70 + ROW * self.rows.len().max(4) as u32, (14 + 7 * letters).min(SIZE.0 / 2)),
            None => (SIZE.1, 62),
        };
        let root = SVGBackend::with_string(&mut svg, (SIZE.0, height)).into_drawing_area();
        let (legend, area) = root.split_vertically(18 * named.div_ceil(2) as u32);
        let mut chart = ChartBuilder::on(&area)
            .margin(8)
            .margin_right(30)
            .x_label_area_size(40)
            .y_label_area_size(left)
            .build_cartesian_2d(x.clone(), y.clone())?;
        let (x_label, y_label) = (|value: &f64| label(0, *value, &x), |value: &f64| label(1, *value, &y));
        let mut mesh = chart.configure_mesh();
        mesh.x_labels(if self.x_format.is_some() { 4 } else { 5 })
            .y_labels(if self.rows.is_empty() { 6 } else { 0 })
            .max_light_lines(0)
            .bold_line_style(RGBColor(232, 232, 232))
            .axis_style(GREY)
            .label_style(("sans-serif", 15));
        mesh.x_label_formatter(&x_label)
            .y_label_formatter(&y_label)
            .x_desc(&self.labels[0])
            .y_desc(&self.labels[1])
            .draw()?;
        drop(mesh);
        let style = TextStyle::from(("sans-serif", 15)).pos(Pos::new(HPos::Right, VPos::Center));
        for (k, name) in self.rows.iter().enumerate() {
            let (across, down) = chart.backend_coord(&(x.start, -(k as f64)));
            root.draw(&Text::new(name.clone(), (across - 6, down), &style))?;
        }

        let share = |value: f64, range: &Range<f64>, cells: f64| {
            ((value - range.start) / (range.end - range.start) * cells) as i32
        };
        for Series { colour, is_line, points, .. } in &self.series {
            if *is_line {
                let columns = points.chunk_by(|a, b| share(a.0, &x, COLUMNS) == share(b.0, &x, COLUMNS));
                chart.draw_series(LineSeries::new(columns.flat_map(extremes), colour.stroke_width(2)))?;
            } else {
                let mut taken = HashSet::new();
                let few = points.len() <= 1000;
                let shown = points.iter().filter(|point| {
                    few || taken.insert((share(point.0, &x, CELLS.0), share(point.1, &y, CELLS.1)))
                });
                chart.draw_series(shown.map(|&point| Circle::new(point, 3, colour.mix(0.65).filled())))?;
            }
        }
        for (k, series) in (0..).zip(self.series.iter().filter(|series| !series.name.is_empty())) {
            let (left, middle) = (40 + 180 * (k % 2), 10 + 18 * (k / 2));
            legend.draw(&Rectangle::new(
                [(left, middle - 3), (left + 12, middle + 3)],
                series.colour.filled(),
            ))?;
            legend.draw(&Text::new(series.name.clone(), (left + 17, middle - 5), ("sans-serif", 15)))?;
        }
        root.present()?;
        drop(chart);
        drop((legend, area, root));
        Ok(svg)
    }
}

/// The lowest and the highest of some points, in their own order.
fn extremes(points: &[Point]) -> Vec<Point> {
    let by_height = |&i: &usize, &j: &usize| points[i].1.total_cmp(&points[j].1);
    let mut ends: Vec<usize> = [(0..points.len()).min_by(by_height), (0..points.len()).max_by(by_height)]
        .into_iter()
        .flatten()
        .collect();
    ends.sort_unstable();
    ends.dedup();
    ends.into_iter().map(|k| points[k]).collect()
}

/// Values against their index from 1.
pub fn indexed(values: &[f64]) -> impl Iterator<Item = Point> {
    values.iter().enumerate().map(|(j, &value)| (j as f64 + 1.0, value))
}

/// One quantity of a history against the iteration.
pub fn trace(history: &[Iterate], quantity: impl Fn(&Iterate) -> f64) -> Vec<Point> {
    indexed(&history.iter().map(quantity).collect::<Vec<_>>()).collect()
}

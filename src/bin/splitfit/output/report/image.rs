//! The values on a grid as a picture.

use std::io::Result;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use image::ImageFormat;

use super::page::Figure;
use crate::console::rough;
use crate::output::picture::encoded;

/// A longer side is averaged down to at most this many pixels.
const SIDE: usize = 640;

/// The range from black to white, which leaves out the few most extreme values.
pub fn shades(values: &[f64]) -> [f64; 2] {
    let mut values: Vec<f64> = values.iter().copied().filter(|value| value.is_finite()).collect();
    let Some(last) = values.len().checked_sub(1) else { return [0.0, 1.0] };
    let spared = values.len() / 500;
    [spared, last - spared].map(|k| *values.select_nth_unstable_by(k, f64::total_cmp).1)
}

/// It is in colour if the values are three planes. Of a volume, it is the middle slice across its last side.
pub fn figure(title: &str, values: &[f64], sides: &[usize], [black, white]: [f64; 2]) -> Result<Figure> {
    let (height, width, depth) = (sides[0], sides[1], sides.get(2).copied().unwrap_or(1));
    let step = height.max(width).div_ceil(SIDE);
    let plane_len = height * width * depth;
    let mut pixels = Vec::new();
    for plane in values.chunks_exact(plane_len).take(if values.len() >= 3 * plane_len { 3 } else { 1 }) {
        for top in (0..height).step_by(step) {
            for left in (0..width).step_by(step) {
                let rows = top..height.min(top + step);
                let cells = rows.flat_map(|i| (left..width.min(left + step)).map(move |j| i * width + j));
                let mean = cells.clone().map(|cell| plane[cell * depth + depth / 2]).sum::<f64>()
                    / cells.count() as f64;
                pixels.push((mean - black) / (white - black));
            }
        }
    }
    let png = encoded(&pixels, &[height.div_ceil(step), width.div_ceil(step)], 8, ImageFormat::Png)?;
    let slice = if depth > 1 { format!(", slice {} of {depth}", depth / 2 + 1) } else { String::new() };
    Ok(Figure {
        caption: format!("{title}{slice} (black {}, white {})", rough(black), rough(white)),
        html: format!("<img alt=\"{title}\" src=\"data:image/png;base64,{}\">", BASE64_STANDARD.encode(png)),
    })
}

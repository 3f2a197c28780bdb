//! The values on a grid as a grey picture.

use std::io::{Error, Result};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::page::Figure;
use crate::console::rough;

/// A longer side is averaged down to at most this many pixels.
const SIDE: usize = 640;

/// The range from black to white, which leaves out the few most extreme values.
pub fn shades(values: &[f64]) -> [f64; 2] {
    let (mut values, spared) = (values.to_vec(), values.len() / 500);
    [spared, values.len() - 1 - spared].map(|k| *values.select_nth_unstable_by(k, f64::total_cmp).1)
}

/// Of a volume, the middle slice across its last side.
pub fn figure(title: &str, values: &[f64], sides: &[usize], [black, white]: [f64; 2]) -> Result<Figure> {
    let (height, width, depth) = (sides[0], sides[1], sides.get(2).copied().unwrap_or(1));
    let step = height.max(width).div_ceil(SIDE);
    let pixel = |top: usize, left: usize| {
        let cells = (top..height.min(top + step))
            .flat_map(|i| (left..width.min(left + step)).map(move |j| i * width + j));
        let mean =
            cells.clone().map(|cell| values[cell * depth + depth / 2]).sum::<f64>() / cells.count() as f64;
        (255.0 * (mean - black) / (white - black)).round() as u8
    };
    let pixels: Vec<u8> = (0..height)
        .step_by(step)
        .flat_map(|top| (0..width).step_by(step).map(move |left| pixel(top, left)))
        .collect();
    let mut png = Vec::new();
    let encoder = png::Encoder::new(&mut png, width.div_ceil(step) as u32, height.div_ceil(step) as u32);
    encoder.write_header().and_then(|mut writer| writer.write_image_data(&pixels)).map_err(Error::other)?;
    let slice = if depth > 1 { format!(", slice {} of {depth}", depth / 2 + 1) } else { String::new() };
    Ok(Figure {
        caption: format!("{title}{slice} (black {}, white {})", rough(black), rough(white)),
        html: format!("<img alt=\"{title}\" src=\"data:image/png;base64,{}\">", BASE64_STANDARD.encode(png)),
    })
}

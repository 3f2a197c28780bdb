//! An image as a PNG, a TIFF or a .npy file.

use std::io::{self, Cursor, Write};
use std::path::Path;

use image::{ExtendedColorType, ImageFormat};
use npyz::WriterBuilder;

use crate::console::{rough, tell};
use crate::failure::{Result, refuse};
use crate::input::picture::{Picture, regrouped};

/// The values of an array that stay this near 0 to 1 are taken to be in a picture's own units.
const SPILL: f64 = 0.5;
/// Clipping by less than this goes without a note.
const SLIGHT: f64 = 0.01;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Array,
    Picture(ImageFormat),
}

pub fn is_array(path: &Path) -> bool {
    path.extension().is_some_and(|end| end.eq_ignore_ascii_case("npy"))
}

impl Format {
    /// The one that the name asks for, if it can hold an image of so many dimensions.
    pub fn of(path: &Path, dimensions: usize) -> Result<Self> {
        if is_array(path) {
            return Ok(Format::Array);
        }
        let Ok(format @ (ImageFormat::Png | ImageFormat::Tiff)) = ImageFormat::from_path(path) else {
            refuse!("{} must end in .png, .tif, .tiff or .npy", path.display())
        };
        if dimensions != 2 {
            refuse!("the result has {dimensions} dimensions, so it can only be written as .npy");
        }
        Ok(Format::Picture(format))
    }
}

/// Numbers that lie row by row.
pub fn write_array<T: npyz::AutoSerialize>(
    out: &mut dyn Write,
    shape: &[usize],
    values: &[T],
) -> io::Result<()> {
    let shape: Vec<u64> = shape.iter().map(|&len| len as u64).collect();
    let mut writer = npyz::WriteOptions::<T>::new().default_dtype().shape(&shape).writer(out).begin_nd()?;
    values.iter().try_for_each(|value| writer.push(value))?;
    writer.finish()
}

/// The shape of its array, which has any channels last.
pub fn array_shape(picture: &Picture) -> Vec<usize> {
    let mut shape = picture.shape.clone();
    if picture.channels > 1 {
        shape.push(picture.channels);
    }
    shape
}

/// The values that stand for black and for white in a picture.
fn range(picture: &Picture, sizes: &[f64]) -> [f64; 2] {
    let least = sizes.iter().copied().fold(0.0, f64::min);
    let most = sizes.iter().copied().fold(0.0, f64::max);
    if picture.depth.is_some()
        || least == most
        || (least >= -SPILL && (1.0 - SPILL..=1.0 + SPILL).contains(&most))
    {
        if picture.depth.is_none() && (least < -SLIGHT || most > 1.0 + SLIGHT) {
            tell(
                "note",
                format!(
                    "The values run from {} to {}, and the picture clips them to 0 and 1.",
                    rough(least),
                    rough(most)
                ),
            );
        }
        return [0.0, 1.0];
    }
    tell("note", format!("In the picture, black is {} and white is {}.", rough(least), rough(most)));
    [least, most]
}

/// Planes with values from 0 to 1, of a height and a width.
pub fn encoded(planes: &[f64], shape: &[usize], depth: u16, format: ImageFormat) -> io::Result<Vec<u8>> {
    use ExtendedColorType::{L8, L16, La8, La16, Rgb8, Rgb16, Rgba8, Rgba16};
    let pixels = shape[0] * shape[1];
    let colour = [[L8, L16], [La8, La16], [Rgb8, Rgb16], [Rgba8, Rgba16]][planes.len() / pixels - 1]
        [usize::from(depth == 16)];
    let values = regrouped(planes, pixels).into_iter();
    let words: Vec<u16> = values
        .map(|value| (value.clamp(0.0, 1.0) * f64::from(u16::MAX >> (16 - depth))).round() as u16)
        .collect();
    let narrow: Vec<u8> =
        if depth == 8 { words.iter().map(|&word| word as u8).collect() } else { Vec::new() };
    let bytes = if depth == 8 { &narrow } else { bytemuck::cast_slice(&words) };
    let mut file = Cursor::new(Vec::new());
    image::write_buffer_with_format(&mut file, bytes, shape[1] as u32, shape[0] as u32, colour, format)
        .map_err(io::Error::other)?;
    Ok(file.into_inner())
}

/// A picture has the moduli of a complex image.
pub fn write(out: &mut dyn Write, picture: &Picture, format: Format, depth: u16) -> io::Result<()> {
    let Format::Picture(format) = format else {
        let values = regrouped(&picture.values, picture.pixels());
        return match picture.parts {
            1 => write_array(out, &array_shape(picture), &values),
            _ => write_array(
                out,
                &array_shape(picture),
                bytemuck::cast_slice::<f64, num_complex::Complex64>(&values),
            ),
        };
    };
    let mut planes = picture.sizes();
    let [black, white] = range(picture, &planes);
    planes.iter_mut().for_each(|value| *value = (*value - black) / (white - black));
    if let Some(alpha) = &picture.alpha {
        // A TIFF has an opacity only beside colours.
        if format == ImageFormat::Tiff && picture.channels == 1 {
            planes = planes.repeat(3);
        }
        planes.extend(alpha);
    }
    out.write_all(&encoded(&planes, &picture.shape, depth, format)?)
}

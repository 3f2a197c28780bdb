//! An image from a PNG, a TIFF or a .npy file, in the planes that the library takes.

use std::io::BufReader;
use std::path::Path;

use image::{DynamicImage, ImageDecoder, ImageReader, Limits};
use splitfit::imaging::MOST_VALUES;
use tiff::TiffError;
use tiff::decoder::{Decoder, DecodingResult};
use tiff::tags::Tag;

use super::memory::require_memory;
use super::numpy;
use super::source::Source;
use crate::console::tell;
use crate::failure::{Failure, Result, guarded, refuse};

#[derive(Clone)]
pub struct Picture {
    /// Of one channel.
    pub shape: Vec<usize>,
    pub channels: usize,
    /// 2 if it is complex.
    pub parts: usize,
    /// Channel after channel, each with its real part and then any imaginary part.
    pub values: Vec<f64>,
    /// Of a PNG or a TIFF: the bits in a channel, and any opacity, which is left as it is.
    pub depth: Option<u16>,
    pub alpha: Option<Vec<f64>>,
}

/// From the planes of each pixel in turn, to the pixels of each plane; or back, given the number of pixels.
pub fn regrouped(values: &[f64], planes: usize) -> Vec<f64> {
    (0..planes).flat_map(|plane| values[plane..].iter().step_by(planes).copied()).collect()
}

fn require_size(shape: &[usize]) -> Result<()> {
    let values = shape.iter().map(|&len| len as f64).product::<f64>();
    if values == 0.0 || values > MOST_VALUES as f64 {
        refuse!("its shape is {shape:?}, but an image must have from 1 to {MOST_VALUES} values");
    }
    require_memory(values as usize, 2)
}

impl Picture {
    /// With `has_colour`, an array whose last axis has 3 or 4 entries is taken to have its channels there.
    pub fn open(path: &Path, has_colour: bool) -> Result<Self> {
        let read = || {
            let source = Source::open(path)?;
            if source.head(6)? == b"\x93NUMPY" {
                Self::of_array(&source, has_colour)
            } else if let Some(measurements) = Self::of_measurements(&source)? {
                Ok(measurements)
            } else {
                Self::decoded(&source)
            }
        };
        guarded(read).map_err(|failure| failure.about(path))
    }

    fn of_array(source: &Source, has_colour: bool) -> Result<Self> {
        let numpy::Numbers { mut shape, values, is_complex } =
            numpy::numbers(&numpy::map(source)?, require_size)?;
        let mut channels = 1;
        if let [_, _, .., last @ (3 | 4)] = shape[..]
            && has_colour
        {
            tell(
                "note",
                format!(
                    "The last axis is taken for {last} channels. If it is a side of a volume, say --volume."
                ),
            );
            channels = last;
            shape.pop();
        }
        if !(1..=3).contains(&shape.len()) {
            refuse!(
                "the array has {} dimensions, but an image has one to three beside its channels",
                shape.len()
            );
        }
        let parts = if is_complex { 2 } else { 1 };
        Ok(Picture {
            shape,
            channels,
            parts,
            values: regrouped(&values, channels * parts),
            depth: None,
            alpha: None,
        })
    }

    /// A grey TIFF of floats or of signed integers, which has no white. `None` for any other file.
    fn of_measurements(source: &Source) -> Result<Option<Self>> {
        let unreadable = |error: TiffError| Failure::Input(format!("the TIFF cannot be read: {error}"));
        let mut file = source.file()?;
        std::io::Seek::rewind(&mut file)?;
        let Ok(decoder) = Decoder::new(BufReader::new(file)) else { return Ok(None) };
        let mut decoder = decoder.with_limits(tiff::decoder::Limits::unlimited());
        if decoder.more_images() {
            refuse!("the TIFF has several pages. Save one of them, or save all as a volume in a .npy array");
        }
        // The format 1 is that of unsigned integers.
        let format = decoder.find_tag_unsigned::<u16>(Tag::SampleFormat).ok().flatten().unwrap_or(1);
        if format == 1 || !matches!(decoder.colortype(), Ok(tiff::ColorType::Gray(_))) {
            return Ok(None);
        }
        let (width, height) = decoder.dimensions().map_err(unreadable)?;
        let shape = vec![height as usize, width as usize];
        require_size(&shape)?;
        let values = match decoder.read_image().map_err(unreadable)? {
            DecodingResult::F32(values) => values.into_iter().map(f64::from).collect(),
            DecodingResult::F64(values) => values,
            DecodingResult::I16(values) => values.into_iter().map(f64::from).collect(),
            DecodingResult::I32(values) => values.into_iter().map(f64::from).collect(),
            _ => return Ok(None),
        };
        Ok(Some(Picture { shape, channels: 1, parts: 1, values, depth: None, alpha: None }))
    }

    fn decoded(source: &Source) -> Result<Self> {
        let unreadable = |error: image::ImageError| {
            Failure::Input(format!("it is not a PNG, a TIFF or a .npy array that can be read: {error}"))
        };
        let mut file = source.file()?;
        std::io::Seek::rewind(&mut file)?;
        let mut reader = ImageReader::new(BufReader::new(file)).with_guessed_format()?;
        let mut limits = Limits::no_limits();
        limits.max_alloc = Some(8 * MOST_VALUES as u64);
        reader.limits(limits);
        let decoder = reader.into_decoder().map_err(unreadable)?;
        let (width, height) = decoder.dimensions();
        let colour = decoder.color_type();
        let planes = usize::from(colour.channel_count());
        let channels = planes - usize::from(colour.has_alpha());
        let shape = vec![height as usize, width as usize];
        require_size(&[shape[0], shape[1], channels])?;

        let image = DynamicImage::from_decoder(decoder).map_err(unreadable)?;
        let bytes = image.as_bytes();
        let depth = colour.bits_per_pixel() / planes as u16;
        let values: Vec<f64> = match depth {
            8 => bytes.iter().map(|&value| f64::from(value) / 255.0).collect(),
            16 => bytemuck::cast_slice::<u8, u16>(bytes)
                .iter()
                .map(|&value| f64::from(value) / 65535.0)
                .collect(),
            _ => bytemuck::cast_slice::<u8, f32>(bytes).iter().map(|&value| value.into()).collect(),
        };
        let mut values = regrouped(&values, planes);
        let alpha = values.split_off(channels * shape[0] * shape[1]);
        let alpha = if colour.has_alpha() { Some(alpha) } else { None };
        Ok(Picture {
            shape,
            channels,
            parts: 1,
            values,
            depth: Some(depth).filter(|&depth| depth <= 16),
            alpha,
        })
    }

    pub fn pixels(&self) -> usize {
        self.shape.iter().product()
    }

    /// Channel after channel: the values, or their moduli if they are complex.
    pub fn sizes(&self) -> Vec<f64> {
        if self.parts == 1 {
            return self.values.clone();
        }
        let pixels = self.pixels();
        let channels = self.values.chunks_exact(2 * pixels);
        channels.flat_map(|own| (0..pixels).map(move |pixel| own[pixel].hypot(own[pixels + pixel]))).collect()
    }

    /// Its one real plane, or the mean of its channels.
    pub fn grey(&self) -> Result<Vec<f64>> {
        if self.parts == 2 {
            refuse!("it must be real");
        }
        let mean = |pixel: usize| {
            self.values[pixel..].iter().step_by(self.pixels()).sum::<f64>() / self.channels as f64
        };
        Ok((0..self.pixels()).map(mean).collect())
    }
}

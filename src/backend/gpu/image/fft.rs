//! The launcher of shaders/image_fft.wgsl, for any size. A length with a large prime factor takes Bluestein's convolution.

use std::f64::consts::PI;

use num_complex::Complex;
use rustfft::FftPlanner;

use super::program::{Program, Vector};
use crate::backend::gpu::partition::GROUP;
use crate::error::Result;
use crate::operator::Direction;

/// The points that a workgroup holds.
const POINTS: usize = 1024;
/// A pass along any axis but the last leaves room for so many neighbouring lines, so that its reads are not wasted.
const NEIGHBOURS: usize = 4;
/// The largest radix of a stage, which has five bits. Each point of it costs as many products.
const LARGEST_PRIME: usize = 31;

/// Some images, each of so many parts, in a vector.
#[derive(Clone, Copy)]
pub(super) struct Images<'v> {
    pub vector: &'v Vector,
    pub parts: usize,
}

/// The radices of the stages, largest first. `None` if one would be too large.
fn stage_radices(mut len: usize) -> Option<Vec<usize>> {
    let mut radices = Vec::new();
    for radix in [4].into_iter().chain(2..=LARGEST_PRIME) {
        while len.is_multiple_of(radix) {
            radices.push(radix);
            len /= radix;
        }
    }
    radices.sort_unstable_by(|a, b| b.cmp(a));
    if len == 1 { Some(radices) } else { None }
}

/// Deals stages out among the fewest passes of at most so many points.
fn passes(radices: &[usize], most: usize) -> Vec<Vec<usize>> {
    let points = |pass: &Vec<usize>| pass.iter().product::<usize>();
    let mut passes: Vec<Vec<usize>> = vec![Vec::new()];
    loop {
        for &radix in radices {
            passes.iter_mut().min_by_key(|pass| points(pass)).expect("there is a pass").push(radix);
        }
        if passes.iter().all(|pass| points(pass) <= most) {
            return passes;
        }
        passes = vec![Vec::new(); passes.len() + 1];
    }
}

/// One transform along an axis, with what happens before and after it.
struct LineTransform {
    len: usize,
    /// Of the exponent.
    sign: f64,
    /// A factor for each input and for each output, unless they are empty.
    before: Vec<Complex<f64>>,
    after: Vec<Complex<f64>>,
    /// Of the lines as they are stored.
    input_len: usize,
    output_len: usize,
}

/// The transforms that make up one of this length.
fn line_transforms(len: usize, sign: f64) -> Vec<LineTransform> {
    let plain = |len| LineTransform {
        len,
        sign,
        before: Vec::new(),
        after: Vec::new(),
        input_len: len,
        output_len: len,
    };
    if stage_radices(len).is_some() {
        return vec![plain(len)];
    }
    // jk = (j² + k² − (k − j)²)/2, so the transform is a convolution with a chirp.
    let chirp: Vec<Complex<f64>> =
        (0..len).map(|k| Complex::cis(sign * PI * (k * k % (2 * len)) as f64 / len as f64)).collect();
    let is_smooth = |padded: &usize| stage_radices(*padded).is_some_and(|radices| radices[0] <= 5);
    let padded = (2 * len - 1..).find(is_smooth).expect("a power of 2 is");
    let mut spectrum = vec![Complex::default(); padded];
    for (k, value) in chirp.iter().enumerate() {
        spectrum[k] = value.conj() / padded as f64;
        spectrum[(padded - k) % padded] = spectrum[k];
    }
    FftPlanner::new().plan_fft_forward(padded).process(&mut spectrum);
    vec![
        LineTransform { sign: -1.0, before: chirp.clone(), after: spectrum, input_len: len, ..plain(padded) },
        LineTransform { sign: 1.0, after: chirp, output_len: len, ..plain(padded) },
    ]
}

impl Program<'_> {
    /// The transform of images of this shape, times a `scale`. The adjoint is the inverse, but for its normalisation.
    pub fn fft(
        &mut self,
        shape: &[usize],
        direction: Direction,
        scale: f64,
        input: Images,
        output: Images,
    ) -> Result<()> {
        let pixels: usize = shape.iter().product();
        let images = input.vector.len / (input.parts * pixels);
        let sign = if direction == Direction::Forward { -1.0 } else { 1.0 };
        // The last pass's output, which is a temporary.
        let mut current: Option<Vector> = None;
        for (axis, &len) in shape.iter().enumerate() {
            let inner: usize = shape[axis + 1..].iter().product();
            let lines = images * pixels / len;
            let transforms = line_transforms(len, sign);
            for (number, transform) in transforms.iter().enumerate() {
                let roots = (0..transform.len)
                    .map(|k| Complex::cis(transform.sign * 2.0 * PI * k as f64 / transform.len as f64));
                let entries = roots.chain(transform.before.iter().chain(&transform.after).copied());
                let tables =
                    self.table(&Vec::from_iter(entries.map(|value| [value.re as f32, value.im as f32])))?;
                let radices = stage_radices(transform.len).expect("its length is smooth");
                let passes = passes(&radices, if inner == 1 { POINTS } else { POINTS / NEIGHBOURS });
                let mut done = 1;
                for stages in &passes {
                    let radix: usize = stages.iter().product();
                    let is_first = done == 1;
                    let is_last = done * radix == transform.len;
                    let is_final = is_last && number + 1 == transforms.len() && axis + 1 == shape.len();
                    let output_len = if is_last { transform.output_len } else { transform.len };
                    let target = if is_final {
                        output.vector.clone()
                    } else {
                        self.temporary(2 * lines * output_len)?
                    };
                    let has_before = is_first && !transform.before.is_empty();
                    let has_after = is_last && !transform.after.is_empty();
                    let fields = [
                        ("outer", pixels / (len * inner)),
                        ("inner", inner),
                        ("images", images),
                        ("length", transform.len),
                        ("radix", radix),
                        ("done", done),
                        ("stages", stages.iter().fold(0, |word, radix| word << 5 | radix)),
                        ("input_length", if is_first { transform.input_len } else { transform.len }),
                        ("output_length", output_len),
                        ("input_parts", if current.is_some() { 2 } else { input.parts }),
                        ("output_parts", if is_final { output.parts } else { 2 }),
                        ("before_at", if has_before { transform.len } else { 0 }),
                        ("after_at", if has_after { transform.len + transform.before.len() } else { 0 }),
                        ("scale", (if is_final { scale as f32 } else { 1.0 }).to_bits() as usize),
                    ];
                    let workgroups = (lines * transform.len / radix).div_ceil(POINTS / radix);
                    let source = current.as_ref().unwrap_or(input.vector);
                    self.map("image_fft", [source, &target], &fields, &[&tables], GROUP * workgroups)?;
                    if let Some(used) = current.replace(target) {
                        self.release(used);
                    }
                    done *= radix;
                }
            }
        }
        Ok(())
    }
}

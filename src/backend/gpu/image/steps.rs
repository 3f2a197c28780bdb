//! The dispatches for an operator's products.

use std::sync::Arc;

use super::fft::Images;
use super::program::{Addition, Op, Program, Vector};
use crate::backend::gpu::partition::GROUP;
use crate::error::Result;
use crate::matrix::{self, Compressed};
use crate::operator::{Beam, Differences, Direction, FRACTION_BITS, Filter, Operator, Selection, Step};

/// Entries of a matrix's row that a thread multiplies, about.
const THREAD_ENTRIES: usize = 32;

/// The arrays along one of whose axes a matrix acts.
struct Array {
    /// Of the output.
    shape: [usize; 3],
    extent: [usize; 3],
    axis: usize,
}

impl Program<'_> {
    /// The product of each image in the input.
    pub fn apply(
        &mut self,
        operator: &Operator,
        direction: Direction,
        input: &Vector,
        output: &Vector,
    ) -> Result<()> {
        let steps = operator.steps_for(direction);
        if steps.is_empty() {
            return self.add(Addition::Copy, input, output);
        }
        let mut current: Option<Vector> = None;
        for (number, (step, direction)) in steps.iter().enumerate() {
            let source = current.as_ref().unwrap_or(input);
            let [input_len, output_len] = step.lengths(*direction);
            let is_last = number + 1 == steps.len();
            let target =
                if is_last { output.clone() } else { self.temporary(source.len / input_len * output_len)? };
            self.step(step, *direction, source, &target)?;
            if let Some(used) = current.replace(target) {
                self.release(used);
            }
        }
        Ok(())
    }

    fn step(
        &mut self,
        step: &Arc<Step>,
        direction: Direction,
        input: &Vector,
        output: &Vector,
    ) -> Result<()> {
        let [input_len, output_len] = step.lengths(direction);
        match &**step {
            Step::Filter(filter) => self.filter(filter, direction, input, output),
            Step::Fourier(fourier) => {
                let scale = (2.0 / input_len as f64).sqrt();
                let [input, output] = [input, output].map(|vector| Images { vector, parts: 2 });
                self.fft(&fourier.shape, direction, scale, input, output)
            }
            Step::Selection(selection) => {
                let sources = self.table(&sources(selection, direction))?;
                let shape =
                    [("input_len", input_len), ("output_len", output_len), ("planes", input.len / input_len)];
                self.map("image_select", [input, output], &shape, &[&sources], output.len)
            }
            Step::AlongAxis(along) => {
                let array = Array { shape: along.shape, extent: along.extent, axis: along.axis };
                self.along(along.matrix(direction), array, input, output)
            }
            Step::Matrix(own) => {
                let own =
                    if direction == Direction::Forward { own.clone() } else { own.clone().transposed() };
                let array = Array { shape: [1, 1, output_len], extent: [1, 1, output_len], axis: 2 };
                self.along(&matrix::Operator::from(own).to_rows(), array, input, output)
            }
            Step::Beam(beam) => self.beam(beam, direction, input, output),
            Step::Custom(_) => {
                let own_input = self.vector(input_len)?;
                let own_output = self.vector(output_len)?;
                for image in 0..input.len / input_len {
                    self.add(Addition::Copy, &input.part(image * input_len, input_len), &own_input)?;
                    let step = step.clone();
                    self.ops.push(Op::Custom {
                        step,
                        direction,
                        input: own_input.clone(),
                        output: own_output.clone(),
                    });
                    self.add(Addition::Copy, &own_output, &output.part(image * output_len, output_len))?;
                }
                Ok(())
            }
        }
    }

    /// The spectrum of a filter's kernel, which is dispatched at once.
    pub fn response(&mut self, filter: &Filter) -> Result<Vector> {
        let pixels = filter.pixels();
        let kernel = Vector { buffer: self.table(&filter.kernel_image::<f32>(1))?, at: 0, len: pixels };
        let response = self.vector(2 * pixels)?;
        let earlier = self.ops.len();
        let input = Images { vector: &kernel, parts: 1 };
        self.fft(&filter.shape, Direction::Forward, 1.0, input, Images { vector: &response, parts: 2 })?;
        for op in self.ops.split_off(earlier) {
            if let Op::Dispatch(dispatch) = op {
                self.link.dispatch(&dispatch)?;
            }
        }
        self.release(kernel);
        Ok(response)
    }

    fn filter(
        &mut self,
        filter: &Filter,
        direction: Direction,
        input: &Vector,
        output: &Vector,
    ) -> Result<()> {
        let pixels = filter.pixels();
        let response = self.response(filter)?;
        let spectra = self.temporary(2 * input.len)?;
        let transformed = Images { vector: &spectra, parts: 2 };
        self.fft(&filter.shape, Direction::Forward, 1.0, Images { vector: input, parts: 1 }, transformed)?;
        let is_adjoint = usize::from(direction == Direction::Adjoint);
        let shape = [("pixels", pixels), ("images", input.len / pixels), ("is_adjoint", is_adjoint)];
        self.launch("image_filter", &shape, &[&response.buffer, &spectra.buffer], input.len)?;
        self.fft(
            &filter.shape,
            Direction::Adjoint,
            1.0 / pixels as f64,
            transformed,
            Images { vector: output, parts: 1 },
        )?;
        self.release(spectra);
        Ok(())
    }

    fn along(
        &mut self,
        matrix: &Compressed<f64>,
        array: Array,
        input: &Vector,
        output: &Vector,
    ) -> Result<()> {
        let starts = self.table(&Vec::from_iter(matrix.offsets.iter().map(|&start| start as u32)))?;
        let entries = matrix
            .indices
            .iter()
            .zip(&matrix.values)
            .map(|(&column, &value)| [column, (value as f32).to_bits()]);
        let entries = self.table(&Vec::from_iter(entries))?;
        let longest = matrix.offsets.windows(2).map(|ends| ends[1] - ends[0]).max().unwrap_or(0);
        let usual = matrix.values.len() / matrix.rows();
        let team = (usual.max(longest / GROUP) / THREAD_ENTRIES).next_power_of_two().min(GROUP);
        let output_len: usize = array.shape.iter().product();
        let planes = output.len / output_len;
        let shape = [
            ("input_len", input.len / planes),
            ("output_len", output_len),
            ("planes", planes),
            ("height", array.shape[1]),
            ("width", array.shape[2]),
            ("box_depth", array.extent[0]),
            ("box_height", array.extent[1]),
            ("box_width", array.extent[2]),
            ("axis", array.axis),
            ("team", team),
        ];
        self.map("image_along", [input, output], &shape, &[&starts, &entries], team * output.len)
    }

    fn beam(&mut self, beam: &Beam, direction: Direction, input: &Vector, output: &Vector) -> Result<()> {
        let mut words = Vec::with_capacity(beam.rays.len());
        for ray in &beam.rays {
            let [start, slope] = [ray.start, ray.slope].map(|place| place >> (FRACTION_BITS - 32));
            let places = [start >> 32, start, slope >> 32, slope].map(|word| word as u32);
            words.push([places, [ray.first, ray.count, ray.by_rows.into(), (ray.length as f32).to_bits()]]);
        }
        let rays = self.table(&words)?;
        let sinogram = if direction == Direction::Forward { output } else { input };
        let shape = [
            ("height", beam.height),
            ("width", beam.width),
            ("views", beam.angles.len()),
            ("detectors", beam.detectors),
            ("planes", sinogram.len / beam.rays.len()),
        ];
        if direction == Direction::Forward {
            self.map("image_project", [input, output], &shape, &[&rays], output.len)?;
        } else {
            let projections = beam.projections().into_iter().map(|own| own.map(|value| value as f32));
            let projections = self.table(&Vec::from_iter(projections))?;
            self.map("image_back_project", [input, output], &shape, &[&rays, &projections], output.len)?;
        }
        if let Some(Op::Dispatch(dispatch)) = self.ops.last_mut() {
            dispatch.traffic = 8 * sinogram.len * beam.height.max(beam.width);
        }
        Ok(())
    }

    pub fn differences(
        &mut self,
        own: &Differences,
        direction: Direction,
        input: &Vector,
        output: &Vector,
    ) -> Result<()> {
        let kernel = if direction == Direction::Forward { "image_differences" } else { "image_divergence" };
        let [depth, height, width] = own.shape;
        let shape = [
            ("depth", depth),
            ("height", height),
            ("width", width),
            ("axes", own.axes),
            ("channels", own.channels),
            ("parts", own.parts),
        ];
        self.map(kernel, [input, output], &shape, &[], own.output_len() / own.axes)
    }
}

/// For each entry of a product, that of the input which it is; or all ones for 0.
fn sources(selection: &Selection, direction: Direction) -> Vec<u32> {
    if direction == Direction::Forward {
        return selection.places.clone();
    }
    let mut sources = vec![u32::MAX; selection.plane_len];
    for (source, &place) in (0..).zip(&selection.places) {
        sources[place as usize] = source;
    }
    sources
}

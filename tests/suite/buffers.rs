//! The caller's own buffers.

use splitfit::wgpu::util::{BufferInitDescriptor, DeviceExt};
use splitfit::wgpu::{self, BufferUsages as Usage};
use splitfit::{Adapter, Loss, Problem, Settings, Solver, Status};

use crate::support::{Case, assert_close, gpu, optimal};

const ROWS: usize = 1500;
const COLUMNS: usize = 3;

struct Caller {
    device: wgpu::Device,
    queue: wgpu::Queue,
}

impl Caller {
    /// Two devices of one adapter.
    fn pair() -> Option<[Caller; 2]> {
        gpu()?;
        let adapter = Adapter::find(std::env::var("SPLITFIT_TEST_DEVICE").ok().as_deref()).unwrap();
        Some([(); 2].map(|()| adapter.open().map(|(device, queue)| Caller { device, queue }).unwrap()))
    }

    fn buffer(&self, values: &[f64], usage: Usage) -> wgpu::Buffer {
        let single: Vec<f32> = values.iter().map(|&value| value as f32).collect();
        self.device.create_buffer_init(&BufferInitDescriptor {
            label: None,
            contents: bytemuck::cast_slice(&single),
            usage,
        })
    }

    fn read(&self, buffer: &wgpu::Buffer, len: usize) -> Vec<f64> {
        let staging = self.buffer(&vec![0.0; len], Usage::MAP_READ | Usage::COPY_DST);
        let mut encoder = self.device.create_command_encoder(&Default::default());
        encoder.copy_buffer_to_buffer(buffer, 0, &staging, 0, staging.size());
        self.queue.submit([encoder.finish()]);
        staging.map_async(wgpu::MapMode::Read, .., |_| ());
        self.device.poll(wgpu::PollType::wait_indefinitely()).unwrap();
        let view = staging.get_mapped_range(..).unwrap();
        bytemuck::pod_collect_to_vec::<u8, f32>(&view).into_iter().map(f64::from).collect()
    }
}

/// Its numbers are those of f32.
fn case() -> Case {
    let case = Case::gaussian(ROWS, COLUMNS, 1);
    let single = |value: f64| f64::from(value as f32);
    Case {
        a: case.a.map(|entry| single(entry + 3.0)),
        b: case.b.iter().copied().map(single).collect(),
        weights: Some((0..ROWS).map(|i| (1 + i % 3) as f64).collect()),
        loss: Loss::Huber { delta: 0.5 },
        ridge: 20.0,
        ..case
    }
}

#[test]
fn frames_follow_the_response_in_the_callers_buffer() {
    let Some([caller, _]) = Caller::pair() else { return };
    let solver = Solver::gpu(&caller.device).unwrap();
    let mut case = case();
    let entries = caller.buffer(case.a.transpose().as_slice(), Usage::COPY_SRC);
    let data = solver.adopt(&entries, ROWS, COLUMNS).unwrap();
    entries.destroy();
    let response = caller.buffer(&case.b, Usage::STORAGE | Usage::COPY_DST);
    let blank = Case { b: vec![0.0; ROWS], ..case.clone() };
    let mut prepared = solver.prepare(&blank.problem_of(&data), &Settings::default()).unwrap();
    prepared.set_response_buffer(&response).unwrap();

    let fit = prepared.solve().unwrap();
    assert_eq!((fit.status, fit.work.host_passes), (Status::Optimal, 0));
    assert_close(&[fit.objective], &[optimal(&Solver::cpu(), &case.problem()).objective], 1e-8);
    let coefficients = prepared.coefficients_buffer().unwrap().clone();
    assert_close(
        &caller.read(&coefficients, COLUMNS + 1),
        &[&fit.coefficients[..], &[fit.intercept]].concat(),
        1e-6,
    );

    // The next frame has moved, and lacks one row.
    for i in 0..ROWS {
        case.b[i] += 0.2 * case.a[(i, 1)] - 0.4;
    }
    let mut next: Vec<f32> = case.b.iter().map(|&b| b as f32).collect();
    next[7] = f32::NAN;
    case.weights.as_mut().unwrap()[7] = 0.0;
    caller.queue.write_buffer(&response, 0, bytemuck::cast_slice(&next));
    let mut encoder = caller.device.create_command_encoder(&Default::default());
    prepared.encode(&mut encoder, 12).unwrap();
    caller.queue.submit([encoder.finish()]);
    let own = optimal(&Solver::cpu(), &case.problem());
    assert_close(
        &caller.read(&coefficients, COLUMNS + 1),
        &[&own.coefficients[..], &[own.intercept]].concat(),
        1e-4,
    );
    let residuals = caller.read(prepared.residuals_buffer().unwrap(), ROWS);
    assert!(residuals[7].is_nan());
    assert_close(&residuals[8..], &case.residual(&own.coefficients, own.intercept).as_slice()[8..], 1e-4);
    assert!(prepared.solve().unwrap_err().to_string().contains("NaN at row 7"));
}

#[test]
fn a_wrong_buffer_is_named() {
    let Some([caller, other]) = Caller::pair() else { return };
    let solver = Solver::gpu(&caller.device).unwrap();
    let case = case();
    let mut entries = case.a.transpose().as_slice().to_vec();
    let both = Usage::COPY_SRC | Usage::STORAGE;
    let destroyed = caller.buffer(&entries, both);
    destroyed.destroy();
    let wrong = [
        (caller.buffer(&entries[..ROWS - 1], both), "the buffer's size is"),
        (caller.buffer(&entries, Usage::VERTEX), "the buffer's usage is"),
        (other.buffer(&entries, both), "must belong to the solver's device"),
        (destroyed, "has been destroyed"),
    ];
    let data = solver.adopt(&caller.buffer(&entries, both), ROWS, COLUMNS).unwrap();
    let mut prepared = solver.prepare(&case.problem_of(&data), &Settings::default()).unwrap();
    for (buffer, words) in &wrong {
        for error in [
            solver.adopt(buffer, ROWS, COLUMNS).unwrap_err(),
            prepared.set_response_buffer(buffer).unwrap_err(),
        ] {
            assert!(error.to_string().contains(words), "{error}");
        }
    }
    entries[4] = f64::NAN;
    let error = solver.adopt(&caller.buffer(&entries, both), ROWS, COLUMNS).unwrap_err();
    assert!(error.to_string().contains("NaN at row 1, column 1"), "{error}");
    assert!(Solver::cpu().adopt(&wrong[0].0, 1, 1).unwrap_err().to_string().contains("own device"));

    // The caller's encoder is left as it was.
    let mut encoder = caller.device.create_command_encoder(&Default::default());
    let response = caller.buffer(&case.b, both);
    prepared.set_response_buffer(&response).unwrap();
    response.destroy();
    assert!(prepared.encode(&mut encoder, 1).unwrap_err().to_string().contains("destroyed"));
    assert!(prepared.solve().unwrap_err().to_string().contains("destroyed"));
    prepared.set_response(&case.b).unwrap();
    prepared.set_loss(Loss::Absolute).unwrap();
    assert!(prepared.encode(&mut encoder, 1).unwrap_err().to_string().contains("squared loss or Huber's"));
    caller.queue.submit([encoder.finish()]);
    assert_eq!(prepared.solve().unwrap().status, Status::Optimal);

    let at_hand = Problem::least_squares(&case.a, &case.b).unwrap();
    let error = solver.prepare(&at_hand, &Settings::default()).unwrap().coefficients_buffer().unwrap_err();
    assert!(error.to_string().contains("dataset"), "{error}");
}

//! What only the GPU backend has: counts, device faults, and shaders that must translate for every API.

mod adapters;
mod teams;
mod uploads;
mod waits;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use naga::valid::{Capabilities, ValidationFlags, Validator};
use wgpu::DeviceType;

use super::engine::StatusBlock;
use super::grain::Grain;
use super::memory::Memory;
use super::program::{Op, Program, SweepTeam, sweep_team};
use super::rows::MemberQuad;
use super::shader::Shader;
use super::tiles::Held;
use super::{Adapter, Gpu, Team};
use crate::backend::tests::Trial;
use crate::backend::{Backend, Centre, Engine, Layout, Limits, Metric, Norm, PackedCopy, Rule, probe};
use crate::matrix::{Operator, Scaled};
use crate::{Error, Matrix, Problem, Settings, Solver};

/// The best, or the one that SPLITFIT_TEST_DEVICE names. A missing one fails the test, unless SPLITFIT_SKIP_GPU is set.
fn adapter() -> Option<&'static Adapter> {
    static ADAPTER: OnceLock<Adapter> = OnceLock::new();
    env_logger::try_init().ok();
    let name = std::env::var("SPLITFIT_TEST_DEVICE").ok();
    let find = || Adapter::find(name.as_deref()).expect("run scripts/test, or set SPLITFIT_SKIP_GPU=1");
    std::env::var_os("SPLITFIT_SKIP_GPU").is_none().then(|| ADAPTER.get_or_init(find))
}

/// A device of the test's own.
fn open() -> Option<(wgpu::Device, wgpu::Queue)> {
    adapter().map(|adapter| adapter.open().unwrap())
}

pub(crate) fn own() -> Option<Gpu> {
    open().map(|(device, _queue)| Gpu::new(&device).unwrap())
}

pub(crate) fn shared() -> Option<Arc<Gpu>> {
    static GPU: OnceLock<Option<Arc<Gpu>>> = OnceLock::new();
    GPU.get_or_init(|| own().map(Arc::new)).clone()
}

fn small_problem() -> Problem<'static> {
    let a = Matrix::row_major(4, 2, &[1.0, 0.0, 0.0, 1.0, 1.0, 1.0, 1.0, -1.0]).unwrap();
    Problem::huber(a, &[1.0, 2.0, 30.0, -1.0], 1.0).unwrap()
}

fn dispatches(program: &Program) -> Vec<&super::dispatch::Dispatch> {
    program.iteration(0).filter_map(Op::dispatch).collect()
}

#[test]
fn an_iteration_is_four_dispatches_and_a_batch_one_small_readback() {
    let Some(gpu) = shared() else { return };
    for n in [5, 200, 2049] {
        let trial = Trial::new(n, 1).dense(64, Rule::Clamp).inverse();
        let mut engine = gpu.build(trial.layout()).unwrap();
        // Only the sweep is bound to the matrix.
        assert_eq!(
            dispatches(&engine.program).iter().map(|dispatch| dispatch.shader.name).collect::<Vec<_>>(),
            ["sweep", "gather", "product", "tally"]
        );
        trial.start(&mut engine).unwrap();
        engine.take_work();
        Trial::iterate(&mut engine, 6).unwrap();
        let work = engine.take_work();
        assert_eq!((work.device_iterations, work.dispatches, work.readbacks), (6, 24, 1));
        assert_eq!((work.bytes_read_back, work.bytes_uploaded), (80, 32));
    }
}

#[test]
fn nothing_of_a_family_crosses_for_each_row_and_lane() {
    let Some(gpu) = shared() else { return };
    let (m, n, lanes) = (2003, 8, 32);
    let trial = Trial::new(n, lanes).dense(m, Rule::Clamp).inverse().family();
    let mut engine = gpu.build(trial.layout()).unwrap();
    assert_eq!(
        dispatches(&engine.program).iter().map(|dispatch| dispatch.shader.name).collect::<Vec<_>>(),
        ["lanes_answer", "lanes_transposed", "gather", "lanes_short", "tally"]
    );
    engine.take_work();
    // The linear term, the diagonal, the members and the controls; and the rows only once.
    let always = 2 * 4 * n * lanes + 20 * lanes + 32;
    for uploaded in [always + 16 * m, always] {
        pollster::block_on(engine.centre(trial.centre())).unwrap();
        Trial::iterate(&mut engine, 2).unwrap();
        pollster::block_on(engine.step(1)).unwrap();
        let work = engine.take_work();
        assert_eq!(
            [work.bytes_uploaded, work.bytes_read_back],
            [uploaded, 80 + 4 * n * lanes].map(|bytes| bytes as u64)
        );
    }
}

#[test]
fn the_device_is_filled_at_any_shape() {
    for width in 1..=768 {
        let SweepTeam { vecs, threads } = sweep_team(width, 1).unwrap();
        assert!(
            3 * (256 / threads) * width >= 2 * 256 * vecs,
            "a third of the threads idle at a width of {width}"
        );
    }
    let Some(gpu) = shared() else { return };
    for (m, n) in [(500_000, 5), (12_500, 500), (300, 12_500)] {
        let engine = gpu.build(Trial::new(n, 1).dense(m, Rule::Clamp).layout()).unwrap();
        for dispatch in dispatches(&engine.program)
            .iter()
            .filter(|dispatch| ["sweep", "product", "transposed"].contains(&dispatch.shader.name))
        {
            assert!(
                dispatch.grid[0] * dispatch.grid[1] >= 256,
                "{} has {:?} workgroups for {m} x {n}",
                dispatch.shader.name,
                dispatch.grid
            );
        }
    }
}

#[test]
fn a_long_norm_and_the_x_update_of_many_lanes_have_many_workgroups() {
    let Some(gpu) = shared() else { return };
    let workgroups = |trial: Trial, kernel: &str| {
        let engine = gpu.build(trial.layout()).unwrap();
        let own = dispatches(&engine.program).into_iter().filter(|dispatch| dispatch.shader.name == kernel);
        Vec::from_iter(own.map(|dispatch| dispatch.grid[0] * dispatch.grid[1]))
    };
    let ball = Rule::Norm { offsets: Arc::new(vec![0, 51_200]), kind: Norm::Shorten };
    assert_eq!(workgroups(Trial::new(3, 1).sparse(51_200, false, ball), "norm_rows"), [200, 200]);
    assert_eq!(workgroups(Trial::new(100, 128).dense(9, Rule::Clamp).inverse(), "lanes_short"), [100]);
    assert_eq!(workgroups(Trial::new(256, 32).dense(9, Rule::Clamp).inverse(), "lanes_short"), [64]);
}

#[test]
fn the_grain_follows_a_cards_memory() {
    use DeviceType::{DiscreteGpu, IntegratedGpu};
    // What the driver reports in GiB, and the largest buffer in MiB.
    for (kind, reported, buffer) in [
        (DiscreteGpu, None, 128),
        (DiscreteGpu, Some(4), 128),
        (DiscreteGpu, Some(24), 256),
        (DiscreteGpu, Some(140), 1024),
        (IntegratedGpu, Some(140), 128),
    ] {
        let memory = Memory { kind, reported: reported.map(|size: u64| size << 30) };
        assert_eq!(Grain::of(memory).buffer, buffer << 20, "{memory:?}");
    }
}

#[test]
fn every_kernel_is_measured_on_a_device_without_timestamps() {
    let Some(adapter) = adapter() else { return };
    let required_limits = wgpu::Limits::default().or_worse_values_from(&adapter.wgpu().limits());
    let plain = wgpu::DeviceDescriptor { required_limits, ..Default::default() };
    let (device, _queue) = pollster::block_on(adapter.wgpu().request_device(&plain)).unwrap();
    let measurements = Solver::gpu(&device).unwrap().measure(0).unwrap();
    assert_eq!(measurements[0].name, "stream");
    assert!(
        measurements.iter().all(|each| each.seconds > 0.0 && each.seconds.is_finite() && !each.by_timestamps)
    );
    // These two need more rows than the smallest matrix has. The caller's encoder runs the kernels for frames, and those for images are timed in whole solves.
    for shader in Shader::all().iter().filter(|shader| {
        !["gram_fold", "lanes_product"].contains(&shader.name)
            && !shader.name.starts_with("frame_")
            && !shader.name.starts_with("image_")
            && !shader.name.starts_with("targets_")
    }) {
        let is_its_own = |name: &str| name.split(' ').next() == Some(shader.name);
        assert!(measurements.iter().any(|each| is_its_own(each.name)), "{} is not measured", shader.name);
    }
}

#[test]
fn grids_are_folded_at_the_devices_limit() {
    let Some(adapter) = adapter() else { return };
    let required_limits = wgpu::Limits {
        max_compute_workgroups_per_dimension: 9,
        max_storage_buffer_binding_size: 1 << 16,
        ..wgpu::Limits::downlevel_defaults()
    };
    let required_limits = wgpu::Limits { max_storage_buffers_per_shader_stage: 6, ..required_limits };
    let (device, _queue) = pollster::block_on(
        adapter.wgpu().request_device(&wgpu::DeviceDescriptor { required_limits, ..Default::default() }),
    )
    .unwrap();
    let gpu = Gpu::new(&device).unwrap();
    for trial in [
        Trial::new(1031, 1).dense(67, Rule::Clamp).inverse(),
        Trial::new(3, 8).dense(1531, Rule::Clamp).sparse(1531, true, Rule::Shrink).inverse().family(),
    ] {
        trial.check_engine(&mut gpu.build(trial.layout()).unwrap(), "a small device");
    }
}

#[test]
fn memory_stays_within_the_callers_limit() {
    let Some(gpu) = shared() else { return };
    let mut trial = Trial::new(37, 1).dense(20_011, Rule::Clamp).inverse();
    for memory in [40_000, 300_000, 2_000_000] {
        trial.limits.memory = Some(memory);
        let mut engine = gpu.build(trial.layout()).unwrap();
        pollster::block_on(engine.gram(0)).unwrap();
        assert!(engine.link.allocated as u64 <= memory, "{} of {memory}", engine.link.allocated);
    }
    let mut many = Trial::new(37, 32).dense(5003, Rule::Clamp).inverse().family();
    for memory in [300_000, 2_000_000] {
        many.limits.memory = Some(memory);
        let allocated = gpu.build(many.layout()).unwrap().link.allocated;
        assert!(allocated as u64 <= memory, "{allocated} of {memory}");
    }
    trial.limits.memory = Some(1000);
    assert!(
        matches!(gpu.build(trial.layout()), Err(Error::Device(message)) if message.contains("needs about"))
    );
}

#[test]
fn the_budget_follows_the_kind_of_device() {
    use DeviceType::{Cpu, DiscreteGpu, IntegratedGpu, Other};
    // In MiB: what the driver reports, what the device holds, what the host has free, and the budget.
    for (kind, reported, held, free, budget) in [
        (DiscreteGpu, Some(8000), 0, 1000, 6000),
        (DiscreteGpu, Some(8000), 2500, 1000, 3500),
        (DiscreteGpu, Some(8000), 9000, 1000, 64),
        (DiscreteGpu, None, 0, 1000, 1536),
        (IntegratedGpu, Some(8000), 0, 4000, 2000),
        (IntegratedGpu, Some(8000), 1000, 60_000, 5000),
        (IntegratedGpu, None, 1000, 60_000, 30_000),
        (Cpu, Some(2000), 0, 60_000, 30_000),
        (Other, None, 0, 60_000, 1536),
        (Other, None, 0, 1000, 500),
    ] {
        let memory = Memory { kind, reported: reported.map(|size: u64| size << 20) };
        assert_eq!(memory.budget_beside(held << 20, free << 20), budget << 20, "{memory:?}");
    }
}

#[test]
fn a_matrix_beyond_the_budget_is_streamed_though_no_allocation_fails() {
    let Some(mut gpu) = own() else { return };
    let on_vulkan = gpu.context.device.adapter_info().backend == wgpu::Backend::Vulkan;
    assert_eq!(gpu.memory.reported.is_some_and(|bytes| bytes >= 1 << 28), on_vulkan, "{:?}", gpu.memory);

    // 80 MiB of matrix, on a card of 96 MiB.
    gpu.memory = Memory { kind: DeviceType::DiscreteGpu, reported: Some(96 << 20) };
    let matrix = Scaled::plain(Matrix::row_major(40_960, 512, vec![1.0f32; 20 << 20]).unwrap());
    let built = |memory| {
        let mut layout = probe::layout(&matrix, Rule::Clamp);
        layout.limits.memory = memory;
        let engine = gpu.build(layout).unwrap();
        (engine.buffers.matrices[0].slot_bytes() > 0, engine.link.allocated)
    };
    let (streamed, allocated) = built(None);
    assert!(streamed && allocated <= 72 << 20, "{allocated}");

    // The caller's limit replaces the budget, upwards too.
    let (streamed, allocated) = built(Some(200 << 20));
    assert!(!streamed && allocated >= 80 << 20, "{allocated}");

    // What the device already holds, where wgpu counts it, comes off the budget.
    gpu.memory.reported = Some(1 << 30);
    gpu.context.device.poll(wgpu::PollType::wait_indefinitely()).unwrap();
    let before = gpu.memory.budget(&gpu.context);
    let _held = gpu.context.buffer(32 << 20, wgpu::BufferUsages::STORAGE).unwrap();
    assert!(!on_vulkan || gpu.memory.budget(&gpu.context) <= before - (32 << 20));
}

#[test]
fn auto_keeps_a_small_problem_on_the_cpu() {
    let Some(gpu) = own() else { return };
    // This is `Solver::auto()` on a machine where it finds a GPU.
    let mut auto = Solver::on(gpu);
    auto.choice = Solver::auto().choice;
    let device = |solver: &Solver| solver.solve(&small_problem(), &Settings::default()).unwrap().device;
    assert_eq!(device(&auto), None);
    auto.choice = crate::model::Choice::UntilItFails;
    assert!(device(&auto).is_some());
}

#[test]
fn a_failed_allocation_leads_to_streaming_or_to_an_error() {
    let Some(gpu) = own() else { return };
    let trial = Trial::new(37, 1).dense(2003, Rule::Clamp).inverse();
    gpu.context.capacity.store(150_000, Ordering::Relaxed);
    let mut engine = gpu.build(trial.layout()).unwrap();
    assert!(engine.buffers.matrices[0].slot_bytes() > 0);
    trial.check_engine(&mut engine, "after a failed allocation");
    gpu.context.capacity.store(2000, Ordering::Relaxed);
    assert!(
        matches!(gpu.build(trial.layout()), Err(Error::Device(message)) if message.contains("device memory"))
    );
}

#[test]
fn work_that_silently_did_not_run_is_an_error() {
    let Some(gpu) = shared() else { return };
    let trial = Trial::new(3, 1).dense(5, Rule::Clamp).inverse();
    let mut engine = gpu.build(trial.layout()).unwrap();
    trial.start(&mut engine).unwrap();
    Trial::iterate(&mut engine, 4).unwrap();
    engine.program = Arc::new(Program {
        normal_pass: Vec::new(),
        row_pass: Vec::new(),
        x_update: Vec::new(),
        cg_steps: Vec::new(),
        tally: Vec::new(),
    });
    assert!(
        matches!(Trial::iterate(&mut engine, 4), Err(Error::Device(message)) if message.contains("ran 0 of 4"))
    );
}

#[test]
fn a_destroyed_device_is_an_error_and_leaves_the_callers_handler_alone() {
    let Some((device, _queue)) = open() else { return };
    let (calls, solver) = (Arc::new(AtomicUsize::new(0)), Solver::gpu(&device).unwrap());
    let counter = calls.clone();
    device.on_uncaptured_error(Arc::new(move |_| _ = counter.fetch_add(1, Ordering::Relaxed)));

    // An error of ours does not reach their handler, and one of theirs still does.
    assert!(Gpu::new(&device).unwrap().context.buffer(16, wgpu::BufferUsages::empty()).is_err());
    solver.solve(&small_problem(), &Settings::default()).unwrap();
    assert_eq!(calls.load(Ordering::Relaxed), 0);
    let _invalid = device.create_buffer(&wgpu::BufferDescriptor {
        label: None,
        size: 4,
        usage: wgpu::BufferUsages::empty(),
        mapped_at_creation: false,
    });
    assert_eq!(calls.load(Ordering::Relaxed), 1);

    // The device goes in the middle of a solve, and is still gone at the start of the next.
    let (doomed, mut settings) = (device.clone(), Settings::default());
    settings.callback =
        Some(crate::Callback::new(move |_| (doomed.destroy(), std::ops::ControlFlow::Continue(())).1));
    for settings in [settings, Settings::default()] {
        assert!(matches!(solver.solve(&small_problem(), &settings), Err(Error::Device(_))));
    }
    assert_eq!(calls.load(Ordering::Relaxed), 1);

    let mut auto = solver;
    auto.choice = crate::model::Choice::UntilItFails;
    let fit = auto.solve(&small_problem(), &Settings::default()).unwrap();
    assert_eq!((fit.status, fit.device), (crate::Status::Optimal, None));
    assert!(fit.notes[0].contains("finished on the CPU"), "{:?}", fit.notes);
}

#[test]
fn a_dropped_queue_is_an_error() {
    let Some((device, queue)) = open() else { return };
    drop(queue);
    assert!(matches!(Solver::gpu(&device), Err(Error::Device(message)) if message.contains("queue")));
}

#[test]
fn many_solves_leak_no_buffers_and_compile_nothing_twice() {
    let Some(gpu) = own() else { return };
    let context = gpu.context.clone();
    let resources = gpu.resources.clone();
    let solver = Solver::on(gpu);
    let problem = small_problem();
    let census = || {
        context.device.poll(wgpu::PollType::wait_indefinitely()).unwrap();
        (context.device.get_internal_counters().hal.buffers.read(), resources.pipelines.len())
    };
    // These fill the ring, which the device keeps.
    (0..3).for_each(|_| drop(solver.solve(&problem, &Settings::default()).unwrap()));
    let mut held = solver.prepare(&problem, &Settings::default()).unwrap();
    held.solve().unwrap();
    let holding = census();
    drop(held);
    let idle = census();
    assert!(idle.0 < holding.0, "wgpu is not counting buffers");
    (0..100).for_each(|_| {
        assert!(solver.solve(&problem, &Settings::default()).unwrap().work.device_iterations > 0)
    });
    assert_eq!(census(), idle);
}

/// With SPLITFIT_SHADERS set to a folder, this also writes each variant there, as WGSL, SPIR-V and HLSL.
#[test]
fn every_shader_translates_for_vulkan_metal_and_dx12() {
    for shader in Shader::all() {
        let (source, label) = (shader.source(), shader.label());
        let module = naga::front::wgsl::parse_str(&source)
            .unwrap_or_else(|error| panic!("{label}: {}", error.emit_to_string(&source)));
        let info = Validator::new(ValidationFlags::all(), Capabilities::empty())
            .validate(&module)
            .unwrap_or_else(|error| panic!("{label}: {error:?}"));

        // wgpu's options on Vulkan, so that a driver's statistics are those of the real pipeline.
        let mut options = naga::back::spv::Options {
            zero_initialize_workgroup_memory: naga::back::spv::ZeroInitializeWorkgroupMemoryMode::None,
            force_loop_bounding: shader.has_loops_bounded(),
            ..Default::default()
        };
        options.bounds_check_policies.index = naga::proc::BoundsCheckPolicy::Restrict;
        let spirv = naga::back::spv::write_vec(&module, &info, &options, None).unwrap();
        let (metal, _) =
            naga::back::msl::write_string(&module, &info, &Default::default(), &Default::default()).unwrap();
        // wgpu's options on DX12, for a pipeline made as in `Pipelines::get`.
        let options = naga::back::hlsl::Options {
            shader_model: naga::back::hlsl::ShaderModel::V5_1,
            special_constants_binding: Some(naga::back::hlsl::BindTarget { space: 1, ..Default::default() }),
            zero_initialize_workgroup_memory: false,
            restrict_indexing: true,
            force_loop_bounding: shader.has_loops_bounded(),
            ..Default::default()
        };
        let mut hlsl = String::new();
        naga::back::hlsl::Writer::new(&mut hlsl, &options, &Default::default())
            .write(&module, &info, None)
            .unwrap();
        assert!(metal.contains("kernel void") && hlsl.contains("[numthreads("), "{label}");

        for (_, declared) in module.types.iter() {
            match (declared.name.as_deref(), &declared.inner) {
                (Some("Status"), naga::TypeInner::Struct { span, .. }) => {
                    assert_eq!(*span as usize, size_of::<StatusBlock>())
                }
                (Some("MemberQuad"), naga::TypeInner::Struct { span, .. }) => {
                    assert_eq!(*span as usize, size_of::<MemberQuad>())
                }
                (Some("Controls"), naga::TypeInner::Struct { members, .. }) => {
                    assert_eq!(
                        members.iter().map(|member| member.offset).collect::<Vec<_>>(),
                        [0, 16, 20, 24, 28]
                    );
                }
                _ => {}
            }
        }
        if let Some(folder) = std::env::var_os("SPLITFIT_SHADERS").map(std::path::PathBuf::from) {
            std::fs::write(folder.join(format!("{label}.wgsl")), &source).unwrap();
            std::fs::write(folder.join(format!("{label}.hlsl")), &hlsl).unwrap();
            std::fs::write(folder.join(format!("{label}.spv")), bytemuck::cast_slice(&spirv)).unwrap();
        }
    }
}

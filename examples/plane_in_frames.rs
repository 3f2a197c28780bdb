//! Fits a plane to a shader's point cloud, frame after frame. The points never leave the GPU.

use splitfit::wgpu::{self, BufferUsages, util::DeviceExt};
use splitfit::{Problem, Settings, Solver};

const SIDE: usize = 64;
const POINTS: usize = SIDE * SIDE;

/// A grid of positions, and their heights on a plane that tilts with time. One point in eight is far above it.
const SCENE: &str = "
@group(0) @binding(0) var<uniform> time: f32;
@group(0) @binding(1) var<storage, read_write> positions: array<vec2f>;
@group(0) @binding(2) var<storage, read_write> heights: array<f32>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let position = vec2f(vec2u(id.x % 64u, id.x / 64u)) / 64.0;
    let is_stray = (id.x * 2654435761u) >> 29u == 0u;
    positions[id.x] = position;
    heights[id.x] = dot(position, vec2f(sin(time), 0.5)) + 2.0 + select(0.0, 5.0, is_stray);
}";

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

struct Scene {
    time: wgpu::Buffer,
    positions: wgpu::Buffer,
    heights: wgpu::Buffer,
    pipeline: wgpu::ComputePipeline,
    bindings: wgpu::BindGroup,
}

impl Scene {
    fn new(device: &wgpu::Device) -> Self {
        let buffer = |floats: usize, usage| {
            device.create_buffer_init(&wgpu::util::BufferInitDescriptor {
                label: None,
                contents: &vec![0; 4 * floats],
                usage,
            })
        };
        let time = buffer(1, BufferUsages::UNIFORM | BufferUsages::COPY_DST);
        let positions = buffer(2 * POINTS, BufferUsages::STORAGE | BufferUsages::COPY_SRC);
        let heights = buffer(POINTS, BufferUsages::STORAGE);
        let source = wgpu::ShaderSource::Wgsl(SCENE.into());
        let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: None,
            layout: None,
            module: &device.create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source }),
            entry_point: None,
            compilation_options: Default::default(),
            cache: None,
        });
        let mut entries = Vec::new();
        for (binding, buffer) in (0..).zip([&time, &positions, &heights]) {
            entries.push(wgpu::BindGroupEntry { binding, resource: buffer.as_entire_binding() });
        }
        let layout = &pipeline.get_bind_group_layout(0);
        let bindings =
            device.create_bind_group(&wgpu::BindGroupDescriptor { label: None, layout, entries: &entries });
        Scene { time, positions, heights, pipeline, bindings }
    }

    /// An encoder that has begun with the scene at this time.
    fn frame(&self, device: &wgpu::Device, time: f32) -> wgpu::CommandEncoder {
        device.queue().write_buffer(&self.time, 0, &time.to_ne_bytes());
        let mut encoder = device.create_command_encoder(&Default::default());
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_pipeline(&self.pipeline);
        pass.set_bind_group(0, &self.bindings, &[]);
        pass.dispatch_workgroups(SIDE as u32, 1, 1);
        drop(pass);
        encoder
    }
}

/// A renderer would bind the buffer instead.
fn first_floats(device: &wgpu::Device, buffer: &wgpu::Buffer) -> Outcome<Vec<f32>> {
    let usage = BufferUsages::MAP_READ | BufferUsages::COPY_DST;
    let staging = device.create_buffer(&wgpu::BufferDescriptor {
        label: None,
        size: 12,
        usage,
        mapped_at_creation: false,
    });
    let mut encoder = device.create_command_encoder(&Default::default());
    encoder.copy_buffer_to_buffer(buffer, 0, &staging, 0, 12);
    device.queue().submit([encoder.finish()]);
    staging.map_async(wgpu::MapMode::Read, .., |_| ());
    device.poll(wgpu::PollType::wait_indefinitely())?;
    Ok(bytemuck::pod_collect_to_vec(&staging.get_mapped_range(..)?))
}

fn main() -> Outcome<()> {
    let adapter = pollster::block_on(wgpu::Instance::default().request_adapter(&Default::default()))?;
    let (device, queue) = pollster::block_on(adapter.request_device(&Default::default()))?;
    let solver = Solver::gpu(&device)?;
    let scene = Scene::new(&device);
    queue.submit([scene.frame(&device, 0.0).finish()]);

    let data = solver.adopt(&scene.positions, POINTS, 2)?;
    let problem = Problem::huber(&data, vec![0.0; POINTS], 0.02)?.with_intercept(true)?;
    let mut plane = solver.prepare(&problem, &Settings::default())?;
    plane.set_response_buffer(&scene.heights)?;
    let first = plane.solve()?;
    println!("frame 0 is {}: {:.3?}, {:.3}", first.status, first.coefficients, first.intercept);

    let mut time = 0.0;
    for _ in 0..30 {
        time += 0.02;
        let mut encoder = scene.frame(&device, time);
        plane.encode(&mut encoder, 10)?;
        queue.submit([encoder.finish()]);
    }
    let tracked = first_floats(&device, plane.coefficients_buffer()?)?;
    println!("frame 30 has {tracked:.3?}, where the slope is {:.3}", f32::sin(time));
    assert!((tracked[0] - f32::sin(time)).abs() < 0.01);
    Ok(())
}

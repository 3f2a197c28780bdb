//! How the host waits, and what the caller's own use of the device makes of that.

use wgpu::{BufferUsages, MapMode};

use super::*;

#[test]
fn no_thread_owns_the_device_once_a_wait_has_ended() {
    let Some(Gpu { context, resources, .. }) = own() else { return };
    let buffer = context.buffer(8 << 20, BufferUsages::MAP_READ | BufferUsages::COPY_DST).unwrap();
    for _ in 0..200 {
        let cleared = context.submit(|encoder| encoder.clear_buffer(&buffer, 0, None)).unwrap();
        let mapped = context.map(&buffer, MapMode::Read, cleared).unwrap();
        pollster::block_on(resources.waiter.wait(&context, mapped)).unwrap();
        assert_eq!(Arc::strong_count(&context), 1);
        buffer.unmap();
    }
}

#[test]
fn the_host_stays_a_lap_ahead_of_the_device_and_counts_its_waits() {
    let Some(gpu) = shared() else { return };
    let trial = Trial::new(37, 1).dense(531, Rule::Clamp).inverse();
    let mut engine = gpu.build(trial.layout()).unwrap();
    trial.start(&mut engine).unwrap();
    let traffic: usize = dispatches(&engine.program).iter().map(|dispatch| dispatch.traffic).sum();
    engine.link.partition.grain.lap = 2 * traffic as u64;
    // Each lap but the first waits for the one before it, and the readback waits for the last two.
    for (iterations, waits) in [(3, 0), (5, 1), (21, 9)] {
        engine.take_work();
        Trial::iterate(&mut engine, iterations).unwrap();
        let work = engine.take_work();
        assert_eq!((work.waits, work.readbacks), (waits, 1), "{iterations} iterations");
    }
}

/// Has `callback` run inside one of the solver's own calls to wgpu, again and again.
fn solve_beside(device: &wgpu::Device, callback: impl Fn() + Clone + Send + Sync + 'static) -> crate::Fit {
    let buffer = device.create_buffer(&wgpu::BufferDescriptor {
        label: None,
        size: 16,
        usage: BufferUsages::COPY_DST,
        mapped_at_creation: false,
    });
    let queue = device.queue();
    let progress = crate::Callback::new(move |_| {
        queue.write_buffer(&buffer, 0, &[0; 16]);
        queue.on_submitted_work_done(callback.clone());
        std::ops::ControlFlow::Continue(())
    });
    let settings = Settings { callback: Some(progress), ..Settings::default() };
    Solver::gpu(device).unwrap().solve(&small_problem(), &settings).unwrap()
}

#[test]
fn an_error_in_the_callers_callback_goes_to_their_handler() {
    let Some((device, _queue)) = open() else { return };
    let (made, handled) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let counter = handled.clone();
    device.on_uncaptured_error(Arc::new(move |_| _ = counter.fetch_add(1, Ordering::SeqCst)));
    let (theirs, counter) = (device.clone(), made.clone());
    let fit = solve_beside(&device, move || {
        let usage = BufferUsages::empty();
        _ = theirs.create_buffer(&wgpu::BufferDescriptor {
            label: None,
            size: 4,
            usage,
            mapped_at_creation: false,
        });
        counter.fetch_add(1, Ordering::SeqCst);
    });
    assert_eq!(fit.status, crate::Status::Optimal);
    assert!(made.load(Ordering::SeqCst) > 0);
    assert_eq!(handled.load(Ordering::SeqCst), made.load(Ordering::SeqCst));
    // The callbacks that are still due hold the device.
    device.poll(wgpu::PollType::wait_indefinitely()).unwrap();
}

#[test]
fn a_panic_in_the_callers_callback_is_not_a_lost_device() {
    let Some((device, _queue)) = open() else { return };
    let panics = Arc::new(AtomicUsize::new(0));
    let counter = panics.clone();
    let fit = solve_beside(&device, move || {
        // The first few are certain to be run by the solver.
        if counter.fetch_add(1, Ordering::SeqCst) < 3 {
            std::panic::resume_unwind(Box::new("the caller's own"));
        }
    });
    assert_eq!(fit.status, crate::Status::Optimal);
    assert!(panics.load(Ordering::SeqCst) >= 3);
}

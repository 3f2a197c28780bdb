//! What crosses to the device and back, and what need not.

use super::*;

#[test]
fn an_upload_yields_and_forms_the_gram_matrix_from_one_copy() {
    let Some(gpu) = shared() else { return };
    // More chunks than the ring has buffers. The last column is padded.
    let (m, n) = (200_003, 35);
    let entry = |i: usize, j: usize| ((i * (j + 1)) % 7) as f32 - 3.0;
    let by_rows: Vec<f32> = (0..m * n).map(|k| entry(k / n, k % n)).collect();
    let by_columns: Vec<f32> = (0..m * n).map(|k| entry(k % m, k / m)).collect();
    for (matrix, memory) in
        [(Matrix::row_major(m, n, &by_rows), None), (Matrix::column_major(m, n, &by_columns), Some(24 << 20))]
    {
        let mut layout = Layout { columns: n, ..probe::layout(&Scaled::plain(matrix.unwrap()), Rule::Clamp) };
        layout.limits.memory = memory;
        let packed_copy = &mut PackedCopy::default();
        let (mut upload, mut polls) = (gpu.engine_async(layout, packed_copy, true), 0);
        let counted = std::future::poll_fn(|context| (polls += 1, upload.as_mut().poll(context)).1);
        let mut engine = pollster::block_on(counted).unwrap();
        let (sent, gram) = (engine.take_work().bytes_uploaded, pollster::block_on(engine.gram(0)).unwrap());
        assert!(
            polls > 3 && (4 * 36 * m..4 * 37 * m).contains(&(sent as usize)),
            "{polls} polls, {sent} bytes"
        );
        assert_eq!(engine.take_work(), Default::default());
        // Sums of small integers are exact. A second Gram matrix shows what the upload left on the device.
        for (i, j) in [(0, 0), (34, 1), (17, 33), (33, 33)] {
            assert_eq!(gram[(i, j)], (0..m).map(|row| f64::from(entry(row, i) * entry(row, j))).sum::<f64>());
        }
        assert_eq!(pollster::block_on(engine.gram(0)).unwrap(), gram);
    }
}

#[test]
fn every_kernel_is_compiled_before_the_first_iteration() {
    let Some(gpu) = own() else { return };
    let trial = Trial::new(37, 1).dense(531, Rule::Clamp).sparse(41, true, Rule::Shrink);
    let mut engine = gpu.build(trial.layout()).unwrap();
    let compiled = gpu.resources.pipelines.len();
    trial.check_engine(&mut engine, "compiled ahead");
    assert!(compiled >= 8 && gpu.resources.pipelines.len() == compiled, "{compiled}");
}

#[test]
fn a_streamed_sparse_matrix_is_encoded_only_once() {
    let Some(gpu) = shared() else { return };
    let trial = Trial::new(131, 1).sparse(5003, true, Rule::Clamp).inverse().limits(16_384, Some(400_000));
    let mut engine = gpu.build(trial.layout()).unwrap();
    let streamed = &mut engine.buffers.matrices[0];
    assert!(streamed.slot_bytes() > 0);
    let source = streamed.source.take();
    trial.check_engine(&mut engine, "without the source");

    // A host that is short of memory keeps none.
    let streamed = &mut engine.buffers.matrices[0];
    streamed.source = source;
    streamed.tiles.iter_mut().flatten().for_each(|piece| piece.encoded = None);
    trial.check_engine(&mut engine, "encoded in every pass");
}

#[test]
fn long_row_vectors_and_a_large_factor_yield_while_they_are_sent() {
    let Some(gpu) = shared() else { return };
    let yields = |mut future: futures::future::BoxFuture<crate::Result<()>>| {
        let mut polls = 0;
        pollster::block_on(std::future::poll_fn(|context| (polls += 1, future.as_mut().poll(context)).1))
            .unwrap();
        polls > 1
    };
    let zeros = |m: usize, n: usize| Scaled::plain(Matrix::row_major(m, n, vec![0.0f32; m * n]).unwrap());
    let engine = |m, n| gpu.build(Layout { columns: n, ..probe::layout(&zeros(m, n), Rule::Clamp) }).unwrap();
    let centre = Centre { terms: vec![vec![[0.0; 4]; 1 << 21]], ..Centre::default() };
    assert!(yields(engine(1 << 21, 1).centre(centre)));
    assert!(yields(engine(1, 2600).set_metric(Metric::Inverse(zeros(2600, 2600)))));
}

#[test]
fn a_packed_copy_is_not_sent_again_unless_memory_is_short() {
    let Some(gpu) = shared() else { return };
    let (m, n) = (4001, 40);
    for (buffer, memory, is_sent) in
        [(1 << 27, None, false), (1 << 17, None, false), (1 << 27, Some(1_800_000), true)]
    {
        let trial = Trial::new(n, 16).dense(m, Rule::Clamp).inverse().family().limits(buffer, memory);
        let sent = trial.after(1, &*gpu).take_work().bytes_uploaded as usize;
        assert!(if is_sent { sent >= 4 * m * n } else { sent < m }, "{sent} bytes with buffers of {buffer}");
    }
    let sparse = Trial::new(n, 2).sparse(m, true, Rule::Clamp);
    let [same_lanes, other_lanes] = [2, 1].map(|lanes| sparse.after(lanes, &*gpu).take_work().bytes_uploaded);
    assert!(same_lanes < m as u64 && other_lanes > 8 * m as u64, "{same_lanes} and {other_lanes}");
}

#[test]
fn a_gram_matrix_of_picked_rows_sends_only_their_factors() {
    let Some(gpu) = shared() else { return };
    // The second has several tiles, and sums its squares in batches.
    for (m, n, buffer) in [(40_003, 33, 1 << 27), (1031, 131, 40_000)] {
        let trial = Trial::new(n, 1).dense(m, Rule::Clamp).inverse().limits(buffer, None);
        let mut engine = gpu.build(trial.layout()).unwrap();
        for is_picked in [|_| true, |i: usize| i % 7 < 2 && i > 200, |i| i == 5, |_| false] {
            engine.take_work();
            assert!(trial.check_picked_gram(&mut engine, is_picked));
            assert!(engine.take_work().bytes_uploaded < (4 * m * n / 10) as u64);
        }
    }
    let streamed = Trial::new(37, 1).dense(5003, Rule::Clamp).inverse().limits(1 << 16, Some(500_000));
    assert!(!streamed.check_picked_gram(&mut gpu.build(streamed.layout()).unwrap(), |_| true));
}

#[test]
fn the_slabs_of_a_gram_matrix_are_added_up_before_they_are_read_back() {
    let Some(gpu) = shared() else { return };
    let (matrix, mut work) = (Matrix::row_major(40_960, 32, vec![1.0f32; 40_960 * 32]), Default::default());
    let gram = gpu.gram(&Scaled::plain(matrix.unwrap()), Limits::default(), &Default::default(), &mut work);
    assert_eq!(gram.unwrap(), faer::Mat::full(32, 32, 40_960.0));
    // Twenty slabs of one square.
    assert_eq!(work.bytes_read_back, 2 * 4 * 64 * 64);
}

#[test]
fn every_layout_arrives_as_the_same_rows() {
    let Some(gpu) = shared() else { return };
    let mut random = fastrand::Rng::with_seed(0);
    let mut values = |count: usize| Vec::from_iter((0..count).map(|_| random.f64() + 0.5));
    // The first takes two chunks. With less memory the host has to turn it.
    for (m, n, memory) in
        [(60_001, 34, None), (9001, 35, Some(3 << 20)), (70_001, 2, None), (131, 2100, None)]
    {
        for (by_rows, transposed) in [(true, false), (false, false), (true, true), (false, true)] {
            let (rows, stored) = if transposed { (n, m - 1) } else { (m, n - 1) };
            let a = if by_rows { Matrix::row_major } else { Matrix::column_major }(
                rows,
                stored,
                values(rows * stored),
            );
            let matrix = Scaled {
                operator: Operator::new(a.unwrap(), Some(values(stored)), true),
                transposed,
                row_scale: values(m).into(),
                column_scale: values(n).into(),
                basis: None,
                only_rows: None,
            };
            let (stride, limits) = (n.next_multiple_of(4), Limits { buffer: None, memory });
            let mut expected = vec![0.0; m * stride];
            matrix.pack_serial(0..m, 0..n, stride, &mut expected);
            let layout =
                Layout { columns: n, iterative: true, limits, ..probe::layout(&matrix, Rule::Clamp) };
            let mut engine = gpu.build(layout).unwrap();
            let is_turned = matrix.lies_by_columns() && memory.is_none();
            assert_eq!(engine.take_work().dispatches > 0, is_turned, "{m} x {n}");
            let [Held { buffer, .. }] = &engine.buffers.matrices[0].held()[..] else { panic!("one tile") };
            assert!(
                pollster::block_on(engine.link.read(buffer, m * stride)).unwrap() == expected,
                "{m} x {n}"
            );
        }
    }
}

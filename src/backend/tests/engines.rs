//! Every engine against a [`Trial`], at awkward sizes and through every kernel.

use super::*;

fn norm(rows: usize, size: usize, kind: Norm) -> Rule {
    Rule::Norm { offsets: Arc::new((0..rows).step_by(size).chain([rows]).collect()), kind }
}

#[test]
fn dense_iterations_match_f64() {
    for (m, n) in [
        (1, 1),
        (2, 1),
        (1, 3),
        (1025, 1),
        (4099, 5),
        (513, 8),
        (97, 37),
        (13, 257),
        (5, 513),
        (9, 1025),
        (7, 2049),
    ] {
        Trial::new(n, 1).dense(m, Rule::Clamp).inverse().check();
    }
    Trial::new(31, 1).dense(101, Rule::Shrink).inverse().check();
}

#[test]
fn likelihoods_match_f64_far_from_zero() {
    for rule in [Likelihood::Logistic, Likelihood::Poisson].map(Rule::Likelihood) {
        Trial::new(37, 1).dense(2031, rule.clone()).sparse(37, false, Rule::Clamp).inverse().check();
        Trial::new(5, 3).sparse(531, true, rule).check();
    }
}

#[test]
fn gradient_steps_match_f64() {
    for lanes in [2, 16] {
        let mut trial =
            Trial::new(37, lanes).dense(531, Rule::Clamp).sparse(97, false, Rule::Clamp).inverse();
        trial.blocks[0].terms.iter_mut().for_each(|term| term[1] += 0.5);
        // A row of weight 0.
        trial.blocks[0].terms[5] = [0.0; 4];
        // A row with a kink.
        trial.blocks[0].terms[7] = [0.4, 0.0, -0.1, 0.2];
        Trial { gradient_step: true, ..trial }.check();
    }
    let family =
        Trial::new(37, 24).dense(531, Rule::Clamp).sparse(37, false, Rule::Shrink).inverse().family();
    Trial { gradient_step: true, ..family }.check();
}

#[test]
fn many_lanes_match_f64() {
    for (lanes, m, n) in
        [(8, 1, 1), (24, 1031, 5), (40, 129, 67), (64, 127, 16), (72, 5, 131), (128, 259, 33)]
    {
        Trial::new(n, lanes).dense(m, Rule::Clamp).inverse().check();
        Trial::new(n, lanes)
            .dense(m, Rule::Shrink)
            .sparse(19, true, Rule::Clamp)
            .quadratic()
            .inverse()
            .check();
    }
}

#[test]
fn many_lanes_with_sparse_blocks_and_norms_match_f64() {
    Trial::new(263, 24).sparse(1009, true, Rule::Shrink).sparse_quadratic().inverse().check();
    // This column is cut twice.
    Trial::new(3, 8).sparse(70_001, true, Rule::Clamp).inverse().check();
    for (size, kind) in [(1, Norm::Project), (7, Norm::Project), (331, Norm::Shorten)] {
        Trial::new(11, 40)
            .dense(331, norm(331, size, kind))
            .sparse(23, false, norm(23, 5, kind))
            .inverse()
            .check();
    }
}

#[test]
fn a_family_equals_its_terms_written_out() {
    for (lanes, m, n) in [(8, 1, 1), (24, 1031, 37), (56, 130, 65), (128, 257, 19)] {
        let trial = || Trial::new(n, lanes);
        for trial in [trial().dense(m, Rule::Clamp), trial().sparse(m, true, Rule::Clamp)] {
            let trial = trial.sparse(n, false, Rule::Shrink).inverse().family();
            trial.check();
            Trial { family: None, ..trial }.check();
        }
    }
}

#[test]
fn a_family_may_change_its_rows_or_only_its_members() {
    for backend in backends() {
        let first = Trial::new(13, 16).dense(211, Rule::Clamp).inverse().family();
        let mut engine = backend.engine(first.layout()).unwrap();
        first.check_engine(&mut *engine, "the first rows");
        let mut second = first.family();
        second.check_engine(&mut *engine, "other rows");
        second.family.iter_mut().for_each(|family| family.members.reverse());
        second.blocks[0].terms.chunks_mut(16).for_each(|row| row.reverse());
        second.check_engine(&mut *engine, "other members");
    }
}

#[test]
fn vectors_may_hold_one_lane_or_all() {
    for lanes in [3, 24] {
        for held in [[1, 1, lanes], [lanes, lanes, 1]] {
            Trial::new(37, lanes).dense(131, Rule::Clamp).inverse().vectors(held).check();
        }
    }
}

#[test]
fn many_lanes_split_and_streamed_match_f64() {
    // Tiles; then segments too; then with the matrices streamed; then with the row vectors streamed too.
    for (lanes, n, buffer, memory) in [
        (24, 37, 1 << 16, None),
        (128, 9, 4096, None),
        (8, 67, 4096, None),
        (8, 67, 4096, Some(70_000)),
        (8, 67, 4096, Some(40_000)),
    ] {
        let trial = Trial::new(n, lanes).dense(211, Rule::Clamp).sparse(41, true, norm(41, 2, Norm::Project));
        let trial = trial.quadratic().inverse().vectors([lanes; 3]).family().limits(buffer, memory);
        trial.check();
        Trial { family: None, ..trial }.check();
    }
}

#[test]
fn rows_too_long_to_sweep_match_f64() {
    Trial::new(3079, 1).dense(67, Rule::Clamp).check();
    Trial::new(50_021, 2).dense(3, Rule::Shrink).check();
}

#[test]
fn lanes_match_f64() {
    for (lanes, n) in [(2, 1), (3, 37), (4, 517)] {
        Trial::new(n, lanes)
            .dense(131, Rule::Clamp)
            .sparse(19, true, Rule::Shrink)
            .quadratic()
            .inverse()
            .check();
    }
}

#[test]
fn four_blocks_match_f64() {
    // Fused lanes and many lanes; then in the smallest buffers; then streamed through those.
    for (lanes, buffer, memory) in
        [(1, 1 << 24, None), (8, 1 << 24, None), (2, 4096, None), (1, 4096, Some(31_000))]
    {
        let trial = || Trial::new(37, lanes).four_blocks().limits(buffer, memory);
        trial().inverse().check();
        if lanes <= crate::backend::FUSED_LANES {
            trial().check();
        }
    }
}

#[test]
fn norms_match_f64() {
    for (size, kind) in [(1, Norm::Project), (7, Norm::Project), (257, Norm::Project), (1031, Norm::Shorten)]
    {
        Trial::new(11, 2)
            .dense(1031, norm(1031, size, kind))
            .sparse(23, false, norm(23, 5, kind))
            .inverse()
            .check();
    }
}

#[test]
fn norms_that_many_workgroups_share_match_f64() {
    // Long runs beside short ones, and one whose parts outnumber a team.
    let uneven = |kind| Rule::Norm { offsets: Arc::new(vec![0, 3, 1500, 1501, 4099]), kind };
    for (lanes, kind) in [(1, Norm::Shorten), (3, Norm::Project), (8, Norm::Project)] {
        Trial::new(5, lanes).dense(4099, uneven(kind)).inverse().check();
    }
    Trial::new(3, 1).sparse(70_001, false, norm(70_001, 70_001, Norm::Project)).inverse().check();
}

#[test]
fn many_lanes_with_a_tall_product_match_f64() {
    Trial::new(37, 72).dense(1901, norm(1901, 2, Norm::Project)).inverse().check();
    Trial::new(1027, 128).dense(3, Rule::Clamp).inverse().check();
}

#[test]
fn sparse_iterations_match_f64() {
    for (m, n) in [(1, 1), (257, 3), (5, 263), (1009, 211)] {
        Trial::new(n, 1).sparse(m, false, Rule::Clamp).inverse().check();
    }
}

#[test]
fn sparse_rows_of_every_length_match_f64() {
    let (m, n) = (331, 701);
    let length = |i: usize| if i.is_multiple_of(2) { i / 2 } else { 2 * i };
    let entries: Entries = (0..m)
        .flat_map(|i| (0..length(i)).map(move |k| (i, (i + 3 * k) % n, ((i * k) as f64).sin() / 40.0)))
        .collect();
    let matrix = Scaled::plain(Matrix::from_triplets(m, n, &entries).unwrap());
    for (lanes, buffer) in [(1, 1 << 24), (1, 16_384), (8, 1 << 24)] {
        Trial::new(n, lanes)
            .add(entries.clone(), matrix.clone(), Rule::Clamp)
            .inverse()
            .limits(buffer, None)
            .check();
    }
}

/// Beyond 65,535 entries, the software adapter would silently cut a thread's loop short.
#[test]
fn a_very_long_sparse_row_and_column_match_f64() {
    Trial::new(100_003, 1).sparse(100_019, true, Rule::Clamp).check();
}

#[test]
fn conjugate_gradients_match_f64() {
    for (lanes, n) in [(1, 1), (1, 61), (3, 1025)] {
        Trial::new(n, lanes).dense(73, Rule::Clamp).sparse(41, true, Rule::Clamp).quadratic().check();
    }
}

#[test]
fn a_sparse_gram_matrix_matches_f64() {
    for (lanes, n, buffer, memory) in
        [(1, 1, 4096, None), (2, 331, 1 << 20, None), (1, 331, 4096, None), (1, 331, 4096, Some(50_000))]
    {
        Trial::new(n, lanes).sparse(41, false, Rule::Clamp).sparse_quadratic().limits(buffer, memory).check();
    }
}

#[test]
fn split_and_streamed_iterations_match_f64() {
    // All resident; then with the matrices streamed; then with the row vectors streamed too.
    for (lanes, memory) in [(1, None), (2, None), (1, Some(60_000)), (1, Some(31_000))] {
        let trial = || {
            Trial::new(131, lanes)
                .dense(307, Rule::Clamp)
                .sparse(211, true, norm(211, 3, Norm::Project))
                .quadratic()
                .limits(4096, memory)
        };
        trial().inverse().check();
        trial().check();
    }
}

#[test]
fn the_cpu_streams_what_it_may_not_copy() {
    let trial = Trial::new(53, 2).dense(5003, Rule::Clamp).inverse();
    for share in [0, 1, 2] {
        trial.check_engine(
            &mut CpuEngine::new(trial.layout(), &mut PackedCopy::default(), |bytes| bytes * share / 3)
                .unwrap(),
            "cpu",
        );
    }
}

#[test]
fn a_gram_matrix_of_some_rows_leaves_out_the_others() {
    let matrix = Trial::new(37, 1).matrix(3000);
    let rows: Vec<usize> = (0..3000).filter(|i| i % 7 < 3).collect();
    let scale = Vec::from_iter((0..3000).map(|i| f64::from(1 + i % 5)));
    let kept = DMatrix::from_fn(rows.len(), 37, |k, j| scale[rows[k]] * matrix[(rows[k], j)]);
    let expected = kept.transpose() * &kept;
    let by_rows = crate::Matrix::row_major(3000, 37, matrix.transpose().as_slice().to_vec()).unwrap();
    for stored in [crate::Matrix::from(&matrix), by_rows] {
        let (row_scale, only_rows) = (scale.clone().into(), Some(rows[..].into()));
        let some = crate::matrix::Scaled { row_scale, only_rows, ..crate::matrix::Scaled::plain(stored) };
        for backend in backends() {
            let gram =
                backend.gram(&some, Limits::default(), &Default::default(), &mut Default::default()).unwrap();
            assert!(
                (DMatrix::from_fn(37, 37, |i, j| gram[(i, j)]) - &expected).amax() <= 5e-6 * expected.amax()
            );
        }
    }
}

#[test]
fn an_engine_on_a_packed_copy_iterates_as_a_new_one() {
    let dense = || Trial::new(37, 16).dense(1031, Rule::Clamp);
    let trials = [
        dense().sparse(97, false, Rule::Shrink),
        // The tiles are cut anew; then the columns too; and then some tiles are streamed.
        dense().limits(1 << 16, None),
        dense().limits(8192, None),
        dense().limits(1 << 15, Some(300_000)),
        Trial::new(37, 8).sparse(531, false, Rule::Clamp),
    ];
    for trial in trials.map(|trial| trial.inverse().family()) {
        backends().iter().for_each(|backend| trial.check_engine(&mut *trial.after(1, &**backend), "widened"));
    }
    let sparse = || Trial::new(37, 2).sparse(1031, true, Rule::Clamp).inverse();
    for trial in [sparse(), sparse().limits(1 << 14, None)] {
        backends().iter().for_each(|backend| trial.check_engine(&mut *trial.after(2, &**backend), "sparse"));
    }
}

#[test]
fn gram_matrices_match_f64() {
    for (m, n, buffer) in
        [(1, 1, None), (17, 33, None), (4099, 65, None), (1031, 131, Some(16_384)), (70_001, 32, None)]
    {
        let mut trial = Trial::new(n, 1);
        let (matrix, limits) = (trial.matrix(m), Limits { buffer, memory: None });
        let (expected, layout) = (
            matrix.transpose() * &matrix,
            Layout { blocks: vec![(dense(&matrix), Rule::Clamp)], limits, ..trial.layout() },
        );
        for backend in backends() {
            let streamed =
                backend.gram(&dense(&matrix), limits, &Default::default(), &mut Default::default()).unwrap();
            let mut engine =
                pollster::block_on(backend.engine_async(layout.clone(), &mut PackedCopy::default(), true))
                    .unwrap();
            let arriving = pollster::block_on(engine.gram(0)).unwrap();
            for gram in [
                pollster::block_on(backend.engine(layout.clone()).unwrap().gram(0)).unwrap(),
                streamed,
                arriving,
            ] {
                let error = (DMatrix::from_fn(n, n, |i, j| gram[(i, j)]) - &expected).amax();
                assert!(error <= 5e-6 * expected.amax(), "{m} x {n} on {:?}: {error:e}", backend.device());
            }
        }
    }
}

//! Several devices as one.

use super::*;

/// Two devices of the first adapter, and then one of each of two drivers, if there are two.
fn teams() -> Vec<Team> {
    let Some((first, second)) = own().zip(own()) else { return Vec::new() };
    let mut adapters = crate::backend::gpu::adapters();
    adapters.dedup_by_key(|adapter| adapter.to_string());
    let mixed = adapters
        .iter()
        .take(2)
        .map(|adapter| adapter.open().map(|(device, _queue)| Gpu::new(&device).unwrap()).unwrap());
    [Team::new(vec![first, second])]
        .into_iter()
        .chain((adapters.len() > 1).then(|| Team::new(mixed.collect())))
        .collect()
}

#[test]
fn a_team_of_devices_iterates_as_one() {
    for team in teams() {
        let mut small = Trial::new(150, 2).dense(301, Rule::Clamp).inverse();
        small.limits = Limits { buffer: Some(8192), memory: Some(150_000) };
        let trials = [
            Trial::new(37, 1).dense(531, Rule::Clamp).sparse(97, false, Rule::Shrink).inverse(),
            Trial::new(37, 3).sparse(1031, true, Rule::Shrink).dense(11, Rule::Clamp),
            Trial::new(37, 24).dense(531, Rule::Clamp).inverse().family(),
            Trial::new(5, 1).dense(1, Rule::Clamp).inverse(),
            small,
        ];
        for trial in trials {
            trial.check_engine(&mut *team.engine(trial.layout()).unwrap(), team.device().unwrap());
        }
        let [lone, family] = [1, 8].map(|lanes| Trial::new(37, lanes).dense(531, Rule::Clamp).inverse());
        let (mut engine, family) = (team.engine(lone.layout()).unwrap(), family.family());
        lone.check_engine(&mut *engine, "a team");
        assert!(lone.check_picked_gram(&mut *engine, |i| i % 3 == 0));
        family.check_engine(&mut *family.after(1, &team), "a widened team");
    }
}

#[test]
fn a_team_shares_the_rows_and_passes_only_vectors_over_the_columns() {
    let Some(team) = teams().into_iter().next() else { return };
    let (m, n) = (4000, 64);
    let trial = Trial::new(n, 1).dense(m, Rule::Clamp).inverse();
    let mut engine =
        pollster::block_on(team.build(trial.layout(), &mut PackedCopy::default(), true)).unwrap();
    for member in [&engine.lead, &engine.helpers[0]] {
        assert!((4 * m * n / 2..4 * m * n * 6 / 10).contains(&(member.link.work.bytes_uploaded as usize)));
    }
    let whole = crate::backend::cpu::streamed_gram(&trial.layout().blocks[0].0, &Default::default());
    let streamed = team.gram(
        &trial.layout().blocks[0].0,
        Limits::default(),
        &Default::default(),
        &mut Default::default(),
    );
    for gram in [pollster::block_on(engine.gram(0)).unwrap(), streamed.unwrap()] {
        assert!((&gram - &whole).norm_max() < 1e-5);
    }
    trial.start(&mut engine).unwrap();
    engine.take_work();
    Trial::iterate(&mut engine, 10).unwrap();
    let work = engine.take_work();
    // Each iteration reads x and one gradient, and writes them; each batch has the controls and a status for each device.
    assert_eq!(
        (work.device_iterations, work.bytes_read_back, work.bytes_uploaded),
        (10, 80 * n as u64 + 160, 76 * n as u64 + 64)
    );
}

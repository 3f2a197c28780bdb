//! `splitfit bench`.

use super::*;

#[test]
fn the_bench_times_each_stage() {
    let bench = Folder::new().json("bench --backend cpu --size 0.002");
    assert_eq!((bench["timings"].as_array().unwrap().len(), &bench["kernels"][0]["share"]), (8, &1.0.into()));
    assert!(bench["timings"][0]["iterate"].as_f64().unwrap() > 0.0);
}

#[test]
fn the_bench_checks_each_adapter_and_describes_it() {
    let Some(_) = crate::support::gpu() else { return };
    let folder = Folder::new();
    let bench = folder.json("bench --size 0.001 --only huber,sparse-lasso");
    let adapters = bench["adapters"].as_array().unwrap();
    let agreed = bench["timings"].as_array().unwrap().iter().filter(|timing| timing["agrees"] == true);
    assert_eq!((agreed.count(), &bench["failures"]), (2 * adapters.len(), &serde_json::json!([])));
    let [backend, name, driver] = ["backend", "name", "driver"].map(|key| adapters[0][key].as_str().unwrap());
    assert_eq!(bench["backends"][backend], name);

    let text = folder.run("bench --size 0.001 --only median").out;
    let block = text.split("```").nth(1).unwrap();
    let system = bench["system"].as_str().unwrap();
    for words in
        [env!("CARGO_PKG_VERSION"), system, name, driver, "buffer_bytes", "CPU on: median", "failures: 0"]
    {
        assert!(block.contains(words), "{words} is not in {block}");
    }
    assert_eq!(folder.run("bench --device no-such-card").code, Some(3));
    folder.refuses("bench --backend cpu --device any", &["--device"]);
}

#[test]
fn the_bench_bounds_what_a_gpu_could_gain() {
    let Some(_) = crate::support::gpu() else { return };
    let bench = Folder::new().json("bench --size 0.001 --only ceiling");
    let ceilings = bench["ceilings"].as_array().unwrap();
    assert_eq!(ceilings.len(), 9);
    for row in ceilings {
        assert!(number(&row["host_seconds"]) > 0.0 && number(&row["host_reads"]) > 0.0, "{row}");
        assert_close(
            &[number(&row["ceiling"])],
            &[number(&row["cpu_seconds"]) / number(&row["host_seconds"])],
            1e-9,
        );
    }
}

#[test]
fn the_bench_compares_an_upload_with_a_read_on_the_host() {
    let Some(_) = crate::support::gpu() else { return };
    let bench = Folder::new().json("bench --size 0.001 --only kernels --device 0");
    let (kernels, rate) = (bench["kernels"].as_array().unwrap(), "gigabytes_per_second");
    for name in ["packing (on the host)", "upload (packing and copying)"] {
        let row = kernels.iter().find(|row| row["kernel"] == name).unwrap();
        assert_close(&[number(&row["share"])], &[number(&row[rate]) / number(&kernels[0][rate])], 1e-9);
    }
}

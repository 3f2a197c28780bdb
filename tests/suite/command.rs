//! The binary from end to end: commands, outputs, exit codes and saved models.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::assert_close;

pub fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data").join(name)).unwrap()
}

/// A scratch folder to run the binary in. It starts with the three tables.
pub struct Folder(tempfile::TempDir);

pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Folder {
    pub fn new() -> Self {
        let folder = Folder(tempfile::tempdir().unwrap());
        for name in ["stackloss.csv", "warpbreaks.csv", "nile.csv"] {
            folder.put(name, fixture(name));
        }
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn put(&self, name: &str, contents: impl AsRef<[u8]>) -> &Self {
        std::fs::write(self.path(name), contents).unwrap();
        self
    }

    fn spawn(&self, line: &str) -> std::process::Child {
        let mut command = Command::new(env!("CARGO_BIN_EXE_splitfit"));
        command.args(line.split(' ')).current_dir(self.0.path()).env_remove("RUST_LOG");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    pub fn feed(&self, line: &str, input: &[u8]) -> Ran {
        let mut child = self.spawn(line);
        child.stdin.take().unwrap().write_all(input).unwrap();
        child.wait_with_output().unwrap().into()
    }

    pub fn run(&self, line: &str) -> Ran {
        self.feed(line, b"")
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).json(0)
    }

    #[track_caller]
    pub fn refuses(&self, line: &str, words: &[&str]) {
        let ran = self.run(line);
        assert_eq!((ran.code, ran.out.as_str()), (Some(2), ""), "{line}: {}", ran.err);
        assert!(words.iter().all(|word| ran.err.contains(word)), "{line}: {}", ran.err);
    }
}

impl From<std::process::Output> for Ran {
    fn from(output: std::process::Output) -> Self {
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Ran { code: output.status.code(), out, err }
    }
}

impl Ran {
    #[track_caller]
    pub fn json(&self, code: i32) -> Value {
        assert_eq!(self.code, Some(code), "{}", self.err);
        serde_json::from_str(&self.out).unwrap()
    }

    #[track_caller]
    fn predictions(&self) -> Vec<f64> {
        assert_eq!((self.code, self.out.lines().next()), (Some(0), Some("prediction")), "{}", self.err);
        self.out.lines().skip(1).map(|line| line.parse().unwrap()).collect()
    }
}

pub fn numbers(value: &Value) -> Vec<f64> {
    serde_json::from_value(value.clone()).unwrap()
}

const STACKLOSS: &str = "stackloss.csv --target stack.loss";

#[test]
fn the_json_has_the_contracts_keys_on_both_backends() {
    for backend in ["cpu"].into_iter().chain(crate::support::gpu().map(|_| "gpu")) {
        let fit = Folder::new().json(&format!("huber {STACKLOSS} --delta 2 --backend {backend}"));
        assert_eq!(
            (&fit["format"], &fit["status"], &fit["backend"]),
            (&1.into(), &"optimal".into(), &backend.into())
        );
        assert_close(&[fit["objective"].as_f64().unwrap()], &[56.721_903_957], 1e-9);
        assert_eq!(fit["features"], serde_json::json!(["Air.Flow", "Water.Temp", "Acid.Conc."]));
        assert!(
            ["intercept", "gap", "scale", "std_errors", "device", "iterations", "seconds"]
                .iter()
                .all(|key| fit.get(key).is_some())
        );
        for counter in ["device_iterations", "dispatches", "readbacks", "bytes_uploaded", "bytes_read_back"] {
            assert_eq!(fit["work"][counter].as_u64().unwrap() > 0, backend == "gpu");
        }
    }
}

#[test]
fn every_command_prints_a_certified_summary() {
    let folder = Folder::new();
    folder
        .put("f.txt", "1 -1 0\n0 1 -1\n")
        .put("groups.txt", "air\nair\nacid\n")
        .put("factors.txt", "0 1 inf");
    let own = [
        "huber --scale joint",
        "lad",
        "least-squares --ridge 1",
        "quantile --tau 0.9",
        "lasso",
        "lasso --loss huber --path 5 --one-se",
        "lasso --lambda 3 --path 4 --groups groups.txt --standardize",
        "lasso --lambda 3 --penalty-weights factors.txt --nonnegative",
        "fusion --lambda 3 --loss absolute",
        "fused-lasso --fusion 2 --cv 3",
        "generalized-lasso --lambda 3 --operator f.txt",
        "trend --order 2 --position Acid.Conc.",
        "basis-pursuit --sigma 30",
    ];
    for command in own {
        let ran = folder.run(&format!("{command} {STACKLOSS}"));
        assert!(
            ran.code == Some(0) && ran.out.contains("optimal") && ran.out.contains("the CPU"),
            "{command}: {}{}",
            ran.out,
            ran.err
        );
    }
    let summary = folder.run(&format!("huber {STACKLOSS}")).out;
    assert!(
        summary.contains("  Air.Flow         0.829384     0.111005") && summary.contains("  21     15.0000"),
        "{summary}"
    );
    assert!(
        folder.run("completions bash").out.contains("fused-lasso")
            && folder.run("lasso --help").out.contains("Examples")
    );
    assert!(folder.run("devices").out.contains("cpu"));
}

#[test]
fn the_lasso_alone_finds_columns_in_any_units() {
    let mut random = crate::synthetic::Random::new(0);
    let row = |_| {
        let [large, small, noise] = [1e4, 1e-3, 1.0].map(|size| size * random.normal());
        format!("{large},{small},{noise},{}\n", 1e-4 * large + 2e3 * small + 0.1 * random.normal())
    };
    let fit = Folder::new()
        .put("data.csv", format!("a,b,c,y\n{}", (0..200).map(row).collect::<String>()))
        .json("lasso data.csv --target y");
    let x = numbers(&fit["coefficients"]);
    assert_close(&[1e4 * x[0], 1e-3 * x[1], x[2]], &[1.0, 2.0, 0.0], 0.02);
}

#[test]
fn exit_codes_tell_outcomes_apart() {
    let folder = Folder::new();
    assert_eq!(
        folder.run(&format!("lad {STACKLOSS} --max-iter 2 --json")).json(1)["status"],
        "iteration_limit"
    );
    let infeasible = folder.run(&format!("basis-pursuit {STACKLOSS} --json"));
    assert!(infeasible.json(1)["status"] == "infeasible" && infeasible.err.contains("smallest residual"));
    assert_eq!(folder.run(&format!("lad {STACKLOSS} --backend gpu --device no-such-card")).code, Some(3));
    for (options, word) in [
        ("lad --lambda 1", "--lambda"),
        ("lasso --lambda 1 --delta 1", "--delta"),
        ("lasso --lambda 1 --cv 3", "--cv"),
        ("lasso --lambda -1", "-1"),
        ("lasso --cv 22", "22"),
        ("quantile --tau 1", "tau"),
        ("trend --features Air.Flow", "--features"),
        ("lad --save stackloss.csv", "overwritten"),
        ("lad --save missing/model.json", "missing/model.json"),
    ] {
        folder.refuses(&format!("{options} {STACKLOSS}"), &[word]);
    }
}

#[test]
fn the_demo_recovers_its_truths() {
    let folder = Folder::new();
    let demo = folder.json("demo --backend cpu --report demo.html");
    let errors = |k: usize| {
        demo["experiments"][k]["fits"]
            .as_array()
            .unwrap()
            .iter()
            .map(|fit| fit["error"].as_f64().unwrap())
            .collect::<Vec<_>>()
    };
    let (robust, blocks, pursuit) = (errors(0), errors(1), errors(2));
    assert!(
        5.0 * robust[0] < robust[1]
            && robust[0] < robust[2]
            && 2.0 * blocks[2] < blocks[0]
            && pursuit.iter().all(|&error| error < 1e-12)
    );
    assert_eq!(std::fs::read_to_string(folder.path("demo.html")).unwrap().matches("<svg").count(), 10);
}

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
fn the_stages_account_for_the_time_of_a_fit_and_of_a_path() {
    // The share of `seconds` that the stages hold. Another process may interrupt between two, so the best counts.
    let share = |options: &str| {
        let fit = Folder::new().json(&format!("lasso {STACKLOSS} --loss absolute {options}"));
        let stages = ["prepare", "upload", "gram", "iterate", "polish", "certify"];
        assert_eq!(fit["stages"].as_object().unwrap().len(), stages.len());
        let total: f64 = stages.iter().map(|stage| fit["stages"][stage].as_f64().unwrap()).sum();
        total / fit["seconds"].as_f64().unwrap()
    };
    for options in ["--lambda 1", "--path 300 --no-cv"] {
        let best = (0..5).map(|_| share(options)).fold(0.0, f64::max);
        assert!((0.3..=1.0).contains(&best), "{options}: {best}");
    }
}

#[test]
fn a_saved_model_predicts_by_column_name() {
    let folder = Folder::new();
    let fit = folder.json("least-squares warpbreaks.csv --target breaks --save model.json");
    assert_eq!(
        fit,
        serde_json::from_slice::<Value>(&std::fs::read(folder.path("model.json")).unwrap()).unwrap()
    );
    assert_eq!(fit["features"], serde_json::json!(["wool=B", "tension=L", "tension=M"]));
    let predicted = folder
        .put("new.csv", "other,TENSION,wool\n1,H,A\n2,,A\n3,L,B\n")
        .run("predict model.json new.csv")
        .predictions();
    assert_close(&[predicted[0], predicted[2]], &[24.555_555_555_6, 33.5], 1e-10);
    assert!(predicted.len() == 3 && predicted[1].is_nan());

    folder
        .put("new.csv", "tension,wool\nH,C\n")
        .refuses("predict model.json new.csv", &["line 2", "wool", "\"C\"", "A, B"]);
    folder
        .put("new.csv", "tension,fibre\nH,A\n")
        .refuses("predict model.json new.csv", &["no column \"wool\""]);
    folder
        .put("newer.json", r#"{"format": 2}"#)
        .refuses("predict newer.json new.csv", &["format 2", "newer"]);
    folder
        .put("cut.json", &fixture("format-1.json")[..100])
        .refuses("predict cut.json new.csv", &["truncated"]);
}

#[test]
fn a_format_1_model_still_opens() {
    let folder = Folder::new();
    let saved: Value = serde_json::from_slice(&fixture("format-1.json")).unwrap();
    let (x, intercept) = (numbers(&saved["coefficients"]), saved["intercept"].as_f64().unwrap());
    let predicted = folder
        .put("model.json", fixture("format-1.json"))
        .feed("predict model.json -", b"wool,tension\nA,H\nB,M\n")
        .predictions();
    assert_close(&predicted, &[intercept, intercept + x[0] + x[2]], 1e-15);
}

#[test]
fn a_trend_predicts_between_its_dates() {
    let folder = Folder::new();
    folder.put("days.csv", "day,y\n2024-03-01,9\n2024-02-27,3\n2024-02-28,5\n2024-03-05,17\n");
    assert_close(
        &numbers(&folder.json("trend days.csv --position day --lambda 1 --save model.json")["coefficients"]),
        &[9.0, 3.0, 5.0, 17.0],
        1e-9,
    );
    assert_close(
        &folder.feed("predict model.json -", b"day\n29.02.2024\n06.03.2024\n").predictions(),
        &[7.0, 19.0],
        1e-9,
    );
}

#[test]
fn a_report_is_self_contained_and_keeps_names_as_text() {
    let folder = Folder::new();
    folder.put(
        "data.csv",
        String::from_utf8(fixture("stackloss.csv")).unwrap().replace("Air.Flow", "<script>&"),
    );
    let plain = folder.json("lasso data.csv --target stack.loss --loss huber --delta 2");
    assert_eq!(
        folder.json("lasso data.csv --target stack.loss --loss huber --delta 2 --report page.html")["coefficients"],
        plain["coefficients"]
    );
    let page = std::fs::read_to_string(folder.path("page.html")).unwrap();
    assert!(
        !page.contains("<script")
            && page.contains("&lt;script&gt;&amp;")
            && !page.contains("src=")
            && !page.contains("href=")
    );
    for plot in [
        "Residuals against",
        "The loss beside",
        "by index",
        "along the path",
        "Cross-validation",
        "objective",
        "residuals",
    ] {
        assert!(page.contains(plot), "{plot}");
    }
}

#[test]
fn a_closed_pipe_is_not_a_failure() {
    let folder = Folder::new();
    let mut child = folder.spawn("lad - --target stack.loss");
    drop(child.stdout.take());
    child.stdin.take().unwrap().write_all(&fixture("stackloss.csv")).unwrap();
    let ran = Ran::from(child.wait_with_output().unwrap());
    assert_eq!((ran.code, ran.err.as_str()), (Some(0), ""));
}

#[cfg(target_os = "linux")]
#[test]
fn ctrl_c_prints_the_best_fit_so_far() {
    let (folder, mut random) = (Folder::new(), crate::synthetic::Random::new(0));
    folder.put(
        "long.txt",
        random.normals(20_000, 1.0).iter().map(|value| format!("{value}\n")).collect::<String>(),
    );
    let child = folder.spawn("trend long.txt --path 1000 --json");
    // The second bit of this mask is set once the handler for SIGINT is in place.
    let caught = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("SigCgt:")?.trim(), 16).ok())
            .unwrap()
            & 2
            != 0
    };
    assert!((0..6000).any(|_| (std::thread::sleep(std::time::Duration::from_millis(10)), caught()).1));
    assert!(
        Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())]).status().unwrap().success()
    );
    let fit = Ran::from(child.wait_with_output().unwrap()).json(1);
    assert_eq!((&fit["status"], numbers(&fit["coefficients"]).len()), (&"cancelled".into(), 20_000));
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// With the intercept's first, as R lists them.
fn std_errors(fit: &Value) -> Vec<f64> {
    fit["intercept_std_error"].as_f64().into_iter().chain(numbers(&fit["std_errors"])).collect()
}

#[test]
fn quantile_standard_errors_match_quantreg() {
    const WARPBREAKS: &str = "warpbreaks.csv --target breaks";
    const NILE: &str = "nile.csv --target flow";
    // summary(rq(...), se = "ker") in quantreg 5.94, where the solution is unique.
    let expected: [(&str, &str, &[f64]); 9] = [
        ("lad", STACKLOSS, &[14.0597364, 0.243502748, 0.578943305, 0.181421698]),
        ("lad --no-intercept", STACKLOSS, &[0.446252837, 1.19956947, 0.200691266]),
        ("quantile --tau 0.1", STACKLOSS, &[10.6409383, 0.257964263, 0.503348041, 0.209561813]),
        ("quantile --tau 0.75", STACKLOSS, &[26.9782271, 0.371182785, 1.00963551, 0.356417986]),
        ("quantile --tau 0.25", WARPBREAKS, &[5.58275795, 5.75261419, 6.94670703, 6.51420736]),
        ("quantile --tau 0.9", WARPBREAKS, &[6.55439287, 7.25793736, 8.25238655, 7.66121646]),
        ("quantile --tau 0.02", NILE, &[1670.45767, 0.866657753]),
        ("quantile", NILE, &[1904.90297, 0.9898014]),
        ("quantile --tau 0.9 --std-errors", NILE, &[1272.28664, 0.661272307]),
    ];
    for (command, data, expected) in expected {
        let found = std_errors(&Folder::new().json(&format!("{command} {data}")));
        let ratios: Vec<f64> = found.iter().zip(expected).map(|(found, expected)| found / expected).collect();
        assert_close(&ratios, &vec![1.0; expected.len()], 1e-7);
    }
}

#[test]
fn several_quantiles_equal_separate_fits() {
    let folder = Folder::new();
    let backends = ["cpu"].into_iter().chain(crate::support::gpu().map(|_| "gpu"));
    let commands = backends.map(|backend| format!("quantile {STACKLOSS} --backend {backend}"));
    for command in commands.chain([format!("lasso {STACKLOSS} --loss quantile --lambda 2.37")]) {
        let all = folder.json(&format!("{command} --tau 0.9,0.1,0.5"));
        let fits = all["fits"].as_array().unwrap();
        assert_eq!(fits.iter().map(|fit| number(&fit["tau"])).collect::<Vec<_>>(), [0.9, 0.1, 0.5]);
        for fit in fits {
            let alone = folder.json(&format!("{command} --tau {}", fit["tau"]));
            assert!(fit["status"] == "optimal" && number(&fit["gap"]) <= 1e-8 && alone.get("fits").is_none());
            let all = |fit: &Value| {
                let errors = if command.starts_with("lasso") { Vec::new() } else { std_errors(fit) };
                [
                    numbers(&fit["coefficients"]),
                    vec![number(&fit["intercept"]), number(&fit["objective"])],
                    errors,
                ]
            };
            assert_close(&all(fit).concat(), &all(&alone).concat(), 1e-6);
        }
        assert!(
            all["status"] == "optimal" && all["format"] == 1 && all["work"]["host_passes"].as_u64() > Some(0)
        );
        let stages: f64 = all["stages"].as_object().unwrap().values().map(number).sum();
        assert!(0.0 < stages && stages <= number(&all["seconds"]));
    }
}

#[test]
fn several_quantiles_are_shown_saved_and_predicted() {
    let folder = Folder::new();
    let summary =
        folder.run(&format!("quantile {STACKLOSS} --tau 0.1,0.9 --save model.json --report page.html")).out;
    for words in ["tau 0.1", "tau 0.9", "0.315421", "0.792952", "std. error", "optimal: each of the 2"] {
        assert!(summary.contains(words), "{summary}");
    }
    let page = std::fs::read_to_string(folder.path("page.html")).unwrap();
    assert!(page.matches("<svg").count() == 4 && page.contains("Air.Flow, by quantile"));

    // A release that does not know `fits` needs these two, and so refuses the model.
    let mut saved: Value =
        serde_json::from_slice(&std::fs::read(folder.path("model.json")).unwrap()).unwrap();
    assert!(saved["coefficients"].is_null() && saved["intercept"].is_null());
    let ran = folder.feed("predict model.json -", b"Air.Flow,Water.Temp,Acid.Conc.\n1,0,0\n1,,0\n");
    let lines: Vec<&str> = ran.out.lines().collect();
    assert_eq!((lines[0], lines[2]), ("prediction_0.1,prediction_0.9", "NaN,NaN"));
    let first: Vec<f64> = lines[1].split(',').map(|field| field.parse().unwrap()).collect();
    assert_close(&first, &[-29.014_018_7 + 0.315_420_6, -58.543_318_6 + 0.792_951_5], 1e-8);
    saved["fits"][1]["coefficients"] = serde_json::json!([1.0]);
    folder.put("cut.json", saved.to_string()).refuses("predict cut.json stackloss.csv", &["damaged"]);
    saved["fits"] = serde_json::json!([]);
    folder.put("cut.json", saved.to_string()).refuses("predict cut.json stackloss.csv", &["damaged"]);

    let trend = "trend nile.csv --position year --loss quantile --tau 0.1,0.9 --lambda 50";
    assert!(folder.run(&format!("{trend} --save trend.json --report page.html")).out.contains("tau 0.9"));
    let predicted = folder.feed("predict trend.json -", b"year\n1900.5\n").out;
    let (low, high) = predicted.lines().nth(1).unwrap().split_once(',').unwrap();
    assert!(low.parse::<f64>().unwrap() + 100.0 < high.parse().unwrap());
}

#[test]
fn one_quantile_or_draw_without_a_certificate_is_never_silent() {
    let folder = Folder::new();
    let ran = folder.run(&format!("quantile {STACKLOSS} --tau 0.2,0.8 --max-iter 2 --json"));
    assert!(ran.json(1)["status"] == "iteration_limit" && ran.err.contains("tau 0.8: "), "{}", ran.err);
    let ran = folder.run(&format!("lad {STACKLOSS} --bootstrap 50 --max-iter 2 --json"));
    assert!(ran.json(1)["bootstrap"]["status"] == "iteration_limit" && ran.err.contains("did not converge"));
    let ran =
        folder.run(&format!("quantile {STACKLOSS} --tau 0.2,0.8 --bootstrap 1000000 --time-limit 1 --json"));
    let fit = ran.json(1);
    assert!(fit["status"] == "time_limit" && ran.err.contains("of 1000000 draws"), "{}", ran.err);
    assert!(fit["bootstrap"]["draws"].as_u64() < fit["bootstrap"]["requested"].as_u64());
    assert!(fit["fits"][1]["intercept"] != fit["fits"][0]["intercept"], "the second has a fit of its own");
}

#[test]
fn every_unpenalised_loss_has_a_bootstrap_that_its_seed_repeats() {
    let folder = Folder::new();
    for command in ["huber", "huber --delta 90", "lad", "least-squares", "quantile --tau 0.3,0.8"] {
        let line = format!("{command} nile.csv --target flow");
        let with = |options: &str| {
            let fit = folder.json(&format!("{line}{options}"));
            fit.get("fits").map_or(fit.clone(), |fits| fits[1].clone())
        };
        let [plain, first, again, other] =
            ["", " --bootstrap 99", " --bootstrap 99 --seed 0", " --bootstrap 99 --seed 1"].map(with);
        assert!(first["intervals"] == again["intervals"] && first["intervals"] != other["intervals"]);
        let (slope, ends) = (numbers(&plain["coefficients"])[0], numbers(&first["intervals"][0]));
        assert!(ends[0] < slope && slope < ends[1] && first["intercept_interval"].is_array(), "{command}");
        assert_close(&numbers(&first["coefficients"]), &[slope], 1e-3);
        assert_close(&std_errors(&first), &std_errors(&plain), 0.5);

        let ran = folder.run(&format!("{line} --bootstrap 40 --report page.html"));
        assert!(ran.out.contains("97.5%") && ran.out.contains("40 draws by row") && ran.err.is_empty());
        assert!(std::fs::read_to_string(folder.path("page.html")).unwrap().contains("95% interval"));
    }
    assert!(folder.run(&format!("lad {STACKLOSS} --bootstrap 5")).err.contains("only the range of 5 draws"));
}

#[test]
fn clusters_may_be_text_and_are_not_features() {
    let (folder, mut random) = (Folder::new(), crate::synthetic::Random::new(0));
    // More clusters than a feature may have levels. Each is one row four times, which tells no more than it does once.
    let rows: Vec<String> =
        (0..2100).map(|k| format!("{},firm {k},{}\n", random.normal(), random.normal())).collect();
    folder.put("once.csv", format!("x,firm,y\n{}", rows.concat()));
    folder.put("often.csv", format!("x,firm,y\n{}1,,2\n", rows.concat().repeat(4)));
    let once = folder.json("least-squares once.csv --target y --bootstrap 40");
    let ran = folder.run("least-squares often.csv --target y --bootstrap 40 --cluster firm --json");
    let often = ran.json(0);
    assert!(often["features"] == serde_json::json!(["x"]) && often["bootstrap"]["clusters"] == 2100);
    assert!(ran.err.contains("dropped 1 of 8401 rows"), "{}", ran.err);
    assert_close(&std_errors(&often), &std_errors(&once), 1e-4);

    folder.put("spelt.csv", "x,firm,y\n1,3,2\n2,3.0,1\n3,4,5\n4,04,3\n5,5,9\n");
    let spelt = folder.run("least-squares spelt.csv --target y --bootstrap 40 --cluster firm --json");
    assert_eq!(spelt.json(0)["bootstrap"]["clusters"], 3);

    folder.put("a.npy", fixture("small-f64.npy")).put("b.npy", fixture("small-response.npy"));
    let matrix = "least-squares a.npy --response b.npy --bootstrap 40 --cluster labels.txt";
    let ran = folder.put("labels.txt", "a\na\nb\nb\nc\nc\n").run(matrix);
    assert!(ran.out.contains("over 3 clusters") && ran.err.contains("only 3 clusters"), "{}", ran.err);
    folder.put("labels.txt", "a\nb\n").refuses(matrix, &["6 rows", "2 cluster labels"]);
    folder.put("labels.txt", "a\na\nNA\nb\nc\nc\n").refuses(matrix, &["label 3", "missing"]);
    folder.put("labels.txt", "a\n".repeat(6)).refuses(matrix, &["one cluster"]);
}

#[test]
fn quantiles_and_draws_that_cannot_work_are_refused() {
    for (options, words) in [
        ("quantile --tau 0.1,1.5", "strictly between 0 and 1"),
        ("quantile --tau 0.1,,0.5", "--tau"),
        ("quantile --tau 0.5,0.2,0.50", "0.5 twice"),
        ("lasso --loss quantile --tau 0.1,0.9", "fixed --lambda"),
        ("lasso --loss quantile --tau 0.1,0.9 --lambda 1 --path 5", "fixed --lambda"),
        ("lasso --tau 0.1,0.9 --lambda 1", "--loss quantile"),
        ("lasso --lambda 1 --bootstrap 100 --seed 1", "under a penalty"),
        ("basis-pursuit --bootstrap 100", "under a penalty"),
        ("huber --bootstrap 100 --ridge 1", "--ridge"),
        ("lad --bootstrap 1", "at least 2 draws"),
        ("lad --cluster Air.Flow", "--bootstrap"),
        ("lad --seed 1", "--bootstrap"),
        ("lad --bootstrap 50 --cluster plant", "no column \"plant\""),
        ("lad --bootstrap 50 --cluster stack.loss", "target"),
        ("lad --bootstrap 50 --cluster Air.Flow --features Air.Flow", "cannot be a feature"),
    ] {
        Folder::new().refuses(&format!("{options} {STACKLOSS}"), &[words]);
    }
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

//! Commands, outputs, exit codes and saved models.

use super::*;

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
        for counter in
            ["device_iterations", "dispatches", "readbacks", "waits", "bytes_uploaded", "bytes_read_back"]
        {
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
            && pursuit[2] < 1e-12
    );
    let iterations = |k: usize| number(&demo["experiments"][2]["fits"][k]["iterations"]);
    assert!(iterations(0) != iterations(1) && !folder.run("demo --backend cpu").out.contains("e0"));
    assert_eq!(std::fs::read_to_string(folder.path("demo.html")).unwrap().matches("<svg").count(), 11);
    assert!(errors(3)[0] < 0.15 && folder.read("demo.html").matches("<img").count() == 3);
    let at_the_default = |k: usize| number(&demo["relaxation"][k]["ratios"][3]);
    assert!(at_the_default(0) < 1.0 && at_the_default(1) < 1.0 && at_the_default(2) > 1.0, "{demo}");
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

    let unseen = folder.put("new.csv", "tension,wool\nH,C\n").run("predict model.json new.csv");
    assert!(unseen.predictions()[0].is_nan());
    assert!(["wool", "\"C\"", "A, B"].iter().all(|word| unseen.err.contains(word)), "{}", unseen.err);
    folder
        .put("new.csv", "tension,fibre\nH,A\n")
        .refuses("predict model.json new.csv", &["no column \"wool\""]);
    folder
        .put("newer.json", r#"{"format": 99}"#)
        .refuses("predict newer.json new.csv", &["format 99", "newer"]);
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
        "Q-Q plot",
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

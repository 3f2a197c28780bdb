//! Standard errors, several quantiles and the bootstrap.

use super::*;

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
        ("lad --cluster Air.Flow --ridge 1", "--ridge"),
        ("lad --seed 1", "--bootstrap"),
        ("lad --bootstrap 50 --cluster plant", "no column \"plant\""),
        ("lad --bootstrap 50 --cluster stack.loss", "target"),
        ("lad --weights Air.Flow --features Air.Flow", "cannot be a feature"),
    ] {
        Folder::new().refuses(&format!("{options} {STACKLOSS}"), &[words]);
    }
}

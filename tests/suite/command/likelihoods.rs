//! `logistic`, `poisson` and their losses. The figures are statsmodels' GLM's.

use super::*;

const VOTE: &str = "logistic anes96.csv --target vote";
const BREAKS: &str = "poisson warpbreaks.csv --target breaks";

fn with_intercept(fit: &Value, key: &str, of_intercept: &str) -> Vec<f64> {
    [vec![number(&fit[of_intercept])], numbers(&fit[key])].concat()
}

#[test]
fn two_public_tables_match_statsmodels() {
    let folder = Folder::new();
    folder.put("anes96.csv", fixture("anes96.csv"));
    let tables = [
        (
            VOTE,
            vec![
                -7.81114724070575,
                1.0452294178298507,
                0.5976273328630627,
                0.010130938798839365,
                0.05508713350943299,
                0.03944894230836947,
            ],
            vec![0.79907597264, 0.07309677932, 0.10820572994, 0.00720415850, 0.08041719787, 0.02209603734],
            vec![0.79077135452, 0.07735528957, 0.11397211406, 0.00702785979, 0.08034358205, 0.02044845664],
            (496.343121477522, 0.07420616238, 0.9613222334415404),
        ),
        (
            BREAKS,
            vec![3.1734746484292358, -0.20598844263862034, 0.5184884965115594, 0.19716806491094863],
            vec![0.05567338008, 0.05157124278, 0.06395951940, 0.06833275731],
            vec![0.10761127996, 0.10841393663, 0.12982524093, 0.12620545555],
            (210.39188876245382, 0.00390903419, 40.12353801169598),
        ),
    ];
    for (command, coefficients, classical, robust, (deviance, last_p_value, first_mean)) in tables {
        for backend in ["cpu"].into_iter().chain(crate::support::gpu().map(|_| "gpu")) {
            let fit = folder.json(&format!("{command} --backend {backend} --save model.json"));
            assert_close(&with_intercept(&fit, "coefficients", "intercept"), &coefficients, 1e-10);
            assert_close(&with_intercept(&fit, "std_errors", "intercept_std_error"), &classical, 1e-8);
            assert_close(&[number(&fit["deviance"])], &[deviance], 1e-12);
            assert_close(&[numbers(&fit["p_values"]).pop().unwrap()], &[last_p_value], 1e-7);
            assert_eq!(fit["format"], 2);
        }
        assert_close(
            &with_intercept(
                &folder.json(&format!("{command} --robust")),
                "std_errors",
                "intercept_std_error",
            ),
            &robust,
            1e-8,
        );
        let table = command.split(' ').nth(1).unwrap();
        assert_close(
            &folder.run(&format!("predict model.json {table}")).predictions()[..1],
            &[first_mean],
            1e-9,
        );
    }
    assert_eq!(folder.json("lasso warpbreaks.csv --target breaks --lambda 1")["format"], 1);
}

#[test]
fn a_model_of_format_2_opens() {
    let folder = Folder::new();
    folder
        .put("model.json", fixture("format-2.json"))
        .put("new.csv", "PID,selfLR,age,educ,income\n6,7,36,3,1\n");
    let ran = folder.run("predict model.json new.csv");
    assert_close(&ran.predictions(), &[0.9613222334415404], 1e-9);
    assert!(ran.err.contains("probability of \"Dole\""));
    folder.put("model.json", folder.read("model.json").replace("\"link\"", "\"other\""));
    folder.refuses("predict model.json new.csv", &["damaged"]);
}

#[test]
fn two_labels_are_read_and_a_third_is_named() {
    let folder = Folder::new();
    let table = |[zero, one]: [&str; 2]| {
        let row = |(i, class): (usize, usize)| format!("{i},{}\n", [zero, one][class]);
        format!("x,y\n{}", String::from_iter([1, 0, 0, 1, 0, 1, 1, 0, 1, 1].into_iter().enumerate().map(row)))
    };
    let plain = folder.put("t.csv", table(["0", "1"])).json("logistic t.csv --target y");
    for labels in [
        ["no", "yes"],
        ["FALSE", "TRUE"],
        ["-1", "1"],
        ["1", "2"],
        ["nein", "ja"],
        ["benign", "Malignant"],
        ["none", "cancer"],
    ] {
        let fit = folder.put("t.csv", table(labels)).json("logistic t.csv --target y");
        assert_eq!(
            (&fit["coefficients"], &fit["classes"]),
            (&plain["coefficients"], &Value::from_iter(labels))
        );
        assert!(folder.run("logistic t.csv --target y").out.contains(&format!("\"{}\" is 1", labels[1])));
        let column = |k: usize| {
            String::from_iter(
                table(labels).lines().map(|line| format!("{}\n", line.split(',').nth(k).unwrap())),
            )
        };
        let apart =
            folder.put("x.csv", column(0)).put("y.txt", column(1)).json("logistic x.csv --response y.txt");
        assert_eq!(apart["coefficients"], plain["coefficients"]);
    }
    folder.put("t.csv", table(["no", "yes"]).replace("3,yes", "3,Yes"));
    assert_eq!(folder.json("logistic t.csv --target y")["coefficients"], plain["coefficients"]);
    folder
        .put("t.csv", table(["no", "yes"]).replace("1,no", "1,maybe"))
        .refuses("logistic t.csv --target y", &["row 2 (line 3)", "\"maybe\" is a third label"]);
    folder
        .put("t.csv", table(["0", "1"]).replace("4,0", "4,2"))
        .refuses("lasso t.csv --target y --loss logistic", &["row 5", "\"2\""]);
    folder
        .put("t.csv", table(["0", "1"]).replace("4,0", "4,-3"))
        .refuses("poisson t.csv --target y", &["row 5", "-3 is negative"]);
    folder.refuses("lasso t.csv --target y --offset x", &["--offset applies only"]);
}

#[test]
fn an_offset_goes_with_the_model() {
    let folder = Folder::new();
    let exposures = [1.0f64, 2.0, 4.0, 1.0, 3.0];
    let rows = [("a", 2), ("a", 3), ("a", 9), ("b", 7), ("b", 9)].into_iter().zip(exposures);
    let rows =
        String::from_iter(rows.map(|((group, count), years)| format!("{group},{count},{}\n", years.ln())));
    folder.put("t.csv", format!("group,count,log_years\n{rows}"));
    // Each group's rate is its count over its exposure.
    let means = [2.0, 4.0, 8.0, 4.0, 12.0];
    let fit = folder.json("poisson t.csv --target count --offset log_years --save model.json");
    assert_close(&numbers(&fit["coefficients"]), &[2f64.ln()], 1e-10);
    assert_close(&folder.run("predict model.json t.csv").predictions(), &means, 1e-10);
    folder.put("new.csv", "group,other\nb,0\n").refuses("predict model.json new.csv", &["log_years"]);
    assert_close(&folder.run("predict model.json new.csv --offset other").predictions(), &[4.0], 1e-10);
    folder.json("trend t.csv --target count --offset log_years --loss poisson --order 0 --lambda 100 --save model.json");
    assert_close(
        &folder.run("predict model.json t.csv").predictions(),
        &exposures.map(|years| years * 30.0 / 11.0),
        1e-9,
    );
}

#[test]
fn separation_names_its_columns() {
    let folder = Folder::new();
    folder.put("t.csv", "site,age,count\na,1,2\na,2,1\na,3,4\nb,1,0\nb,4,0\nc,2,3\nc,1,0\n");
    let ran = folder.run("poisson t.csv --target count --bootstrap 50 --json");
    let fit = ran.json(1);
    assert_eq!((&fit["status"], &fit["diverging"]), (&"stalled".into(), &Value::from_iter(["site=b"])));
    assert!(
        ran.err.contains("no finite optimum") && ran.err.contains("without bound: site=b."),
        "{}",
        ran.err
    );
    assert_eq!(folder.json("poisson t.csv --target count --ridge 0.1")["status"], "optimal");
    folder.put("first.csv", "g,y\na,0\na,0\nb,1\nb,0\nc,1\nc,0\n");
    assert!(folder.run("logistic first.csv --target y").err.contains("against the first, g=a."));
}

#[test]
fn a_bare_list_of_labels_has_no_header() {
    let folder = Folder::new();
    folder
        .put("bare.csv", "yes\nno\nno\nyes\nno\nyes\nyes\n")
        .put("named.csv", "won\nyes\nno\nno\nyes\nno\nyes\n");
    let rows = |file: &str| folder.json(&format!("trend {file} --loss logistic --lambda 1"))["rows"].clone();
    assert_eq!([rows("bare.csv"), rows("named.csv")], [7, 6]);
}

#[test]
fn reports_show_calibration_and_roc() {
    let folder = Folder::new();
    folder.put("anes96.csv", fixture("anes96.csv"));
    folder.json(&format!("{VOTE} --report a.html"));
    folder.json("lasso warpbreaks.csv --target breaks --loss poisson --path 10 --report b.html");
    let [classes, counts] = ["a.html", "b.html"].map(|page| folder.read(page));
    assert!(classes.contains("Calibration") && classes.contains("ROC curve, with an area of 0.954"));
    assert!(counts.contains("Calibration") && !counts.contains("ROC"));
}

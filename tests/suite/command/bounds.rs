//! `--bounds`, `--nonnegative`, and `--groups` of an operator's rows.

use serde_json::json;

use super::{Folder, STACKLOSS, number, numbers};
use crate::support::assert_close;

/// Each coefficient has three rows of its own, so without an intercept it is fitted alone, and a bound clips it.
/// The means of y are −3, 0.5 and 5, and the medians −2, 0.25 and 4.
const APART: &str = "\
a,b,c,y,class,count
1,0,0,-6,0,0
1,0,0,-2,0,0
1,0,0,-1,0,0
0,1,0,0,0,1
0,1,0,0.25,1,1
0,1,0,1.25,1,4
0,0,1,3,1,10
0,0,1,4,1,20
0,0,1,8,1,30
";
const DATA: &str = "apart --features a,b,c --no-intercept";

fn folder() -> Folder {
    let folder = Folder::new();
    folder.put("apart", APART).put("identity", "1,0,0\n0,1,0\n0,0,1\n").put("steps", "0\n0\n0\n6\n6\n6\n");
    folder
}

/// The words after a summary's heading.
#[track_caller]
fn fact(folder: &Folder, line: &str, name: &str) -> String {
    let ran = folder.run(line);
    assert_eq!(ran.code, Some(0), "{line}: {}", ran.err);
    let found = ran.out.lines().find_map(|row| row.strip_prefix(name));
    found.unwrap_or_default().trim().into()
}

#[test]
fn every_regression_is_clipped_to_its_bounds() {
    let folder = folder();
    let cases = [
        ("least-squares --target y", 0.5),
        ("least-squares --target y --ridge 3", 0.25),
        ("huber --target y --delta 0.5", 0.375),
        ("lad --target y", 0.25),
        ("quantile --target y --tau 0.2", 0.0),
        ("logistic --target class", 2f64.ln()),
        ("poisson --target count", 2f64.ln()),
        ("lasso --target y --lambda 0.3", 0.4),
        ("generalized-lasso --target y --lambda 0.3 --operator identity", 0.4),
        // The middle coefficient is pulled equally from both sides.
        ("fusion --target y --lambda 0.3", 0.5),
        ("fused-lasso --target y --lambda 0.3 --fusion 0.3", 0.4),
    ];
    for (command, middle) in cases {
        for (options, low) in [("--bounds -1,1", -1.0), ("--bounds=-1,1 --nonnegative", 0.0)] {
            let line = format!("{command} {DATA} {options}");
            let fit = folder.json(&line);
            let x = numbers(&fit["coefficients"]);
            assert_eq!([x[0], x[2]], [low, 1.0], "{line}");
            assert!((x[1] - middle).abs() < 1e-6, "{line}: {x:?}");
            assert_eq!(fit["bounds"], json!([low, 1.0]), "{line}");
            assert_eq!(fit["on_bounds"]["high"], json!(["c"]), "{line}");
        }
    }
}

#[test]
fn a_side_may_be_empty_or_infinite() {
    let folder = folder();
    let cases = [
        ("--bounds -inf,0", [-3.0, 0.0, 0.0], json!([null, 0.0])),
        ("--bounds 0,inf", [0.0, 0.5, 5.0], json!([0.0, null])),
        ("--nonnegative", [0.0, 0.5, 5.0], json!([0.0, null])),
        ("--bounds ,4", [-3.0, 0.5, 4.0], json!([null, 4.0])),
        ("--bounds -.5,", [-0.5, 0.5, 5.0], json!([-0.5, null])),
        ("--bounds 2,2", [2.0; 3], json!([2.0, 2.0])),
        ("--bounds -inf,inf", [-3.0, 0.5, 5.0], json!(null)),
    ];
    for (options, expected, bounds) in cases {
        let fit = folder.json(&format!("least-squares {DATA} --target y {options}"));
        assert_close(&numbers(&fit["coefficients"]), &expected, 1e-9);
        assert_eq!(fit["bounds"], bounds, "{options}");
        assert_eq!(fit["std_errors"].is_null(), !bounds.is_null(), "{options}");
    }
}

#[test]
fn the_intercept_is_free_and_a_saved_model_keeps_its_format() {
    let folder = folder();
    folder.put("line", "x,y\n0,-10\n1,-7\n2,-4\n");
    let fit = folder.json("least-squares line --target y --bounds 0,2 --standardize --save model");
    assert_eq!(fit["coefficients"], json!([2.0]));
    assert_eq!(fit["format"], 1);
    assert_close(&[number(&fit["intercept"])], &[-9.0], 1e-9);
    assert_close(&folder.run("predict model line").predictions(), &[-9.0, -7.0, -5.0], 1e-9);
}

#[test]
fn a_trend_is_clipped_and_keeps_its_knot() {
    let folder = folder();
    let line = "trend steps --order 0 --lambda 3 --bounds ,4";
    let fit = folder.json(line);
    assert_close(&numbers(&fit["coefficients"]), &[1.0, 1.0, 1.0, 4.0, 4.0, 4.0], 1e-9);
    assert_eq!(fit["knots"].as_array().unwrap().len(), 1);
    assert_eq!(fact(&folder, line, "Bounds"), "at most 4; at 4: 3 of the 6 points");
    let image = folder.json("trend steps --order 0 --grid 2,3 --lambda 1 --bounds 2,");
    assert_close(&numbers(&image["coefficients"]), &[2.0, 2.0, 2.0, 5.0, 5.0, 5.0], 1e-9);
    assert_eq!(image["segments"].as_array().unwrap().len(), 2);
}

#[test]
fn basis_pursuit_goes_round_a_bound_or_is_infeasible() {
    let folder = folder();
    folder.put("wide", "a,b,c,y\n1,2,-4,2\n2,4,-8,4\n");
    let solution = |options: &str| {
        numbers(&folder.json(&format!("basis-pursuit wide --target y {options}"))["coefficients"])
    };
    assert_close(&solution("--nonnegative"), &[0.0, 1.0, 0.0], 1e-9);
    assert_close(&solution("--bounds 0,0.75"), &[0.5, 0.75, 0.0], 1e-9);
    let ran = folder.run("basis-pursuit wide --target y --bounds 0,0.5 --json");
    assert_eq!(ran.json(1)["status"], "infeasible");
}

#[test]
fn paths_folds_and_quantiles_stay_within_the_bounds() {
    let folder = folder();
    for low in [-1.0, 0.25] {
        for options in ["--path 6 --no-cv", "--path 6 --cv 3", "--path 6 --lambda 0.3"] {
            let fit = folder.json(&format!("lasso {DATA} --target y --bounds {low},1 {options}"));
            for point in fit["path"].as_array().unwrap() {
                let shrinkage = number(&point["lambda"]) / 3.0;
                let shrunk = |mean: f64| (mean.signum() * (mean.abs() - shrinkage).max(0.0)).clamp(low, 1.0);
                assert_close(&numbers(&point["coefficients"]), &[-3.0, 0.5, 5.0].map(shrunk), 1e-7);
            }
        }
    }
    let line = format!("quantile {DATA} --target y --tau 0.2,0.8 --bounds -2,5");
    let fits = &folder.json(&line)["fits"];
    assert_close(&numbers(&fits[0]["coefficients"]), &[-2.0, 0.0, 3.0], 1e-9);
    assert_close(&numbers(&fits[1]["coefficients"]), &[-1.0, 1.25, 5.0], 1e-9);
    assert_eq!(fits[1]["on_bounds"], json!({ "low": [], "high": ["c"] }));
    assert_eq!(fact(&folder, &line, "Bounds"), "from -2 to 5; at -2 for some tau: a; at 5 for some tau: c");
}

#[test]
fn a_bounded_fit_has_no_standard_errors_or_tests() {
    let folder = folder();
    let line = format!("least-squares {STACKLOSS} --bounds 0,1 --report page");
    let fit = folder.json(&line);
    for key in ["std_errors", "p_values", "intervals", "inference", "goodness"] {
        assert!(fit[key].is_null(), "{key}");
    }
    let expected = "from 0 to 1; at 0: Acid.Conc.; at 1: Water.Temp";
    assert_eq!(fact(&folder, &line, "Bounds"), expected);
    assert!(folder.read("page").contains(expected));
    assert!(fact(&folder, &line, "Errors").starts_with("none"));
    assert_eq!(fact(&folder, &line, "F-test"), "");
    let loose = format!("huber {STACKLOSS} --bounds -1e300,9");
    assert_eq!(fact(&folder, &loose, "Bounds"), "from -1e300 to 9; no coefficient is on a bound");
    for option in ["--std-errors", "--robust", "--bootstrap 50", "--cluster site"] {
        let name = option.split(' ').next().unwrap();
        folder.refuses(&format!("huber absent --target y --bounds 0,1 {option}"), &[name, "--bounds"]);
        folder.refuses(&format!("lad absent --target y --nonnegative {option}"), &[name, "--nonnegative"]);
    }
}

#[test]
fn bad_bounds_are_refused_before_the_data_is_read() {
    let folder = folder();
    let cases = [
        ("1", "found 1"),
        ("0,1,2", "found 3"),
        ("low,1", "LOW is \"low\", which is not a number"),
        ("0,NaN", "HIGH is \"NaN\", which is not a number"),
        ("1,-1", "LOW, 1, is above HIGH, -1"),
        ("inf,", "no coefficient can reach"),
        (",-inf", "no coefficient can reach"),
        ("-2,-1 --nonnegative", "below 0"),
    ];
    for (bounds, cause) in cases {
        folder.refuses(&format!("trend absent --bounds {bounds}"), &["--bounds", cause]);
    }
}

#[test]
fn an_operators_rows_are_grouped() {
    let folder = folder();
    // F has a row more than it has columns. The first group is (a, c), whose means have the length √34.
    folder.put("f", "1,0,0\n0,1,0\n0,0,1\n0,0,0\n").put("labels", "ends\nmiddle\nends\nzero\n");
    let line = format!("generalized-lasso {DATA} --target y --operator f --lambda 0.9 --groups");
    let kept = 1.0 - 0.3 * (2.0f64 / 34.0).sqrt();
    let fit = folder.json(&format!("{line} labels"));
    assert_close(&numbers(&fit["coefficients"]), &[-3.0 * kept, 0.2, 5.0 * kept], 1e-6);

    folder.put("short", "1\n2\n1\n").put("gap", "1\nNA\n1\n2\n");
    folder.refuses(&format!("{line} short"), &["--groups", "4 rows", "has 3"]);
    folder.refuses(&format!("{line} gap"), &["label 2", "missing"]);
    folder.refuses(&format!("{line} labels --save labels"), &["overwritten"]);
}

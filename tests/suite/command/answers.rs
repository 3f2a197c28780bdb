//! What an analyst reads off a fit: tests and intervals, knots and segments, and the rows as CSV.

use super::*;

/// The standard error, statistic, p-value and interval of the first coefficient.
fn first(fit: &Value) -> Vec<f64> {
    let own = ["std_errors", "statistics", "p_values"].map(|key| number(&fit[key][0]));
    [&own[..], &numbers(&fit["intervals"][0])].concat()
}

#[track_caller]
fn assert_digits(found: &[f64], expected: &[f64], tolerance: f64) {
    let ratios: Vec<f64> = found.iter().zip(expected).map(|(found, expected)| found / expected).collect();
    assert_close(&ratios, &vec![1.0; expected.len()], tolerance);
}

#[test]
fn tests_and_intervals_match_statsmodels() {
    let folder = Folder::new();
    // OLS with use_t and the covariances nonrobust, HC1 and cluster; and RLM.
    for (command, expected) in [
        ("least-squares", [0.134858185, 5.30661301, 5.79902472e-5, 0.4311143, 1.0001661]),
        ("least-squares --robust", [0.176656669, 4.05102284, 8.30203088e-4, 0.342927209, 1.08835319]),
        (
            "least-squares --cluster Water.Temp",
            [0.0998697151, 10.6619587, 5.24967555e-6, 0.834506799, 1.29510675],
        ),
        ("huber", [0.111005213, 7.47158002, 7.92375574e-14, 0.611818114, 1.04695055]),
    ] {
        assert_digits(&first(&folder.json(&format!("{command} {STACKLOSS}"))), &expected, 1e-6);
    }
    let fit = folder.json(&format!("least-squares {STACKLOSS}"));
    let keys = ["r_squared", "adjusted_r_squared", "residual_std_error", "f_statistic", "f_p_value"];
    let expected = [0.913576904, 0.89832577, 3.24336392, 59.9022259, 3.01632724e-9];
    assert_digits(&keys.map(|key| number(&fit["goodness"][key])), &expected, 1e-7);
    assert_digits(&[number(&fit["intercept_p_value"])], &[0.00375030683], 1e-7);
    // The sandwich, written out in NumPy at RLM's fit.
    let robust = folder.json(&format!("huber {STACKLOSS} --robust"));
    assert_digits(&numbers(&robust["std_errors"]), &[0.1559913406, 0.3784007379, 0.0729356405], 1e-6);
}

#[test]
fn copies_within_a_cluster_add_no_certainty() {
    let (folder, mut random) = (Folder::new(), fastrand::Rng::with_seed(0));
    let mut row = |i: usize| {
        let x = random.f64();
        format!("{i},{x},{},3\n", x + (1.0 + x) * (random.f64() + random.f64()))
    };
    let rows: String = (0..1500).map(&mut row).collect();
    folder.put("once", format!("g,x,y,w\n{rows}")).put("thrice", format!("g,x,y,w\n{}", rows.repeat(3)));
    for (command, near) in [("least-squares", 1e-3), ("huber --delta 0.5", 1e-3), ("quantile --tau 0.3", 0.1)]
    {
        let error = |options: &str| {
            number(&folder.json(&format!("{command} {options} --target y --features x"))["std_errors"][0])
        };
        assert_digits(&[error("thrice --cluster g")], &[error("once --robust")], near);
        assert_digits(&[error("thrice --cluster g")], &[error("once --cluster g --weights w")], 1e-5);
        assert_digits(&[error("thrice --robust")], &[error("once --robust --weights w")], 1e-5);
    }
}

#[test]
fn knots_and_segments_are_where_the_data_has_them() {
    let folder = Folder::new();
    let keys = |list: &Value, key: &str| {
        list.as_array().unwrap().iter().map(|item| item[key].to_string()).collect::<Vec<_>>()
    };
    let nile = folder.json("trend nile.csv --position year --order 0 --lambda 1000");
    assert_eq!(keys(&nile["knots"], "position"), ["1899.0"]);
    let bent: String =
        (0..60).map(|k| f64::from(k * k) / 8.0).map(|t| format!("{t},{}\n", (t - 50.0).abs())).collect();
    let found = folder.put("data", format!("t,y\n{bent}")).json("trend data --position t --lambda 0.001");
    assert_eq!(keys(&found["knots"], "position"), ["50.0"]);
    assert_close(&[number(&found["knots"][0]["change"])], &[2.0], 1e-5);
    assert!(folder.run("trend data --position t --lambda 1e9").out.contains("0 knots"));

    let image = "y\n0\n0\n9\n0\n9\n9\n";
    let found =
        folder.put("data", image).json("trend data --order 0 --grid 2,3 --lambda 0.1 --report page.html");
    assert_eq!(
        (keys(&found["segments"], "size"), keys(&found["segments"], "first")),
        (vec!["3".into(); 2], vec!["\"1\"".into(), "\"3\"".into()])
    );
    assert_eq!(folder.read("page.html").matches("data:image/png").count(), 3);
    let fused = folder.json(&format!("fusion {STACKLOSS} --lambda 100"));
    assert_eq!(keys(&fused["segments"], "last"), ["\"Water.Temp\"", "\"Acid.Conc.\""]);
}

#[test]
fn the_rows_line_up_with_the_table_and_every_note_is_kept() {
    let folder = Folder::new();
    folder.put("data", "Trial\n\n@id,x,y\n=a,1,2\nb,2,4\nc,.,5\n,,\nd,3,6\ne,4,8\nf,5,10\ng,3,26\n");
    let fit = folder.json("huber data --target y --delta 1 --id @id --fitted rows.csv --report page.html");
    let rows = folder.read("rows.csv");
    let rows: Vec<Vec<&str>> = rows.lines().map(|line| line.split(',').collect()).collect();
    assert_eq!(rows[0], ["'@id", "observed", "fitted", "residual", "huber_weight"]);
    assert_eq!(
        (rows[1][0], &rows[3][..2], rows[4].concat(), rows.len()),
        ("'=a", &["c", ""][..], String::new(), 9)
    );
    assert_close(
        &rows[8][1..].iter().map(|field| field.parse().unwrap()).collect::<Vec<f64>>(),
        &[26.0, 6.2, 19.8, 1.0 / 19.8],
        1e-7,
    );

    let page = folder.read("page.html");
    let places =
        ["p-value", "dropped 1 of 7 rows", "Coefficients, with 95% intervals", "Q-Q plot", "Convergence"]
            .map(|words| page.find(words).unwrap());
    assert!(places.is_sorted() && fit["notes"].as_array().unwrap().len() == 2, "{}", fit["notes"]);
}

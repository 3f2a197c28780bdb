//! Models as a statistician states them, against what R makes of the same table. tests/data/reference.R has the calls.

use serde_json::{Value, json};

use super::{Folder, assert_notes, fixture, number, numbers};
use crate::support::assert_close;

fn trial() -> (Folder, Value) {
    let folder = Folder::new();
    folder.put("trial", fixture("trial.csv"));
    (folder, serde_json::from_slice(&fixture("reference.json")).unwrap())
}

/// With 0 for null.
fn known(values: &Value) -> Vec<f64> {
    values.as_array().unwrap().iter().map(|value| value.as_f64().unwrap_or(0.0)).collect()
}

fn rows(csv: &str) -> Vec<Vec<f64>> {
    csv.lines().skip(1).map(|line| line.split(',').map(|field| field.parse().unwrap()).collect()).collect()
}

#[test]
fn fits_their_tests_and_their_intervals_are_those_of_r() {
    let (folder, reference) = trial();
    let weighted = "least-squares trial --formula log(y)~a+g --weights w --weight-kind";
    let lines = [
        ("plain", "least-squares trial --formula y~poly(a,2)+g".into()),
        ("aliased", "least-squares trial --formula y~a+g+I(2*a)+b".into()),
        ("precision", format!("{weighted} precision")),
        ("sampling", format!("{weighted} sampling")),
        ("clustered", format!("{weighted} sampling --cluster site")),
        ("rates", "poisson trial --target claims --features b,g --exposure years".into()),
        ("rates", "poisson trial --formula claims~b+g+offset(log(years))".into()),
        ("surveyed", "poisson trial --formula claims~b+g --weights w --weight-kind sampling".into()),
        ("grouped", "logistic trial --formula cbind(dead,trials-dead)~b+g".into()),
        ("grouped", "logistic trial --formula dead/trials~b+g --weights trials".into()),
        ("shifted", "logistic trial --formula cbind(dead,trials-dead)~g --offset b".into()),
    ];
    for (name, line) in lines {
        println!("{line}");
        let (fit, theirs) = (folder.json(&format!("{line} --save model")), &reference["fits"][name]);
        for key in ["coefficients", "std_errors"] {
            assert_close(
                &known(&fit[key]),
                &known(&theirs[key]),
                2e-3 * f64::from(!fit["link"].is_null()) + 1e-8,
            );
        }
        let has_t = fit["inference"]["statistic"] == "t";
        let test = fit["tests"].as_array().unwrap().iter().find(|test| test["term"] == "g").unwrap();
        assert_close(
            &[number(&test["statistic"]) * if has_t { 2.0 } else { 1.0 }],
            &numbers(&theirs["wald"]),
            1e-3,
        );
        let is_sampled = fit["weight_kind"] == "sampling";
        let keys = [
            ("aic", !is_sampled),
            ("deviance", !fit["link"].is_null()),
            ("null_deviance", !fit["link"].is_null()),
            ("dispersion", !fit["link"].is_null() && !is_sampled),
        ];
        for (key, applies) in keys {
            assert_eq!(fit[key].is_number(), applies, "{key}");
            if applies {
                assert_close(&[number(&fit[key])], &numbers(&theirs[key]), 1e-5);
            }
        }

        // The saved model gives the same means, and intervals that are as wide on the scale of the link.
        let predicted = rows(&folder.run("predict model trial --interval").out);
        assert_close(
            &Vec::from_iter(predicted[..3].iter().map(|row| row[0])),
            &numbers(&theirs["fitted"]),
            1e-5,
        );
        let link = |mean: f64| match fit["link"].as_str() {
            Some("log") => mean.ln(),
            Some(_) => (mean / (1.0 - mean)).ln(),
            None => mean,
        };
        let ends = numbers(&fit["intervals"][0]);
        let reach = (ends[1] - ends[0]) / number(&fit["std_errors"][0]);
        let spreads = Vec::from_iter(predicted[..3].iter().map(|row| (link(row[2]) - link(row[1])) / reach));
        assert_close(&spreads, &numbers(&theirs["spread"]), 1e-3);
    }
    folder.refuses("predict model trial --interval prediction", &["least squares"]);
    folder.json("least-squares trial --formula y~poly(a,2)+g --save model");
    let predicted = rows(&folder.run("predict model trial --interval prediction").out);
    assert_close(&predicted[..3].concat(), &numbers(&reference["prediction"]), 1e-8);
}

#[test]
fn relative_weights_have_no_unit_under_any_loss() {
    let (folder, _) = trial();
    let table = String::from_utf8(fixture("trial.csv")).unwrap();
    let scaled = |(k, line): (usize, &str)| {
        let weight = line.split(',').nth(5).unwrap();
        format!("{line},{}\n", if k == 0 { "many".into() } else { format!("{weight}e3") })
    };
    folder.put("data", String::from_iter(table.lines().enumerate().map(scaled)));
    for command in ["least-squares", "huber --delta 0.5", "quantile --tau 0.4"] {
        let fit = |options: &str| folder.json(&format!("{command} data --formula y~a+g --weights {options}"));
        for kind in ["precision", "sampling"] {
            let [few, many] = ["w", "many"].map(|column| fit(&format!("{column} --weight-kind {kind}")));
            assert_close(&numbers(&few["std_errors"]), &numbers(&many["std_errors"]), 1e-6);
            assert_eq!(few["notes"], json!([]));
        }
        assert_notes(&fit("w"), &["not whole numbers", "--weight-kind"]);
    }
}

#[test]
fn the_summary_says_what_the_coefficients_mean() {
    let (folder, _) = trial();
    let line = "poisson trial --target claims --features b,g,k --base g=top --base k=10 --exposure years";
    let ran = folder.run(&format!("{line} --report page"));
    for words in ["g=top, k=10", "log(years)", "rate ratio", "Wald tests", "null model", "AIC", "Dispersion"]
    {
        assert!(ran.out.contains(words) && folder.read("page").contains(words), "{words}: {}", ran.out);
    }
    let fit = folder.json(line);
    assert_eq!(fit["features"], json!(["b", "g=low", "g=mid", "k=1", "k=2"]));
    assert_close(&[number(&fit["ratios"][1]).ln()], &[number(&fit["coefficients"][1])], 1e-12);
    assert_notes(&fit, &["dispersion", "--robust"]);
    assert_eq!(folder.json(&format!("{line} --robust"))["notes"], json!([]));
    assert!(folder.run("poisson trial --formula claims~b --offset trials").err.contains("--exposure"));
    folder.refuses("poisson trial --formula claims~g --base g=high", &["high", "low, mid, top"]);
    folder.refuses("poisson trial --formula claims~g --exposure b", &["exposure", "above 0"]);

    for line in ["least-squares", "quantile --tau 0.3,0.6", "huber --bootstrap 50"] {
        let fit = folder.json(&format!("{line} trial --formula y~a+I(a+1)+g"));
        let first = if fit["fits"].is_null() { &fit } else { &fit["fits"][1] };
        assert_eq!(fit["aliased"], json!(["I(a+1)"]));
        assert!(first["std_errors"][1].is_null() && number(&first["std_errors"][2]) > 0.0, "{fit}");
        assert_notes(&fit, &["aliased", "I(a+1)"]);
    }
}

#[test]
fn coefficients_are_ranked_by_their_effect_and_not_by_their_units() {
    let (folder, mut random) = (Folder::new(), fastrand::Rng::with_seed(0));
    let mut table = format!("price,area{}\n", String::from_iter((0..70).map(|j| format!(",extra{j}"))));
    for _ in 0..200 {
        let (area, extras) = (random.u32(600..4000), [0; 70].map(|_| random.u32(..2)));
        let price = 60 * area + 900 * extras.iter().sum::<u32>() + random.u32(..100);
        table += &format!("{price},{area}{}\n", String::from_iter(extras.map(|extra| format!(",{extra}"))));
    }
    let ran = folder.put("data", table).run("least-squares data --target price --report page");
    assert!(ran.out.contains("area") && folder.read("page").contains("\narea\n"), "{}", ran.out);
}

#[test]
fn a_row_that_cannot_be_predicted_costs_only_itself() {
    let (folder, _) = trial();
    folder.put("model", fixture("format-4.json"));
    let fresh =
        folder.json("poisson trial --formula claims~poly(b,2)+g:log(a) --exposure years --fitted fitted");
    assert_eq!(fresh["format"], 4);
    let fitted = Vec::from_iter(rows(&folder.read("fitted")).iter().map(|row| row[2]));
    assert_close(&folder.run("predict model trial").predictions(), &fitted, 1e-6);

    folder.put("new", "a,b,g,span\n2,0,low,10\n2,0,odd,10\n0,0,low,10\n2,0,low,20\n");
    let ran = folder.run("predict model new --exposure span");
    let found = ran.predictions();
    assert!(found[1].is_nan() && found[2].is_nan() && ran.err.contains("odd") && ran.err.contains("log(a)"));
    assert_close(&[found[3]], &[2.0 * found[0]], 1e-12);
    let damaged =
        String::from_utf8(fixture("format-4.json")).unwrap().replace("{\"column\":0}", "{\"column\":7}");
    folder.put("model", damaged).refuses("predict model trial", &["damaged"]);
}

#[test]
fn folds_by_group_do_not_score_what_they_have_seen() {
    // Each patient has four copies of a row of noise, which only memory can predict.
    let (folder, mut random) = (Folder::new(), fastrand::Rng::with_seed(0));
    let mut table = format!("patient,y{}\n", String::from_iter((0..30).map(|j| format!(",x{j}"))));
    for patient in 0..40 {
        let noise = String::from_iter((0..30).map(|_| format!(",{:.2}", random.f64())));
        table += &format!("{patient},{}{noise}\n", patient % 2).repeat(4);
    }
    let line = "lasso data --target y --loss logistic --path 12";
    let auc =
        |options: &str| number(&folder.put("data", &table).json(&format!("{line} {options}"))["cv"]["auc"]);
    assert!(auc("--exclude patient") > 0.95 && auc("--fold-by patient") < 0.8);
    folder.refuses(&format!("{line} --fold-by patient --cv 41"), &["41", "40"]);
}

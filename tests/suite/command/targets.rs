//! Several targets in one command.

use super::{Folder, fixture, number, numbers};
use crate::support::assert_close;

/// The third target has a gap, and the fourth has nothing else.
const TABLE: &str =
    "x,a,b,c,d\n0,1.1,5,2,\n1,2.9,4.2,,\n2,5.2,2.9,2.6,\n3,6.8,2.1,3.2,\n4,9.1,0.8,3.3,\n5,30,0.1,4.1,\n";

fn entries(folder: &Folder, name: &str) -> (Vec<u64>, Vec<f64>) {
    let file = npyz::NpyFile::new(std::fs::File::open(folder.path(name)).unwrap()).unwrap();
    (file.shape().to_vec(), file.into_vec().unwrap())
}

#[test]
fn each_of_a_list_of_targets_is_fitted_on_its_own_rows_and_predicted() {
    let folder = Folder::new();
    folder.put("t.csv", TABLE);
    for command in ["least-squares", "huber", "lad", "lasso --lambda 1", "poisson"] {
        let all = folder.json(&format!(
            "{command} t.csv --target a,b,c --features x --save m.json --coefficients c.npy --fitted f.npy"
        ));
        assert_eq!((&all["format"], &all["status"]), (&3.into(), &"optimal".into()));
        let (shape, written) = entries(&folder, "c.npy");
        assert_eq!(shape, [3, 2]);
        let predicted = folder.run("predict m.json t.csv");
        assert_eq!(
            predicted.out.lines().next(),
            Some("prediction_a,prediction_b,prediction_c"),
            "{}",
            predicted.err
        );
        let predicted: Vec<f64> = predicted
            .out
            .lines()
            .skip(1)
            .flat_map(|line| line.split(','))
            .map(|value| value.parse().unwrap())
            .collect();
        assert_eq!(entries(&folder, "f.npy"), (vec![6, 3], predicted));
        for (k, name) in ["a", "b", "c"].into_iter().enumerate() {
            let own = &all["targets"][k];
            let alone = folder.json(&format!("{command} t.csv --target {name} --features x"));
            assert_eq!(own["target"], name);
            assert_close(&[number(&own["objective"])], &[number(&alone["objective"])], 1e-7);
            assert_eq!(written[2 * k..][..2], [numbers(&own["coefficients"])[0], number(&own["intercept"])]);
        }
    }
}

#[test]
fn a_target_without_data_is_named_and_the_others_are_kept() {
    let folder = Folder::new();
    folder.put("t.csv", TABLE);
    let ran = folder.run("least-squares t.csv --target a,d --features x --save m.json");
    assert!(
        ran.code == Some(1) && ran.out.contains("no_data") && ran.err.contains("Target 1"),
        "{}{}",
        ran.out,
        ran.err
    );
    let predicted = folder.run("predict m.json t.csv").out;
    assert!(
        predicted.lines().skip(1).all(|line| line.ends_with(",NaN") && !line.starts_with("NaN")),
        "{predicted}"
    );
    folder.refuses(
        "huber t.csv --target a,b --bootstrap 10",
        &["--bootstrap does not go with several targets"],
    );
    folder.refuses("huber t.csv --target a,e", &["there is no column \"e\""]);
    folder.put("comma.csv", "x,\"a,b\"\n1,2\n2,4.1\n3,5.9\n");
    assert_eq!(folder.json("least-squares comma.csv --target a,b")["target"], "a,b");
}

#[test]
fn a_matrix_of_responses_takes_a_lambda_each_or_a_sum_of_one() {
    let folder = Folder::new();
    folder.put("a.csv", "p,q\n1,0\n0,1\n1,1\n2,1\n1,3\n0,2\n");
    folder.put("y.csv", "u,v\n0.25,1.1\n0.75,NA\n1,0.9\n1.25,2.1\n2.5,1\n1.5,-999\n");
    let mixed = folder.json(
        "least-squares a.csv --response y.csv --missing -999 --no-intercept --nonnegative --sum-to-one",
    );
    assert_close(&numbers(&mixed["targets"][0]["coefficients"]), &[0.25, 0.75], 1e-12);
    assert_eq!(
        (&mixed["targets"][1]["target"], numbers(&mixed["targets"][1]["coefficients"])),
        (&"v".into(), vec![1.0, 0.0])
    );
    let chosen = folder.json("lasso a.csv --response y.csv --missing -999 --cv 2 --path 5");
    assert!(number(&chosen["targets"][0]["lambda"]) != number(&chosen["targets"][1]["lambda"]));

    let alone =
        folder.json("least-squares stackloss.csv --target stack.loss --sum-to-one --coefficients c.npy");
    assert_close(&[numbers(&alone["coefficients"]).iter().sum()], &[1.0], 1e-14);
    assert_eq!((&alone["format"], entries(&folder, "c.npy").0), (&1.into(), vec![4]));
    folder.put("short.csv", "u,v\n1,2\n3,4\n");
    folder.refuses("lad a.csv --response short.csv", &["6 rows", "has 2 rows"]);
}

#[test]
fn a_model_of_format_3_opens() {
    let folder = Folder::new();
    folder.put("model.json", fixture("format-3.json")).put("new.csv", "Air.Flow\n0\n60\n");
    let saved: serde_json::Value = serde_json::from_slice(&fixture("format-3.json")).unwrap();
    let at = |k: usize, x: f64| {
        let own = &saved["targets"][k];
        number(&own["intercept"]) + x * numbers(&own["coefficients"])[0]
    };
    let out = folder.run("predict model.json new.csv").out;
    let values = out.lines().skip(1).flat_map(|line| line.split(',')).map(|value| value.parse().unwrap());
    assert_close(&Vec::from_iter(values), &[at(0, 0.0), at(1, 0.0), at(0, 60.0), at(1, 60.0)], 1e-14);
}

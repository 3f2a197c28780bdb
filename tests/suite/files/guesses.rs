//! Columns and rows that could be taken for something else.

use std::sync::Arc;

use arrow_array::{ArrayRef, DictionaryArray, Float64Array, Int8Array, Int32Array, RecordBatch, StringArray};
use arrow_ipc::writer::FileWriter;
use serde_json::json;

use super::spreadsheets::{FIT, Sheet, assert_same, fit};
use crate::command::{Folder, assert_notes};
use crate::support::assert_close;

fn cycled(column: usize, values: &[&str]) -> String {
    Sheet::new().with(column, |i, _| values[i % values.len()].into()).csv()
}

#[test]
fn no_answer_of_a_survey_passes_for_a_total() {
    const COMMENTS: [&str; 8] = [
        "all good",
        "fine overall",
        "not at all",
        "total waste",
        "nice",
        "average food",
        "friendly staff",
        "ok",
    ];
    let folder = Folder::new();
    for seed in 0..20 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let mut row =
            |i| format!("{} {i},{},{}\n", COMMENTS[random.usize(..8)], random.u8(1..5), random.u8(1..6));
        let table = format!("comment,nights,yield\n{}", String::from_iter((0..150).map(&mut row)));
        assert_eq!(fit(&folder, table, " --features nights")["rows"], 150, "{seed}");
    }
    let sales = "region,units,yield\nAnn,12,30\nBob,15,42\nEve,21,50\nMax,18,47\nTotal,66,169\n";
    assert_eq!(fit(&folder, sales, "")["rows"], 4);
    assert_eq!(fit(&folder, sales, " --keep-totals")["rows"], 5);

    // A firm's name, whose number is by chance the sum of the two above; and totals in one column of three.
    let firms = String::from_iter((0..27).map(|i| format!("f{i},{},{}\n", i * 7 % 40, i * 11 % 40)));
    let oil = fit(&folder, format!("firm,x,yield\na,29,28\nb,9,12\nTotal,38,3\n{firms}"), "");
    assert_eq!(oil["rows"], 30);
    assert_notes(&oil, &["line 4", "read as data"]);
    let year = |k: u32| {
        format!(
            "{k},M,0.{k}1,{}\n{k},F,0.{k}5,{}\n{k},Total,0.{k}3,{}\n",
            90 + k,
            70 + k * k,
            160 + k + k * k
        )
    };
    let census = format!("year,sex,rate,yield\n{}", String::from_iter((1..7).map(year)));
    assert_notes(&fit(&folder, census, ""), &["Total", "read as data"]);
}

#[test]
fn measures_are_numbers_and_codes_are_levels() {
    let (folder, sheet) = (Folder::new(), Sheet::new());
    let twin = fit(&folder, sheet.csv(), "");
    let measured =
        fit(&folder, sheet.clone().with(1, |_, field| format!("{field} mm")).csv(), " --save model");
    assert_same(&measured, &twin);
    assert_notes(&measured, &["rain", "in mm"]);
    let found =
        folder.put("new", "rain,cost,soil\n57 mm,1,clay\n57,1,clay\n").run("predict model new").predictions();
    assert_close(&found[..1], &found[1..], 0.0);
    folder.put("new", "rain,cost,soil\n6 cm,1,clay\n").refuses("predict model new", &["6 cm", "mm"]);
    let mixed = sheet.with(1, |i, _| format!("{} {}", i % 14, ["mm", "cm"][i % 2])).csv();
    assert_notes(&fit(&folder, mixed, ""), &["rain", "several units"]);

    let features = |values: &[&str]| fit(&folder, cycled(3, values), " --features soil")["features"].clone();
    assert_eq!(features(&["10 mg", "20 mg"]), json!(["soil=20 mg"]));
    assert_eq!(features(&["00720", "33100", "04410"]), json!(["soil=04410", "soil=33100"]));
    assert_notes(&fit(&folder, cycled(3, &["01", "02", "11"]), ""), &["soil", "--categorical"]);
    assert_notes(&fit(&folder, cycled(3, &["clay"]), ""), &["soil", "only the level"]);
    assert_notes(&fit(&folder, cycled(3, &["clay", "loam", "loam."]), ""), &["loam.", "spelling"]);
    folder.put("data", cycled(3, &["0", "1", "2", "3+"])).refuses(FIT, &["3+", "--categorical"]);
}

#[test]
fn labels_stay_as_they_are_written() {
    let folder = Folder::new();
    let clustered = fit(&folder, cycled(3, &["1.1", "1.10", "1.2"]), " --cluster soil");
    assert_eq!(clustered["inference"]["degrees_of_freedom"], 2.0);
    let regions = cycled(3, &["EU", "NA", "SA"]);
    assert_notes(&fit(&folder, &regions, ""), &["dropped 8", "--not-missing"]);
    assert_eq!(fit(&folder, &regions, " --not-missing NA --save model")["rows"], 24);
    assert!(folder.run("predict model data").predictions().iter().all(|value| value.is_finite()));
    fit(&folder, Sheet::new().with(0, |i, _| i.to_string()).csv(), " --id plot --missing 9 --fitted fitted");
    assert!(folder.read("fitted").contains("\n9,"));
}

#[test]
fn a_code_page_is_recognised() {
    let folder = Folder::new();
    let languages = [
        (encoding_rs::WINDOWS_1252, ["argile légère", "sable très fin"]),
        (encoding_rs::WINDOWS_1251, ["глинистая почва", "песчаная почва"]),
        (encoding_rs::WINDOWS_1252, ["Tromsø", "½ µg"]),
    ];
    for (encoding, levels) in languages {
        let found = fit(&folder, encoding.encode(&cycled(3, &levels)).0, " --features soil");
        assert_eq!(found["features"], json!([format!("soil={}", levels[1])]));
        assert_notes(&found, &[encoding.name()]);
    }
    let prices = Sheet::new().with(1, |_, field| format!("£{field}")).csv();
    assert_same(&fit(&folder, encoding_rs::WINDOWS_1252.encode(&prices).0, ""), &fit(&folder, &prices, ""));
}

#[test]
fn a_typed_file_keeps_its_types_order_nulls_and_index() {
    let texts = |values: [Option<&str>; 3]| {
        Arc::new(StringArray::from_iter((0..30).map(|i| values[i % 3]))) as ArrayRef
    };
    let doses = DictionaryArray::new(
        Int8Array::from_iter_values((0..30).map(|i| 2 - i / 10)),
        Arc::new(StringArray::from(vec!["placebo", "low", "high"])),
    );
    // The last row is called a total, and is one.
    let amount = |i: i32| if i < 29 { f64::from(i * i) + 0.125 } else { 7717.625 };
    let batch = RecordBatch::try_from_iter([
        (
            "name",
            Arc::new(StringArray::from_iter_values(
                (0..30).map(|i| if i < 29 { format!("n{i}") } else { "Total".into() }),
            )) as ArrayRef,
        ),
        ("yield", Arc::new(Float64Array::from_iter_values((0..30).map(amount)))),
        ("dose", Arc::new(doses)),
        ("salt", texts([None, Some("K"), Some("NA")])),
        ("ward", Arc::new(StringArray::from_iter_values((0..30).map(|i| ["1", "2"][i % 2])))),
        ("plot", Arc::new(Int32Array::from_iter_values((0..30).map(|i| 7 * i % 31)))),
    ])
    .unwrap();
    let metadata = [("pandas".to_string(), json!({ "index_columns": ["plot"] }).to_string())];
    let schema =
        Arc::new(batch.schema().as_ref().clone().with_metadata(std::collections::HashMap::from(metadata)));
    let mut writer = FileWriter::try_new(Vec::new(), &schema).unwrap();
    writer.write(&batch.with_schema(schema.clone()).unwrap()).unwrap();
    let found = fit(&Folder::new(), writer.into_inner().unwrap(), "");
    assert_eq!(found["rows"], 20);
    assert_eq!(found["features"], json!(["dose=low", "dose=high", "salt=NA", "ward=2"]));
}

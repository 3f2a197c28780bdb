//! `--grid` and `--graph`.

use super::{Folder, numbers};
use crate::support::assert_close;

const TABLE: &str =
    "a,b,c,d,y\n1,0,2,1,3\n0,1,1,4,5\n2,2,0,1,1\n1,3,1,0,7\n4,1,2,2,2\n0,0,3,1,4\n2,1,1,3,9\n";

#[test]
fn a_grid_and_every_spelling_of_its_graph_give_the_fit_of_its_operator() {
    let folder = Folder::new();
    folder.put("data", TABLE).put("f", "-1,1,0,0\n0,0,-1,1\n-1,0,1,0\n0,-1,0,1\n");
    folder.put("from-0", "0 1\n2 3\n# down\n0 2\n3 1\n").put("from-1", "from,to\n1,2\n3,4\n1,3\n2,4\n");
    folder.put("named", "a\tb\nc\td\na\tc\nb\td\n");
    let fit =
        |line: &str| numbers(&folder.json(&format!("{line} data --target y --lambda 0.4"))["coefficients"]);
    let expected = fit("generalized-lasso --operator f");
    for option in ["--grid 2,2", "--grid 2,1,2", "--graph from-0", "--graph from-1", "--graph named"] {
        assert_close(&fit(&format!("fusion {option}")), &expected, 1e-9);
    }
    assert!((fit("fusion")[0] - expected[0]).abs() > 1e-3);
    assert_close(&fit("fused-lasso --fusion 0.3 --grid 1,4"), &fit("fused-lasso --fusion 0.3"), 1e-9);
}

#[test]
fn an_image_is_denoised() {
    let folder = Folder::new();
    folder.put("image", "0\n0\n6\n0\n0\n6\n");
    // The two edges of the cut each move the sides by lambda over their sizes.
    let fit = folder.json("trend image --order 0 --grid 2,3 --lambda 1");
    assert_close(&numbers(&fit["coefficients"]), &[0.5, 0.5, 5.0, 0.5, 0.5, 5.0], 1e-12);
}

#[test]
fn neighbours_that_do_not_fit_are_refused() {
    let folder = Folder::new();
    folder
        .put("data", TABLE)
        .put("far", "0 1\n1 9\n")
        .put("unknown", "a b\nb e\n")
        .put("long", "0 1\n1 2 3\n");
    folder.put("gap", "1\nNA\n3\n4\n").put("good", "0 1\n");
    let refuses =
        |options: &str, words: &[&str]| folder.refuses(&format!("fusion data --target y {options}"), words);
    refuses("--grid 2,3", &["2 x 3", "4 coefficients"]);
    refuses("--grid 4", &["H,W"]);
    refuses("--graph far", &["line 2", "\"9\"", "0 to 3"]);
    refuses("--graph unknown", &["line 2", "\"e\""]);
    refuses("--graph long", &["line 2", "3 fields"]);
    refuses("--graph good --save good", &["overwritten"]);
    folder.refuses("trend nile.csv --target flow --grid 10,10", &["--order 0"]);
    folder.refuses("trend gap --order 0 --grid 2,2", &["every node"]);
}

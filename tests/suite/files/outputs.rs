//! No output takes the place of anything that would be lost.

use crate::command::Folder;

const LASSO: &str = "lasso stackloss.csv --target stack.loss --lambda 1";

#[test]
fn outputs_spare_inputs_read_only_files_and_each_other() {
    let folder = Folder::new();
    folder.put("side", "1 1 1\n");
    std::fs::hard_link(folder.path("side"), folder.path("alias")).unwrap();
    for output in ["save", "report", "fitted"] {
        for input in ["groups", "penalty-weights", "weights", "id"] {
            folder.refuses(
                &format!("{LASSO} --{input} side --{output} alias"),
                &["alias would be overwritten"],
            );
        }
        folder.refuses(&format!("generalized-{LASSO} --operator side --{output} ./side"), &["overwritten"]);
    }
    std::fs::create_dir(folder.path("sub")).unwrap();
    folder.refuses(&format!("{LASSO} --save new --fitted sub/../new"), &["overwritten"]);
    let mut permissions = folder.path("side").metadata().unwrap().permissions();
    permissions.set_readonly(true);
    std::fs::set_permissions(folder.path("side"), permissions).unwrap();
    folder.refuses(&format!("{LASSO} --save side"), &["read-only"]);
    assert!(folder.read("side") == "1 1 1\n" && !folder.path("new").exists());
}

#[cfg(target_os = "linux")]
#[test]
fn an_interrupted_fit_is_saved_beside_the_earlier_model() {
    let folder = Folder::new();
    let child = folder
        .put("model.json", "earlier")
        .spawn("lad nile.csv --target flow --bootstrap 1000000 --save model.json");
    let catches_interrupts = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let mask = status.split_once("SigCgt:").unwrap().1.split_whitespace().next().unwrap().to_owned();
        u64::from_str_radix(&mask, 16).unwrap() & 2 != 0
    };
    assert!(
        (0..3000).any(|_| (std::thread::sleep(std::time::Duration::from_millis(10)), catches_interrupts()).1)
    );
    assert!(
        std::process::Command::new("sh")
            .args(["-c", &format!("kill -INT {}", child.id())])
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(child.wait_with_output().unwrap().status.code(), Some(1));
    assert!(
        folder.read("model.json") == "earlier"
            && folder.read("model.unfinished-1.json").contains("cancelled")
    );
}

#[cfg(target_os = "linux")]
#[test]
fn running_out_of_memory_is_an_error_and_no_abort() {
    let folder = Folder::new();
    folder.put("data", "1 2000000000:1\n2 1:1\n");
    let line = format!("ulimit -v 900000; exec '{}' lad data --backend cpu", env!("CARGO_BIN_EXE_splitfit"));
    let mut command = std::process::Command::new("sh");
    let ran = command
        .args(["-c", &line])
        .env("RAYON_NUM_THREADS", "2")
        .current_dir(folder.path(""))
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&ran.stderr);
    assert!(ran.status.code() == Some(2) && said.contains("memory"), "{said}");
}

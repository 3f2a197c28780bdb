//! Every command that the manual shows runs, on the test tables and on small files of the names that it uses.

use std::fs;
use std::path::Path;

use image::{GrayImage, Luma};
use npyz::Order;
use num_complex::Complex;

use super::{Folder, Ran};

fn prepare(root: &Path) -> Folder {
    let folder = Folder::new();
    fs::create_dir_all(folder.path("tests/data")).unwrap();
    for file in fs::read_dir(root.join("tests/data")).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), folder.path("tests/data").join(file.file_name())).unwrap();
    }
    let wavy = |len: usize| Vec::from_iter((0..len).map(|k| 0.5 + 0.4 * ((k * k) as f64).sin()));
    for (name, shape) in [
        ("image.npy", [16, 16]),
        ("psf.npy", [3, 3]),
        ("sinogram.npy", [18, 12]),
        ("library.npy", [20, 3]),
        ("spectra.npy", [20, 5]),
    ] {
        folder.put_array(name, &shape, Order::C, wavy((shape[0] * shape[1]) as usize));
    }
    let samples = wavy(256).into_iter().map(|value| Complex::new(value, 1.0 - value)).collect();
    folder.put_array("samples.npy", &[16, 16], Order::C, samples);
    let picture = GrayImage::from_fn(16, 16, |x, y| Luma([(100 * (x / 8) + (x * y * y) % 23) as u8]));
    for name in ["noisy.png", "blurred.tiff", "scratched.png"] {
        picture.save(folder.path(name)).unwrap();
    }
    GrayImage::from_fn(16, 16, |x, _| Luma([255 * u8::from(x != 5)]))
        .save(folder.path("intact.png"))
        .unwrap();
    folder.put("edges.txt", "0 1\n0 2\n");
    folder
}

/// Its words up to any comment or redirection. Single quotes make one word.
fn words(line: &str) -> Vec<&str> {
    let parts = line.split('\'').enumerate();
    let words =
        parts.flat_map(|(k, part)| if k % 2 == 1 { vec![part] } else { part.split_whitespace().collect() });
    words.take_while(|word| !["#", ">"].contains(word)).collect()
}

#[test]
fn every_command_runs_and_prints_the_tables_that_are_shown() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let folder = prepare(root);
    let pages = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut commands = 0;
    for page in pages.filter(|page| page.extension() == Some("md".as_ref())).chain([root.join("README.md")]) {
        let mut fence = "";
        let mut printed = String::new();
        for line in fs::read_to_string(&page).unwrap().lines() {
            if let Some(language) = line.strip_prefix("```") {
                fence = language;
            }
            let is_code = fence == "sh" || (fence.is_empty() && line.starts_with("    "));
            match &words(line)[..] {
                // The benchmark has tests of its own.
                ["splitfit", "bench", ..] => {}
                ["splitfit", arguments @ ..] if is_code => {
                    let ran = Ran::from(folder.spawn_words(arguments.to_vec()).wait_with_output().unwrap());
                    assert_eq!(ran.code, Some(0), "{line}: {}", ran.err);
                    printed = words(&ran.out.replace(['\'', '#', '>'], " ")).join(" ");
                    commands += 1;
                }
                shown if is_code && page.ends_with("tutorial.md") => {
                    assert!(printed.contains(&shown.join(" ")), "{line} is not in {printed}");
                }
                _ => {}
            }
        }
    }
    assert!(commands > 30, "{commands}");
}

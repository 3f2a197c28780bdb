//! `reconstruct`, and the formats that it reads and writes.

use image::{DynamicImage, Rgba, Rgba32FImage};
use npyz::WriterBuilder;
use splitfit::imaging::Operator;

use super::{Folder, STACKLOSS, number, numbers};
use crate::support::assert_close;
use crate::synthetic::Random;

const SHAPE: [usize; 2] = [20, 26];

fn truth(x: u32, y: u32) -> [f32; 4] {
    [0.2 + 0.6 * f32::from(x > 9), 0.3 + 0.4 * f32::from(y > 12), 0.5, 0.2 + 0.03 * x as f32]
}

fn noisy() -> DynamicImage {
    let mut random = Random::new(0);
    let pixel = |x, y| {
        let [red, green, blue, alpha] = truth(x, y);
        let [red, green, blue] = [red, green, blue].map(|value| value + 0.05 * random.normal() as f32);
        Rgba([red, green, blue, alpha])
    };
    Rgba32FImage::from_fn(26, 20, pixel).into()
}

impl Folder {
    pub fn put_array<T: npyz::AutoSerialize>(
        &self,
        name: &str,
        shape: &[u64],
        order: npyz::Order,
        values: Vec<T>,
    ) {
        let mut bytes = Vec::new();
        let options = npyz::WriteOptions::new().default_dtype().order(order).shape(shape);
        let mut writer = options.writer(&mut bytes).begin_nd().unwrap();
        writer.extend(values).unwrap();
        writer.finish().unwrap();
        self.put(name, bytes);
    }

    fn array<T: npyz::Deserialize>(&self, name: &str) -> (Vec<u64>, Vec<T>) {
        let file = npyz::NpyFile::new(std::fs::File::open(self.path(name)).unwrap()).unwrap();
        (file.shape().to_vec(), file.into_vec().unwrap())
    }
}

#[test]
fn a_picture_keeps_its_depth_its_colours_and_its_opacity() {
    let folder = Folder::new();
    let error = |image: &DynamicImage| {
        let image = image.to_rgba32f();
        image.enumerate_pixels().map(|(x, y, pixel)| (pixel[0] - truth(x, y)[0]).powi(2)).sum::<f32>()
    };
    let kinds: [DynamicImage; 4] = [
        noisy().to_rgba8().into(),
        noisy().to_rgb16().into(),
        noisy().to_luma8().into(),
        noisy().to_luma16().into(),
    ];
    for (given, end) in kinds.iter().flat_map(|given| ["png", "tiff"].map(|end| (given, end))) {
        given.save(folder.path(&format!("in.{end}"))).unwrap();
        let record = folder.json(&format!("reconstruct in.{end} --output out.{end} --report page.html"));
        assert!(
            record["status"] == "optimal"
                && number(&record["gap"]) <= 1e-4
                && record.get("coefficients").is_none()
        );
        let found = image::open(folder.path(&format!("out.{end}"))).unwrap();
        assert_eq!((found.color(), found.width(), found.height()), (given.color(), 26, 20));
        assert!(
            found.to_rgba8().pixels().zip(given.to_rgba8().pixels()).all(|(found, own)| found[3] == own[3])
        );
        assert!(!given.color().has_color() || error(&found) < 0.3 * error(given));
        assert_eq!(folder.read("page.html").matches("data:image/png").count(), 3);
    }
    assert_eq!(folder.run("reconstruct in.png --depth 8 -o narrow.png").code, Some(0));
    assert_eq!(image::open(folder.path("narrow.png")).unwrap().color(), image::ColorType::L8);
}

#[test]
fn arrays_may_have_colours_gaps_and_either_order() {
    let folder = Folder::new();
    let mut values: Vec<f64> = noisy().to_rgb32f().iter().map(|&value| value.into()).collect();
    values[100] = f64::NAN;
    let by_columns = (0..values.len()).map(|k| values[(k % 20 * 26 + k / 20 % 26) * 3 + k / 520]).collect();
    folder.put_array("rows.npy", &[20, 26, 3], npyz::Order::C, values);
    folder.put_array::<f64>("columns.npy", &[20, 26, 3], npyz::Order::Fortran, by_columns);
    let record = folder.json("reconstruct rows.npy --lambda 0.1");
    assert!(
        record["notes"][0].as_str().unwrap().contains("3 channels")
            && record["notes"][1].as_str().unwrap().contains("NaN")
    );
    folder.json("reconstruct columns.npy --lambda 0.1 --fitted out.npy");
    let (shape, found) = folder.array::<f64>("out.npy");
    assert_eq!((shape, &found), (vec![20, 26, 3], &numbers(&record["coefficients"])));
    assert_close(&found[99..102], &[0.2, 0.3, 0.5], 0.1);
    assert!(
        number(&folder.json("reconstruct rows.npy --lambda 0.1 --volume")["objective"])
            > 2.0 * number(&record["objective"])
    );

    folder.json(&format!("lad {STACKLOSS} --fitted fitted.npy"));
    assert_eq!(folder.array::<f64>("fitted.npy").0, [21]);
    folder.put_array("grey.npy", &[20, 26], npyz::Order::C, found[..520].to_vec());
    let trend = folder.json("trend grey.npy --order 0 --grid 20,26 --lambda 0.1 --fitted fitted.npy");
    assert_eq!(folder.array::<f64>("fitted.npy"), (vec![20, 26], numbers(&trend["coefficients"])));
}

#[test]
fn a_blur_a_sinogram_and_fourier_samples_give_back_their_image() {
    let folder = Folder::new();
    let square = Vec::from_iter(
        (0..400).map(|k| f64::from((5..12).contains(&(k / 20)) && (7..15).contains(&(k % 20)))),
    );
    let found =
        |line: &str| numbers(&folder.json(&format!("reconstruct {line} --lambda 0.002"))["coefficients"]);

    let kernel = vec![0.1, 0.2, 0.3, 0.0, 0.1, 0.3];
    let blur =
        Operator::convolution(&kernel, &[2, 3], &[20, 20], splitfit::imaging::Boundary::Periodic).unwrap();
    folder.put_array("blurred.npy", &[20, 20], npyz::Order::C, blur.apply(&square).unwrap());
    folder.put_array("kernel.npy", &[2, 3], npyz::Order::C, kernel);
    for boundary in ["valid", "periodic"] {
        assert_close(
            &found(&format!("blurred.npy --kernel kernel.npy --boundary {boundary}")),
            &square,
            0.05,
        );
    }

    let angles = Vec::from_iter((0..12).map(|view| f64::from(15 * view).to_radians()));
    let sinogram = Operator::parallel_beam([20, 20], &angles, 28).unwrap().apply(&square).unwrap();
    folder.put_array("sinogram.npy", &[12, 28], npyz::Order::C, sinogram);
    assert_close(&found("sinogram.npy --sinogram 180 --side 20 --nonnegative"), &square, 0.05);

    let spectrum = Operator::fourier(&[true; 400], &[20, 20])
        .unwrap()
        .apply(&[&square[..], &[0.0; 400]].concat())
        .unwrap();
    let mut random = fastrand::Rng::with_seed(0);
    let sample = |k: usize| {
        num_complex::Complex::new(spectrum[k], spectrum[400 + k]) * f64::from(k == 0 || random.bool())
    };
    folder.put_array("samples.npy", &[20, 20], npyz::Order::C, (0..400).map(sample).collect());
    folder.json("reconstruct samples.npy --k-space --lambda 0.002 -o scan.npy --report page.html");
    let scan = folder.array::<num_complex::Complex64>("scan.npy").1;
    assert_close(&Vec::from_iter(scan.iter().map(|value| value.norm())), &square, 0.05);
}

#[test]
fn mistakes_are_named_at_once() {
    let folder = Folder::new();
    noisy().to_luma8().save(folder.path("in.png")).unwrap();
    folder.put_array("large.npy", &[SHAPE[0] as u64 + 1, 3], npyz::Order::C, vec![1.0; 63]);
    folder.put_array("volume.npy", &[2, 2, 2], npyz::Order::C, vec![1.0; 8]);
    let whole = std::fs::read(folder.path("in.png")).unwrap();
    folder.put("cut.png", &whole[..whole.len() / 2]);
    for (line, words) in [
        ("in.png", "--output"),
        ("in.png -o in.png", "overwritten"),
        ("in.png -o out.csv", ".png, .tif"),
        ("in.png --kernel large.npy --json", "no larger"),
        ("in.png --weights large.npy --json", "[21, 3]"),
        ("in.png --gaussian 9 --json", "--gaussian"),
        ("in.png --sinogram 180 --side 100000 --json", "at most"),
        ("in.png --k-space --json", "complex"),
        ("in.png --tau 0.3 --json", "--loss quantile"),
        ("volume.npy -o out.png", "only be written as .npy"),
        ("cut.png --json", "cut.png"),
        ("nile.csv --json", "not a PNG"),
    ] {
        folder.refuses(&format!("reconstruct {line}"), &[words]);
    }
}

#[test]
fn a_tiff_of_floats_is_read_as_it_is_and_one_of_several_pages_is_refused() {
    let folder = Folder::new();
    let values = [-3.5f32, 0.25, 700.0, 1.0, 2.0, 3.0];
    for pages in [1, 2] {
        let file = std::fs::File::create(folder.path(&format!("{pages}.tiff"))).unwrap();
        let mut encoder = tiff::encoder::TiffEncoder::new(file).unwrap();
        for _ in 0..pages {
            encoder.write_image::<tiff::encoder::colortype::Gray32Float>(3, 2, &values).unwrap();
        }
    }
    let record = folder.json("reconstruct 1.tiff --lambda 0 --tol 1e-12");
    let found: Vec<f64> = serde_json::from_value(record["coefficients"].clone()).unwrap();
    crate::support::assert_close(&found, &values.map(f64::from), 1e-9);
    folder.refuses("reconstruct 2.tiff --json", &["several pages"]);
}

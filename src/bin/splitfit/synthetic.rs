//! Seeded random data, for the demo, the benchmarks and the tests.

pub struct Random(pub fastrand::Rng);

impl Random {
    pub fn new(seed: u64) -> Self {
        Random(fastrand::Rng::with_seed(seed))
    }

    /// Standard Gaussian, by the Box–Muller transform.
    pub fn normal(&mut self) -> f64 {
        (-2.0 * (1.0 - self.0.f64()).ln()).sqrt() * (std::f64::consts::TAU * self.0.f64()).cos()
    }

    pub fn normals(&mut self, count: usize, deviation: f64) -> Vec<f64> {
        (0..count).map(|_| deviation * self.normal()).collect()
    }

    /// Discs on a gentle slope, row by row.
    #[allow(dead_code, reason = "the tests include this file, and have no use for it")]
    pub fn discs(&mut self, side: usize) -> Vec<f64> {
        let discs: Vec<[f64; 4]> = (0..25).map(|_| [(); 4].map(|()| self.0.f64())).collect();
        let shade = |pixel: usize| {
            let [i, j] = [pixel / side, pixel % side].map(|index| index as f64 / side as f64);
            let top = discs.iter().find(|[u, v, radius, _]| (i - u).hypot(j - v) < 0.03 + radius / 5.0);
            top.map_or(0.0, |disc| disc[3]) + 0.2 * i * j
        };
        (0..side * side).map(shade).collect()
    }

    /// Row by row, a Gaussian matrix whose columns i and j have the correlation c^|i − j|.
    pub fn correlated(&mut self, rows: usize, columns: usize, c: f64) -> Vec<f64> {
        let mut values = self.normals(rows * columns, 1.0);
        for row in values.chunks_mut(columns) {
            (1..columns).for_each(|j| row[j] = c * row[j - 1] + (1.0 - c * c).sqrt() * row[j]);
        }
        values
    }

    /// A vector with `count` Gaussian entries at random places, and zeros elsewhere.
    pub fn sparse(&mut self, len: usize, count: usize) -> Vec<f64> {
        let mut values = self.normals(count, 1.0);
        values.resize(len, 0.0);
        self.0.shuffle(&mut values);
        values
    }

    /// Ax plus Gaussian noise, for A row by row.
    pub fn response(&mut self, a: &[f64], x: &[f64], noise: f64) -> Vec<f64> {
        a.chunks(x.len())
            .map(|row| row.iter().zip(x).map(|(a, x)| a * x).sum::<f64>() + noise * self.normal())
            .collect()
    }

    /// Raises `count` of the values, each by a uniform amount up to `most`.
    pub fn raise(&mut self, values: &mut [f64], count: usize, most: f64) {
        self.0
            .choose_multiple(0..values.len(), count)
            .into_iter()
            .for_each(|i| values[i] += most * self.0.f64());
    }
}

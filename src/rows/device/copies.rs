//! What the host takes from the devices beside a pass's sums: columns, residuals, products, or the whole matrix.

use super::DeviceRows;
use super::data::DeviceData;
use crate::backend::gpu::exact::Witness;
use crate::error::{Error, Result, require_finite, require_length};
use crate::host::require_memory;
use crate::matrix::{Matrix, Operator, Pick};
use crate::watch::Watch;
use crate::work::Work;

/// Some columns that the host has asked for.
#[derive(Default)]
pub(crate) struct Gathered {
    pub columns: Vec<usize>,
    /// The entries of dense ones, one column after another and in the caller's bits.
    words: Vec<f32>,
}

impl DeviceRows<'_> {
    /// Appends these columns to the others.
    pub async fn gather_columns(&mut self, columns: &[usize], gathered: &mut Gathered) -> Result<()> {
        gathered.columns.extend(columns);
        let words = &mut gathered.words;
        if self.data.is_sparse() {
            return Ok(());
        }
        if let [only] = &mut self.shares[..] {
            return only.kernels.gather_columns(columns, words).await;
        }
        let mut parts = vec![Vec::new(); self.shares.len()];
        for (share, part) in self.shares.iter_mut().zip(&mut parts) {
            share.kernels.gather_columns(columns, part).await?;
        }
        for k in 0..columns.len() {
            for part in &parts {
                let len = part.len() / columns.len();
                words.extend_from_slice(&part[k * len..][..len]);
            }
        }
        Ok(())
    }

    /// The matrix of some gathered columns.
    pub fn matrix_of<'g>(&self, Gathered { columns, words }: &'g Gathered) -> Result<Matrix<'g>> {
        if let Some(by_rows) = self.data.sparse_copy() {
            let turned = || Operator::from(by_rows.clone().transposed()).to_rows().into_matrix().transposed();
            let by_columns = Operator::from(self.data.by_columns.get_or_init(turned).clone());
            return Ok(by_columns.select(&Pick::all(by_rows.rows()), &Pick::List(columns)).into_matrix());
        }
        let kernels = &self.shares[0].kernels;
        let m = self.data.rows();
        if kernels.entry_words() == 1 {
            return Matrix::column_major(m, columns.len(), &words[..]);
        }
        Matrix::column_major(m, columns.len(), kernels.values(words.to_vec()))
    }

    /// Ax
    pub async fn multiply(&mut self, x: &[f64]) -> Result<Vec<f64>> {
        let mut products = Vec::with_capacity(self.data.rows());
        for share in &mut self.shares {
            share.kernels.multiply(x, 0.0)?;
            products.extend(share.kernels.products().await?.into_iter().map(|product| product.head));
        }
        Ok(products)
    }

    /// Each row whose residual is beyond δ, with its weight δ/|r| to the digits of f32.
    pub async fn downweighted(
        &mut self,
        coefficients: &[f64],
        intercept: f64,
        delta: f64,
    ) -> Result<Vec<(usize, f64)>> {
        let mut ratios = Vec::with_capacity(self.data.rows());
        for share in &mut self.shares {
            share.kernels.multiply(coefficients, intercept)?;
            share.kernels.residuals(delta.recip(), &mut ratios).await?;
        }
        // Every row is written, and only those beyond δ are kept: a branch would be mispredicted in half of them.
        let beyond = ratios.iter().filter(|ratio| ratio.abs() > 1.0).count();
        let mut rows = vec![(0, 0.0); beyond + 1];
        let mut kept = 0;
        for (row, ratio) in ratios.iter().enumerate() {
            rows[kept] = (row, f64::from(ratio.abs()));
            kept += usize::from(ratio.abs() > 1.0);
        }
        rows.truncate(beyond);
        for (_, size) in &mut rows {
            *size = size.recip();
        }
        Ok(rows)
    }
}

impl DeviceData {
    /// Names an entry that is NaN or infinite, if there is one.
    pub async fn require_finite(&self) -> Result<()> {
        let is_finite =
            |j: usize| self.matrices.iter().all(|matrix| matrix.ranges[j].iter().all(|end| end.is_finite()));
        let Some(column) = (0..self.columns()).find(|&j| !is_finite(j)) else { return Ok(()) };
        let mut rows = DeviceRows::bare(self, &Watch::default())?;
        let mut gathered = Gathered::default();
        rows.gather_columns(&[column], &mut gathered).await?;
        match rows.matrix_of(&gathered)?.require_finite("the matrix A") {
            Err(Error::NotFinite { what, row, value, .. }) => {
                Err(Error::NotFinite { what, row, column: Some(column), value })
            }
            _ => Err(super::check::mismatch("whether a column is finite")),
        }
    }

    /// Ax, to within about 10⁻¹⁵ of the largest term for each column.
    pub async fn multiply(&self, x: &[f64]) -> Result<Vec<f64>> {
        require_length("length of x (one for each column)", self.columns(), x.len())?;
        require_finite("x", x)?;
        DeviceRows::bare(self, &Watch::default())?.multiply(x).await
    }

    /// The whole matrix, which is read back once and then kept.
    pub async fn fetch(&self, work: &mut Work) -> Result<Matrix<'static>> {
        if let Some(matrix) = self.sparse_copy().or(self.fetched.get()) {
            return Ok(matrix.clone());
        }
        let mut rows = DeviceRows::bare(self, &Watch::default())?;
        let entry_words = rows.shares[0].kernels.entry_words();
        let len = entry_words * self.rows() * self.columns();
        // Entries in f64 are copied once more, to align them.
        require_memory("the host's copy of the dataset", 4.0 * (entry_words * len) as f64)?;
        let mut words = Vec::with_capacity(len);
        for share in &mut rows.shares {
            share.kernels.copy_all(&mut words).await?;
        }
        *work += rows.take_work();
        let matrix = Matrix::row_major(self.rows(), self.columns(), rows.shares[0].kernels.values(words))?;
        for share in &self.matrices {
            let copy = |witness: &Witness| Witness::of_row(&matrix, share.rows().start, witness.row);
            if share.witnesses.iter().any(|witness| copy(witness) != *witness) {
                return Err(super::check::mismatch("the entries of the dataset"));
            }
        }
        Ok(self.fetched.get_or_init(|| matrix).clone())
    }
}

//! Wald's test that all the coefficients of a term are zero, such as those of a category's levels.

use splitfit::Fit;
use splitfit::nalgebra::{DMatrix, DVector};
use statrs::distribution::{ChiSquared, ContinuousCDF, FisherSnedecor};

use super::account::Account;
use crate::formula::Effect;

/// An estimate that the others explain to this share of its standard error makes their covariance singular.
const SINGULAR: f64 = 1e-7;

pub struct TermTest<'t> {
    pub name: &'t str,
    pub degrees: usize,
    /// F where the coefficients have Student's t, and else χ².
    pub statistic: f64,
    pub p_value: f64,
}

/// xᵀ(RᵀR)⁻¹x over some columns of R. Too few clusters or draws leave that singular.
fn chi_squared(root: &DMatrix<f64>, x: &[f64], columns: &[usize]) -> Option<f64> {
    let triangle = root.select_columns(columns).qr().r();
    let is_clear = |(k, &j): (usize, &usize)| triangle[(k, k)].abs() > SINGULAR * root.column(j).norm();
    let x = DVector::from_iterator(columns.len(), columns.iter().map(|&j| x[j]));
    let whitened = triangle.tr_solve_upper_triangular(&x)?;
    columns.iter().enumerate().all(is_clear).then(|| whitened.norm_squared())
}

fn test<'t>(effect: &'t Effect, fit: &Fit, spare: Option<f64>) -> Option<TermTest<'t>> {
    let columns = Vec::from_iter(effect.features.clone().filter(|j| !fit.aliased.contains(j)));
    if effect.is_marginal || effect.features.len() < 2 || columns.is_empty() {
        return None;
    }
    let chi_squared = chi_squared(fit.covariance_root.as_ref()?, &fit.coefficients, &columns)?;
    if !chi_squared.is_finite() {
        return None;
    }
    let count = columns.len() as f64;
    let (statistic, p_value) = match spare {
        Some(spare) => (chi_squared / count, FisherSnedecor::new(count, spare).ok()?.sf(chi_squared / count)),
        None => (chi_squared, ChiSquared::new(count).ok()?.sf(chi_squared)),
    };
    Some(TermTest { name: &effect.name, degrees: columns.len(), statistic, p_value })
}

/// Of each term of several features that no interaction contains.
pub fn tests<'t>(account: &'t Account, fit: &Fit) -> Vec<TermTest<'t>> {
    account.data.effects.iter().filter_map(|effect| test(effect, fit, account.inference.degrees)).collect()
}

//! The standard Gaussian distribution.

use std::f64::consts::TAU;

/// Below this the series of Mills's ratio cancels little, and above it the continued fraction is short.
const TAIL: f64 = 2.0;
/// Enough of either for f64.
const TERMS: u32 = 120;
/// Newton's method needs about half as many.
const STEPS: usize = 12;

/// φ(z)
pub(super) fn density(z: f64) -> f64 {
    (-0.5 * z * z).exp() / TAU.sqrt()
}

/// (1 − Φ(z))/φ(z), for z ≥ 0.
fn mills_ratio(z: f64) -> f64 {
    let terms = (1..=TERMS).rev().map(f64::from);
    if z < TAIL {
        // Φ(z) = 1/2 + φ(z)·(z + z³/3 + z⁵/(3·5) + …)
        0.5 / density(z) - z * terms.fold(1.0, |rest, k| 1.0 + rest * z * z / (2.0 * k + 1.0))
    } else {
        // 1/(z + 1/(z + 2/(z + …)))
        terms.fold(z, |rest, k| z + k / rest).recip()
    }
}

/// Φ⁻¹(p), by Newton's method on the logarithm of the tail. That is concave, so from beyond the root it never overshoots.
pub(super) fn quantile(p: f64) -> f64 {
    let target = p.min(1.0 - p).ln();
    let step = |z: f64| {
        let ratio = mills_ratio(z);
        z + ratio * ((ratio / TAU.sqrt()).ln() - 0.5 * z * z - target)
    };
    (0..STEPS).fold((-2.0 * target).sqrt(), |z, _| step(z)).copysign(p - 0.5)
}

#[cfg(test)]
mod tests {
    #[test]
    fn quantiles_match_r() {
        for (p, z) in [
            (1e-300, -37.0470962993612),
            (1e-9, -5.997807015007687),
            (0.02, -2.053748910631823),
            (0.03, -1.880793608151251),
            (0.5, 0.0),
            (0.75, 0.674489750196082),
            (0.975, 1.959963984540054),
        ] {
            assert!((super::quantile(p) - z).abs() < 1e-13, "{p}: {}", super::quantile(p));
        }
    }
}

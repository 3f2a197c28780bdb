//! How well probabilities rank the two classes: the ROC curve, and the area under it.

/// A row, of which the share `observed` is in class 1.
pub struct Row {
    pub fitted: f64,
    pub observed: f64,
    pub weight: f64,
}

/// The rates of false and of true positives. `rows` are in order of their fitted values.
pub fn roc(rows: &[Row]) -> Vec<(f64, f64)> {
    let negative = |rows: &[Row]| rows.iter().map(|row| row.weight * (1.0 - row.observed)).sum::<f64>();
    let positive = |rows: &[Row]| rows.iter().map(|row| row.weight * row.observed).sum::<f64>();
    let totals = (negative(rows), positive(rows));
    let mut points = vec![(0.0, 0.0)];
    for tied in rows.chunk_by(|a, b| a.fitted == b.fitted).rev() {
        let (x, y) = points[points.len() - 1];
        points.push((x + negative(tied) / totals.0, y + positive(tied) / totals.1));
    }
    points
}

/// `None` if a class has no rows.
pub fn area(points: &[(f64, f64)]) -> Option<f64> {
    let strips = points.windows(2).map(|two| (two[1].0 - two[0].0) * two[0].1.midpoint(two[1].1));
    Some(strips.sum()).filter(|area: &f64| area.is_finite())
}

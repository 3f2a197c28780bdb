//! The pass for a loss with a kink: a block's rows near the kink, and the means of the others.

use super::block::RowBlock;
use crate::error::Result;
use crate::matrix::Double;
use crate::matrix::vector::zip;
use crate::problem::clamp;
use crate::rows::band::{Band, NearRows, Place, Row, RowSum, groups};
use crate::rows::frame::Frame;
use crate::rows::pass::BandRequest;

pub(in crate::rows) fn band(block: &RowBlock, frame: &Frame, request: &BandRequest) -> Result<Band> {
    let BandRequest { loss, ref points, width, cap, capacity } = *request;
    let k = block.in_frame(frame, points.iter())?;
    let mut band = Band::empty(block.a.columns(), capacity);
    if block.rows() == 0 || points.is_empty() {
        return Ok(band);
    }
    // These only sort the rows into groups, which every pass with the same points must do alike.
    let residuals_at = |x: &Vec<f64>| zip(&k.apply(x), block.b, |fitted, b| fitted - (b - frame.centre));
    let residuals: Vec<Vec<f64>> = points.iter().map(residuals_at).collect();
    let first = &residuals[0];
    let (earlier, last) = residuals.split_at(residuals.len() - 1);
    let fitted = block.exact_fitted(frame, &points[points.len() - 1]);

    let mut near = Vec::new();
    let mut far_weights = [(); 4].map(|()| vec![0.0; block.rows()]);
    let [mut whole_loss, mut capped_loss, mut nonlinear_loss] = [Double::ZERO; 3];
    for i in block.counted() {
        let weight = block.weight(i);
        let leaves_piece = |t: &Vec<f64>| t[i] * first[i].signum() <= loss.linear_from();
        let was_near = first[i].abs() <= width || earlier.iter().any(leaves_piece);
        if was_near || leaves_piece(&last[0]) {
            near.push(i);
        } else {
            far_weights[Band::far_group(first[i], cap)][i] = weight;
        }

        let t = (fitted[i] - block.b[i]).head;
        whole_loss += weight * loss.value(t);
        capped_loss += weight * loss.value(clamp(t, -cap, cap));
        nonlinear_loss +=
            weight * if was_near { loss.value(t) } else { loss.gap(t, loss.slope(first[i], 0.0)) };
        band.misfit.add(t, block.b[i], frame);
    }
    band.loss = whole_loss.head;
    band.capped_loss = capped_loss.head;
    band.nonlinear_loss = nonlinear_loss.head;

    for (far, weights) in band.far.iter_mut().zip(far_weights) {
        if weights.iter().any(|&weight| weight > 0.0) {
            far.mean = weighted_sum(block, frame, weights).mean(&mut band.errors);
        }
    }
    let place = |i: usize| {
        let sides = residuals[1..].iter().fold(0, |sides, t| (sides << 1) | u32::from(t[i] > 0.0));
        Place { sides, residual: first[i] }
    };
    add_near_rows(&mut band, block, frame, &near, place);
    Ok(band)
}

/// Of all the block's rows, with these weights.
fn weighted_sum(block: &RowBlock, frame: &Frame, weights: Vec<f64>) -> RowSum {
    let b = weights.iter().zip(block.b).map(|(&weight, &b)| Double::sum(b, -frame.centre) * weight).sum();
    let mut entries = block.exact_transposed(frame, weights);
    let weight = entries.remove(block.a.columns());
    RowSum { weight, b, entries }
}

/// Gives the band the mean of each group of the `near` rows.
fn add_near_rows(
    band: &mut Band,
    block: &RowBlock,
    frame: &Frame,
    near: &[usize],
    place: impl Fn(usize) -> Place,
) {
    let mut sorted: Vec<(usize, Place)> = near.iter().map(|&i| (i, place(i))).collect();
    sorted.sort_by(|(_, one), (_, other)| one.order(*other));
    let groups = groups(&sorted, |&(_, place)| place, band.capacity);
    let mut group_of = vec![0; block.rows()];
    for (number, group) in groups.iter().enumerate() {
        for &(i, _) in *group {
            group_of[i] = number;
        }
    }

    // A row that is alone is its own mean.
    let is_alone = |i: usize| groups[group_of[i]].len() == 1;
    let mut means = vec![None; groups.len()];
    let mut sums: Vec<Option<RowSum>> = vec![None; groups.len()];
    let centred = |(j, &entry): (usize, &f64)| Double::sum(entry, -frame.shift.get(j).unwrap_or(&0.0));
    block.visit_rows(near, |i, entries| {
        let b = Double::sum(block.b[i], -frame.centre);
        let entries = entries.iter().enumerate().map(centred);
        if is_alone(i) {
            means[group_of[i]] = Some(Row::rounded(block.weight(i), b, entries, &mut band.errors));
        } else {
            sums[group_of[i]].get_or_insert_with(|| RowSum::new(block.a.columns())).add(
                block.weight(i),
                b,
                entries,
            );
        }
    });
    for ((mean, sum), group) in means.into_iter().zip(sums).zip(groups) {
        let (_, place) = group[group.len() / 2];
        band.near.extend(mean.map(|mean| NearRows { place, mean }));
        band.near.extend(sum.map(|sum| sum.near_mean(place, &mut band.errors)));
    }
}

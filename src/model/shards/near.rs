//! A shard's answer about a [band](super::band): its rows near the kink, and the sums of the others.

use super::message::{Band, BandQuestion, Frame, Row, groups};
use super::worker::Shard;
use crate::certificate::plain_rounding;
use crate::error::Result;
use crate::matrix::vector::zip;
use crate::matrix::{Double, Operator};
use crate::problem::clamp;

impl Shard<'_> {
    pub(super) fn band(
        &self,
        frame: &Frame,
        BandQuestion { loss, points, width, cap, capacity }: &BandQuestion,
    ) -> Result<Band> {
        let (k, m, n) = (self.columns(frame, points.iter())?, self.b.len(), self.a.columns());
        let b: Vec<f64> = self.b.iter().map(|b| b - frame.centre).collect();
        let residuals: Vec<Vec<f64>> =
            points.iter().filter(|_| m > 0).map(|x| zip(&k.apply(x), &b, |fitted, b| fitted - b)).collect();
        let far = std::array::from_fn(|_| Row::zero(n));
        let mut band = Band {
            near: Vec::new(),
            far,
            loss: 0.0,
            capped: 0.0,
            inexactness: 0.0,
            unsummed: 0.0,
            capacity: *capacity,
        };
        let Some((last, earlier)) = residuals.split_last() else { return Ok(band) };
        let (first, mut near, mut kinds) = (&residuals[0], Vec::new(), [(); 4].map(|()| vec![0.0; m]));
        for (i, weight) in (0..m).map(|i| (i, self.weight(i))).filter(|row| row.1 > 0.0) {
            let strays = |t: &Vec<f64>| t[i] * first[i].signum() <= loss.linear_from();
            let (t, was_near) = (last[i], first[i].abs() <= *width || earlier.iter().any(strays));
            band.loss += weight * loss.value(t);
            band.capped += weight * loss.value(clamp(t, -cap, *cap));
            band.inexactness =
                band.inexactness.max(t.abs() / plain_rounding(self.b[i], frame.signal, frame.variation));
            band.unsummed +=
                weight * if was_near { loss.value(t) } else { loss.gap(t, loss.slope(first[i], 0.0)) };
            if was_near || strays(last) {
                near.push(i);
            } else {
                kinds[usize::from(first[i] > 0.0) + 2 * usize::from(first[i].abs() > *cap)][i] = weight;
            }
        }
        for (row, weights) in
            band.far.iter_mut().zip(&kinds).filter(|(_, weights)| weights.iter().any(|&weight| weight > 0.0))
        {
            // In double-double, so that columns which are dependent in the rows stay so in their sums.
            let sums = Operator::new(self.a.clone(), None, true).exact_transposed(weights.clone());
            let (total, shift) = (sums[n].value, |j: usize| *frame.shift.get(j).unwrap_or(&0.0));
            let entries = (0..n).map(|j| (sums[j].value - total * shift(j)).head / total.head).collect();
            let of_b: Double = weights.iter().zip(&b).map(|(&weight, &b)| Double::product(weight, b)).sum();
            *row = Row { weight: total.head, b: of_b.head / total.head, t: 0.0, entries };
        }
        let mut sorted = near.clone();
        sorted.sort_by(|&i, &j| first[i].total_cmp(&first[j]));
        let (numbers, mut group_of) =
            (groups(&Vec::from_iter(sorted.iter().map(|&i| first[i])), *capacity), vec![0; m]);
        // For each group: the weighted sums of 1, b, t and the entries.
        let mut sums = vec![vec![Double::default(); n + 3]; numbers.last().map_or(0, |last| last + 1)];
        sorted.iter().zip(numbers).for_each(|(&i, number)| group_of[i] = number);
        self.copy(&k, &near, |i, entries| {
            let values = [1.0, b[i], first[i]].into_iter().chain(entries.iter().copied());
            sums[group_of[i]]
                .iter_mut()
                .zip(values)
                .for_each(|(sum, value)| *sum += Double::product(self.weight(i), value));
        });
        band.near.extend(sums.into_iter().map(|sums| {
            let mean = |k: usize| sums[k].head / sums[0].head;
            Row { weight: sums[0].head, b: mean(1), t: mean(2), entries: (3..n + 3).map(mean).collect() }
        }));
        Ok(band)
    }
}

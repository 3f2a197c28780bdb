//! Arithmetic on f64 vectors.

use crate::host::{self, vectorized};

/// Independent partial sums, so that the compiler can keep them in vector registers.
const WAYS: usize = 16;
/// Entries that a sampled median looks at.
const SAMPLE: usize = 1001;

#[inline(always)]
fn sum_of(a: &[f64], b: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
    let b = &b[..a.len()];
    let (a, a_tail) = a.as_chunks::<WAYS>();
    let (b, b_tail) = b.as_chunks::<WAYS>();
    let mut sums = [0.0; WAYS];
    for (a, b) in a.iter().zip(b) {
        for k in 0..WAYS {
            sums[k] += term(a[k], b[k]);
        }
    }
    sums.iter().sum::<f64>() + a_tail.iter().zip(b_tail).map(|(&a, &b)| term(a, b)).sum::<f64>()
}

#[inline(always)]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    sum_of(a, b, |a, b| a * b)
}

#[inline(always)]
pub(crate) fn norm(a: &[f64]) -> f64 {
    dot(a, a).sqrt()
}

/// y += factor·x
#[inline(always)]
pub(crate) fn add_scaled(y: &mut [f64], factor: f64, x: &[f64]) {
    for (y, x) in y.iter_mut().zip(x) {
        *y += factor * x;
    }
}

pub(crate) fn scaled(factor: f64, x: &[f64]) -> Vec<f64> {
    x.iter().map(|x| factor * x).collect()
}

/// The entries `entry(0..len)`, in vector instructions where that only indexes slices of this length.
#[inline(always)]
pub(crate) fn tabulate(len: usize, entry: impl Fn(usize) -> f64) -> Vec<f64> {
    let mut values = vec![0.0; len];
    vectorized(
        #[inline(always)]
        || {
            for (i, value) in values[..len].iter_mut().enumerate() {
                *value = entry(i);
            }
        },
    );
    values
}

/// The same on all threads, for entries that are not worth vector instructions.
pub(crate) fn tabulate_in_parallel<T: bytemuck::Zeroable + Send>(
    len: usize,
    entry: impl Fn(usize) -> T + Sync,
) -> Vec<T> {
    let mut values = host::huge_zeros(len);
    let step = host::task_len(len, 2 * len);
    host::run(values.chunks_mut(step).zip((0..).step_by(step)), |(values, first)| {
        for (value, i) in values.iter_mut().zip(first..) {
            *value = entry(i);
        }
    });
    values
}

/// Applies `combine` entry by entry.
pub(crate) fn zip(a: &[f64], b: &[f64], combine: impl Fn(f64, f64) -> f64) -> Vec<f64> {
    a.iter().zip(b).map(|(&a, &b)| combine(a, b)).collect()
}

/// Σ term(a[i], b[i]), in vector instructions.
#[inline(always)]
pub(crate) fn total(a: &[f64], b: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
    vectorized(
        #[inline(always)]
        || sum_of(a, b, term),
    )
}

/// The i at which `test(a[i], b[i])` holds. No branch depends on the test, so it may hold for any share of them.
#[inline(always)]
pub(crate) fn positions(a: &[f64], b: &[f64], test: impl Fn(f64, f64) -> bool) -> Vec<usize> {
    let expected = total(a, b, |a, b| test(a, b).into()) as usize;
    // Every i is written, and only those that pass are kept, so there must be room for one more.
    let mut found = vec![0; expected + 1];
    let mut count = 0;
    for (i, (&a, &b)) in a.iter().zip(b).enumerate() {
        found[count] = i;
        count += usize::from(test(a, b));
    }
    found.truncate(count);
    found
}

/// The largest absolute value, ignoring NaN.
pub(crate) fn largest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(0.0, |most, value| if value.abs() > most { value.abs() } else { most })
}

/// Whether every entry is at most `limit` in size, which NaN is not.
pub(crate) fn within(values: &[f64], limit: f64) -> bool {
    total(values, values, |value, _| if value.abs() <= limit { 0.0 } else { 1.0 }) == 0.0
}

/// 1/value, or 0 for 0.
pub(crate) fn reciprocal(value: f64) -> f64 {
    if value == 0.0 { 0.0 } else { value.recip() }
}

/// The median of an even sample of `value(0..len)`, leaving out `None`.
pub(crate) fn typical(len: usize, value: impl Fn(usize) -> Option<f64>) -> Option<f64> {
    let stride = (len / SAMPLE) | 1;
    let mut sample = Vec::with_capacity(len.div_ceil(stride));
    sample.extend((0..len).step_by(stride).filter_map(&value));
    if sample.len() < SAMPLE / 10 && stride > 1 {
        sample = (0..len).filter_map(value).collect();
    }
    let middle = sample.len().checked_sub(1)? / 2;
    let (_, &mut median, _) = sample.select_nth_unstable_by(middle, f64::total_cmp);
    Some(median)
}

/// The `key`s of some values that would have the places `rank` and `rank + 1` if they were sorted. The last has itself
/// as its next.
pub(crate) fn ranked(values: &[f64], key: impl Fn(f64) -> f64 + Copy, rank: usize) -> [f64; 2] {
    let select = |mut keys: Vec<f64>, rank: usize| {
        let (_, &mut own, above) = keys.select_nth_unstable_by(rank, f64::total_cmp);
        [own, above.iter().copied().min_by(f64::total_cmp).unwrap_or(own)]
    };
    /// From so many values on, a sample narrows the search.
    const MANY: usize = 32 * SAMPLE;
    // The sample shows between which keys to look, unless it is over four standard errors off.
    if values.len() >= MANY {
        let stride = (values.len() / (4 * SAMPLE)) | 1;
        let mut sample = Vec::from_iter(values.iter().step_by(stride).map(|&value| key(value)));
        sample.sort_unstable_by(f64::total_cmp);
        let place = rank / stride;
        let margin = 2 * sample.len().isqrt();
        let low = sample[place.saturating_sub(margin)];
        let high = sample[(place + margin).min(sample.len() - 1)];
        let below = total(values, values, |value, _| f64::from(key(value) < low)) as usize;
        let between = positions(values, values, |value, _| (low <= key(value)) & (key(value) <= high));
        if below <= rank && rank + 1 < below + between.len() {
            return select(between.into_iter().map(|i| key(values[i])).collect(), rank - below);
        }
    }
    select(values.iter().map(|&value| key(value)).collect(), rank)
}

/// The same number as `value.abs()`, unless that is 0 or infinite.
pub(crate) fn magnitude(value: f64) -> Option<f64> {
    if value != 0.0 && value.is_finite() { Some(value.abs()) } else { None }
}

/// The indices of the `count` smallest keys, in no particular order.
pub(crate) fn smallest(mut keyed: Vec<(f64, usize)>, count: usize) -> impl Iterator<Item = usize> {
    if count < keyed.len() {
        keyed.select_nth_unstable_by(count, |a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    }
    keyed.into_iter().take(count).map(|(_, index)| index)
}

/// The typical size of some values, if others lie a millionfold beyond them all, as fill values do.
///
/// It is at least 1: values far below that are more often the rounding of a zero than the data itself.
pub(crate) fn beneath_sentinels(len: usize, value: impl Fn(usize) -> f64) -> Option<f64> {
    /// The ratio between neighbouring sizes that parts data from fill values.
    const APART: f64 = 1e6;
    let stride = (len / (4 * SAMPLE)) | 1;
    let sample = || (0..len).step_by(stride).filter_map(|i| magnitude(value(i)));
    if largest(sample()) < APART {
        return None;
    }
    let mut sizes: Vec<f64> = sample().map(|size| size.max(1.0)).collect();
    sizes.sort_unstable_by(f64::total_cmp);
    let last_ordinary = sizes.windows(2).position(|pair| pair[1] > APART * pair[0])?;
    Some(sizes[last_ordinary / 2])
}

#[cfg(test)]
mod tests {
    use super::ranked;

    #[test]
    fn ranks_are_those_of_a_sort() {
        let mut random = fastrand::Rng::with_seed(0);
        let mut kinds: [(usize, &mut dyn FnMut(usize) -> f64); 4] = [
            (1, &mut |_| -2.0),
            (50_001, &mut |_| random.f64() - 0.3),
            (50_000, &mut |i| (i % 3) as f64),
            // An even sample sees only the zeros.
            (52_052, &mut |i| (i % 13 * i) as f64),
        ];
        for (len, value) in &mut kinds {
            let values = Vec::from_iter((0..*len).map(value));
            let mut sorted = Vec::from_iter(values.iter().map(|value| value.abs()));
            sorted.sort_by(f64::total_cmp);
            for rank in [0, *len / 4, *len / 2, *len * 2 / 3, *len - 1] {
                assert_eq!(ranked(&values, f64::abs, rank), [sorted[rank], sorted[(rank + 1).min(*len - 1)]]);
            }
        }
    }
}

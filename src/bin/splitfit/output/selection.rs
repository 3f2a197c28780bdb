//! Which coefficients to list, when there is no room for all.

use super::account::Account;
use super::blocks::Block;

/// With more coefficients than this, only the nonzero ones are listed.
const MANY: usize = 20;
/// A summary never lists more than this.
const MOST_LISTED: usize = 60;

/// The `most` of `count` items with the largest sizes, in their own order.
pub fn largest(
    items: impl IntoIterator<Item = usize>,
    most: usize,
    size: impl Fn(usize) -> f64,
) -> Vec<usize> {
    let mut items: Vec<usize> = items.into_iter().collect();
    if items.len() > most {
        items.select_nth_unstable_by(most, |&i, &j| size(j).total_cmp(&size(i)).then(i.cmp(&j)));
        items.truncate(most);
    }
    items.sort_unstable();
    items
}

/// The coefficients to list, in order. Those of plain columns come before those of a category with many levels.
pub fn listed(account: &Account, x: &[f64], most: usize) -> Vec<usize> {
    let widths = account.data.columns.iter().flatten().map(|column| column.features().len());
    let is_plain: Vec<bool> = widths.flat_map(|width| vec![width <= MANY; width]).collect();
    let candidates = || (0..x.len()).filter(|&j| x.len() <= MANY || x[j] != 0.0);
    let plain = largest(candidates().filter(|&j| is_plain.get(j) != Some(&false)), most, |j| x[j].abs());
    let levels =
        largest(candidates().filter(|&j| is_plain.get(j) == Some(&false)), most - plain.len(), |j| {
            x[j].abs()
        });
    largest([plain, levels].concat(), most, |_| 0.0)
}

/// Those that a summary has room for, and what accounts for the others.
pub fn shown(account: &Account, x: &[f64]) -> (Vec<usize>, Option<Block>) {
    let listed = listed(account, x, MOST_LISTED);
    let remark = match (listed.len(), x.iter().filter(|&&x| x != 0.0).count()) {
        (shown, _) if shown == x.len() => None,
        (shown, all) if all == shown => Some(format!("The other {} coefficients are zero.", x.len() - shown)),
        (shown, all) => {
            Some(format!("These are the {shown} largest of {all} nonzero coefficients; --json has them all."))
        }
    };
    (account.with_intercept(&listed), remark.map(Block::Remark))
}

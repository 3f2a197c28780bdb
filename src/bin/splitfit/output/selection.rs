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

/// The coefficients to list, in order: those with the strongest effect on standardized columns.
///
/// The levels of a wide category do not crowd out a few other columns.
pub fn listed(account: &Account, x: &[f64], most: usize) -> Vec<usize> {
    let candidates = (0..x.len()).filter(|&j| x.len() <= MANY || x[j] != 0.0);
    let narrow =
        account.data.effects.iter().map(|effect| &effect.features).filter(|features| features.len() <= MANY);
    let mut kept = Vec::from_iter(narrow.cloned().flatten().filter(|&j| x[j] != 0.0));
    if kept.len() > most / 2 {
        kept.clear();
    }
    let effect = |j: usize| if kept.contains(&j) { f64::INFINITY } else { x[j].abs() * account.deviation(j) };
    largest(candidates, most, effect)
}

/// Those that a summary has room for, and what accounts for the others.
pub fn shown(account: &Account, x: &[f64]) -> (Vec<usize>, Option<Block>) {
    let listed = listed(account, x, MOST_LISTED);
    let remark = match (listed.len(), x.iter().filter(|&&x| x != 0.0).count()) {
        (shown, _) if shown == x.len() => None,
        (shown, all) if all == shown => Some(format!("The other {} coefficients are zero.", x.len() - shown)),
        (shown, all) => Some(format!(
            "These are {shown} of {all} nonzero coefficients, chosen by their effect on standardized columns; --json has them all."
        )),
    };
    (account.with_intercept(&listed), remark.map(Block::Remark))
}

//! Wilkinson and Rogers' algebra of terms, as R has it.

use std::collections::{BTreeSet, HashSet};

use super::syntax::{Formula, Kind, Node, Operation};
use crate::failure::Result;

const MOST_TERMS: usize = 10_000;
/// The terms that may be formed on the way, which bounds the time.
const MOST_FORMED: usize = 2_000_000;

/// The variables that are multiplied, numbered as they first appear.
pub(super) type Term = BTreeSet<usize>;

/// Gives the variables that a name, a dot or a call stands for.
pub(super) type Variables<'v> = &'v mut dyn FnMut(&Node) -> Result<Vec<usize>>;

struct Algebra<'a> {
    formula: &'a Formula,
    variables: Variables<'a>,
    formed: usize,
}

/// All the variables of some terms.
fn union(terms: &[Term]) -> Vec<Term> {
    vec![terms.iter().flatten().copied().collect()]
}

impl Algebra<'_> {
    fn count(&mut self, formed: usize, place: usize) -> Result<()> {
        self.formed += formed;
        if self.formed > MOST_FORMED {
            return Err(self.formula.mistake(place, "it has too many interactions"));
        }
        Ok(())
    }

    fn products(&mut self, left: &[Term], right: &[Term], place: usize) -> Result<Vec<Term>> {
        self.count(left.len() * right.len(), place)?;
        Ok(left.iter().flat_map(|left| right.iter().map(move |right| left | right)).collect())
    }

    fn distinct(&mut self, mut terms: Vec<Term>, place: usize) -> Result<Vec<Term>> {
        self.count(terms.len(), place)?;
        let mut seen = HashSet::new();
        terms.retain(|term| seen.insert(term.clone()));
        if terms.len() > MOST_TERMS {
            return Err(self.formula.mistake(place, format!("it has more than {MOST_TERMS} terms")));
        }
        Ok(terms)
    }

    fn apply(&mut self, mut left: Vec<Term>, step: &Operation) -> Result<Vec<Term>> {
        let place = step.start;
        let right = self.terms(&step.operand)?;
        let terms = match step.operator {
            "+" => [left, right].concat(),
            "-" => {
                let removed: HashSet<Term> = right.into_iter().collect();
                left.retain(|term| !removed.contains(term));
                left
            }
            _ if left.is_empty() || right.is_empty() => {
                return Err(self
                    .formula
                    .mistake(place, "this needs a term on each side; arithmetic goes in I()"));
            }
            ":" => self.products(&left, &right, place)?,
            "%in%" => self.products(&left, &union(&right), place)?,
            "/" => {
                let nested = self.products(&union(&left), &right, place)?;
                [left, nested].concat()
            }
            _ => {
                let crossed = self.products(&left, &right, place)?;
                [left, right, crossed].concat()
            }
        };
        self.distinct(terms, place)
    }

    fn power(&mut self, base: &Node, exponent: &Node) -> Result<Vec<Term>> {
        let order = match exponent.kind {
            Kind::Number(order) if order >= 1.0 && order.fract() == 0.0 => order as usize,
            _ => return Err(self.formula.mistake(exponent.start, "a power of a column goes in I()")),
        };
        let terms = self.terms(base)?;
        if terms.len() < 2 {
            let what = "^ crosses terms, and would do nothing here; a square is written I(x^2)";
            return Err(self.formula.mistake(base.start, what));
        }
        let mut crossed = terms.clone();
        for _ in 1..order.min(terms.len()) {
            let products = self.products(&terms, &crossed, exponent.start)?;
            crossed = self.distinct(products, exponent.start)?;
        }
        Ok(crossed)
    }

    fn terms(&mut self, node: &Node) -> Result<Vec<Term>> {
        match &node.kind {
            Kind::Number(0.0 | 1.0) => Ok(Vec::new()),
            Kind::Number(_) => {
                Err(self.formula.mistake(node.start, "only 0 and 1 are terms; arithmetic goes in I()"))
            }
            Kind::Negative(operand) => self.terms(operand).map(|_| Vec::new()),
            Kind::Power(base, exponent) => self.power(base, exponent),
            Kind::Chain(first, operations) => {
                let first = self.terms(first)?;
                operations.iter().try_fold(first, |left, step| self.apply(left, step))
            }
            _ => Ok((self.variables)(node)?.into_iter().map(|variable| Term::from([variable])).collect()),
        }
    }
}

/// The terms to the right of ~, with those of fewer variables first.
pub(super) fn expand<'a>(formula: &'a Formula, variables: Variables<'a>) -> Result<Vec<Term>> {
    let mut terms = Algebra { formula, variables, formed: 0 }.terms(&formula.predictors)?;
    terms.sort_by_key(Term::len);
    Ok(terms)
}

/// Whether the terms before the kth span what is left of it without this variable. A category's first level is then left out.
pub(super) fn has_margin(terms: &[Term], k: usize, variable: usize) -> bool {
    let rest = || terms[k].iter().filter(|&&other| other != variable);
    terms[k].len() == 1 || terms[..k].iter().any(|earlier| rest().all(|other| earlier.contains(other)))
}

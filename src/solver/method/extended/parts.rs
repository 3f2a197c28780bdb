//! A form's rows in double-double, exactly as the caller's objective defines them.

use super::cone::{Cone, Kind};
use crate::linear::extended::Rows;
use crate::matrix::{Double, Operator, Pick};
use crate::problem::{Function, Role, Selection, Term, clamp};
use crate::solver::form::{Block, Form};
use crate::solver::null::Null;
use crate::solver::reduced::central_path::{Bounds, Steps};
use crate::watch::{Stoppable, Watch};

/// A response this many times beyond the others' variation lies on a linear piece, wherever it is.
const FARTHEST: f64 = 1e24;
/// An equality is given this many times the natural ρ as its weight: y then stays finite if b is off by its rounding.
const EQUALITY_WEIGHT: f64 = 1e14;

/// No row weighs more than this many times the natural ρ, or its rounding would swamp the step in y.
const STIFFEST: f64 = 1e44;

/// The scales from which the start is made.
#[derive(Clone, Copy)]
pub(super) struct Start {
    pub mu: f64,
    /// The ratio of a multiplier to a product, and the norm of the data's multipliers, in scaled units.
    pub rho: f64,
    pub dual_norm: f64,
}

/// The function that a part applies to its rows.
pub(super) enum Terms {
    /// With a curvature to add in Newton's equations: a proximal term on y, which is infinite for a row with no effect.
    Scalar { terms: Vec<Term>, softness: Vec<f64>, bounds: Box<Bounds> },
    /// Over runs of consecutive rows.
    Norms(Vec<Cone>),
}

/// Rows with the products t = Kx + offset, and their multipliers.
pub(super) struct Part {
    /// The block whose multipliers these are, if the certificate needs them.
    pub role: Option<Role>,
    pub k: Rows,
    pub offset: Vec<Double>,
    pub terms: Terms,
    pub y: Vec<Double>,
}

impl Part {
    fn new(k: Rows, terms: Terms) -> Self {
        let zeros = vec![Double::ZERO; k.len()];
        Part { role: None, k, offset: zeros.clone(), terms, y: zeros }
    }

    /// On the central path at t = 0, with the function and the scales of a block's `rows`.
    fn of_block(k: Rows, block: &Block, rows: &Pick, start: Start) -> Self {
        match block.function.select(rows) {
            Function::Ball(radius) => {
                Part::new(k, Terms::Norms(vec![Cone::new(Kind::Ball, rows.len(), radius, start.mu)]))
            }
            Function::Groups(groups) => {
                let cones =
                    groups.iter().map(|(rows, radius)| Cone::new(Kind::Group, rows.len(), radius, start.mu));
                Part::new(k, Terms::Norms(cones.collect()))
            }
            function => Part::scalar(k, |i| (function.term(i), block.scale[rows.at(i)]), start),
        }
    }

    /// Adds an offset to each row. A bound that x = 0 is far inside starts with a multiplier that is as small.
    fn with_offsets(mut self, offsets: Vec<f64>, start: Start) -> Self {
        if let Terms::Scalar { terms, bounds, .. } = &mut self.terms {
            for (i, &t) in offsets.iter().enumerate() {
                for (side, bound) in bounds.sides.iter_mut().zip([terms[i].hi, terms[i].lo]) {
                    let inside = side.sign * t;
                    if bound.is_finite() && inside > side.multiplier[i] {
                        side.set(i, start.mu / inside, inside);
                        self.y[i] = (bound - side.sign * side.slack[i]).into();
                    }
                }
            }
        }
        Part { offset: offsets.into_iter().map(Double::from).collect(), ..self }
    }

    /// `row` gives each row's term and scale.
    fn scalar(k: Rows, row: impl Fn(usize) -> (Term, f64), start: Start) -> Self {
        let m = k.len();
        let (mut terms, mut softness, mut y) = (Vec::new(), vec![0.0; m], vec![Double::ZERO; m]);
        let mut bounds = Box::new(Bounds::new(m, Steps::Plain));
        for i in 0..m {
            let (term, scale) = row(i);
            terms.push(term);
            if term.lo == term.hi || scale == 0.0 {
                softness[i] = f64::INFINITY;
                continue;
            }
            let most = if term == Term::EQUALITY { EQUALITY_WEIGHT } else { STIFFEST };
            softness[i] = (most * start.rho * scale * scale).recip();
            if term.lo.is_infinite() && term.hi.is_finite() {
                y[i] = (term.hi - term.hi.max(start.dual_norm * scale)).into();
            } else if term.hi.is_infinite() && term.lo.is_finite() {
                y[i] = (term.lo + start.dual_norm * scale).into();
            }
            for (side, bound) in
                bounds.sides.iter_mut().zip([term.hi, term.lo]).filter(|(_, bound)| bound.is_finite())
            {
                let slack = side.sign * (bound - y[i].head);
                side.set(i, slack, start.mu / slack);
                bounds.pairs += 1;
            }
        }
        Part { y, ..Part::new(k, Terms::Scalar { terms, softness, bounds }) }
    }
}

/// Some columns of a form, each scaled by a power of 2.
pub(super) struct Columns<'c> {
    pub picked: &'c [usize],
    pub units: Vec<f64>,
}

impl<'c> Columns<'c> {
    pub fn new(form: &Form, picked: &'c [usize]) -> Self {
        Columns {
            picked,
            units: picked.iter().map(|&j| form.column_scale[j].log2().round().exp2()).collect(),
        }
    }

    /// The rows of `head + tail`, where both have the form's columns, or else the picked ones alone.
    fn rows(&self, head: &Operator, tail: Option<&Operator>) -> Rows {
        let pick = if head.columns() == self.picked.len() {
            Pick::all(head.columns())
        } else {
            Pick::List(self.picked)
        };
        let [head, tail] =
            [Some(head), tail].map(|k| k.map(|k| k.select(&Pick::all(k.rows()), &pick).to_rows()));
        let (head, mut rows) = (head.expect("it was given"), Rows::default());
        for i in 0..head.rows() {
            let mut tails = tail.iter().flat_map(|tail| tail.row(i)).peekable();
            rows.push(head.row(i).map(|(j, entry)| {
                while tails.next_if(|&(k, _)| k < j).is_some() {}
                let tail = tails.next_if(|&(k, _)| k == j).map_or(0.0, |(_, tail)| tail);
                (j, Double::sum(entry, tail) * self.units[j])
            }));
        }
        rows
    }

    /// The data's rows, centred without rounding.
    fn data_rows(&self, a: &Operator) -> Rows {
        if a.is_sparse() {
            return self.rows(a, None);
        }
        let mut rows = Rows::default();
        for row in (0..a.rows()).map(|i| a.row(i)) {
            let entry = |j: usize| row.get(j).map_or(Double::ONE, |&entry| Double::sum(entry, -a.shift()[j]));
            rows.push(self.picked.iter().zip(&self.units).map(|(&j, &unit)| entry(j) * unit).enumerate());
        }
        rows
    }

    fn data(&self, form: &Form, start: Start) -> Part {
        let part = Part::of_block(self.data_rows(&form.data.k), &form.data, &Pick::all(form.rows()), start);
        let offset = |&b: &f64| match Double::sum(form.centre, -b) {
            offset if offset.head.abs() <= farthest(form) => offset,
            offset => farthest(form).copysign(offset.head).into(),
        };
        Part { role: Some(Role::Data), offset: form.objective.b.iter().map(offset).collect(), ..part }
    }

    /// Its rows on the picked columns.
    fn separable(&self, selection: &Selection, block: &Block, start: Start) -> Part {
        let mut kept = Vec::new();
        let mut k = Rows::default();
        for (i, column) in selection.columns.iter().enumerate() {
            if let Ok(j) = self.picked.binary_search(column) {
                kept.push(i);
                k.push([(j, (selection.entries[i] * self.units[j]).into())]);
            }
        }
        let offsets = kept.iter().map(|&i| -selection.offset(i)).collect();
        Part::of_block(k, block, &Pick::List(&kept), start).with_offsets(offsets, start)
    }

    /// The data first. Null directions are squared and added, which selects the solution of least norm.
    pub fn parts(
        &self,
        form: &Form,
        null: Option<&Null>,
        start: Start,
        watch: &Watch,
    ) -> Stoppable<Vec<Part>> {
        let mut parts = vec![self.data(form, start)];
        watch.look()?;
        if let (Some((f, _)), Some(block)) = (form.objective.operator(), form.operator()) {
            let part =
                Part::of_block(self.rows(&f.head, f.tail.as_ref()), block, &Pick::all(block.rows()), start);
            parts.push(Part { role: Some(Role::Operator), ..part });
        }
        parts.extend(form.separable().map(|(selection, block)| self.separable(selection, block, start)));
        if let Some(null) = null.and_then(|null| null.part(self.picked, &form.column_scale, 1.0)) {
            parts.push(Part::scalar(
                self.rows(&null.k, None),
                |_| (Term::SQUARED.times(start.rho), 1.0),
                start,
            ));
        }
        watch.look().map(|()| parts)
    }
}

fn farthest(form: &Form) -> f64 {
    let robust = form.loss.is_some_and(|loss| loss.is_robust()) && form.objective.spread.signal > 0.0;
    if robust { FARTHEST * form.objective.spread.signal } else { f64::INFINITY }
}

/// The largest of the data's terms at x = 0.
pub(super) fn largest_term(form: &Form) -> f64 {
    let value = |(i, &b): (usize, &f64)| form.data.term(i).value(clamp(-b, -farthest(form), farthest(form)));
    form.b.iter().enumerate().map(value).fold(0.0, f64::max)
}

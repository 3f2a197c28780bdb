//! A form's rows in double-double, exactly as the caller's objective defines them.

use super::cone::{Cone, Kind};
use crate::linear::extended::ExtendedMatrix;
use crate::matrix::{Double, Operator, Pick};
use crate::problem::{Function, Role, Selection, Term, clamp};
use crate::solver::form::{Block, Form};
use crate::solver::null::Null;
use crate::solver::reduced::central_path::{DualBounds, Steps};
use crate::watch::{Stoppable, Watch};

/// A response this many times beyond the others' variation lies on a linear piece, wherever it is.
const FARTHEST: f64 = 1e24;
/// An equality is given this many times the natural ρ as its weight: y then stays finite if b is off by its rounding.
const EQUALITY_WEIGHT: f64 = 1e14;
/// No row weighs more than this many times the natural ρ, or its rounding would swamp the step in y.
const STIFFEST: f64 = 1e44;

/// The scales at x = 0, from which the cold start is made.
#[derive(Clone, Copy)]
pub(super) struct OriginScales {
    pub mu: f64,
    /// The ratio of a multiplier to a product, and the norm of the data's multipliers, in scaled units.
    pub rho: f64,
    pub dual_norm: f64,
}

/// The function that a part applies to its rows.
pub(super) enum BlockFunction {
    /// With a curvature to add in Newton's equations: a proximal term on y, which is infinite for a row with no effect.
    Scalar { terms: Vec<Term>, softness: Vec<f64>, bounds: Box<DualBounds> },
    /// Over runs of consecutive rows.
    Norms(Vec<Cone>),
}

impl BlockFunction {
    pub fn are_norms(&self) -> bool {
        matches!(self, BlockFunction::Norms(_))
    }
}

/// Rows with the products t = Kx + offset, and their multipliers.
pub(super) struct ExtendedBlock {
    /// The block whose multipliers these are, if the certificate needs them.
    pub role: Option<Role>,
    pub k: ExtendedMatrix,
    pub offset: Vec<Double>,
    pub terms: BlockFunction,
    pub y: Vec<Double>,
}

impl ExtendedBlock {
    fn new(k: ExtendedMatrix, terms: BlockFunction) -> Self {
        let zeros = vec![Double::ZERO; k.len()];
        ExtendedBlock { role: None, k, offset: zeros.clone(), terms, y: zeros }
    }

    /// On the central path at t = 0, with the function and the scales of a block's `rows`.
    fn of_block(k: ExtendedMatrix, block: &Block, rows: &Pick, scales: OriginScales) -> Self {
        match block.function.select(rows) {
            Function::Ball(radius) => {
                let cone = Cone::new(Kind::Ball, rows.len(), radius, scales.mu);
                ExtendedBlock::new(k, BlockFunction::Norms(vec![cone]))
            }
            Function::Groups(groups) => {
                let cones =
                    groups.iter().map(|(rows, radius)| Cone::new(Kind::Group, rows.len(), radius, scales.mu));
                ExtendedBlock::new(k, BlockFunction::Norms(cones.collect()))
            }
            function => ExtendedBlock::scalar(k, |i| (function.term(i), block.scale[rows.at(i)]), scales),
        }
    }

    /// Adds an offset to each row. A bound that x = 0 is far inside starts with a multiplier that is as small.
    fn with_offsets(mut self, offsets: Vec<f64>, scales: OriginScales) -> Self {
        if let BlockFunction::Scalar { terms, bounds, .. } = &mut self.terms {
            for (i, &t) in offsets.iter().enumerate() {
                for (side, bound) in bounds.sides_of(terms[i]) {
                    let inside = side.sign * t;
                    if bound.is_finite() && inside > side.multiplier[i] {
                        side.set(i, scales.mu / inside, inside);
                        self.y[i] = (bound - side.sign * side.slack[i]).into();
                    }
                }
            }
        }
        ExtendedBlock { offset: offsets.into_iter().map(Double::from).collect(), ..self }
    }

    /// `row` gives each row's term and scale.
    fn scalar(k: ExtendedMatrix, row: impl Fn(usize) -> (Term, f64), scales: OriginScales) -> Self {
        let m = k.len();
        let mut terms = Vec::new();
        let mut softness = vec![0.0; m];
        let mut y = vec![Double::ZERO; m];
        let mut bounds = Box::new(DualBounds::new(m, Steps::Plain));
        for i in 0..m {
            let (term, scale) = row(i);
            terms.push(term);
            if term.lo == term.hi || scale == 0.0 {
                softness[i] = f64::INFINITY;
                continue;
            }
            let weight = if term == Term::EQUALITY { EQUALITY_WEIGHT } else { STIFFEST };
            softness[i] = (weight * scales.rho * scale * scale).recip();
            let usual_multiplier = scales.dual_norm * scale;
            if term.lo.is_infinite() && term.hi.is_finite() {
                y[i] = (term.hi - term.hi.max(usual_multiplier)).into();
            } else if term.hi.is_infinite() && term.lo.is_finite() {
                y[i] = (term.lo + usual_multiplier).into();
            }
            for (side, bound) in bounds.add_row(term) {
                let slack = side.sign * (bound - y[i].head);
                side.set(i, slack, scales.mu / slack);
            }
        }
        ExtendedBlock { y, ..ExtendedBlock::new(k, BlockFunction::Scalar { terms, softness, bounds }) }
    }
}

/// Some columns of a form, each scaled by a power of 2.
pub(super) struct ScaledColumns<'c> {
    pub picked: &'c [usize],
    pub units: Vec<f64>,
}

impl<'c> ScaledColumns<'c> {
    pub fn new(form: &Form, picked: &'c [usize]) -> Self {
        let units = picked.iter().map(|&j| form.column_scale[j].log2().round().exp2()).collect();
        ScaledColumns { picked, units }
    }

    /// The rows of `head + tail`, where both have the form's columns, or else the picked ones alone.
    fn rows(&self, head: &Operator, tail: Option<&Operator>) -> ExtendedMatrix {
        let pick = if head.columns() == self.picked.len() {
            Pick::all(head.columns())
        } else {
            Pick::List(self.picked)
        };
        let picked_rows = |k: &Operator| k.select(&Pick::all(k.rows()), &pick).to_rows();
        let head = picked_rows(head);
        let tail = tail.map(picked_rows);
        let mut rows = ExtendedMatrix::default();
        let mut entries = Vec::new();
        for i in 0..head.rows() {
            // Both rows are sorted by column, so they are merged.
            let mut tails = tail.iter().flat_map(|tail| tail.row(i));
            let mut next_tail = tails.next();
            for (j, entry) in head.row(i) {
                while next_tail.is_some_and(|(column, _)| column < j) {
                    next_tail = tails.next();
                }
                let mut rest = 0.0;
                if let Some((column, value)) = next_tail
                    && column == j
                {
                    rest = value;
                    next_tail = tails.next();
                }
                entries.push((j, Double::sum(entry, rest) * self.units[j]));
            }
            rows.push(entries.drain(..));
        }
        rows
    }

    /// The data's rows, centred without rounding.
    fn data_rows(&self, a: &Operator) -> ExtendedMatrix {
        if a.is_sparse() {
            return self.rows(a, None);
        }
        let mut rows = ExtendedMatrix::default();
        for i in 0..a.rows() {
            let row = a.row(i);
            let entry = |j: usize| row.get(j).map_or(Double::ONE, |&entry| Double::sum(entry, -a.shift()[j]));
            rows.push(self.picked.iter().zip(&self.units).map(|(&j, &unit)| entry(j) * unit).enumerate());
        }
        rows
    }

    fn data(&self, form: &Form, scales: OriginScales) -> ExtendedBlock {
        let part = ExtendedBlock::of_block(
            self.data_rows(&form.data.k),
            &form.data,
            &Pick::all(form.rows()),
            scales,
        );
        let limit = farthest(form);
        let offset = |&b: &f64| {
            let offset = Double::sum(form.centre, -b);
            if offset.head.abs() <= limit { offset } else { limit.copysign(offset.head).into() }
        };
        ExtendedBlock {
            role: Some(Role::Data),
            offset: form.objective.b.iter().map(offset).collect(),
            ..part
        }
    }

    /// Its rows on the picked columns.
    fn separable(&self, selection: &Selection, block: &Block, scales: OriginScales) -> ExtendedBlock {
        let mut kept = Vec::new();
        let mut k = ExtendedMatrix::default();
        for (i, column) in selection.columns.iter().enumerate() {
            if let Ok(j) = self.picked.binary_search(column) {
                kept.push(i);
                k.push([(j, (selection.entries[i] * self.units[j]).into())]);
            }
        }
        let offsets = kept.iter().map(|&i| -selection.offset(i)).collect();
        ExtendedBlock::of_block(k, block, &Pick::List(&kept), scales).with_offsets(offsets, scales)
    }

    /// The data first. Null directions are squared and added, which selects the solution of least norm.
    pub fn parts(
        &self,
        form: &Form,
        null: Option<&Null>,
        scales: OriginScales,
        watch: &Watch,
    ) -> Stoppable<Vec<ExtendedBlock>> {
        let mut parts = vec![self.data(form, scales)];
        watch.look()?;
        if let Some((f, _)) = form.objective.operator()
            && let Some(block) = form.operator()
        {
            let k = self.rows(&f.head, f.tail.as_ref());
            let part = ExtendedBlock::of_block(k, block, &Pick::all(block.rows()), scales);
            parts.push(ExtendedBlock { role: Some(Role::Operator), ..part });
        }
        for (selection, block) in form.separable() {
            parts.push(self.separable(selection, block, scales));
        }
        if let Some(null) = null.and_then(|null| null.part(self.picked, &form.column_scale, 1.0)) {
            let k = self.rows(&null.k, None);
            let term = Term::SQUARED.times(scales.rho);
            parts.push(ExtendedBlock::scalar(k, |_| (term, 1.0), scales));
        }
        watch.look()?;
        Ok(parts)
    }
}

/// The size at which a response is clipped, which changes no solution of a robust loss.
fn farthest(form: &Form) -> f64 {
    let signal = form.objective.spread.signal;
    let is_robust = form.loss.is_some_and(|loss| loss.is_robust());
    if is_robust && signal > 0.0 { FARTHEST * signal } else { f64::INFINITY }
}

/// The largest of the data's terms at x = 0.
pub(super) fn largest_term(form: &Form) -> f64 {
    let limit = farthest(form);
    let values = form.b.iter().enumerate().map(|(i, &b)| form.data.term(i).value(clamp(-b, -limit, limit)));
    values.fold(0.0, f64::max)
}

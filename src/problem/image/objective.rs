//! An image's objective: a list of summands g(Kx − c).

use std::borrow::Cow;

use super::statement::{Penalty, Reconstruction};
use crate::error::{Error, Result};
use crate::host::huge_zeros;
use crate::matrix::Store;
use crate::matrix::vector::{add_scaled, dot, largest, magnitude, norm, zip};
use crate::operator::{Differences, Direction, Operator, Scalar, Symbol, laplacian};
use crate::problem::loss::Fidelity;
use crate::problem::summand::Role;
use crate::problem::term::Term;
use crate::watch::Watch;

/// The norm of an operator may be this far from 1, which leaves its Gram matrix within the range of f32.
const LARGEST_NORM: f64 = 1e12;

pub(crate) enum ImageMap {
    Operator(Operator),
    Differences(Differences),
}

impl ImageMap {
    pub fn is_identity(&self) -> bool {
        matches!(self, ImageMap::Operator(operator) if operator.steps.is_empty())
    }

    pub fn apply<'v, T: Scalar>(&self, x: &'v [T]) -> Result<Cow<'v, [T]>> {
        match self {
            ImageMap::Operator(operator) => operator.product(Direction::Forward, x),
            ImageMap::Differences(differences) => {
                let mut out = huge_zeros(differences.output_len());
                differences.apply(x, &mut out, |out, difference| *out = difference);
                Ok(out.into())
            }
        }
    }

    pub fn apply_adjoint<'v, T: Scalar>(&self, y: &'v [T]) -> Result<Cow<'v, [T]>> {
        match self {
            ImageMap::Operator(operator) => operator.product(Direction::Adjoint, y),
            ImageMap::Differences(differences) => {
                let mut out = huge_zeros(y.len() / differences.axes);
                differences.apply_adjoint(y, &mut out);
                Ok(out.into())
            }
        }
    }
}

/// Which rows share a Euclidean length. The rows come in blocks, each of so many `members` lines of `width` rows, and a group is one
/// row of each line in a block.
#[derive(Clone, Copy)]
pub(crate) struct Grouping {
    pub members: usize,
    pub width: usize,
}

impl Grouping {
    const SINGLE: Grouping = Grouping { members: 1, width: 1 };

    fn new(members: usize, width: usize) -> Self {
        if members == 1 { Grouping::SINGLE } else { Grouping { members, width } }
    }

    pub fn block_len(self) -> usize {
        self.members * self.width
    }

    /// The rows of a group.
    #[inline(always)]
    pub fn rows(self, group: usize) -> impl Iterator<Item = usize> + Clone {
        let first = group / self.width * self.block_len() + group % self.width;
        (0..self.members).map(move |member| first + member * self.width)
    }

    /// Visits the first row of each group among so many rows.
    #[inline(always)]
    pub fn for_each(self, rows: usize, mut visit: impl FnMut(usize)) {
        for block in (0..rows).step_by(self.block_len()) {
            (block..block + self.width).for_each(&mut visit);
        }
    }

    /// The product of two vectors in the group that has this first row.
    #[inline(always)]
    pub fn dot(self, a: &[f64], b: &[f64], first: usize) -> f64 {
        (0..self.members).map(|member| a[first + member * self.width] * b[first + member * self.width]).sum()
    }
}

/// Σ w·term(t) over the rows or over the lengths of their groups; or else the constraint ‖t‖ ≤ radius.
pub(crate) struct ImageSummand<'a> {
    pub role: Role,
    pub map: ImageMap,
    pub rows: usize,
    /// c, which is 0 wherever the weight is.
    pub offset: Option<Store<'a, f64>>,
    pub term: Term,
    /// At most 2.
    pub weights: Option<Vec<f64>>,
    pub grouping: Grouping,
    pub radius: Option<f64>,
    /// About the norm of K.
    pub norm: f64,
    /// The error of a product with K, over ε times that norm and the input's, is at most about this.
    pub depth: f64,
}

impl ImageSummand<'_> {
    /// t = Kx − c
    pub fn argument(&self, x: &[f64]) -> Result<Vec<f64>> {
        let mut t = self.map.apply(x)?.into_owned();
        if let Some(offset) = &self.offset {
            add_scaled(&mut t, -1.0, offset);
        }
        Ok(t)
    }

    #[inline(always)]
    pub fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    #[inline(always)]
    pub fn term_of(&self, row: usize) -> Term {
        self.weights.as_ref().map_or(self.term, |weights| self.term.times(weights[row]))
    }
}

pub(crate) struct ImageObjective<'a> {
    /// That of A's input, on which the metric is circulant.
    pub shape: Vec<usize>,
    /// 2 if the image is complex.
    pub parts: usize,
    /// Of the image, with all of its planes.
    pub len: usize,
    /// The data, then any penalty, and then any lower and upper bounds.
    pub summands: Vec<ImageSummand<'a>>,
    /// For each. The data's leaves out any convolution that A begins with, whose own is exact.
    pub symbols: Vec<Symbol>,
    /// The name of an operator whose products lack the digits of f64.
    pub in_single: Option<String>,
    /// What the violation of a constraint on the residual is measured against.
    pub constraint_scale: f64,
}

/// A radius below this share of what the image has to explain is as good as an equality.
const SLIGHT_RADIUS: f64 = 1e-4;

fn norm_of(symbol: &Symbol) -> f64 {
    largest(symbol.iter().map(|&value| value.into())).sqrt()
}

impl<'a> ImageObjective<'a> {
    /// At this lambda.
    pub fn new(problem: &Reconstruction<'a>, lambda: f64, watch: &Watch) -> Result<Self> {
        let mut objective = ImageObjective {
            shape: problem.a.input_shape().to_vec(),
            parts: problem.parts,
            len: problem.image_len(),
            summands: Vec::new(),
            symbols: Vec::new(),
            in_single: problem.a.test_adjoints()?,
            constraint_scale: 0.0,
        };
        objective.add_data(problem, watch)?;
        if lambda > 0.0 {
            objective.add_penalty(problem, lambda, watch)?;
        }
        let signs = [Term { hi: 0.0, ..Term::EQUALITY }, Term { lo: 0.0, ..Term::EQUALITY }];
        for (bounds, term) in problem.bounds.iter().zip(signs) {
            if let Some(bounds) = bounds {
                objective.add_bounds(bounds, term)?;
            }
        }
        let is_in_range =
            |summand: &ImageSummand| (LARGEST_NORM.recip()..LARGEST_NORM).contains(&summand.norm);
        if let Some(summand) = objective.summands.iter().find(|summand| !is_in_range(summand)) {
            let which = if summand.role == Role::Data { "A" } else { "the penalty's operator" };
            let norm = summand.norm;
            return Err(Error::Unsupported(format!(
                "the norm of {which} is {norm:.1e}, but must be from 1e-12 to 1e12"
            )));
        }
        if let Some(radius) = objective.data().radius {
            let unexplained = objective.unexplained()?;
            objective.constraint_scale =
                if radius > SLIGHT_RADIUS * unexplained { radius } else { unexplained };
        }
        Ok(objective)
    }

    /// The norm of b, without the part that a constant image explains if that has no penalty.
    fn unexplained(&self) -> Result<f64> {
        let data = self.data();
        let b = data.offset.as_deref().unwrap_or_default();
        if self.differences().is_none() {
            return Ok(norm(b));
        }
        let mut of_ones = data.map.apply(&vec![1.0; self.len])?.into_owned();
        for (row, entry) in of_ones.iter_mut().enumerate() {
            *entry *= f64::from(data.weight(row) > 0.0);
        }
        let level = magnitude(dot(&of_ones, b) / dot(&of_ones, &of_ones)).unwrap_or(0.0);
        Ok(norm(&zip(b, &of_ones, |b, one| b - level * one)))
    }

    /// With no offset, weights or groups, and the norm of this symbol.
    fn add(&mut self, role: Role, operator: Operator, term: Term, symbol: Symbol) -> &mut ImageSummand<'a> {
        self.summands.push(ImageSummand {
            role,
            rows: self.len / operator.input_len() * operator.output_len(),
            offset: None,
            term,
            weights: None,
            grouping: Grouping::new(self.parts, operator.output_len()),
            radius: None,
            norm: norm_of(&symbol),
            depth: operator.depth(),
            map: ImageMap::Operator(operator),
        });
        self.symbols.push(symbol);
        self.summands.last_mut().expect("one has just been added")
    }

    fn add_data(&mut self, problem: &Reconstruction<'a>, watch: &Watch) -> Result<()> {
        let (filter, rest) = problem.a.split_filter();
        let summand = self.add(Role::Data, problem.a.clone(), Term::EQUALITY, rest.symbol(watch)?);
        summand.norm *= filter.map_or(1.0, |filter| filter.absolute_sum());
        summand.offset = Some(problem.b.clone());
        match problem.fidelity() {
            Fidelity::Loss(term) => summand.term = term,
            _ => summand.radius = problem.sigma,
        }
        if let Some(weights) = &problem.weights {
            // A power of 2, which rounds nothing.
            let unit = largest(weights.iter().copied()).log2().floor().exp2();
            summand.term = summand.term.times(unit);
            summand.weights = Some(weights.iter().map(|weight| weight / unit).collect());
            let counted =
                problem.b.iter().zip(weights).map(|(&b, &weight)| if weight > 0.0 { b } else { 0.0 });
            summand.offset = Some(Vec::from_iter(counted).into());
        }
        Ok(())
    }

    fn add_penalty(&mut self, problem: &Reconstruction<'a>, lambda: f64, watch: &Watch) -> Result<()> {
        let term = Term::absolute(lambda);
        let identity = Operator::identity(&self.shape)?;
        if let Penalty::L1 | Penalty::Operator(_) = problem.penalty {
            let f = if let Penalty::Operator(f) = &problem.penalty { f.clone() } else { identity };
            self.in_single = self.in_single.take().or(f.test_adjoints()?);
            let mut symbol = f.symbol(watch)?;
            if f.input_shape() != self.shape {
                symbol = vec![norm_of(&symbol).powi(2) as f32; symbol.len()];
            }
            self.add(Role::Operator, f, term, symbol);
            return Ok(());
        }
        let differences = problem.differences();
        let symbol = laplacian(&self.shape, problem.has_channel_axis.into());
        let summand = self.add(Role::Operator, identity, term, symbol);
        let is_isotropic = matches!(problem.penalty, Penalty::TotalVariation);
        let members = if is_isotropic { differences.lines_in_a_row() } else { differences.parts };
        summand.grouping = Grouping::new(members, differences.width());
        summand.rows = differences.output_len();
        summand.norm = 2.0 * (differences.axes as f64).sqrt();
        summand.depth = 2.0 * differences.axes as f64;
        summand.map = ImageMap::Differences(differences);
        Ok(())
    }

    fn add_bounds(&mut self, bounds: &[f64], term: Term) -> Result<()> {
        let identity = Operator::identity(&self.shape)?;
        let symbol = vec![1.0; identity.input_len()];
        let summand = self.add(Role::Bounds, identity, term, symbol);
        let finite = bounds.iter().map(|&bound| if bound.is_finite() { bound } else { 0.0 });
        summand.offset = Some(Vec::from_iter(finite).into());
        if !bounds.iter().all(|bound| bound.is_finite()) {
            summand.weights = Some(bounds.iter().map(|bound| bound.is_finite().into()).collect());
        }
        Ok(())
    }

    pub fn data(&self) -> &ImageSummand<'a> {
        &self.summands[0]
    }

    /// It is the second summand, if there is one.
    pub fn penalty(&self) -> Option<&ImageSummand<'a>> {
        self.summands.get(1).filter(|summand| summand.role == Role::Operator)
    }

    /// If the penalty is a total variation.
    pub fn differences(&self) -> Option<&Differences> {
        if let ImageMap::Differences(differences) = &self.penalty()?.map { Some(differences) } else { None }
    }

    /// The data's.
    pub fn operator(&self) -> &Operator {
        let ImageMap::Operator(a) = &self.data().map else { unreachable!("the data has an operator") };
        a
    }

    /// Moves an image inside its bounds.
    pub fn clamp(&self, x: &mut [f64]) {
        for summand in self.summands.iter().filter(|summand| summand.role == Role::Bounds) {
            let is_lower = summand.term.hi == 0.0;
            for (row, (x, &bound)) in
                x.iter_mut().zip(summand.offset.as_deref().unwrap_or_default()).enumerate()
            {
                if summand.weight(row) > 0.0 {
                    *x = if is_lower { x.max(bound) } else { x.min(bound) };
                }
            }
        }
    }
}

impl Reconstruction<'_> {
    pub(crate) fn differences(&self) -> Differences {
        match self.a.input_shape() {
            [channels, shape @ ..] if self.has_channel_axis => Differences::new(shape, *channels, 1),
            shape => Differences::new(shape, self.items(), self.parts),
        }
    }
}

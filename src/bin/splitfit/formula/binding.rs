//! Finds a formula's columns in a table, and says how each is to be read and coded.

use super::arithmetic::{Expression, FUNCTIONS, Step};
use super::design::{Design, Factor, LONGEST_TERM, Variable};
use super::polynomial::Recurrence;
use super::syntax::{Argument, Formula, Kind, Node};
use super::terms::{self, Term};
use crate::console::listing;
use crate::failure::Result;

const HIGHEST_DEGREE: usize = 20;
const CATEGORIES: [&str; 3] = ["factor", "as.factor", "C"];

/// A table's columns, by their numbers.
pub trait Catalogue {
    fn find(&self, name: &str) -> Result<usize>;
    fn name(&self, column: usize) -> String;
    /// Whether it is taken as a category where it stands alone.
    fn is_category(&self, column: usize) -> Result<bool>;
    fn has_numbers(&self, column: usize) -> Result<bool>;
    /// Those that a dot stands for, beside a response of these.
    fn others(&self, response: &[usize]) -> Result<Vec<usize>>;
}

/// A column of the table, and how to read it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Input {
    pub column: usize,
    pub is_category: bool,
}

pub enum Response {
    /// One as it stands, which may hold labels.
    Column(usize),
    /// Some arithmetic on these columns: one value, or the successes and the failures.
    Computed { name: String, columns: Vec<usize>, parts: Vec<Expression> },
}

pub struct Binding {
    pub response: Response,
    /// The design's columns.
    pub inputs: Vec<Input>,
    pub design: Design,
}

/// The place of an item in a list, to which it is added if it is new.
fn place_in<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}

fn is_same(first: &Variable, second: &Variable) -> bool {
    use Variable::{Category, Number, Polynomial};
    match (first, second) {
        (Number(first), Number(second)) => first.steps == second.steps,
        (Category { column, .. }, Category { column: other, .. }) => column == other,
        (Polynomial { of, degree, recurrence, .. }, Polynomial { of: x, degree: d, recurrence: r, .. }) => {
            (&of.steps, degree, recurrence) == (&x.steps, d, r)
        }
        _ => false,
    }
}

/// Its expressions and variables number their columns as the table does.
struct Binder<'b> {
    formula: &'b Formula,
    table: &'b dyn Catalogue,
    variables: Vec<Variable>,
    /// The variables that are offsets, each with the character at which it starts.
    offsets: Vec<(usize, usize)>,
}

impl Binder<'_> {
    fn find(&self, name: &str, node: &Node) -> Result<usize> {
        self.table.find(name).map_err(|failure| self.formula.mistake(node.start, failure))
    }

    /// The arguments of a call that takes so many.
    fn arguments<'n, const N: usize>(&self, node: &Node, given: &'n [Argument]) -> Result<[&'n Node; N]> {
        let values = Vec::from_iter(given.iter().map(|argument| &argument.value));
        let values = values.try_into().ok().filter(|_| given.iter().all(|argument| argument.name.is_none()));
        let count = if N == 1 { "one argument" } else { "two arguments" };
        values.ok_or_else(|| self.formula.mistake(node.start, format!("this takes {count}, with no name")))
    }

    fn add_steps(&self, node: &Node, steps: &mut Vec<Step>) -> Result<()> {
        let fault = |what: &str| Err(self.formula.mistake(node.start, what));
        match &node.kind {
            Kind::Number(number) => steps.push(Step::Number(*number)),
            Kind::Name(name) if name == "pi" && self.table.find(name).is_err() => {
                steps.push(Step::Number(std::f64::consts::PI));
            }
            Kind::Name(name) => match self.find(name, node)? {
                column if self.table.has_numbers(column)? => steps.push(Step::Column(column)),
                _ => return fault("this column holds text, but arithmetic needs numbers"),
            },
            Kind::Dot => return fault("a dot stands for terms, and not for a number"),
            Kind::Negative(operand) => {
                self.add_steps(operand, steps)?;
                steps.push(Step::Negate);
            }
            Kind::Power(base, exponent) => {
                self.add_steps(base, steps)?;
                self.add_steps(exponent, steps)?;
                steps.push(Step::Power);
            }
            Kind::Chain(first, operations) => {
                self.add_steps(first, steps)?;
                for operation in operations {
                    self.add_steps(&operation.operand, steps)?;
                    steps.push(match operation.operator {
                        "+" => Step::Add,
                        "-" => Step::Subtract,
                        "*" => Step::Multiply,
                        "/" => Step::Divide,
                        _ => return Err(self.formula.mistake(operation.start, "this is no arithmetic")),
                    });
                }
            }
            Kind::Call(name, given) => {
                let function = FUNCTIONS.iter().find(|function| function.0 == name);
                if function.is_none() && name != "I" {
                    let known = listing(FUNCTIONS.map(|function| function.0), FUNCTIONS.len());
                    return fault(&format!(
                        "the functions are I, {known}; and for a whole term, factor, poly and offset"
                    ));
                }
                let [argument] = self.arguments(node, given)?;
                self.add_steps(argument, steps)?;
                steps.extend(function.map(|function| function.1));
            }
        }
        Ok(())
    }

    fn expression(&self, node: &Node) -> Result<Expression> {
        let mut steps = Vec::new();
        self.add_steps(node, &mut steps)?;
        Ok(Expression { name: self.formula.spelling(node), steps })
    }

    fn polynomial(&self, node: &Node, given: &[Argument]) -> Result<Variable> {
        let mut degree = 1;
        let mut is_raw = false;
        for (k, Argument { name, value }) in given.iter().enumerate().skip(1) {
            match (name.as_deref().or((k == 1).then_some("degree")), &value.kind) {
                (Some("degree"), &Kind::Number(number))
                    if number.fract() == 0.0 && (1..=HIGHEST_DEGREE).contains(&(number as usize)) =>
                {
                    degree = number as usize;
                }
                (Some("raw"), Kind::Name(word)) if ["TRUE", "T", "FALSE", "F"].contains(&word.as_str()) => {
                    is_raw = word.starts_with('T');
                }
                _ => {
                    let what =
                        format!("poly takes a degree from 1 to {HIGHEST_DEGREE}, and perhaps raw = TRUE");
                    return Err(self.formula.mistake(value.start, what));
                }
            }
        }
        let [of] = self.arguments(node, &given[..1])?;
        let recurrence = is_raw.then(|| Recurrence::powers(degree));
        Ok(Variable::Polynomial {
            name: self.formula.spelling(node),
            of: self.expression(of)?,
            degree,
            recurrence,
        })
    }

    fn of_column(&self, column: usize) -> Result<Variable> {
        Ok(Variable::of_column(self.table.name(column), column, self.table.is_category(column)?))
    }

    fn number(&mut self, variable: Variable) -> usize {
        let is_offset = |k: usize| self.offsets.iter().any(|offset| offset.0 == k);
        let known =
            (0..self.variables.len()).find(|&k| is_same(&self.variables[k], &variable) && !is_offset(k));
        known.unwrap_or_else(|| {
            self.variables.push(variable);
            self.variables.len() - 1
        })
    }

    /// The variables that a name, a dot or a call stands for.
    fn variables_of(&mut self, node: &Node, response: &[usize]) -> Result<Vec<usize>> {
        let variable = match &node.kind {
            Kind::Dot => {
                let others = self.table.others(response)?;
                return others.into_iter().map(|j| self.of_column(j).map(|own| self.number(own))).collect();
            }
            Kind::Name(name) => self.of_column(self.find(name, node)?)?,
            Kind::Call(function, given) if function == "poly" => self.polynomial(node, given)?,
            Kind::Call(function, given) if function == "offset" => {
                let [argument] = self.arguments(node, given)?;
                self.offsets.push((self.variables.len(), node.start));
                self.variables.push(Variable::Number(self.expression(argument)?));
                return Ok(vec![self.variables.len() - 1]);
            }
            Kind::Call(function, given) if CATEGORIES.contains(&function.as_str()) => {
                let [argument] = self.arguments(node, given)?;
                let Kind::Name(name) = &argument.kind else {
                    return Err(self.formula.mistake(argument.start, "the name of a column is expected"));
                };
                let column = self.find(name, argument)?;
                Variable::of_column(self.table.name(column), column, true)
            }
            _ => Variable::Number(self.expression(node)?),
        };
        Ok(vec![self.number(variable)])
    }

    fn response(&self) -> Result<Response> {
        let node = &self.formula.response;
        let mut parts = match &node.kind {
            Kind::Name(name) => return self.find(name, node).map(Response::Column),
            Kind::Call(function, given) if function == "cbind" => {
                let [successes, failures] = self.arguments(node, given)?;
                vec![self.expression(successes)?, self.expression(failures)?]
            }
            _ => vec![self.expression(node)?],
        };
        let mut columns = Vec::new();
        for column in parts.iter_mut().flat_map(Expression::columns_mut) {
            *column = place_in(&mut columns, *column);
        }
        Ok(Response::Computed { name: self.formula.spelling(node), columns, parts })
    }

    /// Takes the offsets out of the terms.
    fn take_offsets(&self, terms: &mut Vec<Term>) -> Result<Vec<Expression>> {
        let mut offsets = Vec::new();
        for &(k, place) in &self.offsets {
            let (own, others): (Vec<Term>, _) = terms.drain(..).partition(|term| term.contains(&k));
            *terms = others;
            match &self.variables[k] {
                Variable::Number(offset) if own == [Term::from([k])] => offsets.push(offset.clone()),
                _ => {
                    return Err(self
                        .formula
                        .mistake(place, "an offset can only be added, as a term of its own"));
                }
            }
        }
        Ok(offsets)
    }

    /// With only the variables that the terms have.
    fn design(&self, terms: &[Term], offsets: Vec<Expression>, has_intercept: bool) -> Design {
        let mut used = Vec::new();
        let mut lacks_a_constant = !has_intercept;
        let mut factor = |k: usize, variable: usize| {
            // Without an intercept, the levels of the first category stand in for it.
            let all_levels = matches!(self.variables[variable], Variable::Category { .. })
                && (std::mem::take(&mut lacks_a_constant) || !terms::has_margin(terms, k, variable));
            Factor { variable: place_in(&mut used, variable), all_levels }
        };
        let coded = (0..terms.len()).map(|k| terms[k].iter().map(|&variable| factor(k, variable)).collect());
        let terms = coded.collect();
        Design { variables: used.iter().map(|&k| self.variables[k].clone()).collect(), terms, offsets }
    }
}

/// The columns of the table that a design reads. It then numbers its columns by their places among these.
fn take_inputs(design: &mut Design) -> Vec<Input> {
    let mut inputs = Vec::new();
    let mut renumber = |column: &mut usize, is_category: bool| {
        *column = place_in(&mut inputs, Input { column: *column, is_category });
    };
    for variable in &mut design.variables {
        match variable {
            Variable::Category { column, .. } => renumber(column, true),
            Variable::Number(expression) | Variable::Polynomial { of: expression, .. } => {
                expression.columns_mut().for_each(|column| renumber(column, false));
            }
        }
    }
    for column in design.offsets.iter_mut().flat_map(Expression::columns_mut) {
        renumber(column, false);
    }
    inputs
}

impl Formula {
    pub fn bind(&self, table: &dyn Catalogue, has_intercept: bool) -> Result<Binding> {
        let mut binder = Binder { formula: self, table, variables: Vec::new(), offsets: Vec::new() };
        let response = binder.response()?;
        let own = match &response {
            Response::Column(column) => std::slice::from_ref(column),
            Response::Computed { columns, .. } => columns,
        };
        let mut terms = terms::expand(self, &mut |node| binder.variables_of(node, own))?;
        let offsets = binder.take_offsets(&mut terms)?;
        let fault = |what: &str| Err(self.mistake(self.predictors.start, what));
        if terms.is_empty() {
            return fault("a model needs a term beside its intercept");
        } else if terms.iter().any(|term| term.len() > LONGEST_TERM) {
            return fault(&format!("a term has more than {LONGEST_TERM} variables"));
        }
        let mut design = binder.design(&terms, offsets, has_intercept);
        let inputs = take_inputs(&mut design);
        if matches!(response, Response::Column(j) if inputs.iter().any(|input| input.column == j)) {
            return fault("the response is among its own terms");
        }
        Ok(Binding { response, inputs, design })
    }
}

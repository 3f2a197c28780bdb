//! Arithmetic on a row's numbers, in the postfix form in which a model saves it.

use serde::{Deserialize, Serialize};

/// The value in a row and a column. That of a category is its level's place among the levels.
pub type Cells<'c> = &'c dyn Fn(usize, usize) -> f64;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Step {
    Number(f64),
    Column(usize),
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Negate,
    Log,
    Log2,
    Log10,
    Log1p,
    Exp,
    Sqrt,
    Abs,
    Sin,
    Cos,
}

pub(super) const FUNCTIONS: [(&str, Step); 9] = [
    ("log", Step::Log),
    ("log2", Step::Log2),
    ("log10", Step::Log10),
    ("log1p", Step::Log1p),
    ("exp", Step::Exp),
    ("sqrt", Step::Sqrt),
    ("abs", Step::Abs),
    ("sin", Step::Sin),
    ("cos", Step::Cos),
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Expression {
    /// As it was written.
    pub name: String,
    pub(super) steps: Vec<Step>,
}

impl Expression {
    /// `None` if the steps do not leave exactly one number.
    fn value(&self, column: impl Fn(usize) -> Option<f64>, stack: &mut Vec<f64>) -> Option<f64> {
        stack.clear();
        for &step in &self.steps {
            let value = match step {
                Step::Number(number) => number,
                Step::Column(j) => column(j)?,
                Step::Add => stack.pop()? + stack.pop()?,
                Step::Subtract => -stack.pop()? + stack.pop()?,
                Step::Multiply => stack.pop()? * stack.pop()?,
                Step::Divide => {
                    let divisor = stack.pop()?;
                    stack.pop()? / divisor
                }
                Step::Power => {
                    let exponent = stack.pop()?;
                    stack.pop()?.powf(exponent)
                }
                Step::Negate => -stack.pop()?,
                Step::Log => stack.pop()?.ln(),
                Step::Log2 => stack.pop()?.log2(),
                Step::Log10 => stack.pop()?.log10(),
                Step::Log1p => stack.pop()?.ln_1p(),
                Step::Exp => stack.pop()?.exp(),
                Step::Sqrt => stack.pop()?.sqrt(),
                Step::Abs => stack.pop()?.abs(),
                Step::Sin => stack.pop()?.sin(),
                Step::Cos => stack.pop()?.cos(),
            };
            stack.push(value);
        }
        stack.pop().filter(|_| stack.is_empty())
    }

    /// Whether it can be evaluated on so many columns.
    pub(super) fn is_sound(&self, columns: usize) -> bool {
        self.value(|j| (j < columns).then_some(1.0), &mut Vec::new()).is_some()
    }

    pub fn values(&self, rows: usize, cells: Cells) -> Vec<f64> {
        let mut stack = Vec::new();
        (0..rows).map(|i| self.value(|j| Some(cells(i, j)), &mut stack).unwrap_or(f64::NAN)).collect()
    }

    pub(super) fn columns_mut(&mut self) -> impl Iterator<Item = &mut usize> {
        self.steps.iter_mut().filter_map(|step| if let Step::Column(j) = step { Some(j) } else { None })
    }
}

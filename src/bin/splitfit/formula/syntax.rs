//! A formula's text as a tree, by the precedence of R's operators.

use crate::failure::{Failure, Result};

/// In characters.
const LONGEST: usize = 10_000;
/// Brackets, calls, signs and powers within one another.
const DEEPEST: usize = 32;
/// The characters that a message shows on each side of a mistake.
const CONTEXT: usize = 40;
/// The operators that group from the left, from the loosest to the tightest.
const RANKS: [&[&str]; 4] = [&["+", "-"], &["*", "/"], &["%in%"], &[":"]];
const SYMBOLS: [&str; 13] = ["%in%", "**", "+", "-", "*", "/", ":", "^", "(", ")", ",", "=", "~"];

#[derive(Clone, Debug, PartialEq)]
enum Token {
    Number(f64),
    Name(String),
    Dot,
    Symbol(&'static str),
    End,
}

/// A token, with the characters at which it starts and ends.
type Placed = (Token, usize, usize);

#[derive(Clone, Debug)]
pub(super) struct Node {
    pub kind: Kind,
    pub start: usize,
    pub end: usize,
}

#[derive(Clone, Debug)]
pub(super) enum Kind {
    Number(f64),
    Name(String),
    Dot,
    Negative(Box<Node>),
    Power(Box<Node>, Box<Node>),
    /// Operands, with operators of one rank between them.
    Chain(Box<Node>, Vec<Operation>),
    Call(String, Vec<Argument>),
}

#[derive(Clone, Debug)]
pub(super) struct Operation {
    pub operator: &'static str,
    pub start: usize,
    pub operand: Node,
}

#[derive(Clone, Debug)]
pub(super) struct Argument {
    pub name: Option<String>,
    pub value: Node,
}

#[derive(Clone, Debug)]
pub struct Formula {
    pub text: String,
    pub(super) response: Node,
    pub(super) predictors: Node,
}

/// Names a mistake, and points at it.
fn mistake(text: &str, place: usize, what: &str) -> Failure {
    let first = place.saturating_sub(CONTEXT);
    let before: String = text.chars().take(place).skip(first).collect();
    let after: String = text.chars().skip(place).take(CONTEXT).collect();
    Failure::Input(format!("at character {} of the formula, \"{before}▸{after}\": {what}", place + 1))
}

fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '.' | '_')
}

/// The token that `rest` starts with and its length in bytes, or what is wrong there.
fn first_token(rest: &str) -> std::result::Result<(Token, usize), &'static str> {
    if let Some(symbol) = SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol)) {
        return Ok((Token::Symbol(if symbol == "**" { "^" } else { symbol }), symbol.len()));
    }
    if let Some(quoted) = rest.strip_prefix('`') {
        let (name, _) = quoted.split_once('`').ok_or("this backtick is never closed")?;
        return Ok((Token::Name(name.into()), name.len() + 2));
    }
    let word_len = |text: &str| text.find(|c| !is_in_name(c)).unwrap_or(text.len());
    let mut len = word_len(rest);
    if !rest.strip_prefix('.').unwrap_or(rest).starts_with(|c: char| c.is_ascii_digit()) {
        return match &rest[..len] {
            "" => Err("a formula has only arithmetic; a name with other characters needs `backticks`"),
            "." => Ok((Token::Dot, len)),
            name => Ok((Token::Name(name.into()), len)),
        };
    }
    if rest[..len].ends_with(['e', 'E']) && rest[len..].starts_with(['+', '-']) {
        len += 1 + word_len(&rest[len + 1..]);
    }
    let number = rest[..len].parse().ok().filter(|number: &f64| number.is_finite());
    Ok((
        Token::Number(number.ok_or("this is no number; a name that starts with a digit needs `backticks`")?),
        len,
    ))
}

/// Last first.
fn tokens(text: &str) -> Result<Vec<Placed>> {
    let mut tokens = Vec::new();
    let mut rest = text;
    let mut place = 0;
    while let Some(first) = rest.chars().next() {
        if first.is_whitespace() {
            rest = &rest[first.len_utf8()..];
            place += 1;
            continue;
        }
        let (token, len) = first_token(rest).map_err(|what| mistake(text, place, what))?;
        let end = place + rest[..len].chars().count();
        tokens.push((token, place, end));
        rest = &rest[len..];
        place = end;
    }
    tokens.push((Token::End, place, place));
    tokens.reverse();
    Ok(tokens)
}

struct Parser<'t> {
    text: &'t str,
    /// Those that are left, last first. The end is never taken.
    tokens: Vec<Placed>,
    /// Where the last one that was taken ends.
    end: usize,
    depth: usize,
}

impl Parser<'_> {
    fn next(&self) -> &Placed {
        &self.tokens[self.tokens.len() - 1]
    }

    fn fault(&self, what: &str) -> Failure {
        mistake(self.text, self.next().1, what)
    }

    fn advance(&mut self) {
        self.end = self.next().2;
        self.tokens.pop();
    }

    fn takes(&mut self, symbol: &'static str) -> bool {
        let is_next = self.next().0 == Token::Symbol(symbol);
        if is_next {
            self.advance();
        }
        is_next
    }

    fn node(&self, kind: Kind, start: usize) -> Node {
        Node { kind, start, end: self.end }
    }

    fn chain(&mut self, rank: usize) -> Result<Node> {
        let Some(operators) = RANKS.get(rank) else { return self.signed() };
        let start = self.next().1;
        let first = self.chain(rank + 1)?;
        let mut operations = Vec::new();
        while let &(Token::Symbol(operator), start, _) = self.next()
            && operators.contains(&operator)
        {
            self.advance();
            operations.push(Operation { operator, start, operand: self.chain(rank + 1)? });
        }
        Ok(if operations.is_empty() {
            first
        } else {
            self.node(Kind::Chain(first.into(), operations), start)
        })
    }

    /// Every recursion passes through here.
    fn signed(&mut self) -> Result<Node> {
        if self.depth == DEEPEST {
            return Err(self.fault(&format!("it is nested more than {DEEPEST} deep")));
        }
        self.depth += 1;
        let start = self.next().1;
        let node = if self.takes("-") {
            let operand = self.signed()?;
            self.node(Kind::Negative(operand.into()), start)
        } else if self.takes("+") {
            self.signed()?
        } else {
            self.power()?
        };
        self.depth -= 1;
        Ok(node)
    }

    fn power(&mut self) -> Result<Node> {
        let start = self.next().1;
        let base = self.operand()?;
        if !self.takes("^") {
            return Ok(base);
        }
        let exponent = self.signed()?;
        Ok(self.node(Kind::Power(base.into(), exponent.into()), start))
    }

    fn operand(&mut self) -> Result<Node> {
        let (token, start, _) = self.next().clone();
        if self.takes("(") {
            let inner = self.chain(0)?;
            return self.close().map(|()| inner);
        }
        let kind = match token {
            Token::Number(number) => Kind::Number(number),
            Token::Name(name) => Kind::Name(name),
            Token::Dot => Kind::Dot,
            Token::Symbol(_) | Token::End => {
                return Err(self.fault("a column, a number or a bracket is expected"));
            }
        };
        self.advance();
        let kind = match kind {
            Kind::Name(function) if self.takes("(") => Kind::Call(function, self.arguments()?),
            kind => kind,
        };
        Ok(self.node(kind, start))
    }

    fn arguments(&mut self) -> Result<Vec<Argument>> {
        let mut arguments = Vec::new();
        loop {
            let first = self.chain(0)?;
            arguments.push(match &first.kind {
                Kind::Name(name) if self.takes("=") => {
                    Argument { name: Some(name.clone()), value: self.chain(0)? }
                }
                _ => Argument { name: None, value: first },
            });
            if !self.takes(",") {
                return self.close().map(|()| arguments);
            }
        }
    }

    fn close(&mut self) -> Result<()> {
        if self.takes(")") { Ok(()) } else { Err(self.fault("a closing bracket is expected")) }
    }
}

impl Node {
    /// Whether this keeps the intercept or removes it, if it speaks of it. The last word counts.
    fn keeps_intercept(&self) -> Option<bool> {
        match &self.kind {
            Kind::Number(number) => Some(*number != 0.0),
            Kind::Negative(operand) => operand.keeps_intercept().map(|keeps| !keeps),
            Kind::Chain(first, operations) => {
                let word = |step: &Operation| Some(step.operand.keeps_intercept()? != (step.operator == "-"));
                operations.iter().rev().find_map(word).or_else(|| first.keeps_intercept())
            }
            Kind::Power(base, _) => base.keeps_intercept(),
            _ => None,
        }
    }

    fn add_names<'n>(&'n self, names: &mut Vec<&'n str>) {
        let parts: Vec<&Node> = match &self.kind {
            Kind::Name(name) => return names.push(name),
            Kind::Number(_) | Kind::Dot => return,
            Kind::Negative(operand) => vec![operand],
            Kind::Power(base, exponent) => vec![base, exponent],
            Kind::Chain(first, rest) => rest.iter().map(|step| &step.operand).chain([&**first]).collect(),
            Kind::Call(_, arguments) => arguments.iter().map(|argument| &argument.value).collect(),
        };
        for part in parts {
            part.add_names(names);
        }
    }
}

impl Formula {
    pub fn parse(text: &str) -> Result<Self> {
        if text.chars().count() > LONGEST {
            return Err(mistake(text, LONGEST, &format!("it is longer than {LONGEST} characters")));
        }
        let mut parser = Parser { text, tokens: tokens(text)?, end: 0, depth: 0 };
        let response = parser.chain(0)?;
        if !parser.takes("~") {
            return Err(parser.fault("~ is expected after the response, as in y ~ a + b"));
        }
        let predictors = parser.chain(0)?;
        if parser.next().0 != Token::End {
            return Err(
                parser.fault("an operator such as + is expected; a name with spaces needs `backticks`")
            );
        }
        Ok(Formula { text: text.into(), response, predictors })
    }

    pub fn has_intercept(&self) -> bool {
        self.predictors.keeps_intercept().unwrap_or(true)
    }

    /// Those that may be columns'.
    pub fn names(&self) -> Vec<&str> {
        let mut names = Vec::new();
        self.response.add_names(&mut names);
        self.predictors.add_names(&mut names);
        names
    }

    /// A part of it as it was written.
    pub(super) fn spelling(&self, node: &Node) -> String {
        self.text.chars().take(node.end).skip(node.start).collect()
    }

    pub(super) fn mistake(&self, place: usize, what: impl ToString) -> Failure {
        mistake(&self.text, place, &what.to_string())
    }
}

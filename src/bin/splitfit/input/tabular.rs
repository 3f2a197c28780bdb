//! From a table and the options to the numbers of a problem.

use splitfit::Matrix;

use super::columns::{self, Ids, Rows};
use super::dataset::{Dataset, Request};
use super::features::Choice;
use super::matrix::{Named, Stored};
use super::outcomes::{self, Link};
use super::placement::Placement;
use super::reader::Reader;
use super::schema::{self, Column, Encoding, Offset};
use super::side;
use super::stated;
use super::survey::Survey;
use super::table::Table;
use crate::console::tell;
use crate::failure::{Result, refuse};
use crate::formula::{Binding, Design, Expression, Response};

/// The columns that are no features.
struct Roles {
    target: Option<usize>,
    /// Several targets; or those that a formula computes its response from.
    targets: Vec<usize>,
    weights: Option<usize>,
    offset: Option<usize>,
    position: Option<usize>,
    cluster: Option<usize>,
    id: Option<usize>,
}

impl Roles {
    fn find(table: &Table, request: &Request, has_response: bool) -> Result<Self> {
        let find = |name: Option<&str>| name.map(|name| table.find(name)).transpose();
        let mut targets =
            request.common.target.as_deref().map_or(Ok(Vec::new()), |names| table.find_each(names))?;
        let mut roles = Roles {
            target: if targets.len() == 1 { targets.pop() } else { None },
            targets,
            weights: find(request.weights)?,
            offset: find(request.offset)?,
            position: find(request.position)?,
            cluster: find(request.cluster)?,
            id: find(request.common.id.as_deref())?,
        };
        if request.common.target.is_none() && request.formula().is_none() && !has_response {
            let taken = roles.taken(request);
            let is_free = |j: &usize| !table.names[*j].is_empty() && !taken.contains(j);
            match (&Vec::from_iter((0..table.names.len()).filter(is_free))[..], request.features) {
                ([only], None) => roles.target = Some(*only),
                _ => refuse!(
                    "say what to predict with --target COLUMN, --formula or --response FILE; {}",
                    table.listing()
                ),
            }
        }
        Ok(roles)
    }

    fn check(&self, table: &Table) -> Result<()> {
        let Some(target) = self.target else { return Ok(()) };
        if self.offset == self.target {
            refuse!("the target cannot be the offset too");
        } else if self.cluster == self.target {
            refuse!("the target cannot be the clusters too, nor the groups of the folds");
        } else if [self.weights, self.position].contains(&self.target) {
            let name = table.name(target);
            tell("warning", format!("column \"{name}\" is the target, and the weights or the positions too"));
        }
        Ok(())
    }

    /// The clusters are a feature too only if they are named as one.
    fn taken(&self, request: &Request) -> Vec<usize> {
        let cluster =
            self.cluster.filter(|_| request.features.is_none_or(|features| features.names.is_empty()));
        let single = [self.target, self.weights, self.offset, self.position, cluster, self.id];
        single.into_iter().flatten().chain(self.targets.iter().copied()).collect()
    }

    /// In the order of the fields, but with several targets last.
    fn readers(&self, survey: &Survey, request: &Request) -> Result<Vec<Reader>> {
        let numbers = |j: usize| Reader::of_numbers(survey, j, None);
        let of_target =
            |j| if request.link == Some(Link::Logit) { Reader::of_classes(survey, j) } else { numbers(j) };
        let of_targets =
            |&j: &usize| if request.formula().is_some() { numbers(j) } else { Reader::of_series(survey, j) };
        let single = [
            self.target.map(of_target),
            self.weights.map(numbers),
            self.offset.map(numbers),
            self.position.map(|j| Reader::of_positions(survey, j, None)),
            self.cluster.map(|j| Ok(Reader::of_clusters(survey, j))),
        ];
        single.into_iter().flatten().chain(self.targets.iter().map(of_targets)).collect()
    }
}

/// How the features are read, and what any formula makes of them.
#[derive(Default)]
struct Model {
    readers: Vec<Reader>,
    design: Option<Design>,
    /// The name and the parts of a response that is computed.
    response: Option<(String, Vec<Expression>)>,
}

impl Model {
    /// A formula's response joins the roles.
    fn new(survey: &Survey, request: &Request, roles: &mut Roles) -> Result<Self> {
        let Some(features) = request.features else { return Ok(Model::default()) };
        let taken = roles.taken(request);
        let choice = Choice::new(survey, features, &taken)?;
        let Some(formula) = &features.formula else {
            return Ok(Model {
                readers: choice.readers(&choice.inputs(&features.names)?)?,
                ..Model::default()
            });
        };
        let Binding { response, inputs, design } = formula.bind(&choice, request.intercept)?;
        if !design.offsets.is_empty() && request.link.is_none() {
            refuse!("offset() applies only to a logistic or Poisson fit; for another, write I(y - z) ~ x");
        }
        let response = match response {
            Response::Column(column) => {
                roles.target = Some(column);
                None
            }
            Response::Computed { name, columns, parts } => {
                roles.targets = columns;
                Some((name, parts))
            }
        };
        Ok(Model { readers: choice.readers(&inputs)?, design: Some(design), response })
    }
}

/// A series counts its steps by rows, so it matters what is not one.
fn warn_of_holes(survey: &Survey) {
    let empty = survey.void.first().map(|row| row.0).or(survey.after_blank.map(|line| line - 1));
    if let Some(line) = empty {
        tell(
            "note",
            format!("line {line} has no data, and is not a step along the series; write NA for a gap"),
        );
    }
}

/// Gives the data the responses of `--response`. Returns any labels that they index.
fn take_response(
    data: &mut Dataset,
    given: side::Response,
    placement: &Placement,
    rows: usize,
) -> Result<Option<Vec<String>>> {
    let found = given.values.len();
    if given.several.is_some() {
        let used = data.b.len();
        if found != used {
            refuse!(
                "the table has {used} rows without a missing value, but the matrix of responses has {found} rows"
            );
        }
        data.responses = given.several;
    } else if let Some(b) = placement.pick(&given.values) {
        data.b = b;
    } else {
        refuse!("the table has {rows} rows, but there are {found} responses");
    }
    Ok(given.levels)
}

/// Names the features that some columns give.
fn describe(data: &mut Dataset, columns: Vec<Column>, table: &Table) -> Result<()> {
    let design = data.design.clone().unwrap_or_else(|| schema::plain_design(&columns));
    let levels = schema::levels(&columns);
    data.names = design.names(&levels);
    data.effects = design.effects(&levels);
    if data.names.is_empty() {
        refuse!("no column is left to serve as a feature; {}", table.listing());
    }
    data.columns = Some(columns);
    Ok(())
}

pub fn from_table(table: &Table, response: Option<side::Response>, request: &Request) -> Result<Dataset> {
    let mut roles = Roles::find(table, request, response.is_some())?;
    if roles.offset.is_some_and(|j| roles.targets.contains(&j)) {
        refuse!("the target cannot be the offset too");
    }
    let survey = Survey::new(table, &[])?;
    if request.features.is_none() && roles.position.is_none() {
        warn_of_holes(&survey);
    }
    let model = Model::new(&survey, request, &mut roles)?;
    roles.check(table)?;
    let Rows { features, columns, others, kept, missing } =
        columns::read(&survey, model.readers, roles.readers(&survey, request)?)?;
    let placement = Placement::in_table(kept, &survey);
    placement.tell_of_dropped(&missing)?;
    let place = |row: usize| {
        let number = placement.number(row);
        format!("row {number} (line {})", survey.line_of(number))
    };

    let mut others = others.into_iter();
    let mut next = |column: Option<usize>| column.and_then(|_| others.next()).unzip();
    let (target, b) = next(roles.target);
    let (_, weights) = next(roles.weights);
    let (offset_column, mut offset) = next(roles.offset);
    let (position, positions) = next(roles.position);
    let (_, clusters) = next(roles.cluster);
    let targets = Vec::from_iter(others.map(|(_, values)| values));
    if let Some(exposures) = offset.as_mut().filter(|_| request.is_exposure) {
        outcomes::logarithms(exposures, place)?;
    }
    let mut data = Dataset {
        b: b.unwrap_or_else(|| vec![0.0; features.rows]),
        weights,
        offset,
        offset_source: offset_column
            .map(|column| Offset { column: Some(column), is_exposure: request.is_exposure }),
        positions,
        clusters: clusters.map(|codes| codes.iter().map(|&code| code as usize).collect()),
        ids: roles.id.map(|j| Ids::read(table, j)).transpose()?,
        target: roles.target.map(|j| table.name(j)),
        columns: position.map(|column| vec![column]),
        ..Dataset::default()
    };

    let mut levels = None;
    if let Some(given) = response {
        levels = take_response(&mut data, given, &placement, survey.rows)?;
    } else if let Some((name, parts)) = model.response {
        stated::set_response(&mut data, &parts, &targets, request.link, &place)?;
        data.target = Some(name);
    } else if !targets.is_empty() {
        let stored = Stored::Owned(Matrix::column_major(features.rows, targets.len(), targets.concat())?);
        data.responses =
            Some(Named { stored, names: Some(roles.targets.iter().map(|&j| table.name(j)).collect()) });
    } else if let Some(Encoding::Category { levels: own }) = target.map(|column| column.encoding) {
        levels = Some(own);
    }
    let name = data.target.clone();
    data.read_outcomes(request.link, levels.as_deref(), |row| match &name {
        Some(name) => format!("{}, column \"{name}\"", place(row)),
        None => format!("row {} of the response", placement.number(row)),
    })?;

    if let Some(design) = model.design {
        stated::set_features(&mut data, design, &columns, &features, &place)?;
        describe(&mut data, columns, table)?;
    } else if request.features.is_some() {
        describe(&mut data, columns, table)?;
        data.has_many_levels = features.is_sparse();
        data.stored = Some(Stored::Owned(features.into_matrix()?));
    }
    Ok(Dataset { placement, ..data })
}

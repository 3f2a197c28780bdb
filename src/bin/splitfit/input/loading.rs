//! From the data file and the options to the numbers of a problem.

use std::path::Path;

use splitfit::Matrix;

use super::columns::{self, Ids, Reader};
use super::dataset::{Dataset, Request};
use super::matrix::{MatrixFile, Named, Stored, flatten_image, matrix_file};
use super::outcomes::{self, Link};
use super::outline::Expect;
use super::placement::Placement;
use super::schema::Encoding;
use super::side::Columns;
use super::source::Source;
use super::survey::Survey;
use super::table::Table;
use super::{features, side};
use crate::args::Common;
use crate::console::{listing, tell};
use crate::failure::{Result, refuse};

/// The contents of `--response`: numbers, or indices into some labels. They are zeros beside those of `several` targets.
struct Response {
    values: Vec<f64>,
    levels: Option<Vec<String>>,
    several: Option<Named>,
}

impl Response {
    fn read(path: &Path, request: &Request) -> Result<Self> {
        let read = if request.link == Some(Link::Logit) { side::classes } else { side::vector_or_matrix };
        Ok(match read(path, &request.common.format)? {
            Columns::One(values, levels) => Response { values, levels, several: None },
            Columns::Several(named) => {
                let values = vec![0.0; named.stored.matrix()?.rows()];
                Response { values, levels: None, several: Some(named) }
            }
        })
    }
}

pub fn load(request: &Request) -> Result<Dataset> {
    let Common { data, response, format, .. } = request.common;
    let response = response.as_deref().map(|path| Response::read(path, request)).transpose()?;
    let read = || {
        let source = Source::open(data)?;
        match matrix_file(&source, None)? {
            Some(file) => from_matrix(file, response, request),
            None => from_table(
                &Table::open(&source, format, Expect::Columns(&request.names()))?,
                response,
                request,
            ),
        }
    };
    let mut dataset = read().map_err(|failure| failure.about(data))?;
    // A gap in a series is still a step along it.
    if request.features.is_none() && dataset.positions.is_none() && !dataset.placement.is_whole() {
        dataset.positions = Some((0..dataset.b.len()).map(|row| dataset.row_number(row) as f64).collect());
    }
    Ok(dataset)
}

fn warn_of_dropped(dropped: usize, total: usize, causes: &[String]) -> Result<()> {
    let causes = listing(causes, 8);
    if total == 0 {
        refuse!("there are no data rows");
    } else if dropped == total {
        refuse!("every row has a missing value ({causes})");
    } else if dropped > 0 {
        tell("warning", format!("dropped {dropped} of {total} rows that have a missing value ({causes})"));
    }
    Ok(())
}

fn from_matrix(file: MatrixFile, mut response: Option<Response>, request: &Request) -> Result<Dataset> {
    if request.common.target.is_some()
        || request.features.is_some_and(|features| features.named().next().is_some())
    {
        refuse!(
            "a matrix has no named columns, so --target, --features, --exclude and --categorical do not apply; give the responses with --response FILE"
        );
    }
    let side = |path: Option<&str>| {
        path.map(|path| side::vector(Path::new(path), &request.common.format)).transpose()
    };
    let responses = response.as_mut().and_then(|response| response.several.take());
    let mut weights = None;
    let mut own_weights = None;
    match request.weights {
        Some(path) if responses.is_some() => {
            match side::vector_or_matrix(Path::new(path), &request.common.format)? {
                Columns::One(values, _) => weights = Some(values),
                Columns::Several(named) => own_weights = Some(named.stored),
            }
        }
        path => weights = side(path)?,
    }
    let mut positions = side(request.position)?;
    let mut offset = side(request.offset)?;
    let (response, levels) = response.map(|given| (given.values, given.levels)).unzip();
    let (own, first_index) = file.libsvm.unzip();
    let (mut b, stored) = match (response.or(own), request.features) {
        (Some(b), Some(_)) => (b, Some(file.stored)),
        (Some(b), None) => (b, None),
        (None, None) => (flatten_image(&file.stored.matrix()?, request.grid)?, None),
        (None, Some(_)) => {
            refuse!("a matrix needs its responses in a file of their own: add --response FILE")
        }
    };
    let (total, mut placement) = (b.len(), Placement::whole(b.len()));
    let aligned = [&weights, &offset, &positions].into_iter().flatten().all(|vector| vector.len() == total);
    if stored.is_none() && aligned && b.iter().any(|value| value.is_nan()) {
        let rows: Vec<usize> = (0..total).filter(|&i| !b[i].is_nan()).collect();
        warn_of_dropped(total - rows.len(), total, &[format!("the series: {}", total - rows.len())])?;
        for vector in
            [Some(&mut b), weights.as_mut(), offset.as_mut(), positions.as_mut()].into_iter().flatten()
        {
            *vector = rows.iter().map(|&i| vector[i]).collect();
        }
        placement = Placement::among(rows, total);
    }
    let place = |row: usize| format!("row {} of the response", placement.number(row));
    let classes = request
        .link
        .filter(|_| responses.is_none())
        .map(|link| outcomes::read(link, &mut b, levels.flatten().as_deref(), place))
        .transpose()?
        .flatten();
    let clusters = request
        .cluster
        .map(|path| side::clusters(Path::new(path), &request.common.format, total))
        .transpose()?;
    let ids = request
        .common
        .id
        .as_deref()
        .map(|path| side::ids(Path::new(path), &request.common.format, total))
        .transpose()?;
    Ok(Dataset {
        stored,
        b,
        responses,
        weights,
        own_weights,
        offset,
        offset_column: None,
        classes,
        positions,
        clusters,
        placement,
        ids,
        has_many_levels: false,
        target: None,
        columns: None,
        first_index,
    })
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

fn from_table(table: &Table, mut response: Option<Response>, request: &Request) -> Result<Dataset> {
    let find = |name: Option<&str>| name.map(|name| table.find(name)).transpose();
    let mut targets =
        request.common.target.as_deref().map_or(Ok(Vec::new()), |names| table.find_each(names))?;
    let mut target = if targets.len() == 1 { targets.pop() } else { None };
    let (weights, position) = (find(request.weights)?, find(request.position)?);
    let (cluster, id) = (find(request.cluster)?, find(request.common.id.as_deref())?);
    let offset = find(request.offset)?;
    if offset.is_some_and(|j| Some(j) == target || targets.contains(&j)) {
        refuse!("the target cannot be the offset too");
    }
    if cluster.is_some() && cluster == target {
        refuse!("the target cannot be the clusters too");
    }
    if target.is_none() && targets.is_empty() && response.is_none() {
        let others: Vec<usize> = (0..table.names.len())
            .filter(|&j| !table.names[j].is_empty() && ![weights, offset, position, id].contains(&Some(j)))
            .collect();
        match (&others[..], request.features) {
            ([only], None) => target = Some(*only),
            _ => refuse!("say what to predict with --target COLUMN or --response FILE; {}", table.listing()),
        }
    }
    if let Some(j) = target.filter(|&j| [weights, position].contains(&Some(j))) {
        tell(
            "warning",
            format!("column \"{}\" is the target, and the weights or the positions too", table.name(j)),
        );
    }
    let survey = Survey::new(table, &[])?;
    if request.features.is_none() && position.is_none() {
        warn_of_holes(&survey);
    }
    let of_target = |j| {
        if request.link == Some(Link::Logit) {
            Reader::of_classes(&survey, j)
        } else {
            Reader::of_numbers(&survey, j, None)
        }
    };
    let numbers = [weights, offset].into_iter().flatten().map(|j| Reader::of_numbers(&survey, j, None));
    let mut others: Vec<Reader> = target.map(of_target).into_iter().chain(numbers).collect::<Result<_>>()?;
    others.extend(position.map(|j| Reader::of_positions(&survey, j, None)).transpose()?);
    others.extend(cluster.map(|j| Reader::of_labels(&survey, j)));
    for &j in &targets {
        others.push(Reader::of_series(&survey, j)?);
    }
    // The clusters are a feature too only if they are named as one.
    let unnamed_cluster =
        cluster.filter(|_| request.features.is_none_or(|features| features.names.is_empty()));
    let taken: Vec<usize> = [target, weights, offset, position, unnamed_cluster, id]
        .into_iter()
        .flatten()
        .chain(targets.clone())
        .collect();
    let readers =
        request.features.map(|features| features::readers(&survey, features, &taken)).transpose()?;
    let rows = columns::read(&survey, readers.unwrap_or_default(), others)?;
    warn_of_dropped(survey.rows - rows.kept.len(), survey.rows, &rows.missing)?;
    if request.features.is_some() && rows.features.width() == 0 {
        refuse!("no column is left to serve as a feature; {}", table.listing());
    }

    let (placement, mut others) = (Placement::in_table(rows.kept, &survey), rows.others.into_iter());
    let mut next = |column: Option<usize>| column.and_then(|_| others.next()).unzip();
    let ((own_column, own), (_, weights), (offset_column, offset)) =
        (next(target), next(weights), next(offset));
    let ((position, positions), (_, codes)) = (next(position), next(cluster));
    let mut responses = response.as_mut().and_then(|response| response.several.take());
    let used = placement.rows().filter(|(_, used)| used.is_some()).count();
    if responses.is_some() && response.as_ref().is_some_and(|response| response.values.len() != used) {
        let found = response.map_or(0, |response| response.values.len());
        refuse!(
            "the table has {used} rows without a missing value, but the matrix of responses has {found} rows"
        );
    } else if responses.is_some() {
        response = None;
    } else if !targets.is_empty() {
        let values: Vec<f64> = others.flat_map(|(_, values)| values).collect();
        let stored = Stored::Owned(Matrix::column_major(used, targets.len(), values)?);
        responses = Some(Named { stored, names: Some(targets.iter().map(|&j| table.name(j)).collect()) });
    }
    let own = own.or_else(|| responses.as_ref().map(|_| vec![0.0; used]));
    let Some(mut b) = response.as_ref().map_or(own, |b| placement.pick(&b.values)) else {
        refuse!(
            "the table has {} rows, but there are {} responses",
            survey.rows,
            response.map_or(0, |b| b.values.len())
        )
    };
    let levels = match own_column.map(|column| column.encoding) {
        Some(Encoding::Category { levels }) => Some(levels),
        _ => response.and_then(|given| given.levels),
    };
    let place = |row: usize| match (placement.number(row), target) {
        (number, Some(j)) => {
            format!("row {number} (line {}), column \"{}\"", survey.line_of(number), table.name(j))
        }
        (number, None) => format!("row {number} of the response"),
    };
    let classes = request
        .link
        .filter(|_| responses.is_none())
        .map(|link| outcomes::read(link, &mut b, levels.as_deref(), place))
        .transpose()?
        .flatten();
    Ok(Dataset {
        has_many_levels: rows.features.is_sparse(),
        stored: request.features.map(|_| rows.features.into_matrix().map(Stored::Owned)).transpose()?,
        b,
        responses,
        weights,
        own_weights: None,
        offset,
        offset_column,
        classes,
        positions,
        clusters: codes.map(|codes| codes.iter().map(|&code| code as usize).collect()),
        placement,
        ids: id.map(|j| Ids::read(table, j)).transpose()?,
        target: target.map(|j| table.name(j)),
        columns: request.features.map(|_| rows.columns).or(position.map(|column| vec![column])),
        first_index: None,
    })
}

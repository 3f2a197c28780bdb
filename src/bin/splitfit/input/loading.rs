//! From the data file and the options to the numbers of a problem.

use std::path::Path;

use super::columns::{self, Ids, Reader};
use super::dataset::{Dataset, Request};
use super::matrix::{MatrixFile, Stored, flatten_image, matrix_file};
use super::outcomes::{self, Link};
use super::outline::Expect;
use super::placement::Placement;
use super::schema::Encoding;
use super::source::Source;
use super::survey::Survey;
use super::table::Table;
use super::{features, side};
use crate::args::Common;
use crate::console::{listing, tell};
use crate::failure::{Result, refuse};

/// The contents of `--response`: numbers, or indices into some labels.
struct Response {
    values: Vec<f64>,
    levels: Option<Vec<String>>,
}

pub fn load(request: &Request) -> Result<Dataset> {
    let Common { data, response, format, .. } = request.common;
    let read_response = |path: &Path| match request.link {
        Some(Link::Logit) => side::classes(path, format),
        _ => Ok((side::vector(path, format)?, None)),
    };
    let (response, levels) = response.as_deref().map(read_response).transpose()?.unzip();
    let response = response.map(|values| Response { values, levels: levels.flatten() });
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

fn from_matrix(file: MatrixFile, response: Option<Response>, request: &Request) -> Result<Dataset> {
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
    let (mut weights, mut positions) = (side(request.weights)?, side(request.position)?);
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
        weights,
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

fn from_table(table: &Table, response: Option<Response>, request: &Request) -> Result<Dataset> {
    let find = |name: Option<&str>| name.map(|name| table.find(name)).transpose();
    let (mut target, weights, position) =
        (find(request.common.target.as_deref())?, find(request.weights)?, find(request.position)?);
    let (cluster, id) = (find(request.cluster)?, find(request.common.id.as_deref())?);
    let offset = find(request.offset)?;
    if offset.is_some() && offset == target {
        refuse!("the target cannot be the offset too");
    }
    if cluster.is_some() && cluster == target {
        refuse!("the target cannot be the clusters too");
    }
    if target.is_none() && response.is_none() {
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
    // The clusters are a feature too only if they are named as one.
    let unnamed_cluster =
        cluster.filter(|_| request.features.is_none_or(|features| features.names.is_empty()));
    let taken: Vec<usize> =
        [target, weights, offset, position, unnamed_cluster, id].into_iter().flatten().collect();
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
        .map(|link| outcomes::read(link, &mut b, levels.as_deref(), place))
        .transpose()?
        .flatten();
    Ok(Dataset {
        has_many_levels: rows.features.is_sparse(),
        stored: request.features.map(|_| rows.features.into_matrix().map(Stored::Owned)).transpose()?,
        b,
        weights,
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

//! From the data file and the options to the numbers of a problem.

use std::collections::HashSet;
use std::path::Path;

use splitfit::Matrix;

use super::columns::{self, Column, Reader};
use super::matrix::{MatrixFile, Stored, flatten_image, matrix_file};
use super::side;
use super::source::Source;
use super::survey::{Content, Survey};
use super::table::Table;
use crate::args::{Common, Features};
use crate::console::tell;
use crate::failure::{Result, refuse};

/// What a command wants of its data.
pub struct Request<'r> {
    pub common: &'r Common,
    /// `None` for a trend, which has no features.
    pub features: Option<&'r Features>,
    pub weights: Option<&'r str>,
    pub position: Option<&'r str>,
    pub cluster: Option<&'r str>,
    /// The sides of any grid.
    pub grid: &'r [usize],
}

pub struct Dataset {
    /// `None` for a trend.
    pub stored: Option<Stored>,
    pub b: Vec<f64>,
    pub weights: Option<Vec<f64>>,
    pub positions: Option<Vec<f64>>,
    /// For each row, the number of its cluster.
    pub clusters: Option<Vec<usize>>,
    /// For each row, its number among the file's data rows, from 0. `None` if no row was dropped.
    kept: Option<Vec<usize>>,
    pub target: Option<String>,
    /// Where the features, or a trend's positions, come from in a table. `None` for a matrix.
    pub columns: Option<Vec<Column>>,
    /// The index that a LIBSVM file gives to its first column.
    pub first_index: Option<u32>,
}

impl Dataset {
    pub fn load(request: &Request) -> Result<Self> {
        let Common { data, response, format, .. } = request.common;
        let response = response.as_deref().map(|path| side::vector(path, format)).transpose()?;
        let read = || {
            let source = Source::open(data)?;
            match matrix_file(&source, None)? {
                Some(file) => from_matrix(file, response, request),
                None => from_table(&Table::open(&source, format)?, response, request),
            }
        };
        let mut dataset = read().map_err(|failure| failure.about(data))?;
        // A gap in a series is still a step along it.
        if let (None, None, Some(kept)) = (request.features, &dataset.positions, &dataset.kept) {
            dataset.positions = Some(kept.iter().map(|&row| row as f64 + 1.0).collect());
        }
        Ok(dataset)
    }

    /// A row's number among the file's data rows, from 1.
    pub fn row_number(&self, row: usize) -> usize {
        self.kept.as_ref().map_or(row, |kept| kept[row]) + 1
    }

    pub fn position(&self, row: usize) -> f64 {
        self.positions.as_ref().map_or(row as f64 + 1.0, |positions| positions[row])
    }

    /// The clusters that have any weight.
    pub fn cluster_count(&self) -> Option<usize> {
        let counts = |&(i, _): &(usize, &usize)| self.weights.as_ref().is_none_or(|weights| weights[i] > 0.0);
        let rows = self.clusters.as_ref()?.iter().enumerate().filter(counts);
        Some(rows.map(|(_, cluster)| cluster).collect::<HashSet<_>>().len())
    }

    /// The names of `count` coefficients. A trend's are its row numbers.
    pub fn feature_names(&self, count: usize) -> Vec<String> {
        match (&self.stored, &self.columns) {
            (None, _) => (0..count).map(|row| self.row_number(row).to_string()).collect(),
            (_, Some(columns)) => columns.iter().flat_map(Column::features).collect(),
            (_, None) => {
                (0..count).map(|j| format!("x{}", j + self.first_index.unwrap_or(1) as usize)).collect()
            }
        }
    }
}

fn warn_of_dropped(dropped: usize, total: usize, causes: &[(String, usize)]) -> Result<()> {
    let listed: Vec<String> = causes.iter().take(8).map(|(name, count)| format!("{name}: {count}")).collect();
    if total == 0 {
        refuse!("there are no data rows");
    } else if dropped == total {
        refuse!("every row has a missing value ({})", listed.join(", "));
    } else if dropped > 0 {
        tell(
            "warning",
            format!("dropped {dropped} of {total} rows that have a missing value ({})", listed.join(", ")),
        );
    }
    Ok(())
}

fn from_matrix(file: MatrixFile, response: Option<Vec<f64>>, request: &Request) -> Result<Dataset> {
    let by_name = request
        .features
        .is_some_and(|features| !(features.names.is_empty() && features.categorical.is_empty()));
    if request.common.target.is_some() || by_name {
        refuse!(
            "a matrix has no named columns, so --target, --features and --categorical do not apply; give the responses with --response FILE"
        );
    }
    let side = |path: Option<&str>| {
        path.map(|path| side::vector(Path::new(path), &request.common.format)).transpose()
    };
    let (mut weights, mut positions) = (side(request.weights)?, side(request.position)?);
    let (own, first_index) = file.libsvm.unzip();
    let (mut b, stored) = match (response.or(own), request.features) {
        (Some(b), Some(_)) => (b, Some(file.stored)),
        (Some(b), None) => (b, None),
        (None, None) => (flatten_image(&file.stored.matrix()?, request.grid)?, None),
        (None, Some(_)) => {
            refuse!("a matrix needs its responses in a file of their own: add --response FILE")
        }
    };
    let (total, mut kept) = (b.len(), None);
    let aligned = [&weights, &positions].into_iter().flatten().all(|vector| vector.len() == total);
    if stored.is_none() && aligned && b.iter().any(|value| value.is_nan()) {
        let rows: Vec<usize> = (0..total).filter(|&i| !b[i].is_nan()).collect();
        warn_of_dropped(total - rows.len(), total, &[("the series".into(), total - rows.len())])?;
        for vector in [Some(&mut b), weights.as_mut(), positions.as_mut()].into_iter().flatten() {
            *vector = rows.iter().map(|&i| vector[i]).collect();
        }
        kept = Some(rows);
    }
    let clusters = request
        .cluster
        .map(|path| side::clusters(Path::new(path), &request.common.format, total))
        .transpose()?;
    Ok(Dataset { stored, b, weights, positions, clusters, kept, target: None, columns: None, first_index })
}

/// The readers of the feature columns: those that are named, or else all that are usable.
fn feature_readers(
    table: &Table,
    survey: &Survey,
    features: &Features,
    taken: &[usize],
) -> Result<Vec<Reader>> {
    let find = |names: &[String]| names.iter().map(|name| table.find(name)).collect::<Result<Vec<usize>>>();
    let (named, categorical) = (find(&features.names)?, find(&features.categorical)?);
    if let Some(&j) = named.iter().find(|j| taken.contains(j)) {
        refuse!(
            "column \"{}\" is the target, the weights or the clusters, so it cannot be a feature too",
            table.name(j)
        );
    }
    let chosen = if named.is_empty() {
        (0..table.names.len()).filter(|j| !taken.contains(j)).collect()
    } else {
        named.clone()
    };
    let (mut readers, mut seen) = (Vec::new(), HashSet::new());
    for j in chosen {
        let (name, content) =
            (table.name(j), if categorical.contains(&j) { Content::Levels } else { survey.content(j)? });
        let left_out = match &content {
            Content::Empty if table.names[j].is_empty() => continue,
            _ if !named.is_empty() => None,
            _ if j == 0 && table.names[j].is_empty() => {
                Some("the unnamed first column, as row labels".into())
            }
            Content::Empty => Some(format!("column \"{name}\", which is empty")),
            Content::Labels => Some(format!("column \"{name}\", as row labels")),
            Content::Dates(_) => {
                Some(format!("column \"{name}\", which holds dates; name it in --features to use it as days"))
            }
            _ => None,
        };
        if let Some(what) = left_out {
            tell("note", format!("left out {what}"));
        } else if !seen.insert(name.clone()) {
            refuse!("two of the feature columns are called \"{name}\"");
        } else {
            matches!(content, Content::Dates(_)).then(|| survey.require_clear_dates(j)).transpose()?;
            readers.push(Reader::new(table, j, content));
        }
    }
    Ok(readers)
}

/// The reader of a column that must hold numbers, or dates if those are allowed.
pub fn numeric_reader(table: &Table, survey: &Survey, column: usize, dates: bool) -> Result<Reader> {
    let content = match survey.content(column)? {
        content @ Content::Dates(_) if dates => survey.require_clear_dates(column).map(|()| content)?,
        _ => Content::Numbers(survey.decimal(column)?),
    };
    Ok(Reader::new(table, column, content))
}

fn from_table(table: &Table, response: Option<Vec<f64>>, request: &Request) -> Result<Dataset> {
    let find = |name: Option<&str>| name.map(|name| table.find(name)).transpose();
    let (mut target, weights, position) =
        (find(request.common.target.as_deref())?, find(request.weights)?, find(request.position)?);
    let cluster = find(request.cluster)?;
    if cluster.is_some() && cluster == target {
        refuse!("the target cannot be the clusters too");
    }
    if target.is_none() && response.is_none() {
        let others: Vec<usize> = (0..table.names.len())
            .filter(|&j| !table.names[j].is_empty() && ![weights, position].contains(&Some(j)))
            .collect();
        match (&others[..], request.features) {
            ([only], None) => target = Some(*only),
            _ => refuse!("say what to predict with --target COLUMN or --response FILE; {}", table.listing()),
        }
    }
    let survey = Survey::new(table)?;
    if let Some(b) = response.as_ref().filter(|b| b.len() != survey.rows) {
        refuse!("the table has {} rows, but there are {} responses", survey.rows, b.len());
    }
    let mut taken: Vec<usize> = [target, weights, position].into_iter().flatten().collect();
    let mut others = taken
        .iter()
        .map(|&j| numeric_reader(table, &survey, j, Some(j) == position))
        .collect::<Result<Vec<Reader>>>()?;
    let position_column = position.and(others.last()).map(Reader::describe);
    taken.extend(cluster);
    others.extend(cluster.map(|j| Reader::of_labels(table, j)));
    let features =
        request.features.map(|features| feature_readers(table, &survey, features, &taken)).transpose()?;
    let rows = columns::read(table, features.unwrap_or_default(), others, survey.rows)?;
    warn_of_dropped(survey.rows - rows.kept.len(), survey.rows, &rows.missing)?;

    let (m, mut vectors) = (rows.kept.len(), rows.vectors.into_iter());
    if request.features.is_some() && rows.matrix.is_empty() {
        refuse!("no column is left to serve as a feature; {}", table.listing());
    }
    let b = response
        .map(|b| rows.kept.iter().map(|&i| b[i]).collect())
        .or_else(|| vectors.next())
        .unwrap_or_default();
    let width = rows.matrix.len() / m;
    Ok(Dataset {
        stored: request
            .features
            .map(|_| Matrix::row_major(m, width, rows.matrix).map(Stored::Owned))
            .transpose()?,
        b,
        weights: weights.and_then(|_| vectors.next()),
        positions: position.and_then(|_| vectors.next()),
        clusters: cluster
            .and_then(|_| vectors.next())
            .map(|codes| codes.iter().map(|&code| code as usize).collect()),
        kept: (m < survey.rows).then_some(rows.kept),
        target: target.map(|j| table.name(j)),
        columns: if request.features.is_some() {
            Some(rows.columns)
        } else {
            position_column.map(|column| vec![column])
        },
        first_index: None,
    })
}

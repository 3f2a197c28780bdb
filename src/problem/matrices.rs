//! A problem's matrices exactly as it defines them: the caller's A, and the F of its penalty.

use std::sync::{Arc, OnceLock};

use super::summand::ExactOperator;
use super::survey::{LARGEST_SQUARE, Survey};
use super::{Deferred, Graph, Groups, Penalty, Problem};
use crate::error::{Error, Result};
use crate::host::{self, ranges, task_len};
use crate::matrix::vector::{beneath_sentinels, magnitude, typical};
use crate::matrix::{Compressed, Double, Matrix, Operator, Reads, Store};

/// Rows of a dense matrix that a column's typical entries are taken from.
const SAMPLE_ROWS: usize = 63;
/// A dense F is stored as sparse unless more than one in this many entries is nonzero: dense products are that much faster.
const SPARSE_RATIO: usize = 4;
/// It counts as having this many more zeros, so that a tiny F is sparse and its structure is found.
const EXTRA_ZEROS: usize = 64;
/// Operations for each entry in finding a column's medians, which decides whether threads share the columns.
const MEDIAN_WORK: usize = 8;

/// Checks F, and stores it without its zeros if it is sparse or mostly holds them.
pub(super) fn checked_operator(f: Matrix) -> Result<Matrix> {
    f.require_finite("the operator F")?;
    let mut nonzeros = 0;
    let mut in_range = true;
    f.for_each(|_, _, value| {
        nonzeros += usize::from(value != 0.0);
        in_range &= value == 0.0 || (LARGEST_SQUARE.recip()..LARGEST_SQUARE).contains(&(value * value));
    });
    if !in_range {
        return Err(Error::Range("an entry of F".into()));
    }
    let is_well_stored = if f.is_sparse() {
        nonzeros == f.entries()
    } else {
        SPARSE_RATIO * nonzeros > f.entries() + EXTRA_ZEROS
    };
    if is_well_stored {
        return Ok(f);
    }
    Ok(Operator::from(f).to_rows().canonical().into_matrix())
}

/// What is usual in a column, whatever a few of its rows hold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Typical {
    /// The median, if there is an intercept to take it up, and otherwise 0.
    pub centre: f64,
    /// The median distance from that centre, leaving out zeros. It is 0 only for a column of zeros.
    pub size: f64,
    /// The same, unless most of the entries are sentinels; then it is the size of the others.
    pub finest: f64,
}

/// All that stays the same when the response, the loss or lambda changes.
#[derive(Clone, Debug)]
pub(crate) struct Matrices<'a> {
    /// A, with a last column of ones if there is an intercept.
    pub a: Operator<'a>,
    /// F·diag(penalty_scale), with a column of zeros for the intercept.
    pub operator: Option<ExactOperator<'a>>,
    /// The offsets of the runs of its rows that are groups, if it has any of more than one row.
    pub operator_groups: Option<Arc<Vec<usize>>>,
    /// What each coefficient is multiplied by before it is penalised: 1, or its column's deviation.
    pub penalty_scale: Arc<Vec<f64>>,
    pub survey: Arc<Deferred<Survey>>,
    weights: Option<Store<'a, f64>>,
    typical: Arc<OnceLock<Vec<Typical>>>,
    graph: Arc<OnceLock<Option<Graph>>>,
}

impl<'a> Matrices<'a> {
    pub fn new(problem: &Problem<'a>, reads: &Reads) -> Result<Self> {
        if problem.a.holder().is_some() {
            return Err(Error::Unsupported("this needs the entries of the dataset on the host".into()));
        }
        let penalty_scale =
            problem.penalty_scale.clone().unwrap_or_else(|| Arc::new(default_penalty_scale(problem)));
        let mut operator = penalty_operator(problem, &penalty_scale)?;
        let mut operator_groups = None;
        if let Some(f) = &mut operator
            && let Some(labels) = &problem.groups
        {
            operator_groups = group_rows(f, labels).map(Arc::new);
        }
        Ok(Matrices {
            a: Operator::new(Matrix::clone(&problem.a), None, problem.intercept).counted_in(reads),
            operator,
            operator_groups,
            penalty_scale,
            survey: problem.survey.clone(),
            weights: problem.weights.clone(),
            typical: Arc::default(),
            graph: Arc::default(),
        })
    }

    /// With other weights, which are positive on the same rows.
    pub fn reweighted(&self, weights: &[f64]) -> Result<Self> {
        let survey = Survey::new(&self.a.clone().into_matrix(), Some(weights))?;
        self.a.count_reads(survey.reads);
        Ok(Matrices { survey: Deferred::ready(survey), ..self.clone() })
    }

    /// F as a graph, if it is one and has no groups.
    pub fn graph(&self) -> Option<&Graph> {
        let f = self.operator.as_ref()?;
        if f.tail.is_some() || self.operator_groups.is_some() {
            return None;
        }
        self.graph.get_or_init(|| Graph::of(&f.head, self.penalty_scale.len())).as_ref()
    }

    /// For each column of A. The first call reads a sample of a dense matrix, and all of a sparse one.
    pub fn typical(&self) -> &[Typical] {
        self.typical.get_or_init(|| {
            let counts = |i: usize| self.weights.as_ref().is_none_or(|weights| weights[i] > 0.0);
            let rows: Vec<usize> = (0..self.a.rows()).filter(|&i| counts(i)).collect();
            if self.a.is_sparse() {
                self.typical_of_sparse(counts, rows.len())
            } else {
                self.typical_of_dense(&rows)
            }
        })
    }

    /// From a stratified sample of the rows that count.
    fn typical_of_dense(&self, rows: &[usize]) -> Vec<Typical> {
        let mut random = fastrand::Rng::with_seed(0);
        let mut sample = Vec::with_capacity(SAMPLE_ROWS);
        for run in rows.chunks(rows.len().div_ceil(SAMPLE_ROWS)) {
            let i = run[random.usize(..run.len())];
            sample.push(self.a.row(i));
        }
        let of_column = |j: usize| {
            let entries: Vec<f64> = sample.iter().map(|row| row[j]).collect();
            self.summarize(j, &entries, true)
        };
        (0..self.penalty_scale.len()).map(of_column).collect()
    }

    /// From the entries in those rows that count, of which there are so many.
    fn typical_of_sparse(&self, counts: impl Fn(usize) -> bool, rows: usize) -> Vec<Typical> {
        let n = self.penalty_scale.len();
        let mut ends = vec![0; n];
        self.a.for_each(|i, j, _| ends[j] += usize::from(counts(i)));
        // Each count becomes its column's start, which then moves to its end as the column fills.
        let mut stored = 0;
        for end in &mut ends {
            let count = *end;
            *end = stored;
            stored += count;
        }
        let mut values = vec![0.0; stored];
        self.a.for_each(|i, j, entry| {
            if counts(i) {
                values[ends[j]] = entry;
                ends[j] += 1;
            }
        });
        let of_column = |j: usize| {
            let first = if j == 0 { 0 } else { ends[j - 1] };
            let entries = &values[first..ends[j]];
            let most_rows = 2 * entries.len() > rows;
            self.summarize(j, entries, most_rows)
        };
        let tasks = ranges(n, task_len(n, MEDIAN_WORK * values.len()));
        host::run(tasks, |columns| Vec::from_iter(columns.map(of_column))).concat()
    }

    /// `entries` are some of the column's, and stand for `most_rows` or else for a few among zeros.
    fn summarize(&self, column: usize, entries: &[f64], most_rows: bool) -> Typical {
        let centred = most_rows && self.a.has_ones();
        if let &[only] = entries
            && !centred
            && only != 0.0
        {
            return Typical { centre: 0.0, size: only.abs(), finest: only.abs() };
        }
        let centre = if centred { typical(entries.len(), |i| Some(entries[i])).unwrap_or(0.0) } else { 0.0 };
        let size = typical(entries.len(), |i| magnitude(entries[i] - centre))
            .or(magnitude(self.survey.deviation(column)))
            .unwrap_or(self.survey.means[column].abs());
        let finest = beneath_sentinels(entries.len(), |i| entries[i]).map_or(size, |low| low.min(size));
        Typical { centre, size, finest }
    }
}

/// Each column's deviation if the problem is standardized and it has one, and otherwise 1.
pub(super) fn default_penalty_scale(problem: &Problem) -> Vec<f64> {
    let of_column = |j: usize| {
        let deviation = magnitude(problem.survey.deviation(j));
        if problem.standardize { deviation.unwrap_or(1.0) } else { 1.0 }
    };
    (0..problem.a.columns()).map(of_column).collect()
}

/// F·diag(scale) in double-double, with a column of zeros for the intercept. `None` if there is no F, or it has no rows.
fn penalty_operator<'a>(problem: &Problem<'a>, scale: &[f64]) -> Result<Option<ExactOperator<'a>>> {
    let n = scale.len();
    let columns = n + usize::from(problem.intercept);
    let (f, tail) = match &problem.penalty {
        Penalty::Operator(f) => (f.clone(), None),
        Penalty::Fused { .. } => (problem.differences(), None),
        Penalty::Trend { order, positions } => {
            let (head, tail) = Matrix::differences(positions, *order);
            let head =
                checked_operator(head).map_err(|_| Error::Range("the spacing of the positions".into()))?;
            (head, tail)
        }
        _ => return Ok(None),
    };
    if f.rows() == 0 {
        return Ok(None);
    }
    let is_scaled = scale.iter().any(|&scale| scale != 1.0);
    if columns == n && !is_scaled {
        return Ok(Some(ExactOperator { head: f.into(), tail: tail.map(Operator::from) }));
    }
    let product = |j: usize, entry: f64| Double::product(entry, scale[j]);
    let tail =
        if is_scaled { Some(map_entries(&f, columns, |j, entry| product(j, entry).tail)?) } else { None };
    let head = map_entries(&f, columns, |j, entry| product(j, entry).head)?;
    Ok(Some(ExactOperator { head, tail }))
}

/// F with `map(column, entry)` for each entry, widened with zeros to so many columns.
fn map_entries<'a>(f: &Matrix, columns: usize, map: impl Fn(usize, f64) -> f64) -> Result<Operator<'a>> {
    let rows = f.rows();
    if f.is_sparse() {
        let mapped =
            Compressed::scatter(rows, columns, |put| f.for_each(|i, j, entry| put(i, j, map(j, entry))));
        return Ok(mapped.into());
    }
    let mut values = vec![0.0; rows * columns];
    f.for_each(|i, j, entry| values[i * columns + j] = map(j, entry));
    Ok(Matrix::row_major(rows, columns, values)?.into())
}

/// Puts the rows of each group together, and returns the offsets of those runs; unless every row is alone.
fn group_rows(f: &mut ExactOperator, labels: &[usize]) -> Option<Vec<usize>> {
    let mut order: Vec<usize> = (0..labels.len()).collect();
    let offsets = Groups::sort(&mut order, labels);
    if offsets.len() > labels.len() {
        return None;
    }
    if !order.is_sorted() {
        for part in [&mut f.head].into_iter().chain(&mut f.tail) {
            let rows = part.to_rows();
            let mut sorted = Compressed::<f64>::new(part.columns());
            for &i in &order {
                for (j, entry) in rows.row(i) {
                    sorted.push(j, entry);
                }
                sorted.end_line();
            }
            *part = sorted.into();
        }
    }
    Some(offsets)
}

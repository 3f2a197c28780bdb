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
    let is_well_stored =
        if f.is_sparse() { nonzeros == f.entries() } else { 4 * nonzeros > f.entries() + 64 };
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
        let deviation = |j: usize| magnitude(problem.survey.deviation(j)).filter(|_| problem.standardize);
        let penalty_scale = problem.penalty_scale.clone().unwrap_or_else(|| {
            Arc::new((0..problem.a.columns()).map(|j| deviation(j).unwrap_or(1.0)).collect())
        });
        let mut operator = penalty_operator(problem, &penalty_scale)?;
        let mut operator_groups = None;
        if let (Some(f), Some(labels)) = (&mut operator, &problem.groups) {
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
        let f = self.operator.as_ref().filter(|f| f.tail.is_none() && self.operator_groups.is_none())?;
        self.graph.get_or_init(|| Graph::of(&f.head, self.penalty_scale.len())).as_ref()
    }

    /// For each column of A. The first call reads a sample of a dense matrix, and all of a sparse one.
    pub fn typical(&self) -> &[Typical] {
        self.typical.get_or_init(|| {
            let a = &self.a;
            let n = self.penalty_scale.len();
            let counts = |i: usize| self.weights.as_ref().is_none_or(|weights| weights[i] > 0.0);
            let rows: Vec<usize> = (0..a.rows()).filter(|&i| counts(i)).collect();
            if a.is_sparse() {
                return self.typical_of_sparse(counts, rows.len());
            }
            let mut random = fastrand::Rng::with_seed(0);
            let runs = rows.chunks(rows.len().div_ceil(SAMPLE_ROWS));
            let sample: Vec<Vec<f64>> = runs.map(|run| a.row(run[random.usize(..run.len())])).collect();
            (0..n)
                .map(|j| self.summarize(j, &sample.iter().map(|row| row[j]).collect::<Vec<_>>(), true))
                .collect()
        })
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
            let stored = &values[j.checked_sub(1).map_or(0, |before| ends[before])..ends[j]];
            self.summarize(j, stored, 2 * stored.len() > rows)
        };
        host::run(ranges(n, task_len(n, 8 * values.len())), |columns| Vec::from_iter(columns.map(of_column)))
            .concat()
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
        let centre = typical(entries.len(), |i| centred.then_some(entries[i])).unwrap_or(0.0);
        let size = typical(entries.len(), |i| magnitude(entries[i] - centre))
            .or(magnitude(self.survey.deviation(column)))
            .unwrap_or(self.survey.means[column].abs());
        Typical {
            centre,
            size,
            finest: beneath_sentinels(entries.len(), |i| entries[i]).map_or(size, |low| low.min(size)),
        }
    }
}

fn penalty_operator<'a>(problem: &Problem<'a>, scale: &[f64]) -> Result<Option<ExactOperator<'a>>> {
    let n = scale.len();
    let columns = n + usize::from(problem.intercept);
    let (f, tail) = match &problem.penalty {
        Penalty::Operator(f) => (f.clone(), None),
        Penalty::Fused { .. } => (problem.differences(), None),
        Penalty::Trend { order, positions } => {
            let (head, tail) = Matrix::differences(positions, *order);
            (checked_operator(head).map_err(|_| Error::Range("the spacing of the positions".into()))?, tail)
        }
        _ => return Ok(None),
    };
    let rows = f.rows();
    let scaled = scale.iter().any(|&scale| scale != 1.0);
    if rows == 0 {
        return Ok(None);
    }
    if columns == n && !scaled {
        return Ok(Some(ExactOperator { head: f.into(), tail: tail.map(Operator::from) }));
    }
    let part = |part: fn(Double) -> f64| -> Result<Operator<'a>> {
        let entry = |j: usize, entry: f64| part(Double::product(entry, scale[j]));
        if f.is_sparse() {
            return Ok(Compressed::scatter(rows, columns, |put| {
                f.for_each(|i, j, a| put(i, j, entry(j, a)))
            })
            .into());
        }
        let mut values = vec![0.0; rows * columns];
        f.for_each(|i, j, a| values[i * columns + j] = entry(j, a));
        Ok(Matrix::row_major(rows, columns, values)?.into())
    };
    let tail = if scaled { Some(part(|entry| entry.tail)?) } else { None };
    Ok(Some(ExactOperator { head: part(|entry| entry.head)?, tail }))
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

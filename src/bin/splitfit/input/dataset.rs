//! The numbers of a problem, and what a command asks them to be.

use std::collections::HashSet;

use super::columns::Ids;
use super::matrix::{Named, Stored};
use super::outcomes::{self, Link};
use super::placement::Placement;
use super::schema::{Column, Encoding, Offset};
use crate::args::{Common, Features};
use crate::console::tell;
use crate::failure::Result;
use crate::formula::{Design, Effect, Formula};

/// What a command wants of its data.
pub struct Request<'r> {
    pub common: &'r Common,
    /// `None` for a trend, which has no features.
    pub features: Option<&'r Features>,
    pub link: Option<Link>,
    pub intercept: bool,
    pub offset: Option<&'r str>,
    /// Whether that names an exposure, whose logarithm the offset is.
    pub is_exposure: bool,
    pub weights: Option<&'r str>,
    pub position: Option<&'r str>,
    pub cluster: Option<&'r str>,
    /// The sides of any grid.
    pub grid: &'r [usize],
}

impl Request<'_> {
    pub fn formula(&self) -> Option<&Formula> {
        self.features?.formula.as_ref()
    }

    /// The columns that the options name.
    pub fn names(&self) -> Vec<&str> {
        let single = [
            self.common.target.as_deref(),
            self.common.id.as_deref(),
            self.weights,
            self.offset,
            self.position,
            self.cluster,
        ];
        let listed =
            self.common.target.iter().filter(|names| names.contains(',')).flat_map(|names| names.split(','));
        single
            .into_iter()
            .flatten()
            .chain(listed)
            .chain(self.features.into_iter().flat_map(Features::named))
            .collect()
    }
}

#[derive(Default)]
pub struct Dataset {
    /// `None` for a trend.
    pub stored: Option<Stored>,
    /// It is all zeros if there are several targets, whose responses are then a matrix. So may their weights be.
    pub b: Vec<f64>,
    pub responses: Option<Named>,
    pub weights: Option<Vec<f64>>,
    pub own_weights: Option<Stored>,
    /// The sum of the option's and the formula's.
    pub offset: Option<Vec<f64>>,
    pub offset_source: Option<Offset>,
    /// Whether b holds shares of successes, whose trials are the weights.
    pub has_trials: bool,
    /// For a logistic fit, the labels of class 0 and class 1.
    pub classes: Option<[String; 2]>,
    pub positions: Option<Vec<f64>>,
    /// For each row, the number of its cluster.
    pub clusters: Option<Vec<usize>>,
    pub placement: Placement,
    pub ids: Option<Ids>,
    /// Whether the features are mostly indicators, and so are held as a sparse matrix.
    pub has_many_levels: bool,
    pub target: Option<String>,
    /// Where the features, or a trend's positions, come from in a table. `None` for a matrix.
    pub columns: Option<Vec<Column>>,
    /// A formula's, on those columns.
    pub design: Option<Design>,
    /// The terms of a table's features, and the features' names.
    pub effects: Vec<Effect>,
    pub names: Vec<String>,
    /// The index that a LIBSVM file gives to its first column.
    pub first_index: Option<u32>,
}

impl Dataset {
    /// Checks the target of a likelihood, which indexes any `levels`. `place` names a row.
    pub(super) fn read_outcomes(
        &mut self,
        link: Option<Link>,
        levels: Option<&[String]>,
        place: impl Fn(usize) -> String,
    ) -> Result<()> {
        let Some(link) = link.filter(|_| self.responses.is_none() && !self.has_trials) else { return Ok(()) };
        let weights = self.weights.as_deref().filter(|_| link == Link::Logit && levels.is_none());
        self.has_trials = weights.is_some_and(|weights| outcomes::are_shares(&self.b, weights));
        if self.has_trials {
            tell("note", "the target is read as shares of successes, and the weights as their trials");
        } else {
            self.classes = outcomes::read(link, &mut self.b, levels, place)?;
        }
        Ok(())
    }

    /// The numbers of a problem on some of its columns, and on rows in order, which may repeat.
    pub fn select(&self, rows: &[usize], columns: &[usize]) -> Result<Dataset> {
        let pick = |values: &Vec<f64>| rows.iter().map(|&i| values[i]).collect();
        Ok(Dataset {
            stored: self.stored.as_ref().map(|stored| stored.select(rows, columns)).transpose()?,
            b: pick(&self.b),
            weights: self.weights.as_ref().map(pick),
            offset: self.offset.as_ref().map(pick),
            clusters: self.clusters.as_ref().map(|labels| rows.iter().map(|&i| labels[i]).collect()),
            ..Dataset::default()
        })
    }

    /// A row's number among the file's data rows, from 1.
    pub fn row_number(&self, row: usize) -> usize {
        self.placement.number(row)
    }

    /// Whether a trend's positions are dates.
    pub fn has_dates(&self) -> bool {
        self.stored.is_none() && self.columns.iter().flatten().any(|column| column.encoding == Encoding::Date)
    }

    pub fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    /// Those with any weight.
    pub fn counted_rows(&self) -> usize {
        (0..self.b.len()).filter(|&row| self.weight(row) > 0.0).count()
    }

    /// The rows in the order of their positions.
    pub fn order(&self) -> Vec<usize> {
        let mut order: Vec<usize> = (0..self.b.len()).collect();
        order.sort_by(|&i, &j| self.position(i).total_cmp(&self.position(j)));
        order
    }

    pub fn position(&self, row: usize) -> f64 {
        self.positions.as_ref().map_or(row as f64 + 1.0, |positions| positions[row])
    }

    /// The clusters that have any weight.
    pub fn cluster_count(&self) -> Option<usize> {
        let counts = |&(i, _): &(usize, &usize)| self.weight(i) > 0.0;
        let rows = self.clusters.as_ref()?.iter().enumerate().filter(counts);
        Some(rows.map(|(_, cluster)| cluster).collect::<HashSet<_>>().len())
    }

    /// Their number.
    pub fn coefficients(&self) -> Result<usize> {
        self.stored.as_ref().map_or(Ok(self.b.len()), |stored| Ok(stored.matrix()?.columns()))
    }

    /// The names of `count` coefficients. A trend's are its row numbers.
    pub fn feature_names(&self, count: usize) -> Vec<String> {
        match (&self.stored, &self.columns) {
            (None, _) => (0..count).map(|row| self.row_number(row).to_string()).collect(),
            (_, Some(_)) => self.names.clone(),
            (_, None) => {
                (0..count).map(|j| format!("x{}", j + self.first_index.unwrap_or(1) as usize)).collect()
            }
        }
    }
}

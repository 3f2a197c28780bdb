//! Where F is a graph: the directions that are constant on sets of its nodes.

use super::form::Form;
use crate::linear::Part;

/// The sums of a graph's components are only formed for up to this many.
const MOST_COMPONENTS: usize = 64;

pub(super) struct Constants {
    /// For each node.
    sets: Vec<Option<usize>>,
    /// The data's products with the directions, and then any column of ones.
    pub data: Part<'static>,
}

impl Constants {
    /// On the graph's components, where F is zero.
    pub fn of(form: &Form) -> Option<Self> {
        few_components(form).map(|(components, count)| Self::on(form, components, count))
    }

    /// On so many sets, where each node has a label.
    pub fn on(form: &Form, labels: Vec<usize>, count: usize) -> Self {
        let sets: Vec<Option<usize>> = labels.into_iter().map(Some).collect();
        let data = Part { k: form.data.k.merged(&sets, count), weights: form.data.weights() };
        Constants { sets, data }
    }

    /// Of a value over each set; and then any intercept's.
    pub fn sums(&self, values: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.data.k.columns()];
        let places = self.sets.iter().flatten().copied().chain([sums.len() - 1]);
        for (place, value) in places.zip(values) {
            sums[place] += value;
        }
        sums
    }
}

/// Each node's component and their number, if F is a graph of few components, and the only penalty but a ridge.
pub(super) fn few_components(form: &Form) -> Option<(Vec<usize>, usize)> {
    let graph = form.graph().filter(|_| form.separable().next().is_none())?;
    let (components, count) = graph.components(|_, _| true);
    if count <= MOST_COMPONENTS { Some((components, count)) } else { None }
}

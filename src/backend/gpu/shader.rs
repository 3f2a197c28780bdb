//! The WGSL sources, and the three directives that assemble them.
//!
//! `#include a b` pastes in files from shaders/shared. `#unroll i N`, on the line before a block,
//! repeats that block with `const i` from 0 to N − 1: arrays that are indexed only by constants stay
//! in registers under every compiler. `#loop i N` makes the block a real loop, unless N is 1: a loop of
//! one turn still costs registers. `LANES` and `VECS` are defined for each variant. N is one of
//! those, `PATCH` for 4·`VECS`, or a number.

use crate::backend::FUSED_LANES;

/// The most vec4s of a row that a thread of the fused kernel holds; more would lower its occupancy.
pub(super) fn most_vecs(lanes: usize) -> usize {
    if lanes < FUSED_LANES { 3 } else { 2 }
}

/// The widest strip of the matrix products, in units of 32 lanes.
pub(super) const STRIP_VECS: usize = 2;

macro_rules! sources {
    ($folder:literal: $($name:ident),*) => {
        &[$((stringify!($name), include_str!(concat!("../../../shaders/", $folder, stringify!($name), ".wgsl")))),*]
    };
}

const KERNELS: &[(&str, &str)] = sources!("": sweep, product, transposed, sparse, scalar_rows, norm_rows, gather, tally,
    cg_dot, cg_turn, cg_advance, gram, gram_fold, pick_rows, turn, stream, lanes_answer, lanes_product, lanes_short,
    lanes_transposed, lanes_sparse, lanes_rows, exact_ranges, exact_moments, exact_gather, exact_product, exact_term,
    exact_logistic, exact_poisson, exact_likelihood, exact_far, exact_slope_digits, exact_transposed, exact_histogram, exact_band,
    exact_residuals, exact_sample, exact_stage, exact_gram, exact_sparse_product, exact_sparse_transposed,
    exact_sparse_moments, exact_sparse_gram, frame_rows, frame_transposed, frame_gradient, frame_step, image_fft, image_filter, image_metric,
    image_add, image_select, image_along, image_project, image_back_project, image_differences, image_divergence, image_norm, image_prox,
    targets_tally, targets_residuals, targets_sums, targets_products, targets_report, targets_median, targets_descend, targets_advance);
const SHARED: &[(&str, &str)] = sources!("shared/": controls, teams, prox, likelihood, rows, residuals, status, dots, bundles,
    inner, outer, quads, family, wide, digits, totals, entries, constants, row_state, row_sums, series, row_products, lines, complex, rays, neighbours,
    targets, targets_given, targets_model, targets_factor, targets_listed);

fn find(sources: &[(&str, &'static str)], name: &str) -> &'static str {
    sources.iter().find(|source| source.0 == name).expect("shaders are named in this crate").1
}

/// Splits off the block that the first line opens. Its closing brace is indented as its opening one is.
fn take_block<'l, 's>(lines: &mut &'l [&'s str]) -> &'l [&'s str] {
    let closing = lines[0].replace('{', "}");
    let end = lines.iter().position(|line| line.trim_end() == closing.trim_end()).expect("a closed block");
    let (block, rest) = lines.split_at(end + 1);
    *lines = rest;
    block
}

/// One variant of one kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Shader {
    pub name: &'static str,
    lanes: usize,
    vecs: usize,
}

impl Shader {
    /// Variants that the kernel's text cannot tell apart are the same shader.
    pub fn new(name: &'static str, lanes: usize, vecs: usize) -> Self {
        let used = |constant, value| if find(KERNELS, name).contains(constant) { value } else { 1 };
        let lanes = used("LANES", lanes);
        let vecs = used("VECS", vecs);
        debug_assert!(lanes <= FUSED_LANES && vecs <= most_vecs(lanes));
        Shader { name, lanes, vecs }
    }

    /// Every variant that can be dispatched.
    #[cfg(test)]
    pub fn all() -> Vec<Shader> {
        let sizes = (1..=FUSED_LANES).flat_map(|lanes| (1..=most_vecs(lanes)).map(move |vecs| (lanes, vecs)));
        let all = sizes
            .flat_map(|(lanes, vecs)| KERNELS.iter().map(move |kernel| Shader::new(kernel.0, lanes, vecs)));
        let all = all.filter(|shader| match shader.name {
            "sweep" => true,
            "gram" => shader.vecs == STRIP_VECS,
            _ => shader.vecs <= STRIP_VECS,
        });
        all.collect::<std::collections::HashSet<_>>().into_iter().collect()
    }

    #[cfg(test)]
    pub fn label(self) -> String {
        format!("{}-lanes{}-vecs{}", self.name, self.lanes, self.vecs)
    }

    /// Whether wgpu adds a counter to each loop. The descent has some thirty, whose counters would cost FXC over a second.
    pub fn has_loops_bounded(self) -> bool {
        self.name != "targets_descend"
    }

    pub fn source(self) -> String {
        let mut source = format!("const LANES = {}u;\nconst VECS = {}u;\n", self.lanes, self.vecs);
        self.expand(&find(KERNELS, self.name).lines().collect::<Vec<_>>(), &mut source);
        source
    }

    /// The N of a directive.
    fn count(self, word: &str) -> usize {
        match word {
            "LANES" => self.lanes,
            "VECS" => self.vecs,
            "PATCH" => 4 * self.vecs,
            number => number.parse().expect("a count"),
        }
    }

    fn expand(self, mut lines: &[&str], out: &mut String) {
        while let Some(line) = lines.split_off_first() {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["#include", ref names @ ..] => {
                    for name in names {
                        self.expand(&find(SHARED, name).lines().collect::<Vec<_>>(), out);
                    }
                }
                [directive @ ("#unroll" | "#loop"), counter, count] => {
                    let block = take_block(&mut lines);
                    let count = self.count(count);
                    if directive == "#loop" && count > 1 {
                        let header = format!("for (var {counter} = 0u; {counter} < {count}u; {counter}++)\n");
                        out.push_str(&header);
                        self.expand(block, out);
                    } else {
                        for value in 0..count {
                            out.push_str(&format!("{} const {counter} = {value}u;\n", block[0]));
                            self.expand(&block[1..], out);
                        }
                    }
                }
                _ => out.extend([line, "\n"]),
            }
        }
    }

    pub fn reads_controls(self) -> bool {
        find(KERNELS, self.name).contains("#include controls")
    }

    /// The kernel's `Shape` uniform. Fields are matched by name against the WGSL, so the two cannot drift apart.
    pub fn shape(self, fields: &[(&str, usize)]) -> Vec<u32> {
        let declared =
            find(KERNELS, self.name).lines().skip_while(|line| !line.starts_with("struct Shape")).skip(1);
        let declared = declared.filter(|line| !line.trim_start().starts_with("//"));
        let names = declared.map_while(|line| Some(line.split_once(": u32")?.0.trim()));
        let mut words = Vec::new();
        for name in names {
            let (_, value) = fields.iter().find(|(field, _)| *field == name).expect("a value for each field");
            words.push(*value as u32);
        }
        assert_eq!(words.len(), fields.len(), "a value for no field of {}", self.name);
        words.resize(words.len().next_multiple_of(4), 0);
        words
    }
}

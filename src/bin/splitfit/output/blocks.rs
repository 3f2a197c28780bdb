//! The parts of a summary, which the terminal and the report each lay out in their own way.

use std::io::{Result, Write};

use crate::console::{printable, table};

pub enum Block {
    Title(String),
    Heading(String),
    /// Its first row has the heads.
    Table(Vec<Vec<String>>),
    /// A sentence about the table above.
    Remark(String),
    Facts(Vec<(&'static str, String)>),
}

impl Block {
    pub fn table<'h>(
        heads: impl IntoIterator<Item = &'h str>,
        rows: impl IntoIterator<Item = Vec<String>>,
    ) -> Self {
        Block::Table([heads.into_iter().map(String::from).collect()].into_iter().chain(rows).collect())
    }
}

pub fn write(out: &mut dyn Write, blocks: &[Block]) -> Result<()> {
    for (k, block) in blocks.iter().enumerate() {
        if k > 0
            && !matches!(
                (&blocks[k - 1], block),
                (Block::Heading(_), Block::Table(_)) | (_, Block::Remark(_))
            )
        {
            writeln!(out)?;
        }
        match block {
            Block::Title(text) | Block::Heading(text) => writeln!(out, "{}", printable(text)),
            Block::Table(rows) => table(out, rows),
            Block::Remark(text) => writeln!(out, "  {text}"),
            Block::Facts(facts) => {
                facts.iter().try_for_each(|(name, fact)| writeln!(out, "{name:<10} {}", printable(fact)))
            }
        }?;
    }
    Ok(())
}

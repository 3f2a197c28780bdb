//! A Parquet or Arrow file: what it declares of each column, and its records. The names are line 1.

use std::io::BufReader;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_array::{Array, RecordBatchIterator, RecordBatchReader};
use arrow_cast::{can_cast_types, cast};
use arrow_ipc::reader::{FileReader, StreamReader};
use arrow_schema::{ArrowError, DataType, Field, TimeUnit};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde_json::Value;

use super::fields::{Declared, Visitor, tidy};
use super::kind::Kind;
use super::source::Source;
use crate::console::tell;
use crate::failure::{Failure, Result, guarded, refuse};

/// Cells that are held as fields at a time.
const CELLS: usize = 1 << 18;
const BATCH_ROWS: usize = 1024;
/// The bytes that a stream's schema is looked for in.
const SCHEMA_BYTES: u64 = 1 << 26;

fn damaged(error: impl std::fmt::Display) -> Failure {
    Failure::Input(format!("the file is truncated or damaged: {error}"))
}

/// Arrow's reader checks the byte order of a file, but not that of a stream.
fn require_native_order(source: &Source) -> Result<()> {
    let head = source.head(8)?;
    let length = head.last_chunk().map_or(0, |&bytes| u32::from_le_bytes(bytes));
    let head = source.head(8 + SCHEMA_BYTES.min(length.into()))?;
    let message = arrow_ipc::root_as_message(head.get(8..).unwrap_or_default()).ok();
    let schema = message.and_then(|message| message.header_as_schema());
    if schema.is_some_and(|schema| !schema.endianness().equals_to_target_endianness()) {
        refuse!("the stream's endianness is not this machine's; read it with pyarrow, and write it again");
    }
    Ok(())
}

fn batches(source: &Source, rows: usize) -> Result<Box<dyn RecordBatchReader>> {
    Ok(if Kind::of(source)? == Kind::Parquet {
        let builder = ParquetRecordBatchReaderBuilder::try_new(source.file()?).map_err(damaged)?;
        // The reader's own schema lacks the metadata.
        let schema = builder.schema().clone();
        Box::new(RecordBatchIterator::new(builder.with_batch_size(rows).build().map_err(damaged)?, schema))
    } else if source.head(1)? == [0xff] {
        require_native_order(source)?;
        Box::new(StreamReader::try_new(BufReader::new(source.file()?), None).map_err(damaged)?)
    } else {
        Box::new(FileReader::try_new(BufReader::new(source.file()?), None).map_err(damaged)?)
    })
}

/// A column as fields, from which its values are read back exactly. A null is empty, a moment is in UTC, and a duration or a
/// time of day is in seconds.
fn fields(array: &dyn Array) -> std::result::Result<Vec<String>, ArrowError> {
    let spelled = |value: Option<f64>| value.map_or(String::new(), |value| value.to_string());
    let texts = |array: &dyn Array, spell: fn(&str) -> String| {
        let texts = cast(array, &DataType::LargeUtf8)?;
        Ok(texts.as_string::<i64>().iter().map(|text| spell(text.unwrap_or_default())).collect())
    };
    let moment = |text: &str| text.replace("T00:00:00", "").replace('T', " ");
    match array.data_type() {
        DataType::Dictionary(_, values) => fields(&cast(array, values)?),
        DataType::Duration(unit) | DataType::Time32(unit) | DataType::Time64(unit) => {
            let per_second = match unit {
                TimeUnit::Second => 1.0,
                TimeUnit::Millisecond => 1e3,
                TimeUnit::Microsecond => 1e6,
                TimeUnit::Nanosecond => 1e9,
            };
            let ticks = cast(array, &DataType::Int64)?;
            let seconds = |ticks: Option<i64>| Some(ticks? as f64 / per_second);
            Ok(ticks.as_primitive::<Int64Type>().iter().map(seconds).map(spelled).collect())
        }
        DataType::Timestamp(unit, _) => texts(&cast(array, &DataType::Timestamp(*unit, None))?, moment),
        DataType::Date32 | DataType::Date64 => texts(array, moment),
        DataType::Boolean => texts(array, |text| text.replace('t', "T").replace('f', "F")),
        kind if kind.is_floating() => {
            Ok(cast(array, &DataType::Float64)?.as_primitive::<Float64Type>().iter().map(spelled).collect())
        }
        kind if kind.is_nested() || !can_cast_types(kind, &DataType::LargeUtf8) => {
            Ok(vec![String::new(); array.len()])
        }
        _ => texts(array, |text| tidy(text).into()),
    }
}

/// `first` is the column's first entry, with any dictionary; and `pandas` is what that wrote about the table.
fn declare(field: &Field, first: Option<&dyn Array>, pandas: &Value) -> Result<Declared> {
    let name = field.name().as_str();
    let listed = |key: &str| pandas[key].as_array().into_iter().flatten();
    let is_categorical =
        |column: &Value| column["field_name"] == name && column["pandas_type"] == "categorical";
    if field.extension_type_name() == Some("pandas.period") {
        tell(
            "warning",
            format!("column \"{name}\" is read as a count of periods since 1970, and not as days"),
        );
    } else if field.data_type().is_nested() {
        tell("note", format!("column \"{name}\" holds lists or records, which are not read"));
    }
    Ok(match field.data_type() {
        _ if listed("index_columns").any(|index| index == name) => Declared::Index,
        DataType::Dictionary(_, values) if values.is_string() => {
            let levels =
                first.and_then(|first| first.as_any_dictionary_opt()).map(|first| fields(first.values()));
            Declared::Category(levels.transpose().map_err(damaged)?.unwrap_or_default())
        }
        DataType::Dictionary(..) => Declared::Category(Vec::new()),
        _ if listed("columns").any(is_categorical) => Declared::Category(Vec::new()),
        DataType::Duration(_) | DataType::Time32(_) | DataType::Time64(_) => Declared::Number,
        kind if kind.is_numeric() => Declared::Number,
        _ => Declared::Text,
    })
}

pub fn declared(source: &Source) -> Result<Vec<Declared>> {
    guarded(|| {
        // A batch that spans two of Parquet's row groups would lose the order of its dictionaries.
        let mut batches = batches(source, 1)?;
        let schema = batches.schema();
        let first = batches.next().transpose().map_err(damaged)?;
        let pandas = schema.metadata().get("pandas").and_then(|text| serde_json::from_str(text).ok());
        let pandas = pandas.unwrap_or_default();
        let column = |j: usize| first.as_ref().map(|batch| batch.column(j).as_ref());
        schema.fields().iter().enumerate().map(|(j, field)| declare(field, column(j), &pandas)).collect()
    })
}

pub fn scan(source: &Source, visit: Visitor) -> Result<()> {
    let mut batches = guarded(|| batches(source, BATCH_ROWS))?;
    let schema = batches.schema();
    // This is what pandas calls an index without a name.
    let is_unnamed = |name: &str| name.starts_with("__index_level_");
    let names =
        schema.fields().iter().map(|field| if is_unnamed(field.name()) { "" } else { tidy(field.name()) });
    let names = Vec::from_iter(names);
    let mut line = 1;
    if names.is_empty() || !visit(line, &names)? {
        return Ok(());
    }
    let step = CELLS.div_ceil(names.len());
    while let Some(batch) = guarded(|| batches.next().transpose().map_err(damaged))? {
        for start in (0..batch.num_rows()).step_by(step) {
            let rows = batch.slice(start, step.min(batch.num_rows() - start));
            let columns: Vec<Vec<String>> =
                guarded(|| rows.columns().iter().map(|column| fields(column).map_err(damaged)).collect())?;
            for i in 0..rows.num_rows() {
                line += 1;
                if !visit(line, &Vec::from_iter(columns.iter().map(|column| column[i].as_str())))? {
                    return Ok(());
                }
            }
        }
    }
    Ok(())
}

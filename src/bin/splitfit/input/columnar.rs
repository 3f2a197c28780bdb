//! A Parquet or Arrow file as records of fields. The names are line 1.

use std::io::BufReader;

use arrow_array::cast::AsArray;
use arrow_array::{Array, RecordBatchReader, downcast_integer_array, downcast_temporal_array, types};
use arrow_ipc::reader::{FileReader, StreamReader};
use arrow_schema::{DataType, TimeUnit};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use super::cell::spell;
use super::fields::{Visitor, tidy};
use super::kind::Kind;
use super::source::Source;
use crate::console::tell;
use crate::failure::{Failure, Result, guarded};

/// Cells that are held as text at a time.
const CELLS: usize = 1 << 18;

fn damaged(error: impl std::fmt::Display) -> Failure {
    Failure::Input(format!("the file is truncated or damaged: {error}"))
}

fn batches(source: &Source) -> Result<Box<dyn RecordBatchReader>> {
    let (kind, is_stream) = (Kind::of(source)?, source.head(1)? == [0xff]);
    let file = source.file()?;
    Ok(match kind {
        Kind::Parquet => Box::new(
            ParquetRecordBatchReaderBuilder::try_new(file)
                .and_then(|builder| builder.build())
                .map_err(damaged)?,
        ),
        _ if is_stream => Box::new(StreamReader::try_new(BufReader::new(file), None).map_err(damaged)?),
        _ => Box::new(FileReader::try_new(BufReader::new(file), None).map_err(damaged)?),
    })
}

/// An entry as a table would spell it. A duration or a time of day is in seconds, and a list or the like is empty.
fn field(array: &dyn Array, i: usize) -> String {
    if array.is_null(i) {
        return String::new();
    }
    let decimal = |text: String| text.parse().map_or(text, spell);
    match array.data_type() {
        DataType::Float64 => spell(array.as_primitive::<types::Float64Type>().value(i)),
        DataType::Float32 => spell(array.as_primitive::<types::Float32Type>().value(i).into()),
        DataType::Float16 => spell(array.as_primitive::<types::Float16Type>().value(i).into()),
        DataType::Decimal32(..) => decimal(array.as_primitive::<types::Decimal32Type>().value_as_string(i)),
        DataType::Decimal64(..) => decimal(array.as_primitive::<types::Decimal64Type>().value_as_string(i)),
        DataType::Decimal128(..) => decimal(array.as_primitive::<types::Decimal128Type>().value_as_string(i)),
        DataType::Decimal256(..) => decimal(array.as_primitive::<types::Decimal256Type>().value_as_string(i)),
        DataType::Boolean => if array.as_boolean().value(i) { "True" } else { "False" }.into(),
        DataType::Utf8 => tidy(array.as_string::<i32>().value(i)).into(),
        DataType::LargeUtf8 => tidy(array.as_string::<i64>().value(i)).into(),
        DataType::Utf8View => tidy(array.as_string_view().value(i)).into(),
        DataType::Binary => tidy(&String::from_utf8_lossy(array.as_binary::<i32>().value(i))).into(),
        DataType::LargeBinary => tidy(&String::from_utf8_lossy(array.as_binary::<i64>().value(i))).into(),
        DataType::Duration(unit) => spell(match unit {
            TimeUnit::Second => array.as_primitive::<types::DurationSecondType>().value(i) as f64,
            TimeUnit::Millisecond => {
                array.as_primitive::<types::DurationMillisecondType>().value(i) as f64 / 1e3
            }
            TimeUnit::Microsecond => {
                array.as_primitive::<types::DurationMicrosecondType>().value(i) as f64 / 1e6
            }
            TimeUnit::Nanosecond => {
                array.as_primitive::<types::DurationNanosecondType>().value(i) as f64 / 1e9
            }
        }),
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            field(dictionary.keys(), i).parse().map_or(String::new(), |key| field(dictionary.values(), key))
        }
        _ => downcast_integer_array!(
            array => array.value(i).to_string(),
            _ => downcast_temporal_array!(
                array => match (array.value_as_datetime(i), array.value_as_time(i)) {
                    (Some(moment), _) => moment.to_string().replace(" 00:00:00", ""),
                    (_, time) => time.map_or(String::new(), |time| spell((time - chrono::NaiveTime::MIN).as_seconds_f64())),
                },
                _ => String::new()
            )
        ),
    }
}

pub fn scan(source: &Source, visit: Visitor) -> Result<()> {
    let mut batches = guarded(|| batches(source))?;
    let schema = batches.schema();
    for field in schema.fields() {
        if field.extension_type_name() == Some("pandas.period") {
            tell(
                "warning",
                format!(
                    "column \"{}\" is read as a count of periods since 1970, and not as days",
                    field.name()
                ),
            );
        } else if field.data_type().is_nested() {
            tell("note", format!("column \"{}\" holds lists or records, which are not read", field.name()));
        }
    }
    // This is what pandas calls an index without a name.
    let names = schema
        .fields()
        .iter()
        .map(|field| if field.name().starts_with("__index_level_") { "" } else { tidy(field.name()) });
    let (names, mut line): (Vec<&str>, _) = (names.collect(), 1);
    if names.is_empty() || !visit(line, &names)? {
        return Ok(());
    }
    let step = CELLS.div_ceil(names.len());
    while let Some(batch) = guarded(|| batches.next().transpose().map_err(damaged))? {
        for start in (0..batch.num_rows()).step_by(step) {
            let rows = start..batch.num_rows().min(start + step);
            let row = |i: usize| batch.columns().iter().map(move |column| field(column, i));
            let cells: Vec<String> = guarded(|| Ok(rows.flat_map(row).collect()))?;
            for fields in cells.chunks(names.len()) {
                line += 1;
                if !visit(line, &fields.iter().map(String::as_str).collect::<Vec<_>>())? {
                    return Ok(());
                }
            }
        }
    }
    Ok(())
}

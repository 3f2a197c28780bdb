//! `--bounds` and `--nonnegative`.

use clap::Args;

#[derive(Args)]
#[group(skip)]
pub struct Bounds {
    /// Keep every coefficient or pixel, but no intercept, within these, in the data's units; a side may be empty or infinite
    #[arg(long = "bounds", value_name = "LOW,HIGH", value_parser = interval, allow_hyphen_values = true)]
    pub given: Option<Interval>,
    /// Keep every coefficient or pixel, but no intercept, at or above 0
    #[arg(long)]
    pub nonnegative: bool,
}

/// The values that a coefficient may take. An infinite end is no bound.
#[derive(Clone, Copy, PartialEq)]
pub struct Interval {
    pub low: f64,
    pub high: f64,
}

impl Interval {
    const ALL: Interval = Interval { low: f64::NEG_INFINITY, high: f64::INFINITY };
}

impl Bounds {
    /// What the two options leave together, or `None` if they rule nothing out.
    pub fn interval(&self) -> Option<Interval> {
        let mut interval = self.given.unwrap_or(Interval::ALL);
        if self.nonnegative {
            interval.low = interval.low.max(0.0);
        }
        if interval == Interval::ALL { None } else { Some(interval) }
    }

    /// The option to blame for a conflict.
    pub fn option(&self) -> &'static str {
        if self.nonnegative { "--nonnegative" } else { "--bounds" }
    }
}

fn interval(text: &str) -> Result<Interval, String> {
    let sides: Vec<&str> = text.split(',').map(str::trim).collect();
    let [low, high] = sides[..] else {
        return Err(format!(
            "two values with a comma between them are expected, as in -1,1 or 0,inf or ,5, but found {}",
            sides.len()
        ));
    };
    let interval = Interval {
        low: bound("LOW", low, Interval::ALL.low)?,
        high: bound("HIGH", high, Interval::ALL.high)?,
    };
    if interval.low > interval.high {
        return Err(format!("LOW, {low}, is above HIGH, {high}"));
    }
    Ok(interval)
}

/// One side of the interval. An empty one is `unbounded`.
fn bound(side: &str, text: &str, unbounded: f64) -> Result<f64, String> {
    if text.is_empty() {
        return Ok(unbounded);
    }
    match text.parse::<f64>() {
        Ok(value) if value == -unbounded => Err(format!("{side} is {text}, which no coefficient can reach")),
        // Adding 0 turns −0 into 0.
        Ok(value) if !value.is_nan() => Ok(value + 0.0),
        _ => Err(format!("{side} is \"{text}\", which is not a number; leave it empty for no bound")),
    }
}

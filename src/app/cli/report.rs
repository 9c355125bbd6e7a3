//! Showing a result three ways: as text, as JSON, and as a plot.

use std::path::PathBuf;

use serde::Serialize;
use serde_json::Value;

use super::plot::{self, Plot};
use super::{print, row, table};
use crate::util::error::{Error, Result};

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub(super) struct Output {
    /// Print JSON
    #[arg(long)]
    json: bool,

    /// Also draw the result to this SVG file
    #[arg(long, value_name = "FILE")]
    pub plot: Option<PathBuf>,
}

impl Output {
    /// Checks that the plot file is writable, so that a long run does not fail only at its end.
    pub fn prepare(&self) -> Result<()> {
        let Some(path) = &self.plot else { return Ok(()) };
        std::fs::File::options()
            .append(true)
            .create(true)
            .open(path)
            .map(drop)
            .map_err(Error::file("write", path))
    }

    pub fn show(&self, report: &impl Serialize, unlisted: &[&str], plot: &Plot) -> Result<()> {
        self.draw(&show(report, unlisted, self.json)?, plot)
    }

    /// Shows `report`. The text form is `summary` followed by the report's tables, without its
    /// other fields.
    pub fn show_under(&self, summary: &str, report: &impl Serialize, plot: &Plot) -> Result<()> {
        let report = rounded(report)?;
        let text = || format!("{summary}\n\n{}", parts(&report, &[]).0.join("\n\n"));
        print(if self.json { format!("{report:#}") } else { text() })?;
        self.draw(&report, plot)
    }

    fn draw(&self, report: &Value, plot: &Plot) -> Result<()> {
        let Some(path) = &self.plot else { return Ok(()) };
        plot::draw(plot, report)
            .and_then(|svg| std::fs::write(path, svg))
            .map_err(Error::file("write", path))
    }
}

/// Prints `report`, and returns it as JSON. The text form has a table for each list, followed by
/// the other fields. Fields named in `unlisted` are left out of the text.
pub(super) fn show(report: &impl Serialize, unlisted: &[&str], json: bool) -> Result<Value> {
    let report = rounded(report)?;
    print(if json { format!("{report:#}") } else { text(&report, unlisted) }).map(|()| report)
}

fn rounded(report: &impl Serialize) -> Result<Value> {
    let mut report = serde_json::to_value(report)
        .map_err(|cause| Error::system("make the report")(cause.into()))?;
    round(&mut report);
    Ok(report)
}

fn round(value: &mut Value) {
    match value {
        Value::Number(number) if number.is_f64() => {
            *value = number.as_f64().map(|exact| (exact * 1e4).round() / 1e4).into()
        }
        Value::Array(items) => items.iter_mut().for_each(round),
        Value::Object(fields) => fields.values_mut().for_each(round),
        _ => {}
    }
}

fn text(report: &Value, unlisted: &[&str]) -> String {
    let (mut parts, facts) = parts(report, unlisted);
    parts.extend((!facts.is_empty()).then(|| table(&facts)));
    parts.join("\n\n")
}

/// Returns the report's lists as formatted tables, and a row for each other field.
fn parts(report: &Value, unlisted: &[&str]) -> (Vec<String>, Vec<Vec<String>>) {
    let mut parts = Vec::new();
    let mut facts = Vec::new();
    for (name, value) in report
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(name, _)| !unlisted.contains(&name.as_str()))
    {
        match value {
            Value::Array(items) if items.iter().all(Value::is_object) => {
                let rows = items.iter().filter_map(Value::as_object);
                let head = rows
                    .clone()
                    .take(1)
                    .map(|first| first.keys().map(|key| label(key).to_uppercase()).collect());
                let rows: Vec<_> =
                    head.chain(rows.map(|fields| fields.values().map(cell).collect())).collect();
                parts.extend((!rows.is_empty()).then(|| table(&rows)));
            }
            Value::Object(fields) => facts.extend(
                fields
                    .iter()
                    .map(|(key, value)| row![label(&format!("{name}: {key}")), cell(value)]),
            ),
            _ => facts.push(row![label(name), cell(value)]),
        }
    }
    (parts, facts)
}

pub(super) fn label(key: &str) -> String {
    key.replace('_', " ")
}

pub(super) fn cell(value: &Value) -> String {
    match (value, value.as_f64()) {
        (Value::Null, _) => "-".into(),
        (Value::String(text), _) => text.clone(),
        (Value::Array(items), _) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        (_, Some(number)) if number.fract() == 0.0 || number.abs() >= 100.0 => {
            format!("{number:.0}")
        }
        (_, Some(number)) if number.abs() >= 10.0 => format!("{number:.1}"),
        (_, Some(number)) => format!("{number:.2}"),
        _ => value.to_string(),
    }
}

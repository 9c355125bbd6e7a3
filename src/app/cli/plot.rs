//! SVG plots of a report's tables.

use std::io;

use plotters::coord::Shift;
use plotters::prelude::*;
use serde_json::Value;

use super::report::{cell, label};

const WIDTH: u32 = 720;
const PANEL_HEIGHT: u32 = 230;
const TITLE_HEIGHT: u32 = 36;
/// Colours from Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
];

/// Which columns of which table to draw. Each of `panels` is a column, plotted against `x`.
#[derive(Default)]
pub(super) struct Plot<'a> {
    pub title: &'a str,
    pub table: &'a str,
    pub x: &'a str,
    pub log_x: bool,
    pub panels: &'a [&'a str],
    /// Rows with the same value in this column form one line.
    pub lines: Option<&'a str>,
    /// A value to mark with a dashed horizontal line in the first panel.
    pub target: Option<f64>,
}

type Line = (String, Vec<(f64, f64)>);
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

pub(super) fn draw(plot: &Plot, report: &Value) -> io::Result<String> {
    let mut svg = String::new();
    let mut draw_all = || -> Drawn {
        let height = TITLE_HEIGHT + PANEL_HEIGHT * plot.panels.len() as u32;
        let page = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        page.fill(&WHITE)?;
        let areas =
            page.titled(plot.title, ("sans-serif", 20))?.split_evenly((plot.panels.len(), 1));
        for (index, (area, column)) in areas.iter().zip(plot.panels).enumerate() {
            draw_panel(area, plot, column, &lines(plot, report, column), index == 0)?;
        }
        page.present()
    };
    draw_all().map_err(io::Error::other)?;
    Ok(svg)
}

fn lines(plot: &Plot, report: &Value, column: &str) -> Vec<Line> {
    let mut lines = Vec::<Line>::new();
    for row in report[plot.table].as_array().into_iter().flatten() {
        let Some((x, y)) = row[plot.x].as_f64().zip(row[column].as_f64()) else { continue };
        let name = plot.lines.map(|by| cell(&row[by])).unwrap_or_default();
        let point = (if plot.log_x { x.log10() } else { x }, y);
        match lines.iter_mut().find(|(known, _)| *known == name) {
            Some((_, points)) => points.push(point),
            None => lines.push((name, vec![point])),
        }
    }
    lines
}

fn draw_panel(
    area: &DrawingArea<SVGBackend, Shift>,
    plot: &Plot,
    column: &str,
    lines: &[Line],
    first: bool,
) -> Drawn {
    let points = lines.iter().flat_map(|(_, points)| points);
    let target = if first { plot.target } else { None };
    let right = points.clone().map(|(x, _)| *x).fold(1e-3, f64::max) * 1.02;
    let top = points.map(|(_, y)| *y).chain(target).fold(1e-3, f64::max) * 1.1;
    let mut chart = ChartBuilder::on(area)
        .margin(12)
        .x_label_area_size(36)
        .y_label_area_size(64)
        .build_cartesian_2d(0.0..right, 0.0..top)?;
    let number = |number: f64| format!("{}", (number * 1e4).round() / 1e4);
    (chart.configure_mesh().max_light_lines(0).bold_line_style(RGBColor(225, 225, 225)))
        .x_labels(if plot.log_x { right as usize + 1 } else { 10 })
        .y_labels(6)
        .x_label_formatter(&|x| number(if plot.log_x { 10f64.powf(*x).round() } else { *x }))
        .y_label_formatter(&|y| number(*y))
        .label_style(("sans-serif", 14))
        .x_desc(label(plot.x))
        .y_desc(label(column))
        .draw()?;
    if let Some(target) = target {
        chart.draw_series(DashedLineSeries::new(
            [(0.0, target), (right, target)],
            8,
            8,
            BLACK.into(),
        ))?;
    }
    for ((name, points), colour) in lines.iter().zip(COLOURS.into_iter().cycle()) {
        let marker = if points.len() < 20 { 3 } else { 0 };
        let line =
            LineSeries::new(points.clone(), colour.filled().stroke_width(2)).point_size(marker);
        let key = move |(x, y)| PathElement::new([(x, y), (x + 16, y)], colour.stroke_width(2));
        chart.draw_series(line)?.label(name).legend(key);
    }
    if first && plot.lines.is_some() {
        let mut legend = chart.configure_series_labels();
        legend
            .position(SeriesLabelPosition::LowerLeft)
            .label_font(("sans-serif", 14))
            .background_style(WHITE.mix(0.8))
            .draw()?;
    }
    Ok(())
}

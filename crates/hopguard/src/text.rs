//! Tables and numbers for people.

use std::io::{self, Write};

use comfy_table::{CellAlignment, presets};
use hopguard_config::printable;

/// A plain table. A heading that starts with `>` has its column aligned to the right.
pub struct Table(comfy_table::Table);

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        let mut table = comfy_table::Table::new();
        table.load_style(presets::NOTHING).set_header(headings.iter().map(|heading| heading.trim_start_matches('>')));
        for (column, heading) in table.column_iter_mut().zip(headings) {
            column.set_padding((0, 2));
            column.set_cell_alignment(if heading.starts_with('>') {
                CellAlignment::Right
            } else {
                CellAlignment::Left
            });
        }
        Self(table)
    }

    pub fn row(&mut self, cells: &[&dyn std::fmt::Display]) {
        self.0.add_row(cells.iter().map(|cell| printable(&cell.to_string())));
    }

    /// Writes the table after a blank line, unless it has no rows.
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        if self.0.is_empty() { Ok(()) } else { writeln!(out, "\n{}", self.0.trim_fmt()) }
    }
}

/// 1,234,567
pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// "1 frame", "2 frames"
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// 12.3 Mpps
pub fn rate(per_second: f64) -> String {
    match per_second {
        1e6.. => format!("{:.1} Mpps", per_second / 1e6),
        1e3.. => format!("{:.1} kpps", per_second / 1e3),
        _ => format!("{per_second:.0} pps"),
    }
}

/// "255", or "40-250"
pub fn span(lowest: u8, highest: u8) -> String {
    if lowest == highest { lowest.to_string() } else { format!("{lowest}-{highest}") }
}

pub fn printable_lines(text: &str) -> String {
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}

pub fn warn(message: &str) {
    // Nothing can be done about a closed standard error.
    let _ = writeln!(io::stderr(), "warning: {}", printable(message));
}

//! The throughput table as an SVG bar chart.

use std::fmt::Write;

use crate::testpmd::Mode;
use crate::throughput::Row;

const LEFT: f64 = 240.0;
const UNIT: f64 = 400.0;
const TOP: f64 = 60.0;
const ROW: f64 = 24.0;
const DROPPING: &str = "#7aa6d6";
const FORWARDING: &str = "#e3a857";

pub fn draw(rows: &[Row]) -> String {
    let bottom = TOP + ROW * rows.len() as f64;
    let x = |ratio: f64| LEFT + UNIT * ratio.min(1.4);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="860" height="{}" font-family="sans-serif" font-size="13" fill="#222">
<rect width="100%" height="100%" fill="white"/>
<text x="{LEFT}" y="24" font-weight="bold">hopguard's rate ÷ the tuned testpmd's: median, lowest and highest round</text>
<rect x="{LEFT}" y="36" width="12" height="12" fill="{DROPPING}"/><text x="{}" y="47">dropping, ÷ rxonly</text>
<rect x="{}" y="36" width="12" height="12" fill="{FORWARDING}"/><text x="{}" y="47">forwarding, ÷ io</text>
"##,
        bottom + 30.0,
        LEFT + 18.0,
        LEFT + 180.0,
        LEFT + 198.0
    );
    for tick in [0.0, 0.25, 0.5, 0.75, 1.0, 1.25] {
        let (at, colour) = (x(tick), if tick == 1.0 { "#222" } else { "#ddd" });
        let _ = writeln!(
            svg,
            r#"<path d="M{at} {TOP}V{bottom}" stroke="{colour}"/><text x="{at}" y="{}" text-anchor="middle">{tick}</text>"#,
            bottom + 18.0
        );
    }
    for (index, row) in rows.iter().enumerate() {
        let (ratio, middle) = (row.hopguard.rate.over(&row.testpmd), TOP + ROW * (index as f64 + 0.5));
        let [lowest, median, highest] = [0.0, 0.5, 1.0].map(|share| x(ratio.quantile(share)));
        let _ = writeln!(svg, r#"<text x="{}" y="{}" text-anchor="end">{}</text>"#, LEFT - 8.0, middle + 4.0, row.name);
        let _ = writeln!(
            svg,
            r#"<rect x="{LEFT}" y="{}" width="{:.1}" height="16" fill="{}"/>"#,
            middle - 8.0,
            median - LEFT,
            if row.mode == Mode::Io { FORWARDING } else { DROPPING }
        );
        let _ = writeln!(svg, r##"<path d="M{lowest:.1} {middle}H{highest:.1}" stroke="#222"/>"##);
        let _ = writeln!(svg, r#"<text x="{:.1}" y="{}">{:.2}</text>"#, highest + 6.0, middle + 4.0, ratio.median());
    }
    svg + "</svg>\n"
}

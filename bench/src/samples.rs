use std::fmt;

/// One measurement, repeated.
#[derive(Clone, Default)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// Round by round, so that what slowed both cancels out.
    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect())
    }
}

/// The median, then the lowest and the highest.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(1);
        write!(f, "{:.digits$} ({:.digits$}–{:.digits$})", self.median(), self.quantile(0.0), self.quantile(1.0))
    }
}

/// A [`table`] with a last column for the ratios to `--against` if there are any.
pub fn table_against(heading: &[&str], rows: impl IntoIterator<Item = (Vec<String>, Option<Samples>)>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let last = rows.iter().any(|(_, ratio)| ratio.is_some()).then_some("÷ `--against`");
    let row = |(cells, ratio): (Vec<String>, Option<Samples>)| {
        cells.into_iter().chain(ratio.map(|ratio| format!("{ratio:.2}"))).collect()
    };
    table(&[heading, last.as_slice()].concat(), rows.into_iter().map(row))
}

/// A Markdown table. The first row is the heading.
pub fn table(heading: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let line = |cells: &str| format!("| {cells} |\n");
    let rows: String = rows.into_iter().map(|row| line(&row.join(" | "))).collect();
    format!("{}|{}\n{rows}", line(&heading.join(" | ")), "---|".repeat(heading.len()))
}

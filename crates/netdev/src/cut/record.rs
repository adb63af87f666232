//! What `detach` must know of a cut. It is kept as the filter's name, so it needs no file and goes with the filter.
//!
//! Later releases must read this form: `hopguard,qdisc,tap=INDEX for FILE`, where each mark is optional.

use std::fmt;

use crate::owner::shortened;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record {
    /// hopguard added the qdisc.
    pub(crate) owns_qdisc: bool,
    /// The index of the tap that the cut lasts as long as.
    pub(crate) tap: Option<u32>,
    pub(crate) owner: String,
}

impl Record {
    pub(super) fn parse(name: &str) -> Option<Self> {
        let (marks, owner) = name.strip_prefix("hopguard")?.split_once(" for ")?;
        let has = |wanted| marks.split(',').any(|mark| mark == wanted);
        let number = |key| marks.split(',').find_map(|mark| mark.strip_prefix(key)?.parse().ok());
        Some(Self { owns_qdisc: has("qdisc"), tap: number("tap="), owner: owner.into() })
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let marks = [
            Some("hopguard".into()),
            self.owns_qdisc.then(|| "qdisc".into()),
            self.tap.map(|index| format!("tap={index}")),
        ];
        write!(f, "{} for {}", marks.into_iter().flatten().collect::<Vec<_>>().join(","), shortened(&self.owner))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_files_name_cannot_pass_for_a_mark_or_overflow_the_filters_name() {
        let plain = Record { owner: "/x,qdisc,tap=3 for y".into(), ..Record::default() };
        assert_eq!(Record::parse(&plain.to_string()), Some(plain));

        let full = |owner| Record { owns_qdisc: true, tap: Some(u32::MAX), owner };
        let names = ["a", "b"].map(|start| full(format!("/{start}{}", "é".repeat(500))).to_string());
        assert!(names[0].len() < 256 && names[0] != names[1]);
        assert_eq!(Record::parse(&names[0]).unwrap().to_string(), names[0]);
    }
}

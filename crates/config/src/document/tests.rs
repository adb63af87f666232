//! The tree and its errors, beside those of the `toml` crate's reading of the whole text.

use std::collections::BTreeSet;

use fastrand::Rng;
use toml::de::{DeTable, DeValue};

use super::*;
use crate::limits;

const SAMPLE: &str = r#"# A comment.
link = [{ wire = "af_xdp:eth0", router = 'tap:hg0' }, # Another.

  { "n\u0061me" = """
two\
  lines""", mtu = 0x5_dc, a.b = [[1, 2], [], { c.d = -1.5e3, c.e = 1979-05-27 07:32:00Z }], },
]
rates.total = +1_000
rates . 'unknown' = 5

[group.ix]
local = [ "192.0.2.1" , '''2001:db8::1''',
  # Nothing here.
  "é", true ]
[group]
core = { hops = 2,
  vlan = [1, 2] }

[[session]]
peer = "192.0.2.2"
[session.more]
[[ session ]] # The second.
peer = ""
"#;

const SLIPS: &[&str] = &[
    "[",
    "]",
    "[[",
    "]]",
    "{",
    "}",
    ",",
    ".",
    "=",
    " ",
    "\t",
    "\n",
    "\n\n",
    "\r",
    "\r\n",
    "#",
    "\n#\x01\n",
    "\"",
    "'",
    "\"\"\"",
    "'''",
    "\\",
    "a",
    "1",
    "_",
    "é",
    "\u{feff}",
    "\x7f",
    "-13",
    "[[session]]\n",
    "[group]\n",
    "a = 1,",
];

fn ours(item: Item<'_>) -> String {
    let entry = |entry: Entry<'_>| {
        assert_eq!(item.get(entry.key).map(Item::span), Some(entry.value.span()));
        format!("{:?} {:?} = {}", entry.key, entry.key_span, ours(entry.value))
    };
    let entries: BTreeSet<String> = item.entries().map(entry).collect();
    let items: Vec<String> = item.items().map(ours).collect();
    let scalar = (item.as_str(), item.as_integer(), item.as_bool());
    format!("{} {:?} {scalar:?} ({})", item.type_name(), item.span(), joined(entries, items))
}

fn theirs(value: &DeValue<'_>, span: Range<usize>) -> String {
    let entries = value.as_table().into_iter().flatten();
    let entries = entries.map(|(key, value)| {
        format!("{:?} {:?} = {}", key.get_ref(), key.span(), theirs(value.get_ref(), value.span()))
    });
    let items = value.as_array().into_iter().flatten().map(|item| theirs(item.get_ref(), item.span()));
    let scalar = (value.as_str(), value.as_integer().map(|number| (number.as_str(), number.radix())), value.as_bool());
    format!("{} {span:?} {scalar:?} ({})", value.type_str(), joined(entries.collect(), items.collect()))
}

fn joined(entries: BTreeSet<String>, items: Vec<String>) -> String {
    entries.into_iter().chain(items).collect::<Vec<_>>().join(", ")
}

/// Returns whether the text is TOML.
fn assert_agree(text: &str, step: usize) -> bool {
    let expected = DeTable::parse(text)
        .map(|table| theirs(&DeValue::Table(table.into_inner()), 0..0))
        .map_err(|error| Refusal::NotToml(error.span().unwrap_or_default(), error.message().into()));
    let found = Document::parse_in_steps(text, step).map(|document| ours(document.root()));
    assert_eq!(found, expected, "in steps of {step}: {text:?}");
    expected.is_ok()
}

/// Holds both readers to the same results, on texts of which a fair part is TOML and a fair part is not.
fn assert_agree_on(text: impl Fn(&mut Rng) -> String) {
    const CASES: u64 = 5000;
    let agreed = (0..CASES).map(Rng::with_seed).map(|mut rng| assert_agree(&text(&mut rng), rng.usize(1..60)));
    let valid = agreed.filter(|is_toml| *is_toml).count() as u64;
    assert!((CASES / 20..CASES * 19 / 20).contains(&valid), "{valid} were TOML");
}

#[test]
fn a_file_with_slips_reads_as_it_does_whole() {
    assert!(assert_agree(SAMPLE, events::STEP));
    assert_agree_on(|rng| {
        let mut text = SAMPLE.to_owned();
        for _ in 0..rng.usize(1..4) {
            let start = text.floor_char_boundary(rng.usize(..=text.len()));
            let end = text.floor_char_boundary(start + rng.usize(..30));
            match rng.u8(..10) {
                0 => text.truncate(start),
                1 => text.replace_range(start..end, ""),
                2 => text.insert_str(end, &text.clone()[start..end]),
                3 | 4 => text.replace_range(start..text.ceil_char_boundary(start + 1), ""),
                _ => text.insert_str(start, rng.choice(SLIPS).unwrap()),
            }
        }
        text
    });
}

fn key(rng: &mut Rng) -> String {
    let parts = (0..rng.usize(1..4)).map(|_| rng.choice(["a", "a", "b", "'a'", "\"\\u0062\""]).unwrap());
    parts.collect::<Vec<_>>().join(".")
}

fn value(rng: &mut Rng, depth: u8) -> String {
    let parts = 0..rng.u8(..3);
    match rng.u8(..4) {
        0 if depth > 0 => format!("[{}]", parts.map(|_| value(rng, depth - 1) + ",").collect::<String>()),
        1 if depth > 0 => {
            format!("{{{}}}", parts.map(|_| format!("{}={},", key(rng), value(rng, depth - 1))).collect::<String>())
        }
        _ => "1".into(),
    }
}

#[test]
fn tables_are_defined_and_added_to_by_the_rules_of_toml() {
    assert_agree_on(|rng| {
        let lines = (0..rng.usize(2..8)).map(|_| match rng.u8(..7) {
            0 | 1 => format!("[{}]\n", key(rng)),
            2 => format!("[[{}]]\n", key(rng)),
            3 => (0..rng.u8(..40)).map(|_| format!("k{} = 1\n", rng.u16(..500))).collect(),
            _ => format!("{} = {}\n", key(rng), value(rng, 3)),
        });
        lines.collect()
    });
}

#[test]
fn depth_is_limited_as_it_is_in_a_whole_text() {
    for depth in 78..84 {
        let (key, open, close) = (vec!["a"; depth].join("."), "[1,".repeat(depth), "]".repeat(depth));
        for text in [format!("{key} = 1"), format!("[{key}]"), format!("[[{key}]]"), format!("a = {open}{close}")] {
            assert_agree(&text, 7);
        }
    }
}

#[test]
fn any_number_of_idle_lines_may_stand_between_two_tokens() {
    let idle = " # Nothing.\r\n\n".repeat(limits::TOKENS);
    assert!(assert_agree(&["", "a = [", "{", "b", "=", "1", ",", "}", "]", ""].join(&idle), 1000));
}

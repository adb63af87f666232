//! A page of the manual, followed as its reader would.
//!
//! | block | what the reader does |
//! |---|---|
//! | `sh` | Types each line. |
//! | `console` | Types each line after `$ `, until it prints the lines below it. `...` stands for what is left out. |
//! | `toml` | Adds it to the end of `hopguard.toml`. |
//! | `diff` | Makes that change in `hopguard.toml`. |

use std::fs;
use std::path::Path;

use hopguard_tests::{PATIENCE, within};

use super::router::Router;

struct Block {
    heading: String,
    language: String,
    text: String,
}

/// The blocks that have not been followed yet.
pub struct Page(Vec<Block>);

impl Page {
    pub fn open(name: &str) -> Self {
        let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(name)).unwrap();
        let parts: Vec<&str> = text.split("```").collect();
        let (mut heading, mut blocks) = ("", Vec::new());
        for [prose, block] in parts.as_chunks().0 {
            heading = prose.lines().rfind(|line| line.starts_with('#')).unwrap_or(heading);
            let (language, text) = block.split_once('\n').unwrap();
            let heading = heading.trim_start_matches(['#', ' ']).into();
            blocks.push(Block { heading, language: language.into(), text: text.into() });
        }
        blocks.retain(|block| block.language != "text");
        Self(blocks)
    }

    /// Follows every block under `heading`.
    #[track_caller]
    pub fn follow(&mut self, heading: &str, router: &mut Router) {
        let blocks: Vec<Block> = self.0.extract_if(.., |block| block.heading == heading).collect();
        assert!(!blocks.is_empty(), "the page has no commands under {heading:?}");
        for Block { language, text, .. } in blocks {
            match &*language {
                "sh" => text.lines().for_each(|command| type_in(router, command, &[])),
                "console" => {
                    for step in format!("\n{text}").split("\n$ ").skip(1) {
                        let lines: Vec<&str> = step.lines().collect();
                        type_in(router, lines[0], &lines[1..]);
                    }
                }
                "toml" => router.edit(|config| format!("{config}\n{text}")),
                "diff" => router.edit(|config| patch(config, &text)),
                other => panic!("a reader would not know what to do with a block of {other:?}"),
            }
        }
    }

    #[track_caller]
    pub fn assert_finished(&self) {
        let left: Vec<&String> = self.0.iter().map(|block| &block.heading).collect();
        assert!(left.is_empty(), "these sections were never followed: {left:?}");
    }
}

fn type_in(router: &mut Router, command: &str, shown: &[&str]) {
    if command.contains(router.daemon.other().name()) {
        return;
    }
    let mut printed = String::new();
    let is_as_shown = within(PATIENCE, || {
        let (succeeded, output) = router.attempt(command);
        assert!(succeeded || !shown.is_empty(), "`{command}` failed:\n{output}");
        printed = output;
        first_missing(shown, &printed).is_none()
    });
    // With --nocapture this is the text to paste when the page is out of date.
    println!("$ {command}\n{printed}");
    assert!(is_as_shown, "`{command}` never printed {:?}", first_missing(shown, &printed));
}

fn first_missing<'a>(shown: &[&'a str], printed: &str) -> Option<&'a str> {
    let printed: Vec<_> = printed.lines().map(gist).collect();
    shown.iter().copied().filter(|line| !["", "..."].contains(line)).find(|line| match line.strip_suffix(" ...") {
        Some(start) => !printed.iter().any(|words| words.starts_with(&gist(start))),
        None => !printed.contains(&gist(line)),
    })
}

/// A line's words, less the counts, rates and times that differ from run to run. Addresses and TTLs stay.
fn gist(line: &str) -> Vec<&str> {
    let words: Vec<&str> = line.split_whitespace().collect();
    let is_number =
        |word: &str| word.matches('.').count() < 3 && word.chars().all(|c| c.is_ascii_digit() || ",.%()-".contains(c));
    let varies = |at: usize| {
        let is_ttl = matches!(words[..at], [.., "at", "TTL"] | [.., "="]);
        words[at].ends_with("pps") || (is_number(words[at]) && !is_ttl)
    };
    (0..words.len()).filter(|at| !varies(*at)).map(|at| words[at]).collect()
}

fn patch(config: &str, diff: &str) -> String {
    let without = |sign| -> String {
        diff.lines().filter(|line| !line.starts_with(sign)).map(|line| format!("\n{}", &line[1..])).collect()
    };
    let (old, new) = (without('+'), without('-'));
    assert_eq!(config.matches(&old).count(), 1, "this change does not fit the configuration:\n{diff}\n{config}");
    config.replace(&old, &new)
}

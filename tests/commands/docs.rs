//! The links between the pages of the manual.

use std::fs;
use std::path::{Path, PathBuf};

use crate::in_repository;

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// The headings, as GitHub spells them in a link.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.chars().filter(|letter| letter.is_alphanumeric() || "-_".contains(*letter)).collect()
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

/// The file that each relative link leads to, and its anchor if it has one.
fn links(page: &Path) -> Vec<(PathBuf, Option<String>)> {
    let link = |target: &str| {
        let (file, anchor) =
            target.split_once('#').map_or((target, None), |(file, anchor)| (file, Some(anchor.into())));
        (if file.is_empty() { page.into() } else { page.with_file_name(file) }, anchor)
    };
    let text = prose(page);
    let targets = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
    targets.filter(|target| !target.contains("://")).map(link).collect()
}

fn pages() -> Vec<PathBuf> {
    let files = fs::read_dir(in_repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    files.filter(|file| file.extension().is_some_and(|extension| extension == "md")).collect()
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let mut broken = Vec::new();
    for page in pages().into_iter().chain([in_repository("README.md")]) {
        for (file, anchor) in links(&page) {
            if !file.exists() || anchor.as_ref().is_some_and(|anchor| !anchors(&file).contains(anchor)) {
                broken.push(format!("{} -> {}#{}", page.display(), file.display(), anchor.unwrap_or_default()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_leads_to_every_page() {
    let (mut unlisted, links) = (pages(), links(&in_repository("README.md")));
    unlisted.retain(|page| links.iter().all(|(file, _)| file != page));
    assert!(unlisted.is_empty(), "{unlisted:?}");
}

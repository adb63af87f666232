//! Imports point one way: no crate's top-level modules need each other in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use hopguard_tests::Folder;

/// For each top-level module, the others that it names.
type Imports = BTreeMap<String, BTreeSet<String>>;

/// A source file without its comments and unit tests.
fn code(file: &Path) -> String {
    let text = fs::read_to_string(file).unwrap();
    let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    lines.map(|line| line.split("//").next().unwrap()).collect::<Vec<_>>().join("\n")
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').filter(|word| !word.is_empty())
}

/// The first name of each path in the tree that `text` starts with: `a` and `d` of `{a::{b, c}, d}`.
fn first_names(text: &str) -> Vec<&str> {
    if !text.starts_with('{') {
        return words(text).take(1).collect();
    }
    let (mut names, mut depth) = (Vec::new(), 0);
    for (at, letter) in text.char_indices() {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        let next = text[at + letter.len_utf8()..].trim_start();
        match (depth, letter) {
            (0, _) => break,
            (1, '{' | ',') if !next.starts_with('}') => names.extend(words(next).next()),
            _ => {}
        }
    }
    names
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

/// What the file, or the files in the folder, name at the crate's root, which is `depth` modules up.
fn named_at_root(path: &Path, depth: usize) -> Vec<String> {
    if path.is_dir() {
        return entries(path).flat_map(|inner| named_at_root(&inner, depth + 1)).collect();
    }
    let (code, upward) = (code(path), "super::".repeat(depth));
    ["crate::", &upward]
        .iter()
        .flat_map(|root| code.split(root).skip(1))
        .flat_map(first_names)
        .map(Into::into)
        .collect()
}

fn imports(source: &Path) -> Imports {
    let root = code(&["lib.rs", "main.rs"].iter().map(|name| source.join(name)).find(|file| file.exists()).unwrap());
    let statements = || root.split(';').map(|statement| words(statement).collect::<Vec<_>>());
    let modules: Vec<&str> =
        statements().filter_map(|words| if let [.., "mod", name] = words[..] { Some(name) } else { None }).collect();
    // The module that each name at the root comes from.
    let mut homes: BTreeMap<&str, &str> = BTreeMap::new();
    for words in statements() {
        let mut path = words.into_iter().skip_while(|word| *word != "use").skip(1);
        if let Some(module) = path.find(|word| !["self", "crate"].contains(word)).filter(|word| modules.contains(word))
        {
            homes.extend(path.map(|name| (name, module)));
        }
    }
    homes.extend(modules.iter().map(|module| (*module, *module)));
    let of_module = |module: &&str| {
        let paths = [source.join(format!("{module}.rs")), source.join(module)];
        let names = paths.iter().filter(|path| path.exists()).flat_map(|path| named_at_root(path, 1));
        let others = names.filter_map(|name| homes.get(&*name)).filter(|home| *home != module);
        (module.to_string(), others.map(ToString::to_string).collect())
    };
    modules.iter().map(of_module).collect()
}

/// The imports that are left once every module that starts or ends a chain is taken away.
fn circles(mut imports: Imports) -> Imports {
    loop {
        let is_imported = |module: &String| imports.values().any(|others| others.contains(module));
        let Some((end, _)) = imports.iter().find(|(module, others)| others.is_empty() || !is_imported(module)) else {
            return imports;
        };
        let end = end.clone();
        imports.remove(&end);
        imports.values_mut().for_each(|others| _ = others.remove(&end));
    }
}

#[test]
fn no_crates_modules_import_in_a_circle() {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let crates = entries(&workspace.join("crates")).chain(["dpdk/safe", "bench", "tests"].map(|at| workspace.join(at)));
    let found: Vec<String> = crates
        .map(|folder| (circles(imports(&folder.join("src"))), folder))
        .filter(|(circles, _)| !circles.is_empty())
        .map(|(circles, folder)| format!("{}: {circles:?}", folder.display()))
        .collect();
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

#[test]
fn a_circle_is_found_through_a_re_export_a_nested_file_or_super_but_not_through_a_comment() {
    let folder = Folder::default();
    fs::create_dir(folder.path("b")).unwrap();
    folder.write("lib.rs", "mod a;\npub mod b;\nmod c;\npub use self::a::{First, Second};");
    folder.write("a.rs", "use crate::{c::{Other, More}, b::Thing};");
    folder.write("b.rs", "mod inner;");
    folder.write("c.rs", "");
    for (inner, expected) in [
        ("fn f(_: crate::Second) {}", &["a", "b"][..]),
        ("use super::super::a::First;", &["a", "b"]),
        ("use super::First; // crate::a", &[]),
    ] {
        folder.write("b/inner.rs", inner);
        assert_eq!(circles(imports(folder.root())).into_keys().collect::<Vec<_>>(), expected, "{inner}");
    }
}

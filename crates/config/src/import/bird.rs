//! BIRD's configuration: `define`, and the `bgp` and `bfd` protocols and templates.

mod constants;
mod lexer;
mod protocols;

use std::path::Path;

use hashbrown::HashMap;

use self::constants::Constants;
use self::lexer::{Kind, Token};
use self::protocols::Protocol;
use crate::{Draft, Error};

pub(super) fn read(path: &Path, draft: &mut Draft) -> Result<(), Error> {
    let tokens = lexer::read(path, &mut draft.warnings)?;
    let mut constants = Constants::default();
    let mut templates: HashMap<String, Protocol> = HashMap::new();
    let mut unnamed = 0;
    for statement in statements(&tokens)? {
        match &Token::words(statement.head)[..] {
            ["define", name, "=", ..] => constants.define(name, &statement.head[3..]),
            [role @ ("protocol" | "template"), kind @ ("bgp" | "bfd"), rest @ ..] => {
                let (name, parent) = match rest {
                    [name, "from", parent, ..] => (Some(*name), Some(*parent)),
                    ["from", parent, ..] => (None, Some(*parent)),
                    _ => (rest.first().copied(), None),
                };
                let mut protocol = match parent.map(|parent| templates.get(parent)) {
                    None => Protocol::default(),
                    Some(Some(template)) => template.clone(),
                    Some(None) => Protocol::doubtful("its template is not defined"),
                };
                statements(statement.body)?.iter().for_each(|option| protocol.read(kind, option, &constants));
                unnamed += usize::from(name.is_none());
                let name = name.map_or_else(|| format!("{kind}{unnamed}"), String::from);
                if *role == "protocol" {
                    protocol.propose(kind, &name, &statement.head[0].source(), draft);
                }
                templates.insert(name, protocol);
            }
            ["protocol", "ospf" | "static" | "rip" | "babel", ..] => {
                let is_on = |pair: &&[Token]| pair[0].is("bfd") && !["off", "no"].iter().any(|off| pair[1].is(off));
                if let Some(pair) = statement.body.windows(2).find(is_on) {
                    draft.warnings.push(format!(
                        "{}: this protocol's BFD peers are not imported; add them by hand, or with `hopguard audit`",
                        pair[0].source()
                    ));
                }
            }
            _ => {}
        }
    }
    Ok(())
}

/// `HEAD;` or `HEAD { BODY }`.
struct Statement<'a> {
    /// Never empty.
    head: &'a [Token],
    body: &'a [Token],
}

fn statements(tokens: &[Token]) -> Result<Vec<Statement<'_>>, Error> {
    let mut found = Vec::new();
    let (mut start, mut opened, mut depth) = (0, 0, 0usize);
    for (at, token) in tokens.iter().enumerate() {
        let (head, body) = match (token.kind, &*token.text, depth) {
            (Kind::Mark, "{", _) => {
                opened = if depth == 0 { at } else { opened };
                depth += 1;
                continue;
            }
            (Kind::Mark, "}", 0) => {
                return Err(Error::new(format!(
                    "{}: this }} closes nothing; `bird -p` checks the file",
                    token.source()
                )));
            }
            (Kind::Mark, "}", 2..) => {
                depth -= 1;
                continue;
            }
            (Kind::Mark, "}", 1) => (&tokens[start..opened], &tokens[opened + 1..at]),
            (Kind::Mark, ";", 0) => (&tokens[start..at], &[][..]),
            _ => continue,
        };
        found.extend((!head.is_empty()).then_some(Statement { head, body }));
        (start, depth) = (at + 1, 0);
    }
    match tokens.get(if depth == 0 { start } else { opened }) {
        None => Ok(found),
        Some(token) => {
            let what = if depth == 0 { "this statement has no closing semicolon" } else { "this { is never closed" };
            Err(Error::new(format!("{}: {what}; is this BIRD's configuration? `bird -p` checks it", token.source())))
        }
    }
}

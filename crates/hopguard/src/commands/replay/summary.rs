//! `replay`'s table: what a person needs to decide whether a configuration is safe to enforce.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};

use hopguard_gtsm::{Class, Reason, SessionId, Table as Sessions};

use super::engine::{RuledFrame, Ruling};
use crate::text::{Table, count, counted, span};

const ROWS: usize = 30;
const FIRST_FRAMES: usize = 5;

#[derive(Default)]
pub(super) struct Summary {
    /// Frames, and how many of them are dropped.
    reasons: BTreeMap<(Class, Reason), [u64; 2]>,
    sessions: BTreeMap<SessionId, SessionCounts>,
    dangerous: BTreeMap<(Option<SessionId>, Reason), Kind>,
    outbound: u64,
}

#[derive(Default)]
struct SessionCounts {
    classes: [u64; Class::ALL.len()],
    sent: u64,
    raised: u64,
}

#[derive(Default)]
struct Kind {
    frames: u64,
    ttls: Option<(u8, u8)>,
    first: Vec<u64>,
}

impl Summary {
    pub(super) fn add(&mut self, RuledFrame { frame, ruling }: RuledFrame) {
        let verdict = match ruling {
            Ruling::In(verdict, _) => verdict,
            Ruling::Out { sent, .. } => {
                self.outbound += 1;
                if let Some(sent) = sent {
                    let counts = self.sessions.entry(sent.session).or_default();
                    counts.sent += 1;
                    counts.raised += u64::from(sent.raise);
                }
                return;
            }
        };
        let [frames, dropped] = self.reasons.entry((verdict.class(), verdict.reason)).or_default();
        *frames += 1;
        *dropped += u64::from(!verdict.action.delivers());
        if let Some(session) = verdict.session {
            self.sessions.entry(session).or_default().classes[verdict.class() as usize] += 1;
        }
        if verdict.class() == Class::Dangerous {
            let kind = self.dangerous.entry((verdict.session, verdict.reason)).or_default();
            kind.frames += 1;
            if let Some(ttl) = verdict.ttl() {
                kind.ttls =
                    Some(kind.ttls.map_or((ttl.0, ttl.0), |(lowest, highest)| (lowest.min(ttl.0), highest.max(ttl.0))));
            }
            kind.first.extend((kind.first.len() < FIRST_FRAMES).then_some(frame));
        }
    }

    pub(super) fn write(&self, out: &mut impl Write, table: &Sessions) -> io::Result<()> {
        let of_class =
            |class| self.reasons.iter().filter(|((of, _), _)| *of == class).map(|(_, [frames, _])| frames).sum::<u64>();
        let inbound: u64 = Class::ALL.iter().copied().map(of_class).sum();
        let classes: Vec<String> =
            Class::ALL.iter().map(|class| format!("{} {class}", count(of_class(*class)))).collect();
        let frames = counted(inbound + self.outbound, "frame");
        writeln!(
            out,
            "{frames}: {} from the wire ({}), {} from the router.",
            count(inbound),
            classes.join(", "),
            count(self.outbound)
        )?;

        let mut reasons = Table::new(&["class", "reason", ">frames", ">dropped", "meaning"]);
        for ((class, reason), [frames, dropped]) in &self.reasons {
            reasons.row(&[class, reason, &count(*frames), &count(*dropped), &reason.meaning()]);
        }
        reasons.write(out)?;
        self.write_sessions(out, table)?;
        self.write_dangerous(out, table)?;
        self.write_advice(out, table)
    }

    fn write_sessions(&self, out: &mut impl Write, table: &Sessions) -> io::Result<()> {
        let mut sessions: Vec<_> = self.sessions.iter().collect();
        sessions.sort_by_key(|(_, counts)| Reverse(counts.classes[Class::Dangerous as usize]));
        let mut rows = Table::new(&["session", ">trusted", ">dangerous", ">sent", ">raised to 255"]);
        for (id, counts) in sessions.iter().take(ROWS) {
            let class = |class: Class| count(counts.classes[class as usize]);
            rows.row(&[
                &table.name(**id),
                &class(Class::Trusted),
                &class(Class::Dangerous),
                &count(counts.sent),
                &count(counts.raised),
            ]);
        }
        rows.write(out)?;
        write_rest(out, sessions.len())
    }

    fn write_dangerous(&self, out: &mut impl Write, table: &Sessions) -> io::Result<()> {
        let mut kinds: Vec<_> = self.dangerous.iter().collect();
        // The largest of every reason first, so that a flood of one kind hides no other.
        kinds.sort_by_key(|(_, kind)| Reverse(kind.frames));
        let mut seen = Vec::new();
        let (leading, rest): (Vec<_>, Vec<_>) = kinds.iter().partition(|((_, reason), _)| {
            let is_new = !seen.contains(reason);
            seen.extend(is_new.then_some(*reason));
            is_new
        });
        let mut rows = Table::new(&["dangerous in", "reason", ">frames", "TTL", "first frames"]);
        for &&(&(session, reason), kind) in leading.iter().chain(&rest).take(ROWS) {
            let ttls = kind.ttls.map_or("-".into(), |(lowest, highest)| span(lowest, highest));
            let first: Vec<String> = kind.first.iter().map(u64::to_string).collect();
            rows.row(&[
                &session.map_or("-", |id| table.name(id)),
                &reason,
                &count(kind.frames),
                &ttls,
                &first.join(", "),
            ]);
        }
        rows.write(out)?;
        write_rest(out, kinds.len())
    }

    fn write_advice(&self, out: &mut impl Write, table: &Sessions) -> io::Result<()> {
        let trusted = |id| self.sessions.get(&id).map_or(0, |counts| counts.classes[Class::Trusted as usize]);
        let is_low = |id| self.dangerous.contains_key(&(Some(id), Reason::LowTtl));
        let configured = || table.ids().filter(|id| *id != SessionId::ND && trusted(*id) == 0);
        let groups = [
            (
                configured().filter(|id| is_low(*id)).collect::<Vec<_>>(),
                "Only low TTLs came from these, so enforcing may cut them off (`hopguard audit` says more)",
            ),
            (configured().filter(|id| !is_low(*id)).collect(), "Nothing Trusted came from these"),
        ];
        for (ids, remark) in groups.iter().filter(|(ids, _)| !ids.is_empty()) {
            let names: Vec<&str> = ids.iter().take(10).map(|id| table.name(*id)).collect();
            let more = if ids.len() > names.len() {
                format!(" and {} more", count((ids.len() - names.len()) as u64))
            } else {
                String::new()
            };
            writeln!(out, "\n{remark}: {}{more}.", names.join(", "))?;
        }
        Ok(())
    }
}

fn write_rest(out: &mut impl Write, rows: usize) -> io::Result<()> {
    if rows > ROWS {
        writeln!(out, "... and {} more; --format jsonl has every frame.", count((rows - ROWS) as u64))
    } else {
        Ok(())
    }
}

//! A loop of frames, the configuration that meets it, and what must become of it.

use std::path::PathBuf;

use hopguard_tests::{Folder, Guard, Process, eventually, number};
use hopguard_traffic::Mix;
use serde_json::Value;

use crate::program::Program;
use crate::race::{Contender, Start, paused};
use crate::setting::{self, LOOP_FRAMES, Peers, SESSIONS};
use crate::testpmd::{Mode, Testpmd};

/// What hopguard must do with the loop. Every process is held to it when it ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// Give every frame this class, and drop all that the rates do not let through.
    Dropped(&'static str),
    /// Give every frame that it reads one of these classes.
    Shed(&'static [&'static str]),
    /// Give every frame this class. Only those that reach the router port count.
    Delivered(&'static str),
    /// Drop some and deliver others, of all four classes.
    Mixed,
    /// Take it from the router port. Only the frames that reach the wire count.
    SentBack,
}

impl Fate {
    /// The mode in which testpmd does the like.
    pub fn peer(self) -> Mode {
        if matches!(self, Self::Dropped(_) | Self::Shed(_)) { Mode::RxOnly } else { Mode::Io }
    }

    fn counter(self) -> String {
        match self {
            Self::Delivered(lane) => format!("/lanes/{lane}/delivered"),
            Self::SentBack => "/outbound/delivered".into(),
            _ => "/received".into(),
        }
    }

    fn is_met(self, summary: &Value) -> bool {
        let count = |pointer: &str| number(summary, pointer);
        let (received, class) = (count("/received"), |class: &&str| count(&format!("/classes/{class}")));
        match self {
            Self::Dropped(name) => class(&name) == received && count("/delivered") < received / 10,
            Self::Shed(names) => {
                // A frame that is left unread is counted as Dangerous.
                let unread = if names.contains(&"dangerous") { 0 } else { count("/reasons/overload") };
                names.iter().map(class).sum::<u64>() + unread == received
            }
            Self::Delivered(name) => class(&name) == received,
            Self::Mixed => ["trusted", "unknown", "dangerous", "transit"].iter().all(|name| class(name) != 0),
            Self::SentBack => received == 0 && count("/outbound/raised") == 0,
        }
    }
}

pub struct Case {
    pub name: &'static str,
    pub fate: Fate,
    pub mean_length: usize,
    /// Keys that a rival may not know. They are not tables.
    pub recent_keys: &'static str,
    sessions: String,
    capture: PathBuf,
    /// What the router sends first, if it is to have a connection in each session.
    lessons: Option<PathBuf>,
    folder: Folder,
}

impl Case {
    pub fn new(name: &'static str, sessions: String, frames: &[Vec<u8>], fate: Fate) -> Self {
        let (folder, mean_length) = (Folder::default(), setting::mean_length(frames));
        let capture = folder.capture("loop.pcap", frames);
        Self { name, fate, mean_length, recent_keys: "", sessions, capture, lessons: None, folder }
    }

    pub fn of_mix(name: &'static str, mix: Mix, peers: Peers, fate: Fate) -> Self {
        let sessions = setting::sessions(peers, SESSIONS);
        let frames = setting::frames(&setting::parse(&sessions), &[mix], LOOP_FRAMES);
        Self::new(name, sessions, &frames, fate)
    }

    /// The router sends data in each of the [`SESSIONS`] IPv4 sessions before anything is measured.
    pub fn established(self) -> Self {
        Self { lessons: Some(self.folder.capture("lessons.pcap", setting::routers_data())), ..self }
    }

    pub fn config(&self, program: &Program, settings: &str) -> String {
        let settings = format!("{settings}\n{}", program.if_known(self.recent_keys));
        let looped = setting::looped(&self.capture);
        let (wire, router) = match &self.lessons {
            _ if self.fate == Fate::SentBack => ("net_null0,no-rx=1".into(), looped),
            Some(lessons) => (looped, format!("net_pcap1,rx_pcap={}", lessons.display())),
            None => (looped, "net_null0".into()),
        };
        setting::appliance(&settings, &self.sessions, &wire, &router)
    }

    /// Running, with all its connections learned.
    pub fn start(&self, program: &Program, config: &str) -> Hopguard {
        let guard = program.start(config);
        if self.lessons.is_some() {
            await_connections(&guard, program);
        }
        Hopguard { guard, name: self.name, fate: self.fate }
    }

    pub fn hopguard<'a>(&'a self, program: &'a Program, settings: &str) -> Start<'a> {
        let config = self.config(program, settings);
        Box::new(move || Box::new(paused(self.start(program, &config))))
    }

    pub fn testpmd(&self, mode: Mode) -> Start<'_> {
        Box::new(move || Box::new(paused(Testpmd::start(mode, &self.capture))))
    }
}

/// Waits until it has seen [`setting::routers_data`]. A rival may be too old to learn from it.
pub fn await_connections(guard: &Guard, program: &Program) {
    guard.await_counter("/outbound/delivered", SESSIONS as u64);
    if program.is_ours() && guard.show().get("established").is_some() {
        eventually("every connection is established", || guard.counter("/established") >= SESSIONS as u64);
    }
}

pub struct Hopguard {
    pub guard: Guard,
    name: &'static str,
    fate: Fate,
}

impl Hopguard {
    pub fn stop(mut self) -> Value {
        let summary = self.guard.stop();
        let counts = ["classes", "reasons", "delivered"].map(|field| summary[field].to_string());
        assert!(self.fate.is_met(&summary), "{} was misjudged: {}", self.name, counts.join(" "));
        summary
    }
}

impl Contender for Hopguard {
    fn process(&mut self) -> &mut Process {
        &mut self.guard.process
    }

    fn frames(&mut self) -> u64 {
        self.guard.counter(&self.fate.counter())
    }

    fn finish(self: Box<Self>) -> Value {
        self.stop()
    }
}

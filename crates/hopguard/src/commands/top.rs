mod screen;

use std::collections::{HashMap, VecDeque};
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};
use std::{process, thread};

use anyhow::Result;
use hopguard_dataplane::Sessions;
use hopguard_dataplane::report::Report;
use hopguard_gtsm::Lane;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::widgets::TableState;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

use crate::cli;
use crate::control::{Request, SocketArg};
use crate::daemon::Signals;
use crate::failure::refused;

const SESSIONS: usize = 200;
const HISTORY: usize = 400;

#[derive(clap::Args)]
pub struct Args {
    /// The time between updates
    #[arg(long, value_name = "SECONDS", value_parser = cli::seconds, default_value = "1")]
    interval: Duration,
    #[command(flatten)]
    socket: SocketArg,
}

/// What is on screen.
#[derive(Default)]
struct View {
    report: Report,
    /// The one before, for rates.
    previous: Report,
    /// Packets a second offered to each lane, newest first.
    history: [VecDeque<u64>; Lane::ALL.len()],
    /// Each session's Trusted and Dangerous rates.
    session_rates: HashMap<String, [f64; 2]>,
    selection: TableState,
    /// Why the latest update failed.
    trouble: Option<String>,
}

impl View {
    fn update(&mut self, report: Report) {
        self.previous = std::mem::replace(&mut self.report, report);
        if self.previous.seconds > self.report.seconds {
            // The appliance was restarted.
            self.previous = Report::default();
        }
        for &lane in Lane::ALL {
            let offered = self
                .rate(|report| report.traffic.lanes.get(lane.name()).map_or(0, |flow| flow.delivered + flow.dropped));
            self.history[lane as usize].push_front(offered.ceil() as u64);
            self.history[lane as usize].truncate(HISTORY);
        }
        let before: HashMap<&str, _> = self.previous.sessions.iter().map(|session| (&*session.name, session)).collect();
        let rates = self.report.sessions.iter().filter_map(|now| {
            let was = before.get(&*now.name)?;
            Some((
                now.name.clone(),
                [self.per_second(now.trusted, was.trusted), self.per_second(now.dangerous, was.dangerous)],
            ))
        });
        self.session_rates = rates.collect();
        self.trouble = None;
    }

    fn rate(&self, counter: impl Fn(&Report) -> u64) -> f64 {
        self.per_second(counter(&self.report), counter(&self.previous))
    }

    fn per_second(&self, now: u64, before: u64) -> f64 {
        now.saturating_sub(before) as f64 / (self.report.seconds - self.previous.seconds).max(1e-3)
    }
}

impl Args {
    pub fn run(self) -> Result<()> {
        let mut view = View::default();
        view.update(self.fetch()?);
        if !io::stdout().is_terminal() {
            return Err(refused("`top` needs a terminal; for a script, use `hopguard show --json`"));
        }
        let signals = Signals::catch()?;
        thread::spawn(exit_with_the_terminal);
        view.selection.select_first();
        let watched = ratatui::try_init()
            .map_err(Into::into)
            .and_then(|mut terminal| self.watch(&mut terminal, &mut view, &signals));
        let _ = ratatui::try_restore();
        watched
    }

    fn fetch(&self) -> Result<Report> {
        self.socket.ask(&Request::Show(Sessions::MostDangerous(SESSIONS)))
    }

    fn watch(&self, terminal: &mut DefaultTerminal, view: &mut View, signals: &Signals) -> Result<()> {
        let mut fetched = Instant::now();
        while !signals.say_stop() && !signals.say_hang_up() {
            terminal.draw(|frame| screen::draw(frame, view))?;
            let left = self.interval.max(Duration::from_millis(100)).saturating_sub(fetched.elapsed());
            if left.is_zero() {
                fetched = Instant::now();
                match self.fetch() {
                    Ok(report) => view.update(report),
                    Err(error) => view.trouble = Some(error.to_string()),
                }
            } else if event::poll(left.min(Duration::from_secs(1)))?
                && let Event::Key(key) = event::read()?
            {
                match key.code {
                    KeyCode::Char('q') | KeyCode::Esc => break,
                    KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
                    KeyCode::Down | KeyCode::Char('j') => view.selection.select_next(),
                    KeyCode::Up | KeyCode::Char('k') => view.selection.select_previous(),
                    _ => {}
                }
            }
        }
        Ok(())
    }
}

/// crossterm spins for ever on a terminal that has hung up, as one does when SSH drops.
fn exit_with_the_terminal() {
    let terminal = io::stdout();
    // With no event asked for, only a hang-up or an error ends the wait.
    if retry_on_intr(|| poll(&mut [PollFd::new(&terminal, PollFlags::empty())], None)).is_ok() {
        process::exit(0);
    }
}

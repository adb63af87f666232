//! The log on standard error. Nothing in a running appliance waits for its reader: lines queue for a thread of their
//! own, and those that find the queue full are dropped and counted.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Mutex, OnceLock};
use std::thread;
use std::time::Duration;

use clap::ValueEnum;
use tracing::Level;

use crate::text;

const QUEUED_LINES: usize = 1024;
/// How long the last words of a process wait for a reader.
const PATIENCE: Duration = Duration::from_millis(500);

/// Set only for `run`. Other commands write at once.
static QUEUE: OnceLock<SyncSender<Entry>> = OnceLock::new();
/// The queue's far end, until the writer takes it.
static UNREAD: Mutex<Option<Receiver<Entry>>> = Mutex::new(None);
static DROPPED: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

enum Entry {
    Line(Vec<u8>),
    /// Is answered when all before it has been written.
    Flush(SyncSender<()>),
}

/// Takes one whole line in each write.
struct Sink;

impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match QUEUE.get() {
            None => io::stderr().write_all(line)?,
            Some(queue) if queue.try_send(Entry::Line(line.into())).is_ok() => {}
            Some(_) => drop(DROPPED.fetch_add(1, Ordering::Relaxed)),
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Format {
    pub fn init(self, level: Level) {
        let logs = tracing_subscriber::fmt().with_max_level(level).with_writer(|| Sink).log_internal_errors(false);
        match self {
            Self::Text => logs.with_target(false).init(),
            Self::Json => logs.json().flatten_event(true).init(),
        }
    }

    /// Queues every line from here on, a panic's included, and sees to it that no signal ends the process unexplained.
    pub fn stop_waiting(self) {
        let (sender, receiver) = mpsc::sync_channel(QUEUED_LINES);
        if let (Ok(()), Ok(mut unread)) = (QUEUE.set(sender), UNREAD.lock()) {
            *unread = Some(receiver);
        }
        std::panic::set_hook(Box::new(|panic| {
            let thread = thread::current();
            tracing::error!("{} {}", thread.name().unwrap_or("a thread"), panic.to_string().replace('\n', " "));
            finish();
        }));
        dpdk::tame_signals(|cause| match self {
            Self::Text => format!("error: {cause}\n"),
            Self::Json => format!("{}\n", serde_json::json!({"level": "ERROR", "message": cause})),
        });
    }

    /// Says why the process is about to end.
    pub fn fail(self, error: &anyhow::Error) {
        match self {
            Self::Text => {
                let line = format!("error: {}\n", text::printable_lines(&format!("{error:#}")));
                // Nothing can be done about a closed standard error.
                let _ = Sink.write(line.as_bytes());
            }
            Self::Json => tracing::error!("{error:#}"),
        }
    }
}

/// Starts writing what is queued. The thread inherits its cores, so call this once the caller is off the workers'.
pub fn start_writer() {
    if let Some(queue) = UNREAD.lock().ok().and_then(|mut unread| unread.take()) {
        // Without a thread the queue is closed, and every line counts as dropped.
        let _ = thread::Builder::new().name("log".into()).spawn(move || write_all(&queue));
    }
}

fn write_all(queue: &Receiver<Entry>) {
    let mut owned_up_to = 0;
    for first in queue {
        for entry in std::iter::once(first).chain(queue.try_iter()) {
            match entry {
                Entry::Line(line) if io::stderr().write_all(&line).is_ok() => {}
                // Saying so could only fail again.
                Entry::Line(_) => owned_up_to = DROPPED.fetch_add(1, Ordering::Relaxed) + 1,
                Entry::Flush(done) => drop(done.send(())),
            }
        }
        if let lines @ 1.. = dropped() - owned_up_to {
            owned_up_to += lines;
            tracing::warn!(lines, "lines were left out of this log, as its reader had fallen behind");
        }
    }
}

pub fn dropped() -> u64 {
    DROPPED.load(Ordering::Relaxed)
}

/// Gives the reader a moment to take what is queued.
pub fn finish() {
    let Some(queue) = QUEUE.get() else { return };
    start_writer();
    briefly(|| {
        let (done, is_done) = mpsc::sync_channel(1);
        queue.send(Entry::Flush(done)).ok().and_then(|()| is_done.recv().ok())
    });
}

/// Runs `output`, which may block on a full pipe. `None` if it has not finished within a moment.
pub fn briefly<T: Send + 'static>(output: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, result) = mpsc::sync_channel(1);
    thread::Builder::new().spawn(move || sender.send(output())).ok()?;
    result.recv_timeout(PATIENCE).ok()
}

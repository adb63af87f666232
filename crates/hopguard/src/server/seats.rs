//! Which clients may stay. Each stage has a fixed number of seats, and a newcomer always gets one: it is taken from
//! the host that holds the most, and from that host's oldest connection.

use std::cmp::Reverse;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Shutdown};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use socket2::Socket;

/// Seats for those who are sending their request, and as many for those who wait for their turn.
const WAITING: usize = 32;
/// Each of these holds a whole answer in memory.
const TURNS: usize = 8;
/// How long a client may read its answer while others wait.
const GRACE: Duration = Duration::from_millis(500);
/// How often the first in line looks for a client whose grace is over.
const LOOK: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Asking,
    InLine,
    /// It has a turn, and it is the appliance that takes the time.
    Served,
    Reading {
        since: Instant,
    },
    /// It keeps its turn until its thread has freed the answer.
    CutOff,
}

struct Occupant {
    socket: Arc<Socket>,
    /// `None` on a Unix socket.
    host: Option<IpAddr>,
    stage: Stage,
}

impl Occupant {
    fn disconnect(&self) {
        // Without lingering, the kernel does not keep what is unsent. A failure means that it has gone already.
        let _ = self.socket.set_linger(Some(Duration::ZERO));
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

#[derive(Default)]
pub(super) struct Seats {
    /// The oldest first.
    occupants: Mutex<Vec<Occupant>>,
    changed: Condvar,
}

impl Seats {
    pub(super) fn take(self: &Arc<Self>, socket: Socket, host: Option<IpAddr>) -> Seat {
        let (socket, mut occupants) = (Arc::new(socket), self.lock());
        self.make_room(&mut occupants, Stage::Asking);
        occupants.push(Occupant { socket: Arc::clone(&socket), host, stage: Stage::Asking });
        Seat { seats: Arc::clone(self), socket }
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Occupant>> {
        self.occupants.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn make_room(&self, occupants: &mut Vec<Occupant>, stage: Stage) {
        if occupants.iter().filter(|occupant| occupant.stage == stage).count() >= WAITING
            && let Some(at) = greediest(occupants, |other| other == stage)
        {
            occupants.remove(at).disconnect();
            self.changed.notify_all();
        }
    }
}

/// The position of the one who must go, among those whose stage `qualifies`.
fn greediest(occupants: &[Occupant], qualifies: impl Fn(Stage) -> bool) -> Option<usize> {
    let held_by = |host| occupants.iter().filter(|occupant| occupant.host == host).count();
    let candidates = (0..occupants.len()).filter(|at| qualifies(occupants[*at].stage));
    candidates.min_by_key(|at| Reverse(held_by(occupants[*at].host)))
}

/// One connection's place, which it gives up when dropped.
pub(super) struct Seat {
    seats: Arc<Seats>,
    socket: Arc<Socket>,
}

impl Seat {
    pub(super) fn socket(&self) -> &Socket {
        &self.socket
    }

    /// Fails if the seat goes to a newcomer first.
    pub(super) fn await_turn(&self) -> io::Result<()> {
        let mut occupants = self.seats.lock();
        self.position(&occupants)?;
        self.seats.make_room(&mut occupants, Stage::InLine);
        loop {
            let at = self.position(&occupants)?;
            occupants[at].stage = Stage::InLine;
            let stages = || occupants.iter().map(|occupant| occupant.stage);
            if !stages().take(at).any(|stage| stage == Stage::InLine) {
                if stages().filter(|stage| !matches!(stage, Stage::Asking | Stage::InLine)).count() < TURNS {
                    occupants[at].stage = Stage::Served;
                    self.seats.changed.notify_all();
                    return Ok(());
                }
                let is_slow = |stage| matches!(stage, Stage::Reading { since } if since.elapsed() > GRACE);
                if let Some(slow) = greediest(&occupants, is_slow).filter(|_| stages().all(|s| s != Stage::CutOff)) {
                    occupants[slow].stage = Stage::CutOff;
                    occupants[slow].disconnect();
                }
            }
            occupants = self.seats.changed.wait_timeout(occupants, LOOK).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// Runs `write`, during which the client can be cut off for being slow.
    pub(super) fn while_writing(&self, write: impl FnOnce(&Socket) -> io::Result<()>) -> io::Result<()> {
        self.enter(Stage::Reading { since: Instant::now() })?;
        write(&self.socket).and_then(|()| self.enter(Stage::Served))
    }

    fn enter(&self, stage: Stage) -> io::Result<()> {
        let mut occupants = self.seats.lock();
        self.position(&occupants).map(|at| occupants[at].stage = stage)
    }

    fn position(&self, occupants: &[Occupant]) -> io::Result<usize> {
        let found = occupants.iter().position(|occupant| Arc::ptr_eq(&occupant.socket, &self.socket));
        found.ok_or_else(|| io::Error::new(ErrorKind::ConnectionAborted, "it had to make room for another"))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.lock().retain(|occupant| !Arc::ptr_eq(&occupant.socket, &self.socket));
        self.seats.changed.notify_all();
    }
}

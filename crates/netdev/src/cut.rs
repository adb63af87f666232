//! The cut: a tc filter that keeps a wire's frames from this host's own stack, and outlasts the process.
//!
//! XDP and packet sockets come before tc, so a running hopguard still gets every frame. Without the filter, Linux would
//! take a frame for any of its addresses from the wire's interface as soon as hopguard stopped.

mod filter;
mod record;

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

pub(crate) use self::record::Record;
use crate::Interface;
use crate::sys::bpf::{self, Instruction};

/// A cut that is in place. Dropping it leaves it there.
pub struct Cut {
    wire: Interface,
    /// It replaced no earlier cut.
    is_new: bool,
}

impl Cut {
    /// An earlier cut is replaced in one step. With a `tap`, the cut lasts only while that is in this namespace, so
    /// deleting the tap gives the wire's interface back. `owner` is the configuration file.
    pub fn install(wire: &Interface, tap: Option<&Interface>, owner: &str) -> io::Result<Self> {
        let program = program(tap)?;
        let earlier = record_on(wire)?;
        let added_qdisc = filter::add_qdisc(wire)?;
        let record = Record {
            owns_qdisc: added_qdisc || earlier.as_ref().is_some_and(|earlier| earlier.owns_qdisc),
            tap: tap.map(|tap| tap.index),
            owner: owner.into(),
        };
        if let Err(error) = filter::set(wire, program.as_fd(), record.to_string()) {
            if added_qdisc {
                filter::remove_qdisc_if_empty(wire)?;
            }
            return Err(error);
        }
        Ok(Self { wire: wire.clone(), is_new: earlier.is_none() })
    }

    /// Removes the wire's cut if it has one, whichever process installed that.
    pub fn lift(wire: &Interface) -> io::Result<()> {
        let Some(record) = record_on(wire)? else { return Ok(()) };
        filter::remove(wire)?;
        if record.owns_qdisc { filter::remove_qdisc_if_empty(wire) } else { Ok(()) }
    }

    /// Leaves the interface as it was found, for a start that fails.
    pub fn undo(&self) -> io::Result<()> {
        if self.is_new { Self::lift(&self.wire) } else { Ok(()) }
    }
}

pub(crate) fn record_on(wire: &Interface) -> io::Result<Option<Record>> {
    Ok(filter::name(wire)?.as_deref().and_then(Record::parse))
}

/// Loads a program that drops every frame, or with a `tap` every frame while that exists.
fn program(tap: Option<&Interface>) -> io::Result<OwnedFd> {
    const SHOT: i32 = 2;
    const NEXT_FILTER: i32 = -1;
    const MAP_LOOKUP: i32 = 1;
    let step = |code, registers, offset, immediate| Instruction { code, registers, offset, immediate };
    let answer = |verdict| [step(0xb7, 0x00, 0, verdict), step(0x95, 0x00, 0, 0)];
    let Some(tap) = tap else { return bpf::classifier(&answer(SHOT)) };
    let map = bpf::device_map(tap.index)?;
    let look_for_tap = [
        step(0x62, 0x0a, -4, 0),              // key = 0, on the stack
        step(0xbf, 0xa2, 0, 0),               // r2 = the top of the stack
        step(0x07, 0x02, 0, -4),              // r2 = &key
        step(0x18, 0x11, 0, map.as_raw_fd()), // r1 = the map, which takes two steps
        step(0x00, 0x00, 0, 0),
        step(0x85, 0x00, 0, MAP_LOOKUP), // r0 = the entry
        step(0x15, 0x00, 2, 0),          // if there is none, skip the first answer
    ];
    bpf::classifier(&[&look_for_tap[..], &answer(SHOT), &answer(NEXT_FILTER)].concat())
}

//! The client's end of a memif port (protocol 2.0), with one ring each way.
//!
//! DPDK's own client spends as long on a frame as a guard does, and so cannot overrun one. This one keeps its
//! floods in the shared memory, and sends a frame by writing a descriptor.

use std::fs::File;
use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use dpdk::SharedMemory;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{
    AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, UnixAddr, connect, recv, sendmsg, setsockopt, socket,
    sockopt,
};
use nix::sys::time::TimeVal;

use crate::PATIENCE;

mod message {
    pub const LENGTH: usize = 128;
    pub const ACK: u16 = 1;
    pub const HELLO: u16 = 2;
    pub const INIT: u16 = 3;
    pub const ADD_REGION: u16 = 4;
    pub const ADD_RING: u16 = 5;
    pub const CONNECT: u16 = 6;
    pub const CONNECTED: u16 = 7;
}

const VERSION: u16 = 0x200;
const COOKIE: u32 = 0x3e3_1f20;

// A ring's fields, in words from its start.
/// The upper half. The lower is flags.
const HEAD: usize = 1;
const TAIL: usize = 16;
const DESCRIPTORS: usize = 32;
const DESCRIPTOR: usize = 4;
/// The flag by which a reader asks for no interrupts.
const POLLED: u32 = 1;

/// The longest frame that a slot's own buffer holds.
const ROOM: usize = 512;
const CACHE_LINE: usize = 64;
const RX_SLOTS: usize = 4096;

/// A frame in the shared memory, in bytes.
#[derive(Clone, Copy)]
pub struct Stored {
    offset: u32,
    length: u32,
}

#[derive(Clone, Copy)]
struct Ring {
    /// In bytes. A buffer for each slot follows the descriptors.
    offset: usize,
    slots: usize,
    /// The next slot to write or to read.
    next: u16,
}

impl Ring {
    fn field(self, memory: &SharedMemory, word: usize) -> &AtomicU32 {
        &memory.words()[self.offset / 4 + word]
    }

    fn slot(self, ahead: usize) -> usize {
        (usize::from(self.next) + ahead) & (self.slots - 1)
    }

    /// Where a slot's own buffer is. The ring ends at that of the slot after its last.
    fn buffer(self, slot: usize) -> usize {
        self.offset + 4 * (DESCRIPTORS + DESCRIPTOR * self.slots) + ROOM * slot
    }

    /// A slot's length and offset. Its flags and its region stay zero.
    fn descriptor(self, memory: &SharedMemory, slot: usize) -> [&AtomicU32; 2] {
        [1, 2].map(|word| self.field(memory, DESCRIPTORS + DESCRIPTOR * slot + word))
    }

    fn describe(self, memory: &SharedMemory, slot: usize, frame: Stored) {
        let [length, offset] = self.descriptor(memory, slot);
        length.store(frame.length, Relaxed);
        offset.store(frame.offset, Relaxed);
    }

    fn set_head(self, memory: &SharedMemory, head: u16) {
        self.field(memory, HEAD).store(u32::from(head) << 16 | POLLED, Release);
    }

    fn tail(self, memory: &SharedMemory) -> u16 {
        self.field(memory, TAIL).load(Acquire) as u16
    }
}

pub struct Memif {
    memory: SharedMemory,
    tx: Ring,
    rx: Ring,
    /// The link is up while this is open.
    _control: OwnedFd,
}

impl Memif {
    /// Connects to port `id` of the server at `path`, toward which there are `slots`. Also stores `loops`.
    pub fn connect(path: &Path, id: u32, slots: usize, loops: &[Vec<Vec<u8>>]) -> (Self, Vec<Vec<Stored>>) {
        let tx = Ring { offset: 0, slots, next: 0 };
        let rx = Ring { offset: tx.buffer(slots), slots: RX_SLOTS, next: 0 };
        let space = |frame: &Vec<u8>| frame.len().next_multiple_of(CACHE_LINE);
        let mut free = rx.buffer(RX_SLOTS);
        let size = (free + loops.iter().flatten().map(space).sum::<usize>()).next_multiple_of(4096) as u64;
        let file =
            File::from(memfd_create("memif", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING).expect("a memfd"));
        let memory = file.set_len(size).and_then(|()| SharedMemory::of(&file)).expect("shared memory");
        let mut keep = |frame: &Vec<u8>| {
            free += space(frame);
            store(&memory, free - space(frame), frame)
        };
        let loops = loops.iter().map(|frames| frames.iter().map(&mut keep).collect()).collect();

        [tx, rx].iter().for_each(|ring| ring.field(&memory, 0).store(COOKIE, Relaxed));
        let control = shake_hands(path, id, &file, size, [tx, rx]);
        (0..RX_SLOTS).for_each(|slot| rx.describe(&memory, slot, empty(rx, slot)));
        rx.set_head(&memory, RX_SLOTS as u16);
        (Self { memory, tx, rx, _control: control }, loops)
    }

    fn room(&self) -> usize {
        self.tx.slots - usize::from(self.tx.next.wrapping_sub(self.tx.tail(&self.memory)))
    }

    /// Sends as many of `frames` as the ring has room for, and returns how many.
    pub fn send_stored(&mut self, frames: &[Stored]) -> usize {
        let count = frames.len().min(self.room());
        for (ahead, frame) in frames[..count].iter().enumerate() {
            self.tx.describe(&self.memory, self.tx.slot(ahead), *frame);
        }
        self.tx.next = self.tx.next.wrapping_add(count as u16);
        self.tx.set_head(&self.memory, self.tx.next);
        count
    }

    /// Whether the ring had room.
    pub fn send(&mut self, frame: &[u8]) -> bool {
        assert!(frame.len() <= ROOM);
        self.room() != 0 && self.send_stored(&[store(&self.memory, self.tx.buffer(self.tx.slot(0)), frame)]) == 1
    }

    /// The next frame from the server, which must fit one buffer.
    pub fn receive(&mut self) -> Option<Vec<u8>> {
        let (memory, slot) = (&self.memory, self.rx.slot(0));
        if self.rx.tail(memory) == self.rx.next {
            return None;
        }
        let length = self.rx.descriptor(memory, slot)[0].load(Relaxed) as usize;
        let words = &memory.words()[self.rx.buffer(slot) / 4..][..length.div_ceil(4)];
        let mut frame: Vec<u8> = words.iter().flat_map(|word| word.load(Relaxed).to_ne_bytes()).collect();
        frame.truncate(length);
        self.rx.describe(memory, slot, empty(self.rx, slot));
        self.rx.next = self.rx.next.wrapping_add(1);
        self.rx.set_head(memory, self.rx.next.wrapping_add(RX_SLOTS as u16));
        Some(frame)
    }
}

fn empty(ring: Ring, slot: usize) -> Stored {
    Stored { offset: ring.buffer(slot) as u32, length: ROOM as u32 }
}

fn store(memory: &SharedMemory, offset: usize, frame: &[u8]) -> Stored {
    for (word, bytes) in memory.words()[offset / 4..].iter().zip(frame.chunks(4)) {
        word.store(u32::from_ne_bytes(std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0))), Relaxed);
    }
    Stored { offset: offset as u32, length: frame.len() as u32 }
}

/// Hands the server the memory, then the ring toward it and the one from it.
fn shake_hands(path: &Path, id: u32, memory: &File, size: u64, rings: [Ring; 2]) -> OwnedFd {
    let control = socket(AddressFamily::Unix, SockType::SeqPacket, SockFlag::SOCK_CLOEXEC, None).expect("a socket");
    setsockopt(&control, sockopt::ReceiveTimeout, &TimeVal::new(PATIENCE.as_secs() as _, 0)).expect("a socket");
    connect(control.as_raw_fd(), &UnixAddr::new(path).expect("a short path")).expect("a memif server");
    let expect = |kind: u16| {
        let mut answer = [0; message::LENGTH];
        recv(control.as_raw_fd(), &mut answer, MsgFlags::empty()).expect("the server's answer");
        assert!(answer.starts_with(&kind.to_ne_bytes()), "the memif server said {}", answer.escape_ascii());
    };
    let tell = |kind: u16, fields: &[&[u8]], files: &[RawFd]| {
        let mut bytes = [&kind.to_ne_bytes()[..], &fields.concat()].concat();
        bytes.resize(message::LENGTH, 0);
        let rights = &[ControlMessage::ScmRights(files)][..files.len()];
        sendmsg::<()>(control.as_raw_fd(), &[IoSlice::new(&bytes)], rights, MsgFlags::empty(), None).expect("a server");
        expect(if kind == message::CONNECT { message::CONNECTED } else { message::ACK });
    };
    let first = &0_u16.to_ne_bytes();
    expect(message::HELLO);
    tell(message::INIT, &[&VERSION.to_ne_bytes(), &id.to_ne_bytes()], &[]);
    tell(message::ADD_REGION, &[first, &size.to_ne_bytes()], &[memory.as_raw_fd()]);
    for (ring, is_toward_server) in rings.into_iter().zip([1_u16, 0]) {
        let interrupt = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).expect("an eventfd");
        let (offset, order) = ((ring.offset as u32).to_ne_bytes(), [ring.slots.ilog2() as u8]);
        tell(
            message::ADD_RING,
            &[&is_toward_server.to_ne_bytes(), first, first, &offset, &order],
            &[interrupt.as_raw_fd()],
        );
    }
    tell(message::CONNECT, &[], &[]);
    control
}

//! The router's end of a tap, where a trial counts what got through.

use std::fs::File;
use std::io::{Read, Seek};

use hopguard_traffic::scenario::{Honest, Tally};
use nix::libc::{self, BPF_ALU, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LEN, BPF_MISC, BPF_RET, BPF_SUB, BPF_TAX};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::Namespace;

/// Where a socket filter finds the index of a frame's interface.
const INTERFACE_INDEX: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_IFINDEX) as u32;

pub(crate) struct RouterPort {
    name: &'static str,
    /// The kernel passes it only honest frames, so that no flood can overflow it.
    honest: Socket,
    statistics: File,
    tally: Tally,
}

impl RouterPort {
    pub(crate) fn new(namespace: &Namespace, name: &'static str) -> Self {
        namespace.tap(name);
        namespace.enter(|| {
            let every_protocol = i32::from((libc::ETH_P_ALL as u16).to_be());
            let honest = Socket::new(Domain::PACKET, Type::RAW, Some(every_protocol.into())).expect("a packet socket");
            let index = nix::net::if_::if_nametoindex(name).expect("the tap");
            honest.attach_filter(&honest_frames_on(index)).expect("a socket filter");
            honest.set_nonblocking(true).expect("a socket");
            setsockopt(&honest, sockopt::RcvBufForce, &(64 << 20)).expect("a large buffer");
            let statistics = File::open("/proc/thread-self/net/dev").expect("the interfaces' statistics");
            Self { name, honest, statistics, tally: Tally::default() }
        })
    }

    /// The honest frames so far.
    pub(crate) fn tally(&mut self) -> &Tally {
        let mut frame = [0; 2048];
        while let Ok(length) = self.honest.read(&mut frame) {
            self.tally.note(&frame[..length]);
        }
        &self.tally
    }

    /// All frames so far, by the kernel's count.
    pub(crate) fn frames(&mut self) -> u64 {
        let mut table = String::new();
        self.statistics.rewind().and_then(|()| self.statistics.read_to_string(&mut table)).expect("the statistics");
        let row = table.lines().find_map(|line| line.trim_start().strip_prefix(self.name)?.strip_prefix(':'));
        row.and_then(|row| row.split_whitespace().nth(1)?.parse().ok()).expect("the tap's count of packets")
    }
}

fn honest_frames_on(interface: u32) -> [SockFilter; 9] {
    let step = |code: u32, operand| SockFilter::new(code as u16, 0, 0, operand);
    let unless_equal_skip = |steps, operand| SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, steps, operand);
    [
        step(BPF_LD | libc::BPF_ABS, INTERFACE_INDEX),
        unless_equal_skip(6, interface),
        step(BPF_LD | BPF_LEN, 0),
        step(BPF_ALU | BPF_SUB, 8),
        step(BPF_MISC | BPF_TAX, 0),
        step(BPF_LD | BPF_IND, 0),
        unless_equal_skip(1, u32::from_be_bytes(Honest::MARK)),
        step(BPF_RET, u32::MAX),
        step(BPF_RET, 0),
    ]
}

//! The far ends of the machine's two cables.

use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, OwnedFd};

use hopguard_packet::build::Frame;
use hopguard_tests::{Namespace, PATIENCE, RawSocket, eventually, within};
use nix::sys::socket::{
    AddressFamily, ControlMessageOwned, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType, recvmsg, setsockopt,
    socket, sockopt,
};
use nix::{libc, setsockopt_impl, sockopt_impl};

use crate::machine::Machine;

/// IEEE 802's EtherType for experiments.
const PROBE: u16 = 0x88b5;
const ADDRESSES_LEN: usize = 12;

sockopt_impl!(AuxiliaryData, SetOnly, libc::SOL_PACKET, libc::PACKET_AUXDATA, bool);

/// One end. Unlike a plain packet socket, it gives frames with their outer tag.
pub struct Plug {
    sender: RawSocket,
    listener: OwnedFd,
}

impl Plug {
    fn new(namespace: &Namespace, interface: &str) -> Self {
        let open = || socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::EthAll);
        let listener = namespace.enter(open).expect("a packet socket");
        setsockopt(&listener, sockopt::RcvBufForce, &(256 << 20)).expect("a large buffer");
        setsockopt(&listener, AuxiliaryData, &true).expect("the frames' tags");
        Self { sender: RawSocket::sender(namespace, interface), listener }
    }

    pub fn send(&self, frame: &[u8]) {
        self.sender.send(frame);
    }

    /// What has arrived since the last call, other than probes.
    pub fn arrivals(&self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.receive()).filter(|frame| !is_probe(frame)).collect()
    }

    /// Waits for `count` frames, and gives up with fewer.
    pub fn collect(&self, count: usize) -> Vec<Vec<u8>> {
        let mut frames = Vec::new();
        within(PATIENCE / 3, || {
            frames.extend(self.arrivals());
            frames.len() >= count
        });
        frames
    }

    fn receive(&self) -> Option<Vec<u8>> {
        loop {
            let (mut frame, mut control) = (vec![0; 16_384], nix::cmsg_space!(libc::tpacket_auxdata));
            let mut buffers = [IoSliceMut::new(&mut frame)];
            let message = recvmsg::<LinkAddr>(
                self.listener.as_raw_fd(),
                &mut buffers,
                Some(&mut control),
                MsgFlags::MSG_DONTWAIT,
            )
            .ok()?;
            let from = message.address?;
            if from.hatype() == libc::ARPHRD_ETHER && from.pkttype() != libc::PACKET_OUTGOING {
                let (length, tag) = (message.bytes, message.cmsgs().ok()?.find_map(outer_tag));
                frame.truncate(length);
                frame.splice(ADDRESSES_LEN..ADDRESSES_LEN, tag.into_iter().flatten());
                return Some(frame);
            }
        }
    }
}

/// The tag that Linux took off a frame as it came in.
fn outer_tag(message: ControlMessageOwned) -> Option<[u8; 4]> {
    use std::mem::offset_of;
    let ControlMessageOwned::Unknown(message) = message else { return None };
    let field = |at: usize| u16::from_ne_bytes([message.data_bytes[at], message.data_bytes[at + 1]]);
    let kind = field(offset_of!(libc::tpacket_auxdata, tp_vlan_tpid));
    let control = field(offset_of!(libc::tpacket_auxdata, tp_vlan_tci));
    (kind != 0).then(|| (u32::from(kind) << 16 | u32::from(control)).to_be_bytes())
}

fn is_probe(frame: &[u8]) -> bool {
    frame[ADDRESSES_LEN..].starts_with(&PROBE.to_be_bytes())
}

pub struct Cables {
    pub outside: Plug,
    pub inside: Plug,
}

impl Cables {
    /// Waits until frames cross both ways, which takes a NIC a while after it has started.
    #[track_caller]
    pub fn joined(machine: &Machine) -> Self {
        let cables = Self {
            outside: Plug::new(&machine.scene.outside, "eth0"),
            inside: Plug::new(&machine.scene.inside, "hg0"),
        };
        // One from an earlier call may still be on its way.
        let now = std::time::UNIX_EPOCH.elapsed().expect("a clock").as_nanos();
        let probe = Frame::new(PROBE, now.to_be_bytes().into()).padded();
        for (way, from, to) in [("in", &cables.outside, &cables.inside), ("out", &cables.inside, &cables.outside)] {
            eventually(&format!("a frame gets {way}"), || {
                from.send(&probe);
                std::thread::sleep(std::time::Duration::from_millis(50));
                std::iter::from_fn(|| to.receive()).any(|frame| frame == probe)
            });
        }
        cables
    }
}

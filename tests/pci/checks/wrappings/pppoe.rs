//! A PPPoE session in the kernel, made as pppd makes one, but with nothing negotiated.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::Error;
use std::os::fd::{AsRawFd, OwnedFd};

use hopguard_packet::build::PEER_MAC;
use nix::libc;
use socket2::{Socket, Type};

/// These are from `linux/ppp-ioctl.h`.
const GET_CHANNEL: libc::Ioctl = 0x8004_7437;
const ATTACH_CHANNEL: libc::Ioctl = 0x4004_7438;
const NEW_UNIT: libc::Ioctl = 0xc004_743e;
const CONNECT: libc::Ioctl = 0x4004_743a;

/// Ends the peer's session 1 on `interface`. Returns the new device's name, and the files that keep it there.
pub fn attach(interface: &str) -> (String, [OwnedFd; 3]) {
    let socket = Socket::new(libc::AF_PPPOX.into(), Type::STREAM, None).expect("a PPPoE socket");
    // This is a `sockaddr_pppox`: the family, the protocol, the session, the peer and the device.
    let mut address =
        [&(libc::AF_PPPOX as u16).to_ne_bytes()[..], &[0; 4], &[0, 1], &PEER_MAC, interface.as_bytes()].concat();
    address.resize(30, 0);
    // SAFETY: the kernel reads only as many bytes as `address` holds.
    let status = unsafe { libc::connect(socket.as_raw_fd(), address.as_ptr().cast(), address.len() as u32) };
    assert_eq!(status, 0, "no PPPoE session on {interface}: {}", Error::last_os_error());

    let [channel, unit] = [(); 2].map(|()| File::options().read(true).write(true).open("/dev/ppp").expect("PPP"));
    control(&channel, ATTACH_CHANNEL, control(&socket, GET_CHANNEL, 0));
    let number = control(&unit, NEW_UNIT, -1);
    control(&channel, CONNECT, number);
    (format!("ppp{number}"), [socket.into(), channel.into(), unit.into()])
}

fn control(file: &impl AsRawFd, request: libc::Ioctl, mut value: libc::c_int) -> libc::c_int {
    // SAFETY: each of this module's requests reads or writes one `int`, and `value` is one.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), request, &raw mut value) };
    assert_eq!(status, 0, "PPP refused request {request:#x}: {}", Error::last_os_error());
    value
}

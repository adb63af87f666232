use std::borrow::Cow;
use std::io::{self, Write};
use std::time::Duration;

use hopguard_packet::Bytes;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapWriter, RawPcapPacket};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption};
use pcap_file::pcapng::blocks::opt_common::CommonOption;

const SNAP_LEN: u32 = 262_144;

/// Writes Ethernet frames as classic pcap, which every tool reads.
pub struct Writer<W: Write>(PcapWriter<W>);

impl<W: Write> Writer<W> {
    pub fn new(sink: W) -> io::Result<Self> {
        PcapWriter::with_header(sink, PcapHeader { snaplen: SNAP_LEN, ..PcapHeader::default() })
            .map(Self)
            .map_err(io_error)
    }

    pub fn write(&mut self, time: Duration, frame: Bytes<'_>) -> io::Result<()> {
        // Other tools refuse a file with a record longer than its snap length.
        let held = frame.take(SNAP_LEN as usize).held();
        let packet = RawPcapPacket {
            ts_sec: time.as_secs() as u32,
            ts_frac: time.subsec_micros(),
            incl_len: held.len() as u32,
            orig_len: frame.wire_len().try_into().unwrap_or(u32::MAX),
            data: Cow::Borrowed(held),
        };
        self.0.write_raw_packet(&packet).map(drop).map_err(io_error)
    }

    /// Flushes, and gives the sink back.
    pub fn finish(self) -> io::Result<W> {
        let mut sink = self.0.into_inner();
        sink.flush().map(|()| sink)
    }
}

/// Writes pcapng with a comment on each frame.
pub struct CommentedWriter<W: Write>(PcapNgWriter<W>);

impl<W: Write> CommentedWriter<W> {
    /// Frames name their interface by its position in `interfaces`.
    pub fn new<'a>(sink: W, interfaces: impl IntoIterator<Item = &'a str>) -> io::Result<Self> {
        let mut writer = PcapNgWriter::new(sink).map_err(io_error)?;
        for name in interfaces {
            let options = vec![InterfaceDescriptionOption::IfName(name.into())];
            let block = InterfaceDescriptionBlock { linktype: DataLink::ETHERNET, snaplen: SNAP_LEN, options };
            writer.write_pcapng_block(block).map_err(io_error)?;
        }
        Ok(Self(writer))
    }

    pub fn write(&mut self, interface: u32, time: Duration, frame: Bytes<'_>, comment: &str) -> io::Result<()> {
        let block = EnhancedPacketBlock {
            interface_id: interface,
            timestamp: Duration::new(time.as_secs(), time.subsec_micros() * 1000),
            original_len: frame.wire_len() as u32,
            data: Cow::Borrowed(frame.held()),
            options: vec![EnhancedPacketOption::Common(CommonOption::Comment(comment.into()))],
        };
        self.0.write_pcapng_block(block).map(drop).map_err(io_error)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.0.get_mut().flush()
    }
}

/// Keeps the kind of an underlying I/O error, so that a closed pipe is still recognised.
fn io_error(error: impl std::error::Error + Send + Sync + 'static) -> io::Error {
    match error.source().and_then(|source| source.downcast_ref::<io::Error>()) {
        Some(source) => io::Error::new(source.kind(), source.to_string()),
        None => io::Error::other(error),
    }
}

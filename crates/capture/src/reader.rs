use std::io::Read;
use std::time::Duration;

use flate2::read::MultiGzDecoder;
use hopguard_packet::Bytes;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapParseError, PcapParser, PcapTsResolution};

use pcap_file::pcapng::{Block, PcapNgParseError, PcapNgParser};

use crate::link::LinkLayer;
use crate::window::Window;
use crate::{Error, MAX_RECORD_BYTES};

/// Far more than any capture has; it bounds what a file of nothing else can make us keep.
const MAX_INTERFACES: usize = 65_536;
/// A bound on all the interfaces' descriptions, which the parser keeps with every option.
const MAX_INTERFACE_BYTES: usize = 8 << 20;

/// One frame of a capture.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Record<'a> {
    /// Counts from 1, as Wireshark does.
    pub number: u64,
    /// Since the Unix epoch.
    pub time: Duration,
    /// Ethernet, whatever the capture's link type.
    pub frame: Bytes<'a>,
}

enum Format {
    Unread,
    Pcap(PcapParser),
    PcapNg { parser: Box<PcapNgParser>, interface_bytes: usize },
}

/// Why a record could not be parsed.
enum Stop {
    Needs(usize),
    Damaged(String),
    Refused(Error),
}

/// A packet as the file has it.
struct Packet<'a> {
    link_type: DataLink,
    time: Option<Duration>,
    data: &'a [u8],
    wire_len: u32,
}

/// Reads pcap and pcapng, plain or gzipped.
pub struct Reader {
    window: Window,
    format: Format,
    is_pcapng: bool,
    latest: Latest,
    cut: bool,
}

/// The frame last read, and what was odd about the frames so far.
#[derive(Default)]
struct Latest {
    number: u64,
    time: Duration,
    frame: Vec<u8>,
    wire_len: usize,
    snapped: u64,
    skipped: u64,
    skipped_type: Option<String>,
}

impl Reader {
    pub fn new(source: impl Read + 'static) -> Result<Self, Error> {
        let mut window = Window::new(Box::new(source));
        if window.magic()?.starts_with(&[0x1f, 0x8b]) {
            window = Window::new(Box::new(MultiGzDecoder::new(window.into_read())));
        }
        let is_pcapng = match window.magic()? {
            [] => return Err(Error::Empty),
            [0x0a, 0x0d, 0x0d, 0x0a, ..] => true,
            [0xa1, 0xb2, 0xc3, 0xd4, ..] | [0xd4, 0xc3, 0xb2, 0xa1, ..] => false,
            [0xa1, 0xb2, 0x3c, 0x4d, ..] | [0x4d, 0x3c, 0xb2, 0xa1, ..] => false,
            [0x28, 0xb5, 0x2f, 0xfd, ..] => return Err(Error::Compressed("zstd")),
            [0xfd, b'7', b'z', b'X', ..] => return Err(Error::Compressed("xz")),
            [0x04, 0x22, 0x4d, 0x18, ..] => return Err(Error::Compressed("lz4")),
            [b'B', b'Z', b'h', ..] => return Err(Error::Compressed("bzip2")),
            _ => return Err(Error::NotACapture),
        };
        let mut reader = Self { window, format: Format::Unread, is_pcapng, latest: Latest::default(), cut: false };
        reader.advance()?.ok_or(Error::Damaged { after: 0, cause: "it ends within its header".into() })?;
        Ok(reader)
    }

    /// The next frame. A file that is cut off ends like any other, with one of [`Self::warnings`].
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>, Error> {
        while let Some(is_frame) = self.advance()? {
            if is_frame {
                let Latest { number, time, ref frame, wire_len, .. } = self.latest;
                return Ok(Some(Record { number, time, frame: Bytes::partial(frame, wire_len) }));
            }
        }
        match &self.latest.skipped_type {
            Some(link_type) if self.latest.skipped == self.latest.number => Err(Error::LinkType(link_type.clone())),
            _ => Ok(None),
        }
    }

    /// What a user should know about the frames read so far.
    pub fn warnings(&self) -> Vec<String> {
        let Latest { number, snapped, skipped, skipped_type, .. } = &self.latest;
        let cut = format!("the capture is cut off after frame {number}; the results cover what came before");
        let snapped_note =
            format!("the snap length truncated {snapped} of the frames; each is judged by the headers that were kept");
        [
            self.cut.then_some(cut),
            (*snapped != 0).then_some(snapped_note),
            skipped_type
                .as_ref()
                .map(|name| format!("{skipped} frames of the unsupported link type {name} were skipped")),
        ]
        .into_iter()
        .flatten()
        .collect()
    }

    /// Reads one record, and says whether it was a frame. `None` at the end.
    fn advance(&mut self) -> Result<Option<bool>, Error> {
        loop {
            let after = self.latest.number;
            match parse(&mut self.format, self.is_pcapng, self.window.bytes(), &mut self.latest) {
                Ok((left, is_frame)) => {
                    self.window.consume(self.window.bytes().len() - left);
                    return Ok(Some(is_frame));
                }
                Err(Stop::Needs(length)) if length > MAX_RECORD_BYTES => {
                    return Err(Error::TooLong { after });
                }
                Err(Stop::Needs(_)) if self.window.fill()? => {}
                Err(Stop::Needs(_)) => {
                    self.cut = self.window.cut || !self.window.bytes().is_empty();
                    return Ok(None);
                }
                Err(Stop::Damaged(cause)) => return Err(Error::Damaged { after, cause }),
                Err(Stop::Refused(error)) => return Err(error),
            }
        }
    }
}

/// Parses the record that starts `bytes`. Returns how many are left, and whether `latest` is a new frame.
fn parse(format: &mut Format, is_pcapng: bool, bytes: &[u8], latest: &mut Latest) -> Result<(usize, bool), Stop> {
    match format {
        Format::Unread if is_pcapng => {
            let (rest, parser) = PcapNgParser::new(bytes)?;
            *format = Format::PcapNg { parser: Box::new(parser), interface_bytes: 0 };
            Ok((rest.len(), false))
        }
        Format::Unread => {
            let (rest, parser) = PcapParser::new(bytes)?;
            LinkLayer::of(parser.header().datalink).map_err(|name| Stop::Refused(Error::LinkType(name)))?;
            *format = Format::Pcap(parser);
            Ok((rest.len(), false))
        }
        Format::Pcap(parser) => {
            let (rest, raw) = parser.next_raw_packet(bytes)?;
            let header = parser.header();
            let unit = if header.ts_resolution == PcapTsResolution::NanoSecond { 1 } else { 1000 };
            let time = Duration::from_secs(raw.ts_sec.into()) + Duration::from_nanos(u64::from(raw.ts_frac) * unit);
            let packet =
                Packet { link_type: header.datalink, time: Some(time), data: &raw.data, wire_len: raw.orig_len };
            Ok((rest.len(), latest.take(&packet)))
        }
        Format::PcapNg { parser, interface_bytes } => {
            let (rest, block) = parser.next_block(bytes)?;
            let (interface, time, data, wire_len) = match &block {
                Block::EnhancedPacket(packet) => {
                    (packet.interface_id, Some(packet.timestamp), &packet.data, packet.original_len)
                }
                Block::Packet(packet) => {
                    (packet.interface_id.into(), Some(packet.timestamp), &packet.data, packet.original_len)
                }
                Block::SimplePacket(packet) => (0, None, &packet.data, packet.original_len),
                Block::InterfaceDescription(_) => {
                    let earlier = if parser.interfaces().len() == 1 { 0 } else { *interface_bytes };
                    *interface_bytes = earlier + bytes.len() - rest.len();
                    if parser.interfaces().len() > MAX_INTERFACES || *interface_bytes > MAX_INTERFACE_BYTES {
                        return Err(Stop::Damaged(format!(
                            "it has more than the limit of {MAX_INTERFACES} interfaces, or of {MAX_INTERFACE_BYTES} bytes that describe them"
                        )));
                    }
                    return Ok((rest.len(), false));
                }
                _ => return Ok((rest.len(), false)),
            };
            let interface = parser.interfaces().get(interface as usize);
            let link_type =
                interface.ok_or_else(|| Stop::Damaged("a packet names no known interface".into()))?.linktype;
            Ok((rest.len(), latest.take(&Packet { link_type, time, data, wire_len })))
        }
    }
}

impl Latest {
    /// Returns false for a packet that cannot be read as Ethernet.
    fn take(&mut self, packet: &Packet<'_>) -> bool {
        self.number += 1;
        self.time = packet.time.unwrap_or(self.time);
        match LinkLayer::of(packet.link_type) {
            Ok(layer) => layer.to_ethernet(packet.data, &mut self.frame),
            Err(name) => {
                self.skipped += 1;
                self.skipped_type = Some(name);
                return false;
            }
        }
        let missing = (packet.wire_len as usize).saturating_sub(packet.data.len());
        self.snapped += u64::from(missing != 0);
        self.wire_len = self.frame.len() + missing;
        true
    }
}

impl From<PcapParseError> for Stop {
    fn from(error: PcapParseError) -> Self {
        match error {
            PcapParseError::IncompleteBuffer(needed, _) => Self::Needs(needed),
            PcapParseError::Validation(error) => Self::Damaged(error.to_string()),
        }
    }
}

impl From<PcapNgParseError> for Stop {
    fn from(error: PcapNgParseError) -> Self {
        match error {
            PcapNgParseError::IncompleteBuffer(needed, _) => Self::Needs(needed),
            other => Self::Damaged(other.to_string()),
        }
    }
}

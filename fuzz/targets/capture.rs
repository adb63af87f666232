//! Any bytes, as a file and as one record of any link type: nothing panics, a frame is no longer than its record
//! and an Ethernet header, what is written reads back, and an audit of it all writes a configuration that opens.

#![no_main]

use std::io::Cursor;

use hopguard_audit::Audit;
use hopguard_capture::{Reader, Writer};
use hopguard_config::Machine;

const ETHERNET_LEN: usize = 14;

fn read(file: Vec<u8>, longest: usize, audit: &mut Audit) {
    let Ok(mut reader) = Reader::new(Cursor::new(file)) else { return };
    let (mut writer, mut frames) = (Writer::new(Vec::new()).unwrap(), 0);
    while let Ok(Some(record)) = reader.next_record() {
        assert!(record.frame.held().len() <= longest);
        audit.observe(record.frame);
        writer.write(record.time, record.frame).unwrap();
        frames += 1;
    }
    let mut again = Reader::new(Cursor::new(writer.finish().unwrap())).unwrap();
    assert_eq!(std::iter::from_fn(|| again.next_record().unwrap().map(drop)).count(), frames);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut audit = Audit::default();
    match bytes {
        [0, file @ ..] => read(file.to_vec(), usize::MAX, &mut audit),
        [link_type, missing, data @ ..] => {
            let (length, missing) = (data.len() as u32, u32::from(*missing));
            let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, u32::from(*link_type)].map(u32::to_le_bytes).concat();
            let record = [&[0, 0, length, length + missing].map(u32::to_le_bytes).concat(), data].concat();
            // Twice, since one packet is never ready.
            read([&header[..], &record, &record].concat(), data.len() + ETHERNET_LEN, &mut audit);
        }
        _ => {}
    }
    let config = hopguard_audit::propose(&audit.finish(), &[], "fuzz").finish();
    hopguard_config::parse(&config, "", &Machine::default()).unwrap();
});

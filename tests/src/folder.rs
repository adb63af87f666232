use std::fs::{self, File};
use std::io::BufWriter;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hopguard_capture::{Reader, Writer};
use tempfile::TempDir;

/// A temporary folder.
pub struct Folder(TempDir);

impl Default for Folder {
    fn default() -> Self {
        let folder = TempDir::with_prefix("hopguard-").expect("a temporary folder");
        // Daemons that drop their privileges must be able to get in.
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).expect("the folder's mode");
        Self(folder)
    }
}

impl Folder {
    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().expect("a parent"))
            .and_then(|()| fs::write(&path, contents))
            .expect("a writable folder");
        path
    }

    /// A pcap file of `frames`, a microsecond apart.
    pub fn capture(&self, name: &str, frames: impl IntoIterator<Item = impl AsRef<[u8]>>) -> PathBuf {
        let path = self.path(name);
        let mut writer = File::create(&path).and_then(|file| Writer::new(BufWriter::new(file))).expect("a new capture");
        for (index, frame) in (0..).zip(frames) {
            writer.write(Duration::from_micros(index), frame.as_ref().into()).expect("room for the capture");
        }
        writer.finish().expect("room for the capture");
        path
    }
}

pub fn read_capture(path: &Path) -> Vec<Vec<u8>> {
    let mut reader = Reader::new(File::open(path).expect("a capture")).expect("a capture");
    std::iter::from_fn(|| reader.next_record().expect("a whole capture").map(|record| record.frame.held().to_vec()))
        .collect()
}

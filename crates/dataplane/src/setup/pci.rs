//! Whether a PCI device is ready for DPDK, and what to do if not.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rustix::thread::CapabilitySet;

use super::rights;

const VFIO: &str = "vfio-pci";
const UIO: [&str; 2] = ["igb_uio", "uio_pci_generic"];
/// Kernel drivers that share a device with DPDK.
const SHARING: [&str; 3] = ["mlx4_core", "mlx5_core", "mana"];
/// Those that vfio tolerates on the other devices of an IOMMU group.
const HARMLESS: [&str; 3] = [VFIO, "pci-stub", "pcieport"];
const NO_IOMMU_MODE: &str = "/sys/module/vfio/parameters/enable_unsafe_noiommu_mode";
const TURN_ON_IOMMU: &str =
    "turn the IOMMU on (in the firmware, and with `intel_iommu=on iommu=pt` on the kernel's command line)";
const MELLANOX: u32 = 0x15b3;
const NETWORK_CLASS: u32 = 2;

/// A device, as the kernel shows it.
#[derive(Default)]
pub(super) struct Card {
    address: String,
    vendor: u32,
    pub(super) device_id: u32,
    is_network: bool,
    pub(super) node: Option<u32>,
    driver: Option<String>,
    has_iommu: bool,
    /// vfio is loaded, and was built with a mode that needs none. Debian's is not.
    has_no_iommu_mode: bool,
    /// vfio is allowed to work without one, and DPDK then uses physical addresses even if there is one.
    no_iommu_mode: bool,
    /// The file that vfio gives it.
    group: Option<PathBuf>,
    /// The other devices of its IOMMU group that have a driver, and that driver.
    neighbours: Vec<(String, String)>,
}

impl Card {
    pub(super) fn at(address: &str) -> Option<Self> {
        Self::under(Path::new("/"), address)
    }

    fn under(root: &Path, address: &str) -> Option<Self> {
        let device = Some(root.join("sys/bus/pci/devices").join(address)).filter(|device| device.exists())?;
        let text = |path: PathBuf| fs::read_to_string(path).unwrap_or_default().trim().to_owned();
        let hex = |file| u32::from_str_radix(text(device.join(file)).trim_start_matches("0x"), 16).ok();
        let target = |link: PathBuf| Some(fs::read_link(link).ok()?.file_name()?.to_str()?.to_owned());
        let group = target(device.join("iommu_group"));
        let has_iommu = group.is_some() && text(device.join("iommu_group/name")) != "vfio-noiommu";
        let members = fs::read_dir(device.join("iommu_group/devices")).into_iter().flatten().flatten();
        let bound = |member: fs::DirEntry| {
            let name = member.file_name().into_string().ok().filter(|name| name != address)?;
            Some((name, target(member.path().join("driver"))?))
        };
        Some(Self {
            address: address.into(),
            vendor: hex("vendor").unwrap_or_default(),
            device_id: hex("device").unwrap_or_default(),
            is_network: hex("class").is_none_or(|class| class >> 16 == NETWORK_CLASS),
            node: text(device.join("numa_node")).parse().ok(),
            driver: target(device.join("driver")),
            has_iommu,
            has_no_iommu_mode: root.join(&NO_IOMMU_MODE[1..]).exists(),
            no_iommu_mode: text(root.join(&NO_IOMMU_MODE[1..])) == "Y",
            group: group.map(|id| root.join("dev/vfio").join(if has_iommu { id } else { format!("noiommu-{id}") })),
            neighbours: members.filter_map(bound).collect(),
        })
    }

    fn is_bound_to(&self, drivers: &[&str]) -> bool {
        self.driver.as_deref().is_some_and(|driver| drivers.contains(&driver))
    }

    /// DPDK must then know where its memory really is, which only hugepages allow.
    pub(super) fn uses_physical_addresses(&self) -> bool {
        self.is_bound_to(&UIO) || (self.is_bound_to(&[VFIO]) && (self.no_iommu_mode || !self.has_iommu))
    }

    /// vfio locks all the memory that it maps through an IOMMU.
    pub(super) fn locks_memory(&self) -> bool {
        self.is_bound_to(&[VFIO]) && self.has_iommu
    }

    /// Why DPDK cannot have it, with the fix.
    pub(super) fn problem(&self) -> Option<String> {
        let unopenable = || self.group_problem(self.open_group()?);
        self.binding_problem().or_else(|| self.capability_problem(rights::real())).or_else(unopenable)
    }

    /// Apart from [`Card::problem`], since it is as it should be while a configuration is checked for a reload.
    pub(super) fn holder_problem(&self) -> Option<String> {
        let group = self.group.as_ref().filter(|_| self.open_group() == Some(ErrorKind::ResourceBusy))?.display();
        Some(format!("another process is using it; `sudo fuser -v {group}` names the one to stop"))
    }

    fn open_group(&self) -> Option<ErrorKind> {
        let group = self.group.as_ref().filter(|_| self.is_bound_to(&[VFIO]))?;
        File::options().read(true).write(true).open(group).err().map(|error| error.kind())
    }

    fn binding_problem(&self) -> Option<String> {
        let (address, driver) = (&self.address, self.driver.as_deref().unwrap_or("no driver"));
        let bind = |driver| format!("`sudo modprobe {driver} && sudo dpdk-devbind.py --bind={driver} {address}`");
        if !self.is_network {
            return Some("this is not a network card; `dpdk-devbind.py --status` lists those that are".into());
        }
        if self.is_bound_to(&SHARING) {
            return None;
        }
        if self.vendor == MELLANOX {
            let own = if matches!(self.device_id, 0x1003 | 0x1004 | 0x1007) { "mlx4_core" } else { "mlx5_core" };
            return Some(format!("it is bound to {driver}, but DPDK uses this card through {own}; run {}", bind(own)));
        }
        if self.is_bound_to(&UIO) {
            return None;
        }
        if self.is_bound_to(&[VFIO]) {
            let (other, driver) = self.neighbours.iter().find(|(_, driver)| !HARMLESS.contains(&driver.as_str()))?;
            return Some(format!(
                "it shares an IOMMU group with {other}, which {driver} holds; if nothing needs that device, release it with \
                 `sudo dpdk-devbind.py --unbind {other}`, or else move the card to another slot"
            ));
        }
        if self.has_iommu || self.no_iommu_mode {
            return Some(format!("it is bound to {driver}; hand it to DPDK with {}", bind(VFIO)));
        }
        let unprotected = match self.has_no_iommu_mode {
            true => format!("`echo 1 | sudo tee {NO_IOMMU_MODE}` and then {}", bind(VFIO)),
            false => bind("uio_pci_generic"),
        };
        Some(format!(
            "it is bound to {driver}, and has no IOMMU; {TURN_ON_IOMMU} and bind it to {VFIO}, or do without that \
             protection: {unprotected}"
        ))
    }

    fn capability_problem(&self, held: CapabilitySet) -> Option<String> {
        let needs = [
            (self.is_bound_to(&[VFIO]) && !self.has_iommu, CapabilitySet::SYS_RAWIO, "CAP_SYS_RAWIO"),
            (self.uses_physical_addresses(), CapabilitySet::SYS_ADMIN, "CAP_SYS_ADMIN"),
        ];
        let lacking = needs.iter().filter(|(applies, needed, _)| *applies && !held.contains(*needed));
        let lacking: Vec<&str> = lacking.map(|(.., name)| *name).collect();
        let (cause, better) = match (self.is_bound_to(&UIO), self.has_iommu) {
            (true, _) => ("under uio", "bind it to vfio-pci behind an IOMMU".into()),
            (false, false) => ("without an IOMMU", TURN_ON_IOMMU.into()),
            (false, true) => {
                ("in vfio's no-IOMMU mode", format!("end that mode with `echo 0 | sudo tee {NO_IOMMU_MODE}`"))
            }
        };
        (!lacking.is_empty()).then(|| {
            format!(
                "{cause} this needs {}; run as root, and under systemd add `CapabilityBoundingSet={}` to [Service] with \
                 `sudo systemctl edit hopguard`; or {better}",
                lacking.join(" and "),
                lacking.join(" ")
            )
        })
    }

    fn group_problem(&self, error: ErrorKind) -> Option<String> {
        let group = self.group.as_ref()?.display();
        match error {
            ErrorKind::PermissionDenied => {
                Some(format!("this user may not open {group}; run as root, or change that file's owner"))
            }
            ErrorKind::NotFound => Some(format!("there is no {group}; pass it and /dev/vfio/vfio to the container")),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn card(driver: &str, has_iommu: bool) -> Card {
        let (address, driver) = ("0000:03:00.0".into(), Some(driver.into()));
        Card { address, driver, has_iommu, is_network: true, ..Card::default() }
    }

    #[test]
    fn an_unbound_card_is_told_how_to_bind_and_first_to_get_an_iommu_if_it_has_none() {
        let [with, without] = [true, false].map(|has_iommu| card("ixgbe", has_iommu).binding_problem().unwrap());
        assert!(with.contains("bound to ixgbe") && with.ends_with("--bind=vfio-pci 0000:03:00.0`"), "{with}");
        assert!(without.contains("intel_iommu=on") && without.contains("--bind=uio_pci_generic"), "{without}");
        assert!(!without.contains("noiommu"), "this kernel has no such mode: {without}");
        let with_mode = Card { has_no_iommu_mode: true, ..card("ixgbe", false) }.binding_problem().unwrap();
        assert!(with_mode.contains("enable_unsafe_noiommu_mode` and then"), "{with_mode}");
        assert_eq!(Card { no_iommu_mode: true, ..card("ixgbe", false) }.binding_problem(), Some(with));
        assert_eq!(
            [VFIO, "igb_uio", "mlx5_core"].map(|driver| card(driver, true).binding_problem()),
            [None, None, None]
        );
    }

    #[test]
    fn nobody_is_told_to_give_vfio_a_disk_or_a_mellanox_card() {
        let disk = Card { is_network: false, ..card("nvme", true) }.binding_problem().unwrap();
        assert!(disk.contains("not a network card") && !disk.contains("--bind"), "{disk}");
        let mellanox = Card { vendor: MELLANOX, ..card(VFIO, true) }.binding_problem().unwrap();
        assert!(mellanox.contains("--bind=mlx5_core"), "{mellanox}");
    }

    #[test]
    fn a_device_that_blocks_the_iommu_group_is_named() {
        let beside =
            |driver: &str| Card { neighbours: vec![("0000:03:00.1".into(), driver.into())], ..card(VFIO, true) };
        assert!(beside("ixgbe").binding_problem().unwrap().contains("--unbind 0000:03:00.1"));
        assert_eq!([VFIO, "pcieport"].map(|driver| beside(driver).binding_problem()), [None, None]);
    }

    #[test]
    fn only_the_capabilities_that_are_needed_and_lacking_are_named() {
        let (none, admin) = (CapabilitySet::empty(), CapabilitySet::SYS_ADMIN);
        let says = |card: Card, held, words| card.capability_problem(held).unwrap().contains(words);
        assert!(says(card(VFIO, false), admin, "`CapabilityBoundingSet=CAP_SYS_RAWIO`"));
        assert!(says(card(VFIO, false), none, "`CapabilityBoundingSet=CAP_SYS_RAWIO CAP_SYS_ADMIN`"));
        assert!(says(card("igb_uio", false), none, "`CapabilityBoundingSet=CAP_SYS_ADMIN`"));
        assert!(says(Card { no_iommu_mode: true, ..card(VFIO, true) }, none, "echo 0"));
        assert_eq!(card(VFIO, false).capability_problem(admin | CapabilitySet::SYS_RAWIO), None);
        assert_eq!(
            [card(VFIO, true), card("mlx5_core", false)].map(|card| card.capability_problem(none)),
            [None, None]
        );
    }

    #[test]
    fn a_group_that_vfio_made_up_is_no_iommu_and_has_another_file() {
        let root = tempfile::tempdir().unwrap();
        let (device, group) = (root.path().join("sys/bus/pci/devices/0000:03:00.0"), root.path().join("groups/7"));
        [&device, &group].iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
        symlink(&group, device.join("iommu_group")).unwrap();
        symlink("../drivers/vfio-pci", device.join("driver")).unwrap();
        fs::write(device.join("numa_node"), "-1\n").unwrap();
        let read = || Card::under(root.path(), "0000:03:00.0").unwrap();
        assert!(read().locks_memory() && !read().uses_physical_addresses() && read().node.is_none());
        assert!(read().problem().unwrap().contains("dev/vfio/7; pass it"));

        fs::write(group.join("name"), "vfio-noiommu\n").unwrap();
        assert!(read().uses_physical_addresses() && read().group.unwrap().ends_with("dev/vfio/noiommu-7"));
    }
}

//! What differs between QEMU's NICs.

use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Model {
    E1000,
    E1000e,
    Vmxnet3,
    VirtioNetPci,
}

impl Model {
    /// For `-device`.
    pub fn device(self, has_iommu: bool) -> String {
        match self {
            Self::VirtioNetPci => {
                format!("virtio-net-pci,disable-legacy=on,iommu_platform={has_iommu},mq=on,rss=on,vectors=10")
            }
            _ => crate::name(&self),
        }
    }

    /// How many queues QEMU can spread arriving frames over.
    pub fn queues(self) -> u64 {
        if self == Self::VirtioNetPci { 4 } else { 1 }
    }

    /// The driver that Linux gives it.
    pub fn kernel_driver(self) -> &'static str {
        match self {
            Self::E1000 => "e1000",
            Self::E1000e => "e1000e",
            Self::Vmxnet3 => "vmxnet3",
            Self::VirtioNetPci => "virtio-pci",
        }
    }
}

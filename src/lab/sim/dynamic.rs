//! Building dynamic updates to TXT records in the simulated zone, and reading those records back.

use super::operator::ORIGIN;
use crate::core::node::Node;
use crate::core::zones::{Edit, Update};
use crate::dns::{CLASS_ANY, CLASS_IN, CLASS_NONE, Name, Type};

/// A record is a name's first label, and a number that is its data.
#[derive(Default)]
pub struct Dynamic {
    prerequisites: Vec<Vec<u8>>,
    operations: Vec<Vec<u8>>,
}

fn owner(label: &str) -> Name {
    format!("{label}.{ORIGIN}").parse().expect("these names are well formed")
}

fn record(label: &str, class: u16, ttl: u8, number: Option<usize>) -> Vec<u8> {
    let data = number.map(|number| [&[4], &(number as u32).to_be_bytes()[..]].concat());
    let data = data.unwrap_or_default();
    let head = [Type::TXT.0, class, 0, ttl.into(), data.len() as u16].map(u16::to_be_bytes);
    [owner(label).wire(), head.as_flattened(), &data].concat()
}

impl Dynamic {
    pub fn if_absent(mut self, label: &str) -> Self {
        self.prerequisites.push(record(label, CLASS_NONE, 0, None));
        self
    }

    pub fn add(mut self, label: &str, number: usize) -> Self {
        self.operations.push(record(label, CLASS_IN, 60, Some(number)));
        self
    }

    pub fn remove(mut self, label: &str, number: usize) -> Self {
        self.operations.push(record(label, CLASS_NONE, 0, Some(number)));
        self
    }

    pub fn clear(mut self, label: &str) -> Self {
        self.operations.push(record(label, CLASS_ANY, 0, None));
        self
    }

    /// `id` stands for the signature, and must differ for each update.
    pub fn into_edit(self, id: usize) -> Edit {
        let counts = [self.prerequisites.len(), self.operations.len()].map(|count| count as u16);
        let header = [0, 0x2800, 1, counts[0], counts[1], 0].map(u16::to_be_bytes);
        let origin: Name = ORIGIN.parse().expect("this name is well formed");
        let zone = [Type::SOA.0, CLASS_IN].map(u16::to_be_bytes);
        let records = [self.prerequisites.concat(), self.operations.concat()].concat();
        let message =
            [header.as_flattened(), origin.wire(), zone.as_flattened(), &records].concat();
        Edit::Update(Update::read(&message, &id.to_be_bytes()).expect("this update is well formed"))
    }
}

/// The numbers that `node` serves for a label, in order.
pub fn served(node: &Node, label: &str) -> Vec<usize> {
    let own = node.catalog().read().lookup(owner(label).wire(), Type::TXT, false);
    let records = own.map(|own| own.sections.answers).unwrap_or_default();
    let numbers = records.iter().filter_map(|record| record.data.last_chunk().copied());
    numbers.map(|bytes| u32::from_be_bytes(bytes) as usize).collect()
}

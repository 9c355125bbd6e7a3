use std::collections::BTreeMap;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::*;
use crate::core::zones::tests::{own_records, writer};
use crate::core::zones::{Edit, Item, ItemId, Seen};
use crate::dns::Type;

struct Disk {
    dir: TempDir,
    records: Records,
    own: OwnRecords,
}

fn items(own: &OwnRecords) -> BTreeMap<ItemId, Item> {
    own.all_items().into_iter().map(|item| (item.id(), item)).collect()
}

impl Disk {
    /// It has a zone, and has saved `count` records one by one.
    fn with(count: usize) -> Self {
        let dir = TempDir::new().unwrap();
        let (records, mut own) =
            (Records::load(dir.path()).unwrap().records, own_records("web A 192.0.2.1"));
        own.forget_saved();
        let mut disk = Self { dir, records, own };
        (0..count).for_each(|number| disk.set(number, &format!("value-{number}.")));
        disk
    }

    fn set(&mut self, number: usize, text: &str) {
        let data = vec![[&[text.len() as u8], text.as_bytes()].concat().into()];
        let name = format!("n{number}.lan").parse().unwrap();
        self.own.write(&Edit::Set { name, rtype: Type::TXT, ttl: 5, data }, writer(0)).unwrap();
        self.save().unwrap();
    }

    fn save(&mut self) -> Result<(), SaveFault> {
        let writes = self.own.take_writes();
        self.records.save(&writes).inspect_err(|fault| {
            self.own.return_writes(&writes);
            fault.is_lost.then(|| self.own.forget_saved());
        })
    }

    fn file(&self) -> PathBuf {
        self.dir.path().join(RECORDS_FILE)
    }

    /// What a start finds after a crash, if `damage` has been done to the file.
    fn after(&self, damage: impl FnOnce(&mut Vec<u8>)) -> (TempDir, Loaded) {
        let (copy, mut bytes) = (TempDir::new().unwrap(), fs::read(self.file()).unwrap());
        damage(&mut bytes);
        fs::write(copy.path().join(RECORDS_FILE), bytes).unwrap();
        fs::copy(self.dir.path().join(TALLY_FILE), copy.path().join(TALLY_FILE)).unwrap();
        let loaded = Records::load(copy.path()).unwrap();
        (copy, loaded)
    }
}

fn overwrite(bytes: &mut [u8], text: &[u8]) {
    while let Some(at) = bytes.windows(text.len()).position(|window| window == text) {
        bytes[at] = b'X';
    }
}

#[test]
fn any_damage_is_harmless_or_reported_and_never_yields_an_item_that_was_not_saved() {
    let disk = Disk::with(60);
    let (saved, bytes) = (items(&disk.own), fs::read(disk.file()).unwrap());
    let used = Vec::from_iter((0..bytes.len()).filter(|at| bytes[*at] != 0));
    let (mut rng, mut reported) = (Xoshiro256PlusPlus::seed_from_u64(1), 0);
    for round in 0..150 {
        let (_dir, Loaded { own_records, loss, .. }) = disk.after(|bytes| {
            let places = [(); 2]
                .map(|()| used[rng.random_range(0..if round % 5 == 0 { 40 } else { used.len() })]);
            match round % 3 {
                0 => places.into_iter().for_each(|at| bytes[at] ^= 1 << rng.random_range(0..8)),
                1 => bytes.truncate(places[0]),
                _ => bytes[places[0] / 4_096 * 4_096..][..4_096].fill(0),
            }
        });
        let found = items(&own_records);
        assert!(found.iter().all(|(id, item)| saved.get(id) == Some(item)), "round {round}");
        let claims_all =
            loss.as_ref().is_none_or(|loss| loss.contains("all that it held was recovered"));
        assert_eq!(found == saved, claims_all, "round {round}: {loss:?}");
        assert!(loss.is_none() || own_records.seen() == Seen::NOTHING);
        reported += usize::from(loss.is_some());
    }
    assert!(reported > 50);
}

#[test]
fn a_damaged_record_is_named_and_its_earlier_value_does_not_come_back() {
    let mut disk = Disk::with(3);
    disk.set(1, "the latest");
    let (dir, Loaded { mut records, mut own_records, loss }) =
        disk.after(|bytes| overwrite(bytes, b"the latest"));
    assert!(
        loss.as_ref()
            .unwrap()
            .ends_with("3 of its 4 items were recovered; among the lost are n1.lan. TXT"),
        "{loss:?}"
    );

    let damaged = fs::read(dir.path().join(RECORDS_FILE)).unwrap();
    records.save(&own_records.take_writes()).unwrap();
    let [aside] = &super::super::damaged_files(dir.path())[..] else { panic!() };
    assert!(fs::read(aside).unwrap() == damaged);
    let again = Records::load(dir.path()).unwrap();
    assert!(again.loss.is_none() && items(&again.own_records) == items(&own_records));
}

#[test]
fn a_removed_item_is_not_salvaged_and_the_rows_for_removals_do_not_pile_up() {
    let mut disk = Disk::with(3);
    let gone =
        disk.own.all_items().into_iter().find(|item| matches!(item, Item::Change(_))).unwrap();
    disk.records.save(&Writes { items: vec![(gone.id(), None)], ..Writes::default() }).unwrap();
    let (_dir, loaded) = disk.after(|bytes| bytes[..64].fill(0));
    assert!(
        loaded.loss.unwrap().ends_with("all that it held was recovered")
            && loaded.own_records.item(gone.id()).is_none()
    );

    for item in [Some(gone), None] {
        let items = (0..MAX_REMOVALS).map(|id| (id, item.clone())).collect();
        disk.records.save(&Writes { items, ..Writes::default() }).unwrap();
    }
    assert_eq!(tables::count_rows(&disk.records.open().unwrap().0).unwrap(), 3);
    assert!(disk.after(|_| ()).1.loss.is_none());
}

#[test]
fn a_file_that_is_deleted_or_replaced_under_a_running_node_is_written_again_whole() {
    for replacement in [None, Some("damaged")] {
        let mut disk = Disk::with(2);
        fs::remove_file(disk.file()).unwrap();
        replacement.inspect(|text| fs::write(disk.file(), text).unwrap());
        disk.own.want_save();
        assert!(disk.save().is_err_and(|fault| fault.is_lost) && disk.save().is_ok());
        let (_dir, loaded) = disk.after(|_| ());
        assert!(loaded.loss.is_none() && items(&loaded.own_records) == items(&disk.own));
        assert_eq!(
            super::super::damaged_files(disk.dir.path()).len(),
            usize::from(replacement.is_some())
        );
    }
}

#[test]
fn damage_to_the_last_save_is_reported_without_the_tally_too() {
    let mut disk = Disk::with(3);
    disk.set(1, "the latest");
    fs::write(disk.dir.path().join(TALLY_FILE), "damaged").unwrap();
    assert!(disk.after(|_| ()).1.loss.is_none());
    let loss = disk.after(|bytes| overwrite(bytes, b"the latest")).1.loss;
    assert!(loss.is_some_and(|loss| loss.contains("among the lost are n1.lan.")));
}

#[test]
fn a_file_that_the_disk_cannot_read_is_not_called_lost() {
    let dir = TempDir::new().unwrap();
    fs::create_dir(dir.path().join(RECORDS_FILE)).unwrap();
    assert!(Records::load(dir.path()).unwrap().loss.unwrap().contains("it may be intact"));
}

#[test]
fn a_member_without_a_database_has_lost_it_unless_its_format_is_older() {
    for (format, is_loss) in [("2", false), ("3", true)] {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("format"), format).unwrap();
        fs::write(dir.path().join(CAUGHT_UP_FILE), "").unwrap();
        assert_eq!(Records::load(dir.path()).unwrap().loss.is_some(), is_loss);
    }
}

//! Recognises the clouds whose networks route by their own tables, and ignore announcements.

use std::path::Path;

/// The file of the firmware's data, how its text starts, and the cloud that this shows.
const SIGNS: [(&str, &str, &str); 7] = [
    ("sys_vendor", "Amazon EC2", "AWS"),
    ("sys_vendor", "Google", "Google Cloud"),
    ("chassis_asset_tag", "7783-7084-3265-9085-8269-3286-77", "Azure"),
    ("chassis_asset_tag", "OracleCloud", "Oracle Cloud"),
    ("sys_vendor", "DigitalOcean", "DigitalOcean"),
    ("sys_vendor", "Hetzner", "Hetzner Cloud"),
    ("product_name", "OpenStack", "OpenStack"),
];

/// The name of the cloud that this machine seems to be in.
pub fn cloud() -> Option<&'static str> {
    cloud_in(Path::new("/sys/class/dmi/id"))
}

fn cloud_in(folder: &Path) -> Option<&'static str> {
    let shows = |file: &str, sign| {
        std::fs::read_to_string(folder.join(file)).is_ok_and(|it| it.starts_with(sign))
    };
    SIGNS.iter().find(|(file, sign, _)| shows(file, *sign)).map(|(.., name)| *name)
}

#[test]
fn a_cloud_is_known_by_its_firmware() {
    let folder = tempfile::tempdir().unwrap();
    for (vendor, cloud) in [("QEMU\n", None), ("Amazon EC2\n", Some("AWS"))] {
        std::fs::write(folder.path().join("sys_vendor"), vendor).unwrap();
        assert_eq!(cloud_in(folder.path()), cloud);
    }
}

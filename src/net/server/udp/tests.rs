use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use super::portable;
#[cfg(target_os = "linux")]
use crate::net::sys::datagrams;

macro_rules! replies_from_the_asked_address {
    ($name:ident, $module:ident) => {
        #[test]
        fn $name() {
            use $module::{Batch, Socket};
            // Only Linux has all of 127/8 on its loopback interface.
            let asked = if cfg!(target_os = "linux") { "127.0.0.7" } else { "127.0.0.1" };
            let asked: IpAddr = asked.parse().unwrap();
            for wildcard in ["0.0.0.0:0", "[::]:0"] {
                let Ok(server) = UdpSocket::bind(wildcard) else { continue };
                let port = server.local_addr().unwrap().port();
                let server = Socket::new(server).unwrap();
                // Being connected, the client takes nothing from any other address.
                let client = UdpSocket::bind("127.0.0.1:0").unwrap();
                client.connect((asked, port)).unwrap();
                client.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
                for query in ["now", "never", "later"] {
                    client.send(query.as_bytes()).unwrap();
                }

                let mut batch = Batch::new();
                let mut later = None;
                while later.is_none() {
                    batch.receive(&server).unwrap();
                    batch.reply(&server, |query, path, out| {
                        assert_eq!(path.client().to_canonical().to_string(), "127.0.0.1");
                        match query {
                            b"now" => out.extend(b"first"),
                            b"later" => later = Some(*path),
                            _ => {}
                        }
                    });
                }
                server.send([(&b"second"[..], later.unwrap())].into_iter());

                let mut buffer = [0; 16];
                for expected in ["first", "second"] {
                    let len = client.recv(&mut buffer).unwrap();
                    assert_eq!(&buffer[..len], expected.as_bytes(), "on {wildcard}");
                }
            }
        }
    };
}

#[cfg(target_os = "linux")]
replies_from_the_asked_address!(the_batched_path_replies_from_the_asked_address, datagrams);
replies_from_the_asked_address!(the_portable_path_replies_from_the_asked_address, portable);

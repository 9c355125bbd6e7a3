//! A DNS client, and records to script an upstream with.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU16, Ordering};

pub use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
pub use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
pub use hickory_proto::rr::{Name, RData, Record, RecordType, rdata};

use super::PATIENCE;

pub const HOST: &str = "host.example.";

pub fn name(text: &str) -> Name {
    Name::from_ascii(text).unwrap()
}

/// With RD and EDNS, as a stub sends it.
pub fn query(qname: &str, rtype: RecordType) -> Message {
    static NEXT_ID: AtomicU16 = AtomicU16::new(1);
    let mut message =
        Message::new(NEXT_ID.fetch_add(1, Ordering::Relaxed), MessageType::Query, OpCode::Query);
    message.metadata.recursion_desired = true;
    message.add_query(Query::query(name(qname), rtype));
    message.edns.insert(Edns::new()).set_max_payload(1_232);
    message
}

pub fn udp_socket(server: SocketAddr) -> UdpSocket {
    let local = if server.is_ipv4() { IpAddr::from(Ipv4Addr::LOCALHOST) } else { server.ip() };
    let socket = UdpSocket::bind((local, 0)).unwrap();
    socket.connect(server).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

pub fn over_udp(server: SocketAddr, query: &Message) -> Message {
    let socket = udp_socket(server);
    let mut buffer = [0; 4_096];
    socket.send(&query.to_vec().unwrap()).unwrap();
    let len = socket.recv(&mut buffer).unwrap();
    let reply = Message::from_vec(&buffer[..len]).unwrap();
    assert_eq!(reply.id, query.id);
    reply
}

pub fn connect(server: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(server).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

pub fn over_tcp(server: SocketAddr, query: &Message) -> Message {
    let mut stream = connect(server);
    stream.write_all(&framed(query)).unwrap();
    read_framed(&mut stream).unwrap()
}

pub fn framed(message: &Message) -> Vec<u8> {
    let bytes = message.to_vec().unwrap();
    [&(bytes.len() as u16).to_be_bytes()[..], &bytes].concat()
}

pub fn read_framed(stream: &mut impl Read) -> io::Result<Message> {
    let mut len = [0; 2];
    stream.read_exact(&mut len)?;
    let mut bytes = vec![0; u16::from_be_bytes(len).into()];
    stream.read_exact(&mut bytes)?;
    Ok(Message::from_vec(&bytes).unwrap())
}

/// The data of the answer section as text, sorted.
pub fn values(reply: &Message) -> Vec<String> {
    let mut values: Vec<_> = reply.answers.iter().map(|record| record.data.to_string()).collect();
    values.sort();
    values
}

pub fn extended_error(reply: &Message) -> Option<u16> {
    let EdnsOption::Unknown(_, value) = reply.edns.as_ref()?.option(EdnsCode::Unknown(15))? else {
        return None;
    };
    Some(u16::from_be_bytes([value[0], value[1]]))
}

pub fn a(owner: &str, ttl: u32, address: &str) -> Record {
    Record::from_rdata(name(owner), ttl, RData::A(address.parse().unwrap()))
}

pub fn cname(owner: &str, target: &str) -> Record {
    Record::from_rdata(name(owner), 300, RData::CNAME(rdata::CNAME(name(target))))
}

pub fn txt(owner: &str, text: String) -> Record {
    Record::from_rdata(name(owner), 300, RData::TXT(rdata::TXT::try_from(text).unwrap()))
}

pub fn soa(minimum: u32) -> Record {
    let data = rdata::SOA::new(name("ns.example."), name("admin.example."), 1, 2, 3, 4, minimum);
    Record::from_rdata(name("example."), 900, RData::SOA(data))
}

pub fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("n{number}.example.")).collect()
}

//! A scripted stand-in for an upstream, which notes what it is asked.

use std::collections::HashMap;
use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::spawn;

use super::dns::*;
use super::free_addr;

/// Fills in the reply to a query. Returning false withholds it.
type Script = Arc<dyn Fn(&Message, &mut Message) -> bool + Send + Sync>;

#[derive(Clone)]
pub struct Seen {
    pub query: Message,
    pub from: SocketAddr,
    pub tcp: bool,
}

#[derive(Default)]
struct State {
    scripts: HashMap<String, Script>,
    fallback: Option<Script>,
    seen: Vec<Seen>,
    is_name_server: bool,
}

/// A name without a script has one address, [`address_of`] it, for an hour, and no other data.
#[derive(Clone)]
pub struct Upstream {
    pub addr: SocketAddr,
    state: Arc<Mutex<State>>,
}

pub fn address_of(name: &str) -> String {
    let sum = name
        .to_lowercase()
        .bytes()
        .fold(0u16, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
    format!("198.18.{}.{}", sum >> 8, sum & 255)
}

impl Upstream {
    pub fn start() -> Self {
        Self::listen(free_addr())
    }

    /// One that sets AA and not RA, and denies names without a script.
    pub fn name_server(addr: SocketAddr) -> Self {
        let server = Self::listen(addr);
        server.state().is_name_server = true;
        server.fail(Some(ResponseCode::NXDomain));
        server
    }

    fn listen(addr: SocketAddr) -> Self {
        let upstream = Self { addr, state: Arc::default() };
        let udp = UdpSocket::bind(upstream.addr).unwrap();
        let tcp = TcpListener::bind(upstream.addr).unwrap();
        let for_udp = upstream.clone();
        let for_tcp = upstream.clone();
        spawn(move || for_udp.serve_udp(&udp));
        spawn(move || {
            for stream in tcp.incoming().flatten() {
                let upstream = for_tcp.clone();
                spawn(move || upstream.serve_tcp(stream));
            }
        });
        upstream
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn script(
        &self,
        name: &str,
        script: impl Fn(&Message, &mut Message) -> bool + Send + Sync + 'static,
    ) {
        self.state().scripts.insert(name.into(), Arc::new(script));
    }

    pub fn set(&self, name: &str, answers: Vec<Record>) {
        self.script(name, move |_, reply| {
            reply.answers.clone_from(&answers);
            true
        });
    }

    /// Handles the names that have no script.
    pub fn otherwise(
        &self,
        script: impl Fn(&Message, &mut Message) -> bool + Send + Sync + 'static,
    ) {
        self.state().fallback = Some(Arc::new(script));
    }

    /// From now on every name gets `rcode`, or with `None` no reply at all.
    pub fn fail(&self, rcode: Option<ResponseCode>) {
        let mut state = self.state();
        state.scripts.clear();
        state.fallback = Some(Arc::new(move |_, reply| {
            rcode.map(|rcode| reply.metadata.response_code = rcode).is_some()
        }));
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.state().seen.clone()
    }

    pub fn count(&self, qname: &str) -> usize {
        let qname = name(qname);
        self.state().seen.iter().filter(|seen| *seen.query.queries[0].name() == qname).count()
    }

    /// How many of `names` were asked for more than once.
    pub fn repeats(&self, names: &[String]) -> usize {
        names.iter().filter(|name| self.count(name) > 1).count()
    }

    fn serve_udp(&self, socket: &UdpSocket) {
        let mut buffer = [0; 4_096];
        while let Ok((len, from)) = socket.recv_from(&mut buffer) {
            // An empty datagram is another test process looking for a free port.
            if len == 0 {
                continue;
            }
            let query = Message::from_vec(&buffer[..len]).unwrap();
            let Some(mut reply) = self.reply(Seen { query, from, tcp: false }) else { continue };
            if reply.to_vec().unwrap().len() > 1_232 {
                reply = reply.truncate();
            }
            _ = socket.send_to(&reply.to_vec().unwrap(), from);
        }
    }

    fn serve_tcp(&self, mut stream: TcpStream) {
        while let (Ok(query), Ok(from)) = (read_framed(&mut stream), stream.peer_addr()) {
            if let Some(reply) = self.reply(Seen { query, from, tcp: true }) {
                _ = stream.write_all(&framed(&reply));
            }
        }
    }

    fn reply(&self, seen: Seen) -> Option<Message> {
        let query = seen.query.clone();
        let qname = query.queries[0].name().to_lowercase().to_ascii();
        let rtype = query.queries[0].query_type();
        let script = {
            let mut state = self.state();
            state.seen.push(seen);
            state.scripts.get(&qname).or(state.fallback.as_ref()).cloned()
        };
        let mut reply = query.clone();
        reply.metadata.message_type = MessageType::Response;
        reply.metadata.authoritative = self.state().is_name_server;
        reply.metadata.recursion_available = !reply.metadata.authoritative;
        reply.metadata.authentic_data = false;
        match script {
            Some(script) => return script(&query, &mut reply).then_some(reply),
            None if rtype == RecordType::A => {
                reply.answers.push(a(&qname, 3_600, &address_of(&qname)))
            }
            None => reply.authorities.push(soa(300)),
        }
        Some(reply)
    }
}

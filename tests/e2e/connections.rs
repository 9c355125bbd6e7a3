//! Connections and datagrams that let a query down.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::{scope, sleep, spawn};
use std::time::Duration;

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::PrivateKeyDer;

use crate::encrypted::{client, server};
use crate::support::*;

/// Passes connections on. Those from before the latest `break_all` hang, or are closed at their next use.
struct Relay {
    addr: SocketAddr,
    generation: Arc<AtomicUsize>,
}

impl Relay {
    fn start(to: SocketAddr, hang: bool) -> Self {
        let relay = Self { addr: free_addr(), generation: Arc::default() };
        let listener = TcpListener::bind(relay.addr).unwrap();
        let generation = relay.generation.clone();
        spawn(move || {
            for near in listener.incoming().flatten() {
                let far = TcpStream::connect(to).unwrap();
                let born = generation.load(SeqCst);
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let mut from = from.try_clone().unwrap();
                    let mut to = to.try_clone().unwrap();
                    let generation = generation.clone();
                    spawn(move || -> io::Result<()> {
                        let mut buffer = [0; 4_096];
                        while let len @ 1.. = from.read(&mut buffer)? {
                            if generation.load(SeqCst) == born {
                                to.write_all(&buffer[..len])?;
                            } else if !hang {
                                from.shutdown(Shutdown::Both)?;
                            }
                        }
                        Ok(())
                    });
                }
            }
        });
        relay
    }

    fn break_all(&self) {
        self.generation.fetch_add(1, SeqCst);
    }
}

fn ask_at_once(node: &Node, names: &[String]) {
    scope(|threads| {
        for name in names {
            threads.spawn(move || assert_eq!(node.addresses(name), [address_of(name)], "{name}"));
        }
    });
}

#[apply(e2e_test!)]
fn a_query_whose_connection_hangs_or_closes_is_sent_again_on_a_new_one() {
    let upstream = Upstream::start();
    let (_server, certificate, [tls, https]) = server(&upstream);
    for (scheme, addr) in [("tcp", upstream.addr), tls, https] {
        for hang in [true, false] {
            let relay = Relay::start(addr, hang);
            let name = if scheme == "tcp" { "" } else { "#dns.example" };
            let node = client(format!("{scheme}://{}{name}", relay.addr), &certificate);
            for names in numbered(12).chunks(4) {
                ask_at_once(&node, names);
                relay.break_all();
            }
        }
    }
}

#[apply(e2e_test!)]
fn a_server_that_hangs_up_after_each_answer_serves_a_burst() {
    let upstream = Upstream::start();
    let addr = free_addr();
    let listener = TcpListener::bind(addr).unwrap();
    spawn(move || {
        for mut stream in listener.incoming().flatten() {
            spawn(move || -> io::Result<u64> {
                let query = read_framed(&mut stream)?;
                // As far away as a real one, so that the other queries pile up behind the first.
                sleep(Duration::from_millis(50));
                stream.write_all(&framed(&over_udp(upstream.addr, &query)))?;
                stream.shutdown(Shutdown::Write)?;
                io::copy(&mut stream, &mut io::sink())
            });
        }
    });
    ask_at_once(&Node::new(format!("tcp://{addr}")).started(), &numbered(100));
}

/// A DoH server that ends each connection in good order after five requests. Returns a node that
/// uses it, and the count of its connections.
fn behind_doh(protocol: Option<&str>) -> (Node, Arc<AtomicUsize>) {
    let made = rcgen::generate_simple_self_signed(["dns.example".into()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into());
    #[expect(deprecated, reason = "ring is the provider that the node itself has")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key)
        .unwrap();
    config.alpn_protocols = protocol.into_iter().map(Vec::from).collect();
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config));
    let http2 = protocol == Some("h2");
    let addr = free_addr();
    let connections = Arc::new(AtomicUsize::new(0));
    let listener = TcpListener::bind(addr).unwrap();
    let counted = connections.clone();
    listener.set_nonblocking(true).unwrap();
    let serve = async move {
        let listener = tokio::net::TcpListener::from_std(listener).unwrap();
        while let Ok((stream, _)) = listener.accept().await {
            counted.fetch_add(1, SeqCst);
            tokio::spawn(serve_doh(acceptor.accept(stream), http2));
        }
    };
    spawn(|| {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(serve)
    });
    (client(format!("https://{addr}#dns.example"), &made.cert.pem()), connections)
}

async fn serve_doh(handshake: tokio_rustls::Accept<tokio::net::TcpStream>, http2: bool) {
    let Ok(stream) = handshake.await else { return };
    let requests = AtomicUsize::new(0);
    let enough = Arc::new(tokio::sync::Notify::new());
    let signal = enough.clone();
    let service = service_fn(move |request: Request<Incoming>| {
        if requests.fetch_add(1, SeqCst) == 4 {
            signal.notify_one();
        }
        async move {
            assert!(http2 || request.headers().contains_key("host"));
            let mut message = Message::from_vec(&request.collect().await?.to_bytes()).unwrap();
            let qname = message.queries[0].name().to_ascii();
            message.metadata.message_type = MessageType::Response;
            message.answers.push(a(&qname, 60, &address_of(&qname)));
            Ok::<_, hyper::Error>(Response::new(Full::<Bytes>::from(message.to_vec().unwrap())))
        }
    });
    let builder = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
    let builder = if http2 { builder.http2_only() } else { builder.http1_only() };
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = &mut connection => return,
        () = enough.notified() => connection.as_mut().graceful_shutdown(),
    }
    _ = connection.await;
}

#[apply(e2e_test!)]
fn https_loses_no_query_to_goaway_and_falls_back_to_http_1() {
    for protocol in [Some("h2"), Some("http/1.1"), None] {
        let (node, connections) = behind_doh(protocol);
        let names = numbered(200);
        names[..20].chunks(1).for_each(|name| ask_at_once(&node, name));
        assert!((4..12).contains(&connections.load(SeqCst)), "connections are used again");
        names[20..].chunks(60).for_each(|names| ask_at_once(&node, names));
    }
}

#[apply(e2e_test!)]
fn a_datagram_that_is_cut_off_without_tc_is_fetched_over_tcp() {
    for keep in [20, 40, 60] {
        let upstream = Upstream::start();
        upstream.set(HOST, (1..=3).map(|last| a(HOST, 60, &format!("192.0.2.{last}"))).collect());
        let addr = Relay::start(upstream.addr, false).addr;
        let socket = UdpSocket::bind(addr).unwrap();
        spawn(move || {
            let mut buffer = [0; 512];
            while let Ok((len, from)) = socket.recv_from(&mut buffer) {
                let reply = over_udp(upstream.addr, &Message::from_vec(&buffer[..len]).unwrap());
                _ = socket.send_to(&reply.to_vec().unwrap()[..keep], from);
            }
        });
        assert_eq!(Node::new(addr).started().addresses(HOST).len(), 3, "cut at {keep}");
    }
}

/// A node whose client has been told SERVFAIL, and a function that makes the upstream answer at last.
fn overdue() -> (Node, impl FnOnce()) {
    let addr = free_addr();
    let socket = UdpSocket::bind(addr).unwrap();
    let node = Node::new(addr).started();
    assert_eq!(node.ask(HOST, RecordType::A).response_code, ResponseCode::ServFail);
    let answer = move || {
        let mut buffer = [0; 512];
        let (len, from) = socket.recv_from(&mut buffer).unwrap();
        let mut reply = Message::from_vec(&buffer[..len]).unwrap();
        reply.metadata.message_type = MessageType::Response;
        reply.answers.push(a(HOST, 600, "192.0.2.1"));
        socket.send_to(&reply.to_vec().unwrap(), from).unwrap();
    };
    (node, answer)
}

#[apply(e2e_test!)]
fn an_answer_that_comes_after_the_client_was_failed_is_cached_for_its_next_try() {
    let (node, answer) = overdue();
    answer();
    wait_until("it is cached", || node.holds(HOST));
    assert_eq!(node.addresses(HOST), ["192.0.2.1"]);
}

#[apply(e2e_test!)]
fn a_late_answer_does_not_undo_a_purge() {
    let (node, answer) = overdue();
    stdout(node.run(&["purge", HOST]));
    answer();
    wait_until("it has arrived", || node.status()["upstreams"][0]["answers"] == 1);
    assert!(!node.holds(HOST));
}

use tokio::time::timeout;

use super::*;
use crate::core::ring::{Id, RingMessage};
use crate::core::wire::{Lane, Message};
use crate::util::time::Time;

fn start(id: u128, secret: &Secret) -> (Arc<Transport>, Inbox) {
    let (socket, (sender, inbox)) = (bind(([127, 0, 0, 1], 0).into()).unwrap(), inbox());
    let me = Peer { id: Id(id), addr: socket.local_addr().unwrap(), run: 1 };
    (Transport::start(socket, me, std::slice::from_ref(secret), sender).unwrap(), inbox)
}

#[tokio::test]
async fn a_ping_overtakes_all_that_a_busy_node_has_yet_to_read() {
    let secret = Secret::generate();
    let [(sender, _inbox), (receiver, mut inbox)] = [1, 2].map(|id| start(id, &secret));
    let send = |message| {
        let (sent, message, trailer) = (Time::ZERO, Message::Ring(message), Default::default());
        let envelope = Envelope { sent, message, wall_clock: None, trailer, is_from_older: false };
        sender.send(receiver.me.addr, &envelope)
    };
    let mut messages = Vec::new();
    let exchange = async {
        send(RingMessage::Leave);
        inbox.receive(&mut messages, 1).await;
        while sender.dropped() < 100 {
            (0..100).for_each(|_| send(RingMessage::Peers(vec![sender.me; 100])));
            tokio::task::yield_now().await;
        }
        send(RingMessage::Ping { sent: Time::ZERO, leaves_version: None });
        // This reads too little to get through the backlog.
        for _ in 0..200 {
            tokio::time::sleep(Duration::from_millis(100)).await;
            inbox.receive(&mut messages, 1).await;
            if messages.last().is_some_and(|(_, it)| it.message.lane() == Lane::Liveness) {
                return true;
            }
        }
        false
    };
    assert_eq!(timeout(Duration::from_secs(60), exchange).await, Ok(true));
}

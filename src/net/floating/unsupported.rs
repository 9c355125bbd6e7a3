//! On other systems, a node is no candidate for any address.

use tokio::sync::mpsc;

use super::{News, Obstacle, Order};

const CAUSE: &str = "only Linux nodes can hold addresses; here use CARP or a load balancer, and have it \
    run `beehive health --resolve`";

pub(super) async fn run(mut orders: mpsc::Receiver<Order>, news: mpsc::Sender<News>) {
    let place = || Err(Obstacle::Fault(CAUSE.into()));
    while let Some(order) = orders.recv().await {
        match order {
            Order::Want(all) => {
                _ = news.send(News::Places(all.iter().map(|it| (it.addr, place())).collect())).await
            }
            Order::Vet(_, reply) => _ = reply.send(place()),
            Order::Hold(_) | Order::Announce(_) | Order::Probe(_) => {}
        }
    }
}

//! The loop that carries out the node's orders, and follows this machine's interfaces.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::frames::{self, Sighting};
use super::interfaces::{Interface, Interfaces};
use super::wire::Wire;
use super::{News, Obstacle, Order, Place, QUEUE, netlink};
use crate::core::config::FloatingAddress;

const SURVEY_EVERY: Duration = Duration::from_secs(1);
/// After the kernel has refused an address, the node is no candidate for this long.
const REFUSAL_LASTS: Duration = Duration::from_secs(10);
/// An address that may be added is asked for this many times, this far apart.
const PROBES: u32 = 4;
const PROBE_EVERY: Duration = Duration::from_millis(250);
const MAX_VETTINGS: usize = 16;
const GRANT: &str = "it lacks the privileges to hold addresses; grant it CAP_NET_ADMIN, CAP_NET_RAW and \
    CAP_NET_BIND_SERVICE, and under systemd the address family AF_PACKET, as docs/examples/addresses.conf does";

/// An interface, and this machine's own address there.
type Spot = (Interface, IpAddr);

struct Vetting {
    addr: IpAddr,
    spot: Spot,
    probes_left: u32,
    due: Instant,
    reply: oneshot::Sender<Place>,
}

struct Keeper {
    wanted: Vec<FloatingAddress>,
    interfaces: Interfaces,
    spots: BTreeMap<IpAddr, Spot>,
    /// The places that the node has been told of.
    places: BTreeMap<IpAddr, Place>,
    /// By interface and whether it is for IPv6.
    wires: BTreeMap<(u32, bool), Wire>,
    /// The interface of each address that this run has added.
    held: BTreeMap<IpAddr, u32>,
    refusals: BTreeMap<IpAddr, (Instant, Obstacle)>,
    vettings: Vec<Vetting>,
    survey_at: Instant,
    sightings: mpsc::Sender<Sighting>,
}

fn fault(what: &str, error: &io::Error) -> Obstacle {
    let is_denied = error.kind() == io::ErrorKind::PermissionDenied
        || error.raw_os_error() == Some(libc::EAFNOSUPPORT);
    Obstacle::Fault(if is_denied { GRANT.into() } else { format!("it cannot {what}: {error}") })
}

pub(super) async fn run(mut orders: mpsc::Receiver<Order>, news: mpsc::Sender<News>) {
    let (sightings, mut seen) = mpsc::channel(QUEUE);
    let (wanted, interfaces, spots, places, wires, held, refusals, vettings) = Default::default();
    let survey_at = Instant::now();
    let mut keeper = Keeper {
        wanted,
        interfaces,
        spots,
        places,
        wires,
        held,
        refusals,
        vettings,
        survey_at,
        sightings,
    };
    loop {
        let due = keeper.vettings.iter().map(|it| it.due).fold(keeper.survey_at, Instant::min);
        let is_idle =
            keeper.wanted.is_empty() && keeper.wires.is_empty() && keeper.places.is_empty();
        tokio::select! {
            biased;
            order = orders.recv() => match order {
                Some(order) => keeper.obey(order),
                None => return keeper.hold(&[]),
            },
            () = sleep_until(due), if !is_idle => {
                keeper.continue_vettings();
                if let Some(places) = keeper.survey_if_due() {
                    _ = news.send(News::Places(places)).await;
                }
            }
            Some(sighting) = seen.recv() => {
                if let Some(heard) = keeper.note(&sighting) {
                    _ = news.try_send(heard);
                }
            }
        }
    }
}

impl Keeper {
    fn obey(&mut self, order: Order) {
        match order {
            Order::Want(wanted) => (self.wanted, self.survey_at) = (wanted, Instant::now()),
            Order::Hold(addrs) => self.hold(&addrs),
            Order::Announce(addr) => self.announce(addr),
            Order::Probe(addr) => {
                self.spots.get(&addr).into_iter().for_each(|spot| self.probe(spot, addr))
            }
            Order::Vet(address, reply) if self.vettings.len() < MAX_VETTINGS => {
                match self.read_interfaces().and_then(|()| self.prepare(&address)) {
                    Ok(spot) => {
                        let (addr, due) = (address.addr, Instant::now());
                        self.vettings.push(Vetting { addr, spot, probes_left: PROBES, due, reply });
                    }
                    Err(obstacle) => _ = reply.send(Err(obstacle)),
                }
            }
            Order::Vet(..) => {}
        }
    }

    fn send(&self, on: &Interface, addr: IpAddr, frame: &[u8]) {
        self.wires.get(&(on.index, addr.is_ipv6())).inspect(|wire| wire.send(frame));
    }

    fn announce(&self, addr: IpAddr) {
        if let Some((on, _)) = self.spots.get(&addr).filter(|_| self.held.contains_key(&addr)) {
            frames::announcements(on.mac, addr).iter().for_each(|frame| self.send(on, addr, frame));
        }
    }

    fn probe(&self, (on, own): &Spot, addr: IpAddr) {
        self.send(on, addr, &frames::probe(on.mac, *own, addr));
    }

    fn hold(&mut self, addrs: &[IpAddr]) {
        let wanted = addrs.iter().filter_map(|addr| Some((*addr, self.spots.get(addr)?.0.index)));
        let before = std::mem::replace(&mut self.held, wanted.collect());
        for (addr, interface) in
            before.into_iter().filter(|(addr, on)| self.held.get(addr) != Some(on))
        {
            // If this fails, the address expires.
            _ = netlink::release(addr, interface);
        }
        self.held.retain(|addr, interface| {
            let Err(error) = netlink::hold(*addr, *interface) else { return true };
            self.survey_at = Instant::now();
            self.refusals.insert(*addr, (self.survey_at, fault("add the address", &error)));
            false
        });
    }

    fn read_interfaces(&mut self) -> Result<(), Obstacle> {
        self.interfaces =
            Interfaces::read().map_err(|error| fault("list its interfaces", &error))?;
        Ok(())
    }

    /// Finds the place for an address, and checks that all is there that it takes to hold it.
    fn prepare(&mut self, address: &FloatingAddress) -> Result<Spot, Obstacle> {
        let (addr, (on, own)) = (address.addr, self.interfaces.place(address)?);
        if let Some((_, refusal)) = self.refusals.get(&addr) {
            return Err(refusal.clone());
        }
        if let Entry::Vacant(slot) = self.wires.entry((on.index, addr.is_ipv6())) {
            if !netlink::is_permitted(addr) {
                return Err(Obstacle::Fault(GRANT.into()));
            }
            let wire = Wire::open(&on, addr.is_ipv6(), self.sightings.clone());
            slot.insert(wire.map_err(|error| fault("listen for its neighbours", &error))?);
        }
        Ok((on, own))
    }

    /// Returns the places if any has changed.
    fn survey_if_due(&mut self) -> Option<BTreeMap<IpAddr, Place>> {
        let now = Instant::now();
        if now < self.survey_at {
            return None;
        }
        self.survey_at = now + SURVEY_EVERY;
        self.refusals.retain(|_, (at, _)| now - *at < REFUSAL_LASTS);
        // If the interfaces cannot be read, as when descriptors run out, those of the last survey stand.
        let read = self.read_interfaces().err().filter(|_| self.spots.is_empty());
        let mut places = BTreeMap::new();
        let before = std::mem::take(&mut self.spots);
        for address in self.wanted.clone() {
            let spot = read.clone().map_or_else(|| self.prepare(&address), Err);
            places.insert(address.addr, spot.clone().map(|(on, _)| on.name));
            self.spots.extend(spot.ok().map(|spot| (address.addr, spot)));
        }
        for (addr, (on, _)) in before {
            if self.spots.get(&addr).is_some_and(|(now_on, _)| now_on.mac != on.mac) {
                self.announce(addr);
            }
        }
        let vetted = self.vettings.iter().map(|it| (&it.addr, &it.spot));
        let used = Vec::from_iter(
            self.spots.iter().chain(vetted).map(|(addr, (on, _))| (on.index, addr.is_ipv6())),
        );
        self.wires.retain(|key, _| used.contains(key));
        (std::mem::replace(&mut self.places, places.clone()) != places).then_some(places)
    }

    fn continue_vettings(&mut self) {
        let now = Instant::now();
        for mut vetting in Vec::from_iter(self.vettings.extract_if(.., |it| it.due <= now)) {
            if vetting.probes_left == 0 {
                _ = vetting.reply.send(Ok(vetting.spot.0.name));
                continue;
            }
            self.probe(&vetting.spot, vetting.addr);
            (vetting.probes_left, vetting.due) = (vetting.probes_left - 1, now + PROBE_EVERY);
            self.vettings.push(vetting);
        }
    }

    fn note(&mut self, &Sighting { addr, mac, is_announcement }: &Sighting) -> Option<News> {
        if self.interfaces.has_mac(mac) {
            return None;
        }
        for vetting in self.vettings.extract_if(.., |it| it.addr == addr) {
            let mac = mac.map(|byte| format!("{byte:02x}")).join(":");
            let cause =
                format!("it finds that the machine with the MAC address {mac} answers for it");
            _ = vetting.reply.send(Err(Obstacle::Taken(cause)));
        }
        self.spots.contains_key(&addr).then_some(News::Heard(addr, is_announcement))
    }
}

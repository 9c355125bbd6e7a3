//! What operators are told about the floating addresses.

use std::net::IpAddr;
use std::sync::Arc;

use super::{Address, AddressAction, Addresses};
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::ring::Id;
use crate::core::wire::AddressClaim;

/// What this node knows of one address.
pub struct AddressStatus {
    pub addr: IpAddr,
    /// The latest claim of a node that can be heard.
    pub holder: Option<(Id, Arc<str>, AddressClaim)>,
    pub candidates: Vec<Arc<str>>,
    /// How often this node has taken it.
    pub takeovers: u64,
    /// This node holds it, and a machine that it does not hear from announces it too.
    pub is_disputed: bool,
    /// It has two holders, which hear each other over the ring but not on its subnet.
    pub is_parted: bool,
}

impl Addresses {
    fn holder(
        &self,
        cx: &Context,
        addr: IpAddr,
        address: &Address,
    ) -> Option<(Id, Arc<str>, AddressClaim)> {
        let ours = address.holder().map(|it| (cx.ring.me().id, &cx.name, &it.claim));
        let theirs = self.rivals.claims(addr).filter(|(by, _)| by.is_live(cx.now));
        let theirs = theirs.map(|(by, claim)| (by.peer.id, &by.beat.name, claim));
        let (id, name, claim) = ours.or_else(|| theirs.max_by_key(|(.., claim)| claim.term))?;
        Some((id, Arc::clone(name), claim.clone()))
    }

    pub fn status(&self, cx: &Context) -> Vec<AddressStatus> {
        let status = |(&addr, address): (&IpAddr, &Address)| {
            let others =
                self.rivals.live(cx.now).filter(|it| it.is_able(addr)).map(|it| &it.beat.name);
            let ours = self.able.contains_key(&addr).then_some(&cx.name);
            let mut candidates = Vec::from_iter(others.chain(ours).cloned());
            candidates.sort();
            AddressStatus {
                addr,
                holder: self.holder(cx, addr, address),
                candidates,
                takeovers: address.takeovers,
                is_parted: address.holder().is_some_and(|it| it.claim.is_parted)
                    || self.rivals.claims(addr).any(|(by, it)| it.is_parted && by.is_live(cx.now)),
                is_disputed: address.holder().is_some_and(|it| it.is_disputed(cx.now)),
            }
        };
        self.all.iter().map(status).collect()
    }

    pub(super) fn log_moves(&mut self, cx: &mut Context) {
        let holders = Vec::from_iter(self.all.iter().map(|(addr, it)| self.holder(cx, *addr, it)));
        for (address, holder) in self.all.values_mut().zip(holders) {
            if let Some((id, name, AddressClaim { addr, term, reason, .. })) = holder
                && address.logged.replace((id, term)) != Some((id, term))
            {
                let name = if id == cx.ring.me().id { "this node" } else { &name };
                let text =
                    format!("{name} holds the address {addr}, which it took because {reason}");
                cx.emit(Action::Address(AddressAction::Moved(text)));
            }
        }
    }
}

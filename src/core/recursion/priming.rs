//! Finding the root's current servers from the hints (RFC 9609).

use super::Fault;
use super::delegation::{Cut, Referral};
use super::exchange::{Answered, Asking};
use super::fault::Cause;
use super::sharing::Reach;
use super::walk::Walk;
use crate::dns::{Fetched, Key, Name, Type};
use crate::util::time::Time;

impl Walk {
    /// The root's servers. If priming fails, the hints stand in.
    pub async fn root(&mut self) -> Cut {
        let root = Name::root();
        let claim = match self.find_cut(&root, Reach::Everywhere).await {
            Ok(Some(cut)) => return cut,
            Ok(None) => None,
            Err(claim) => claim,
        };
        if claim.is_some()
            && self.recursor.memory.health.lock().may_prime(self.now())
            && let Ok(cut) = self.prime().await
        {
            self.share(cut.to_fetched(self.now()), claim);
            self.job.note_cut(&cut);
            return cut;
        }
        self.hinted_root()
    }

    pub async fn prime_and_share(&mut self) -> Result<Fetched, Fault> {
        let key = self.delegation_key(&Name::root());
        let claim = self.claim(&key);
        let fetched = self.prime().await?.to_fetched(self.now());
        self.share(fetched.clone(), claim);
        Ok(fetched)
    }

    pub async fn prime(&mut self) -> Result<Cut, Fault> {
        let root = Name::root();
        let answered =
            self.ask(&self.hinted_root(), &Key::new(&root, Type::NS, true), Asking::Priming).await;
        let cut = answered.and_then(|answered| {
            let cut = match answered {
                Answered::Referral(referral) => self.to_cut(referral, Time::NEVER),
                Answered::Answer(_) | Answered::Moved(_) => None,
            };
            cut.ok_or(Fault::new(&root, Cause::Lame))
        });
        cut.inspect_err(|_| self.recursor.memory.health.lock().note_failed_priming(self.now()))
    }

    /// A root that names no servers. The hints are always among the candidates for the root.
    fn hinted_root(&self) -> Cut {
        let referral = Referral::new(Name::root(), &[], &[]);
        self.to_cut(referral, Time::NEVER).expect("an answer without records always fits")
    }
}

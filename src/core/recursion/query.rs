//! One query to one server: building it, matching responses to it, and deciding whether it has to be
//! repeated in another form.

use std::net::IpAddr;

use super::servers::Dialect;
use crate::dns::{Key, Parts, Rcode, Response, Unusable, server_query};
use crate::util::time::Time;

const CLIENT_COOKIE: usize = 8;
/// RFC 7873 §4.
const SERVER_COOKIE: std::ops::RangeInclusive<usize> = 8..=32;

/// How a server is asked.
#[derive(Clone, Copy, Debug)]
pub(super) struct Form {
    pub addr: IpAddr,
    pub dialect: Dialect,
    pub tcp: bool,
    /// Whether RD is set, which is the last resort with a server that is really a resolver.
    pub recurse: bool,
    /// Whether this repeats a query that got BADCOOKIE.
    pub has_new_cookie: bool,
    /// What was wrong with the response, if this repeats a query over TCP and UDP may yet do.
    pub flaw: Option<Flaw>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Flaw {
    LacksCookie,
    Malformed,
}

pub(super) struct Sent {
    pub ticket: u32,
    pub form: Form,
    pub at: Time,
    pub id: u16,
    /// Empty unless the dialect has cookies.
    pub cookie: Vec<u8>,
    /// Whether a response has come that was ignored only because of its cookie.
    pub got_other_cookie: bool,
}

pub(super) enum Received {
    /// It is not the server's response to this query, and may be forged.
    Stray,
    /// It has another client's cookie, and so is either forged or comes from a cache before the server.
    OtherCookie,
    /// The server has to be asked again, for this reason.
    Repeat(Form, &'static str),
    Malformed,
    Whole(Parts),
}

impl Sent {
    pub fn message(&self, question: &Key) -> Vec<u8> {
        let cookie = (self.form.dialect != Dialect::Plain).then_some(&self.cookie[..]);
        server_query(self.id, question, self.form.recurse, cookie)
    }

    /// Also returns the server's cookie, which is empty if the server has stopped giving one.
    pub fn receive(&self, question: &Key, message: &[u8]) -> (Received, Option<Vec<u8>>) {
        let form = self.form;
        let over_tcp = |why| {
            if form.tcp {
                Received::Malformed
            } else {
                Received::Repeat(Form { tcp: true, ..form }, why)
            }
        };
        let has_id = message.starts_with(&self.id.to_be_bytes());
        let Some(response) = Response::to(question, message).filter(|_| has_id) else {
            let is_cut_off = has_id && Response::ends_before_question(question, message);
            let received =
                if is_cut_off || form.tcp { over_tcp("truncated") } else { Received::Stray };
            return (received, None);
        };
        // A referral whose glue did not fit is truncated too (RFC 9471).
        if response.is_truncated() {
            return (over_tcp("truncated"), None);
        }
        let mut parts = match response.parts() {
            Ok(parts) => parts,
            // It may have been cut off without TC.
            Err(Unusable::Malformed) if !form.tcp => {
                let flaw = (form.dialect != Dialect::Plain).then_some(Flaw::Malformed);
                return (Received::Repeat(Form { tcp: true, flaw, ..form }, "malformed"), None);
            }
            Err(_) if form.dialect == Dialect::Plain => return (Received::Malformed, None),
            // A server that is confused by EDNS is treated like one that rejects it.
            Err(_) => Parts { rcode: Rcode::FORMERR, ..Parts::default() },
        };

        let ours = self.cookie.get(..CLIENT_COOKIE);
        let theirs = match ours.zip(parts.cookie.take()) {
            Some((ours, echoed)) => match echoed.strip_prefix(ours) {
                Some(theirs) => {
                    Some(theirs).filter(|it| SERVER_COOKIE.contains(&it.len())).map(Vec::from)
                }
                None if form.tcp => None,
                None => return (Received::OtherCookie, None),
            },
            None => None,
        };
        let expects_cookie = self.cookie.len() > CLIENT_COOKIE;
        let received = match parts.rcode {
            Rcode::BADCOOKIE if theirs.is_some() && !form.has_new_cookie => {
                Received::Repeat(Form { has_new_cookie: true, ..form }, "BADCOOKIE")
            }
            Rcode::BADCOOKIE if !form.tcp => over_tcp("BADCOOKIE"),
            // A forger cannot know the cookie, and would leave it out.
            _ if expects_cookie && theirs.is_none() && !form.tcp => {
                let again = Form { tcp: true, flaw: Some(Flaw::LacksCookie), ..form };
                Received::Repeat(again, "its cookie is missing")
            }
            Rcode::FORMERR | Rcode::NOTIMP | Rcode::BADVERS if form.dialect != Dialect::Plain => {
                let keeps_edns = parts.has_edns && form.dialect == Dialect::Cookies;
                let dialect = if keeps_edns { Dialect::Edns } else { Dialect::Plain };
                Received::Repeat(Form { dialect, ..form }, "it does not take these EDNS options")
            }
            _ => Received::Whole(parts),
        };
        (received, theirs.or((expects_cookie && form.tcp).then(Vec::new)))
    }
}

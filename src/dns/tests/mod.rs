mod clean;
mod properties;
mod reply;
mod sloppy;

use hickory_proto::op::{Message, MessageType, ResponseCode};
use hickory_proto::rr;

use super::testing::*;
use super::*;

const HOST: &str = "www.example.";

fn response(
    key: &Key,
    rcode: ResponseCode,
    answers: Vec<rr::Record>,
    authorities: Vec<rr::Record>,
) -> Message {
    let mut message = query(&key.name().to_string(), key.rtype(), Some(true));
    message.metadata.message_type = MessageType::Response;
    message.metadata.response_code = rcode;
    message.answers = answers;
    message.authorities = authorities;
    message
}

fn clean(key: &Key, response: &Message) -> Result<Fetched, Unusable> {
    Response::to(key, &response.to_vec().unwrap()).unwrap().clean()
}

fn fetched(rtype: Type, answers: Vec<rr::Record>) -> Fetched {
    let key = key(HOST, rtype);
    clean(&key, &response(&key, ResponseCode::NoError, answers, Vec::new())).unwrap()
}

fn reply_bytes(query: &[u8], transport: Transport, write: impl FnOnce(&mut Reply)) -> Vec<u8> {
    let query = Query::read(query).unwrap();
    let mut out = Vec::new();
    write(&mut Reply::to(&query, transport, &mut out));
    out
}

fn serve(fetched: &Fetched, query: &Message) -> Message {
    let write = |reply: &mut Reply| reply.fresh(&fetched.answer, fetched.ttl);
    Message::from_vec(&reply_bytes(&query.to_vec().unwrap(), Transport::Datagram, write)).unwrap()
}

fn outline(records: &[rr::Record]) -> Vec<String> {
    records
        .iter()
        .map(|record| format!("{} {}", record.name, Type(record.record_type().into())))
        .collect()
}

//! Responses whose counts or order are wrong.

use super::*;

const ADDRESS: &[u8] = b"\xc0\x0c\0\x01\0\x01\0\0\0\x3c\0\x04\xc0\0\x02\x01";
const ALIAS: &[u8] = b"\xc0\x0c\0\x05\0\x01\0\0\0\x3c\0\x02\xc0\x10";
/// It names the host of the question as a server of its zone.
const SERVER: &[u8] = b"\xc0\x10\0\x02\0\x01\0\0\0\x3c\0\x02\xc0\x0c";
const SOA: &[u8] = b"\xc0\x10\0\x06\0\x01\0\0\0\x3c\0\x16\0\0serial, timers, <60>";
const OPT: &[u8] = b"\0\0\x29\x04\xd0\0\0\0\0\0\0";

/// A response for the address of [`HOST`], with the counts of the three sections.
fn message(rcode: Rcode, counts: [u8; 3], records: &[&[u8]]) -> Vec<u8> {
    let mut head = upstream_query(0, &key(HOST, Type::A), false);
    (head[2], head[3]) = (0x81, rcode.0 as u8);
    [head[7], head[9], head[11]] = counts;
    [head, records.concat()].concat()
}

/// The number of records in the answer.
fn read(message: &[u8]) -> Result<usize, Unusable> {
    let fetched = Response::to(&key(HOST, Type::A), message).unwrap().clean()?;
    Ok(fetched.answer.sections(false, 0).answers.len())
}

#[test]
fn an_opt_record_may_be_counted_and_left_out_but_no_other_record_may() {
    let read = |counts, records: &[&[u8]]| read(&message(Rcode::NOERROR, counts, records));
    assert_eq!(read([1, 0, 1], &[ADDRESS]), Ok(1));
    assert_eq!(read([1, 1, 2], &[ADDRESS, SERVER, ADDRESS]), Ok(1));
    assert_eq!(read([0, 1, 1], &[SOA]), Ok(0));
    for (counts, records) in [
        ([1, 0, 0], &[][..]),
        ([2, 0, 1], &[ADDRESS]),
        ([1, 1, 1], &[ADDRESS]),
        ([1, 0, 2], &[ADDRESS]),
        ([1, 0, 2], &[ADDRESS, OPT]),
        ([1, 0, 1], &[ADDRESS, &OPT[..5]]),
    ] {
        assert_eq!(read(counts, records), Err(Unusable::Malformed), "{counts:?}");
    }
}

#[test]
fn an_error_counts_whatever_its_counts_promise() {
    for rcode in [Rcode::FORMERR, Rcode::NOTIMP, Rcode::SERVFAIL] {
        let whole = message(rcode, [0, 0, 1], &[]);
        let unasked = [&whole[..HEADER_LEN], OPT].concat();
        for message in
            [&whole[..], &whole[..HEADER_LEN], &unasked, &message(rcode, [1, 1, 1], &[OPT])]
        {
            assert_eq!(read(message), Err(Unusable::Rcode(rcode, None)));
        }
    }
    for rcode in [Rcode::NOERROR, Rcode::NXDOMAIN] {
        let header = &message(rcode, [0, 0, 1], &[])[..HEADER_LEN];
        assert!(Response::to(&key(HOST, Type::A), header).is_none(), "a denial needs its question");
    }
}

#[test]
fn an_answer_in_the_wrong_place_is_neither_a_denial_nor_a_part_of_the_answer() {
    for (counts, records) in [
        ([1, 0, 1], &[OPT, ADDRESS][..]),
        ([2, 0, 1], &[OPT, ADDRESS, ADDRESS]),
        ([0, 1, 1], &[OPT, SERVER]),
        ([0, 0, 2], &[OPT, ADDRESS]),
        ([0, 0, 2], &[OPT, ALIAS]),
        ([0, 0, 1], &[OPT, ADDRESS]),
        ([0, 0, 1], &[ADDRESS]),
        ([0, 0, 0], &[OPT, ADDRESS]),
        ([0, 1, 2], &[SOA, OPT, ADDRESS]),
        ([0, 1, 2], &[SERVER, OPT, ADDRESS]),
        ([0, 1, 1], &[ADDRESS, OPT]),
        ([0, 2, 1], &[SOA, ALIAS, OPT]),
        ([0, 0, 1], &[]),
    ] {
        let read = read(&message(Rcode::NOERROR, counts, records));
        assert_eq!(read, Err(Unusable::Misplaced), "{counts:?} {records:?}");
    }
}

#[test]
fn glue_after_the_opt_record_and_bytes_after_the_end_do_no_harm() {
    let mut referral = message(Rcode::NOERROR, [0, 1, 2], &[SERVER, OPT, ADDRESS]);
    for flags in [0x80, 0x84] {
        referral[2] = flags;
        let key = key(HOST, Type::A);
        assert_eq!(Response::to(&key, &referral).unwrap().parts().unwrap().additionals.len(), 1);
    }
    assert_eq!(read(&message(Rcode::NOERROR, [0, 0, 1], &[OPT, &[0; 40]])), Ok(0));
    assert_eq!(read(&message(Rcode::NOERROR, [1, 0, 1], &[ADDRESS, OPT, ADDRESS])), Ok(1));
}

#[test]
fn a_denial_may_have_a_record_of_the_type_that_was_asked_for_as_its_authority() {
    let apex = key(HOST.split_once('.').unwrap().1, Type::SOA);
    let mut denial = upstream_query(0, &apex, false);
    (denial[2], denial[9]) = (0x84, 1);
    denial.extend([b"\xc0\x0c", &SOA[2..]].concat());
    assert!(Response::to(&apex, &denial).unwrap().clean().is_ok());
}

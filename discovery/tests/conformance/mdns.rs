//! RTSP cameras that send all their records together, and that differ in which questions they answer. All have one
//! factory host name, and list Docker's address beside their own.

use std::net::Ipv4Addr;

use hickory_proto::op::{Message, OpCode};
use hickory_proto::rr::rdata::{PTR, SRV, TXT};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use lanyard_discovery::Now;
use lanyard_discovery::engine::{Socket, Transmit};
use lanyard_discovery::mdns::{self, Config, Engine};

use crate::lan::{Device, Protocol, address};

const ANY_QUESTION: u8 = 0;
const ONLY_PTR: u8 = 1;
const ONLY_THE_FIRST_QUESTION: u8 = 2;
const ONLY_BY_UNICAST: u8 = 3;

struct Mdns<const ANSWERS: u8>;

mod ordinary {
    conformance_suite!(super::Mdns<{ super::ANY_QUESTION }>);
}

mod only_ptr {
    conformance_suite!(super::Mdns<{ super::ONLY_PTR }>);
}

mod only_the_first_question {
    conformance_suite!(super::Mdns<{ super::ONLY_THE_FIRST_QUESTION }>);
}

mod only_by_unicast {
    conformance_suite!(super::Mdns<{ super::ONLY_BY_UNICAST }>);
}

impl<const ANSWERS: u8> Protocol for Mdns<ANSWERS> {
    type Engine = Engine;

    const PORT: u16 = mdns::PORT;

    fn engine(now: Now, max_peers: usize) -> Engine {
        Engine::new(
            Config::new(["_ndi._tcp", "_rtsp._tcp"].map(|kind| kind.parse().unwrap()).into(), max_peers),
            now.instant,
            1,
        )
    }

    fn hello(device: Device) -> Vec<u8> {
        response(device, 120)
    }

    fn goodbye(device: Device) -> Option<Vec<u8>> {
        Some(response(device, 0))
    }

    fn answer(device: Device, question: &Transmit) -> Option<(Socket, Vec<u8>)> {
        let is_one_shot = matches!(question.socket, Socket::Unicast { .. });
        // Its answer to port 5353 would go to whichever program shares that port.
        if ANSWERS == ONLY_BY_UNICAST && !is_one_shot {
            return None;
        }
        let query = Message::from_vec(&question.bytes).unwrap();
        let instance = instance(device);
        let is_known = query.answers.iter().any(|known| known.data == RData::PTR(PTR(instance.clone())));
        let read = if ANSWERS == ONLY_THE_FIRST_QUESTION { 1 } else { usize::MAX };
        let is_asked = query.queries.iter().take(read).any(|question| match question.query_type() {
            RecordType::PTR => *question.name() == instance.base_name() && !is_known,
            _ => *question.name() == instance && ANSWERS != ONLY_PTR,
        });
        is_asked.then(|| (question.socket, Self::hello(device)))
    }
}

fn instance(device: Device) -> Name {
    Name::from_ascii(format!("cam{}._rtsp._tcp.local.", device.name)).unwrap()
}

fn response(device: Device, ttl: u32) -> Vec<u8> {
    let instance = instance(device);
    let host = Name::from_ascii("ipcam.local.").unwrap();
    let records = [
        (instance.base_name(), RData::PTR(PTR(instance.clone()))),
        (instance.clone(), RData::SRV(SRV::new(0, 0, 554, host.clone()))),
        (instance, RData::TXT(TXT::try_new([b"path=/live".to_vec()].into_iter()).unwrap())),
        (host.clone(), RData::A(Ipv4Addr::new(172, 17, 0, 1).into())),
        (host, RData::A(address(device.host).into())),
    ];
    let mut message = Message::response(0, OpCode::Query);
    message.add_answers(records.map(|(name, data)| Record::from_rdata(name, ttl, data)));
    message.to_vec().unwrap()
}

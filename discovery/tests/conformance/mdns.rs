//! An RTSP camera that sends all its records together.

use hickory_proto::op::{Message, OpCode};
use hickory_proto::rr::rdata::{PTR, SRV, TXT};
use hickory_proto::rr::{Name, RData, Record};
use lanyard_discovery::Now;
use lanyard_discovery::mdns::{self, Config, Engine};

use crate::lan::{Protocol, address};

struct Mdns;

conformance_suite!(Mdns);

impl Protocol for Mdns {
    type Engine = Engine;

    const PORT: u16 = mdns::PORT;

    fn engine(now: Now, max_peers: usize) -> Engine {
        Engine::new(Config::new(vec!["_rtsp._tcp".parse().unwrap()], max_peers), now.instant, 1)
    }

    fn hello(device: u8) -> Vec<u8> {
        response(device, 120)
    }

    fn goodbye(device: u8) -> Option<Vec<u8>> {
        Some(response(device, 0))
    }
}

fn response(device: u8, ttl: u32) -> Vec<u8> {
    let name = |text: String| Name::from_ascii(text).unwrap();
    let instance = name(format!("cam{device}._rtsp._tcp.local."));
    let host = name(format!("host{device}.local."));
    let records = [
        (instance.base_name(), RData::PTR(PTR(instance.clone()))),
        (instance.clone(), RData::SRV(SRV::new(0, 0, 554, host.clone()))),
        (instance, RData::TXT(TXT::try_new([b"path=/live".to_vec()].into_iter()).unwrap())),
        (host, RData::A(address(device).into())),
    ];
    let mut message = Message::response(0, OpCode::Query);
    message.add_answers(records.map(|(name, data)| Record::from_rdata(name, ttl, data)));
    message.to_vec().unwrap()
}

//! DNS questions. Every reply must be readable and fit in a datagram, and the short cut for plain questions must give
//! the same reply as the general code.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::{Name, RecordType};
use lanyard_operator::internals::message::{self, Carrier, MAX_DATAGRAM};
use lanyard_operator::internals::{Zone, short_cut};
use serde_json::json;

use crate::target::Target;

pub const DNS: Target = Target {
    name: "dns",
    run: |question| {
        let here = [10, 9, 0, 53].into();
        let mut short = Vec::new();
        let mut long = Vec::new();
        let code = message::answer(&ZONE, question, Carrier::Datagram, here, &mut long);
        let reply = code.map(|_| Message::from_vec(&long).expect("a reply can be read"));
        let asked_for = Message::from_vec(question).map_or(MAX_DATAGRAM, |question| question.max_payload());
        assert!(long.len() <= asked_for.clamp(512, MAX_DATAGRAM).into());
        if short_cut::answer(&ZONE, question, &mut short).is_some() {
            assert_eq!(Message::from_vec(&short).ok(), reply);
        }
        assert_eq!(message::answer(&ZONE, question, Carrier::Stream, here, &mut long), code);
        reply.is_some_and(|reply| !reply.answers.is_empty())
    },
    seeds: || {
        use RecordType::{A, PTR, SOA, SRV, TXT};
        let question = |(name, kind): (&str, _)| {
            let name = Name::from_labels(name.split('.').map(str::as_bytes)).ok()?;
            let mut message = Message::query();
            message.add_query(Query::query(name, kind));
            if kind != TXT {
                message.edns = Some(Edns::new());
            }
            message.to_vec().ok()
        };
        let questions = [
            ("1.cam.lab.z", A),
            ("_transport._tcp.1.cam.lab.z", SRV),
            ("cam:1._source._tcp.lab.z", TXT),
            ("_services._dns-sd._udp.z", PTR),
            ("z", SOA),
        ];
        questions.into_iter().filter_map(question).collect()
    },
};

/// The zone `z`, with 40 cameras at the site `lab`.
static ZONE: LazyLock<Zone> = LazyLock::new(|| {
    let mut zone = Zone::new("z".parse().expect("it is valid"), Duration::ZERO);
    zone.is_open = true;
    for n in 0..40 {
        let object = json!({
            "metadata": {"name": format!("cam-{n}")},
            "spec": {
                "name": format!("cam:{n}"),
                "addresses": [format!("10.0.0.{n}")],
                "roles": ["source"],
                "services": [{"name": "transport", "port": 8000}],
            },
            "status": {
                "phase": "Online",
                "site": "lab",
                "address": format!("1:cam:{n}"),
                "dnsName": format!("{n}.cam.lab.z"),
            },
        });
        let peer = Arc::new(serde_json::from_value(object).expect("it is valid"));
        zone.replace(Instant::now(), None, Some(&peer));
    }
    zone
});

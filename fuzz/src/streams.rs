//! What is read from connections.

use futures::FutureExt;
use lanyard_discovery::{PeerId, cortex, krill, zmtp};
use lanyard_e2e::device::Device;
use lanyard_gateway::Message;
use lanyard_sidecar::internals::Endpoint;

use crate::input::{CUT, captured, pieces, texts};
use crate::target::{Target, check};

/// However a stream is cut into reads, the same events come out.
pub const ZMTP: Target = Target {
    name: "zmtp",
    run: |input| {
        let read = |reads: &[&[u8]]| {
            let (mut decoder, mut events) = (zmtp::Decoder::new(1000), Vec::new());
            for bytes in reads {
                decoder.push(bytes);
                while let Some(event) = decoder.poll().ok()? {
                    events.push(event);
                }
            }
            Some(events)
        };
        let events = read(&pieces(input));
        assert_eq!(events, read(&[&pieces(input).concat()]));
        events.is_some_and(|events| !events.is_empty())
    },
    seeds: || {
        vec![[zmtp::handshake("REQ"), zmtp::message(&[&[][..], &[7; 300]]), b"\x04\x07\x04PING\0\0".into()].join(CUT)]
    },
};

pub const CORTEX: Target = Target {
    name: "cortex",
    run: |input| {
        let _ = cortex::Response::listed(input);
        let (mut topics, mut is_accepted) = (cortex::Topics::new(true), false);
        for request in pieces(input).into_iter().filter_map(|bytes| cortex::Request::decode(bytes).ok()) {
            assert_eq!(cortex::Request::decode(&request.encode()).as_ref(), Ok(&request));
            is_accepted = !topics.handle(request, Vec::new).0.encode().is_empty();
            topics.all().iter().for_each(|topic| _ = Endpoint::of(&topic.address));
            cortex::describe("host", &[], topics.all(), |_| None).iter().for_each(check);
        }
        is_accepted
    },
    seeds: || vec![captured(include_str!("../../discovery/tests/captures/cortex.txt")).join(CUT)],
};

pub const KRILL_NODES: Target = Target {
    name: "krill_nodes",
    run: |input| {
        let (mut stream, list) = (krill::EventStream::default(), krill::Nodes::parse(input));
        let mut nodes = list.map(|(nodes, _)| nodes).unwrap_or_default();
        let events = pieces(input).into_iter().map_while(|bytes| stream.push(bytes).ok()).flatten();
        events.filter_map(|event| krill::Node::parse(&event).ok()).for_each(|node| _ = nodes.apply(node.into()));
        assert!(!nodes.summary().contains(char::is_control) && nodes.summary().len() <= 2048);
        assert!(nodes.all().all(|node| !node.json.get().contains(['\r', '\n'])));
        nodes.all().len() > 0
    },
    seeds: || {
        let node = r#"{"id":"n1","state":"NONE","type":{"type":"a.KrillApp.DataPoint"},"meta":{"value":1.5}}"#;
        texts(&[
            &format!("[{node}]"),
            &format!(
                ": hello\r\n\r\nevent: node\ndata: {node}\n@@@@\ndata: {{\"id\":\"n2\",\ndata: \"state\":\"DELETING\"}}\n\n"
            ),
        ])
    },
};

pub const LINK: Target = Target {
    name: "link",
    run: |input| {
        let read = |mut bytes: &[u8]| Message::read(&mut bytes).now_or_never()?.ok();
        let message = read(input).filter(|message| !matches!(message, Message::Unknown | Message::Malformed));
        // A shorter header leaves an announcement more room than ours does.
        let again = message.as_ref().filter(|message| !matches!(message, Message::Announce(_)));
        assert_eq!(again.and_then(|message| read(&message.encode())).as_ref(), again);
        message.is_some()
    },
    seeds: || {
        let framed = |kind: u8, body: &[u8]| [&[kind][..], &(body.len() as u32).to_be_bytes(), body].concat();
        let hello = framed(1, br#"{"name":"gateway:a","siteId":1,"remoteSiteId":2,"busy":true}"#);
        vec![hello, framed(3, &Device::version_2("cam:a", 1).packet()), Message::Open(PeerId::new("1:cam:a")).encode()]
    },
};

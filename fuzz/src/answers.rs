//! What devices answer by HTTP, and the URLs in it.

use lanyard_discovery::http::Response;
use lanyard_discovery::onvif::Answer;
use lanyard_discovery::{DeviceUrl, printable, ssdp};

use crate::input::texts;
use crate::target::{Target, check_url};

/// A response, which is read as each kind of ONVIF answer and as a UPnP description.
pub const DEVICE_ANSWER: Target = Target {
    name: "device_answer",
    run: |input| {
        let Some(response) = Response::parse(input) else { return false };
        let answer = Answer::read(&response);
        std::hint::black_box((answer.is_success(), answer.is_refusal(), answer.time(), answer.media_services()));
        let mut fields: Vec<String> = answer.information().into_values().collect();
        for profile in answer.profiles() {
            fields.extend(profile.attributes.into_values().chain([profile.name]));
        }
        if let Some(details) = ssdp::description(response.body()) {
            fields.extend(details.attributes.into_values().chain(details.name));
        }
        for text in fields {
            assert!(printable(text.as_bytes()) == text && (1..=255).contains(&text.chars().count()), "{text:?}");
        }
        answer.stream_url().iter().for_each(check_published);
        true
    },
    seeds: || {
        texts(&[
            "HTTP/1.1 200 OK\r\nDate: Thu, 01 Jan 1970 00:01:00 GMT\r\nContent-Length: 9\r\n\r\n<s:Body><UTCDateTime>\
             <Year>2026</Year><Month>1</Month><Day>2</Day><Hour>3</Hour><Minute>4</Minute><Second>5</Second>\
             </UTCDateTime><Profiles token='a'><Name>m&#233;</Name><VideoEncoder><Width>1</Width></VideoEncoder>\
             </Profiles><Uri>rtsp://a:b@c/d</Uri><Model><![CDATA[M]]></Model><Capabilities><Media><XAddr>http://a/b\
             </XAddr></Media></Capabilities><Fault><Value>NotAuthorized</Value></Fault></s:Body>",
            "x HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n8\r\n<device>\r\n29\r\n\
             <friendlyName>A&B</friendlyName></device>\r\n0\r\n\r\n",
        ])
    },
};

/// A URL that a device gives.
pub const DEVICE_URL: Target = Target {
    name: "device_url",
    run: |input| DeviceUrl::parse(&String::from_utf8_lossy(input)).inspect(check_published).is_some(),
    seeds: || texts(&["rtsp://admin:a/b@10.0.0.2:554/c d?e=%41&password=f", "HTTP://[fe80::1%eth0]:80/user=a_b"]),
};

fn check_published(url: &DeviceUrl) {
    if let Some(published) = url.published([10, 0, 0, 2].into(), Some("hunter2")) {
        check_url(&published);
    }
}

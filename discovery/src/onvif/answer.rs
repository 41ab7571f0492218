//! What a camera answers to a [`Call`](super::Call).

use std::collections::BTreeMap;

use jiff::civil::DateTime;
use jiff::fmt::rfc2822::DateTimeParser;
use jiff::tz::Offset;

use super::call::Media;
use crate::DeviceUrl;
use crate::http::Response;
use crate::xml::Element;

/// The most profiles that are read. Each takes a request of its own.
const MAX_PROFILES: usize = 64;
const MAX_TOKEN: usize = 256;

/// One of a camera's media services.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MediaService {
    /// Its version.
    pub media: Media,
    /// Where it is.
    pub url: DeviceUrl,
}

impl MediaService {
    /// The first version, at this URL.
    pub fn at(url: DeviceUrl) -> Self {
        Self { media: Media::First, url }
    }
}

/// One media profile.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Profile {
    /// What the camera knows it by.
    pub token: String,
    /// What a person knows it by. It is printable, and no other profile has it.
    pub name: String,
    /// Its video's `codec`, `width`, `height` and `framerate`, as far as the camera says.
    pub attributes: BTreeMap<String, String>,
}

/// A response, read as SOAP.
#[derive(Debug)]
pub struct Answer {
    status: u16,
    date: Option<String>,
    document: Element,
}

impl Answer {
    /// Reads as much of a response as can be read.
    pub fn read(response: &Response) -> Self {
        let date = response.headers("date").next().map(str::to_owned);
        Self { status: response.status(), date, document: Element::parse(response.body()) }
    }

    /// Whether the camera has done what was asked.
    pub fn is_success(&self) -> bool {
        self.status == 200 && self.document.find("Body").is_some() && self.document.find("Fault").is_none()
    }

    /// Whether the camera wants a login, or another one.
    pub fn is_refusal(&self) -> bool {
        let says_so = |element: &&Element| {
            let text = element.text.to_ascii_lowercase().replace(' ', "");
            ["notauthorized", "failedauthentication", "invalidsecurity"].iter().any(|word| text.contains(word))
        };
        let fault_says_so = |fault: &Element| {
            ["Value", "Text", "faultcode", "faultstring"].iter().any(|name| fault.all(name).iter().any(says_so))
        };
        matches!(self.status, 401 | 403) || self.document.find("Fault").is_some_and(fault_says_so)
    }

    /// The time on the camera's clock, in Unix seconds. A camera that refuses to tell it may still have a `Date`.
    pub fn time(&self) -> Option<i64> {
        let from_header = || Some(DateTimeParser::new().parse_timestamp(self.date.as_ref()?).ok()?.as_second());
        self.time_in_body().or_else(from_header)
    }

    fn time_in_body(&self) -> Option<i64> {
        let utc = self.document.find("UTCDateTime")?;
        let year = utc.find("Year")?.text.trim().parse().ok()?;
        let number = |name| utc.find(name)?.text.trim().parse().ok();
        let time = DateTime::new(
            year,
            number("Month")?,
            number("Day")?,
            number("Hour")?,
            number("Minute")?,
            number("Second")?,
            0,
        );
        Some(Offset::UTC.to_timestamp(time.ok()?).ok()?.as_second())
    }

    /// The media services in an answer about services or capabilities, the newer version first.
    pub fn media_services(&self) -> Vec<MediaService> {
        let url_in = |element: &Element| DeviceUrl::parse(&element.child("XAddr")?.text);
        let services = self.document.all("Service");
        let find = |media: Media| {
            let is_it =
                |service: &&&Element| service.child("Namespace").is_some_and(|it| it.text.trim() == media.namespace());
            Some(MediaService { media, url: url_in(services.iter().find(is_it)?)? })
        };
        let of_capabilities = self.document.find("Capabilities").and_then(|all| url_in(all.child("Media")?));
        [find(Media::Second), find(Media::First), of_capabilities.map(MediaService::at)].into_iter().flatten().collect()
    }

    /// The attributes in an answer about the device.
    pub fn information(&self) -> BTreeMap<String, String> {
        let fields = [
            ("vendor", "Manufacturer"),
            ("model", "Model"),
            ("serial", "SerialNumber"),
            ("version", "FirmwareVersion"),
        ];
        attributes(&self.document, &fields)
    }

    /// The profiles in an answer about them, in the camera's order.
    pub fn profiles(&self) -> Vec<Profile> {
        let mut profiles: Vec<Profile> = Vec::new();
        for element in self.document.all("Profiles").into_iter().take(MAX_PROFILES) {
            let Some(token) = element.token.clone().filter(|token| token.len() <= MAX_TOKEN) else { continue };
            let given_name = element.child("Name").and_then(Element::field).unwrap_or_else(|| "stream".to_owned());
            let mut name = given_name.clone();
            for number in 2.. {
                if profiles.iter().all(|profile| profile.name != name) {
                    break;
                }
                name = format!("{given_name} ({number})");
            }
            let encoder = element.find("VideoEncoderConfiguration").or_else(|| element.find("VideoEncoder"));
            let fields =
                [("codec", "Encoding"), ("width", "Width"), ("height", "Height"), ("framerate", "FrameRateLimit")];
            let attributes = encoder.map(|encoder| attributes(encoder, &fields)).unwrap_or_default();
            profiles.push(Profile { token, name, attributes });
        }
        profiles
    }

    /// The URL in an answer about a stream.
    pub fn stream_url(&self) -> Option<DeviceUrl> {
        DeviceUrl::parse(&self.document.find("Uri")?.text)
    }
}

/// An attribute for each of the `fields` that is below an element. Each is a key and the name of an element.
fn attributes(element: &Element, fields: &[(&str, &str)]) -> BTreeMap<String, String> {
    fields.iter().filter_map(|(key, name)| Some(((*key).to_owned(), element.find(name)?.field()?))).collect()
}

//! The SOAP requests that are made of a camera.

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use quick_xml::escape::escape;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

const DEVICE: &str = "http://www.onvif.org/ver10/device/wsdl";
/// The start of each of WS-Security's URIs.
const WSS: &str = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss";

/// The two versions of the media service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Media {
    /// Every camera has it, but it cannot name H.265.
    First,
    /// Media2.
    Second,
}

impl Media {
    pub(super) fn namespace(self) -> &'static str {
        match self {
            Self::First => "http://www.onvif.org/ver10/media/wsdl",
            Self::Second => "http://www.onvif.org/ver20/media/wsdl",
        }
    }
}

/// One request. None of them changes anything in the camera.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Call<'a> {
    /// Asks for its clock.
    Time,
    /// Asks where its services are.
    Services,
    /// Asks the same of a camera that is too old for [`Call::Services`].
    Capabilities,
    /// Asks for its vendor, model and serial number.
    Information,
    /// Asks for its media profiles.
    Profiles(Media),
    /// Asks for the RTSP URI of the profile with this token.
    StreamUri(Media, &'a str),
}

impl Call<'_> {
    /// The value of the header `Content-Type`. Some cameras need the action in it.
    pub fn content_type(self) -> String {
        let (_, namespace, operation) = self.name();
        format!("application/soap+xml; charset=utf-8; action=\"{namespace}/{operation}\"")
    }

    /// The body of the request, with a token if one is given.
    pub fn envelope(self, token: Option<&UsernameToken<'_>>) -> String {
        let (prefix, namespace, operation) = self.name();
        let header = token.map(UsernameToken::header).unwrap_or_default();
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\
             <s:Envelope xmlns:s=\"http://www.w3.org/2003/05/soap-envelope\" xmlns:{prefix}=\"{namespace}\" \
             xmlns:tt=\"http://www.onvif.org/ver10/schema\">{header}\
             <s:Body><{prefix}:{operation}>{}</{prefix}:{operation}></s:Body></s:Envelope>",
            self.arguments()
        )
    }

    /// The customary prefix of its namespace, that namespace, and its operation.
    fn name(self) -> (&'static str, &'static str, &'static str) {
        let of_media =
            |media: Media, operation| (if media == Media::First { "trt" } else { "tr2" }, media.namespace(), operation);
        match self {
            Self::Time => ("tds", DEVICE, "GetSystemDateAndTime"),
            Self::Services => ("tds", DEVICE, "GetServices"),
            Self::Capabilities => ("tds", DEVICE, "GetCapabilities"),
            Self::Information => ("tds", DEVICE, "GetDeviceInformation"),
            Self::Profiles(media) => of_media(media, "GetProfiles"),
            Self::StreamUri(media, _) => of_media(media, "GetStreamUri"),
        }
    }

    fn arguments(self) -> String {
        match self {
            Self::Time | Self::Information | Self::Profiles(Media::First) => String::new(),
            Self::Services => "<tds:IncludeCapability>false</tds:IncludeCapability>".to_owned(),
            Self::Capabilities => "<tds:Category>Media</tds:Category>".to_owned(),
            Self::Profiles(Media::Second) => "<tr2:Type>VideoEncoder</tr2:Type>".to_owned(),
            Self::StreamUri(Media::First, token) => format!(
                "<trt:StreamSetup><tt:Stream>RTP-Unicast</tt:Stream><tt:Transport><tt:Protocol>RTSP</tt:Protocol>\
                 </tt:Transport></trt:StreamSetup><trt:ProfileToken>{}</trt:ProfileToken>",
                escape(token)
            ),
            Self::StreamUri(Media::Second, token) => {
                format!("<tr2:Protocol>RTSP</tr2:Protocol><tr2:ProfileToken>{}</tr2:ProfileToken>", escape(token))
            }
        }
    }
}

/// Proves a password without sending it. It does not implement `Debug`, so that it cannot be logged.
pub struct UsernameToken<'a> {
    /// The user.
    pub username: &'a str,
    /// The user's password.
    pub password: &'a str,
    /// Random bytes, which must be new for each request.
    pub nonce: [u8; 16],
    /// The time on the camera's own clock, in Unix seconds. A camera refuses a token that seems old or early to it.
    pub created: i64,
}

impl UsernameToken<'_> {
    fn header(&self) -> String {
        let created = Timestamp::from_second(self.created).unwrap_or_default().to_string();
        let proof = [&self.nonce, created.as_bytes(), self.password.as_bytes()].concat();
        let proof = BASE64_STANDARD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, &proof));
        format!(
            "<s:Header><wsse:Security s:mustUnderstand=\"1\" xmlns:wsse=\"{WSS}-wssecurity-secext-1.0.xsd\" \
             xmlns:wsu=\"{WSS}-wssecurity-utility-1.0.xsd\"><wsse:UsernameToken><wsse:Username>{}</wsse:Username>\
             <wsse:Password Type=\"{WSS}-username-token-profile-1.0#PasswordDigest\">{proof}</wsse:Password>\
             <wsse:Nonce EncodingType=\"{WSS}-soap-message-security-1.0#Base64Binary\">{}</wsse:Nonce>\
             <wsu:Created>{created}</wsu:Created></wsse:UsernameToken></wsse:Security></s:Header>",
            escape(self.username),
            BASE64_STANDARD.encode(self.nonce)
        )
    }
}

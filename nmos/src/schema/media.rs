//! The rules for Sources, Flows, Senders and Receivers.

use super::check::{Checked, Fields, any_object, array, boolean, integer, non_empty_array, object, one_of, or_null};
use super::check::{text, text_that};
use super::patterns::{clock_name, id, is_digits, media_type, uri, urn, word};
use crate::json::Json;
use crate::model::ApiVersion::{self, V1_0, V1_2, V1_3};

const VIDEO: &str = "urn:x-nmos:format:video";
const AUDIO: &str = "urn:x-nmos:format:audio";
const DATA: &str = "urn:x-nmos:format:data";
const MUX: &str = "urn:x-nmos:format:mux";

pub fn source(api: ApiVersion, fields: Fields<'_, '_>) -> Checked {
    let format = format(api, fields)?;
    fields.required("caps", any_object)?.required("device_id", id)?.required("parents", array(id))?;
    if api == V1_0 {
        return Ok(());
    }
    let channel = object(|fields| fields.required("label", text)?.optional("symbol", channel_symbol));
    fields
        .required("clock_name", or_null(clock_name))?
        .optional("grain_rate", rational)?
        .when(format == AUDIO, |fields| fields.required("channels", non_empty_array(channel)))?
        .when(format == DATA && api >= V1_3, |fields| fields.optional("event_type", text))?
        .done()
}

pub fn flow(api: ApiVersion, fields: Fields<'_, '_>) -> Checked {
    let format = format(api, fields)?;
    fields.required("source_id", id)?.required("parents", array(id))?;
    if api == V1_0 {
        return Ok(());
    }
    fields.required("device_id", id)?.optional("grain_rate", rational)?;
    let media = fields.required("media_type", media_type(top_level_type(&format)))?.text("media_type");
    let is_linear = media.strip_prefix("audio/L").is_some_and(is_digits);
    let ancillary = object(|fields| fields.optional("DID", hex_byte)?.optional("SDID", hex_byte));
    match (&*format, &*media) {
        (VIDEO, "video/raw") => video(api, fields)?.required("components", non_empty_array(component))?,
        (VIDEO, _) => video(api, fields)?,
        (AUDIO, _) => {
            fields.required("sample_rate", rational)?.when(is_linear, |fields| fields.required("bit_depth", integer))?
        }
        (DATA, "video/smpte291") => fields.optional("DID_SDID", array(ancillary))?,
        (DATA, "application/json") if api >= V1_3 => fields.optional("event_type", text)?,
        _ => fields,
    }
    .done()
}

pub fn sender(api: ApiVersion, fields: Fields<'_, '_>) -> Checked {
    fields.required("device_id", id)?.required("transport", transport(api))?;
    match api {
        V1_0 => fields.required("flow_id", id)?.required("manifest_href", uri)?,
        V1_3 => fields.required("flow_id", or_null(id))?.required("manifest_href", or_null(uri))?,
        _ => fields.required("flow_id", or_null(id))?.required("manifest_href", uri)?,
    };
    fields.when(api >= V1_2, |fields| bindings(fields.optional("caps", any_object)?, "receiver_id"))?.done()
}

pub fn receiver(api: ApiVersion, fields: Fields<'_, '_>) -> Checked {
    let format = format(api, fields)?;
    fields.required("device_id", id)?.required("transport", transport(api))?;
    if api == V1_0 {
        let subscription = object(|fields| fields.optional("sender_id", or_null(id)));
        return fields.required("caps", any_object)?.required("subscription", subscription)?.done();
    }
    let caps = object(|fields| {
        fields
            .optional("media_types", non_empty_array(media_type(top_level_type(&format))))?
            .when(format == DATA && api >= V1_3, |fields| fields.optional("event_types", non_empty_array(text)))
    });
    fields
        .required("caps", caps)?
        .required("subscription", object(|fields| fields.required("sender_id", or_null(id))))?
        .when(api >= V1_2, |fields| bindings(fields, "sender_id"))?
        .done()
}

/// Checks a resource's `format`, and returns it.
fn format(api: ApiVersion, fields: Fields<'_, '_>) -> Checked<String> {
    let known: &[&str] = if api == V1_0 { &[VIDEO, AUDIO, DATA] } else { &[VIDEO, AUDIO, DATA, MUX] };
    Ok(fields.required("format", one_of(known))?.text("format"))
}

/// The part before the slash that the media types of a format must have, if the format fixes it.
fn top_level_type(format: &str) -> Option<&'static str> {
    match format {
        VIDEO => Some("video"),
        AUDIO => Some("audio"),
        _ => None,
    }
}

fn transport(api: ApiVersion) -> impl Fn(&Json<'_>) -> Checked {
    move |value| {
        urn(api, "transport", &["rtp", "rtp.ucast", "rtp.mcast", "dash"])(value)?;
        text_that(value, |text| api > V1_0 || text.starts_with("urn:x-nmos:"), "a transport that v1.0 knows")
    }
}

/// Checks the keys that v1.2 gave Senders and Receivers. `other_end` is the key for the id of what they connect to.
fn bindings<'j, 'a>(fields: Fields<'j, 'a>, other_end: &str) -> Checked<Fields<'j, 'a>> {
    let subscription = object(|fields| fields.required(other_end, or_null(id))?.required("active", boolean));
    fields.required("interface_bindings", array(text))?.required("subscription", subscription)
}

/// Checks the keys that every video Flow has.
fn video<'j, 'a>(api: ApiVersion, fields: Fields<'j, 'a>) -> Checked<Fields<'j, 'a>> {
    let interlace_modes = ["progressive", "interlaced_tff", "interlaced_bff", "interlaced_psf"];
    fields
        .required("frame_width", integer)?
        .required("frame_height", integer)?
        .optional("interlace_mode", one_of(&interlace_modes))?;
    if api >= V1_3 {
        return fields.required("colorspace", word)?.optional("transfer_characteristic", word);
    }
    fields
        .required("colorspace", one_of(&["BT601", "BT709", "BT2020", "BT2100"]))?
        .optional("transfer_characteristic", one_of(&["SDR", "HLG", "PQ"]))
}

fn component(value: &Json<'_>) -> Checked {
    Fields::of(value)?
        .required("name", one_of(&["Y", "Cb", "Cr", "I", "Ct", "Cp", "A", "R", "G", "B", "DepthMap"]))?
        .required("width", integer)?
        .required("height", integer)?
        .required("bit_depth", integer)?
        .done()
}

fn rational(value: &Json<'_>) -> Checked {
    Fields::of(value)?.required("numerator", integer)?.optional("denominator", integer)?.done()
}

fn hex_byte(value: &Json<'_>) -> Checked {
    let is_pair = |digits: &str| digits.len() == 2 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    text_that(value, |text| text.strip_prefix("0x").is_some_and(is_pair), "0x and two hex digits")
}

fn channel_symbol(value: &Json<'_>) -> Checked {
    const NAMED: &str = "L R C LFE Ls Rs Lss Rss Lrs Rrs Lc Rc Cs HI VIN M1 M2 Lt Rt Lst Rst S";
    let passes = |text: &str| {
        let number = |prefix, len| {
            let digits = text.strip_prefix(prefix)?;
            if digits.len() == len && is_digits(digits) { digits.parse::<u16>().ok() } else { None }
        };
        NAMED.split(' ').any(|name| name == text)
            || matches!(number("NSC", 3), Some(0..=128))
            || matches!(number("U", 2), Some(1..=64))
    };
    text_that(value, passes, "a channel symbol such as L, NSC001 or U01")
}

//! The rules for Nodes and Devices.

use super::check::{Checked, Fields, any_object, array, boolean, ensure, object, one_of, or_null, text, text_that};
use super::patterns::{clock_name, id, is_digits, is_line_break, line, octets, uri, urn};
use crate::json::Json;
use crate::model::ApiVersion::{self, V1_0, V1_1, V1_2, V1_3};

pub fn node(api: ApiVersion, fields: Fields<'_, '_>) -> Checked {
    let node_api =
        object(|fields| fields.required("versions", array(version(api)))?.required("endpoints", array(endpoint(api))));
    fields
        .required("href", uri)?
        .optional("hostname", text)?
        .required("caps", any_object)?
        .required("services", array(service(api)))?
        .when(api >= V1_1, |fields| fields.required("api", node_api)?.required("clocks", array(clock)))?
        .when(api >= V1_2, |fields| fields.required("interfaces", array(interface(api))))?
        .done()
}

pub fn device(api: ApiVersion, fields: Fields<'_, '_>) -> Checked {
    fields.required("node_id", id)?.required("senders", array(id))?.required("receivers", array(id))?;
    if api == V1_0 {
        return fields.required("type", uri)?.done();
    }
    fields
        .required("type", urn(api, "device", &["generic", "pipeline"]))?
        .required("controls", array(service(api)))?
        .done()
}

fn service(api: ApiVersion) -> impl Fn(&Json<'_>) -> Checked {
    object(move |fields| authorization(api, fields.required("href", uri)?.required("type", uri)?))
}

fn endpoint(api: ApiVersion) -> impl Fn(&Json<'_>) -> Checked {
    object(move |fields| {
        let protocol = one_of(&["http", "https"]);
        authorization(api, fields.required("host", text)?.required("port", port)?.required("protocol", protocol)?)
    })
}

fn authorization<'j, 'a>(api: ApiVersion, fields: Fields<'j, 'a>) -> Checked<Fields<'j, 'a>> {
    fields.when(api >= V1_3, |fields| fields.optional("authorization", boolean))
}

fn port(value: &Json<'_>) -> Checked {
    ensure(
        matches!(value, Json::Number(n) if n.parse::<u16>().is_ok_and(|port| port > 0)),
        "an integer from 1 to 65535",
    )
}

fn version(api: ApiVersion) -> impl Fn(&Json<'_>) -> Checked {
    let passes = if api == V1_1 { contains_loose_version } else { is_exact_version };
    move |value| text_that(value, passes, "a version such as v1.3")
}

/// Whether the text is `v<major>.<minor>`.
fn is_exact_version(text: &str) -> bool {
    let parts = text.strip_prefix('v').and_then(|number| number.split_once('.'));
    parts.is_some_and(|(major, minor)| is_digits(major) && is_digits(minor))
}

/// Whether the text matches the pattern in v1.1's schema. That pattern may match anywhere in the string, and its dot
/// stands for any character, even a digit.
fn contains_loose_version(text: &str) -> bool {
    text.match_indices('v').any(|(at, _)| {
        let rest = &text[at + 1..];
        let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
        let mut after = rest[digits..].chars();
        let has_minor =
            after.next().is_some_and(|dot| !is_line_break(dot)) && after.next().is_some_and(|c| c.is_ascii_digit());
        digits >= 3 || (digits >= 1 && has_minor)
    })
}

fn clock(value: &Json<'_>) -> Checked {
    let fields = Fields::of(value)?.required("name", clock_name)?.required("ref_type", one_of(&["internal", "ptp"]))?;
    if fields.text("ref_type") == "internal" {
        return Ok(());
    }
    fields
        .required("traceable", boolean)?
        .required("version", one_of(&["IEEE1588-2008"]))?
        .required("gmid", octets(8))?
        .required("locked", boolean)?
        .done()
}

fn interface(api: ApiVersion) -> impl Fn(&Json<'_>) -> Checked {
    object(move |fields| {
        let neighbour = object(|fields| fields.required("chassis_id", line)?.required("port_id", line));
        fields
            .required("chassis_id", or_null(line))?
            .required("port_id", octets(6))?
            .required("name", text)?
            .when(api >= V1_3, |fields| fields.optional("attached_network_device", neighbour))
    })
}

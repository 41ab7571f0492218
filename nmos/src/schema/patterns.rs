//! The checks for strings of a particular form.

use super::check::{Checked, text_that};
use crate::json::Json;
use crate::model::ApiVersion::{self, V1_3};
use crate::model::{Id, Timestamp};

pub fn id(value: &Json<'_>) -> Checked {
    text_that(value, |text| Id::parse(text).is_some(), "a UUID of version 1 to 5, in lower case")
}

pub fn timestamp(value: &Json<'_>) -> Checked {
    text_that(value, |text| Timestamp::parse(text).is_some(), "a string of the form <seconds>:<nanoseconds>")
}

/// A URI. Only its characters are checked, because devices in service send relative and empty ones.
pub fn uri(value: &Json<'_>) -> Checked {
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && !br#""<>\^`{|}"#.contains(&byte);
    let is_escape = |rest: &str| rest.get(..2).is_some_and(|code| code.bytes().all(|byte| byte.is_ascii_hexdigit()));
    text_that(value, |text| text.bytes().all(is_allowed) && text.split('%').skip(1).all(is_escape), "a URI")
}

/// A vendor's URI, or `urn:x-nmos:<family>:<name>`. Before v1.3, the name must be one of `known`.
pub fn urn(api: ApiVersion, family: &str, known: &[&str]) -> impl Fn(&Json<'_>) -> Checked {
    move |value| {
        let is_allowed = |text: &str| {
            let Some(own) = text.strip_prefix("urn:x-nmos:") else { return true };
            let name = own.strip_prefix(family).and_then(|rest| rest.strip_prefix(':'));
            name.is_some_and(|name| api >= V1_3 || known.contains(&name))
        };
        uri(value)?;
        text_that(value, is_allowed, format_args!("a vendor's URI, or a urn:x-nmos:{family} that {api} knows"))
    }
}

pub fn clock_name(value: &Json<'_>) -> Checked {
    text_that(value, |text| text.strip_prefix("clk").is_some_and(is_digits), "clk and a number")
}

/// Pairs of hex digits with hyphens between them, as in a MAC address.
pub fn octets(count: usize) -> impl Fn(&Json<'_>) -> Checked {
    let is_octet = |pair: &str| pair.len() == 2 && pair.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    move |value| {
        let passes = |text: &str| text.split('-').count() == count && text.split('-').all(is_octet);
        text_that(value, passes, format_args!("{count} pairs of lower-case hex digits, joined by hyphens"))
    }
}

pub fn line(value: &Json<'_>) -> Checked {
    text_that(value, |text| !text.is_empty() && !text.contains(is_line_break), "one line of text")
}

pub fn word(value: &Json<'_>) -> Checked {
    text_that(value, is_word, "a string without spaces")
}

/// `<type>/<subtype>`, where the type is `wanted_type`, if that is given.
pub fn media_type(wanted_type: Option<&str>) -> impl Fn(&Json<'_>) -> Checked {
    move |value| {
        let passes = |text: &str| {
            let Some((top_level, subtype)) = text.split_once('/') else { return false };
            let is_well_formed = is_word(top_level) && is_word(subtype) && !subtype.contains('/');
            is_well_formed && wanted_type.is_none_or(|wanted| wanted == top_level)
        };
        let what = format_args!("a media type of the form {}/<subtype>", wanted_type.unwrap_or("<type>"));
        text_that(value, passes, what)
    }
}

pub fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub fn is_line_break(c: char) -> bool {
    matches!(c, '\n' | '\r' | '\u{2028}' | '\u{2029}')
}

fn is_word(text: &str) -> bool {
    !text.is_empty() && !text.contains(char::is_whitespace)
}

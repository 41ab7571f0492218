//! Percent-decoding of the names and values in a query.

use percent_encoding::percent_decode_str;

/// Decodes `%xx` escapes. Bytes that are not UTF-8 become U+FFFD.
pub fn percent_decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

//! The XML document in which a root device describes itself.

use crate::search::Details;
use crate::xml::Element;

/// Each attribute that is taken from a description, and the element that holds it.
const FIELDS: [(&str, &str); 4] =
    [("type", "deviceType"), ("vendor", "manufacturer"), ("model", "modelName"), ("serial", "serialNumber")];

/// Reads a description. It is `None` if the document has no device.
///
/// The UDN in it is left aside. It may differ from the one in the device's datagrams, which is what the id comes from.
pub fn description(document: &[u8]) -> Option<Details> {
    let document = Element::parse(document);
    // An embedded device has the same elements, so only the root's own children count.
    let root = document.find("device")?;
    let field = |name| root.child(name)?.field();
    let attributes = FIELDS.iter().filter_map(|(key, name)| Some(((*key).to_owned(), field(name)?))).collect();
    Some(Details { name: field("friendlyName").or_else(|| field("modelName")), attributes, ..Details::default() })
}

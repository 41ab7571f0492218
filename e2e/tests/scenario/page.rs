//! The live page, in Chromium.

use anyhow::Result;
use lanyard_e2e::browser::{Browser, DOWN, ENTER, ESCAPE, TAB};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::http::Connection;
use lanyard_e2e::{Cluster, Lab, wait_until};
use serde_json::json;

use crate::operator::object;
use crate::{QUICK, scenarios};

scenarios![the_page_follows_peers_and_works_by_keyboard, the_page_puts_trouble_first_and_is_usable_while_it_changes,];

const MARKUP: &str = "x:<script>document.title=1</script><img src=a>";
const CLEAR_SEARCH: &str = "search.value = '', search.dispatchEvent(new Event('input'))";

fn the_page_follows_peers_and_works_by_keyboard(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let page = Browser::open(lab, &format!("http://{}", operator.page))?;
    page.wait_for_text("#empty", "kubectl lanyard doctor")?;
    page.screenshot("empty")?;

    cluster.apply(&(object("Site", "lab", "cidrs: [192.168.1.0/24]") + &object("Site", "truck", "id: 7")))?;
    let streams = "streams: [{name: main, url: 'rtsp://192.168.1.9/a'}, {name: audio, sdp: v=0}]";
    let far = format!("name: 'cam:far', network: 192.168.1.0/24, siteId: 7, via: [7], {streams}");
    cluster.apply(&object("PeerNode", "far", &far))?;
    cluster.apply(&object("Device", "finish-line", "match: [{name: 'cam:far'}]"))?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, QUICK)?;
    let _steady = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("v4l2:microscope"), Device::new(MARKUP)])?;
    let brief = Announcing::start(&lab.host(&lan, 41)?, &[Device::new("cam:brief")])?;
    page.wait_for_text("#totals", "4 peers, 4 Ready")?;
    page.wait_for_text("#sites", "192.168.1.0/24 3 of 3 Online")?;
    page.wait_for_text("#links", "lab ↔ truck: linked")?;
    page.wait_for_text("#device-rows", "finish-line.peers.internal main: rtsp://192.168.1.9/a Ready")?;
    assert_eq!(page.text("#empty, #attention")?, "");
    drop(brief);
    page.wait_for_text("#recent", "cam:brief lost")?;
    page.wait_for_text("#rows", "cam:brief Offline")?;
    page.wait_for_text("#problems", "1 peer Offline: cam:brief")?;
    page.wait_for_text("#connection", "Live")?;

    page.press(&format!("/<SCRIPT{DOWN}{ENTER}"))?;
    page.wait_for_text("#detail-title", MARKUP)?;
    assert_eq!(page.text("#rows a")?, MARKUP);
    let damage = "[document.title, document.querySelectorAll('main script, main img').length]";
    assert_eq!(page.evaluate(damage)?, json!(["Lanyard", 0]));
    page.press(ESCAPE)?;
    page.evaluate(CLEAR_SEARCH)?;

    page.devtools(
        "Browser.grantPermissions",
        json!({"permissions": ["clipboardReadWrite", "clipboardSanitizedWrite"]}),
    )?;
    page.press(&format!("/micro source{DOWN}{ENTER}"))?;
    page.wait_for_text("#detail:focus-within #dns-name", "microscope")?;
    page.press(&format!("{TAB}{TAB}{ENTER}"))?;
    page.wait_for_text("#copy", "Copied")?;
    assert_eq!(page.evaluate("navigator.clipboard.readText()")?, "microscope.v4l2.lab.peers.internal");

    page.evaluate("location.hash = 'far'")?;
    page.wait_for_text("#fields", "main: rtsp://192.168.1.9/a")?;
    page.wait_for_text("#fields", "audio: described by an SDP")?;

    page.evaluate(CLEAR_SEARCH)?;
    let background = |scheme| {
        page.prefer(scheme)?;
        page.screenshot(scheme)?;
        page.evaluate("getComputedStyle(document.body).backgroundColor")
    };
    assert_ne!(background("light")?, background("dark")?);
    assert_eq!(page.errors()?, json!([]));
    let elsewhere = "performance.getEntriesByType('resource').filter(each => !each.name.startsWith(origin)).length";
    assert_eq!(page.evaluate(elsewhere)?, 0);

    let address = operator.page.to_string();
    assert_eq!(Connection::open(&address)?.request("DELETE", "/peers/far", "")?.status, 405);
    assert_eq!(
        Connection::open(&address)?.exchange(&Connection::encode("rebound.example", "GET", "/", ""))?.status,
        421
    );

    operator.process.terminate()?;
    page.wait_for_text("#connection", "Disconnected")?;
    cluster.kubectl("delete peernode far")?;
    let _operator = Operator::start(&cluster, &format!("--page-listen {address}"))?;
    page.wait_for_text("#totals", "3 peers, 2 Ready")?;
    page.wait_for_text("#detail", "Gone")?;
    page.wait_for_text("#problems", "The Device finish-line is down")
}

/// Twelve sites with a camera each. The last also has eight networks, and an Offline peer on the last two of them.
fn twelve_sites() -> String {
    let mut objects = String::new();
    for id in 1..=12 {
        objects += &object("Site", &format!("site{id}"), &format!("id: {id}"));
        let camera = format!("name: 'cam:{id}', siteId: {id}, network: 10.{id}.0.0/24");
        objects += &object("PeerNode", &format!("cam-{id}"), &camera);
    }
    for network in 1..=8 {
        let presence = if network > 6 { "Lost" } else { "Present" };
        let spec = format!("name: 'mic:{network}', siteId: 12, network: 10.12.{network}.0/24, presence: {presence}");
        objects += &object("PeerNode", &format!("mic-{network}"), &spec);
    }
    objects
}

fn the_page_puts_trouble_first_and_is_usable_while_it_changes(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let operator = Operator::start(&cluster, "")?;
    let long_name = |end: &str| format!("ndi:{}{end}", "W".repeat(75));
    let with_port = |port| format!("addresses: [192.168.1.42], services: [{{name: a, port: {port}}}]");
    let peers = [
        ("a-spare", "name: 'Spare:For Studio:Camera 1'".to_owned()),
        ("accented", "name: 'Studio:Caméra 1'".to_owned()),
        ("encoder-a", format!("name: 'enc:a', {}", with_port(8001))),
        ("encoder-b", format!("name: 'enc:b', {}, attributes: {{room: Køge}}", with_port(8002))),
        ("long-1", format!("name: '{}'", long_name("1"))),
        ("long-2", format!("name: '{}'", long_name("2"))),
    ];
    let peers = peers.map(|(name, spec)| object("PeerNode", name, &format!("siteId: 1, {spec}")));
    cluster.apply(&(twelve_sites() + &peers.concat()))?;
    let page = Browser::open(lab, &format!("http://{}", operator.page))?;
    page.wait_for_text("#totals", "26 peers, 24 Ready")?;
    page.wait_for_text("#sites > :first-child", "site12 id 12 · 9 peers 2 down 10.12.7.0/24 0 of 1 Online")?;
    assert_eq!(page.evaluate("sites.children.length")?, 12);
    assert!(page.is_in_view("#sites > li, #problems")?);
    page.screenshot("twelve-sites")?;

    for (query, expected) in [
        ("studio:camera", "Studio:Caméra 1 Spare:For Studio:Camera 1"),
        (" 192.168.1.42:8001 ", "enc:a"),
        ("ENCODER-B", "enc:b"),
        ("koge", "enc:b"),
        ("offline site12", "mic:7 mic:8"),
    ] {
        page.click("#search")?;
        page.press(query)?;
        assert_eq!(page.text("#rows a")?, expected, "{query}");
        page.evaluate(CLEAR_SEARCH)?;
    }

    // A new row pushes the pressed one from under the pointer.
    page.press_on("tr[data-key=cam-2] .state")?;
    cluster.apply(&object("PeerNode", "first", "name: 'a:first', siteId: 1"))?;
    page.wait_for_text("#rows", "a:first Online")?;
    page.release()?;
    page.wait_for_text("#detail-title", "cam:2")?;
    for selector in ["#dns-name", "tr[data-key=cam-2] a"] {
        let selected = page.text(selector)?;
        page.evaluate(&format!("getSelection().selectAllChildren(document.querySelector({selector:?}))"))?;
        let change = json!({"spec": {"attributes": {"note": selected}}});
        cluster.kubectl(&format!("patch peernode cam-2 --type merge -p {change}"))?;
        page.wait_for_text("#fields", &format!("note {selected}"))?;
        assert_eq!(page.evaluate("getSelection().toString()")?, selected);
    }

    page.click("[data-site=site5]")?;
    assert_eq!(page.text("#rows a")?, "cam:5");
    cluster.kubectl("delete peernode/cam-5 site/site5")?;
    wait_until("the site's card is gone", || Ok(!page.text("#sites")?.contains("site5")))?;
    page.click("#site-filter")?;
    assert_eq!(page.text("#range")?, "26 peers");

    page.become_phone()?;
    page.evaluate("location.hash = 'long-2'")?;
    page.wait_for_text("#detail-title", &long_name("2"))?;
    assert!(page.is_in_view("#detail-title, #fields .state")?);
    page.screenshot("phone")?;
    page.press(ESCAPE)?;
    assert!(page.is_in_view("tr[data-key=long-2] :is(a, .state)")?);
    assert_eq!(page.evaluate("document.documentElement.scrollWidth <= innerWidth")?, true);
    assert_eq!(page.errors()?, json!([]));
    Ok(())
}

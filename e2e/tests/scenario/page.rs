//! The live page, in Chromium.

use anyhow::Result;
use lanyard_e2e::browser::{Browser, DOWN, ENTER, ESCAPE, TAB};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::http::Connection;
use lanyard_e2e::{Cluster, Lab};
use serde_json::json;

use crate::operator::object;
use crate::{QUICK, scenarios};

scenarios![the_page_follows_peers_and_works_by_keyboard];

const MARKUP: &str = "x:<script>document.title=1</script><img src=a>";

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
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, QUICK)?;
    let _steady = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("v4l2:microscope"), Device::new(MARKUP)])?;
    let brief = Announcing::start(&lab.host(&lan, 41)?, &[Device::new("cam:brief")])?;
    page.wait_for_text("#totals", "4 peers, 4 Ready")?;
    page.wait_for_text("#sites", "192.168.1.0/24 3 of 3 Online")?;
    page.wait_for_text("#links", "lab ↔ truck: linked")?;
    assert_eq!(page.text("#empty")?, "");
    drop(brief);
    page.wait_for_text("#recent", "cam:brief lost")?;
    page.wait_for_text("#rows", "cam:brief Offline")?;

    page.press(&format!("/<SCRIPT{DOWN}{ENTER}"))?;
    page.wait_for_text("#detail-title", MARKUP)?;
    assert_eq!(page.text("#rows a")?, MARKUP);
    let damage = "[document.title, document.querySelectorAll('main script, main img').length]";
    assert_eq!(page.evaluate(damage)?, json!(["Lanyard", 0]));
    page.press(ESCAPE)?;
    page.evaluate("document.getElementById('search').value = ''")?;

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
    page.wait_for_text("#totals", "3 peers, 2 Ready")
}

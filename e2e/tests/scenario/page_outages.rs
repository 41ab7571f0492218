//! The live page, when something between it and the devices fails.

use anyhow::{Context, Result};
use lanyard_e2e::browser::Browser;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::process::{command, output, run};
use lanyard_e2e::servers::haproxy;
use lanyard_e2e::sites::World;
use lanyard_e2e::{Cluster, Lab};
use nix::sys::signal::Signal;

use crate::operator::object;
use crate::write_fairness::operator_with_links;
use crate::{QUICK, scenarios};

scenarios![the_page_never_shows_old_contents_as_live, a_frozen_link_is_unknown_in_any_tab_and_behind_a_proxy];

pub const UNREACHABLE: &str = "cannot reach the operator";

/// Waits for the notice, and checks that it stays in view and that nothing looks well beneath it.
pub fn wait_for_notice(page: &Browser, cause: &str) -> Result<()> {
    page.wait_for_text("#notice", cause)?;
    page.wait_for_text("#notice", " old.")?;
    page.evaluate("scrollTo(0, document.body.scrollHeight)")?;
    assert!(page.is_in_view("#notice")?);
    assert_ne!(page.text("#connection")?, "Live");
    let colour_of = |selector| page.evaluate(&format!("getComputedStyle(document.querySelector('{selector}')).color"));
    assert_eq!(colour_of("#rows .good")?, colour_of("th")?);
    Ok(())
}

pub fn wait_until_live(page: &Browser) -> Result<()> {
    page.wait_for_text("#connection", "Live")
}

fn the_page_never_shows_old_contents_as_live(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let operator = Operator::start(&cluster, "")?;
    let peer = |number| object("PeerNode", &format!("cam-{number}"), &format!("name: 'cam:{number}'"));
    cluster.apply(&String::from_iter((1..=40).map(peer)))?;
    let page = Browser::open(lab, &format!("http://{}", operator.page))?;
    page.wait_for_text("#totals", "40 peers, 40 Ready")?;
    wait_until_live(&page)?;

    // The connection stalls without closing.
    let stall = format!("tcp sport {} drop", operator.page.port());
    let rules = format!("table ip stall {{ chain lab {{ type filter hook input priority 0; {stall}; }}; }}\n");
    output(&mut command("nft", ["-f", "-"])?, &rules)?;
    wait_for_notice(&page, UNREACHABLE)?;
    page.click("tr[data-key=cam-7] .state")?;
    page.wait_for_text("#detail", UNREACHABLE)?;
    page.screenshot("stalled")?;
    cluster.kubectl("delete peernode cam-7")?;
    run("nft delete table ip stall")?;
    page.wait_for_text("#detail", "Gone")?;
    wait_until_live(&page)?;

    let api_server = cluster.api_server().context("no API server")?;
    for (process, cause) in [(&operator.process, UNREACHABLE), (api_server, "cannot follow the API server")] {
        process.signal(Signal::SIGSTOP)?;
        wait_for_notice(&page, cause)?;
        process.signal(Signal::SIGCONT)?;
        wait_until_live(&page)?;
    }
    Ok(())
}

fn a_frozen_link_is_unknown_in_any_tab_and_behind_a_proxy(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let operator = operator_with_links(&cluster)?;
    let world = World::new(lab)?;
    let [studio, truck] = [world.site(1)?, world.site(2)?];
    let subnet = format!("id: 1, cidrs: [{}/24]", studio.lan.address(0));
    cluster.apply(&(object("Site", "studio", &subnet) + &object("Site", "truck", "id: 2")))?;
    let sidecar = Sidecar::start(&cluster, &cluster.node(&studio.lan, 11)?, QUICK)?;
    let [near_end, _far_end] = world.link(&studio, &truck, "")?;
    let _near = Announcing::start(&lab.host(&studio.lan, 40)?, &[Device::new("cam:near")])?;
    let _far = Announcing::start(&lab.host(&truck.lan, 40)?, &[Device::new("cam:far")])?;

    // A browser allows six plain connections to one server.
    let url = format!("http://{}", operator.page);
    let page = Browser::open(lab, &url)?;
    for _ in 0..6 {
        wait_until_live(&page)?;
        page.open_tab(&url)?;
    }
    page.wait_for_text("#links", "studio ↔ truck: linked")?;

    let no_web_sockets = "http-request deny if { hdr(upgrade) -m found }";
    let proxy = format!("listen page\n bind 127.0.0.1:80\n {no_web_sockets}\n server operator {}", operator.page);
    let _proxy = haproxy(lab, &proxy)?;
    page.open_tab("http://127.0.0.1")?;
    wait_until_live(&page)?;

    for process in [&near_end.gateway.process, &sidecar.process] {
        process.signal(Signal::SIGSTOP)?;
    }
    page.wait_for_text("#links", "studio ↔ truck: unknown")?;
    page.wait_for_text("#problems", "peers Unknown")?;

    // Nor does anything report on this one, because no kubelet starts its gateway.
    cluster.apply(&object("Site", "annex", ""))?;
    cluster.apply(&object("SiteLink", "a", "localSite: studio, remoteSite: annex, listen: ':7400', secretName: a"))?;
    cluster.kubectl("wait sitelink a --for=jsonpath={.status.conditions[0].reason}=NoReport --timeout 90s")?;
    page.wait_for_text("#problems", "studio ↔ annex: unknown")
}

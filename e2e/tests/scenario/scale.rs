//! Thousands of peers.

use anyhow::Result;
use lanyard_crds::{PeerNode, PeerNodeSpec};
use lanyard_e2e::browser::Browser;
use lanyard_e2e::daemons::Operator;
use lanyard_e2e::{Cluster, Lab};

use crate::scenarios;

scenarios![the_page_searches_ten_thousand_peers];

fn the_page_searches_ten_thousand_peers(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let peer = |n| PeerNode::new(&format!("cam-{n}"), PeerNodeSpec::new(format!("hall{}:cam-{n}", n / 100)));
    cluster.create_all((0..10_000).map(peer))?;
    // The statuses trickle in, so the page is busy throughout.
    let operator = Operator::start(&cluster, "--write-rate 20")?;
    let page = Browser::open(lab, &format!("http://{}", operator.page))?;
    page.wait_for_text("#range", "1–100 of 10,000 peers")?;
    assert_eq!(page.evaluate("document.querySelectorAll('#rows tr').length")?, 100);
    page.screenshot("crowd")?;
    page.press("/hall77:")?;
    page.wait_for_text("#rows", "hall77:cam-7799")?;
    assert_eq!(page.text("#range")?, "100 peers");
    page.press(" 7712")?;
    assert_eq!(page.text("#rows a")?, "hall77:cam-7712");
    assert_eq!(cluster.lanyard("peers -o name")?.1.lines().count(), 10_000);
    Ok(())
}

//! `kubectl lanyard`, through the real kubectl.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use lanyard_crds::Phase;
use lanyard_e2e::daemons::Operator;
use lanyard_e2e::process::{command, output};
use lanyard_e2e::{Cluster, Lab, programs};
use serde_json::Value;

use crate::operator::object;
use crate::scenarios;

scenarios![the_plugin_lists_draws_resolves_and_watches];

fn the_plugin_lists_draws_resolves_and_watches(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let _operator = Operator::start(&cluster, "")?;
    assert_eq!(cluster.lanyard("peers")?, (0, "No peers; `kubectl lanyard doctor` may say why.\n".into()));
    cluster.apply(&(object("Site", "lab", "id: 1") + &object("Site", "truck", "id: 2")))?;
    let microscope = "name: 'v4l2:microscope', network: 10.0.0.0/24, roles: [source], services: [{name: a, port: 80}]";
    let peers = [
        ("near", format!("{microscope}, id: a, siteId: 1, addresses: [10.0.0.1]")),
        ("far", format!("{microscope}, id: b, siteId: 2, addresses: [10.0.0.2], via: [2]")),
        (
            "desk",
            r#"name: "desk:\e[2Jmixer", siteId: 1, protocol: chirp, roles: [sink], presence: Departed"#.to_owned(),
        ),
    ];
    cluster.apply(&peers.map(|(name, spec)| object("PeerNode", name, &spec)).concat())?;
    let link = object("SiteLink", "uplink", "localSite: lab, remoteSite: truck, listen: ':7400', secretName: a");
    cluster.apply(&link)?;
    cluster.kubectl("wait --for=condition=Ready peernode/near peernode/far")?;
    cluster.wait_for_phase("desk:\x1b[2Jmixer", Phase::Offline)?;

    for (filter, expected) in [
        ("", "desk near far"),
        ("--site LAB", "desk near"),
        ("--site 2,nowhere", "far"),
        ("--role Sink", "desk"),
        ("--protocol static --site lab", "near"),
        ("--phase online,suspect --context lab", "near far"),
    ] {
        let (_, names) = cluster.lanyard(&format!("peers -o name {filter}"))?;
        assert_eq!(names.replace("peernode.lanyard.dev/", "").replace('\n', " ").trim(), expected, "{filter}");
    }
    let (_, wide) = cluster.lanyard("peers -o wide")?;
    assert!(wide.contains("microscope.v4l2.truck.peers.internal") && wide.contains("desk:\u{fffd}[2Jmixer"), "{wide}");
    let as_json: Value = serde_json::from_str(&cluster.lanyard("peers -o json")?.1)?;
    let (_, yaml) = cluster.lanyard("peers -o yaml")?;
    let as_yaml = output(&mut cluster.tool("kubectl", "create --dry-run=client -o name -f -")?, &yaml)?;
    assert_eq!((as_json["items"].as_array().unwrap().len(), as_yaml.lines().count()), (3, 3));

    // To kubectl, these words are not text unless they are quoted.
    let words = r#"{a: "on", b: "No", c: "1e3", d: "0o17", e: "12:30", f: "~", "y": "2026-01-01"}"#;
    cluster.apply(&object("PeerNode", "words", &format!("name: 'a:words', siteId: 9, attributes: {words}")))?;
    let before = cluster.wait_for_phase("a:words", Phase::Online)?.spec;
    let (_, yaml) = cluster.lanyard("peers --site 9 -o yaml")?;
    cluster.kubectl("delete peernode words")?;
    cluster.apply(&yaml)?;
    assert_eq!(cluster.peer("a:words")?.spec, before);
    let watch = lab.start("json-watch", &mut cluster.plugin("peers --site 9 --watch -o json")?)?;
    watch.wait_for_log("a:words")?;
    cluster.kubectl("delete peernode words")?;
    watch.wait_for_log("deletionTimestamp")?;

    let (_, tree) = cluster.lanyard("tree")?;
    for line in ["lab (site 1, 2 peers, 1 Ready)", "└── link uplink to truck", "└── through a gateway on 10.0.0.0/24"]
    {
        assert!(tree.contains(line), "{tree}");
    }
    assert!(!(wide + &tree).contains('\x1b'));
    let line = format!("{} peers --kubeconfig admin.kubeconfig", programs::path("kubectl-lanyard")?.display());
    let mut terminal = command("script", ["-qec", &line, "/dev/null"])?;
    let coloured = output(terminal.current_dir(lab.path("")).env("TERM", "xterm"), "")?;
    assert!(coloured.contains("\x1b[32mOnline") && !coloured.contains("\x1b[2J"), "{coloured:?}");

    for (address, code, expected) in [
        ("2:v4l2:microscope", 0, "IP:        10.0.0.2"),
        ("Lab:V4L2:Microscope", 0, "DNS name:  microscope.v4l2.lab.peers.internal"),
        ("v4l2:microscope", 1, "1:v4l2:microscope"),
        ("microscope", 1, "2:v4l2:microscope"),
        ("3:v4l2:microscope", 1, "No peer has the address"),
        ("a:b --context other", 2, "other"),
    ] {
        let outcome = cluster.lanyard(&format!("resolve {address}"))?;
        assert!(outcome.0 == code && outcome.1.contains(expected), "{address}: {outcome:?}");
    }

    let helper = lab.write("kubectl_complete-lanyard", cluster.lanyard("completion kubectl")?.1)?;
    fs::set_permissions(helper, fs::Permissions::from_mode(0o755))?;
    let folders =
        [lab.path(""), programs::path("kubectl-lanyard")?.with_file_name("")].map(|path| path.display().to_string());
    let mut completing = cluster.tool("kubectl", "__complete lanyard peers --role so")?;
    assert_eq!(output(completing.env("PATH", folders.join(":") + ":" + &programs::search_path()), "")?, "source\n:4\n");

    let watch = lab.start("watch", &mut cluster.plugin("peers --watch --phase online")?)?;
    watch.wait_for_log("2:v4l2:microscope")?;
    cluster.kubectl(r#"patch peernode near --type merge -p {"spec":{"presence":"Departed"}}"#)?;
    watch.wait_for_log("Offline")?;
    cluster.kubectl("delete peernode far")?;
    watch.wait_for_log("Deleted")?;
    assert_eq!(watch.log().lines().count(), 5, "{}", watch.log());
    assert_eq!(cluster.lanyard("resolve v4l2:microscope")?.0, 1, "it is found, but is not Ready");
    Ok(())
}

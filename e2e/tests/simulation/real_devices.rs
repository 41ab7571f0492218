//! Schedules for the faults of real devices: a name that two share, and a link that loses questions.

use lanyard_crds::{PeerNode, Phase};

use crate::protocol::{MdnsFault, Protocol};
use crate::sidecar::Setup;
use crate::time::SECOND;
use crate::world::{Device, World};

impl World {
    /// Two devices have one identity. Whatever restarts, neither may take the other's object or name.
    pub fn play_namesakes(&mut self) {
        if matches!(self.protocol, Protocol::Mdns(None)) {
            // A responder that follows the specification would rename itself.
            self.protocol = Protocol::Mdns(self.rng.choice(MdnsFault::ALL));
        }
        self.devices[1].identity = 0;
        self.start_daemons();
        let first = self.rng.usize(..2);
        self.start_device(first);
        let head_start = self.rng.u32(..8);
        self.run_and_check(head_start);
        self.start_device(1 - first);
        self.run_and_check(20);
        let names = self.dns_names();

        for _ in 0..6 {
            let node = self.rng.usize(..self.sidecars.len());
            let device = self.rng.usize(..2);
            let says_goodbye = self.rng.bool();
            let seconds = self.rng.u32(1..25);
            match self.rng.u8(..3) {
                0 => {
                    self.sidecars[node] = None;
                    self.run_and_check(seconds);
                    self.start_sidecar(node);
                }
                1 => self.freeze_sidecar(node, self.now + seconds * SECOND),
                _ => {
                    self.stop_device(device, says_goodbye);
                    self.run_and_check(seconds);
                    self.start_device(device);
                }
            }
            let seconds = self.rng.u32(1..25);
            self.run_and_check(seconds);
        }
        self.run_and_check(90);
        self.check_recovery();
        assert!(names.len() == 2 && names[0] != names[1], "{names:?}");
        assert_eq!(self.dns_names(), names);
        for PeerNode { spec, status, .. } in self.peers.objects.values() {
            let has_fallback_name = status.as_ref().is_some_and(|status| status.dns_name.contains("--"));
            assert_eq!(has_fallback_name, spec.shared_id().is_some(), "the keeper of the id must keep the name");
        }
    }

    fn dns_names(&self) -> Vec<String> {
        self.peers.objects.values().filter_map(|object| Some(object.status.as_ref()?.dns_name.clone())).collect()
    }
}

/// A LAN whose 40 devices each miss a third of the queries, once all of them have objects.
fn lossy_lan(protocol: Protocol, sidecars: usize) -> World {
    let mut world = World::new(1);
    world.protocol = protocol;
    world.max_peers = 100;
    world.query_loss = 1.0 / 3.0;
    world.devices = (0..40).map(|n| Device::new(n, world.now)).collect();
    world.set_up((0..sidecars).map(|node| Setup { node, is_lasting: true }).collect());
    world.start_daemons();
    for n in 0..40 {
        world.start_device(n);
        world.run_for(SECOND / 7);
    }
    run_seconds(&mut world, 40);
    assert_eq!(world.peers.objects.len(), 40);
    world
}

fn run_seconds(world: &mut World, seconds: u32) {
    for _ in 0..seconds {
        world.run_for(SECOND);
    }
}

#[test]
fn forty_devices_on_a_lossy_link_stay_and_a_crashed_one_goes() {
    let faulty = MdnsFault::ALL.map(|fault| Protocol::Mdns(Some(fault)));
    for protocol in [Protocol::Mdns(None), Protocol::Chirp, Protocol::Gige].into_iter().chain(faulty) {
        let mut world = lossy_lan(protocol, 1);
        run_seconds(&mut world, 600);
        let losses = world.tally.losses;
        println!("{protocol:?}: {losses} false losses");
        assert!(losses <= 1, "{protocol:?} has {losses} false losses");

        world.stop_device(7, false);
        run_seconds(&mut world, 30);
        let is_offline = |object: &&PeerNode| object.status.as_ref().is_some_and(|it| it.phase == Some(Phase::Offline));
        let offline: Vec<_> = world.peers.objects.values().filter(is_offline).map(|it| it.spec.addresses[0]).collect();
        assert_eq!(offline, [world.devices[7].address], "{protocol:?}");
    }
}

/// An answer that comes only by unicast is heard by its asker alone, so such devices are left out.
#[test]
fn eight_sidecars_ask_about_as_much_as_one() {
    let faulty = [MdnsFault::IgnoresSrv, MdnsFault::ReadsOneQuestion].map(|fault| Protocol::Mdns(Some(fault)));
    for protocol in [Protocol::Mdns(None), Protocol::Chirp].into_iter().chain(faulty) {
        let [one, eight] = [1, 8].map(|sidecars| {
            let mut world = lossy_lan(protocol, sidecars);
            world.tally.queries = 0;
            run_seconds(&mut world, 180);
            world.tally.queries
        });
        println!("{protocol:?}: {one} queries from one sidecar, {eight} from eight");
        assert!(eight < one * 3 / 2, "{protocol:?}: {one} queries from one sidecar, {eight} from eight");
    }
}

//! What the example says when it has no arguments.

use std::process::Command;

#[test]
fn it_says_what_its_arguments_are() {
    let output = Command::new(env!("CARGO_BIN_EXE_lanyard-recorder")).output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("NAMESPACE IMAGE"));
}

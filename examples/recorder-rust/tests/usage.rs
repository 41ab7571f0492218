use std::process::Command;

#[test]
fn it_says_what_its_arguments_are() {
    let ended = Command::new(env!("CARGO_BIN_EXE_lanyard-recorder")).output().unwrap();
    assert!(!ended.status.success() && String::from_utf8_lossy(&ended.stderr).contains("NAMESPACE IMAGE"));
}

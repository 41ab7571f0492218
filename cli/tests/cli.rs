//! What the plugin does without a cluster.

use std::process::Command;

/// The exit code, and all that the plugin printed.
fn run(arguments: &[&str]) -> (i32, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_kubectl-lanyard")).env_clear().args(arguments).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn a_mistake_is_named() {
    for (line, message) in [
        ("peers --role sorce", "choose from: source"),
        ("peers --phase up", "choose from: Online"),
        ("tree -l owner:news", "is none of key=value"),
        ("declare", "<PEER>"),
        ("declare cam:a Studio_A", "such as studio-a"),
        ("declare --all cam:a", "cannot be used with"),
        ("peers -o xml", "wide, json, yaml, name"),
        ("peers --kubeconfig /nowhere", "/nowhere"),
    ] {
        let (code, text) = run(&line.split(' ').collect::<Vec<_>>());
        assert!(code == 2 && text.contains(message), "{line}: {text}");
    }
}

#[test]
fn commands_flags_and_values_are_completed() {
    for (words, expected) in [
        (&["do"][..], "doctor\n:4\n"),
        (&["peers", "--ph"], "--phase\n:4\n"),
        (&["peers", "--phase", "O"], "Online\nOffline\n:4\n"),
        (&["peers", "--kubeconfig", ""], ":0\n"),
    ] {
        assert_eq!(run(&[&["__complete", "--"], words].concat()), (0, expected.to_owned()));
    }
}

#[test]
fn bash_completes_with_its_script() {
    let (_, script) = run(&["completion", "BASH"]);
    let ask = "COMP_WORDS=(kubectl-lanyard tr); COMP_CWORD=1
        $(complete -p kubectl-lanyard | grep -o ' _[^ ]*') kubectl-lanyard tr kubectl-lanyard; echo $COMPREPLY";
    let output = Command::new("bash").args(["-c", &format!("{script}\n{ask}")]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "tree\n", "{output:?}");
}

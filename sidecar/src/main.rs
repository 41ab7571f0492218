fn main() -> std::process::ExitCode {
    lanyard_sidecar::main()
}

fn main() -> std::process::ExitCode {
    lanyard_operator::main()
}

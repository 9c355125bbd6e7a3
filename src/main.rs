fn main() -> std::process::ExitCode {
    beehive::main()
}

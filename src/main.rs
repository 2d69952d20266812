//! The `floodmark` binary.

fn main() -> std::process::ExitCode {
    floodmark::App::new().main()
}

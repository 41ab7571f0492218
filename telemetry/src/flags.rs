//! Reads flags and environment variables as people type them.

use std::fmt::Display;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use clap::builder::{BoolishValueParser, TypedValueParser};
use clap::{Arg, Command};

/// Gives every flag of `command` and its subcommands a `LANYARD_` variable. An empty variable counts as unset.
pub fn with_environment(command: Command) -> Command {
    let add_variable = |arg: Arg| {
        let Some(flag) = arg.get_long() else { return arg };
        let variable = format!("LANYARD_{}", flag.to_uppercase().replace('-', "_"));
        let is_blank = std::env::var(&variable).is_ok_and(|value| value.trim().is_empty());
        if is_blank { arg } else { arg.env(variable).hide_env_values(true) }
    };
    // The last of a repeated flag counts, so that a chart's extra arguments can override its own.
    command.args_override_self(true).mut_args(add_variable).mut_subcommands(with_environment)
}

/// Parses any value, ignoring the space around it.
pub fn trimmed<T: FromStr<Err: Display>>(text: &str) -> Result<T, String> {
    text.trim().parse().map_err(|error: T::Err| error.to_string())
}

/// Parses a switch, so that its variable may be `true`, `Yes`, `1`, `off` and the like.
pub fn switch(text: &str) -> Result<bool, String> {
    let value = BoolishValueParser::new().parse_ref(&Command::new(""), None, text.trim().as_ref());
    value.map_err(|_| "write true or false".to_owned())
}

/// Parses a number within `range`.
pub fn number<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: FromStr + PartialOrd + Display + Clone,
{
    move |text| match text.trim().parse() {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => Err(format!("write a whole number from {} to {}", range.start(), range.end())),
    }
}

/// Parses a duration within `range`, such as `500ms`, `1m30s`, or a number of seconds.
pub fn duration(range: RangeInclusive<Duration>) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    move |text| {
        let text = text.trim();
        // humantime reads "M" as months, which no setting here could mean, so the text is put in lower case.
        let with_unit = if text.parse::<f64>().is_ok() { format!("{text}s") } else { text.to_lowercase() };
        match humantime::parse_duration(&with_unit) {
            Ok(duration) if range.contains(&duration) => Ok(duration),
            _ => {
                let min = humantime::format_duration(*range.start());
                let max = humantime::format_duration(*range.end());
                Err(format!("write a duration from {min} to {max}, with a unit: ms, s, m or h"))
            }
        }
    }
}

/// Parses an address to listen on: `IP:PORT`, `localhost:PORT`, or `:PORT` for every IPv4 address.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let address = text.parse().ok().or_else(|| short_listen_address(text));
    address.ok_or_else(|| "write an address and a port, such as 127.0.0.1:8080, [::]:8080 or :8080".to_owned())
}

/// The same as [`listen_address`], but `:PORT` stands for both families, as [`listen`](crate::listen) takes them.
pub fn dual_stack_address(text: &str) -> Result<SocketAddr, String> {
    match text.trim().strip_prefix(':').and_then(|port| port.parse().ok()) {
        Some(port) => Ok(SocketAddr::new(Ipv6Addr::UNSPECIFIED.into(), port)),
        None => listen_address(text),
    }
}

/// Parses the forms of a listening address that [`SocketAddr`] does not accept.
fn short_listen_address(text: &str) -> Option<SocketAddr> {
    let (host, port) = text.rsplit_once(':')?;
    let host = match host {
        "" => Ipv4Addr::UNSPECIFIED.into(),
        _ if host.eq_ignore_ascii_case("localhost") => Ipv4Addr::LOCALHOST.into(),
        // A pod's `$(IP):PORT` has no brackets, whichever family the cluster uses.
        _ => host.parse().ok()?,
    };
    Some(SocketAddr::new(host, port.parse().ok()?))
}

/// Parses a range of ports, written as `FIRST-LAST`.
pub fn port_range(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    const ADVICE: &str = "write a range of ports, such as 20000-29999";
    let (first, last) = text.split_once('-').ok_or(ADVICE)?;
    let first: u16 = first.trim().parse().map_err(|_| ADVICE)?;
    let last: u16 = last.trim().parse().map_err(|_| ADVICE)?;
    if first == 0 || first > last {
        return Err(ADVICE);
    }
    Ok(first..=last)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_as_typed_and_bounded() {
        let parse = duration(Duration::from_secs(1)..=Duration::from_secs(3600));
        for text in ["90", " 90s\r\n", "1m30s", "1M 30S", "1.5m"] {
            assert_eq!(parse(text), Ok(Duration::from_secs(90)), "{text:?}");
        }
        for text in ["", "soon", "10ms", "2h", "-5"] {
            assert_eq!(parse(text).unwrap_err(), "write a duration from 1s to 1h, with a unit: ms, s, m or h");
        }
    }

    #[test]
    fn listen_addresses_have_short_forms() {
        for (text, expected) in [
            (":53", "0.0.0.0:53"),
            ("Localhost:80 ", "127.0.0.1:80"),
            ("[::]:1", "[::]:1"),
            ("fd00::1:80", "[fd00::1]:80"),
        ] {
            assert_eq!(listen_address(text).unwrap().to_string(), expected);
        }
        assert!(listen_address("8080").is_err());
    }
}

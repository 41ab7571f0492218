//! Validates registrations for `tests/oracle.py`. Each line of input is `<version> <body>`. Each line of output is
//! `ok`, or says what is wrong.

use std::io::{self, BufRead};

use lanyard_nmos::Resource;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    for line in io::stdin().lock().lines() {
        let line = line?;
        let (api, body) = line.split_once(' ').ok_or("a line has no version")?;
        match Resource::from_registration(api.parse()?, body.as_bytes()) {
            Ok(_) => println!("ok"),
            Err(invalid) => println!("{}", invalid.to_string().escape_debug()),
        }
    }
    Ok(())
}

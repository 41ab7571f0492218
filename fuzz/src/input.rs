//! Divides the fuzzer's inputs, and builds the seeds.

/// The marker that divides an input into datagrams, or into the reads of a stream.
pub const CUT: &[u8] = b"@@@@";

/// Splits an input at each [`CUT`].
pub fn pieces(mut input: &[u8]) -> Vec<&[u8]> {
    let mut pieces = Vec::new();
    while let Some(at) = input.windows(CUT.len()).position(|window| window == CUT) {
        pieces.push(&input[..at]);
        input = &input[at + CUT.len()..];
    }
    pieces.push(input);
    pieces
}

/// Makes one seed of each text.
pub fn texts(all: &[&str]) -> Vec<Vec<u8>> {
    all.iter().map(|text| text.as_bytes().to_vec()).collect()
}

/// Decodes the hexadecimal first column of a file of captured packets.
pub fn captured(file: &str) -> Vec<Vec<u8>> {
    let byte = |pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
    let first_column = file.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split(' ').next());
    first_column.map(|hex| hex.as_bytes().chunks(2).filter_map(byte).collect()).collect()
}

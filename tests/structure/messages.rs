//! A program that embeds the library has no command line, so its errors must name no flag.

use crate::sources::{File, Sources};
use crate::tokens::Token;

/// These are for the system's own programs, which the user of any program may have to run.
const SYSTEM_FLAGS: [&str; 2] = ["losetup -d", "-o dax"];

/// Whether text has a flag, such as `--size`, `--{name}` or `-y`, or a mount option such as `hdd=`.
fn names_a_flag(text: &str) -> bool {
    let text = SYSTEM_FLAGS.iter().fold(text.to_owned(), |text, flag| text.replace(flag, ""));
    text.split([' ', '\n', '`', '(']).any(|word| {
        let flag = word.strip_prefix("--").or(word.strip_prefix('-')).unwrap_or("");
        let option = word.trim_end_matches([',', ';', '.']).strip_suffix('=').unwrap_or("");
        flag.starts_with(|first: char| first.is_ascii_lowercase() || first == '{')
            || (text.contains(' ') && option.starts_with(|first: char| first.is_ascii_lowercase()))
    })
}

/// The strings that name a flag, except the first argument of `error::advice`.
fn flags_in(file: &File) -> Vec<&str> {
    let is_guarded = |before: &[Token]| before[0].word() == Some("advice");
    let texts = file.tokens.windows(3).filter_map(|tokens| match &tokens[2] {
        Token::Text(text) if !is_guarded(&tokens[..2]) => Some(&text[..]),
        _ => None,
    });
    texts.filter(|text| names_a_flag(text)).collect()
}

#[test]
fn the_library_names_a_flag_only_where_there_is_a_command_line() {
    let sources = Sources::read("src");
    let is_embedded = |file: &&File| !["cli/", "fuse/"].iter().any(|at| file.name.starts_with(at));
    let found = sources.files().filter(is_embedded).map(|file| (&file.name[..], flags_in(file)));
    let found: Vec<_> = found.filter(|(_, flags)| !flags.is_empty()).collect();
    // That one is `error::setting`, which makes a flag of a field's name.
    assert_eq!(found, [("error.rs", vec!["--{}"])], "use `error::setting` or `error::advice`");
}

#[test]
fn flags_are_found_in_every_form() {
    let code = r#"
        f("give --hdd"); f("run fsck-zonal -y"); f("fixes --{field}"); f("the option hdd= or not");
        advice("use --sparse", "lower --size"); f("a read-only volume, of -1 zones");
    "#;
    let sources = Sources::parse([("lib.rs", code)]);
    let expected = [
        "give --hdd",
        "run fsck-zonal -y",
        "fixes --{field}",
        "the option hdd= or not",
        "lower --size",
    ];
    assert_eq!(flags_in(sources.files().next().unwrap()), expected);
}

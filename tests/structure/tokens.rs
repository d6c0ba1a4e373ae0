//! Splits Rust source into tokens, just finely enough to find its paths and its strings.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Token {
    Word(String),
    /// What is between a string's quotes.
    Text(String),
    PathSeparator,
    Symbol(char),
}

impl Token {
    pub fn word(&self) -> Option<&str> {
        if let Token::Word(word) = self { Some(word) } else { None }
    }
}

/// The tokens of a file, without its comments and its unit tests.
pub fn tokenize(source: &str) -> Vec<Token> {
    let mut rest = source.split("#[cfg(test)]\nmod tests").next().unwrap();
    let mut tokens = Vec::new();
    while let Some(first) = rest.chars().next() {
        let (length, token) = if rest.starts_with("//") {
            (rest.find('\n').unwrap_or(rest.len()), None)
        } else if let Some(raw) = rest.strip_prefix("r#\"") {
            let end = raw.find("\"#").unwrap();
            (end + 5, Some(Token::Text(raw[..end].into())))
        } else if first == '"' {
            let end = closing_quote(rest, '"');
            (end + 1, Some(Token::Text(rest[1..end].into())))
        } else if rest.starts_with("'\\") || first == '\'' && rest.chars().nth(2) == Some('\'') {
            (closing_quote(rest, '\'') + 1, None)
        } else if rest.starts_with("::") {
            (2, Some(Token::PathSeparator))
        } else if is_in_word(first) {
            let end = rest.find(|next| !is_in_word(next)).unwrap_or(rest.len());
            (end, Some(Token::Word(rest[..end].into())))
        } else {
            (first.len_utf8(), (!first.is_whitespace()).then_some(Token::Symbol(first)))
        };
        tokens.extend(token);
        rest = &rest[length..];
    }
    tokens
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Where a literal ends that begins with `quote`.
fn closing_quote(literal: &str, quote: char) -> usize {
    let mut characters = literal.char_indices().skip(1);
    loop {
        match characters.next().expect("the literal is closed") {
            (_, '\\') => drop(characters.next()),
            (at, character) if character == quote => return at,
            _ => {}
        }
    }
}

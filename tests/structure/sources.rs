//! The files of a crate, and which of them use which.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::tokens::{Token, tokenize};

/// A path such as `super::queue::Queue`. A module is known by its path from the crate's root.
type ItemPath = Vec<String>;

pub struct File {
    /// From the crate's directory, such as `meta/mod.rs`.
    pub name: String,
    pub tokens: Vec<Token>,
    /// What each name that a `use` brings in stands for.
    imports: BTreeMap<String, ItemPath>,
    /// The paths in its code, and those that it imports for itself. Re-exporting is not using.
    paths: Vec<ItemPath>,
}

pub struct Sources(BTreeMap<ItemPath, File>);

impl Sources {
    /// Reads the crate in a directory of the package.
    pub fn read(directory: &str) -> Sources {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(directory);
        let (mut files, mut to_visit) = (Vec::new(), vec![root.clone()]);
        while let Some(path) = to_visit.pop() {
            if path.is_dir() {
                to_visit.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let name = path.strip_prefix(&root).unwrap().display().to_string();
                files.push((name, std::fs::read_to_string(path).unwrap()));
            }
        }
        assert!(!files.is_empty());
        Sources::parse(files.iter().map(|(name, text)| (&name[..], &text[..])))
    }

    /// Takes each file's name and text.
    pub fn parse<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Sources {
        let parse = |(name, text): (&str, &str)| {
            let parts = name.trim_end_matches(".rs").split('/');
            let module = parts.filter(|part| !["lib", "main", "mod"].contains(part));
            (module.map(String::from).collect(), File::parse(name, text))
        };
        Sources(files.into_iter().map(parse).collect())
    }

    pub fn files(&self) -> impl Iterator<Item = &File> {
        self.0.values()
    }

    /// For each file, the other files that define something which it uses.
    pub fn uses(&self) -> BTreeMap<&str, BTreeSet<&str>> {
        let mut uses = BTreeMap::new();
        for (module, file) in &self.0 {
            let used = file.paths.iter().filter_map(|path| self.definer(module, path));
            let names = used.map(|used| &used.name[..]).filter(|&name| name != file.name);
            uses.insert(&file.name[..], names.collect());
        }
        uses
    }

    /// The file that defines what `path` names within `module`. A module is not defined by a file.
    fn definer(&self, module: &[String], path: &[String]) -> Option<&File> {
        let (file, (first, rest)) = (&self.0[module], path.split_first()?);
        let child = [module, std::slice::from_ref(first)].concat();
        match (&first[..], file.imports.get(first)) {
            ("crate", _) => self.definer(&[], rest),
            ("self", _) => self.definer(module, rest),
            ("super", _) => self.definer(module.split_last()?.1, rest),
            _ if !rest.is_empty() && self.0.contains_key(&child) => self.definer(&child, rest),
            (_, Some(imported)) if *imported == ["self", first] => Some(file),
            (_, Some(imported)) if !self.is_in_crate(module, &imported[0]) => None,
            (_, Some(imported)) => self.definer(module, &[imported, rest].concat()),
            _ if self.0.contains_key(&child) => None,
            _ => Some(file),
        }
    }

    /// Whether an import that begins with `first` is of this crate's own items.
    fn is_in_crate(&self, module: &[String], first: &String) -> bool {
        ["crate", "self", "super"].contains(&&first[..])
            || self.0.contains_key(&[module, std::slice::from_ref(first)].concat())
    }
}

impl File {
    /// Whether the file has this code, however it is spaced. Comments and strings do not count.
    pub fn contains(&self, code: &str) -> bool {
        let wanted = tokenize(code);
        self.tokens.windows(wanted.len()).any(|tokens| tokens == wanted)
    }

    fn parse(name: &str, text: &str) -> File {
        // An indented import is in a module within the file, whose `super` is the file itself.
        let text = text.replace("    use super::", "    use self::");
        let (tokens, mut imports, mut paths) = (tokenize(&text), BTreeMap::new(), Vec::new());
        let mut rest = &tokens[..];
        let mut previous = &Token::Symbol(';');
        while let [token, after @ ..] = rest {
            match (token.word(), after.first()) {
                (Some("use"), Some(Token::Word(_))) => {
                    let is_reexport =
                        previous.word() == Some("pub") || *previous == Token::Symbol(')');
                    let mut imported = Vec::new();
                    rest = parse_tree(after, Vec::new(), &mut imported);
                    if !is_reexport {
                        paths.extend(imported.iter().map(|(_, path)| path.clone()));
                    }
                    imports.extend(imported);
                }
                (Some(word), next)
                    if *previous != Token::Symbol('.')
                        && (next == Some(&Token::PathSeparator)
                            || next == Some(&Token::Symbol('('))
                            || word.starts_with(char::is_uppercase)) =>
                {
                    let (path, after) = parse_path(rest);
                    paths.push(path);
                    rest = after;
                }
                _ => rest = after,
            }
            previous = &tokens[tokens.len() - rest.len() - 1];
        }
        File { name: name.into(), tokens, imports, paths }
    }
}

/// Parses `a::b::c`, and returns what follows it too.
fn parse_path(mut tokens: &[Token]) -> (ItemPath, &[Token]) {
    let mut path = Vec::new();
    while let [Token::Word(word), rest @ ..] = tokens {
        path.push(word.clone());
        match rest {
            [Token::PathSeparator, rest @ ..] => tokens = rest,
            _ => return (path, rest),
        }
    }
    (path, tokens)
}

/// Parses what follows `use`, adds each name with its path to `found`, and returns the rest.
fn parse_tree<'a>(
    tokens: &'a [Token],
    mut path: ItemPath,
    found: &mut Vec<(String, ItemPath)>,
) -> &'a [Token] {
    let (more, mut rest) = parse_path(tokens);
    path.extend(more);
    if rest[0] == Token::Symbol('{') {
        while rest[0] != Token::Symbol('}') {
            rest = &rest[1..];
            if rest[0] != Token::Symbol('}') {
                rest = parse_tree(rest, path.clone(), found);
            }
        }
        return &rest[1..];
    }
    if rest[0] == Token::Symbol('*') {
        let is_of_enum = path.last().unwrap().starts_with(char::is_uppercase);
        assert!(is_of_enum || path == ["self"], "a glob import hides which files are used");
        return &rest[1..];
    }
    path.pop_if(|last| last == "self");
    let (name, rest) = match rest {
        [keyword, Token::Word(name), rest @ ..] if keyword.word() == Some("as") => (name, rest),
        _ => (path.last().unwrap(), rest),
    };
    found.push((name.clone(), path.clone()));
    rest
}

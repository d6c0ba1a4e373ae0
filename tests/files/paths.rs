//! Finding, creating and removing by path.

use zonal::{Error, FileKind, Files, Ino, NewInode, OpenMode};

use crate::new_files;

fn symlink(files: &Files, directory: Ino, name: &str, target: &str) {
    let mut link = NewInode::new(FileKind::Symlink, 0o777);
    link.target = target.as_bytes();
    files.volume().create(directory, name.as_bytes(), &link).unwrap();
}

#[test]
fn each_mode_treats_a_missing_and_an_existing_file_as_it_says() {
    let (_, files) = new_files();
    assert!(matches!(files.open("f", OpenMode::Existing), Err(Error::NotFound)));
    assert!(matches!(files.open("none/f", OpenMode::Create), Err(Error::NotFound)));
    files.open("f", OpenMode::CreateNew).unwrap().append(b"data").unwrap();
    assert!(matches!(files.open("/f", OpenMode::CreateNew), Err(Error::Exists)));
    for (mode, size) in [(OpenMode::Existing, 4), (OpenMode::Create, 4), (OpenMode::Truncate, 0)] {
        assert_eq!(files.open("f", mode).unwrap().attr().unwrap().size, size);
    }
    assert!(matches!(files.open("/", OpenMode::Create), Err(Error::IsDirectory)));
    assert!(matches!(files.open("f/g", OpenMode::Create), Err(Error::NotDirectory)));
    assert!(matches!(files.create_dir_all("f"), Err(Error::NotDirectory)));
}

#[test]
fn links_and_dots_lead_where_they_would_on_a_mount_and_never_out_of_the_volume() {
    let (_, files) = new_files();
    let deep = files.create_dir_all("/a/b").unwrap();
    let file = files.open("a/b/f", OpenMode::Create).unwrap().ino();
    symlink(&files, deep, "up", "../..");
    symlink(&files, deep, "absolute", "/a/b/f");
    symlink(&files, deep, "dangling", "new");
    symlink(&files, deep, "loop", "loop");
    for path in ["a//b/./f", "../../a/b/f", "a/b/up/a/b/f", "a/b/absolute", "a/b/up/../a/b/f"] {
        assert_eq!(files.open(path, OpenMode::Existing).unwrap().ino(), file, "{path}");
    }
    assert_eq!(files.attr("a/b/absolute").unwrap().kind, FileKind::Symlink);
    assert!(matches!(files.open("a/b/loop", OpenMode::Create), Err(Error::Invalid(_))));
    assert!(matches!(files.open("a/b/dangling", OpenMode::CreateNew), Err(Error::Exists)));
    let created = files.open("a/b/dangling", OpenMode::Create).unwrap();
    assert_eq!(files.attr("a/b/new").unwrap().ino, created.ino());
}

#[test]
fn a_listing_is_whole_and_in_order_and_counts_buffered_bytes() {
    let (_, files) = new_files();
    let names: Vec<_> = (0..2048).map(|number| format!("{number:04}")).collect();
    let open: Vec<_> =
        names.iter().map(|name| files.open(name, OpenMode::Create).unwrap()).collect();
    open[7].append(b"buffered").unwrap();
    let entries = files.read_dir("/").unwrap();
    assert!(entries.iter().map(|entry| &entry.name[..]).eq(names.iter().map(String::as_bytes)));
    assert_eq!(entries[7].attr.size, 8);
}

#[test]
fn a_removed_file_lives_until_its_last_handle_is_dropped() {
    let (_, files) = new_files();
    let empty = files.volume().space();
    files.create_dir_all("d").unwrap();
    let (first, second) = [(); 2].map(|()| files.open("d/f", OpenMode::Create).unwrap()).into();
    files.hard_link("d/f", "d/g").and_then(|()| files.rename("d/g", "h")).unwrap();
    ["d/f", "h"].iter().try_for_each(|path| files.remove_file(path)).unwrap();
    files.remove_dir("d").unwrap();
    first.append(b"still here").unwrap();
    drop((first, files.create_unnamed(Ino::ROOT).unwrap()));
    assert_eq!(second.read_at(0, &mut [0; 99]).unwrap(), 10);
    drop(second);
    assert_eq!(files.volume().space(), empty);
}

#[test]
fn threads_that_create_one_path_all_get_the_same_file() {
    let (_, files) = new_files();
    for round in 0..200 {
        let path = format!("{round}/below/f");
        let open = || {
            files.create_dir_all(format!("{round}/below")).unwrap();
            files.open(&path, OpenMode::Create).unwrap().append(b"x").unwrap();
        };
        std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(open))));
        assert_eq!(files.attr(&path).unwrap().size, 4);
    }
}

//! The descriptors of the recorded threads. Only those of interest are kept.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::Rc;

use zonal::recording::FileId;

use super::tree::Tree;

#[derive(Clone)]
pub enum Target {
    Recorded(FileId),
    /// A file that is older than the recording. It joins the recording if it is changed.
    Unchanged(PathBuf),
    /// The file in /proc through which this thread is given a name.
    NameOf(u32),
}

/// What `open` makes, and `dup` and `fork` share.
pub struct OpenFile {
    pub target: Target,
    pub position: u64,
    pub flags: i32,
}

#[derive(Clone)]
pub struct Descriptor {
    pub file: Rc<RefCell<OpenFile>>,
    pub closes_on_exec: bool,
}

#[derive(Clone, Default)]
pub struct Descriptors(pub BTreeMap<i32, Descriptor>);

impl Descriptors {
    /// Gives a number a new meaning, or none.
    pub fn set(&mut self, number: i32, descriptor: Option<Descriptor>, tree: &mut Tree) {
        let closed = match descriptor {
            Some(descriptor) => self.0.insert(number, descriptor),
            None => self.0.remove(&number),
        };
        if let Some(Descriptor { file, .. }) = closed
            && let Target::Recorded(id) = file.borrow().target
        {
            tree.close(id, Rc::strong_count(&file) == 1);
        }
    }

    pub fn close_if(&mut self, tree: &mut Tree, condition: impl Fn(i32, &Descriptor) -> bool) {
        let chosen = self.0.iter().filter(|&(&number, descriptor)| condition(number, descriptor));
        for number in chosen.map(|(&number, _)| number).collect::<Vec<_>>() {
            self.set(number, None, tree);
        }
    }
}

/// What a system call's meaning depends on. Threads share parts of it.
#[derive(Clone, Default)]
pub struct Thread {
    pub name: Vec<u8>,
    pub descriptors: Rc<RefCell<Descriptors>>,
    pub directory: Rc<RefCell<PathBuf>>,
}

impl Thread {
    /// Stops sharing the parts that `flags` name, as unshare(2) does.
    pub fn unshare(&mut self, flags: i32) {
        if flags & libc::CLONE_FILES != 0 && Rc::strong_count(&self.descriptors) > 1 {
            self.descriptors = Rc::new((*self.descriptors).clone());
        }
        if flags & libc::CLONE_FS != 0 {
            self.directory = Rc::new((*self.directory).clone());
        }
    }

    pub fn open_file(&self, number: i32) -> Option<Rc<RefCell<OpenFile>>> {
        self.descriptors.borrow().0.get(&number).map(|descriptor| descriptor.file.clone())
    }

    pub fn exit(self, tree: &mut Tree) {
        if let Some(last) = Rc::into_inner(self.descriptors) {
            last.into_inner().close_if(tree, |_, _| true);
        }
    }
}

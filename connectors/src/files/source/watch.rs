//! Files that are still being written when a watched folder is looked at.
//!
//! A file is read once, up to where it ends then. One that is copied into the folder would so lose its later rows.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use floodmark_dataflow::text::printable;
use parking_lot::Mutex;

use crate::format::read::Warn;

/// A file that has not changed for this long is taken to be whole.
const QUIET: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Look {
    size: u64,
    modified: SystemTime,
}

impl Look {
    fn at(file: &str) -> Option<Self> {
        let found = std::fs::metadata(file).ok()?;
        Some(Self { size: found.len(), modified: found.modified().ok()? })
    }

    fn is_fresh(&self) -> bool {
        self.modified.elapsed().unwrap_or_else(|ahead| ahead.duration()) < QUIET
    }
}

/// The local files that have been handed out and are still there, with their sizes at the time.
#[derive(Debug, Default)]
pub(super) struct Watch(Mutex<HashMap<String, u64>>);

impl Watch {
    /// Leaves the files that are empty or growing to a later look, and warns of those that have grown too late.
    ///
    /// It waits for fresh files and does not just leave them, so that files which came together are read together.
    pub(super) fn whole_files(&self, files: Vec<String>, warn: &Warn) -> Vec<String> {
        let mut taken = self.0.lock();
        let mut seen: Vec<_> = files.into_iter().filter_map(|file| Some((Look::at(&file)?, file))).collect();
        seen.retain(|(look, _)| look.size > 0);
        let is_doubtful = |(look, file): &(Look, String)| look.is_fresh() && !taken.contains_key(file);
        let doubtful: Vec<_> = seen.iter().map(is_doubtful).collect();
        if doubtful.contains(&true) {
            std::thread::sleep(QUIET);
        }
        let mut doubtful = doubtful.into_iter();
        seen.retain(|(look, file)| doubtful.next() != Some(true) || Look::at(file) == Some(*look));
        for (_, file) in seen.iter().filter(|(look, file)| taken.get(file).is_some_and(|size| *size != look.size)) {
            warn(format!(
                "{} has changed since it was found, and a file is read only once. Move whole files into a watched \
                 folder, or set 'floodmark.follow' = 'true' for files that grow",
                printable(file)
            ));
        }
        *taken = seen.iter().map(|(look, file)| (file.clone(), look.size)).collect();
        seen.into_iter().map(|(_, file)| file).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::sync::Arc;

    use super::*;

    #[test]
    fn a_file_is_taken_once_it_is_whole_and_later_growth_is_reported() {
        let folder = tempfile::tempdir().unwrap();
        let files = ["empty", "growing", "whole"].map(|name| format!("{}/{name}", folder.path().display()));
        let [_, mut growing, mut whole] = files.each_ref().map(|file| std::fs::File::create(file).unwrap());
        let warnings = Arc::new(Mutex::new(Vec::new()));
        let (watch, heard) = (Watch::default(), warnings.clone());
        let warn: Warn = Arc::new(move |warning| heard.lock().push(warning));
        let look = || watch.whole_files(files.to_vec(), &warn);
        whole.write_all(b"x").unwrap();
        let first = std::thread::scope(|scope| {
            let looking = scope.spawn(look);
            while !looking.is_finished() {
                growing.write_all(b"x").unwrap();
            }
            looking.join().unwrap()
        });
        assert_eq!((&first[..], &look()[..], warnings.lock().len()), (&files[2..], &files[1..], 0));
        whole.write_all(b"y").unwrap();
        look();
        assert!(warnings.lock()[0].contains("whole has changed since it was found"));
    }
}

//! `ticklane new` makes a project that Cargo builds and tests.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::program::{Output, TICKLANE};

fn new(parent: &Path, arguments: &[&str]) -> Output {
    Output::of(Command::new(TICKLANE).current_dir(parent).arg("new").args(arguments), b"")
}

fn cargo(project: &Path, arguments: &[&str]) -> Output {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(project).args(arguments).arg("--offline");
    cargo.env("CARGO_TARGET_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).join("new"));
    Output::of(&mut cargo, b"").ok()
}

/// The name and version lines of each package in a lock file that comes from a registry.
fn registry_packages(folder: &Path) -> Vec<String> {
    let lock_file = fs::read_to_string(folder.join("Cargo.lock")).unwrap();
    let packages = lock_file.split("[[package]]").filter_map(|package| package.split_once("source = "));
    packages.map(|(name_and_version, _)| name_and_version.to_owned()).collect()
}

#[test]
#[ignore = "compiles a project, which takes minutes"]
fn a_new_project_and_the_tutorial_pass_their_tests_without_building_the_server() {
    let parent = tempfile::tempdir().unwrap();
    new(parent.path(), &["my jobs/web-hits"]).ok();
    let project = parent.path().join("my jobs/web-hits");

    let test = cargo(&project, &["test", "--message-format", "json"]).stdout;
    assert!(test.contains("test result: ok. 1 passed"), "{test}");
    assert!(test.contains("#timely@"), "Cargo no longer lists what it builds in this form");
    for heavy in ["datafusion", "rdkafka", "openssl-sys", "usearch", "parquet"] {
        assert!(!test.contains(&format!("#{heavy}@")), "the node's test has built {heavy}");
    }
    let light = cargo(&project, &["tree", "--package", "nodes", "--prefix", "none"]).stdout;
    assert!(!light.lines().any(|line| line.starts_with("cc v")), "the light crate needs a C compiler:\n{light}");

    let tested = registry_packages(Path::new(env!("CARGO_MANIFEST_DIR")));
    for package in registry_packages(&project) {
        assert!(tested.contains(&package), "Ticklane is not tested with {package}");
    }

    let tutorial = include_str!("../../docs/tutorial.md");
    let blocks = tutorial.split("```rust\n").skip(1).map(|block| block.split_once("```").unwrap().0);
    fs::write(project.join("nodes/src/lib.rs"), blocks.collect::<String>()).unwrap();
    let test = cargo(&project, &["test"]).stdout;
    assert!(test.contains("test totals_grow") && test.contains("test result: ok. 1 passed"), "{test}");
}

#[test]
fn a_new_project_has_the_profiles_and_names_its_source() {
    let parent = tempfile::tempdir().unwrap();
    new(parent.path(), &["web", "--git", r#"file:///a "b"\c"#]).ok();
    let manifest = fs::read_to_string(parent.path().join("web/Cargo.toml")).unwrap();
    assert!(manifest.contains(r#"ticklane = { git = "file:///a \"b\"\\c" }"#), "{manifest}");
    assert!(manifest.contains("[profile.dev]") && manifest.contains("[profile.release.package]"), "{manifest}");
}

#[test]
fn a_project_that_cannot_be_made_leaves_nothing_and_overwrites_nothing() {
    let parent = tempfile::tempdir().unwrap();
    fs::write(parent.path().join("taken"), "mine").unwrap();
    new(parent.path(), &["taken"]).fails_with("taken exists already");
    new(parent.path(), &["2fast"]).fails_with("start with a letter");
    new(parent.path(), &["a\"b"]).fails_with("use only letters");
    new(parent.path(), &["nodes"]).fails_with("needs the name nodes");
    new(parent.path(), &["web", "--path", "."]).fails_with("not a checkout of Ticklane");
    assert_eq!(fs::read_dir(parent.path()).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(parent.path().join("taken")).unwrap(), "mine");
}

//! `ticklane new`: a project with a node, its test, and the versions and build profiles that Ticklane is tested with.
//!
//! The graph is in a crate of its own that needs only `ticklane-nodes`, so its tests do not build the server.
//! The project's folder appears whole or not at all, and nothing that exists is overwritten.

use std::fs;
use std::path::{Path, PathBuf};

use ticklane_connectors::io_error;
use ticklane_core::{Result, bail, err};

use super::output::note;

const OWN_MANIFEST: &str = include_str!("../../../Cargo.toml");
/// Cargo keeps the versions that the project needs from this, and drops the rest at the first build.
const LOCK_FILE: &str = include_str!("../../../Cargo.lock");

/// The project's other crates, and the folders that Cargo puts beside a program.
const RESERVED_NAMES: [&str; 6] = ["nodes", "ticklane", "build", "deps", "examples", "incremental"];

#[derive(clap::Args)]
pub struct NewArgs {
    /// The folder to make. Its last part names the program
    #[arg(value_name = "NAME")]
    folder: PathBuf,
    /// Depend on this checkout of Ticklane [default: the one that this command was built from]
    #[arg(long, value_name = "DIR")]
    path: Option<PathBuf>,
    /// Depend on this git repository of Ticklane instead
    #[arg(long, value_name = "URL", conflicts_with = "path")]
    git: Option<String>,
}

/// Where the project gets Ticklane's crates.
enum Dependency {
    Checkout(PathBuf),
    Git(String),
}

impl Dependency {
    fn checkout(path: &Path) -> Result<Self> {
        if !path.join("nodes/Cargo.toml").is_file() {
            bail!(NotFound, "{} is not a checkout of Ticklane; give one with --path DIR or --git URL", path.display());
        }
        Ok(Self::Checkout(path.canonicalize().map_err(io_error("open", path))?))
    }

    /// The keys that locate one of Ticklane's crates in a manifest. `folder` is empty for the root crate.
    fn to_toml(&self, folder: &str) -> String {
        // A JSON string is also a TOML string.
        let quoted = |text: &str| serde_json::Value::from(text).to_string();
        match self {
            Self::Checkout(root) => {
                let path: PathBuf = root.join(folder).components().collect();
                format!("path = {}", quoted(&path.to_string_lossy()))
            }
            Self::Git(url) => format!("git = {}", quoted(url)),
        }
    }
}

pub fn create_project(arguments: NewArgs) -> Result<()> {
    let folder = &arguments.folder;
    let name = program_name(folder)?;
    if folder.symlink_metadata().is_ok() {
        bail!(Exists, "{} exists already; give another name", folder.display());
    }
    let dependency = match (arguments.git, &arguments.path) {
        (Some(url), _) => Dependency::Git(url),
        (None, Some(path)) => Dependency::checkout(path)?,
        (None, None) => Dependency::checkout(Path::new(env!("CARGO_MANIFEST_DIR")))?,
    };
    write_folder(folder, &project_files(name, &dependency)?)?;
    note(format_args!(
        "Created {}. Its node is in nodes/src/lib.rs. In that folder:\n\n  \
         cargo test          # tests the node, with no server\n  \
         cargo run -- run    # runs it; every other ticklane command works too",
        folder.display()
    ));
    Ok(())
}

fn program_name(folder: &Path) -> Result<&str> {
    let name = folder.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let starts_with_letter = name.starts_with(|c: char| c.is_ascii_alphabetic());
    if !starts_with_letter || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_') {
        bail!(Invalid, "{name:?} cannot name a program: start with a letter, and use only letters, digits, - and _");
    }
    if RESERVED_NAMES.contains(&name) || name.starts_with("ticklane-") {
        bail!(Invalid, "the project needs the name {name} for something else; give another name");
    }
    Ok(name)
}

/// Each file's path in the project, and its text.
fn project_files(name: &str, dependency: &Dependency) -> Result<Vec<(&'static str, String)>> {
    let profiles_start = OWN_MANIFEST.find("\n[profile.");
    let profiles =
        &OWN_MANIFEST[profiles_start.ok_or_else(|| err!(Internal, "Ticklane's manifest has no profiles"))?..];
    let program = include_str!("template/program.toml").replace("{name}", name);
    let program = program.replace("{ticklane}", &dependency.to_toml("")) + profiles;
    let nodes = include_str!("template/nodes.toml").replace("{ticklane-nodes}", &dependency.to_toml("nodes"));
    Ok(vec![
        (".gitignore", "/target\n/ticklane-data\n".to_owned()),
        ("Cargo.lock", LOCK_FILE.to_owned()),
        ("Cargo.toml", program),
        ("src/main.rs", include_str!("template/main.rs").to_owned()),
        ("nodes/Cargo.toml", nodes),
        ("nodes/src/lib.rs", include_str!("template/lib.rs").to_owned()),
    ])
}

/// Writes the files beside `folder`, and then renames them into place.
fn write_folder(folder: &Path, files: &[(&str, String)]) -> Result<()> {
    let absolute = std::path::absolute(folder).map_err(io_error("create", folder))?;
    let parent = absolute.parent().unwrap_or(&absolute);
    fs::create_dir_all(parent).map_err(io_error("create", parent))?;
    let staging = tempfile::tempdir_in(parent).map_err(io_error("create", folder))?;
    let project = staging.path().join("project");
    for (name, text) in files {
        let path = project.join(name);
        let written = fs::create_dir_all(path.parent().unwrap_or(&project)).and_then(|()| fs::write(&path, text));
        written.map_err(io_error("write", &folder.join(name)))?;
    }
    fs::rename(&project, folder).map_err(io_error("create", folder))
}

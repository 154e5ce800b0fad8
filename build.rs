//! Generates the messages of the Milvus service, with no need for `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    const FOLDER: &str = "src/server/milvus";
    println!("cargo::rerun-if-changed={FOLDER}/milvus.proto");
    let files = protox::compile(["milvus.proto"], [FOLDER])?;
    Ok(tonic_prost_build::configure().bytes(".").btree_map(".").compile_fds(files)?)
}

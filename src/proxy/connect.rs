//! The statements that have to ask a user's brokers or registry: creating a source or a sink, and a reset.
//!
//! What they find out goes into the log with them. A definition that exists asks nobody, so a script can be repeated
//! during an outage.

use std::collections::BTreeSet;
use std::sync::Arc;

use ticklane_connectors::blocking;
use ticklane_connectors::format::columns_of;
use ticklane_connectors::topic::{
    Description, Endpoint, Exporter, Importer, Mode, Scout, SinkOptions, SourceOptions, Start, create_progress_topic,
};
use ticklane_core::catalog::{
    Alteration, Collection, Connector, Definition, IfExists, Kind, Request, Steer, quote_name,
};
use ticklane_core::{Error, ErrorKind, Result, bail, err};
use ticklane_sql::Statement;

use super::{Outcome, Proxy, Repeat, count};

/// An outage of a user's brokers is no reason for a start to wait in silence: the address may be wrong.
fn refusal(error: Error) -> Error {
    let kind = if error.kind() == ErrorKind::Unavailable { ErrorKind::Invalid } else { error.kind() };
    Error::new(kind, format!("{error}; nothing was changed"))
}

/// Finds where `start` is in a topic, and says so in words.
async fn locate(Endpoint { kafka, topic, .. }: Endpoint, start: Start) -> Result<(Steer, String)> {
    blocking(move || {
        let scout = Scout::new(&kafka)?;
        let Description { id, partitions } = scout.describe(&topic)?;
        let offsets = scout.locate(&topic, partitions, &start)?;
        let known = offsets.iter().filter_map(|(partition, offset)| Some(format!("{partition}:{}", (*offset)?)));
        let place = match Vec::from_iter(known) {
            known if known.is_empty() => "the earliest offset".to_owned(),
            known if known.len() <= 16 => format!("offsets {}", known.join(", ")),
            known => format!("offsets {}, …", known[..16].join(", ")),
        };
        let words = format!("topic {topic} ({}) from {place}", count(partitions.into(), "partition"));
        Ok((Steer::Reset { topic_id: id, partitions, offsets }, words))
    })
    .await
}

impl Proxy {
    /// The statement with the columns of its topic's newest schema, if it leaves them to the registry.
    pub(super) async fn complete(&self, statement: &Statement) -> Result<Option<Statement>> {
        let Some((name, options)) = statement.creates().zip(statement.lacks_columns()) else { return Ok(None) };
        let catalog = self.newest(false).await?.catalog;
        if let Some((old, source)) = catalog.find(name).and_then(|old| Some((old, old.source()?))) {
            return statement.with_columns(&old.columns[..old.first_width() - source.metadata.len()]).map(Some);
        }
        let Endpoint { format, registry, subject, .. } =
            SourceOptions::new(name, options, &self.settings.connections())?.endpoint;
        let Some(registry) = registry else { return Ok(None) };
        statement.with_columns(&columns_of(&format, &registry, &subject).await.map_err(refusal)?).map(Some)
    }

    async fn find_source(&self, definition: &Definition, connector: &Connector) -> Result<(Steer, String)> {
        let options = SourceOptions::new(&definition.name, &connector.options, &self.settings.connections())?;
        Importer::new(
            Arc::new(Collection::draft(definition.clone())?),
            &options.endpoint,
            self.log.message_bytes_max(),
        )?;
        let (steer, place) = locate(options.endpoint, options.start).await?;
        let when = if definition.kind == Kind::Stream { " while a view, sink or graph reads the stream" } else { "" };
        Ok((steer, format!("its source reads {place}{when}")))
    }

    async fn find_sink(&self, definition: &Definition, connector: &Connector) -> Result<(Steer, String)> {
        definition.check()?;
        let options = SinkOptions::new(&connector.options, &self.settings.connections())?;
        let mut exporter = Exporter::new(&options, definition)?;
        exporter.prepare().await?;
        let what = match exporter.mode() {
            Mode::Append => "rows",
            Mode::Upsert => "upserts and tombstones",
            Mode::Debezium => "changes",
        };
        blocking(move || {
            let SinkOptions { endpoint: Endpoint { kafka, topic, .. }, partitions, replicas, .. } = options;
            let scout = Scout::new(&kafka)?;
            let Description { id, partitions } = scout.ensure(&topic, (partitions, replicas), &[])?;
            create_progress_topic(&scout, &kafka, replicas)?;
            let words = format!("it writes {what} to topic {topic} ({})", count(partitions.into(), "partition"));
            Ok((Steer::Reset { topic_id: id, partitions, offsets: Vec::new() }, words))
        })
        .await
    }

    /// Creates a sink, or a collection with a source.
    pub(super) async fn connect(
        &self,
        mut definition: Definition,
        if_exists: IfExists,
        repeat: &Repeat,
    ) -> Result<Outcome> {
        let (exists, mut more) = (self.newest(false).await?.catalog.find(&definition.name).is_some(), String::new());
        if let Some(mut connector) = definition.connector.clone().filter(|_| !exists) {
            let found = match definition.kind {
                Kind::Sink => self.find_sink(&definition, &connector).await,
                _ => self.find_source(&definition, &connector).await,
            };
            let (steer, words) = found.map_err(|error| {
                refusal(error).at(format_args!("{} {}", definition.kind, quote_name(&definition.name)))
            })?;
            connector.course.steer(&steer, 0);
            connector.course.is_held = definition.kind != Kind::Sink;
            (definition.connector, more) = (Some(connector), format!("; {words}"));
        }
        Ok(match self.run_ddl(Request::Create(definition, if_exists), repeat).await? {
            Outcome::Done(message, rows) => Outcome::Done(message + &more, rows),
            rows => rows,
        })
    }

    /// Has a source start over: at `to`, or else where its options say.
    pub(super) async fn reset(&self, collection: &Collection, to: Option<&str>, repeat: &Repeat) -> Result<Outcome> {
        if matches!(repeat, Repeat::Script(_)) {
            bail!(
                Invalid,
                "this script runs at every start, and so would reset the source each time; use `ticklane sql`"
            );
        }
        let source = collection.source().ok_or_else(|| err!(Invalid, "{collection} has no source"))?;
        let options = SourceOptions::new(&collection.name, &source.options, &self.settings.connections())?;
        let (steer, place) =
            locate(options.endpoint, to.map_or(Ok(options.start), str::parse)?).await.map_err(refusal)?;
        self.steer(collection, steer).await?;
        Ok(Outcome::Done(format!("the source of {collection} now reads {place}"), Some(0)))
    }

    pub async fn steer(&self, collection: &Collection, steer: Steer) -> Result<()> {
        self.define(Request::Alter(collection.name.clone(), Alteration::Steer(steer))).await.map(drop)
    }

    /// Lets the sources go that a script has made or given a reader, now that it has run to its end.
    pub async fn release_sources(&self, defined: &[String]) -> Result<()> {
        if defined.is_empty() {
            return Ok(());
        }
        let catalog = self.newest(false).await?.catalog;
        let defined = defined.iter().filter_map(|name| catalog.find(name));
        let concerned = defined.flat_map(|one| one.view().into_iter().flat_map(|view| &view.inputs).chain([&one.id]));
        for collection in BTreeSet::from_iter(concerned).into_iter().filter_map(|&id| catalog.by_id(id)) {
            if collection.source().is_some_and(|source| source.course.is_held) {
                self.steer(collection, Steer::Release).await?;
            }
        }
        Ok(())
    }
}

//! The DDL that has to ask a user's servers: creating a source or a sink, and resetting a source.
//!
//! What they answer is logged with the DDL. Creating what already exists asks nobody, so a script can be repeated
//! during an outage.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ticklane_connectors::blocking;
use ticklane_connectors::file_sink;
use ticklane_connectors::format::columns_from_schema;
use ticklane_connectors::postgres::{self, PostgresOptions};
use ticklane_connectors::retry::Retry;
use ticklane_connectors::sink::SinkMode;
use ticklane_connectors::topic::{
    MetadataClient, RecordDeserializer, RecordSerializer, SinkOptions, SourceOptions, StartPosition, TopicDescription,
    TopicMetadata, TopicOptions, create_progress_topic, keep_topic_id,
};
use ticklane_core::catalog::{
    Collection, CollectionKind, Connector, ConnectorKind, Definition, InPlace, ProgressTopic, SourceCommand, quote_name,
};
use ticklane_core::projection::Projection;
use ticklane_core::{Error, ErrorKind, Result, bail, err};
use ticklane_sql::Statement;

use super::Admin;
use crate::coordinator::with_timeout;
use crate::plural::count;

/// How many partitions' offsets a message lists.
const OFFSETS_LISTED_MAX: usize = 16;
/// A dropped sink has finished or given up by then. Another sink that is stalled must not keep a new one from being created.
const DROPPED_SINK_WAIT_MAX: Duration = Duration::from_secs(60);

/// Where a connector starts in its topic.
struct StartPoint {
    reset: SourceCommand,
    /// Where a sink records how far it has come from there.
    progress_topic: Option<ProgressTopic>,
    /// The same, for the user to read.
    description: String,
}

impl StartPoint {
    /// That of a sink with no topic.
    fn registered(registration: String, sink: &Definition, description: String) -> Self {
        let reset =
            SourceCommand::Reset { topic_id: registration, partitions: sink.shards.into(), offsets: Vec::new() };
        Self { reset, progress_topic: None, description }
    }
}

impl Admin {
    /// The statement with the columns of its topic's newest schema, if it leaves its columns to the registry.
    pub(in crate::proxy) async fn with_registry_columns(&self, statement: &Statement) -> Result<Option<Statement>> {
        let (Some(name), Some(options)) = (statement.creates(), statement.source_without_columns()) else {
            return Ok(None);
        };
        let catalog = self.metadata.catalog().await?;
        if let Some(existing) = catalog.find(name)
            && let Some(source) = existing.source()
        {
            let columns =
                &existing.columns[..existing.original_column_count() - source.metadata.len() - existing.computed.len()];
            return statement.with_columns(columns).map(Some);
        }
        let TopicOptions { format, registry, subject, .. } =
            SourceOptions::new(name, options, &self.settings.connections())?.endpoint;
        let Some(registry) = registry else { return Ok(None) };
        let columns = columns_from_schema(&format, &registry, &subject).await.map_err(nothing_changed)?;
        statement.with_columns(&columns).map(Some)
    }

    /// Checks the connector of a new collection against its topic, and records the topic's id, partitions and start
    /// offsets in the definition. Returns what the connector will do, in words, unless there is none to check.
    pub(in crate::proxy) async fn resolve_connector(&self, definition: &mut Definition) -> Result<Option<String>> {
        let Some(mut connector) = definition.connector.clone() else { return Ok(None) };
        if self.metadata.catalog().await?.find(&definition.name).is_some() {
            return Ok(None);
        }
        let start = match (definition.kind, connector.kind()) {
            (CollectionKind::Sink, ConnectorKind::Kafka) => self.resolve_kafka_sink(definition, &connector).await,
            (CollectionKind::Sink, ConnectorKind::Postgres) => self.resolve_postgres_sink(definition, &connector).await,
            (CollectionKind::Sink, ConnectorKind::File) => self.resolve_file_sink(definition, &connector).await,
            _ => self.resolve_source(definition, &mut connector).await,
        };
        let start = start.map_err(|error| {
            nothing_changed(error).at(format_args!("{} {}", definition.kind, quote_name(&definition.name)))
        })?;
        let is_ordered = definition.kind == CollectionKind::Sink && connector.kind() != ConnectorKind::File;
        let warning = if is_ordered && !self.wait_for_dropped_sinks(connector.location()).await? {
            "; checkpoints are held back, so a sink that was dropped may still write older rows there"
        } else {
            ""
        };
        connector.state.apply(&start.reset, 0);
        connector.state.progress_topic = start.progress_topic;
        connector.state.is_held = definition.kind != CollectionKind::Sink;
        definition.connector = Some(connector);
        Ok(Some(start.description + warning))
    }

    /// Waits for a checkpoint after the drop of any sink to the same place, and returns whether there is one.
    ///
    /// Until then that sink may still write its last ticks, or write them in a replay, over the rows of a new one.
    async fn wait_for_dropped_sinks(&self, location: &str) -> Result<bool> {
        let last_drop = || with_timeout(self.coordinator.last_sink_drop(location.to_owned()));
        let Some(tick) = Retry::RPC.call(self.metadata.read_deadline(), last_drop).await? else { return Ok(true) };
        Ok(self.wait_until_flushed(tick, DROPPED_SINK_WAIT_MAX.min(self.settings.flush_timeout)).await.is_ok())
    }

    /// Checks that a sink's format, schema registry or table takes the columns of its new version.
    pub(in crate::proxy) async fn check_sink_format(&self, sink: &Definition) -> Result<()> {
        let Some(connector) = &sink.connector else { return Ok(()) };
        let (options, connections) = (&connector.options, self.settings.connections());
        let checked = match connector.kind() {
            ConnectorKind::Kafka => {
                RecordSerializer::new(&SinkOptions::new(options, &connections)?, sink)?.register_schemas().await
            }
            ConnectorKind::Postgres => postgres::check(&PostgresOptions::new(options, &connections)?, sink).await,
            ConnectorKind::File => self.settings.file_sink_options(connector)?.check(sink),
        };
        checked.map_err(nothing_changed)
    }

    /// Moves a source to `to`, or else to where its options say. Returns the new position in words.
    pub(in crate::proxy) async fn reset_source(&self, collection: &Collection, to: Option<&str>) -> Result<String> {
        let source = collection.source().ok_or_else(|| err!(Invalid, "{collection} has no source"))?;
        let options = SourceOptions::new(&collection.name, &source.options, &self.settings.connections())?;
        let start = match to {
            Some(text) => text.parse()?,
            None => options.start,
        };
        let start = find_start(options.endpoint, start).await.map_err(nothing_changed)?;
        self.writer.alter_connector(collection, keep_topic_id(start.reset, &source.state.topic_id)).await?;
        Ok(start.description)
    }

    /// Starts the held sources that a script has created or given a reader, now that the script has finished.
    ///
    /// `defined` has the names of the script's definitions.
    pub async fn release_sources(&self, defined: &[String]) -> Result<()> {
        if defined.is_empty() {
            return Ok(());
        }
        let catalog = self.metadata.catalog().await?;
        let mut affected = BTreeSet::new();
        for collection in defined.iter().filter_map(|name| catalog.find(name)) {
            affected.insert(collection.id);
            if let Some(view) = collection.view() {
                affected.extend(view.inputs.iter().copied());
            }
        }
        for id in affected {
            if let Some(collection) = catalog.by_id(id)
                && collection.source().is_some_and(|source| source.state.is_held)
            {
                self.writer.alter_connector(collection, SourceCommand::Release).await?;
            }
        }
        Ok(())
    }

    async fn resolve_source(&self, definition: &Definition, connector: &mut Connector) -> Result<StartPoint> {
        let options = SourceOptions::new(&definition.name, &connector.options, &self.settings.connections())?;
        // Built only to check that the format fits the columns.
        let draft = Arc::new(Collection::draft(definition.clone())?);
        RecordDeserializer::new(draft, &options.endpoint, &Projection::Whole, self.writer.message_bytes_max(), 1)?;
        if options.is_in_place {
            if definition.event_time.as_ref().is_some_and(|time| definition.is_computed(time.column)) {
                bail!(
                    Invalid,
                    "a stream that is read in place has no computed columns, so its event time cannot be a nested field \
                     or an expression; use replay = 'log'"
                );
            }
            if !definition.computed.is_empty() {
                bail!(
                    Invalid,
                    "a stream that is read in place has no computed columns; compute them in a view, or use replay = 'log'"
                );
            }
            check_replayable(definition, &options.endpoint).await?;
            definition.columns.iter().try_for_each(|column| self.writer.sql.check_default_is_replayable(column))?;
            connector.in_place = Some(InPlace::default());
        }
        let start = find_start(options.endpoint, options.start).await?;
        let when = if definition.kind == CollectionKind::Stream {
            " while a view, sink or graph reads the stream"
        } else {
            ""
        };
        Ok(StartPoint { description: format!("its source reads {}{when}", start.description), ..start })
    }

    /// Creates the sink's topic and the progress topic, unless they exist.
    async fn resolve_kafka_sink(&self, definition: &Definition, connector: &Connector) -> Result<StartPoint> {
        definition.check()?;
        let options = SinkOptions::new(&connector.options, &self.settings.connections())?;
        let mut serializer = RecordSerializer::new(&options, definition)?;
        serializer.register_schemas().await?;
        let records = match serializer.mode() {
            SinkMode::Append => "rows",
            SinkMode::Upsert => "upserts and tombstones",
            SinkMode::Debezium => "changes",
        };
        let (cluster, config) = (self.cluster, serializer.topic_config());
        blocking(move || {
            let SinkOptions { endpoint: TopicOptions { kafka, topic, .. }, partitions, replicas, .. } = options;
            let client = MetadataClient::new(&kafka)?;
            let TopicDescription { id, partitions } =
                client.describe_or_create(&topic, (partitions, replicas), config)?;
            let topic_id = create_progress_topic(&client, &kafka, replicas)?;
            Ok(StartPoint {
                progress_topic: Some(ProgressTopic { cluster, topic_id }),
                reset: SourceCommand::Reset { topic_id: id, partitions, offsets: Vec::new() },
                description: format!(
                    "it writes {records} to topic {topic} ({})",
                    count(partitions.into(), "partition")
                ),
            })
        })
        .await
    }

    /// Creates the sink's table and the progress table, unless they exist.
    async fn resolve_postgres_sink(&self, definition: &Definition, connector: &Connector) -> Result<StartPoint> {
        definition.check()?;
        let options = PostgresOptions::new(&connector.options, &self.settings.connections())?;
        let registration = new_registration();
        let description = postgres::register(&options, definition, &registration).await?;
        Ok(StartPoint::registered(registration, definition, description))
    }

    async fn resolve_file_sink(&self, definition: &Definition, connector: &Connector) -> Result<StartPoint> {
        definition.check()?;
        let options = self.settings.file_sink_options(connector)?;
        options.check(definition)?;
        options.check_memory(self.settings.memory_budget)?;
        let registration = new_registration();
        let description = file_sink::register(&options, &definition.name, &registration).await?;
        Ok(StartPoint::registered(registration, definition, description))
    }
}

fn new_registration() -> String {
    format!("{:016x}", fastrand::u64(..))
}

/// Fails unless a collection can be read in place from its topic.
async fn check_replayable(definition: &Definition, TopicOptions { kafka, topic, .. }: &TopicOptions) -> Result<()> {
    if definition.kind != CollectionKind::Stream {
        bail!(Invalid, "replay = 'topic' is for streams; a table's rows have to be split by key, and so are logged");
    }
    let mut metadata = TopicMetadata::new(kafka, topic);
    metadata.describe().await?;
    metadata.settings().await?.check_replayable(topic)
}

/// Looks up the offsets of `start` in a topic.
async fn find_start(TopicOptions { kafka, topic, .. }: TopicOptions, start: StartPosition) -> Result<StartPoint> {
    blocking(move || {
        let client = MetadataClient::new(&kafka)?;
        let TopicDescription { id, partitions } = client.describe(&topic)?;
        let offsets = client.resolve_start(&topic, partitions, &start)?;
        let from = describe_offsets(&offsets);
        Ok(StartPoint {
            reset: SourceCommand::Reset { topic_id: id, partitions, offsets },
            progress_topic: None,
            description: format!("topic {topic} ({}) from {from}", count(partitions.into(), "partition")),
        })
    })
    .await
}

fn describe_offsets(offsets: &[(u32, Option<u64>)]) -> String {
    let known: Vec<_> =
        offsets.iter().filter_map(|&(partition, offset)| Some(format!("{partition}:{}", offset?))).collect();
    match known.len() {
        0 => "the earliest offset".to_owned(),
        1..=OFFSETS_LISTED_MAX => format!("offsets {}", known.join(", ")),
        _ => format!("offsets {}, …", known[..OFFSETS_LISTED_MAX].join(", ")),
    }
}

/// Makes an outage of a user's server an error that is not retried: the address may be wrong, so startup must not
/// wait for it in silence.
pub(super) fn nothing_changed(error: Error) -> Error {
    let kind = if error.kind() == ErrorKind::Unavailable { ErrorKind::Invalid } else { error.kind() };
    Error::new(kind, format!("{error}; nothing was changed"))
}

//! Which of a collection's columns come from a record's value, its key and its metadata, and in which formats.

use std::collections::BTreeMap;
use std::sync::Arc;

use ticklane_core::catalog::{Collection, CollectionKind, MetadataField};
use ticklane_core::projection::Projection;
use ticklane_core::schema::Type;
use ticklane_core::{Error, Result, bail, err};

use super::columns::ColumnDecoder;
use super::metadata_columns::metadata_column;
use crate::format::RecordFormat;
use crate::topic::{FetchedRecords, TopicOptions};

/// What a log message holds for each column apart from its values, with room to spare.
const COLUMN_OVERHEAD_BYTES: usize = 512;
/// The limit on a row that is read in place. A replay must find the same records bad, so it is no setting.
const IN_PLACE_ROW_BYTES_MAX: usize = 16 << 20;

pub(super) struct RecordLayout {
    pub collection: Arc<Collection>,
    pub options: TopicOptions,
    /// The columns that records fill: all but those that Ticklane generates.
    pub filled: Vec<usize>,
    pub metadata: BTreeMap<usize, MetadataField>,
    /// The columns and fields that are decoded. The others are NULL.
    pub projection: Projection,
    pub row_bytes_max: usize,
}

impl RecordLayout {
    /// Fails if the topic's records could not fit the collection.
    pub fn new(
        collection: Arc<Collection>,
        options: &TopicOptions,
        mut projection: Projection,
        message_bytes_max: usize,
    ) -> Result<Self> {
        let primary_key = primary_key(&collection);
        if options.format.is_debezium() && (collection.kind != CollectionKind::Table || primary_key.is_empty()) {
            bail!(Invalid, "Debezium's changes are applied by key, so they need a table with a PRIMARY KEY");
        }
        for format in [&options.format].into_iter().chain(&options.key_format) {
            format.check_column_names(&collection.columns)?;
        }
        let is_generated = |number: usize| {
            Some(number) == collection.partition_column()
                || (primary_key.is_empty() && collection.key.contains(&number))
        };
        let filled: Vec<_> = (0..collection.columns.len()).filter(|&number| !is_generated(number)).collect();

        let metadata: BTreeMap<_, _> =
            collection.connector.iter().flat_map(|connector| connector.metadata.iter().copied()).collect();
        // Filling the metadata columns for no records checks their types.
        for (&number, &field) in metadata.iter().filter(|(_, field)| **field != MetadataField::Key) {
            metadata_column(&options.topic, &FetchedRecords::default(), &[], field, &collection.columns[number])?;
        }
        for column in collection.columns.iter().filter(|column| !column.nullable) {
            projection.add_field(&column.name, &Projection::NO_FIELDS);
        }
        let overhead_bytes = (filled.len() + 2) * COLUMN_OVERHEAD_BYTES;
        let row_bytes_max = match collection.in_place() {
            Some(_) => IN_PLACE_ROW_BYTES_MAX,
            None => message_bytes_max.saturating_sub(overhead_bytes).max(message_bytes_max / 2),
        };
        Ok(Self { collection, options: options.clone(), filled, metadata, projection, row_bytes_max })
    }

    pub fn is_debezium(&self) -> bool {
        self.options.format.is_debezium()
    }

    pub fn row_too_large(&self, bytes: usize) -> Error {
        match self.collection.in_place() {
            Some(_) => err!(Invalid, "its row takes {bytes} bytes, and may take {IN_PLACE_ROW_BYTES_MAX}"),
            None => err!(
                Invalid,
                "its row takes {bytes} bytes, and must fit in one log message (setting log.message_bytes_max)"
            ),
        }
    }

    pub fn value_decoder(&self) -> Result<Option<ColumnDecoder>> {
        let columns = self.filled_from(None);
        if columns.is_empty() {
            return Ok(None);
        }
        let mut decoder = self.decoder(&columns, &self.options.format)?;
        for number in columns.into_iter().filter(|number| !self.collection.key.contains(number)) {
            decoder.decoder.ignore_in_deletes(&self.collection.columns[number].name);
        }
        Ok(Some(decoder))
    }

    /// The decoder of the new key in a header of Debezium's delete of a row whose key has changed.
    ///
    /// There is none if the topic has several partitions, as the two keys' records then have no order.
    pub fn new_key_decoder(&self) -> Result<Option<ColumnDecoder>> {
        let is_ordered = self.collection.source().is_none_or(|source| source.partitions() == 1);
        let decoder = || self.decoder(&self.collection.key, &self.options.format.for_keys_in_headers());
        (self.is_debezium() && is_ordered).then(decoder).transpose()
    }

    pub fn has_headers_column(&self) -> bool {
        self.metadata.values().any(|&field| field == MetadataField::Headers)
    }

    pub fn key_decoder(&self) -> Result<Option<ColumnDecoder>> {
        let columns = self.filled_from(Some(MetadataField::Key));
        let format = match &self.options.key_format {
            _ if columns.is_empty() => return Ok(None),
            Some(given) => given.clone(),
            None if self.fits_raw_bytes(&columns) => RecordFormat::raw(),
            None => self.options.format.for_keys(),
        };
        self.decoder(&columns, &format).map(Some).map_err(|error| error.at("key"))
    }

    /// The decoders to try on a tombstone's key, in order. With none, tombstones are ignored.
    pub fn tombstone_decoders(&self) -> Result<Vec<ColumnDecoder>> {
        let primary_key = primary_key(&self.collection);
        if primary_key.is_empty() {
            return Ok(Vec::new());
        }
        if primary_key.iter().all(|number| self.metadata.get(number) == Some(&MetadataField::Key)) {
            return Ok(self.key_decoder()?.into_iter().collect());
        }
        if let Some(given) = &self.options.key_format {
            return Ok(vec![self.decoder(primary_key, given).map_err(|error| error.at("key"))?]);
        }
        // Nothing says how keys are written, so each format that could hold the primary key is tried.
        let structured = self.decoder(primary_key, &self.options.format.for_keys()).ok();
        let raw = self.decoder(primary_key, &RecordFormat::raw()).ok().filter(|_| self.fits_raw_bytes(primary_key));
        Ok(structured.into_iter().chain(raw).collect())
    }

    /// The columns that come from a field of a record, or with `None` from its value.
    fn filled_from(&self, field: Option<MetadataField>) -> Vec<usize> {
        let read = self.filled.iter().copied().filter(|&number| !self.collection.is_computed(number));
        read.filter(|number| self.metadata.get(number).copied() == field).collect()
    }

    fn decoder(&self, columns: &[usize], format: &RecordFormat) -> Result<ColumnDecoder> {
        let mut decoder = ColumnDecoder::new(&self.collection, columns, format, &self.options)?;
        decoder.decoder.project(&self.projection);
        Ok(decoder)
    }

    /// Whether `columns` is a single column that can hold a key's bytes as they are.
    fn fits_raw_bytes(&self, columns: &[usize]) -> bool {
        let [only] = columns else { return false };
        matches!(self.collection.columns[*only].data_type, Type::Text | Type::Bytes | Type::Json | Type::Uuid)
    }
}

/// The key that records give, and that Ticklane does not generate.
fn primary_key(collection: &Collection) -> &[usize] {
    if collection.automatic_key { &[] } else { &collection.key }
}

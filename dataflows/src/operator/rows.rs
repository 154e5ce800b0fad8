//! What passes between operators: [`Chunk`]s of [`Rows`].
//!
//! Rows stay in the form that they have, columns or Rust values, until an operator needs the other. So a chain of a
//! user's closures and keyed nodes never converts them.

use std::any::Any;
use std::collections::BTreeMap;

use arrow_schema::SchemaRef;
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::batch::row::{to_columns, to_json};
use ticklane_core::batch::{ChangeBatch, Origin, Origins, Row};
use ticklane_core::schema::bisect_errors;
use ticklane_core::{Result, bail, err};

use super::errors::RowErrors;

/// MessagePack with the forms that JSON has. Flattened fields and tagged enums can be read back only from those.
fn to_bytes(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let written = value.serialize(&mut rmp_serde::Serializer::new(&mut bytes).with_struct_map().with_human_readable());
    written.map(|()| bytes).map_err(|error| err!(Invalid, "cannot encode a row: {error}"))
}

fn from_bytes<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, rmp_serde::decode::Error> {
    T::deserialize(&mut rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable())
}

/// One row, as state keeps it and as the log has an answer.
pub(crate) fn encode_row<T: Row>(row: &T) -> Result<Vec<u8>> {
    to_bytes(&row.plain())
}

pub(crate) fn decode_row<T: Row>(bytes: &[u8]) -> Result<T> {
    match from_bytes(bytes) {
        Ok((plain, retracted)) => Ok(T::from_plain(plain, retracted)),
        Err(error) => bail!(Invalid, "a stored row does not fit {}: {error}", std::any::type_name::<T>()),
    }
}

/// Such a row as JSON, for a dead letter, whatever its type was.
pub(crate) fn encoded_row_as_json(bytes: &[u8]) -> String {
    match from_bytes::<(serde_json::Value, bool)>(bytes) {
        Ok((row, _)) => row.to_string(),
        Err(error) => serde_json::Value::from(format!("unprintable: {error}")).to_string(),
    }
}

/// What can be done with a list of rows without knowing their type.
trait RowList: Any + Send {
    fn clone_box(&self) -> Box<dyn RowList>;
    fn serialize(&self) -> Result<Bytes>;
    fn to_batches(&self, origins: Origins, schema: &SchemaRef, errors: &mut RowErrors) -> Result<Vec<ChangeBatch>>;
}

impl<T: Row> RowList for Vec<T> {
    fn clone_box(&self) -> Box<dyn RowList> {
        Box::new(self.clone())
    }

    fn serialize(&self) -> Result<Bytes> {
        to_bytes(&self.iter().map(T::plain).collect::<Vec<_>>()).map(Bytes::from)
    }

    fn to_batches(&self, mut origins: Origins, schema: &SchemaRef, errors: &mut RowErrors) -> Result<Vec<ChangeBatch>> {
        let outcome = bisect_errors(self.len(), |range| to_columns(&self[range], schema));
        for (row, error) in &outcome.bad {
            errors.add(origins.get(*row), error, to_json(&self[*row]));
        }
        let mut batches = Vec::new();
        for (range, rows) in outcome.good {
            let is_whole = range.len() == self.len();
            let origins = if is_whole { std::mem::take(&mut origins) } else { origins.slice(range.clone()) };
            batches.push(ChangeBatch::new(rows, origins).with_diffs_of(&self[range]));
        }
        Ok(batches)
    }
}

/// Rows as they came from another process, until the operator that knows their type deserializes them.
struct Serialized(Bytes);

impl RowList for Serialized {
    fn clone_box(&self) -> Box<dyn RowList> {
        Box::new(Self(self.0.clone()))
    }

    fn serialize(&self) -> Result<Bytes> {
        Ok(self.0.clone())
    }

    fn to_batches(&self, _: Origins, _: &SchemaRef, _: &mut RowErrors) -> Result<Vec<ChangeBatch>> {
        bail!(Internal, "rows must become columns before they are sent")
    }
}

/// A `Vec` of rows whose type is erased.
pub(crate) struct AnyRows(Box<dyn RowList>);

impl AnyRows {
    pub fn new<T: Row>(rows: Vec<T>) -> Self {
        Self(Box::new(rows))
    }

    /// Takes what [`serialize`](Self::serialize) made.
    pub fn from_serialized(bytes: Bytes) -> Self {
        Self(Box::new(Serialized(bytes)))
    }

    /// The rows as MessagePack.
    pub fn serialize(&self) -> Result<Bytes> {
        self.0.serialize()
    }

    pub fn as_any(&self) -> &dyn Any {
        self.0.as_ref()
    }

    pub fn into_vec<T: Row>(self) -> Result<Vec<T>> {
        if let Some(Serialized(bytes)) = self.as_any().downcast_ref() {
            let rows: Vec<(T::Plain, bool)> = from_bytes(bytes)
                .map_err(|error| err!(Damaged, "cannot decode {}: {error}", std::any::type_name::<T>()))?;
            return Ok(rows.into_iter().map(|(plain, retracted)| T::from_plain(plain, retracted)).collect());
        }
        let rows: Box<dyn Any> = self.0;
        rows.downcast().map(|rows| *rows).map_err(|_| err!(Internal, "an edge carries rows of another type"))
    }
}

impl Clone for AnyRows {
    fn clone(&self) -> Self {
        Self(self.0.clone_box())
    }
}

/// Rows in either form.
#[derive(Clone)]
pub(crate) enum Rows {
    Columns(ChangeBatch),
    /// A user's Rust values, in origin order.
    Values {
        origins: Origins,
        rows: AnyRows,
        /// The hash and key of each row, on the way to a keyed node.
        keys: Option<AnyRows>,
    },
}

impl From<ChangeBatch> for Rows {
    fn from(batch: ChangeBatch) -> Self {
        Self::Columns(batch)
    }
}

impl Rows {
    pub fn values<T: Row>(origins: Origins, rows: Vec<T>) -> Self {
        Self::Values { origins, rows: AnyRows::new(rows), keys: None }
    }

    pub fn origins(&self) -> &Origins {
        let (Self::Columns(ChangeBatch { origins, .. }) | Self::Values { origins, .. }) = self;
        origins
    }

    pub fn origins_mut(&mut self) -> &mut Origins {
        let (Self::Columns(ChangeBatch { origins, .. }) | Self::Values { origins, .. }) = self;
        origins
    }

    pub fn is_empty(&self) -> bool {
        match self {
            Self::Columns(batch) => batch.is_empty(),
            Self::Values { origins, .. } => origins.is_empty(),
        }
    }

    /// The rows, on an edge that carries only columns.
    pub fn into_batch(self) -> Result<ChangeBatch> {
        match self {
            Self::Columns(batch) => Ok(batch),
            Self::Values { .. } => bail!(Internal, "an operator was given values instead of columns"),
        }
    }

    /// The rows as values. A row that is no valid `T` goes to `errors`.
    pub fn into_values<T: Row>(self, errors: &mut RowErrors) -> Result<(Origins, Vec<T>)> {
        let batch = match self {
            Self::Values { origins, rows, .. } => return Ok((origins, rows.into_vec()?)),
            Self::Columns(batch) => batch,
        };
        let mut rows = Vec::with_capacity(batch.len());
        let mut failed = Vec::new();
        batch.decode(|number, row| match row {
            Ok(row) => rows.push(row),
            Err(error) => {
                errors.add_row(&batch, number, &error);
                failed.push(number);
            }
        });
        if failed.is_empty() {
            return Ok((batch.origins, rows));
        }
        let decoded = (0..batch.len()).filter(|row| failed.binary_search(row).is_err());
        Ok((batch.origins.take(decoded), rows))
    }

    /// Hands each row to `visit` as soon as it is a value, while its memory is in the processor's cache.
    pub fn for_each_value<T: Row>(
        self,
        errors: &mut RowErrors,
        mut visit: impl FnMut(Origin<'_>, T, &mut RowErrors),
    ) -> Result<()> {
        match self {
            Self::Values { origins, rows, .. } => {
                origins.iter().zip(rows.into_vec()?).for_each(|(origin, row)| visit(origin, row, errors));
            }
            Self::Columns(batch) => batch.decode(|number, row| match row {
                Ok(row) => visit(batch.origins.get(number), row, errors),
                Err(error) => errors.add_row(&batch, number, &error),
            }),
        }
        Ok(())
    }

    /// The rows as columns. Values are converted to `schema`, and one that does not fit it goes to `errors`.
    pub fn into_columns(self, schema: &SchemaRef, errors: &mut RowErrors) -> Result<Vec<ChangeBatch>> {
        match self {
            Self::Columns(batch) => Ok(vec![batch]),
            Self::Values { origins, rows, .. } => rows.0.to_batches(origins, schema, errors),
        }
    }
}

/// Rows with an address.
#[derive(Clone)]
pub(crate) struct Chunk {
    /// The instance of the next operator that the rows are for: a worker, a shard or a node's instance.
    pub to: usize,
    pub rows: Rows,
}

impl Chunk {
    pub fn new(to: usize, rows: impl Into<Rows>) -> Self {
        Self { to, rows: rows.into() }
    }
}

/// The chunks of one tick on each input of an operator.
pub(crate) struct Inputs(pub Vec<Vec<Chunk>>);

impl Inputs {
    /// The rows of all inputs.
    pub fn rows(self) -> impl Iterator<Item = Rows> {
        self.0.into_iter().flatten().map(|chunk| chunk.rows)
    }

    /// The batches of all inputs, which carry only columns.
    pub fn batches(self) -> Result<Vec<ChangeBatch>> {
        self.rows().map(Rows::into_batch).collect()
    }

    /// Removes and returns the batches of one input, which carries only columns.
    pub fn take_batches(&mut self, input: usize) -> Result<Vec<ChangeBatch>> {
        self.0[input].drain(..).map(|chunk| chunk.rows.into_batch()).collect()
    }

    /// The batches of all inputs, by the instance that they are for.
    pub fn batches_by_instance(self) -> Result<BTreeMap<usize, Vec<ChangeBatch>>> {
        let mut batches = BTreeMap::<_, Vec<_>>::new();
        for chunk in self.0.into_iter().flatten() {
            batches.entry(chunk.to).or_default().push(chunk.rows.into_batch()?);
        }
        Ok(batches)
    }
}

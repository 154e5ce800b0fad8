//! Turns the `CREATE` of a table, stream or sink into a definition. A clause that we cannot honour is an error, and
//! never ignored.

use std::time::Duration;

use datafusion::sql::sqlparser::ast::{self, ColumnOption, SqlOption, TableConstraint};
use ticklane_core::catalog::{CollectionKind, Connector, ConnectorKind, Definition};
use ticklane_core::event_time::{EventTime, WatermarkOptions};
use ticklane_core::schema::{Column, Type, convert, find_column, quote};
use ticklane_core::{Error, Result, bail};

use super::computed;
use crate::parse::{Create, CreateSink, column_type, normalize, option_key, read_watermark_option, shard_count};
use crate::query::Planner;

const DEFAULT_KAFKA_LANES: u16 = 4;

/// The definition of a table or stream, which has the `inferred` columns if it declares none. `for_view` plans those that are
/// computed.
pub(crate) fn definition(
    planner: &Planner<'_>,
    for_view: &Planner<'_>,
    create: &Create,
    inferred: Vec<Column>,
) -> Result<Definition> {
    let mut definition = Definition::new(&create.name, create.kind, inferred, planner.context.shards);
    let mut primary_keys = Vec::new();
    let mut generated = Vec::new();
    for (index, sql) in create.columns.iter().enumerate() {
        let DeclaredColumn { column, is_key, is_generated } = DeclaredColumn::plan(planner, sql)?;
        if is_key {
            primary_keys.push(vec![column.name.clone()]);
        }
        if is_generated {
            generated.push(index);
        }
        definition.columns.push(column);
    }
    for constraint in &create.constraints {
        primary_keys.push(primary_key(constraint)?);
    }
    if primary_keys.len() > 1 {
        bail!(Invalid, "there can be one primary key; for one of several columns, write PRIMARY KEY (a, b)");
    }
    definition = definition.keyed_by(&primary_keys.concat())?;
    definition.automatic_key = !generated.is_empty();
    if definition.automatic_key && generated != definition.key {
        bail!(Invalid, "only the primary key can be generated");
    }
    computed::define(for_view, &create.columns, &mut definition)?;
    apply_options(&mut definition, &create.options)?;
    if let Some(options) = create.source.clone() {
        let metadata = create.metadata.clone();
        definition.connector = Some(Box::new(Connector { options, metadata, ..Connector::default() }));
        if let Some(event_time) = &mut definition.event_time {
            event_time.state.default_idle_timeout = EventTime::DEFAULT_IDLE_TIMEOUT;
        }
    }
    Ok(definition)
}

/// Makes a sink from the definition of its view.
pub(crate) fn sink(create: &CreateSink, view: Definition) -> Definition {
    let connector = Box::new(Connector { options: create.connector_options.clone(), ..Connector::default() });
    // The parser has renamed the option `lanes` to `shards`.
    let has_lanes = create.view.options.iter().any(|option| option_key(option) == "shards");
    let shards = match connector.kind() {
        _ if has_lanes => view.shards,
        ConnectorKind::Kafka => DEFAULT_KAFKA_LANES,
        ConnectorKind::Postgres | ConnectorKind::File => 1,
    };
    Definition { kind: CollectionKind::Sink, connector: Some(connector), shards, ..view }
}

/// The names of the columns of a `PRIMARY KEY (…)`.
fn primary_key(constraint: &TableConstraint) -> Result<Vec<String>> {
    let TableConstraint::PrimaryKey(key) = constraint else {
        bail!(Invalid, "{constraint} is not supported; only PRIMARY KEY is")
    };
    let name = |part: &ast::IndexColumn| match &part.column.expr {
        ast::Expr::Identifier(ident) => Ok(normalize(ident)),
        other => bail!(Invalid, "a primary key lists columns, not {other}"),
    };
    key.columns.iter().map(name).collect()
}

fn apply_options(definition: &mut Definition, options: &[SqlOption]) -> Result<()> {
    let mut time_column = None;
    let mut watermark = WatermarkOptions::default();
    for option in options {
        if read_watermark_option(option, &mut watermark)? {
            continue;
        }
        let value = if let SqlOption::KeyValue { value, .. } = option { Some(value) } else { None };
        match (option_key(option).as_str(), value) {
            ("shards", Some(value)) => definition.shards = shard_count(value)?,
            ("event_time", Some(ast::Expr::Identifier(column))) => time_column = Some(normalize(column)),
            ("event_time", Some(ast::Expr::Value(column))) => {
                time_column = Some(column.clone().into_string().unwrap_or_default());
            }
            _ if definition.kind == CollectionKind::Table => {
                bail!(Invalid, "the option {option} is not known; a table has shards, and connector with its options")
            }
            _ => {
                bail!(
                    Invalid,
                    "the option {option} is not known; a stream has shards, event_time, lateness, ahead, idle_timeout, \
                     advance_after, and connector with its options"
                )
            }
        }
    }
    if let Some(column) = time_column {
        let column = find_column(&definition.columns, &column)?;
        definition.columns[column].nullable = false;
        definition.event_time = Some(EventTime::new(column, Duration::ZERO, EventTime::DEFAULT_AHEAD).with(&watermark));
    } else if watermark != WatermarkOptions::default() {
        bail!(Invalid, "idle_timeout, advance_after, lateness and ahead need event_time = 'column'");
    }
    Ok(())
}

/// A column, and what its clauses say about the primary key.
pub(super) struct DeclaredColumn {
    pub column: Column,
    pub is_key: bool,
    pub is_generated: bool,
}

impl DeclaredColumn {
    /// An error names the column.
    pub fn plan(planner: &Planner<'_>, sql: &ast::ColumnDef) -> Result<Self> {
        let in_column = |error: Error| error.at(format_args!("column {}", quote(&normalize(&sql.name))));
        let declared = Self::from_clauses(sql).map_err(in_column)?;
        check_default(planner, &declared.column).map_err(|error| in_column(error.at("its default")))?;
        Ok(declared)
    }

    fn from_clauses(sql: &ast::ColumnDef) -> Result<Self> {
        let is_serial = ["serial", "bigserial"].contains(&sql.data_type.to_string().to_lowercase().as_str());
        let column_type = match &sql.data_type {
            _ if is_serial => Type::Int64,
            // It gets the type of its expression, once the other columns are known.
            ast::DataType::Unspecified if Create::computed_as(sql).is_some() => Type::Text,
            declared => column_type(declared)?,
        };
        let mut column = Column::new(normalize(&sql.name), column_type, true);
        let mut is_key = false;
        let mut is_generated = is_serial;
        for option in &sql.options {
            match &option.option {
                ColumnOption::Null | ColumnOption::Generated { generation_expr: Some(_), .. } => {}
                ColumnOption::NotNull => column.nullable = false,
                ColumnOption::PrimaryKey(_) => is_key = true,
                ColumnOption::Default(value) => column.default = Some(value.to_string()),
                ColumnOption::Generated { generation_expr: None, sequence_options, .. }
                    if sequence_options.iter().all(Vec::is_empty) =>
                {
                    is_generated = true
                }
                other if ["AUTO_INCREMENT", "AUTOINCREMENT"].contains(&other.to_string().as_str()) => {
                    is_generated = true
                }
                other => bail!(Invalid, "{other} is not supported"),
            }
        }
        Ok(Self { column, is_key, is_generated })
    }
}

fn check_default(planner: &Planner<'_>, column: &Column) -> Result<()> {
    if let Some(sample) = planner.default_values(column, 1)? {
        convert(&sample, column).map_err(|failed| failed.error)?;
    }
    Ok(())
}

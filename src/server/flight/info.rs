//! What the server says of itself, its SQL and its types.
//!
//! JDBC's driver throws a `NullPointerException` for an item that is missing, so all that it reads are here.

use std::collections::BTreeMap;

use arrow_flight::error::Result;
use arrow_flight::sql::metadata::{
    SqlInfoData, SqlInfoDataBuilder, XdbcTypeInfo, XdbcTypeInfoData, XdbcTypeInfoDataBuilder,
};
use arrow_flight::sql::{Nullable, Searchable, SqlInfo, SqlNullOrdering, SqlSupportedCaseSensitivity, XdbcDataType};
use ticklane_core::schema::Type;

const TEXTS: [(SqlInfo, &str); 8] = [
    (SqlInfo::FlightSqlServerName, "Ticklane"),
    (SqlInfo::FlightSqlServerVersion, env!("CARGO_PKG_VERSION")),
    (SqlInfo::SqlIdentifierQuoteChar, "\""),
    (SqlInfo::SqlSearchStringEscape, "\\"),
    (SqlInfo::SqlExtraNameCharacters, ""),
    (SqlInfo::SqlSchemaTerm, "database"),
    (SqlInfo::SqlProcedureTerm, "procedure"),
    (SqlInfo::SqlCatalogTerm, "catalog"),
];

const SUPPORTED: [SqlInfo; 14] = [
    SqlInfo::FlightSqlServerSql,
    SqlInfo::FlightSqlServerBulkIngestion,
    SqlInfo::SqlDdlSchema,
    SqlInfo::SqlDdlTable,
    SqlInfo::SqlSupportsColumnAliasing,
    SqlInfo::SqlNullPlusNullIsNull,
    SqlInfo::SqlSupportsTableCorrelationNames,
    SqlInfo::SqlSupportsExpressionsInOrderBy,
    SqlInfo::SqlSupportsOrderByUnrelated,
    SqlInfo::SqlSupportsLikeEscapeClause,
    SqlInfo::SqlSupportsNonNullableColumns,
    SqlInfo::SqlCorrelatedSubqueriesSupported,
    SqlInfo::SqlMaxRowSizeIncludesBlobs,
    SqlInfo::SqlBatchUpdatesSupported,
];

const UNSUPPORTED: [SqlInfo; 16] = [
    SqlInfo::FlightSqlServerSubstrait,
    // A client cancels a query by ending its stream.
    SqlInfo::FlightSqlServerCancel,
    SqlInfo::SqlDdlCatalog,
    // A stream is not.
    SqlInfo::SqlAllTablesAreSelectable,
    SqlInfo::SqlSupportsDifferentTableCorrelationNames,
    SqlInfo::SqlSupportsIntegrityEnhancementFacility,
    SqlInfo::SqlCatalogAtStart,
    SqlInfo::SqlSelectForUpdateSupported,
    SqlInfo::SqlStoredProceduresSupported,
    SqlInfo::SqlTransactionsSupported,
    SqlInfo::SqlDataDefinitionCausesTransactionCommit,
    SqlInfo::SqlDataDefinitionsInTransactionsIgnored,
    SqlInfo::SqlSavepointsSupported,
    SqlInfo::SqlNamedParametersSupported,
    SqlInfo::SqlLocatorsUpdateCopy,
    SqlInfo::SqlStoredFunctionsUsingCallSyntaxSupported,
];

/// Each has a bit for each value of the protocol's enum.
const BITMASKS: [(SqlInfo, i32); 11] = [
    // By columns that are not selected, and by more than are.
    (SqlInfo::SqlSupportedGroupBy, 0b11),
    // ODBC's minimum grammar.
    (SqlInfo::SqlSupportedGrammar, 0b1),
    (SqlInfo::SqlAnsi92SupportedLevel, 0),
    // Limited and full.
    (SqlInfo::SqlOuterJoinsSupportLevel, 0b110),
    // In definitions of indexes.
    (SqlInfo::SqlSchemasSupportedActions, 0b10),
    (SqlInfo::SqlCatalogsSupportedActions, 0),
    (SqlInfo::SqlSupportedPositionedCommands, 0),
    // In comparisons, `EXISTS` and `IN`.
    (SqlInfo::SqlSupportedSubqueries, 0b111),
    // With and without `ALL`.
    (SqlInfo::SqlSupportedUnions, 0b11),
    // No transaction.
    (SqlInfo::SqlSupportedTransactionsIsolationLevels, 0b1),
    // Forward only.
    (SqlInfo::SqlSupportedResultSetTypes, 0b10),
];

pub(super) fn server(is_read_only: bool) -> Result<SqlInfoData> {
    let mut info = SqlInfoDataBuilder::new();
    TEXTS.into_iter().for_each(|(item, text)| info.append(item, text));
    SUPPORTED.into_iter().for_each(|item| info.append(item, true));
    UNSUPPORTED.into_iter().for_each(|item| info.append(item, false));
    BITMASKS.into_iter().for_each(|(item, bits)| info.append(item, bits));
    // 0 says that there is no fixed limit.
    for item in SqlInfo::SqlMaxBinaryLiteralLength as u32..=SqlInfo::SqlMaxUsernameLength as u32 {
        if item != SqlInfo::SqlMaxRowSizeIncludesBlobs as u32 {
            info.append(item, 0_i64);
        }
    }
    info.append(SqlInfo::FlightSqlServerReadOnly, is_read_only);
    info.append(SqlInfo::FlightSqlServerTransaction, 0);
    info.append(SqlInfo::SqlDefaultTransactionIsolation, 0_i64);
    info.append(SqlInfo::SqlIdentifierCase, SqlSupportedCaseSensitivity::SqlCaseSensitivityLowercase as i32);
    info.append(SqlInfo::SqlNullOrdering, SqlNullOrdering::SqlNullsSortedHigh as i32);
    // The pairs of types that the function `CONVERT` takes.
    info.append(SqlInfo::SqlSupportsConvert, BTreeMap::<i32, Vec<i32>>::new());
    info.build()
}

/// The types that are not nested, as XDBC has no names for the others. Each comes with its most digits or characters.
pub(super) fn types() -> Result<XdbcTypeInfoData> {
    use XdbcDataType as X;
    let mut all = XdbcTypeInfoDataBuilder::new();
    for (ours, theirs, size) in [
        (Type::Boolean, X::XdbcBit, 1),
        (Type::Int8, X::XdbcTinyint, 3),
        (Type::Int16, X::XdbcSmallint, 5),
        (Type::Int32, X::XdbcInteger, 10),
        (Type::Int64, X::XdbcBigint, 19),
        (Type::UInt8, X::XdbcTinyint, 3),
        (Type::UInt16, X::XdbcSmallint, 5),
        (Type::UInt32, X::XdbcInteger, 10),
        (Type::UInt64, X::XdbcBigint, 20),
        (Type::Float32, X::XdbcReal, 7),
        (Type::Float64, X::XdbcDouble, 15),
        (Type::Decimal { precision: 38, scale: 0 }, X::XdbcDecimal, 38),
        (Type::Text, X::XdbcVarchar, i32::MAX),
        (Type::Json, X::XdbcLongvarchar, i32::MAX),
        (Type::Uuid, X::XdbcChar, 36),
        (Type::Bytes, X::XdbcVarbinary, i32::MAX),
        (Type::Date, X::XdbcDate, 10),
        (Type::Time, X::XdbcTime, 15),
        (Type::Timestamp, X::XdbcTimestamp, 26),
        (Type::TimestampTz, X::XdbcTimestamp, 32),
    ] {
        all.append(type_info(&ours, theirs, size));
    }
    all.build()
}

fn type_info(ours: &Type, theirs: XdbcDataType, size: i32) -> XdbcTypeInfo {
    let arrow = ours.to_arrow();
    let is_decimal = matches!(ours, Type::Decimal { .. });
    let quote = (!arrow.is_numeric() && *ours != Type::Boolean).then(|| "'".to_owned());
    XdbcTypeInfo {
        type_name: if is_decimal { "DECIMAL".to_owned() } else { ours.to_string() },
        data_type: theirs,
        sql_data_type: theirs,
        column_size: Some(size),
        literal_prefix: if *ours == Type::Bytes { Some("X'".to_owned()) } else { quote.clone() },
        literal_suffix: quote,
        create_params: is_decimal.then(|| vec!["precision".to_owned(), "scale".to_owned()]),
        nullable: Nullable::NullabilityNullable,
        case_sensitive: matches!(ours, Type::Text | Type::Json),
        searchable: if arrow.is_string() { Searchable::Full } else { Searchable::Basic },
        unsigned_attribute: arrow.is_numeric().then(|| arrow.is_unsigned_integer()),
        fixed_prec_scale: is_decimal,
        minimum_scale: is_decimal.then_some(0),
        maximum_scale: is_decimal.then_some(size),
        num_prec_radix: arrow.is_numeric().then_some(10),
        ..XdbcTypeInfo::default()
    }
}

//! The tables of `pg_catalog`, made from the catalog for each query that reads one.
//!
//! A database is a schema, and a stream is a table. What Ticklane has none of, such as triggers, is a table with no rows.

use std::collections::BTreeMap;

use ticklane_core::catalog::{Catalog, CollectionKind, ComputedColumn, DEFAULT_DATABASE, split_name};
use ticklane_core::schema::Column;

use super::types::{ENTRIES, PgType};
use super::value::{Row, Value};

/// The one database that PostgreSQL's clients see. It is also the name of the one role.
pub(super) const DATABASE: &str = "ticklane";
pub(super) const ROLE_OID: i64 = 10;
const CATALOG_SCHEMA_OID: i64 = 11;
const FIRST_USER_OID: i64 = 16384;
const HASH_METHOD_OID: i64 = 405;
/// The object ids of the tables of `pg_catalog` that queries name in a `regclass`.
pub(super) const SYSTEM_OIDS: [(&str, i64); 5] =
    [("pg_type", 1247), ("pg_proc", 1255), ("pg_class", 1259), ("pg_constraint", 2606), ("pg_namespace", 2615)];

const FILLED: &str = "pg_am pg_attrdef pg_attribute pg_class pg_constraint pg_database pg_index pg_matviews \
                      pg_namespace pg_roles pg_settings pg_tables pg_type pg_views";
const EMPTY: [(&str, &str); 21] = [
    ("pg_auth_members", "roleid member"),
    ("pg_collation", "oid collname collnamespace"),
    ("pg_depend", "classid objid objsubid refclassid refobjid refobjsubid deptype"),
    ("pg_description", "objoid classoid objsubid description"),
    ("pg_enum", "oid enumtypid enumsortorder enumlabel"),
    ("pg_extension", "oid extname extnamespace extversion"),
    ("pg_foreign_table", "ftrelid ftserver ftoptions"),
    ("pg_inherits", "inhrelid inhparent inhseqno inhdetachpending"),
    ("pg_language", "oid lanname"),
    ("pg_opclass", "oid opcname opcdefault"),
    ("pg_policy", "oid polname polrelid"),
    ("pg_proc", "oid proname pronamespace prokind prorettype"),
    ("pg_publication", "oid pubname puballtables"),
    ("pg_publication_namespace", "oid pnpubid pnnspid"),
    ("pg_publication_rel", "oid prpubid prrelid"),
    ("pg_range", "rngtypid rngsubtype"),
    ("pg_rewrite", "oid rulename ev_class"),
    ("pg_sequence", "seqrelid seqstart seqincrement seqmax seqmin seqcache seqcycle"),
    ("pg_statistic_ext", "oid stxrelid stxname"),
    ("pg_tablespace", "oid spcname"),
    ("pg_trigger", "oid tgrelid tgname"),
];

/// Whether `pg_catalog` has a table of this name.
pub fn is_catalog_table(name: &str) -> bool {
    FILLED.split(' ').any(|table| table == name) || EMPTY.iter().any(|(table, _)| *table == name)
}

/// A table, a stream, or a view of either kind.
pub(super) struct Class<'a> {
    /// Its key's index and constraint both have the next one.
    pub oid: i64,
    pub schema: &'a str,
    pub name: &'a str,
    kind: &'static str,
    pub columns: &'a [Column],
    computed: &'a [ComputedColumn],
    pub key: &'a [usize],
    has_automatic_key: bool,
    pub query: Option<&'a str>,
}

impl Class<'_> {
    pub fn key_name(&self) -> String {
        format!("{}_pkey", self.name)
    }

    fn key_numbers(&self) -> Value {
        Value::Array(self.key.iter().map(|&index| Value::Int(index as i64 + 1)).collect())
    }

    fn expression(&self, index: usize) -> Option<&str> {
        self.computed.iter().find(|computed| computed.column == index).map(|computed| computed.text.as_str())
    }

    fn default(&self, index: usize) -> Option<&str> {
        self.expression(index).or(self.columns[index].default.as_deref())
    }
}

/// An even number that fits PostgreSQL's 32 bits.
fn user_oid(id: u64) -> i64 {
    FIRST_USER_OID + 2 * (id % (1 << 29)) as i64
}

/// What the tables are made from.
pub(super) struct Objects<'a> {
    pub classes: BTreeMap<i64, Class<'a>>,
    pub schemas: BTreeMap<&'a str, i64>,
}

pub(super) struct Table {
    pub names: Vec<&'static str>,
    pub rows: Vec<Row>,
}

impl Table {
    fn new(names: &'static str, rows: impl IntoIterator<Item = Row>) -> Self {
        Self { names: names.split(' ').collect(), rows: rows.into_iter().collect() }
    }

    /// Adds columns that have one value in every row.
    fn with(mut self, names: &'static str, value: impl Into<Value>) -> Self {
        let value = value.into();
        self.names.extend(names.split(' '));
        self.rows.iter_mut().for_each(|row| row.resize(self.names.len(), value.clone()));
        self
    }
}

macro_rules! row {
    ($($value:expr),*) => { vec![$(Value::from($value)),*] };
}

impl<'a> Objects<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        let class = |id, name: &'a str, kind, columns: &'a [Column], query| {
            let (schema, name) = split_name(name);
            let oid = user_oid(id);
            Class { oid, schema, name, kind, columns, computed: &[], key: &[], has_automatic_key: false, query }
        };
        let collections = catalog.listed_collections().filter(|it| it.kind != CollectionKind::Sink).map(|it| {
            let kind = if it.kind == CollectionKind::View { "m" } else { "r" };
            Class {
                computed: &it.computed,
                key: if it.kind == CollectionKind::Table { &it.key } else { &[] },
                has_automatic_key: it.automatic_key,
                ..class(it.id.0, &it.name, kind, &it.columns, it.view().map(|view| view.definition.text.as_str()))
            }
        });
        let views = catalog.plain_views().map(|it| class(it.id.0, &it.name, "v", &it.columns, Some(&it.text)));
        let schemas = catalog.databases().map(|database| (database.name.as_str(), user_oid(database.id)));
        Self {
            classes: collections.chain(views).map(|class| (class.oid, class)).collect(),
            schemas: schemas.chain([("pg_catalog", CATALOG_SCHEMA_OID)]).collect(),
        }
    }

    /// The class that has this object id, or whose key has.
    pub fn class(&self, oid: i64) -> Option<&Class<'a>> {
        self.classes.get(&(oid & !1))
    }

    pub fn is_visible(&self, oid: i64) -> Option<bool> {
        self.class(oid).map(|class| class.schema == DEFAULT_DATABASE)
    }

    fn schema_oid(&self, class: &Class<'_>) -> Option<i64> {
        self.schemas.get(class.schema).copied()
    }

    fn keyed(&self) -> impl Iterator<Item = &Class<'a>> {
        self.classes.values().filter(|class| !class.key.is_empty())
    }

    fn columns(&self) -> impl Iterator<Item = (&Class<'a>, usize)> {
        self.classes.values().flat_map(|class| (0..class.columns.len()).map(move |index| (class, index)))
    }

    pub fn table(&self, name: &str, variables: &[(String, String)]) -> Option<Table> {
        let of_kind = |kind| self.classes.values().filter(move |class| class.kind == kind);
        let views = |kind| of_kind(kind).map(|class| row![class.schema, class.name, DATABASE, class.query]);
        Some(match name {
            "pg_am" => Table::new("oid amname amtype", [row![HASH_METHOD_OID, "hash", "i"]]),
            "pg_attrdef" => {
                let defaults = self.columns().filter_map(|(it, index)| Some((it.oid, index, it.default(index)?)));
                Table::new("adrelid adnum adbin", defaults.map(|(oid, index, text)| row![oid, index as i64 + 1, text]))
            }
            "pg_attribute" => self.attributes(),
            "pg_class" => self.pg_class(),
            "pg_constraint" => self.constraints(),
            "pg_database" => Table::new("oid datname datdba encoding", [row![1, DATABASE, ROLE_OID, 6]])
                .with("datcollate datctype", "C")
                .with("datlocprovider", "c")
                .with("datallowconn", true)
                .with("datistemplate", false)
                .with("daticulocale datacl", Value::Null),
            "pg_index" => self.indexes(),
            "pg_matviews" => Table::new("schemaname matviewname matviewowner definition", views("m")),
            "pg_namespace" => Table::new("oid nspname", self.schemas.iter().map(|(&name, &oid)| row![oid, name]))
                .with("nspowner", ROLE_OID)
                .with("nspacl", Value::Null),
            "pg_roles" => Table::new("oid rolname rolconnlimit", [row![ROLE_OID, DATABASE, -1]])
                .with("rolsuper rolinherit rolcreatedb rolcanlogin", true)
                .with("rolcreaterole rolreplication rolbypassrls", false)
                .with("rolvaliduntil", Value::Null),
            "pg_settings" => Table::new("name setting", variables.iter().map(|(name, value)| row![&**name, &**value])),
            "pg_tables" => {
                let rows = of_kind("r").map(|class| row![class.schema, class.name, DATABASE, !class.key.is_empty()]);
                Table::new("schemaname tablename tableowner hasindexes", rows)
            }
            "pg_type" => types(),
            "pg_views" => Table::new("schemaname viewname viewowner definition", views("v")),
            _ => Table::new(EMPTY.iter().find(|(table, _)| *table == name)?.1, []),
        })
    }

    fn pg_class(&self) -> Table {
        let relations = self.classes.values().map(|it| {
            row![it.oid, it.name, self.schema_oid(it), it.kind, 0, !it.key.is_empty(), it.columns.len() as i64]
        });
        let indexes = self.keyed().map(|it| {
            row![it.oid + 1, it.key_name(), self.schema_oid(it), "i", HASH_METHOD_OID, false, it.key.len() as i64]
        });
        Table::new("oid relname relnamespace relkind relam relhasindex relnatts", relations.chain(indexes))
            .with("relowner", ROLE_OID)
            .with("relchecks reltablespace reloftype reltoastrelid reltype relpages", 0)
            .with("reltuples", -1)
            .with("relhasrules relhastriggers relrowsecurity relforcerowsecurity relispartition relhassubclass", false)
            .with("relpersistence", "p")
            .with("relreplident", "d")
            .with("reloptions relacl relpartbound", Value::Null)
    }

    fn attributes(&self) -> Table {
        let rows = self.columns().map(|(class, index)| {
            let column = &class.columns[index];
            let pg_type = PgType::of(&column.data_type);
            let identity = if class.has_automatic_key && class.key.contains(&index) { "d" } else { "" };
            let generated = class.expression(index).map_or("", |_| "s");
            let mut row = row![class.oid, &*column.name, index as i64 + 1, !column.nullable, identity, generated];
            row.extend(row![i64::from(pg_type.oid()), i64::from(pg_type.modifier), i64::from(pg_type.length())]);
            row.extend(row![i64::from(pg_type.is_array), class.default(index).is_some()]);
            row
        });
        let names =
            "attrelid attname attnum attnotnull attidentity attgenerated atttypid atttypmod attlen attndims atthasdef";
        Table::new(names, rows)
            .with("attisdropped", false)
            .with("attcollation attinhcount", 0)
            .with("attstattarget", -1)
            .with("attstorage", "p")
            .with("attcompression", "")
            .with("attacl attoptions attfdwoptions", Value::Null)
    }

    fn constraints(&self) -> Table {
        let rows = self
            .keyed()
            .map(|it| row![it.oid + 1, it.key_name(), self.schema_oid(it), it.oid, it.oid + 1, it.key_numbers()]);
        Table::new("oid conname connamespace conrelid conindid conkey", rows)
            .with("contype", "p")
            .with("condeferrable condeferred", false)
            .with("convalidated conislocal", true)
            .with("contypid confrelid conparentid", 0)
            .with("confkey conbin confupdtype confdeltype", Value::Null)
    }

    fn indexes(&self) -> Table {
        let rows = self.keyed().map(|it| {
            let count = it.key.len() as i64;
            let zeros = Value::Array(it.key.iter().map(|_| Value::Int(0)).collect());
            row![it.oid + 1, it.oid, it.key_numbers(), count, count, zeros.clone(), zeros]
        });
        Table::new("indexrelid indrelid indkey indnatts indnkeyatts indoption indclass", rows)
            .with("indisprimary indisunique indisvalid indisready indimmediate", true)
            .with("indisclustered indisreplident indnullsnotdistinct indisexclusion", false)
            .with("indpred indexprs", Value::Null)
    }
}

fn types() -> Table {
    let rows = ENTRIES.iter().flat_map(|entry| {
        let (oid, array_oid, name) = (i64::from(entry.oid), i64::from(entry.array_oid), entry.name);
        [
            row![oid, name, i64::from(entry.length), 0, array_oid, "U", format!("{name}in")],
            row![array_oid, format!("_{name}"), -1, oid, 0, "A", "array_in"],
        ]
    });
    Table::new("oid typname typlen typelem typarray typcategory typinput", rows)
        .with("typnamespace", CATALOG_SCHEMA_OID)
        .with("typowner", ROLE_OID)
        .with("typtype", "b")
        .with("typdelim", ",")
        .with("typnotnull", false)
        .with("typtypmod", -1)
        .with("typbasetype typrelid typcollation typndims", 0)
        .with("typdefault", Value::Null)
}

import java.math.BigDecimal;
import java.sql.*;
import java.time.*;
import java.util.*;

/** What test_flight_jdbc.py does with Flight SQL's JDBC driver. Its arguments are a URL, the token and the columns of a table. */
public class FlightJdbc {
    static final String NAME = "j'd\"bc", TABLE = "\"j'd\"\"bc\"", AWKWARD = "it's \"é\"); -- ? $1 \\";
    static final String ENDLESS = "SELECT sum(value % 7) FROM range(1000000000000)";

    interface Call {
        void run() throws Exception;
    }

    static void same(Object expected, Object found) {
        if (!Objects.deepEquals(expected, found)) {
            throw new AssertionError(Arrays.deepToString(new Object[] {"expected", expected, "found", found}));
        }
    }

    static void fails(String cause, Call call) {
        try {
            call.run();
        } catch (Exception error) {
            if (error.toString().contains(cause)) return;
            throw new AssertionError("expected " + cause, error);
        }
        throw new AssertionError("expected " + cause + ", and it succeeded");
    }

    static List<String> column(ResultSet rows, String name) throws SQLException {
        var values = new ArrayList<String>();
        try (rows) {
            while (rows.next()) values.add(rows.getString(name));
        }
        return values;
    }

    public static void main(String[] arguments) throws Exception {
        // The driver's threads would keep the process alive.
        Thread.currentThread().setUncaughtExceptionHandler((thread, error) -> {
            error.printStackTrace();
            System.exit(1);
        });
        String url = arguments[0], token = arguments[1];
        fails("token is wrong", () -> DriverManager.getConnection(url, "me", "wrong"));
        try (var connection = DriverManager.getConnection(url, "me", token)) {
            connection.createStatement().execute("CREATE TABLE " + TABLE + " (id INT PRIMARY KEY, " + arguments[2] + ")");
            writeAndRead(connection);
            list(connection);
        }
        try (var connection = DriverManager.getConnection(url + "&token=" + token)) {
            runOnce(connection);
            cancel(connection);
        }
        System.exit(0);
    }

    static void writeAndRead(Connection connection) throws Exception {
        var utc = Calendar.getInstance(TimeZone.getTimeZone("UTC"));
        var instant = Instant.parse("2026-01-02T03:04:05.006Z");
        Object[] scalars = {
            true, (byte) -128, (short) -32768, Integer.MIN_VALUE, Long.MIN_VALUE, 255, 65535, 4294967295L, Long.MAX_VALUE,
            1.5f, -2.5e300, new BigDecimal("-12345.6700"), AWKWARD, new byte[] {0, -1, 92}, java.sql.Date.valueOf("1999-12-31"),
            Time.valueOf("23:59:58"), Timestamp.valueOf("1969-07-20 20:17:40.001"), Timestamp.from(instant),
            "{\"a\": [1]}", UUID.randomUUID().toString(),
        };
        Object[][] arrays = {new Float[] {0.5f, 1f}, new Integer[] {1, null}, new String[] {AWKWARD, null, "NULL"}};
        String[] arrayTypes = {"REAL", "INTEGER", "VARCHAR"};
        String[] documents = {"[[1],[]]", "{\"x\":1,\"y\":\"z\"}", "{\"k\":2}"};
        int count = scalars.length + arrays.length + documents.length;

        try (var insert = connection.prepareStatement("INSERT INTO " + TABLE + " VALUES (?" + ", ?".repeat(count) + ")")) {
            same(count + 1, insert.getParameterMetaData().getParameterCount());
            for (int id = 0; id < 3; id++) {
                int index = 1;
                insert.setInt(index++, id);
                for (var value : scalars) insert.setObject(index++, value);
                insert.setTimestamp(19, Timestamp.from(instant), utc);
                for (int i = 0; i < arrays.length; i++) insert.setArray(index++, connection.createArrayOf(arrayTypes[i], arrays[i]));
                for (var document : documents) insert.setString(index++, document);
                insert.addBatch();
            }
            same(3, Arrays.stream(insert.executeBatch()).sum());
            for (int index = 2; index <= count + 1; index++) insert.setNull(index, Types.NULL);
            insert.setInt(1, 9);
            same(1, insert.executeUpdate());
            insert.setInt(3, 300);
            fails("not a valid TINYINT", insert::executeUpdate);
        }

        var filter = " WHERE id = ? AND day = ? AND clock = ? AND at = ? AND price = ? AND words = ? AND u8 = ?";
        try (var select = connection.prepareStatement("SELECT * FROM " + TABLE + filter)) {
            same(count + 1, select.getMetaData().getColumnCount());
            same(Types.DECIMAL, select.getMetaData().getColumnType(13));
            for (int id = 0; id < 3; id++) {
                int index = 1;
                for (var value : new Object[] {id, scalars[14], scalars[15], scalars[16], scalars[11], AWKWARD, 255}) {
                    select.setObject(index++, value);
                }
                var row = select.executeQuery();
                same(true, row.next());
                index = 2;
                for (var value : scalars) {
                    // The driver reads these two unsigned types as signed, and a time as an instant in UTC.
                    same(value, switch (value.getClass().getSimpleName()) {
                        case "Integer" -> index == 7 ? Byte.toUnsignedInt(row.getByte(index)) : row.getInt(index);
                        case "Long" -> index == 9 ? Integer.toUnsignedLong(row.getInt(index)) : row.getLong(index);
                        case "Timestamp" -> index == 19
                            ? Timestamp.from(row.getObject(index, Instant.class))
                            : Timestamp.valueOf(row.getObject(index, LocalDateTime.class));
                        case "Float" -> row.getFloat(index);
                        case "Date" -> java.sql.Date.valueOf(row.getObject(index, LocalDate.class));
                        case "Time" -> Time.valueOf(LocalTime.ofInstant(Instant.ofEpochMilli(row.getTime(index).getTime()), ZoneOffset.UTC));
                        default -> row.getObject(index);
                    });
                    index++;
                }
                for (var array : arrays) same(Arrays.toString(array), Arrays.toString((Object[]) row.getArray(index++).getArray()));
                for (var document : documents) same(document, row.getString(index++));
                same(false, row.next());
            }
        }
        var nulls = connection.createStatement().executeQuery("SELECT * FROM " + TABLE + " WHERE id = 9");
        same(true, nulls.next());
        for (int index = 2; index <= count + 1; index++) same(null, index == 19 ? nulls.getTimestamp(index) : nulls.getObject(index));
        nulls.close();

        try (var update = connection.prepareStatement("UPDATE " + TABLE + " SET at = ?, taste = ?, point = ? WHERE id < ?")) {
            update.setTimestamp(1, Timestamp.valueOf("2000-01-01 00:00:00"));
            update.setArray(2, connection.createArrayOf("REAL", new Float[] {2f, 3f}));
            update.setString(3, "{\"x\": 2}");
            update.setInt(4, 2);
            same(2, update.executeUpdate());
        }
        var query = "SELECT substr(words, 1, 2) || CAST(? AS INT) || ? AS w FROM " + TABLE + " WHERE id IN (?, ?) AND point['x'] = 2 LIMIT ?";
        try (var select = connection.prepareStatement(query)) {
            int index = 1;
            for (var value : new Object[] {7, "'", 1, 2, 5}) select.setObject(index++, value);
            same(List.of("it7'"), column(select.executeQuery(), "w"));
        }
        // The driver's milliseconds must not cost the column its microseconds.
        connection.createStatement().execute("UPDATE " + TABLE + " SET at = '2000-01-01 00:00:00.000001' WHERE id = 0");
        try (var select = connection.prepareStatement("SELECT id FROM " + TABLE + " WHERE at > ?")) {
            select.setTimestamp(1, Timestamp.valueOf("2000-01-01 00:00:00"));
            same(List.of("0"), column(select.executeQuery(), "id"));
        }
    }

    static void list(Connection connection) throws Exception {
        var metadata = connection.getMetaData();
        connection.createStatement().execute("CREATE DATABASE shop; CREATE TABLE shop." + TABLE + " (a INT, b INT, PRIMARY KEY (b, a))");
        same(List.of("", "shop"), column(metadata.getSchemas(), "TABLE_SCHEM"));
        same(List.of(NAME), column(metadata.getTables(null, "shop", "j'%", new String[] {"TABLE"}), "TABLE_NAME"));
        same(List.of("id"), column(metadata.getPrimaryKeys(null, "", NAME), "COLUMN_NAME"));
        same(List.of("id", "b", "a"), column(metadata.getPrimaryKeys(null, null, NAME), "COLUMN_NAME"));
        same(List.of("1", "2"), column(metadata.getPrimaryKeys("", "shop", NAME), "KEY_SEQ"));
        same(List.of(), column(metadata.getPrimaryKeys(null, null, "j%"), "COLUMN_NAME"));
        same(List.of(), column(metadata.getImportedKeys(null, null, NAME), "FK_NAME"));
        same(List.of(), column(metadata.getExportedKeys(null, null, NAME), "FK_NAME"));
        same(List.of(), column(metadata.getCrossReference(null, null, NAME, null, null, NAME), "FK_NAME"));
        same("\"", metadata.getIdentifierQuoteString());
        same(true, metadata.supportsFullOuterJoins() && metadata.supportsResultSetType(ResultSet.TYPE_FORWARD_ONLY));
        same(false, metadata.supportsTransactions() || metadata.isReadOnly());
        // A tool asks all of these when it connects, and the driver throws for what the server has not said.
        for (var method : metadata.getClass().getDeclaredMethods()) {
            if (method.getParameterCount() == 0 && java.lang.reflect.Modifier.isPublic(method.getModifiers())) {
                if (Objects.requireNonNull(method.invoke(metadata), method.getName()) instanceof ResultSet rows) rows.close();
            }
        }
        System.out.println(String.join("|", column(metadata.getColumns(null, "", NAME, "%"), "TYPE_NAME")));
    }

    /** Each way to run a statement. The table has no key, so it keeps a row for each run. */
    static void runOnce(Connection connection) throws Exception {
        var statement = connection.createStatement();
        String insert = "INSERT INTO once VALUES (1)", count = "SELECT count(*) AS n FROM once", both = insert + "; " + count;
        same(List.of("1"), column(statement.executeQuery("CREATE TABLE once (n INT); " + both), "n"));
        same(List.of("2"), column(statement.executeQuery(both), "n"));
        same(List.of("3"), column(connection.prepareStatement(both).executeQuery(), "n"));
        same(1, statement.executeUpdate(insert));
        same(false, statement.execute(insert));
        same(1, connection.prepareStatement(insert).executeUpdate());
        connection.prepareStatement(insert).execute();
        connection.prepareStatement(both).executeUpdate();
        connection.prepareStatement(both).close();
        same(List.of("8"), column(statement.executeQuery(count), "n"));

        var first = column(statement.executeQuery("ALLOCATE 1 IDS"), "first").get(0);
        same(List.of("" + (Long.parseLong(first) + 1)), column(statement.executeQuery("ALLOCATE 1 IDS"), "first"));
        fails("missing", () -> statement.executeQuery("SELECT * FROM missing"));
    }

    /** The connection stays open until the test has seen that the server is idle. */
    static void cancel(Connection connection) throws Exception {
        try (var statement = connection.createStatement()) {
            statement.setQueryTimeout(1);
            fails("timed out", () -> statement.executeQuery(ENDLESS));
        }
        var statement = connection.createStatement();
        var timer = new Timer(true);
        timer.schedule(new TimerTask() {
            public void run() {
                try {
                    if (statement.getResultSet() != null) statement.cancel();
                } catch (SQLException error) {
                    error.printStackTrace();
                }
            }
        }, 1000, 1000);
        fails("Cancel", () -> statement.executeQuery(ENDLESS));
        timer.cancel();
        System.out.println("cancelled");
        System.in.read();
    }
}

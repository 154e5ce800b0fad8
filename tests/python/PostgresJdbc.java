import java.io.StringReader;
import java.io.StringWriter;
import java.math.BigDecimal;
import java.sql.*;
import java.time.*;
import java.util.*;
import org.postgresql.PGConnection;

/** What test_postgres.py does with PostgreSQL's JDBC driver. Its arguments are a URL and the columns of a table. */
public class PostgresJdbc {
    static void same(Object expected, Object found) {
        if (!Objects.deepEquals(expected, found)) {
            throw new AssertionError("expected " + expected + ", found " + found);
        }
    }

    static List<String> column(ResultSet rows, String name) throws SQLException {
        var values = new ArrayList<String>();
        while (rows.next()) values.add(rows.getString(name));
        return values;
    }

    public static void main(String[] arguments) throws Exception {
        try (var connection = DriverManager.getConnection(arguments[0]); var statement = connection.createStatement()) {
            statement.execute("CREATE TABLE \"j'd\"\"bc\" (id INT PRIMARY KEY, " + arguments[1] + ")");
            writeAndRead(connection);
            list(connection.getMetaData());
            copyAndFetch(connection, statement);
            statement.setQueryTimeout(1);
            try {
                statement.executeQuery("SELECT sum(value % 7) FROM range(1000000000000)");
                throw new AssertionError("the query was not cancelled");
            } catch (SQLException error) {
                same("57014", error.getSQLState());
            }
        }
    }

    static void writeAndRead(Connection connection) throws SQLException {
        Object[] scalars = {
            true, -128, -32768, Integer.MIN_VALUE, Long.MIN_VALUE, 255, 65535, 4294967295L,
            new BigDecimal("18446744073709551615"), 1.5f, -2.5e300, new BigDecimal("-12345.6700"), "it's \"é\"",
            new byte[] {0, -1, 92}, LocalDate.of(1999, 12, 31), LocalTime.of(23, 59, 59, 999999000),
            LocalDateTime.of(1969, 7, 20, 20, 17, 40, 1000), OffsetDateTime.of(2026, 1, 2, 3, 4, 5, 6000, ZoneOffset.UTC),
            "{\"a\": [1]}", UUID.randomUUID(),
        };
        Object[][] arrays = {new Float[] {0.5f, 1f}, new Integer[] {1, null}, new String[] {"a,\"b", null, "NULL"}};
        String[] arrayTypes = {"float4", "int4", "text"};
        String[] documents = {"[[1],[]]", "{\"x\":1,\"y\":\"z\"}", "{\"k\":2}"};
        int count = scalars.length + arrays.length + documents.length;

        // After five runs, the driver prepares a statement on the server, and asks for binary values.
        connection.setAutoCommit(false);
        try (var insert = connection.prepareStatement("INSERT INTO \"j'd\"\"bc\" VALUES (?" + ", ?".repeat(count) + ")")) {
            for (int id = 0; id < 8; id++) {
                int index = 1;
                insert.setInt(index++, id);
                for (var value : scalars) insert.setObject(index++, value);
                for (int i = 0; i < arrays.length; i++) insert.setArray(index++, connection.createArrayOf(arrayTypes[i], arrays[i]));
                for (var document : documents) insert.setString(index++, document);
                insert.addBatch();
            }
            same(new int[] {1, 1, 1, 1, 1, 1, 1, 1}, insert.executeBatch());
        }
        connection.commit();
        connection.setAutoCommit(true);
        try (var select = connection.prepareStatement("SELECT * FROM \"j'd\"\"bc\" WHERE id = ? AND day = ? AND at = ?")) {
            for (int id = 0; id < 8; id++) {
                select.setInt(1, id);
                select.setDate(2, java.sql.Date.valueOf("1999-12-31"));
                select.setTimestamp(3, Timestamp.valueOf("1969-07-20 20:17:40.000001"));
                var row = select.executeQuery();
                same(true, row.next());
                int index = 2;
                for (var value : scalars) {
                    same(value, switch (value.getClass().getSimpleName()) {
                        case "String" -> row.getString(index++);
                        case "byte[]" -> row.getBytes(index++);
                        case "Integer" -> row.getInt(index++);
                        default -> row.getObject(index++, value.getClass());
                    });
                }
                for (var array : arrays) same(array, row.getArray(index++).getArray());
                for (var document : documents) same(document, row.getString(index++));
            }
        }
    }

    static void list(DatabaseMetaData metadata) throws SQLException {
        // Often enough for the driver to prepare its own queries.
        for (int run = 0; run < 7; run++) {
            same(List.of("j'd\"bc"), column(metadata.getTables(null, "default", "j'%", new String[] {"TABLE"}), "TABLE_NAME"));
        }
        same(List.of("id"), column(metadata.getPrimaryKeys(null, null, "j'd\"bc"), "COLUMN_NAME"));
        same(true, column(metadata.getSchemas(), "TABLE_SCHEM").contains("default"));
        System.out.println(String.join(" ", column(metadata.getColumns(null, null, "j'd\"bc", "%"), "TYPE_NAME")));
    }

    static void copyAndFetch(Connection connection, Statement statement) throws Exception {
        statement.execute("CREATE TABLE jdbc_copy (n INT, t TEXT)");
        var copy = connection.unwrap(PGConnection.class).getCopyAPI();
        same(3L, copy.copyIn("COPY jdbc_copy FROM STDIN (FORMAT csv)", new StringReader("1,a\n2,\n3,\"\"\n")));
        var text = new StringWriter();
        copy.copyOut("COPY (SELECT * FROM jdbc_copy ORDER BY n) TO STDOUT", text);
        same("1\ta\n2\t\\N\n3\t\n", text.toString());
        same(2, statement.executeUpdate("UPDATE jdbc_copy SET t = 'b' WHERE n > 1"));

        connection.setAutoCommit(false);
        statement.setFetchSize(2);
        same(List.of("a", "b", "b"), column(statement.executeQuery("SELECT t FROM jdbc_copy ORDER BY n"), "t"));
        connection.setAutoCommit(true);
    }
}

package assent.client;

import java.sql.Connection;
import java.sql.SQLException;
import java.sql.SQLFeatureNotSupportedException;
import java.sql.Statement;
import java.time.Duration;
import java.util.List;
import java.util.OptionalInt;
import javax.sql.DataSource;

/** One run of a branch's statements, on a connection that it takes from a data source and gives back. */
final class Branch implements AutoCloseable {
    private enum Stage {
        BEGINNING,
        WORKING,
        /** The second list has begun, so only the outcome may roll an XA branch back. */
        PREPARING,
        PREPARED,
        CLOSED
    }

    final String participant;
    private final DataSource source;
    private final Statements statements;
    private final Connection connection;
    private final Watcher watcher;
    private Stage stage = Stage.BEGINNING;
    // The connection's own settings, which it gets back.
    private boolean autoCommit;
    private OptionalInt isolation = OptionalInt.empty();
    private int networkTimeout = -1;

    Branch(String participant, DataSource source, Statements statements) throws SQLException {
        this.participant = participant;
        this.source = source;
        this.statements = statements;
        this.connection = source.getConnection();
        this.watcher = new Watcher(connection, statements.isXa());
    }

    /** Runs the first list. No later call waits for the server longer than the transaction's time and {@code grace}. */
    void begin(BranchOptions options, Duration grace) throws SQLException {
        try {
            int own = connection.getNetworkTimeout();
            int limit = (int) Math.min(statements.timeoutMs() + grace.toMillis(), own > 0 ? own : Integer.MAX_VALUE);
            connection.setNetworkTimeout(Runnable::run, limit);
            networkTimeout = own;
        } catch (SQLFeatureNotSupportedException unsupported) {
            networkTimeout = -1;
        }
        autoCommit = connection.getAutoCommit();
        if (options.isolation.isPresent()) {
            isolation = OptionalInt.of(connection.getTransactionIsolation());
            connection.setTransactionIsolation(options.isolation.getAsInt());
        }
        connection.setAutoCommit(false);
        run(statements.before());
        stage = Stage.WORKING;
    }

    Connection connection() {
        return watcher.lent;
    }

    void prepare() throws SQLException {
        SQLException swallowed = watcher.end();
        if (swallowed != null) {
            String message = "the work went on after an error: " + swallowed.getMessage();
            throw new SQLException(message, swallowed.getSQLState(), swallowed.getErrorCode(), swallowed);
        }
        stage = Stage.PREPARING;
        run(statements.after());
        stage = Stage.PREPARED;
    }

    private void run(List<String> list) throws SQLException {
        try (Statement statement = connection.createStatement()) {
            statement.setEscapeProcessing(false);
            for (String sql : statements.isXa() ? list : List.of(String.join("; ", list))) {
                statement.execute(sql);
            }
        }
    }

    /** Undoes what is not prepared, and gives the connection back as it was, or has its pool drop it. */
    @Override
    public void close() {
        watcher.end();
        Stage reached = stage;
        stage = Stage.CLOSED;
        try {
            if (reached == Stage.CLOSED) {
                return;
            } else if (!statements.close() && endTransaction(reached)) {
                connection.setAutoCommit(autoCommit);
                if (isolation.isPresent()) {
                    connection.setTransactionIsolation(isolation.getAsInt());
                }
                if (networkTimeout >= 0) {
                    connection.setNetworkTimeout(Runnable::run, networkTimeout);
                }
                connection.close();
                return;
            }
        } catch (SQLException | RuntimeException failure) {
            Assent.LOG.log(System.Logger.Level.DEBUG, "a connection cannot be reused, so it is closed", failure);
        }
        discard();
    }

    /** Returns whether the session is clean afterwards. */
    private boolean endTransaction(Stage reached) throws SQLException {
        if (!statements.isXa()) {
            // After the second list, this ends only an empty transaction.
            connection.rollback();
            return reached != Stage.BEGINNING;
        } else if (reached == Stage.WORKING) {
            // This fails if a deadlock has already ended the branch.
            quietly(() -> run(List.of("XA END " + statements.xid())));
            run(statements.undo());
        }
        return reached == Stage.WORKING || reached == Stage.PREPARED;
    }

    private void discard() {
        // JDBC has no call that takes a connection out of its pool. HikariCP has its own.
        boolean isEvicted = quietly(
                () -> source.getClass().getMethod("evictConnection", Connection.class).invoke(source, connection));
        if (!isEvicted) {
            quietly(() -> connection.abort(Runnable::run));
            // Other pools drop a connection once they have seen it fail.
            quietly(() -> run(List.of("SELECT 1")));
            quietly(connection::close);
        }
    }

    private static boolean quietly(Assent.Action<Exception> action) {
        try {
            action.run();
            return true;
        } catch (Exception expected) {
            return false;
        }
    }
}

package assent.client;

import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.lang.reflect.Proxy;
import java.sql.Connection;
import java.sql.DatabaseMetaData;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.regex.Pattern;

/**
 * Lends a branch's connection to the work. The work cannot end the branch through it, or hide an error.
 * MariaDB and MySQL would commit the rest of the branch, and so would PostgreSQL under its driver's autosave.
 */
final class Watcher {
    /** The methods whose failure may mean that the server has undone a statement. */
    private static final Pattern RUNS_SQL =
            Pattern.compile("execute.*|prepare.*|next|getMoreResults|close|.*Row|rollback|.*Savepoint");

    private static final Pattern TO_SAVEPOINT = Pattern.compile("(?i)\\s*ROLLBACK\\s+((WORK|TRANSACTION)\\s+)?TO\\s");
    /** The SQLSTATE of an attempt to end the branch. */
    private static final String ENDED = "2D000";

    private final boolean isXa;
    final Connection lent;
    private volatile SQLException failure;
    private volatile boolean isOver;

    Watcher(Connection connection, boolean isXa) {
        this.isXa = isXa;
        this.lent = (Connection) wrap(connection, Connection.class);
    }

    /** Takes the connection back, and returns the first error that bars the branch, or null. */
    SQLException end() {
        isOver = true;
        return failure;
    }

    private SQLException note(SQLException error) {
        failure = failure == null ? error : failure;
        return error;
    }

    private Object wrap(Object target, Class<?> type) {
        return Proxy.newProxyInstance(
                Watcher.class.getClassLoader(),
                new Class<?>[] {type},
                (proxy, method, args) -> switch (method.getName()) {
                    case "equals" -> proxy == args[0];
                    case "hashCode" -> System.identityHashCode(proxy);
                    case "toString" -> target.toString();
                    case "unwrap" -> ((Class<?>) args[0]).isInstance(proxy) ? proxy : invoke(target, method, args);
                    default -> invoke(target, method, args);
                });
    }

    private Object invoke(Object target, Method method, Object[] args) throws Throwable {
        String name = method.getName();
        boolean isConnection = target instanceof Connection;
        if (name.equals("close") && (isConnection || isOver)) {
            return null;
        } else if (isOver && name.equals("isClosed")) {
            return true;
        } else if (isOver) {
            throw new SQLException("the branch has ended: use its connection only inside it", "08003");
        } else if (isConnection && endsTransaction(name, args)) {
            throw note(new SQLException("the work may not end its branch: throw an exception to abort", ENDED));
        }
        Object result;
        try {
            result = method.invoke(target, args);
        } catch (InvocationTargetException thrown) {
            if (thrown.getCause() instanceof SQLException error && RUNS_SQL.matcher(name).matches()) {
                note(error);
            }
            throw thrown.getCause();
        }
        if (!isXa && failure != null && !ENDED.equals(failure.getSQLState()) && returnsToSavepoint(name, args)) {
            failure = null;
        }
        Class<?> type = method.getReturnType();
        if (type == Connection.class) {
            return lent;
        }
        boolean leadsToServer =
                Statement.class.isAssignableFrom(type) || type == ResultSet.class || type == DatabaseMetaData.class;
        return leadsToServer && result != null ? wrap(result, type) : result;
    }

    private static boolean returnsToSavepoint(String method, Object[] args) {
        boolean hasSql = method.startsWith("execute") && args != null && args[0] instanceof String;
        return method.equals("rollback") || (hasSql && TO_SAVEPOINT.matcher((String) args[0]).lookingAt());
    }

    private static boolean endsTransaction(String method, Object[] args) {
        return method.equals("commit")
                || (method.equals("rollback") && args == null)
                || (method.equals("setAutoCommit") && (Boolean) args[0]);
    }
}

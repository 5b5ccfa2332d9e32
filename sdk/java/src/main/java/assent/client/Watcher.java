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
 * Lends a branch's connection to the work. The work cannot end the branch through it, and on MariaDB and
 * MySQL it cannot hide an error, since those servers would commit the rest of the branch.
 */
final class Watcher {
    /** The methods whose failure may mean that the server has undone a statement. */
    private static final Pattern RUNS_SQL =
            Pattern.compile("execute.*|prepare.*|next|getMoreResults|close|.*Row|rollback|.*Savepoint");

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
            throw note(new SQLException("the work may not end its branch: throw an exception to abort", "2D000"));
        }
        Object result;
        try {
            result = method.invoke(target, args);
        } catch (InvocationTargetException thrown) {
            if (isXa && thrown.getCause() instanceof SQLException error && RUNS_SQL.matcher(name).matches()) {
                note(error);
            }
            throw thrown.getCause();
        }
        Class<?> type = method.getReturnType();
        if (type == Connection.class) {
            return lent;
        }
        boolean leadsToServer =
                Statement.class.isAssignableFrom(type) || type == ResultSet.class || type == DatabaseMetaData.class;
        return leadsToServer && result != null ? wrap(result, type) : result;
    }

    private static boolean endsTransaction(String method, Object[] args) {
        return method.equals("commit")
                || (method.equals("rollback") && args == null)
                || (method.equals("setAutoCommit") && (Boolean) args[0]);
    }
}

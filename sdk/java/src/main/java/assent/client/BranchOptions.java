package assent.client;

import java.sql.Connection;
import java.util.List;
import java.util.Objects;

/** How a branch runs. It is immutable. */
public final class BranchOptions {
    /** No key, and the connection's own isolation level. */
    public static final BranchOptions DEFAULT = new BranchOptions("", List.of());

    final String key;
    /** The statements that come before the first list. */
    final List<String> first;

    private BranchOptions(String key, List<String> first) {
        this.key = key;
        this.first = first;
    }

    /** Returns options with a key. A transaction's branches of one participant each need another. */
    public BranchOptions withKey(String key) {
        return new BranchOptions(Objects.requireNonNull(key), first);
    }

    /** Returns options with an isolation level, such as {@link Connection#TRANSACTION_SERIALIZABLE}. */
    public BranchOptions withIsolation(int level) {
        String name = switch (level) {
            case Connection.TRANSACTION_READ_UNCOMMITTED -> "READ UNCOMMITTED";
            case Connection.TRANSACTION_READ_COMMITTED -> "READ COMMITTED";
            case Connection.TRANSACTION_REPEATABLE_READ -> "REPEATABLE READ";
            case Connection.TRANSACTION_SERIALIZABLE -> "SERIALIZABLE";
            default -> throw new IllegalArgumentException("give one of the isolation levels in Connection");
        };
        return new BranchOptions(key, List.of("SET TRANSACTION ISOLATION LEVEL " + name));
    }
}

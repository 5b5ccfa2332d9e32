package assent.client;

import java.sql.Connection;
import java.util.Objects;
import java.util.OptionalInt;

/** How a branch runs. It is immutable. */
public final class BranchOptions {
    /** No key, and the connection's own isolation level. */
    public static final BranchOptions DEFAULT = new BranchOptions("", OptionalInt.empty());

    final String key;
    final OptionalInt isolation;

    private BranchOptions(String key, OptionalInt isolation) {
        this.key = key;
        this.isolation = isolation;
    }

    /** Returns options with a key. A transaction's branches of one participant each need another. */
    public BranchOptions withKey(String key) {
        return new BranchOptions(Objects.requireNonNull(key), isolation);
    }

    /** Returns options with an isolation level, such as {@link Connection#TRANSACTION_SERIALIZABLE}. */
    public BranchOptions withIsolation(int level) {
        return new BranchOptions(key, OptionalInt.of(level));
    }
}

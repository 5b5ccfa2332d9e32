package assent.client;

import java.util.Set;

/** The transaction takes effect nowhere. */
public final class AbortedException extends AssentException {
    private static final long serialVersionUID = 1;

    private final String id;
    private final String reason;
    private final String kind;

    AbortedException(String id, String reason, String kind, Throwable cause) {
        super(id + " aborted: " + (reason.isEmpty() ? "its transaction manager was lost" : reason), cause);
        this.id = id;
        this.reason = reason;
        this.kind = kind;
    }

    /** Returns the transaction's id. */
    public String id() {
        return id;
    }

    String reason() {
        return reason;
    }

    /**
     * Returns {@code rejected}, {@code invalid}, {@code requested}, {@code conflict}, {@code timeout} or
     * {@code unavailable}. It is empty if the cause was lost with the transaction manager that knew it.
     */
    public String kind() {
        return kind;
    }

    @Override
    public boolean isRetryable() {
        return Set.of("", "conflict", "timeout", "unavailable").contains(kind);
    }
}

package assent.client;

import java.time.Duration;

/** How a transaction runs. It is immutable. */
public final class TransactionOptions {
    /** Two-phase commit, in a transaction that stays open for the cluster's longest time. */
    public static final TransactionOptions DEFAULT = new TransactionOptions(Duration.ZERO, "2pc");

    final Duration timeout;
    final String protocol;

    private TransactionOptions(Duration timeout, String protocol) {
        this.timeout = timeout;
        this.protocol = protocol;
    }

    /** Returns options for a transaction that stays open for {@code timeout}. */
    public TransactionOptions withTimeout(Duration timeout) {
        return new TransactionOptions(positive(timeout), protocol);
    }

    /** Returns options for three-phase commit, which the participants can finish by themselves. */
    public TransactionOptions withThreePhase() {
        return new TransactionOptions(timeout, "3pc");
    }

    static Duration positive(Duration timeout) {
        if (timeout.toMillis() <= 0) {
            throw new IllegalArgumentException("a timeout must be at least a millisecond");
        }
        return timeout;
    }
}

package assent.client;

import java.net.URI;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.concurrent.Semaphore;
import java.util.concurrent.ThreadLocalRandom;
import java.util.function.Supplier;
import java.util.stream.Stream;
import javax.net.ssl.SSLContext;

/**
 * Runs transactions. Make one for the whole program, since threads may share it.
 *
 * <pre>{@code
 * Assent assent = Assent.builder("http://tm1:7401", "http://tm2:7402").build();
 * assent.run(tx -> {
 *     tx.branch("east", eastPool, connection -> debit(connection));
 *     tx.branch("west", westPool, connection -> credit(connection));
 * });
 * }</pre>
 */
public final class Assent {
    /** The HTTP header that carries a transaction's id to another service. */
    public static final String HEADER = "assent-transaction";

    static final System.Logger LOG = System.getLogger("assent.client");

    /**
     * A service's work in a transaction.
     *
     * @param <E> what it may throw
     */
    @FunctionalInterface
    public interface Work<E extends Exception> {
        /** Does the work. */
        void run(Transaction tx) throws E;
    }

    /**
     * Code that runs a transaction.
     *
     * @param <E> what it may throw
     */
    @FunctionalInterface
    public interface Action<E extends Exception> {
        /** Runs the transaction. */
        void run() throws E;
    }

    /** What has happened on this thread during one attempt of {@link #retry}. */
    private static final class Attempt {
        /** The first transaction that has begun. */
        Transaction transaction;
        /** Whether another has begun or been joined since. It may have committed. */
        boolean hasOthers;
    }

    private static final ThreadLocal<Attempt> ATTEMPT = new ThreadLocal<>();

    final Managers managers;
    /** Each permit is for a joined transaction whose hooks wait for its outcome. */
    private final Semaphore watchers = new Semaphore(256);

    private Assent(Managers managers) {
        this.managers = managers;
    }

    /** Starts to describe a cluster by its transaction managers' URLs, with the coordinators first. */
    public static Builder builder(String... urls) {
        return new Builder(urls);
    }

    /** Runs a transaction with the default options. */
    public <E extends Exception> Status run(Work<E> work) throws E {
        return run(TransactionOptions.DEFAULT, work);
    }

    /**
     * Calls {@code work} in a new transaction, and commits that if the work returns. Its exception aborts the
     * transaction and passes through. So does an interrupt before the commit, as an {@link AbortedException}.
     *
     * @throws AbortedException if the transaction takes effect nowhere
     * @throws UnknownOutcomeException if it may have committed
     * @throws UnavailableException if it could not begin
     * @throws RefusedException if a request or the credential is wrong
     */
    public <E extends Exception> Status run(TransactionOptions options, Work<E> work) throws E {
        return runIn(begin(options), work);
    }

    /**
     * Calls {@code work} as a part of a transaction that another service has begun and will commit. An exception
     * aborts it. Reply to the caller only when this has returned.
     *
     * @param id the value of the request's {@link #HEADER}
     */
    public <E extends Exception> void joined(String id, Work<E> work) throws E {
        runIn(join(id), work);
    }

    private static <E extends Exception> Status runIn(Transaction tx, Work<E> work) throws E {
        try {
            work.run(tx);
        } catch (Throwable error) {
            tx.abandon(error);
            throw error;
        }
        return tx.complete();
    }

    Transaction begin(TransactionOptions options) {
        return noted(new Transaction(this, managers.begin(options), true));
    }

    Transaction join(String id) {
        return noted(new Transaction(this, Managers.checked(id), false));
    }

    private static Transaction noted(Transaction tx) {
        Attempt attempt = ATTEMPT.get();
        if (attempt != null && attempt.transaction == null && tx.isOwner()) {
            attempt.transaction = tx;
        } else if (attempt != null) {
            attempt.hasOthers = true;
        }
        return tx;
    }

    /**
     * Runs {@code action} up to {@code attempts} times, while its transaction ends in a retryable abort. A
     * deadlock, lock timeout or serialization failure counts as one. The action must run one transaction on this
     * thread, through {@link #run} or a {@code @Transactional} method. One that has run several is not repeated.
     */
    public <E extends Exception> void retry(int attempts, Action<E> action) throws E {
        Attempt outer = ATTEMPT.get();
        try {
            for (int number = 1; ; number++) {
                var attempt = new Attempt();
                ATTEMPT.set(attempt);
                try {
                    action.run();
                    return;
                } catch (Exception error) {
                    // The pause is random, so that rivals drift apart.
                    long pause = 25L << Math.min(number, 5);
                    if (number >= attempts
                            || !mayRetry(attempt, error)
                            || !Managers.sleeps(ThreadLocalRandom.current().nextLong(pause / 2, pause))) {
                        throw error;
                    }
                }
            }
        } finally {
            ATTEMPT.set(outer);
            if (outer != null) {
                outer.hasOthers = true;
            }
        }
    }

    private static boolean mayRetry(Attempt attempt, Exception error) {
        if (attempt.hasOthers || causes(error).stream().anyMatch(UnknownOutcomeException.class::isInstance)) {
            return false;
        }
        return attempt.transaction == null
                ? causes(error).stream().anyMatch(UnavailableException.class::isInstance)
                : attempt.transaction.isRetryable(error);
    }

    static List<Throwable> causes(Throwable error) {
        return Stream.iterate(error, Objects::nonNull, Throwable::getCause).limit(16).toList();
    }

    /** Asks for a transaction's status. It waits up to {@code wait} for the outcome to be applied everywhere. */
    public Status status(String id, Duration wait) {
        return managers.status(id, wait);
    }

    /** Runs {@code task} on a thread of its own, or returns false if too many are running. */
    boolean inBackground(Runnable task) {
        if (!watchers.tryAcquire()) {
            return false;
        }
        Runnable counted = () -> {
            try {
                task.run();
            } finally {
                watchers.release();
            }
        };
        var thread = new Thread(counted, "assent-hooks");
        thread.setDaemon(true);
        thread.start();
        return true;
    }

    /** The settings of a client. */
    public static final class Builder {
        private final List<String> urls = new ArrayList<>();
        private final Map<String, String> headers = new HashMap<>();
        private Path caFile;
        private Path certFile;
        private SSLContext tls;
        private Duration requestTimeout = Duration.ofSeconds(5);
        private Duration commitTimeout = Duration.ofSeconds(30);
        private Supplier<String> traceparent = () -> null;

        private Builder(String... given) {
            for (String url : given) {
                if (!url.matches("https?://[^/@?#]+(/[^?#]*)?") || URI.create(url).getHost() == null) {
                    throw new IllegalArgumentException("a transaction manager's URL must look like http://tm1:7401");
                }
                urls.add(url.replaceFirst("/+$", ""));
            }
            if (urls.isEmpty()) {
                throw new IllegalArgumentException("give the URL of at least one transaction manager");
            }
        }

        /** Trusts the authorities in a PEM file, in place of the system's. */
        public Builder caFile(Path file) {
            caFile = file;
            return this;
        }

        /** Presents the certificate in a PEM file that also holds its key, as PKCS #8. */
        public Builder certFile(Path file) {
            certFile = file;
            return this;
        }

        /** Uses a TLS context of your own, in place of {@link #caFile} and {@link #certFile}. */
        public Builder sslContext(SSLContext context) {
            tls = context;
            return this;
        }

        /** Presents a token. */
        public Builder token(String token) {
            return header("Authorization", "Bearer " + token.strip());
        }

        /** Makes the nodes of any other cluster refuse this client. */
        public Builder cluster(String name) {
            return header("assent-cluster", name);
        }

        private Builder header(String name, String value) {
            if (!value.matches("[ -~]+")) {
                throw new IllegalArgumentException("the token and the cluster's name must each be one line of ASCII");
            }
            headers.put(name, value);
            return this;
        }

        /** Sets how long one manager gets to answer. The default is 5 seconds. */
        public Builder requestTimeout(Duration timeout) {
            requestTimeout = TransactionOptions.positive(timeout);
            return this;
        }

        /** Sets how long a commit may take. One manager gets half of it. The default is 30 seconds. */
        public Builder commitTimeout(Duration timeout) {
            commitTimeout = TransactionOptions.positive(timeout);
            return this;
        }

        /**
         * Makes commits show inside your own traces. {@code current} is called on the transaction's thread, and
         * returns the W3C {@code traceparent} of its span, or null if it has none.
         */
        public Builder traceparent(Supplier<String> current) {
            traceparent = Objects.requireNonNull(current);
            return this;
        }

        /** Reads the files and makes the client. It connects only when it needs to. */
        public Assent build() {
            boolean hasFiles = caFile != null || certFile != null;
            if (hasFiles && tls != null) {
                throw new IllegalArgumentException("give either an sslContext, or a caFile and a certFile");
            }
            boolean needsTls = hasFiles || tls != null || headers.containsKey("Authorization");
            if (needsTls && urls.stream().anyMatch(url -> url.startsWith("http:"))) {
                throw new IllegalArgumentException("a URL has no TLS: use https://, or give no credential or caFile");
            }
            var http = new Http(hasFiles ? Tls.context(caFile, certFile) : tls, headers, traceparent);
            return new Assent(new Managers(List.copyOf(urls), http, requestTimeout, commitTimeout));
        }
    }
}

package assent.client;

import assent.client.Http.Failure;
import assent.client.Status.Outcome;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Collections;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.function.Function;

/** The requests that run a transaction, and which of them may go to another transaction manager. */
final class Managers {
    private static final long PAUSE_MS = 100;

    final Duration requestTimeout;
    private final Duration commitTimeout;
    private final List<String> urls;
    private final Http http;
    private volatile int first;

    Managers(List<String> urls, Http http, Duration requestTimeout, Duration commitTimeout) {
        this.urls = urls;
        this.http = http;
        this.requestTimeout = requestTimeout;
        this.commitTimeout = commitTimeout;
    }

    /** Returns {@code id} if it is fit to go in a URL. */
    static String checked(String id) {
        if (id == null || !id.matches("[0-9A-Za-z-]{1,64}")) {
            throw new RefusedException("that is no transaction's id: pass the header " + Assent.HEADER + " on");
        }
        return id;
    }

    /** Sleeps, and returns false if the thread is interrupted. */
    static boolean sleeps(long millis) {
        try {
            Thread.sleep(millis);
            return true;
        } catch (InterruptedException interrupt) {
            Thread.currentThread().interrupt();
            return false;
        }
    }

    private static long after(Duration time) {
        return System.nanoTime() + time.toNanos();
    }

    /** Pauses before another round of the managers, and returns whether there is time for one. */
    private static boolean goesOn(long giveUp) {
        return giveUp - System.nanoTime() > 0 && sleeps(PAUSE_MS);
    }

    private List<String> inTurn() {
        var order = new ArrayList<>(urls);
        Collections.rotate(order, -first);
        return order;
    }

    /** Sends one request. If it fails, later requests start with the next manager. */
    private <T> T ask(String tm, String path, Object body, Duration limit, Function<Map<?, ?>, T> read)
            throws Failure {
        try {
            return http.send(tm, path, body, limit, read);
        } catch (Failure failure) {
            if (failure.kind != Failure.Kind.CLOSED) {
                first = (urls.indexOf(tm) + 1) % urls.size();
            }
            throw failure;
        }
    }

    private Status askStatus(String tm, String id, String path, Object body, Duration limit) throws Failure {
        return ask(tm, "/" + id + path, body, limit, answer -> new Status(id, answer));
    }

    String begin(TransactionOptions options) {
        var body = Map.of("protocol", options.protocol, "timeout_ms", options.timeout.toMillis());
        var reasons = new LinkedHashMap<String, String>();
        long giveUp = after(requestTimeout);
        do {
            for (String tm : inTurn()) {
                try {
                    return ask(tm, "", body, requestTimeout, answer -> checked((String) answer.get("id")));
                } catch (Failure failure) {
                    reasons.put(tm, failure.getMessage());
                }
            }
        } while (goesOn(giveUp));
        throw new UnavailableException("no transaction could begin: " + String.join("; ", reasons.values()));
    }

    /** Asks for a branch. The request is sent at most once, or the work could run twice. */
    Statements join(String id, String participant, String key) throws Failure {
        var body = Map.of("participant", participant, "key", key);
        Failure last = null;
        for (String tm : inTurn()) {
            try {
                return ask(tm, "/" + id + "/branches", body, requestTimeout, Statements::read);
            } catch (Failure failure) {
                last = failure;
                if (failure.kind != Failure.Kind.NOT_SENT) {
                    break;
                }
            }
        }
        throw last;
    }

    /** Repeats the commit until it has an outcome. Only the first to arrive starts anything. */
    Status commit(String id, List<?> work) {
        long giveUp = after(commitTimeout);
        String reason = "";
        boolean mayHaveStarted = false;
        do {
            for (String tm : inTurn()) {
                long limit = Math.min(commitTimeout.toNanos() / 2, giveUp - System.nanoTime());
                if (limit <= 0) {
                    break;
                }
                try {
                    Status status = askStatus(tm, id, "/commit", Map.of("work", work), Duration.ofNanos(limit));
                    if (status.isFinal()) {
                        return status;
                    }
                    reason = status.reason().isEmpty() ? "it is not decided yet" : status.reason();
                    mayHaveStarted = true;
                } catch (RefusedException refusal) {
                    if (!mayHaveStarted) {
                        throw refusal;
                    }
                    reason = refusal.getMessage();
                } catch (Failure failure) {
                    boolean wasSent = failure.kind != Failure.Kind.NOT_SENT;
                    reason = wasSent || reason.isEmpty() ? failure.getMessage() : reason;
                    mayHaveStarted |= wasSent;
                }
            }
        } while (goesOn(giveUp));
        throw new UnknownOutcomeException(id, reason, null);
    }

    /** Asks for an abort. If no manager hears it, the transaction aborts at its timeout. */
    Optional<Status> abort(String id) {
        // The reason has none of the user's data, since nodes log it.
        var body = Map.of("reason", "the work of a service failed");
        for (String tm : inTurn()) {
            try {
                return Optional.of(askStatus(tm, id, "/abort", body, requestTimeout));
            } catch (Failure | RefusedException failure) {
                continue;
            }
        }
        return Optional.empty();
    }

    Status status(String id, Duration wait) {
        Status status = null;
        var reasons = new ArrayList<String>();
        for (String tm : inTurn()) {
            try {
                status = askStatus(tm, checked(id), "?wait_ms=" + wait.toMillis(), null, wait.plus(requestTimeout));
                if (status.outcome() != Outcome.UNKNOWN) {
                    break;
                }
            } catch (Failure failure) {
                reasons.add(failure.getMessage());
            }
        }
        if (status == null) {
            throw new UnavailableException("nobody gave the status of " + id + ": " + String.join("; ", reasons));
        }
        return status;
    }

    /** Waits for another service's commit. A manager ends {@code PENDING} at the id's timeout. */
    Outcome awaitOutcome(String id) {
        long giveUp = after(commitTimeout);
        do {
            try {
                Status status = status(id, requestTimeout);
                if (status.isFinal()) {
                    return status.outcome();
                } else if (status.outcome() == Outcome.PENDING) {
                    giveUp = after(commitTimeout);
                }
            } catch (AssentException failure) {
                continue;
            }
        } while (goesOn(giveUp));
        return Outcome.UNKNOWN;
    }
}

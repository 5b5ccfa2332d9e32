package assent.client;

import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.function.Function;

/** What a transaction manager says about a transaction. */
public final class Status {
    /** How far a transaction has come. */
    public enum Outcome {
        /** It takes effect everywhere. */
        COMMITTED,
        /** It takes effect nowhere. */
        ABORTED,
        /** It is open, or its commit is under way. */
        PENDING,
        /** Nobody can tell yet. It may still commit. */
        UNKNOWN,
        /** It is older than the cluster remembers. It may have committed. */
        EXPIRED
    }

    private final String id;
    private final Outcome outcome;
    private final String reason;
    private final String kind;
    private final List<String> pending;
    private final List<List<List<String>>> results;

    Status(String id, Map<?, ?> answer) {
        if (!id.equals(answer.get("id"))) {
            throw new IllegalArgumentException("the answer is about another transaction");
        }
        this.id = id;
        outcome = switch ((String) answer.get("outcome")) {
            case "committed" -> Outcome.COMMITTED;
            case "aborted" -> Outcome.ABORTED;
            case "pending" -> Outcome.PENDING;
            case "expired" -> Outcome.EXPIRED;
            default -> Outcome.UNKNOWN;
        };
        reason = Objects.toString(answer.get("reason"), "");
        kind = Objects.toString(answer.get("kind"), "");
        pending = strings(answer.get("pending"));
        results = list(answer.get("results"), rows -> list(rows, Status::strings));
    }

    private static <T> List<T> list(Object json, Function<Object, T> read) {
        return ((List<?>) json).stream().map(read).toList();
    }

    static List<String> strings(Object json) {
        return list(json, String.class::cast);
    }

    boolean isFinal() {
        return outcome != Outcome.PENDING && outcome != Outcome.UNKNOWN;
    }

    /** Returns the transaction's id. */
    public String id() {
        return id;
    }

    /** Returns how far the transaction has come. */
    public Outcome outcome() {
        return outcome;
    }

    /** Returns why it aborted, or why its outcome is not known. It may be empty. */
    public String reason() {
        return reason;
    }

    /** Returns the kind of an abort's cause, as {@link AbortedException#kind} does. */
    public String kind() {
        return kind;
    }

    /** Returns the participants that have yet to apply the outcome. */
    public List<String> pending() {
        return pending;
    }

    /** Returns the rows of each {@link Transaction#add}. It is empty if the first answer to the commit was lost. */
    public List<List<List<String>>> results() {
        return results;
    }

    @Override
    public String toString() {
        return id + " " + outcome + (reason.isEmpty() ? "" : ": " + reason);
    }
}

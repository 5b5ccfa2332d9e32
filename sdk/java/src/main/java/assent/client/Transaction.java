package assent.client;

import assent.client.Status.Outcome;
import java.io.IOException;
import java.sql.Connection;
import java.sql.SQLException;
import java.sql.SQLTransientConnectionException;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Optional;
import java.util.function.Consumer;
import javax.sql.DataSource;

/** An open transaction. Threads may share it, but must be done with it before the work returns. */
public final class Transaction {
    /**
     * The work of one branch.
     *
     * @param <T> its result
     */
    @FunctionalInterface
    public interface Work<T> {
        /** Does the work. It must not commit or roll back {@code connection}, or keep it. */
        T run(Connection connection) throws SQLException;
    }

    private final Assent assent;
    private final String id;
    /** True in the service that has begun the transaction, which alone commits it. */
    private final boolean isOwner;

    private final List<Map<String, ?>> work = new ArrayList<>();
    private final List<Consumer<Outcome>> hooks = new ArrayList<>();
    private int running;
    private boolean isOver;
    /** The first failure. Once it is set, the commit is never sent. */
    private AbortedException failure;
    /** The answer to the abort, once that has been sent. */
    private Optional<Status> abortAnswer;
    private volatile Outcome outcome = Outcome.UNKNOWN;
    private volatile Status committed;
    private volatile boolean hasSentCommit;

    Transaction(Assent assent, String id, boolean isOwner) {
        this.assent = assent;
        this.id = id;
        this.isOwner = isOwner;
    }

    /** Returns the id. Send it to a called service in the header {@link Assent#HEADER}. */
    public String id() {
        return id;
    }

    /** Returns the answer to the commit, with the results of {@link #add}. It is empty until that has succeeded. */
    public Optional<Status> status() {
        return Optional.ofNullable(committed);
    }

    /** Runs a branch with the default options. */
    public <T> T branch(String participant, DataSource source, Work<T> work) throws SQLException {
        return branch(participant, source, BranchOptions.DEFAULT, work);
    }

    /**
     * Runs {@code work} on a connection of {@code source}, and makes it a part of this transaction. The source
     * must lead to the database of {@code participant}. Any exception aborts the whole transaction, even if you
     * catch it.
     */
    public <T> T branch(String participant, DataSource source, BranchOptions options, Work<T> work)
            throws SQLException {
        Branch branch = open(participant, source, options);
        try (branch) {
            T result = work.run(branch.connection());
            prepare(branch);
            return result;
        } catch (SQLException | RuntimeException | Error error) {
            fail(error);
            throw error;
        }
    }

    /**
     * Has a participant run a named statement at the commit. Each argument is sent as its {@code toString()}.
     * Only the service that has begun the transaction may call this.
     */
    public synchronized void add(String participant, String command, Object... args) {
        requireOpen();
        try {
            if (!isOwner) {
                throw new RefusedException("only the service that commits can add a named statement: use a branch");
            }
            var texts = new ArrayList<String>();
            for (Object arg : args) {
                if (arg == null || arg.getClass().isArray()) {
                    throw new IllegalArgumentException("an argument is sent as text, so it cannot be null or an array");
                }
                texts.add(arg.toString());
            }
            work.add(Map.of("participant", participant, "command", command, "args", texts));
        } catch (RuntimeException error) {
            fail(error);
            throw error;
        }
    }

    /**
     * Runs {@code hook} once the transaction has committed everywhere. In a called service that is later, on a
     * thread of its own. The hook's exceptions are logged.
     */
    public synchronized void onCommit(Runnable hook) {
        requireOpen();
        onOutcome(heard -> {
            if (heard == Outcome.COMMITTED) {
                hook.run();
            }
        });
    }

    synchronized void onOutcome(Consumer<Outcome> hook) {
        hooks.add(hook);
    }

    boolean isOwner() {
        return isOwner;
    }

    private void requireOpen() {
        if (isOver) {
            throw new IllegalStateException(id + " has ended: use a transaction only in the work that was given it");
        }
    }

    /** Joins {@code participant} and runs the first list. The commit is barred until {@link #prepare} succeeds. */
    Branch open(String participant, DataSource source, BranchOptions options) {
        synchronized (this) {
            requireOpen();
            running++;
            if (failure != null) {
                throw failed(failure);
            }
        }
        Branch branch = null;
        try {
            branch = new Branch(participant, source, assent.managers.join(id, participant, options.key));
            branch.begin(options, assent.managers.requestTimeout);
            return branch;
        } catch (Http.Failure lost) {
            // An earlier abort's cause says whether a retry is worthwhile.
            Optional<Status> earlier = lost.kind == Http.Failure.Kind.CLOSED ? abort() : Optional.empty();
            throw failed(earlier.filter(status -> status.outcome() == Outcome.ABORTED && !status.kind().isEmpty())
                    .map(status -> aborted(status.reason(), status.kind(), null))
                    .orElse(aborted("cannot join " + participant + ": " + lost.getMessage(), "unavailable", null)));
        } catch (SQLException error) {
            Optional.ofNullable(branch).ifPresent(Branch::close);
            throw failed(participant, error);
        } catch (RuntimeException | Error error) {
            Optional.ofNullable(branch).ifPresent(Branch::close);
            fail(error);
            throw error;
        }
    }

    void prepare(Branch branch) {
        try {
            branch.prepare();
        } catch (SQLException error) {
            throw failed(branch.participant, error);
        }
        synchronized (this) {
            running--;
        }
    }

    private AbortedException aborted(String reason, String kind, Throwable cause) {
        return new AbortedException(id, reason, kind, cause);
    }

    /** Aborts because of an exception in the user's work. */
    void fail(Throwable error) {
        boolean isConflict = kindOf(error).equals("conflict");
        failed(error instanceof AbortedException own && own.id().equals(id)
                ? own
                : aborted("the work threw " + error, isConflict ? "conflict" : "requested", error));
    }

    private AssentException failed(String participant, SQLException error) {
        return failed(aborted("the branch of " + participant + ": " + error.getMessage(), kindOf(error), error));
    }

    /** Bars the commit and asks for an abort. Returns what to throw. */
    private synchronized AssentException failed(AbortedException cause) {
        failure = failure == null ? cause : failure;
        Outcome heard = abort().map(Status::outcome).orElse(Outcome.UNKNOWN);
        // Only the owner commits, so it knows the outcome even if no manager has answered.
        if (heard == Outcome.ABORTED || (isOwner && heard != Outcome.COMMITTED)) {
            outcome = Outcome.ABORTED;
            return cause;
        }
        return new UnknownOutcomeException(id, cause.reason(), cause.getCause());
    }

    private synchronized Optional<Status> abort() {
        abortAnswer = abortAnswer == null ? assent.managers.abort(id) : abortAnswer;
        return abortAnswer;
    }

    /** Ends the transaction after its work has thrown {@code error}, or null if that is not known. */
    void abandon(Throwable error) {
        synchronized (this) {
            isOver = true;
            // Spring may ask for a rollback after a commit that has failed.
            if (hasSentCommit && !isAborted()) {
                throw new UnknownOutcomeException(id, "it cannot be rolled back, since its commit was sent", error);
            }
            fail(Objects.requireNonNullElseGet(error, () -> aborted("it was rolled back", "requested", null)));
        }
        runHooks();
    }

    /** Ends the transaction after its work has returned. Returns the commit's status, or null if not the owner. */
    Status complete() {
        boolean isWatched = false;
        try {
            synchronized (this) {
                isOver = true;
                if (failure != null) {
                    throw failed(failure);
                } else if (running > 0) {
                    throw failed(aborted("a branch was still running when the work returned", "invalid", null));
                } else if (Thread.currentThread().isInterrupted()) {
                    throw failed(aborted("the thread was interrupted", "requested", null));
                }
            }
            if (isOwner) {
                return commit();
            } else if (!hooks.isEmpty() && !(isWatched = assent.inBackground(this::watch))) {
                throw failed(aborted("too many transactions have hooks that await an outcome", "unavailable", null));
            }
            return null;
        } finally {
            if (!isWatched) {
                runHooks();
            }
        }
    }

    private Status commit() {
        Status status;
        hasSentCommit = true;
        try {
            status = assent.managers.commit(id, work);
        } catch (RefusedException refusal) {
            fail(refusal);
            throw refusal;
        }
        if (status.outcome() == Outcome.ABORTED) {
            abortAnswer = Optional.of(status);
            throw failed(aborted(status.reason(), status.kind(), null));
        } else if (status.outcome() != Outcome.COMMITTED) {
            throw new UnknownOutcomeException(id, status.reason(), null);
        }
        outcome = Outcome.COMMITTED;
        committed = status;
        return status;
    }

    private void watch() {
        outcome = assent.managers.awaitOutcome(id);
        runHooks();
    }

    private void runHooks() {
        if (!hooks.isEmpty() && outcome != Outcome.COMMITTED && outcome != Outcome.ABORTED) {
            Assent.LOG.log(System.Logger.Level.WARNING, "the outcome of " + id + " is not known to its hooks");
        }
        List<Consumer<Outcome>> due = List.copyOf(hooks);
        hooks.clear();
        for (Consumer<Outcome> hook : due) {
            try {
                hook.accept(outcome);
            } catch (RuntimeException | Error error) {
                // A hook's exception must not pass for a failure of the transaction.
                Assent.LOG.log(System.Logger.Level.ERROR, "a hook of " + id + " failed", error);
            }
        }
    }

    boolean isAborted() {
        return outcome == Outcome.ABORTED;
    }

    /** Whether the transaction has aborted for a reason that may pass. {@code error} has ended its work. */
    synchronized boolean isRetryable(Throwable error) {
        return isAborted() && (failure.isRetryable() || kindOf(error).equals("conflict"));
    }

    /** Returns the kind of abort that a driver's error, or an exception that it has caused, stands for. */
    private static String kindOf(Throwable error) {
        for (Throwable cause : Assent.causes(error)) {
            if (cause instanceof SQLException sql) {
                String state = Objects.toString(sql.getSQLState(), "");
                // A serialization failure, a deadlock, or a lock timeout.
                if (state.matches("40001|40P01|55P03") || sql.getErrorCode() == 1205) {
                    return "conflict";
                }
                // A server that is unreachable, full, read-only or shutting down, or has ended an idle session.
                if (state.matches("08...|53...|57P0.|25006|25P03")
                        || (state.isEmpty() && sql instanceof SQLTransientConnectionException)
                        || sql.getCause() instanceof IOException) {
                    return "unavailable";
                }
            }
        }
        return "rejected";
    }
}

package assent.client;

import assent.client.Status.Outcome;
import java.sql.Connection;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.IdentityHashMap;
import java.util.List;
import java.util.Map;
import java.util.function.Supplier;
import javax.sql.DataSource;
import org.springframework.jdbc.datasource.ConnectionHandle;
import org.springframework.jdbc.datasource.ConnectionHolder;
import org.springframework.transaction.CannotCreateTransactionException;
import org.springframework.transaction.HeuristicCompletionException;
import org.springframework.transaction.NoTransactionException;
import org.springframework.transaction.TransactionDefinition;
import org.springframework.transaction.UnexpectedRollbackException;
import org.springframework.transaction.support.AbstractPlatformTransactionManager;
import org.springframework.transaction.support.DefaultTransactionStatus;
import org.springframework.transaction.support.SmartTransactionObject;
import org.springframework.transaction.support.TransactionSynchronization;
import org.springframework.transaction.support.TransactionSynchronizationManager;
import org.springframework.transaction.support.TransactionSynchronizationUtils;
import org.springframework.transaction.support.TransactionTemplate;

/**
 * Makes Spring's {@code @Transactional} span several data sources and services. A data source joins the
 * transaction when {@code JdbcTemplate} or {@code DataSourceUtils} first takes a connection from it.
 *
 * <p>A commit that aborts throws {@link UnexpectedRollbackException}. One whose outcome is not known throws
 * {@link HeuristicCompletionException}. The cause of each is the {@link AssentException}.
 */
@SuppressWarnings("serial") // Spring's base class is serializable, but a pool is not.
public final class AssentTransactionManager extends AbstractPlatformTransactionManager {
    private final Assent assent;
    private final Map<String, DataSource> sources;
    private TransactionOptions options = TransactionOptions.DEFAULT;

    /** Makes a manager for the data sources of these participants. */
    public AssentTransactionManager(Assent assent, Map<String, ? extends DataSource> sources) {
        this.assent = assent;
        this.sources = Map.copyOf(sources);
        if (sources.values().stream().distinct().count() < sources.size()) {
            throw new IllegalArgumentException("each participant needs a data source of its own");
        }
    }

    /** Sets the options of new transactions. A timeout in {@code @Transactional} overrides theirs. */
    public void setOptions(TransactionOptions options) {
        this.options = options;
    }

    /** Returns this thread's transaction, for its id or for named statements. */
    public Transaction current() {
        Scope scope = (Scope) TransactionSynchronizationManager.getResource(this);
        if (scope == null) {
            throw new NoTransactionException("this thread is in no transaction: mark the method @Transactional");
        }
        return scope.tx;
    }

    /**
     * Calls {@code work} as a part of a transaction that another service has begun and will commit. The
     * {@code @Transactional} methods that it calls take part. After-commit synchronizations run later, on a thread
     * of their own.
     *
     * @param id the value of the request's {@link Assent#HEADER}
     */
    public <T> T joined(String id, Supplier<T> work) {
        return new Joining(this, Managers.checked(id)).execute(status -> work.get());
    }

    /** The definition of a transaction that has already begun elsewhere. */
    private static final class Joining extends TransactionTemplate {
        private final String id;

        Joining(AssentTransactionManager manager, String id) {
            super(manager);
            this.id = id;
            setPropagationBehavior(PROPAGATION_REQUIRES_NEW);
        }
    }

    /** One transaction, with the branches that it has opened on this thread. */
    private static final class Scope {
        final Transaction tx;
        final List<Branch> branches = new ArrayList<>();
        boolean isRollbackOnly;

        Scope(Transaction tx) {
            this.tx = tx;
        }

        ConnectionHandle handle(String participant, DataSource source, BranchOptions options) {
            return new ConnectionHandle() {
                private Branch branch;

                @Override
                public Connection getConnection() {
                    if (branch == null) {
                        branch = tx.open(participant, source, options);
                        branches.add(branch);
                    }
                    return branch.connection();
                }

                @Override
                public void releaseConnection(Connection connection) {}
            };
        }
    }

    /** What Spring keeps for each transactional call. Its scope is null until there is a transaction. */
    private static final class Call implements SmartTransactionObject {
        Scope scope;

        @Override
        public boolean isRollbackOnly() {
            return scope != null && scope.isRollbackOnly;
        }

        @Override
        public void flush() {
            if (TransactionSynchronizationManager.isSynchronizationActive()) {
                TransactionSynchronizationUtils.triggerFlush();
            }
        }
    }

    private static Scope scopeOf(DefaultTransactionStatus status) {
        return ((Call) status.getTransaction()).scope;
    }

    @Override
    protected Object doGetTransaction() {
        var call = new Call();
        call.scope = (Scope) TransactionSynchronizationManager.getResource(this);
        return call;
    }

    @Override
    protected boolean isExistingTransaction(Object call) {
        return ((Call) call).scope != null;
    }

    @Override
    protected void doBegin(Object call, TransactionDefinition definition) {
        if (sources.values().stream().anyMatch(TransactionSynchronizationManager::hasResource)) {
            throw new CannotCreateTransactionException(
                    "a data source is in another manager's transaction: use only this manager for it");
        }
        int isolation = definition.getIsolationLevel();
        BranchOptions branchOptions = isolation == TransactionDefinition.ISOLATION_DEFAULT
                ? BranchOptions.DEFAULT
                : BranchOptions.DEFAULT.withIsolation(isolation);
        int seconds = determineTimeout(definition);
        Scope scope;
        try {
            scope = new Scope(definition instanceof Joining joining
                    ? assent.join(joining.id)
                    : assent.begin(seconds > 0 ? options.withTimeout(Duration.ofSeconds(seconds)) : options));
        } catch (AssentException error) {
            throw new CannotCreateTransactionException("Assent could not begin a transaction", error);
        }
        var resources = new HashMap<Object, Object>(Map.of(this, scope));
        sources.forEach((participant, source) -> {
            var holder = new ConnectionHolder(scope.handle(participant, source, branchOptions));
            holder.setSynchronizedWithTransaction(true);
            if (seconds > 0) {
                holder.setTimeoutInSeconds(seconds);
            }
            resources.put(source, holder);
        });
        doResume(call, resources);
        ((Call) call).scope = scope;
    }

    @Override
    protected Object doSuspend(Object call) {
        ((Call) call).scope = null;
        var resources = new IdentityHashMap<Object, Object>();
        resources.put(this, TransactionSynchronizationManager.unbindResource(this));
        for (DataSource source : sources.values()) {
            resources.put(source, TransactionSynchronizationManager.unbindResource(source));
        }
        return resources;
    }

    @Override
    protected void doResume(Object call, Object resources) {
        ((Map<?, ?>) resources).forEach(TransactionSynchronizationManager::bindResource);
    }

    @Override
    protected void doSetRollbackOnly(DefaultTransactionStatus status) {
        scopeOf(status).isRollbackOnly = true;
    }

    @Override
    protected void doRollback(DefaultTransactionStatus status) {
        release(status).tx.abandon(null);
    }

    @Override
    protected void doCommit(DefaultTransactionStatus status) {
        Transaction tx = scopeOf(status).tx;
        try {
            try {
                scopeOf(status).branches.forEach(tx::prepare);
            } catch (AssentException failure) {
                // The transaction has kept the failure, and its completion throws that again.
                logger.debug("a branch could not be prepared", failure);
            }
            release(status);
            if (!tx.isOwner() && status.isNewSynchronization()) {
                holdSynchronizations(tx);
            }
            tx.complete();
        } catch (UnknownOutcomeException error) {
            throw new HeuristicCompletionException(HeuristicCompletionException.STATE_UNKNOWN, error);
        } catch (AssentException error) {
            throw new UnexpectedRollbackException(error.getMessage(), error);
        }
    }

    /** Gives the connections back, so that hooks get ordinary ones. */
    private Scope release(DefaultTransactionStatus status) {
        Scope scope = scopeOf(status);
        scope.branches.forEach(Branch::close);
        doCleanupAfterCompletion(status.getTransaction());
        return scope;
    }

    @Override
    protected void doCleanupAfterCompletion(Object call) {
        TransactionSynchronizationManager.unbindResourceIfPossible(this);
        sources.values().forEach(TransactionSynchronizationManager::unbindResourceIfPossible);
    }

    /** Keeps Spring from announcing a commit that only the calling service can bring about. */
    private static void holdSynchronizations(Transaction tx) {
        List<TransactionSynchronization> held = TransactionSynchronizationManager.getSynchronizations();
        TransactionSynchronizationManager.clearSynchronization();
        TransactionSynchronizationManager.initSynchronization();
        if (held.isEmpty()) {
            return;
        }
        tx.onOutcome(outcome -> {
            if (outcome == Outcome.COMMITTED) {
                TransactionSynchronizationUtils.invokeAfterCommit(held);
            }
        });
        tx.onOutcome(outcome -> TransactionSynchronizationUtils.invokeAfterCompletion(held, switch (outcome) {
            case COMMITTED -> TransactionSynchronization.STATUS_COMMITTED;
            case ABORTED -> TransactionSynchronization.STATUS_ROLLED_BACK;
            default -> TransactionSynchronization.STATUS_UNKNOWN;
        }));
    }
}

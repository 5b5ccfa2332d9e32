import assent.client.AbortedException;
import assent.client.Assent;
import assent.client.AssentTransactionManager;
import assent.client.BranchOptions;
import assent.client.RefusedException;
import assent.client.Transaction;
import assent.client.TransactionOptions;
import assent.client.UnavailableException;
import assent.client.UnknownOutcomeException;
import com.google.gson.FieldNamingPolicy;
import com.google.gson.Gson;
import com.google.gson.GsonBuilder;
import com.google.gson.annotations.SerializedName;
import com.zaxxer.hikari.HikariDataSource;
import java.io.PrintStream;
import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.sql.Connection;
import java.sql.SQLException;
import java.time.Duration;
import java.util.HashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Optional;
import java.util.Scanner;
import javax.sql.DataSource;
import org.springframework.aop.framework.ProxyFactory;
import org.springframework.jdbc.core.ConnectionCallback;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.transaction.UnexpectedRollbackException;
import org.springframework.transaction.annotation.AnnotationTransactionAttributeSource;
import org.springframework.transaction.annotation.Isolation;
import org.springframework.transaction.annotation.Transactional;
import org.springframework.transaction.interceptor.TransactionInterceptor;
import org.springframework.transaction.support.TransactionSynchronizationAdapter;
import org.springframework.transaction.support.TransactionSynchronizationManager;

/** Carries out the conformance cases' requests through the Java SDK, with plain JDBC or under Spring. */
public final class Driver {
    static final Gson GSON =
            new GsonBuilder().setFieldNamingPolicy(FieldNamingPolicy.LOWER_CASE_WITH_UNDERSCORES).create();
    static final Scanner IN = new Scanner(System.in, StandardCharsets.UTF_8);
    static final PrintStream OUT = new PrintStream(System.out, true, StandardCharsets.UTF_8);
    static final Map<String, DataSource> POOLS = new HashMap<>();

    static class Step {
        @SerializedName("do")
        String action;
        @SerializedName(value = "swallow", alternate = "catch")
        boolean hides;
        String db, sql, key, participant, command;
        boolean cancel;
        String[] args;
        List<Step> steps;
    }

    static final class Request extends Step {
        String id, query;
        int attempts, timeoutMs;
        boolean threePhase, serializable;
        Map<String, String> participants;
        Settings client;
    }

    static final class Settings {
        String[] urls;
        String token, caFile, certFile, cluster, traceparent;
        int requestMs, commitMs;
    }

    static final class Raised extends RuntimeException {
        private static final long serialVersionUID = 1;
    }

    /** A service as Spring's users write it. */
    public interface Service {
        @Transactional
        void call(Runnable work);

        @Transactional(isolation = Isolation.SERIALIZABLE)
        void callSerializable(Runnable work);
    }

    final Request request;
    final Assent assent;
    final Map<String, Object> result;
    Transaction tx;
    AssentTransactionManager manager;
    Service service;

    Driver(Request request, boolean usesSpring, Map<String, Object> result) {
        this.request = request;
        this.result = result;
        Settings settings = request.client;
        var builder = Assent.builder(settings.urls)
                .requestTimeout(Duration.ofMillis(settings.requestMs))
                .commitTimeout(Duration.ofMillis(settings.commitMs));
        Optional.ofNullable(settings.token).ifPresent(builder::token);
        Optional.ofNullable(settings.cluster).ifPresent(builder::cluster);
        Optional.ofNullable(settings.caFile).map(Path::of).ifPresent(builder::caFile);
        Optional.ofNullable(settings.certFile).map(Path::of).ifPresent(builder::certFile);
        assent = builder.traceparent(() -> settings.traceparent).build();
        if (usesSpring) {
            var sources = new HashMap<String, DataSource>();
            request.participants.forEach((db, participant) -> sources.put(participant, POOLS.get(db)));
            manager = new AssentTransactionManager(assent, sources);
            var factory = new ProxyFactory(new Service() {
                @Override
                public void call(Runnable work) {
                    work.run();
                }

                @Override
                public void callSerializable(Runnable work) {
                    work.run();
                }
            });
            factory.addAdvice(new TransactionInterceptor(manager, new AnnotationTransactionAttributeSource()));
            service = (Service) factory.getProxy();
        }
    }

    static void emit(String event, Map<String, ?> fields) {
        var all = new HashMap<String, Object>(fields);
        all.put("event", event);
        OUT.println(GSON.toJson(all));
    }

    void attempt(Transaction begun) throws SQLException {
        tx = begun;
        emit("attempt", Map.of("id", tx.id()));
        steps(request.steps, null);
    }

    Object attemptInSpring() {
        try {
            attempt(manager.current());
            return null;
        } catch (SQLException error) {
            throw new IllegalStateException(error);
        }
    }

    Object steps(List<Step> steps, Connection connection) throws SQLException {
        for (Step step : steps) {
            try {
                step(step, connection);
            } catch (SQLException | RuntimeException error) {
                if (!step.hides) {
                    throw error;
                }
            }
        }
        return null;
    }

    void step(Step step, Connection connection) throws SQLException {
        switch (step.action) {
            case "branch" -> branch(step);
            case "sql", "insert" -> {
                String sql = step.sql == null ? "INSERT INTO accounts VALUES (3, 7)" : step.sql;
                try (var statement = connection.createStatement()) {
                    statement.setQueryTimeout(step.cancel ? 1 : 0);
                    statement.execute(sql);
                }
            }
            case "end" -> {
                if (step.sql.equals("COMMIT")) {
                    connection.commit();
                } else {
                    connection.rollback();
                }
            }
            case "hook" -> hook(() -> emit("hook", Map.of()));
            case "add" -> tx.add(step.participant, step.command, (Object[]) step.args);
            case "pause" -> {
                emit("pause", Map.of());
                IN.nextLine();
            }
            default -> throw new Raised();
        }
    }

    void branch(Step step) throws SQLException {
        if (manager != null) {
            ConnectionCallback<Object> work = connection -> steps(step.steps, connection);
            service.call(() -> new JdbcTemplate(POOLS.get(step.db)).execute(work));
            return;
        }
        var options = BranchOptions.DEFAULT.withKey(step.key == null ? "" : step.key);
        options = request.serializable ? options.withIsolation(Connection.TRANSACTION_SERIALIZABLE) : options;
        tx.branch(request.participants.get(step.db), POOLS.get(step.db), options, lent -> steps(step.steps, lent));
    }

    void hook(Runnable hook) {
        tx.onCommit(() -> {
            throw new AssertionError("a hook's failure must change nothing");
        });
        if (manager == null) {
            tx.onCommit(hook);
            return;
        }
        TransactionSynchronizationManager.registerSynchronization(new TransactionSynchronizationAdapter() {
            @Override
            public void afterCommit() {
                hook.run();
            }
        });
    }

    void run() throws SQLException {
        var options = request.threePhase ? TransactionOptions.DEFAULT.withThreePhase() : TransactionOptions.DEFAULT;
        options = request.timeoutMs > 0 ? options.withTimeout(Duration.ofMillis(request.timeoutMs)) : options;
        if (manager == null) {
            assent.run(options, this::attempt);
        } else {
            manager.setOptions(options);
            if (request.serializable) {
                service.callSerializable(this::attemptInSpring);
            } else {
                service.call(this::attemptInSpring);
            }
        }
        result.put("results", tx.status().orElseThrow().results());
    }

    void serve() throws SQLException {
        switch (request.action) {
            case "run" -> assent.retry(request.attempts, this::run);
            case "joined" -> {
                if (manager == null) {
                    assent.joined(request.id, this::attempt);
                } else {
                    manager.joined(request.id, this::attemptInSpring);
                }
            }
            case "status" -> result.put(
                    "value", assent.status(request.id, Duration.ZERO).outcome().name().toLowerCase(Locale.ROOT));
            default -> {
                var jdbc = new JdbcTemplate(POOLS.get(request.db));
                jdbc.execute(request.sql);
                result.put("value", jdbc.queryForObject(request.query, String.class));
            }
        }
    }

    /** Names the outermost exception that the cases know. Spring wraps those of the SDK. */
    static Map<String, Object> describe(Throwable error) {
        if (error instanceof AbortedException aborted) {
            return Map.of("type", "aborted", "id", aborted.id(), "retryable", aborted.isRetryable());
        } else if (error instanceof UnknownOutcomeException unknown) {
            return Map.of("type", "unknown", "id", unknown.id());
        } else if (error instanceof UnavailableException) {
            return Map.of("type", "unavailable");
        } else if (error instanceof RefusedException) {
            return Map.of("type", "refused");
        } else if (error instanceof Raised) {
            return Map.of("type", "raised");
        } else if (error.getCause() != null) {
            return describe(error.getCause());
        }
        boolean isRollback = error instanceof UnexpectedRollbackException;
        return isRollback ? Map.of("type", "aborted", "retryable", false) : Map.of("type", "error");
    }

    public static void main(String[] args) {
        for (int i = 0; i < 2; i++) {
            URI url = URI.create(args[1 + i]);
            var pool = new HikariDataSource();
            String driver = url.getScheme().equals("mysql") ? "mariadb" : "postgresql";
            pool.setJdbcUrl("jdbc:" + driver + "://" + url.getHost() + ":" + url.getPort() + url.getPath());
            if (driver.equals("postgresql") && args[0].equals("spring")) {
                // With this setting, the server no longer fails a transaction in which a statement has failed.
                pool.addDataSourceProperty("autosave", "always");
            }
            pool.setUsername(url.getUserInfo());
            pool.setMaximumPoolSize(1);
            POOLS.put(i == 0 ? "left" : "right", pool);
        }
        while (IN.hasNextLine()) {
            var result = new HashMap<String, Object>(Map.of("type", "done"));
            try {
                new Driver(GSON.fromJson(IN.nextLine(), Request.class), args[0].equals("spring"), result).serve();
            } catch (SQLException | RuntimeException error) {
                result.putAll(describe(error));
                result.put("text", error.toString());
            }
            emit("result", result);
        }
    }
}

package assent.client;

import java.net.ConnectException;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpConnectTimeoutException;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.time.Duration;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.CompletionException;
import java.util.concurrent.TimeUnit;
import java.util.function.Function;
import java.util.function.Supplier;
import javax.net.ssl.SSLContext;
import javax.net.ssl.SSLHandshakeException;

/** Sends single requests to transaction managers. It never repeats one. */
final class Http {
    /** A request that got no usable answer. */
    static final class Failure extends Exception {
        private static final long serialVersionUID = 1;

        enum Kind {
            /** No connection could be opened, so the request has certainly not arrived. */
            NOT_SENT,
            /** The request may have taken effect. */
            IN_DOUBT,
            /** The transaction is no longer open. */
            CLOSED
        }

        final Kind kind;

        Failure(Kind kind, String message) {
            super(message, null, false, false);
            this.kind = kind;
        }
    }

    private final HttpClient client;
    private final Map<String, String> headers;
    private final Supplier<String> traceparent;

    Http(SSLContext tls, Map<String, String> headers, Supplier<String> traceparent) {
        var builder = HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1).proxy(HttpClient.Builder.NO_PROXY);
        this.client = (tls == null ? builder : builder.sslContext(tls)).build();
        this.headers = Map.copyOf(headers);
        this.traceparent = traceparent;
    }

    /** The header of the caller's span. No fault in tracing may change how a transaction ends. */
    private Optional<String> currentSpan() {
        try {
            return Optional.ofNullable(traceparent.get()).filter(value -> value.matches("[!-~]{55,512}"));
        } catch (RuntimeException failure) {
            return Optional.empty();
        }
    }

    /** Posts {@code body} as JSON, or gets {@code path} if that is null. An interrupt does not end the wait. */
    <T> T send(String url, String path, Object body, Duration limit, Function<Map<?, ?>, T> read) throws Failure {
        var request = HttpRequest.newBuilder(URI.create(url + "/v1/transactions" + path)).timeout(limit);
        headers.forEach(request::header);
        currentSpan().ifPresent(value -> request.header("traceparent", value));
        if (body != null) {
            request.header("Content-Type", "application/json");
            request.POST(HttpRequest.BodyPublishers.ofString(Json.write(body)));
        }
        var exchange = client.sendAsync(request.build(), HttpResponse.BodyHandlers.ofString());
        try {
            // The request's own timeout does not cover the answer's body.
            var response = exchange.copy().orTimeout(limit.toMillis() + 250, TimeUnit.MILLISECONDS).join();
            return answer(url, response, read);
        } catch (CompletionException failed) {
            exchange.cancel(true);
            Throwable cause = failed.getCause();
            if (cause instanceof ConnectException
                    || cause instanceof HttpConnectTimeoutException
                    || cause instanceof SSLHandshakeException) {
                throw new Failure(Failure.Kind.NOT_SENT, "cannot connect to " + url + ": " + cause);
            }
            throw new Failure(Failure.Kind.IN_DOUBT, url + " did not answer: " + cause);
        }
    }

    private static <T> T answer(String url, HttpResponse<String> response, Function<Map<?, ?>, T> read)
            throws Failure {
        int code = response.statusCode();
        var foreign = new Failure(Failure.Kind.IN_DOUBT, url + " gave a " + code + " that is not Assent's");
        String detail;
        try {
            Map<?, ?> json = Json.read(response.body());
            if (code == 200) {
                return read.apply(json);
            }
            detail = json.get("detail").toString();
        } catch (RuntimeException malformed) {
            throw foreign;
        }
        // An error without this type comes from a proxy, which may have passed the request on.
        if (!response.headers().allValues("Content-Type").contains("application/problem+json")) {
            throw foreign;
        } else if (code / 100 == 4 && code != 408 && code != 409 && code != 429) {
            throw new RefusedException(detail);
        }
        throw new Failure(code == 409 ? Failure.Kind.CLOSED : Failure.Kind.IN_DOUBT, detail);
    }
}

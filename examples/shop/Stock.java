import assent.client.Assent;
import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.sql.Connection;
import java.sql.SQLException;
import java.util.Arrays;
import java.util.concurrent.Executors;
import org.postgresql.ds.PGSimpleDataSource;

/**
 * The stock service: {@code POST /?item=N} takes one item from the shelf, in the caller's transaction.
 *
 * <p>Usage: {@code Stock PORT JDBC_URL TM_URL...}
 */
public final class Stock {
    private Stock() {}

    private static int take(Connection connection, int item) throws SQLException {
        try (var take = connection.prepareStatement("UPDATE shelves SET count = count - 1 WHERE item = ?")) {
            take.setInt(1, item);
            if (take.executeUpdate() == 0) {
                throw new SQLException("there is no item " + item);
            }
            return item;
        }
    }

    public static void main(String[] args) throws IOException {
        var database = new PGSimpleDataSource();
        database.setUrl(args[1]);
        Assent assent = Assent.builder(Arrays.copyOfRange(args, 2, args.length)).build();
        var server = HttpServer.create(new InetSocketAddress("127.0.0.1", Integer.parseInt(args[0])), 0);
        server.setExecutor(Executors.newFixedThreadPool(16));
        server.createContext("/", (HttpExchange exchange) -> {
            int status = 204;
            try {
                int item = Integer.parseInt(exchange.getRequestURI().getQuery().replace("item=", ""));
                String id = exchange.getRequestHeaders().getFirst(Assent.HEADER);
                assent.joined(id, tx -> tx.branch("stock", database, connection -> take(connection, item)));
            } catch (SQLException | RuntimeException error) {
                System.err.println("the item is not taken: " + error);
                status = 409;
            }
            exchange.sendResponseHeaders(status, -1);
            exchange.close();
        });
        server.start();
    }
}
